"""A KKT point may be a saddle, or lie on a plateau. Look for a way down before accepting it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.scbp.accept.control import Control
from pyomo_robust.scbp.iterate import Iterate
from pyomo_robust.scbp.propose.face import Face
from pyomo_robust.scbp.propose.merit import Merit
from pyomo_robust.scbp.propose.step import APART, BLURRED, EXACT, Step
from pyomo_robust.scbp.scales import FEW_TERMS
from pyomo_robust.scbp.tracking import widened

# In units of the decisions' sizes: along negative curvature, and along none.
DOWNHILL = (1.0, 0.3, 0.1, 0.01)
LEVEL = (1.0, 0.5, 0.25)
MOST_DIRECTIONS = 2
WORTHWHILE = 1e-6  # the least gain, next to the objective's size
FLAT = 1e3  # times that gain: a curvature that counts as none
ABOVE_NOISE = 100  # times the rounding error of the merit function, a gain must be too


def escape(step: Step, control: Control) -> Iterate | None:
    """A better iterate along a direction in which the reduced Hessian is not positive, or None."""
    iterate, scales, problem = step.data.terms.iterate, control.scales, control.problem
    if not (iterate.is_objective.any() or step.is_elastic):
        return None
    merit, finest = Merit(step), control.optimality.finest
    gain = max(WORTHWHILE * scales.objective(iterate.objective), ABOVE_NOISE * merit.noise)
    gain += WORTHWHILE * merit.violation(step.values)
    face = _face(step, control)
    try:
        curvatures, directions, solve = face.spectrum()
    except np.linalg.LinAlgError:
        return None

    def at(d: np.ndarray) -> Iterate:
        return iterate.advanced(problem.within_bounds(iterate.x + d * scales.x), finest)

    # The curvature of a long sum is that of a few terms, however large the sum is.
    share = min(FEW_TERMS * (scales.slope + scales.unit) / scales.objective(iterate.objective), 1.0)
    for d in _ways(curvatures * face.data.size, directions, FLAT * share * gain, iterate.is_cheap):
        with suppress(EvaluationError):
            trial = at(d)
            if len(face.cases) and merit(trial) > merit.here - gain:
                # Back onto the active constraints, which the straight line has left.
                if np.abs(back := face.restoring(solve, trial.values)).max() > EXACT:
                    trial = at(d + back)
            if merit(trial) < merit.here - gain:
                trial = widened(trial, finest)
                if not trial.undefined and merit(trial) < merit.here - gain:
                    return trial.differentiated()
    return None


def _face(step: Step, control: Control) -> Face:
    """The constraints that hold with a multiplier, for steps in units of the decisions' sizes."""
    data, scales, problem = step.data, control.scales, control.problem
    iterate, radius = data.terms.iterate, control.trust.radius
    chi = step.chi * data.sizes / data.size
    held = (iterate.is_equality | (chi > APART)) & (data.sizes > 0)
    held &= iterate.is_objective | (np.abs(step.values) <= BLURRED * data.sizes)
    pull = data.terms.L_x.T @ step.chi * scales.x
    room = np.where(pull > 0, iterate.x - problem.lower, problem.upper - iterate.x) / scales.x
    pinned = (room < BLURRED) & (np.abs(pull) > APART * (scales.slope + scales.unit))
    size = data.size / radius
    K = iterate.hessian(step.chi).scaled(scales.x / size, scales.x)
    data = replace(data, K=K, unit=scales.x, size=size, sizes=data.sizes / radius)
    return Face(data, 0 * step.d, step.lower, chi, held, ~pinned & (problem.lower < problem.upper))


def _ways(
    curvatures: np.ndarray, directions: np.ndarray, flat: float, is_cheap: bool
) -> Iterator[np.ndarray]:
    pairs = list(zip(curvatures, directions))[:MOST_DIRECTIONS]
    if len(level := directions[np.abs(curvatures) <= flat]) > 1:
        pairs.append((0.0, level.sum(axis=1) @ level))  # x₁x₂x₃ falls only if all of them move
    for curvature, direction in pairs:
        if curvature > flat or (curvature >= -flat and not is_cheap) or not direction.any():
            continue
        for length in DOWNHILL if curvature < -flat / FLAT else LEVEL:
            yield length * direction / np.abs(direction).max()
            yield -length * direction / np.abs(direction).max()
