"""Newton's method on the reduced problem (58), once the QCQP has found the active set.

The QCQP needs a convex K, which can cost the fast convergence: example (104) then halves its error
in each step. With the active set fixed, the true K serves, as long as the problem is convex along
the active constraints. Where it is not, or where the step goes too far, a damping δ is added.
"""

from dataclasses import replace

import numpy as np

from pyomo_robust.scbp.propose.face import EXACT_SPECTRUM, FLAT, Face
from pyomo_robust.scbp.propose.merit import Merit
from pyomo_robust.scbp.propose.step import BLURRED, EXACT, Step, responses
from pyomo_robust.status import time_left

MOST_ROUNDS, MOST_SOLVES = 8, 6  # active sets and dampings to try, and Newton steps for each
FEW_CHANGES = 10  # in the active set; if there are more, and more than before, it is given up
NEAR_BOUND, NOISE = 1e-4, 1e-10  # in the subproblem's scale
SHORTENING = 3.0  # of a step that goes too far, by more damping
CONVEX = 1.01  # times the most negative curvature, as the first damping
TOO_FAR = 2.0  # trust radii; a shorter step is brought back by holding decisions at the edge
FAIR_SHARE = 0.5  # of the decrease that the QCQP promises
WORTHWHILE = 0.01  # the gain, as a share of the decrease, for which another active set is tried
SETTLED, CONTRACTION = 1e-3, 0.1  # of the step; and of a change, or new factors are made


def refined(step: Step) -> Step:
    """The Newton step in place of the QCQP's, if it promises a fair share of the decrease."""
    if step.is_elastic or not len(step.d):
        return step
    try:
        return _search(step) or step
    except np.linalg.LinAlgError:
        return step


def _search(step: Step) -> Step | None:
    data, merit = step.data, Merit(step)
    fair = FAIR_SHARE * max(merit.decrease(step), 0.0) - merit.noise - NOISE * data.size
    chi = step.chi * data.sizes / data.size
    active = ((chi > 0) | data.terms.iterate.is_equality) & (data.sizes > 0)
    pull = data.convex @ step.d
    pull += data.unit * (data.terms.gradients(step.lower.dt).T @ step.chi) / data.size
    side = 1.0 * (data.upper - step.d <= np.clip(-pull, 0, NEAR_BOUND))
    side[step.d - data.lower <= np.clip(pull, 0, NEAR_BOUND)] = -1.0
    latest, damping, best, most = step, None, None, -np.inf
    changes: list[int] = []
    for _ in range(MOST_ROUNDS):
        time_left()
        start = np.where(side == 0, latest.d, np.where(side > 0, data.upper, data.lower))
        face = Face(data, start, latest.lower, chi, active, side == 0)
        damping = _least_damping(face) if damping is None else damping
        first = _converge(face, damping, step.d)
        if not (np.isfinite(face.d).all() and np.isfinite(face.chi).all()):
            break
        if np.abs(face.d).max() <= TOO_FAR:
            latest = _as_step(face, step)
            corrected = _corrected_sets(face, latest, active, side)
            changes.append(int((corrected[0] != active).sum() + (corrected[1] != side).sum()))
            is_right = not changes[-1]
            decrease = merit.decrease(latest)
            if decrease >= fair and is_right:
                return latest
            is_astray = len(changes) > 1 and changes[-1] > max(changes[-2], FEW_CHANGES)
            if is_astray or (best and decrease < (1 + WORTHWHILE) * most):
                break
            if decrease > max(fair, merit.noise):  # a good step, if not the very best
                best, most = replace(latest, chi=step.chi), decrease
            if not is_right:
                (active, side), chi = corrected, latest.chi * data.sizes / data.size
                continue
        # Along the change p, the curvature is -pullᵀp / pᵀp. More of it shortens p in proportion.
        p, latest = face.d - start, step
        reach = min(float(np.abs(p).max()), SHORTENING) / SHORTENING
        if best or 2 * SHORTENING * reach < step.length:
            break
        curvature = -float(first @ p) / float(p @ p)
        damping += abs(curvature) * np.abs(p).max() / reach - curvature
    return best


def _least_damping(face: Face) -> float:
    """What makes the problem convex along the active constraints, where that is quick to find."""
    if face.data.convex is face.data.K or len(face.free) > EXACT_SPECTRUM:
        return 0.0
    return max(-CONVEX * float(face.spectrum()[0].min(initial=0.0)), 0.0)


def _converge(face: Face, damping: float, center: np.ndarray) -> np.ndarray:
    """Bring the face's point to stationarity. Returns the Lagrangian's gradient at its start."""
    solve, pulls, last = face.factored(damping), [], np.inf
    for _ in range(MOST_SOLVES if len(face.moving) else 1):  # else the conditions are linear
        pulls.append(face.pull() + FLAT * face.d + damping * (face.d - center))
        change = np.abs(face.improve(solve, pulls[-1])).max(initial=0.0)
        if not SETTLED * np.abs(face.d).max() < change < 2 * TOO_FAR:
            break
        if change > CONTRACTION * last:
            solve = face.factored(damping)
        last = change
    return pulls[0]


def _as_step(face: Face, plain: Step) -> Step:
    data, d = face.data, np.clip(face.d, face.data.lower, face.data.upper)
    values, lower = responses(data, d, face.dt)
    chi = np.where(data.terms.iterate.is_equality, face.chi, np.maximum(face.chi, 0.0))
    chi, bend = chi * data.size * face.per_case, data.size * float(d @ (data.K @ d)) / 2
    return replace(plain, d=d, lower=lower, chi=chi, values=values, curvature=bend, plain=plain)


def _corrected_sets(
    face: Face, step: Step, active: np.ndarray, side: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The active cases and bounds, less those that pull the wrong way, and with those violated."""
    data, iterate = face.data, face.terms.iterate
    tied = iterate.is_objective
    level = np.where(tied, step.values[active & tied].max(initial=-np.inf), 0.0)
    violated = (step.values - level) * face.per_case > EXACT
    active = np.where(active, (face.chi >= -EXACT) | iterate.is_equality, violated)
    beyond = 1.0 * (face.d > data.upper + EXACT) - (face.d < data.lower - EXACT)
    leaves = (side * face.pull() > BLURRED) & (data.lower < data.upper)
    return active, np.where(leaves, 0.0, side) + beyond
