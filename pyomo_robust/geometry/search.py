"""Points at which to look for worst cases."""

from dataclasses import replace
from functools import lru_cache
from itertools import combinations, product
from math import comb, prod

import numpy as np

from pyomo_robust.geometry import separable
from pyomo_robust.geometry.extremes import maximize_linear
from pyomo_robust.geometry.inequalities import contains
from pyomo_robust.geometry.projection import retract
from pyomo_robust.geometry.region import Region
from pyomo_robust.geometry.simple import box_region
from pyomo_robust.numerics.sampling import directions, evenly

# The most solves spent on the extreme points of a polytope, a conic set and a general one.
SOLVES = {"linear": 400, "conic": 32, "convex": 8}
KEPT_NUMBERS = 10_000  # in a sample that is kept for later solves


def spread(region: Region, count: int, seed: int = 0, *, solves: bool = True) -> np.ndarray:
    """About `count` feasible points: vertices, and low-discrepancy ones on the edge and inside.

    All the vertices are there if they fit in a third of `count`. The kinds alternate, so any
    prefix is a fair mix. Without `solves`, boundary points stand in for the vertices.
    """
    if not region.dim or count <= 1:
        return region.inside[None].copy()
    if region.is_simple and count * region.dim <= KEPT_NUMBERS and not region.inside.any():
        balls = tuple(tuple(ball.tolist()) for ball in region.balls)
        return _of_unit_region(region.dim, balls, count, seed, solves).copy()
    return _spread(region, count, seed, solves)


@lru_cache(maxsize=64)
def _of_unit_region(
    dim: int, balls: tuple[tuple[int, ...], ...], count: int, seed: int, solves: bool
) -> np.ndarray:
    """All products of these balls and intervals are the same in unit coordinates."""
    cube = box_region(-np.ones(dim), np.ones(dim))
    return _spread(replace(cube, balls=tuple(map(np.array, balls))), count, seed, solves)


