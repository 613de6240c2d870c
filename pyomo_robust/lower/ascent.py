"""Climb from many points at once to local maximisers of H, at fixed decisions."""

from dataclasses import replace

import numpy as np

from pyomo_robust.lower.cases import ROUNDING, Cases
from pyomo_robust.status import time_left

MOST_TRIALS = 150
MOST_MISSES = 3  # trials without a value, after which a case creeps no nearer to a fold
ARMIJO = 0.01
SHORTEST = 1e-12  # share of a step; a case that cannot rise even so is at a kink
FAR_SHARE = 0.3  # of its distance below the level, a case may be off its top
PROBES = np.array([1.0, -1.0, 0.2, -0.2, 0.02, -0.02, 0.0])  # lengths to try away from a saddle
FEW_LEFT, SMALL = 0.1, 100  # of a batch beyond this size: so few cases that climb go on alone
SHORTER, LONGER = (0.1, 0.5), 8  # factors for the next length: after a failure, and a success


def ascend(cases: Cases, tolerance: np.ndarray, level: np.ndarray) -> Cases:
    """The cases at their tops, where `excess` is within the tolerance.

    A case that stays far below its `level` need not be as exact. One that is stuck at a kink
    becomes a cut, since its QP promises a gain that is not there. So do all in a wide domain.
    """
    if not cases.moves.any():
        return cases
    length, probe = np.ones(len(cases)), np.zeros(len(cases), dtype=int)
    misses = np.zeros(len(cases), dtype=int)
    for _ in range(MOST_TRIALS):
        time_left()
        enough = np.maximum(tolerance, ROUNDING * cases.magnitude)
        enough = np.maximum(enough, FAR_SHARE * (level - cases.H))
        dt, gain, excess, convexity = _direction(cases)
        is_top = (excess <= enough) & cases.is_usable
        climbs = (
            cases.moves & cases.is_usable & ~is_top & (length > SHORTEST) & (misses < MOST_MISSES)
        )
        probes = ~climbs & (convexity * PROBES[probe] ** 2 > enough)
        if not (busy := climbs | probes).any():
            break
        if busy.sum() <= FEW_LEFT * (len(cases) - SMALL):
            few = ascend(cases.select(np.flatnonzero(busy)), tolerance[busy], level[busy])
            index = np.where(busy, len(cases) + np.cumsum(busy) - 1, np.arange(len(cases)))
            cases, is_top = cases.select(index, few), is_top | busy
            break
        dt = (length * climbs)[:, None] * dt
        if probes.any():
            dt += (PROBES[probe] * probes)[:, None] * cases.qp.uphill
        trial = cases.moved(cases.at.x, dt)
        misses += climbs & np.isnan(trial.H)
        rise, noise = trial.H - cases.H, ROUNDING * cases.magnitude * (length == 1)
        rises = busy & np.where(climbs, rise >= ARMIJO * length * gain - noise, rise > enough)
        if rises.any() and (rises := rises & trial.is_usable).any():
            mixed = (rises != busy).any()
            cases = replace(cases, at=cases.at.mixed(trial.at, rises)) if mixed else trial  # type: ignore[arg-type]
        # After a failure, the next length is the top of the parabola through both ends.
        shorter = gain * length / (2 * gain * length - rise)
        shorter = np.fmin(np.fmax(shorter, SHORTER[0]), SHORTER[1])
        longer = np.where(probes, 1.0, np.minimum(LONGER * length, 1.0))
        length = np.where(rises, longer, np.where(climbs, shorter * length, length))
        probe = np.where(rises, 0, probe + probes)
    return cases.as_cuts(cases.moves & (~is_top | cases.domain.is_wide))


def _direction(cases: Cases) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each case: a step, the gain that it promises, the excess, and the convexity of H."""
    if not cases.domain.is_wide:
        return cases.step.dt, cases.step.value, cases.excess, cases.qp.convexity
    H_t = np.nan_to_num(cases.gradient[1])
    dt = cases.domain.farthest(H_t) - cases.t  # the step of Frank and Wolfe
    gain = (H_t * dt).sum(axis=1)
    return dt, gain / 2, gain, np.zeros(len(cases))
