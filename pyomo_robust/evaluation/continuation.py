"""Follow the states along one branch of the equations' solutions, as other values change.

The values move along a straight line, in steps. Each step predicts the states by the tangent and
corrects them by Newton's method. It is halved unless three things show that it kept to the branch:

1. The corrector contracts.
2. The Jacobian keeps its orientation. That is implied if the factors of the start still served.
3. The states are joined to those of the start (`joined`).
"""

from contextlib import suppress

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.states import TINY, TOLERANCE, Chord
from pyomo_robust.numerics.lu import DenseLU
from pyomo_robust.status import time_left

FACTORS_IN_A_STEP = 4
BATCH_RATE = 0.7  # a batch bears slow steps, because its alternative is far dearer
MOST_STEPS = 2000
SHORTEST = 1e-10  # of the way that is left
GRAIN = 1e-13  # a step that changes the equations by less, beside their terms, is lost in rounding
SMALL_CHANGE = 1e-7  # of a value; no larger change is lost in that way
LEAP = 100  # times the shortest step
FACTORS_IN_A_LEAP = 8
FIT = 0.2  # how far the equations may be from a parabola, beside the margin of its fold
LEAP_REACH = 0.05  # of the size of a state, or of its way so far

# Where `joined` looks, as shares of a step. The shares are uneven, lest they match a period.
NEAR_END, MIDDLE, SHARES = 1 - 1 / 32, np.array([0.6]), np.arange(1, 16) * 0.618034 % 1
NEGLIGIBLE = 1e-7  # a relative distance that cannot hide another root
RATES, CLEAR_RATES = np.array([1, 0.9, 0.7, 0.5]), np.array([0.2, 0.01])
CHEAP_TOLERANCE = 1e-8  # the loosest for a cheap system, whose roots it then tells apart better
BATCH_VALUES = 200_000  # doubles in one batch of value vectors


class BranchEnds(EvaluationError):
    """The states cannot be continued to the target. `share` is the part of the way that they go."""

    def __init__(self, share: float, folds: bool = False) -> None:
        super().__init__(share, folds)
        self.share, self.folds = share, folds

    def __str__(self) -> str:
        what = "ends at a fold" if self.folds else "ends or cannot be followed"
        return f"the branch of the states {what}, {self.share:.0%} of the way there"


def follow(start: Chord, target: np.ndarray, tangent: np.ndarray) -> np.ndarray:
    """The value vector `target`, with its states continued from `start`. Raises `BranchEnds`.

    `tangent` is the change in the states over the whole way, to first order.
    """
    slots = start.system.slots
    change = target - start.values
    change[slots] = 0.0
    here, left, length, shrink = start, 1.0, 1.0, 2
    trail = [(left, tangent)]
    for _ in range(MOST_STEPS):
        time_left()
        length = min(length, left)
        # A look ahead costs a step, so a dear system takes one only once steps are short.
        if start.system.is_cheap or length < left:
            if (ahead := _to_fold(here, change, tangent, length, left)) < left:
                raise BranchEnds(1 - left + ahead, folds=True)
        stalled = length < SHORTEST * left or (length < left and _is_lost(here, length * change))
        if stalled:
            length = min(LEAP * length, left)
        values = target - (left - length) * change if length < left else target.copy()
        values[slots] = here.values[slots] + length * tangent
        try:
            if stalled:
                values = _leap(start, here, values)
            else:
                _correct(here, values, length * tangent)
            if length == left:
                return values
            here = Chord(start.system, values)
        except EvaluationError:
            if stalled:
                break
            length, shrink = length / shrink, min(2 * shrink, 16)
            continue
        left, tangent = left - length, here.tangent(change)
        trail.append((left, tangent))
        distance = _to_vertical(here, trail)
        length, shrink = min(length * (3 if shrink == 2 else 1), 0.7 * distance), 2
    raise BranchEnds(1 - left)


def settle_batch(start: Chord, batch: np.ndarray, tolerance: float) -> np.ndarray:
    """Solve each row's states in place, with no new factors. Gives a mask of those that settled."""
    settled = start.correct(batch, tolerance, BATCH_RATE)
    if settled.any():
        settled[settled] = start.confirms(batch[settled], tolerance)
    return settled


def follow_batch(
    start: Chord, batch: np.ndarray, tangents: np.ndarray, tolerance: float
) -> np.ndarray:
    """Continue the states to each row of `batch` in one step, in place, with no new factors.

    Returns a mask of the rows for which that worked.
    """
    if start.system.is_cheap and len(start.system.branching):
        tolerance = min(tolerance, CHEAP_TOLERANCE)
    reached = settle_batch(start, batch, tolerance)
    if reached.any():
        reached[reached] = joined(start, start, batch[reached], tangents[reached], tolerance)
    return reached


