"""A KKT point may be a saddle, or lie on a plateau. Look for a way down before accepting it."""

from collections.abc import Iterator

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.scbp.hessian import weighted_hessian
from pyomo_robust.scbp.iterate import Accuracy, Iterate, advance, widen
from pyomo_robust.scbp.merit import Merit
from pyomo_robust.scbp.newton import Reduced, null_space
from pyomo_robust.scbp.proposal import Proposer
from pyomo_robust.scbp.step import Step

# In units of the decisions' sizes: along negative curvature, and along none.
DOWNHILL = (1.0, 0.3, 0.1, 0.01)
LEVEL = (1.0, 0.5, 0.25)
MOST_DIRECTIONS = 2


def escape(iterate: Iterate, step: Step, proposer: Proposer, finest: Accuracy) -> Iterate | None:
    """A better iterate along a direction in which the reduced Hessian is not positive, or None."""
    data, scales, x = step.data, proposer.scales, iterate.x
    merit = Merit(step)
    gain = max(1e-6 * scales.objective(iterate.objective), 100 * merit.noise)
    gain += 1e-6 * merit.violation(step.values)
    chi = step.chi * data.sizes / data.size
    is_equality = np.array([case.is_equality for case in iterate.cases], dtype=bool)
    is_objective = np.array([case.is_objective for case in iterate.cases], dtype=bool)
    held = (is_equality | (chi > 1e-7)) & (data.sizes > 0)
    held &= is_objective | (np.abs(step.values) <= 1e-6 * data.sizes)
    if not (is_objective.any() or step.is_elastic):
        return None
    try:
        reduced = Reduced(
            step, weighted_hessian(iterate.cases, step.chi, len(x)), np.flatnonzero(held)
        )
    except np.linalg.LinAlgError:
        return None
    pull = sum(each * term.L_x for each, term in zip(step.chi, data.terms)) * scales.x
    room = np.where(pull > 0, x - proposer.lower, proposer.upper - x) / scales.x
    pinned = (room < 1e-6) & (np.abs(pull) > 1e-7 * (scales.slope + scales.unit))
    free = np.flatnonzero(~pinned & (proposer.lower < proposer.upper))
    normals = reduced.normals(reduced.linearised(np.zeros(len(x)))[1])[:, free]
    W = reduced.hessian(chi[held])[np.ix_(free, free)] * data.size / proposer.radius**2

    def at(d: np.ndarray) -> Iterate:
        trial = x.copy()
        trial[free] += d * scales.x[free]
        trial = np.clip(trial, proposer.lower, proposer.upper)
        proposer.clock.left()
        return advance(iterate, trial, [None] * len(iterate.cases), finest)

    cheap = all(family.is_cheap for family in iterate.sites)
    for d in _directions(W, normals, 1e3 * gain, cheap):
        try:
            trial = at(d)
            if len(normals) and merit(trial.cases) > merit.here - gain:
                # Back onto the active constraints, which the straight line has left.
                values = np.array([trial.cases[k].value for k in reduced.active]) / reduced.sizes
                back = np.linalg.lstsq(normals, reduced.normals(values[:, None])[:, 0], rcond=1e-8)
                if np.abs(back[0]).max() * proposer.radius > 1e-9:
                    trial = at(d - back[0] * proposer.radius)
            if merit(trial.cases) < merit.here - gain:
                trial = widen(trial, finest)
                if not trial.hole and merit(trial.cases) < merit.here - gain:
                    return trial.differentiated()
        except EvaluationError:
            continue
    return None


def _directions(
    W: np.ndarray, normals: np.ndarray, flat: float, cheap: bool
) -> Iterator[np.ndarray]:
    Z = null_space(normals)
    curvatures, vectors = np.linalg.eigh(Z.T @ W @ Z)
    directions = list(zip(curvatures, (Z @ vectors).T))[:MOST_DIRECTIONS]
    level = np.abs(curvatures) <= flat
    if level.sum() > 1:  # a product such as x₁x₂x₃ falls only if all of them move
        directions.append((0.0, (Z @ vectors)[:, level] @ (Z @ vectors)[:, level].sum(axis=0)))
    for curvature, direction in directions:
        if curvature > flat or (curvature >= -flat and not cheap) or not direction.any():
            continue
        for length in DOWNHILL if curvature < -1e-3 * flat else LEVEL:
            yield length * direction / np.abs(direction).max()
            yield -length * direction / np.abs(direction).max()
