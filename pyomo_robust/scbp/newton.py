"""Newton's method on the reduced problem (58), once the QCQP has found the active set.

The QCQP needs a convex K, which can cost the fast convergence: example (104) then halves its error
in each step. With the active set fixed, the true K serves, as long as the problem is convex along
the active constraints. Where it is not, or where the step goes too far, a damping δ is added.
"""

from dataclasses import replace

import numpy as np

from pyomo_robust.scbp.face import EXACT_SPECTRUM, FLAT, Face
from pyomo_robust.scbp.merit import Merit
from pyomo_robust.scbp.step import EXACT, Step, above_limit, responses
from pyomo_robust.status import time_left

MOST_ROUNDS, MOST_SOLVES = 8, 3  # factorisations, and steps with each
NEAR_BOUND = 1e-4
TOO_FAR = 2.0  # trust radii; a shorter step is brought back by holding decisions at the edge
FAIR_SHARE = 0.5  # of the decrease that the QCQP promises


def refined(step: Step) -> Step:
    """The Newton step in place of the QCQP's, if it promises a fair share of the decrease."""
    if step.is_elastic or not len(step.d):
        return step
    try:
        return _search(step) or step
    except np.linalg.LinAlgError:
        return step


def _search(step: Step) -> Step | None:
    data, equal, merit = step.data, step.data.terms.iterate.is_equality, Merit(step)
    fair = FAIR_SHARE * merit.decrease(step) - merit.noise - 1e-10 * data.size
    chi, lower = step.chi * data.sizes / data.size, step.lower
    active = ((chi > 0) | equal) & (data.sizes > 0)
    gradients = data.terms.gradients(lower.dt)
    pull = data.convex @ step.d + data.unit * (gradients.T @ step.chi) / data.size
    side = 1.0 * (data.upper - step.d <= np.clip(-pull, 0, NEAR_BOUND))
    side[step.d - data.lower <= np.clip(pull, 0, NEAR_BOUND)] = -1.0
    damping: float | None = None
    for _ in range(MOST_ROUNDS):
        time_left()
        start = np.where(side == 0, step.d, np.where(side > 0, data.upper, data.lower))
        face = Face(data, start, lower, chi, active, side == 0)
        damping = _least_damping(face) if damping is None else damping
        first = _converge(face, damping, start)
        if not (np.isfinite(face.d).all() and np.isfinite(face.chi).all()):
            return None
        if np.abs(face.d).max() <= TOO_FAR:
            values, moved = responses(data, face.d, face.dt)
            # Correct the active set: drop what pulls the wrong way, and add what is violated.
            drop, add = (face.chi < -EXACT) & ~equal, ~active & (above_limit(data, values) > EXACT)
            add |= (
                ~active
                & (
                    values
                    > values[active & data.terms.iterate.is_objective].max(initial=-np.inf)
                    + EXACT * data.size
                )
                & data.terms.iterate.is_objective
            )
            add &= data.sizes > 0
            beyond = 1.0 * (face.d > data.upper + EXACT) - (face.d < data.lower - EXACT)
            leaves = (side * face.pull() > NEAR_BOUND) & (data.lower < data.upper)
            if drop.any() or add.any() or beyond.any() or leaves.any():
                active, side = (active & ~drop) | add, np.where(leaves, 0.0, side) + beyond
                lower = moved
                continue
            d = np.clip(face.d, data.lower, data.upper)
            chi_found = (
                np.where(equal, face.chi, np.maximum(face.chi, 0)) * data.size * face.per_case
            )
            bend = data.size * float(d @ (data.K @ d)) / 2
            found = replace(
                step, d=d, lower=moved, chi=chi_found, values=values, curvature=bend, plain=step
            )
            if merit.decrease(found) >= fair:
                return found
        # Along the change p, the curvature is -pullᵀp / pᵀp. More of it shortens p in proportion.
        p = face.d - start
        reach = min(float(np.abs(p).max()), 3.0) / 3
        if reach < step.length / 6:
            return None
        curvature = -float(first @ p) / float(p @ p)
        damping += abs(curvature) * np.abs(p).max() / reach - curvature
    return None


def _least_damping(face: Face) -> float:
    """What makes the problem convex along the active constraints, where that is quick to find."""
    if face.data.convex is face.data.K or len(face.free) > EXACT_SPECTRUM:
        return 0.0
    return max(-1.01 * float(face.spectrum()[0].min(initial=0.0)), 0.0)


def _converge(face: Face, damping: float, start: np.ndarray) -> np.ndarray:
    """Bring the face's point to stationarity. Returns the Lagrangian's gradient at its start."""
    solve, first = face.factored(damping), face.pull()
    change = face.improve(solve, first + FLAT * start)
    for _ in range(MOST_SOLVES - 1 if len(face.moving) else 0):
        if not 1e-3 * np.abs(face.d).max() < np.abs(change).max(initial=0.0) < TOO_FAR:
            break
        change = face.improve(solve, face.pull() + FLAT * face.d + damping * (face.d - start))
    return first
