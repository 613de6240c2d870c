"""Build the regions that need no solver: points, boxes, ellipsoids, and their moved copies."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from pyomo_robust.geometry.region import Region

SMALL = 64
_NOTHING = np.zeros(0)
_NO_ROWS = np.zeros((0, 0))


def point_region(w: np.ndarray) -> Region:
    """The single point w."""
    return Region(w, _no_columns(len(w)), w, w, _NOTHING, A=_NO_ROWS, b=_NOTHING)


def box_region(lower: np.ndarray, upper: np.ndarray, center: np.ndarray | None = None) -> Region:
    """The box between these bounds."""
    center, half = center_and_half(lower, upper, center)
    matrix = columns(half)
    return Region(center, matrix, lower, upper, np.zeros(matrix.shape[1]))


def center_and_half(
    lower: np.ndarray, upper: np.ndarray, center: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The midpoint, and a half-width that reaches both bounds in spite of rounding."""
    if center is None:
        center = lower / 2 + upper / 2
    half = np.maximum(upper - center, center - lower)
    short = (center + half < upper) | (center - half > lower)
    return center, np.where(short, np.nextafter(half, np.inf), half)


def ellipsoid_region(center: np.ndarray, axes: np.ndarray) -> Region:
    """The image of the unit ball under a matrix, or under a diagonal given as a vector."""
    if axes.ndim == 1:
        matrix, reach = columns(axes), axes
    else:
        matrix, reach = sparse.csr_array(axes), np.linalg.norm(axes, axis=1)
    dim = matrix.shape[1]
    balls = (np.arange(dim),) if dim else ()
    return Region(center, matrix, center - reach, center + reach, np.zeros(dim), balls)


def columns(diagonal: np.ndarray) -> sparse.csr_array:
    """The diagonal matrix, without its zero columns."""
    used = diagonal != 0
    if len(diagonal) <= SMALL and used.all():
        # SciPy's checks cost more than all the rest of a small set.
        template = _identity(len(diagonal))
        matrix = object.__new__(type(template))
        vars(matrix).update(vars(template), data=diagonal.astype(float))
        return matrix
    starts = np.zeros(len(diagonal) + 1, dtype=np.int32)
    np.cumsum(used, out=starts[1:])
    dim = int(starts[-1])
    entries = (diagonal[used], np.arange(dim, dtype=np.int32), starts)
    return sparse.csr_array(entries, shape=(len(diagonal), dim))


def placed(region: Region, shift: np.ndarray, stretch: np.ndarray) -> Region:
    """The points `shift + stretch * w` for w in the region, in the same coordinates t.

    Convex rows are kept as they are, so their parameters need shift 0 and stretch 1.
    """
    shift, stretch = np.asarray(shift, dtype=float), np.asarray(stretch, dtype=float)
    old = region.matrix
    entries = old.data * np.repeat(stretch, np.diff(old.indptr))
    ends = shift + stretch * region.lower, shift + stretch * region.upper
    return replace(
        region,
        center=shift + stretch * region.center,
        matrix=sparse.csr_array((entries, old.indices, old.indptr), shape=old.shape),
        lower=np.minimum(*ends),
        upper=np.maximum(*ends),
    )


@lru_cache(maxsize=SMALL)
def _identity(size: int) -> sparse.csr_array:
    return sparse.csr_array(np.eye(size))


@lru_cache(maxsize=16)
def _no_columns(rows: int) -> sparse.csr_array:
    return sparse.csr_array((rows, 0))