def continues(start: Chord, end: Chord, values: np.ndarray, tangent: np.ndarray) -> bool:
    """Whether solved states continue those of `start`. The factors of `end` are from near them."""
    if not len(start.system.branching):
        return True
    if end is start and isinstance(start.lu, DenseLU):
        # Within rounding of a fold, old factors can serve on its other side. New ones are cheap.
        with suppress(EvaluationError):
            end = Chord(start.system, values)
    if end is not start and not np.array_equal(start.orientation, end.orientation):
        return False
    return bool(joined(start, end, values[None], tangent[None], TOLERANCE)[0])


def joined(
    start: Chord, end: Chord, batch: np.ndarray, tangents: np.ndarray, tolerance: float
) -> np.ndarray:
    """A mask of the solved rows of `batch` that lie on the branch of `start`.

    A parabola leaves the start along its tangent and ends at the row's states. If both lie on one
    branch, its errors are harmless: the equations are nearly linear over them. So Newton's method
    must contract from probes on the parabola. And it must undo a push at the end, which is as
    large as the error that the parabola's slope there implies.

    A probe may lie near another root by chance. So there are many, unless the system is dear and
    the first two leave no doubt.
    """
    passed = np.ones(len(batch), dtype=bool)
    if not len(start.system.branching):
        return passed
    if not start.system.is_cheap:
        passed = ~_contracts(start, end, batch, tangents, tolerance, MIDDLE, CLEAR_RATES)
    doubts, passed = np.flatnonzero(passed), ~passed
    size = max(1, BATCH_VALUES // (batch.shape[1] * len(SHARES)))
    for rows in (doubts[k : k + size] for k in range(0, len(doubts), size)):
        passed[rows] = _contracts(start, end, batch[rows], tangents[rows], tolerance, SHARES, RATES)
    return passed


def _contracts(
    start: Chord,
    end: Chord,
    batch: np.ndarray,
    tangents: np.ndarray,
    tolerance: float,
    shares: np.ndarray,
    rates: np.ndarray,
) -> np.ndarray:
    """The test of `joined`, with probes at these shares of the step.

    After k steps, no more than `rates[k]` of an error may be left.
    """
    slots, branching, count = start.system.slots, start.system.branching, len(batch)
    curved = start.system.curved
    shares = np.append(NEAR_END, shares)[:, None, None]
    change = batch - start.values
    probes = start.values + shares * change
    probes[..., slots] -= shares * (1 - shares) * (change[:, slots] - tangents)
    probes = probes.reshape(-1, batch.shape[1])
    scale = np.abs(batch[:, slots]) + np.abs(start.values[slots]) + end.floor
    negligible = max(NEGLIGIBLE, tolerance / (1 - NEAR_END))
    weight = np.tile(1 / scale[:, branching], (len(shares), 1))
    noise = np.tile(negligible * end.terms(scale)[:, curved], (len(shares), 1))

    error = end.step(probes)
    error[:count] /= 2 * (1 - NEAR_END)
    first, local = (np.abs(error[:, branching]) * weight).max(axis=1), np.ones(len(error))
    passed, failed = first <= negligible, ~np.isfinite(error).all(axis=1)
    probes[count:, slots] -= error[count:]
    probes[:count] = batch
    probes[:count, slots] += error[:count]
    for rate in rates:
        failed = np.tile(failed.reshape(-1, count).any(axis=0), len(shares))
        if not len(live := np.flatnonzero(~passed & ~failed)):
            break
        pushed, step = live < count, end.step(probes[live])
        probes[np.ix_(live, slots)] -= step
        step[pushed] = error[live[pushed]] - step[pushed]  # what is left of the push
        left = ((np.abs(step[:, branching]) * weight[live]).max(axis=1) - negligible) / first[live]
        # One state's large error could hide another's. So each equation must be nearly linear by
        # itself: a step leaves a residual that is smaller than the step's terms.
        residual = np.abs(end.by_states @ step.T).T[:, curved] - noise[live]
        worst = (residual / (end.terms(error[live])[:, curved] + TINY)).max(axis=1, initial=0.0)
        error[live], local[live] = step, local[live] * worst
        failed[live] = ~((left <= rate) & (worst <= 1))
        passed[live] = ~failed[live] & (left <= rates[-1]) & (local[live] <= rates[-1])
    return passed.reshape(-1, count).all(axis=0)


def _correct(start: Chord, values: np.ndarray, tangent: np.ndarray) -> None:
    """Solve predicted states in place. Raises unless they continue those of `start`."""
    system, end = start.system, start
    converged = start.correct(values[None], TOLERANCE)[0]
    if not (converged and start.confirms(values[None], TOLERANCE)[0]):
        end = system.newton(values, TOLERANCE, FACTORS_IN_A_STEP, damped=False)
    if not continues(start, end, values, tangent):
        raise EvaluationError("the states may have left their branch")


def _is_lost(here: Chord, change: np.ndarray) -> bool:
    """Whether the equations cannot tell this change from rounding.

    A long step that changes nothing is not lost: it crosses a plain, as on the way to a spike.
    """
    if (np.abs(change) > SMALL_CHANGE * np.abs(here.values)).any():
        return False
    flat = (np.abs(here.slopes(change)) <= GRAIN * here.magnitudes).all()
    return bool(flat and here.system.holds(here.values + change, GRAIN))


def _fastest(here: Chord, tangent: np.ndarray) -> int:
    """The branching state that moves most, for its size."""
    system = here.system
    speed = np.abs(tangent) / (np.abs(here.values[system.slots]) + here.floor)
    return system.branching[speed[system.branching].argmax()]


def _to_vertical(here: Chord, trail: list[tuple[float, np.ndarray]]) -> float:
    """How far ahead the tangent turns vertical, if the last three points agree on it; else inf.

    Towards a fold, 1 / tangent² falls linearly to zero.
    """
    system = here.system
    if len(trail) < 3 or not len(system.branching):
        return np.inf
    fastest = _fastest(here, trail[-1][1])
    lefts, flatness = np.array([(left, tangent[fastest] ** -2) for left, tangent in trail[-3:]]).T
    earlier, later = np.diff(flatness) / np.diff(lefts)
    return flatness[-1] / later if abs(earlier - later) < 0.25 * later else np.inf


def _to_fold(
    here: Chord, change: np.ndarray, tangent: np.ndarray, length: float, left: float
) -> float:
    """The distance d to a fold, if the equations fit a parabola up to it and beyond; else inf.

    If the states move by a · tangent and the other values by b · change, Newton's step on such a
    parabola is (a - b - a² / 4d) · tangent.
    """
    if not len(here.system.branching):
        return np.inf
    fastest = _fastest(here, tangent)

    def steps(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        batch = here.values + b[:, None] * change
        batch[:, here.system.slots] += a[:, None] * tangent
        return here.step(batch)[:, fastest] / tangent[fastest]

    trial = np.array([length / 8])
    distance = float(-(trial**2 / (4 * steps(trial, trial)))[0])
    if not 0 < distance < left:
        return np.inf
    beyond = min(left / distance, 2.0)
    a, b = distance * np.array([[1, 2, 3, 4, 1, 2, 3], [0.75, 1, 0.75, 0, beyond, beyond, beyond]])
    misfit = np.abs(steps(a, b) - (a - b - a**2 / (4 * distance))).max()
    fits = misfit <= FIT * (beyond - 1) * distance
    return distance if fits and _turns_back(here, change, tangent, distance) else np.inf


def _turns_back(here: Chord, change: np.ndarray, tangent: np.ndarray, distance: float) -> bool:
    """Whether a fold this far ahead has another side: the opposite orientation and tangent."""
    system, values, fastest = here.system, here.values.copy(), _fastest(here, tangent)
    values[system.slots] += 4 * distance * tangent  # the mirror image, on a parabola
    with suppress(EvaluationError):
        if np.isfinite(system.functions(values)).all():
            there = Chord(system, values)
            opposite = np.sign(there.tangent(change)[fastest]) == -np.sign(tangent[fastest])
            return opposite and not np.array_equal(there.orientation, here.orientation)
    return False


def _leap(start: Chord, here: Chord, values: np.ndarray) -> np.ndarray:
    """Cross a point that no step resolves, as y = 0 is for y³ = w, if the states hardly move."""
    system = here.system
    values = system.solve(values, most_factors=FACTORS_IN_A_LEAP)
    first, before, after = (v[system.slots] for v in (start.values, here.values, values))
    reach = LEAP_REACH * (np.abs(first) + np.abs(before) + start.floor)
    near = (np.abs(after - before) <= reach)[system.branching].all()
    if not (near and np.array_equal(Chord(system, values).orientation, here.orientation)):
        raise EvaluationError("the states jump")
    return values
