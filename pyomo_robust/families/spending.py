"""How freely the solver spends evaluations of a family. No tolerance depends on this."""

from typing import NamedTuple

CHEAP_WORK = 6_000  # operations; below, sampling the states at every trial costs next to nothing


class Spending(NamedTuple):
    """The counts that differ between cheap families and those with many states."""

    cuts: int  # subproblems with new cuts, in one iteration
    corrections: int  # second-order corrections of one step
    new_points: int  # at which the states are solved at a time
    patience: int  # iterations for which a case without a multiplier is kept
    # A row is curved if it leaves its linearisation by this share of its range. Only then can it
    # have a second top, so only then are more points and more climbs worth their cost.
    curved: float
    peaks: int  # of a sample, to climb from for one row
    unproved_peaks: int  # the same, where no proof backs the search up


CHEAP = Spending(
    cuts=6, corrections=3, new_points=16, patience=6, curved=0.01, peaks=8, unproved_peaks=24
)
COSTLY = Spending(
    cuts=2, corrections=1, new_points=3, patience=0, curved=0.3, peaks=3, unproved_peaks=12
)
