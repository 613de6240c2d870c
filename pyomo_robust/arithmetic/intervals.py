"""Interval arithmetic, rounded outward.

An interval is an array whose first axis holds the lower and the upper end; the other axes are a
batch. NaN stands for "unknown, perhaps undefined". It spreads through every operation, and each
test in this package is written so that NaN fails it. An infinite end is an overflow or an infinite
slope. Callers silence NumPy's floating-point warnings.
"""

import numpy as np

# |x| EPS is at least one unit in the last place of x, and so twice the error of a rounding.
EPS = 2.0**-52
# TINY covers any underflow, yet keeps the arithmetic clear of subnormal numbers, which are slow.
TINY = 2.0**-940


def point(x: np.ndarray | float) -> np.ndarray:
    """The interval that holds just x."""
    return np.array([x, x], dtype=float)


def around(center: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """An interval that holds center ± radius."""
    return _widen_sum(np.array([center - radius, center + radius]))


def widen(x: np.ndarray, ulps: float = 1) -> np.ndarray:
    """Move both ends outward, in place."""
    pad = np.abs(x)
    pad *= ulps * EPS
    pad += TINY
    x[0] -= pad[0]
    x[1] += pad[1]
    return x


def _widen_sum(x: np.ndarray) -> np.ndarray:
    """A sum cannot underflow, so a zero is exact and stays."""
    pad = np.abs(x)
    pad *= EPS
    x[0] -= pad[0]
    x[1] += pad[1]
    return x


def allowance(size: np.ndarray | float, steps: np.ndarray | float) -> np.ndarray:
    """A bound on the rounding error of a sum of products in floating point, in any order.

    `size` is the sum of the terms' absolute values, and no term passes through more than `steps`
    operations. This is twice the classical bound, which leaves room for the rounding of `size`
    and of the addition that applies the allowance.
    """
    return np.multiply((steps + 2) * EPS, size) + TINY


def above(x: np.ndarray | float, steps: np.ndarray | float) -> np.ndarray:
    """An upper bound of a sum of nonnegative products that was computed as x."""
    return x + allowance(x, steps)


def neg(a: np.ndarray) -> np.ndarray:
    """-a."""
    return -a[::-1]


def add(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a + b."""
    return _widen_sum(a + b)


def sub(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a - b."""
    return _widen_sum(a - b[::-1])


def hull(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The least and the greatest of four numbers, given as two pairs. Not rounded."""
    low, high = np.minimum(first, second), np.maximum(first, second)
    np.minimum(low[:1], low[1:], out=low[:1])
    np.maximum(high[:1], high[1:], out=low[1:])
    return low


def ordered(ends: np.ndarray) -> np.ndarray:
    """The interval between two numbers. Not rounded."""
    result = np.minimum(ends, ends[::-1])
    np.maximum(ends[:1], ends[1:], out=result[1:])
    return result


def mul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a b."""
    return widen(hull(a * b[0], a * b[1]))


def scale(a: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
    """a times an exact number."""
    return widen(ordered(a * factor))


def absolute(a: np.ndarray) -> np.ndarray:
    """|a|, which needs no rounding."""
    result = np.maximum(a, neg(a))
    np.maximum(result[:1], 0.0, out=result[:1])
    return result


def square(a: np.ndarray) -> np.ndarray:
    """a², which unlike a a is never negative."""
    return np.maximum(widen(absolute(a) ** 2), 0.0)


def reciprocal(a: np.ndarray) -> np.ndarray:
    """1 / a; unknown if a holds zero."""
    return widen(np.where(excludes_zero(a), 1.0 / a[::-1], np.nan))


def excludes_zero(a: np.ndarray) -> np.ndarray:
    """Whether both ends have the same strict sign."""
    return np.sign(a[0]) * np.sign(a[1]) > 0


def is_known(a: np.ndarray) -> np.ndarray:
    """Whether neither end is NaN."""
    return a[0] <= a[1]


def intersect(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The tighter of two enclosures of one quantity, either of which may be unknown."""
    return np.array([np.fmax(a[0], b[0]), np.fmin(a[1], b[1])])


def magnitude(a: np.ndarray) -> np.ndarray:
    """The largest absolute value."""
    return np.maximum(-a[0], a[1])


def center_radius(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A center and a radius that cover a."""
    center = 0.5 * a[0] + 0.5 * a[1]
    return center, np.maximum(a[1] - center, center - a[0]) * (1 + 2 * EPS)


def total(a: np.ndarray) -> np.ndarray:
    """The sum over the last axis."""
    return _pad(a.sum(axis=-1), allowance(np.abs(a).sum(axis=-1), a.shape[-1]))


def sum_by(a: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
    """Entry i on the last axis is the sum of the entries of a whose `index` is i."""
    result = np.zeros((*a.shape[:-1], size))
    counts = np.bincount(index, minlength=size)
    if counts.max(initial=0) <= 1:
        result[..., index] = a
        return result
    used = np.flatnonzero(counts)
    counts = counts[used]
    a = a.take(np.argsort(index, kind="stable"), axis=-1)
    starts = np.cumsum(counts) - counts
    error = np.add.reduceat(np.abs(a), starts, axis=-1) * (counts * EPS)
    result[..., used] = _pad(np.add.reduceat(a, starts, axis=-1), error)
    return result


def matmul(matrix: np.ndarray, a: np.ndarray) -> np.ndarray:
    """An exact matrix, or a stack of them, times an interval matrix."""
    center, radius = center_radius(a)
    steps = matrix.shape[-1]
    spread = np.abs(matrix) @ (radius + allowance(np.abs(center), steps))
    return around(matrix @ center, above(spread, steps))


def _pad(x: np.ndarray, error: np.ndarray) -> np.ndarray:
    x[0] -= error[0]
    x[1] += error[1]
    return x
