"""The first solution of the states, from start values that may be poor or missing."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.states import Chord, StateSystem
from pyomo_robust.numerics.lu import stages
from pyomo_robust.status import time_left

GUESSES = 12
MOST_STAGES = 400
NEAR = 0.2  # start values this near a root select it, whatever the bounds say
SLACK = 1e-7  # by this share of its size, a state may pass a bound


class NoStates(EvaluationError):
    """Some equations could not be solved for their states; `positions` says which."""

    def __init__(self, positions: np.ndarray, reason: object) -> None:
        super().__init__(str(reason))
        self.positions = positions


def guesses(lower: np.ndarray, upper: np.ndarray) -> Iterator[np.ndarray]:
    """Points inside the bounds: a plain one, and then ever more scattered ones."""
    bounded = np.isfinite(lower) & np.isfinite(upper)
    low, high = np.where(bounded, lower, 0.0), np.where(bounded, upper, 0.0)
    random = np.random.default_rng(0)
    for k in range(GUESSES):
        share = random.uniform(0.02, 0.98, len(lower)) if k else 0.5
        size = 10 ** random.uniform(-0.3 * k, 0.3 * k, len(lower)) if k else np.ones(len(lower))
        free = size * (random.choice([-1, 1], len(lower)) if k % 3 == 2 else 1)
        one_sided = np.where(np.isfinite(lower), lower + size, upper - size)
        unbounded = np.where((free > lower) & (free < upper), free, one_sided)
        yield np.where(bounded, low + share * (high - low), unbounded)


def start_states(
    system: StateSystem, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The value vector with the states solved; NaN marks a state without a start value.

    Where the equations have several solutions, the bounds of the states pick one.
    """
    slots = system.slots
    if not len(slots):
        return values
    values = values.copy()
    missing = np.isnan(values[slots])
    values[slots[missing]] = next(guesses(lower, upper))[missing]
    found = None
    try:
        # From made-up values, trust only a system that is about linear.
        found = system.solve(values, most_factors=2 if missing.any() else 12)
        near = (np.abs(found - values)[slots] <= NEAR * np.abs(found[slots])).all()
        if _within(system, found, lower, upper) or near:
            return found
    except EvaluationError:
        pass
    try:
        return _block_by_block(system, values, missing, lower, upper)
    except NoStates:
        if found is None:
            raise
        return found


def _within(system: StateSystem, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> bool:
    states = values[system.slots]
    excess = np.maximum(lower - states, states - upper) - SLACK * np.abs(states)
    if (excess > 0).any():
        with suppress(EvaluationError):  # a state at a bound of zero has no size of its own
            excess -= SLACK * Chord(system, values).floor
    return bool((excess <= 0).all())


def _block_by_block(
    system: StateSystem,
    values: np.ndarray,
    missing: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    n, labels = len(system.slots), system.blocks
    last_of_size: dict[int, np.ndarray] = {}
    for run in stages(labels, n // MOST_STAGES if labels.max() > MOST_STAGES else 1):
        time_left()
        run = run[np.argsort(system.slots[run])]
        part = StateSystem(system.functions.program.select(run), system.slots[run], len(values))
        starts = [values[part.slots]]
        if len(run) > 1 and len(run) in last_of_size:
            # In a discretised model this is the element before, which is a good guess.
            starts.insert(0 if missing[run].any() else 1, last_of_size[len(run)])
        try:
            values = _solve_block(part, values, starts, lower[run], upper[run])
        except EvaluationError as error:
            raise NoStates(run, error) from None
        last_of_size[len(run)] = values[part.slots]
    return values


def _solve_block(
    part: StateSystem,
    values: np.ndarray,
    starts: list[np.ndarray],
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    outside, failure = [], EvaluationError()
    for start in [*starts, *guesses(lower, upper)]:
        values[part.slots] = start
        try:
            found = part.solve(values, most_factors=60)
        except EvaluationError as error:
            failure = error
            continue
        if _within(part, found, lower, upper):
            return found
        outside.append(found)
        if len(outside) == 3:
            break
    if not outside:
        raise failure
    return outside[0]
