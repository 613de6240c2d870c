"""Find the bounding box of a system, which also gives each coordinate its scale."""

from dataclasses import replace

import numpy as np

from pyomo_robust.geometry import barrier
from pyomo_robust.numerics.programs import Infeasible, LinearProgram
from pyomo_robust.sets.reducing import interior
from pyomo_robust.sets.reducing.system import NOISE, SetSystem, lifted

EPS = np.finfo(float).eps
# A bound that would move by less than this share of the width is left as the user wrote it.
WORTHWHILE = 1e-6


def propagated(system: SetSystem) -> SetSystem:
    """The system with the bounds that its rows imply one at a time. This needs no scaling."""
    A, b = system.linear_rows()
    lower, upper = system.lower, system.upper
    if (b[~A.any(axis=1)] < 0).any():
        raise Infeasible
    single = np.count_nonzero(A, axis=1) == 1
    for rows, rounding in [(single, 0.0)] + [(~single, 4 * EPS)] * 4:
        if rows.any():
            lower, upper = _propagate(A[rows], b[rows], lower, upper, rounding)
        lower, upper = _uncrossed(lower, upper)
    return replace(system, lower=lower, upper=upper)


def by_linear_programs(system: SetSystem, which: np.ndarray) -> SetSystem:
    """The system with these coordinates bounded as tightly as its polyhedral part allows."""
    full = lifted(system)
    A, b = full.linear_rows()
    if not (len(b) and which.any()):
        return system
    origin = np.clip(0.0, full.lower, full.upper)
    b = b - A @ origin
    scale = scales(A, b, full.upper - full.lower)
    size = np.maximum(np.abs(A * scale).max(axis=1), 1e-300)
    box = (full.lower - origin) / scale, (full.upper - origin) / scale
    program = LinearProgram(A * scale / size[:, None], b / size, *box)
    low, high = (origin + scale * end for end in _ends(program, np.flatnonzero(which), *box))
    finite = np.isfinite(low) & np.isfinite(high)
    flat = finite & (high - low <= 1e-12 * scale + 8 * EPS * np.abs(high))
    low[flat] = high[flat] = np.clip(high, full.lower, full.upper)[flat]
    return _narrowed(system, low[: system.dim], high[: system.dim])


def by_barrier(system: SetSystem, which: np.ndarray, inside: np.ndarray) -> SetSystem:
    """The same for a curved system, from a point inside `lifted(system)`."""
    rows = interior.rows(lifted(system))
    start = barrier.center(rows, inside, tol=1e-3)
    if np.abs(start).max() > interior.FAR / 1e3:
        escaped = np.abs(start[: system.dim]) > interior.FAR / 1e3
        raise Unbounded(system.matrix[:, escaped].any(axis=1))
    interior.check_connected(system, rows, start)
    low, high = system.lower.copy(), system.upper.copy()
    for k in np.flatnonzero(which).tolist():
        for sign, end in ((-1.0, low), (1.0, high)):
            c = sign * np.eye(1, len(start), k)[0]
            best, gap = barrier.maximize(rows, start, c, 1e-6)
            if abs(best[k]) > interior.FAR / 1e3:
                raise Unbounded(system.matrix[:, k] != 0)
            if np.isinf(gap) or _stalled(rows, start, best):
                raise interior.UndefinedConstraint(system.constraints)
            end[k] = best[k] + sign * gap
    return _narrowed(system, low, high)


class Unbounded(Exception):
    """The set has no bound in the parameters that the argument marks."""


def _stalled(rows: barrier.Rows, start: np.ndarray, best: np.ndarray) -> bool:
    """Whether no row is tight, so that the edge of a row's domain is what stopped the search."""
    is_slack = (rows.values(best) < 1e-4 * rows.values(start)).all()
    steps = np.diag(1e-3 * np.abs(best - start) + 1e-9)
    return bool(is_slack and np.isnan(rows.values(best + np.vstack([steps, -steps]))).any())


def _narrowed(system: SetSystem, low: np.ndarray, high: np.ndarray) -> SetSystem:
    step = WORTHWHILE * np.nan_to_num(high - low, posinf=0.0)
    lower = np.where(low > system.lower + step, low, system.lower)
    return replace(
        system, lower=lower, upper=np.where(high < system.upper - step, high, system.upper)
    )


def _ends(
    program: LinearProgram, which: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    program.maximize(np.zeros(len(lower)))  # an empty set is not to be called unbounded
    ends = lower.copy(), upper.copy()
    seen = np.zeros((2, len(lower)), dtype=bool)
    for k in which:
        for side, sign in enumerate((-1.0, 1.0)):
            optimum = (
                None if seen[side, k] else program.maximize(sign * np.eye(1, len(lower), k)[0])
            )
            if optimum is not None:
                ends[side][k] = optimum.x[k]
                seen |= [optimum.x == lower, optimum.x == upper]
    return ends


def scales(A: np.ndarray, b: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Column scales that bring the entries of [A b] nearest to 1, in the geometric mean."""
    table = np.abs(np.column_stack([A, b]))
    used = table > 0
    logs = np.log(table, out=np.zeros_like(table), where=used)
    settled = np.append(np.isfinite(width) & (width > 0), True)
    columns = np.log(np.where(settled, np.append(width, 1.0), 1.0))
    used[:, :-1] &= width > 0
    for _ in range(0 if settled.all() else 60):
        rows = -((logs + columns) * used).sum(axis=1) / np.maximum(used.sum(axis=1), 1)
        new = -((logs + rows[:, None]) * used).sum(axis=0) / np.maximum(used.sum(axis=0), 1)
        # With b as the only anchor, a shift of all scales together is what converges slowest.
        shift = new[-1] if settled.sum() == 1 else 0.0
        columns = np.where(settled, columns, new - shift)
    # Powers of two add no rounding, and a fixed coordinate must not dominate its rows.
    return np.where(width > 0, 2 ** np.round(columns[:-1] / np.log(2)), 2.0**-200)


def _propagate(
    A: np.ndarray, b: np.ndarray, lower: np.ndarray, upper: np.ndarray, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    """a_k s_k ≤ b - (the least that the other terms can be), widened by its rounding."""
    with np.errstate(all="ignore"):
        least = np.where(A == 0, 0.0, A * np.where(A > 0, lower, upper))
        noise = rounding * (np.abs(b)[:, None] + _others(np.abs(least)))
        limit = (b[:, None] - _others(least) + noise) / A
        low = np.maximum(lower, np.where(A < 0, limit, -np.inf).max(axis=0))
        high = np.minimum(upper, np.where(A > 0, limit, np.inf).min(axis=0))
        if not rounding:
            return low, high
        # What is left of a width that is only this widening is a fixed coordinate.
        binding = ((A < 0) & (limit == low)) | ((A > 0) & (limit == high))
        blur = np.where(binding & np.isfinite(limit), noise / np.abs(A), 0).max(axis=0)
        flat = np.abs(high - low) <= 4 * blur
        value = np.where(low == lower, lower, np.where(high == upper, upper, (low + high) / 2))
        return np.where(flat, value, low), np.where(flat, value, high)


def _others(terms: np.ndarray) -> np.ndarray:
    """For each entry the sum of the rest of its row, without the cancellation of a subtraction."""
    result = np.zeros_like(terms)
    result[:, 1:] += np.cumsum(terms[:, :-1], axis=1)
    result[:, :-1] += np.cumsum(terms[:, :0:-1], axis=1)[:, ::-1]
    return result


def _uncrossed(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if (lower - upper > NOISE * np.abs(lower)).any():
        raise Infeasible
    return lower, np.maximum(lower, upper)
