"""The farthest points of a ball that a box cuts: ‖d t + o‖₂ ≤ 1, for a diagonal d, in the cube."""

import numpy as np

from pyomo_robust.geometry import separable
from pyomo_robust.geometry.region import Region, per_region

NEGLIGIBLE = 1e-100  # a slope this far below the largest counts as none


@per_region
def is_cut_ball(region: Region) -> bool:
    """Whether the only further constraint is such a norm, on box coordinates."""
    if len(region.b) or region.convex or [norm.order for norm in region.norms] != [2]:
        return False
    matrix = region.norms[0].matrix
    is_diagonal = (np.diff(matrix.indptr) == 1).all() and len(set(matrix.indices)) == matrix.nnz
    return bool(is_diagonal and matrix.data.all() and np.isin(matrix.indices, region.box).all())


def farthest(region: Region, G: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row g: a maximiser of g·t up to rounding, and the multiplier of the norm.

    In u = d t + o the maximiser is the ray τ g / d, clipped to the box, where its length is 1.
    Between the τ at which an entry meets a bound, the squared length is linear in τ².
    """
    norm, rows = region.norms[0], np.arange(len(G))
    index, d = norm.matrix.indices, norm.matrix.data
    low, high = norm.offset - np.abs(d), norm.offset + np.abs(d)
    ray = G[:, index] / d
    size = np.abs(ray).max(axis=1, keepdims=True)
    moves = np.abs(ray) > NEGLIGIBLE * size
    ray = np.divide(ray, size, out=np.zeros(ray.shape), where=moves)
    meets = [np.divide(end, ray, out=np.zeros(ray.shape), where=moves) for end in (low, high)]
    knots = np.sort(np.maximum(np.hstack([0 * size, *meets]), 0.0))

    def point(tau: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(tau[:, None] * ray, low), high)

    def square(knot: np.ndarray) -> np.ndarray:
        return np.square(point(knots[rows, knot])).sum(axis=1)

    inner, outer = np.zeros(len(G), dtype=int), np.full(len(G), knots.shape[1] - 1)
    is_tight = square(outer) > 1
    for _ in range(knots.shape[1].bit_length()):
        middle = (inner + outer) // 2
        is_within = square(middle) <= 1
        inner, outer = np.where(is_within, middle, inner), np.where(is_within, outer, middle)
    least, first, last = square(inner), knots[rows, inner], knots[rows, outer]
    share = np.divide(1 - least, square(outer) - least, out=np.ones(len(G)), where=is_tight)
    tau = np.sqrt(first**2 + share * (last**2 - first**2))
    t, u = separable.farthest(region, G), point(tau)
    t[:, index] = (u - norm.offset) / d
    return t, u * size * np.divide(1, tau, out=np.zeros(len(G)), where=is_tight)[:, None]