def _spread(region: Region, count: int, seed: int, solves: bool) -> np.ndarray:
    rng = np.random.default_rng(seed)
    third = max(count // 3, 1)
    corners = _corners(region, third, rng) if solves else _points(region, third, rng, True)
    rest = count - len(corners) - 1
    # An interval has no boundary besides its two vertices.
    on_edge = rest // 2 if region.dim > 1 else 0
    inner = np.vstack([region.inside, _points(region, rest - on_edge, rng, False)])
    kinds = [inner, corners, _points(region, on_edge, rng, True)]
    order = np.argsort(np.concatenate([np.arange(len(kind)) for kind in kinds]), kind="stable")
    return feasible(region, np.vstack(kinds)[order])


def feasible(region: Region, points: np.ndarray) -> np.ndarray:
    """The points, with those on a curved or slanted edge moved in by more than rounding."""
    if region.is_simple and not region.balls:
        return points
    inward = region.inside + (1 - 1e-14) * (points - region.inside)
    if region.is_simple:
        inward[:, region.box] = points[:, region.box]
        return inward
    return retract(region, inward)


def _points(region: Region, count: int, rng: np.random.Generator, edge: bool) -> np.ndarray:
    widths = [len(ball) + 1 for ball in region.balls]
    uniform = evenly(count, len(region.box) + sum(widths) + 1, rng)
    points = np.empty((count, region.dim))
    start = len(region.box)
    box = 2 * uniform[:, :start] - 1
    if edge and start:
        # Stretching and clipping reaches faces of every dimension, not only the facets.
        largest = np.abs(box).max(axis=1, keepdims=True)
        box = np.clip(box / largest * (1 + uniform[:, -1:] ** 2 * (start > 2)), -1, 1)
    points[:, region.box] = box
    for ball, width in zip(region.balls, widths):
        part = uniform[:, start : start + width]
        # In many dimensions uniform points all lie at the edge, which is searched anyway.
        radius = 1.0 if edge else part[:, -1:] ** (1 / min(len(ball), 3))
        points[:, ball] = radius * directions(part[:, :-1])
        start += width
    if region.is_simple or not count:
        return points
    ends = _to_edge(region, points)
    if edge:
        return ends
    shares = uniform[:, -1:] ** (1 / min(region.dim, 3))
    drawn_in = region.inside + shares * (ends - region.inside)
    return np.where(contains(region, points)[:, None], points, drawn_in)


def _to_edge(region: Region, points: np.ndarray) -> np.ndarray:
    """Where the rays from `inside` through these points leave the region, by bisection."""
    rays = points - region.inside
    low = np.zeros((len(points), 1))
    high = 2 / np.maximum(np.abs(rays).max(axis=1, keepdims=True), 1e-300)
    for _ in range(36):
        middle = (low + high) / 2
        within = contains(region, region.inside + middle * rays)[:, None]
        low, high = np.where(within, middle, low), np.where(within, high, middle)
    return region.inside + low * rays


def _corners(region: Region, count: int, rng: np.random.Generator) -> np.ndarray:
    if separable.is_separable(region):
        return _separable_corners(region, count, rng)
    vertices = _polytope_vertices(region)
    if vertices is None:
        kind = "convex" if region.convex else "conic" if region.is_curved else "linear"
        # A simplex solve takes more steps, and dearer ones, as the rows fill up.
        affordable = max(4, 500_000 // (1 + int(np.count_nonzero(region.A))))
        aims = rng.standard_normal((min(count, SOLVES[kind], affordable), region.dim))
        vertices = maximize_linear(region, aims)
    distinct = np.unique(vertices.round(9) + 0.0, axis=0, return_index=True)[1]
    return vertices[rng.permutation(distinct)[:count]]


def _separable_corners(region: Region, count: int, rng: np.random.Generator) -> np.ndarray:
    """Corners of a product of factors. Those of a ball are the ends of its axes."""
    budgets = separable.allowances(region)
    plain = np.setdiff1d(region.box, [k for budget in budgets for k in budget.index])
    # Each factor is its coordinates, and the sizes of a corner's entries in falling order.
    factors = [(ball, np.eye(1, len(ball))[0]) for ball in region.balls]
    factors += [(budget.index, separable.shares(budget)) for budget in budgets]
    factors += [(plain, np.ones(len(plain)))] if len(plain) else []
    totals = [_corner_count(sizes) for _, sizes in factors]
    if prod(totals) <= count:
        corners = np.empty((prod(totals), region.dim))
        choices = np.unravel_index(rng.permutation(len(corners)), totals)
        for (index, sizes), choice in zip(factors, choices):
            corners[:, index] = _all_corners(sizes)[choice]
        return corners
    corners = np.empty((count, region.dim))
    for index, sizes in factors:
        corners[:, index] = rng.permuted(np.tile(sizes, (count, 1)), axis=1)
    return corners * rng.choice([-1.0, 1.0], corners.shape)


def _corner_count(sizes: np.ndarray) -> int:
    whole, used = int((sizes == 1).sum()), int((sizes > 0).sum())
    return comb(len(sizes), whole) * (len(sizes) - whole if used > whole else 1) * 2**used


def _all_corners(sizes: np.ndarray) -> np.ndarray:
    dim, whole, used = len(sizes), int((sizes == 1).sum()), int((sizes > 0).sum())
    places = list(combinations(range(dim), whole))
    if used > whole:
        places = [(*place, k) for place in places for k in range(dim) if k not in place]
    signed = np.array(list(product([-1.0, 1.0], repeat=used))) * sizes[:used]
    corners = np.zeros((len(places), len(signed), dim))
    for block, place in zip(corners, places):
        block[:, list(place)] = signed
    return corners.reshape(-1, dim)


def _polytope_vertices(region: Region) -> np.ndarray | None:
    """All vertices, if the region is a polytope that cannot have too many."""
    dim, faces = region.dim, len(region.b) + 2 * region.dim
    if region.is_curved or region.norms or dim < 2:
        return None
    if comb(faces - (dim + 1) // 2, dim // 2) > 50_000:  # McMullen's bound, within a factor 2
        return None
    from scipy.spatial import HalfspaceIntersection, QhullError

    normals = np.vstack([region.A, np.eye(dim), -np.eye(dim)])
    halfspaces = np.column_stack([normals, -np.concatenate([region.b, np.ones(2 * dim)])])
    try:
        return HalfspaceIntersection(halfspaces, region.inside).intersections
    except QhullError:
        return None
