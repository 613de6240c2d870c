"""An upper bound on max g·t over a region, for many sparse g at once, and a maximiser.

On a product of balls and intervals it is a sum of norms. Any other constraint enters by duality:
for μ ≥ 0 and any u,

    g·t ≤ μ·b + ‖u‖* - u·o + (g - Aᵀμ - Mᵀu)·t     if A t ≤ b and ‖M t + o‖ ≤ 1.

So the multipliers may come from any solver, at any accuracy. Smooth convex constraints are left
out, which only makes the region larger.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.bounds import budget as work
from pyomo_robust.bounds.cover import simplex
from pyomo_robust.geometry import cut_ball
from pyomo_robust.geometry.region import Region, per_region

MAX_SIMPLEX = 20  # the largest dimension for which all rows are solved as one batch


def _row_of(G: sparse.csr_array) -> np.ndarray:
    return np.arange(G.shape[0]).repeat(np.diff(G.indptr))


@per_region
def _ball_of(region: Region) -> np.ndarray:
    """The number of each coordinate's ball, where an interval is a ball of its own."""
    number = np.arange(region.dim)
    for ball in region.balls:
        number[ball] = ball[:1]
    return number


def _on_product(region: Region, G: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The bound on the balls and intervals alone, and the maximiser in the pattern of G."""
    count, steps = G.shape[0], np.diff(G.indptr) + 2
    if not region.balls:
        return iv.above(np.bincount(_row_of(G), np.abs(G.data), count), steps), np.sign(G.data)
    keys, index = np.unique(
        _row_of(G) * region.dim + _ball_of(region)[G.indices], return_inverse=True
    )
    norms = np.sqrt(np.bincount(index, G.data**2, len(keys)) + iv.TINY)
    return iv.above(np.bincount(keys // region.dim, norms, count), steps), G.data / norms[index]


@per_region
def budget_weights(region: Region) -> np.ndarray | None:
    """The weights d, if the region's only other constraint is Σ d |t| ≤ 1 on box coordinates."""
    if len(region.b) or len(region.norms) != 1:
        return None
    norm = region.norms[0]
    matrix = sparse.csr_array(norm.matrix)
    if norm.order != 1 or norm.offset.any() or np.diff(matrix.indptr).max(initial=0) > 1:
        return None
    weights = np.zeros(region.dim)
    weights[matrix.indices] = np.abs(matrix.data)
    is_alone = len(np.unique(matrix.indices)) == matrix.nnz
    return weights if is_alone and not any(weights[ball].any() for ball in region.balls) else None


def _on_budget(
    region: Region, G: sparse.csr_array, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Spend the budget on the best gains first. The gain at which it runs out is its price θ."""
    rows, d, size = _row_of(G), weights[G.indices], np.abs(G.data)
    gains = np.where(d > 0, size / d, np.inf)
    order = np.lexsort((-gains, rows))
    spent = np.concatenate([[0.0], d[order].cumsum()])
    before = np.empty(len(d))
    before[order] = spent[:-1] - spent[G.indptr[rows]]
    price = np.zeros(G.shape[0])
    np.maximum.at(price, rows, np.where((before + d >= 1) & (d > 0), gains, 0.0))
    # g·t ≤ θ + Σ (|g| - θ d) |t|
    net = np.maximum(size - price[rows] * d + iv.allowance(size + price[rows] * d, 2), 0.0)
    rest = sparse.csr_array((np.where(d > 0, net, G.data), G.indices, G.indptr), shape=G.shape)
    bounds, t = _on_product(region, rest)
    t = np.where(d > 0, np.sign(G.data) * np.clip((1 - before) / d, 0.0, 1.0), t)
    return iv.above(bounds + price, 1), t


@dataclass(frozen=True, eq=False)
class Support:
    """The bounds, and for each a point of the cube that attains it, if the bound is exact."""

    bounds: np.ndarray
    points: sparse.csr_array


def is_explicit(region: Region) -> bool:
    """Whether `explicit_support` is exact."""
    return region.is_simple or (not region.convex and budget_weights(region) is not None)


def explicit_support(region: Region, G: sparse.csr_array) -> Support:
    """The support of the balls, the intervals and a budget; other constraints are left out."""
    weights = budget_weights(region)
    bounds, t = _on_product(region, G) if weights is None else _on_budget(region, G, weights)
    return Support(bounds, sparse.csr_array((t, G.indices, G.indptr), shape=G.shape))


def _needs_multipliers(region: Region) -> bool:
    return not is_explicit(region) and bool(len(region.b) or region.norms)


def best_support(region: Region, G: np.ndarray) -> Support:
    """The support with all constraints but the smooth ones, in the cheapest way."""
    if _needs_multipliers(region):
        return dual_support(region, G)
    return explicit_support(region, sparse.csr_array(G))


def cost(region: Region) -> float:
    """The work of `best_support` for one row."""
    return dual_cost(region) if _needs_multipliers(region) else 5.0 * region.dim


def dual_cost(region: Region) -> float:
    """The work of `dual_support` for one row."""
    if cut_ball.is_cut_ball(region):
        return 20.0 * region.dim
    if _suits_simplex(region):
        return 100 + (len(region.b) + 2 * region.dim) * region.dim**2 / 10
    entries = np.count_nonzero(region.A) + sum(norm.matrix.nnz for norm in region.norms)
    return 2e4 + 200 * (entries + 4 * region.dim)


def _suits_simplex(region: Region) -> bool:
    return region.dim <= MAX_SIMPLEX and not region.balls and not region.norms


def dual_support(region: Region, G: np.ndarray) -> Support:
    """The support with all constraints but the smooth ones, for dense and finite rows G."""
    scale = np.abs(G).max(axis=1, keepdims=True) + iv.TINY
    multipliers, t = (_by_simplex if _suits_simplex(region) else _by_cones)(region, G / scale)
    mu, *us = [np.nan_to_num(part) * scale for part in multipliers]
    mu, A = np.maximum(mu, 0.0), region.A.reshape(len(region.b), region.dim)
    rest, offset = G - mu @ A, mu @ region.b
    size = np.abs(G).sum(axis=1) + mu @ (np.abs(A).sum(axis=1) + np.abs(region.b))
    for norm, u in zip(region.norms, us):
        dual_norm = (
            np.abs(u).max(axis=1) if norm.order == 1 else np.sqrt((u**2).sum(axis=1) + iv.TINY)
        )
        rest, offset = rest - u @ norm.matrix, offset + dual_norm - u @ norm.offset
        size += dual_norm + np.abs(u) @ (abs(norm.matrix).sum(axis=1) + np.abs(norm.offset))
    steps = sum(part.shape[1] + 3 for part in multipliers)
    bounds = _on_product(region, sparse.csr_array(rest))[0] + offset + iv.allowance(2 * size, steps)
    return Support(bounds, sparse.csr_array(np.clip(np.nan_to_num(t), -1.0, 1.0)))


def _by_simplex(region: Region, G: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    mu, t = np.empty((len(G), len(region.b))), np.empty(G.shape)
    for chunk in work.chunks(np.full(len(G), dual_cost(region))):
        g = G[chunk]
        A, b = (np.broadcast_to(x, (len(g), *x.shape)) for x in (region.A, region.b))
        mu[chunk], t[chunk] = simplex.maximize(
            g, A, b, np.array([-np.ones_like(g), np.ones_like(g)])
        )
    return [mu], t


def _by_cones(region: Region, G: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    from pyomo_robust.geometry.cones import multipliers

    if cut_ball.is_cut_ball(region):
        t, u = cut_ball.farthest(region, G)
        return [G[:, :0], u], t
    parts = [multipliers(region, g) for g in G]
    return [np.array(part) for part in zip(*(p[0] for p in parts))], np.array([p[1] for p in parts])
