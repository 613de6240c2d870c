"""Bound polynomials on the part of a patch that lies in the region, by splitting it into cells.

A cell costs only a shift of the polynomial, and no work on the states. The cells on which a row's
model is too coarse to decide are left, for patches of their own.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from math import comb

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic import monomials
from pyomo_robust.arithmetic.monomials import Space
from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds import budget as work
from pyomo_robust.bounds.cover import simplex
from pyomo_robust.bounds.cover.boundary import RegionConstraints
from pyomo_robust.bounds.cover.cells import Cells
from pyomo_robust.bounds.cover.overestimator import taylor_maximum
from pyomo_robust.bounds.taylor.patch import Patch

MAX_CELLS = 3000  # that a row may have open at once
MAX_CELLS_LEFT = 100  # the same, for a row that is known not to close
MAX_LEVELS = 60
MAX_QUADRATIC = 40  # dimensions in which the quadratic part is maximised
LEVEL_WORK = 40 * work.CALL


@dataclass(frozen=True, eq=False)
class Maxima:
    """For each row: a bound outside the cells that are `left`, and its polynomial's best point."""

    bounds: np.ndarray
    left: Cells
    values: np.ndarray
    points: np.ndarray


@dataclass(frozen=True, eq=False)
class _Assessment:
    """For each cell: a bound, the part that may be above the goal, and how to split that.

    `variation` bounds the change of the polynomial there, which has `values` at `points`.
    """

    bounds: np.ndarray
    box: np.ndarray
    scores: np.ndarray
    variation: np.ndarray
    points: np.ndarray
    values: np.ndarray


def maximize(
    rows: TaylorModel,
    targets: np.ndarray,
    patch: Patch,
    boundary: RegionConstraints,
    budget: work.Budget,
) -> Maxima:
    """Show that each model is at most its target, wherever it can be shown."""
    errors, dim, space = rows.error, rows.space.dim, rows.space
    goals = iv.sub(iv.point(targets), iv.point(errors))[0]
    bounds, best = np.full(len(rows), -np.inf), np.full(len(rows), -np.inf)
    points, left = np.tile(patch.center, (len(rows), 1)), []
    cells = Cells.covering(np.arange(len(rows)), patch.box[:, None])
    cells = replace(cells, bounds=rows.range[1].copy())
    each = space.size * (2 + dim * space.order / 40) + 20 * dim**2
    for level in range(MAX_LEVELS):
        if not len(cells) or (level and each * len(cells) > budget.left / 4):
            break
        budget.require(LEVEL_WORK + each * len(cells))
        parts = [
            _assess(rows, cells[chunk], goals, patch, boundary, level)
            for chunk in work.chunks(np.full(len(cells), each))
        ]
        found = _Assessment(
            *(np.concatenate(part) for part in zip(*(vars(p).values() for p in parts)))
        )
        top = cells.best(found.values, 1)
        top = top[found.values[top] > best[cells.rows[top]]]
        best[cells.rows[top]], points[cells.rows[top]] = found.values[top], found.points[top]
        own = iv.add(iv.point(found.bounds), iv.point(errors[cells.rows]))[1]
        box = found.box.transpose(1, 0, 2)
        is_cut = (box != cells.box).any(axis=(0, 2))
        cells = replace(cells, box=box, bounds=np.fmin(cells.bounds, own))
        is_closed = (found.bounds <= goals[cells.rows]) | (cells.bounds <= targets[cells.rows])
        settled = np.minimum(cells.bounds, targets[cells.rows])
        np.maximum.at(bounds, cells.rows[is_closed | is_cut], settled[is_closed | is_cut])
        # Where the polynomial itself is above the goal, cells only narrow down the place.
        excess = (best - goals)[cells.rows]
        counts = np.bincount(cells.rows[~is_closed], minlength=len(rows))[cells.rows]
        is_left = found.variation <= np.maximum((2 + dim) * excess, errors[cells.rows] / 100)
        is_left |= counts > np.where(excess > 0, MAX_CELLS_LEFT, MAX_CELLS)
        is_left |= ~cells.splittable | (excess > 2 * errors[cells.rows])
        left.append(cells[is_left & ~is_closed])
        going = ~is_left & ~is_closed
        whole = cells[going & (found.scores.max(axis=1) == 0)]
        going &= found.scores.max(axis=1) > 0
        times = work.halvings(each * going.sum() + 1, LEVEL_WORK) if going.any() else 0
        cells = Cells.joined([whole, cells[going].split(found.scores[going], min(times, 2 * dim))])
        cells = cells[~boundary.exclude(cells.box)]
    return Maxima(bounds, Cells.joined([*left, cells]), best, points)


def _assess(
    rows: TaylorModel,
    cells: Cells,
    goals: np.ndarray,
    patch: Patch,
    boundary: RegionConstraints,
    level: int,
) -> _Assessment:
    space, own = rows.space, rows.coefficients[cells.rows]
    middle, radius = iv.center_radius(cells.box)
    q = _shifted(space, own, patch.local(middle), radius / patch.scale) if level else own.copy()
    rounding = iv.allowance(np.abs(own).sum(axis=1), (space.dim + 4) * (space.order + 4))
    if space.order < 2:
        space = space.of_order(2) if boundary.region.balls else space
        q = np.pad(q, [(0, 0), (0, space.size - q.shape[1])])
    tied = boundary.tied(cells.box)
    step, crossed = np.where(q[:, space.blocks[1]] < 0, -1.0, 1.0), np.flatnonzero(tied.any(axis=1))
    steepest = np.abs(q[:, space.blocks[1]]).max(axis=1, keepdims=True)
    if len(crossed):
        q[crossed], step[crossed], more = _relaxed(
            space, q[crossed], cells.box[:, crossed], boundary
        )
        rounding[crossed] += more
    g, sizes = q[:, space.blocks[1]], np.abs(q)
    rounding += iv.allowance(sizes.sum(axis=1), (space.size + 4) * (2 * space.order + 1))
    # The slope along each side is at least `sure`, so the best vertex is nearly the maximum.
    bends = sizes[:, 1 + space.dim :] @ space.exponents[1 + space.dim :]
    sure, vertex = np.abs(g) - iv.above(bends, space.size), np.where(g < 0, -1.0, 1.0)
    by_vertex = (q * space.monomials(vertex)).sum(axis=1) + 2 * np.maximum(-sure, 0).sum(axis=1)
    variation, goal, peak = sizes[:, 1:].sum(axis=1), goals[cells.rows], vertex.copy()
    bounds = np.fmin(by_vertex, q[:, 0] + variation) + rounding
    hard = np.flatnonzero(~(bounds <= goal) & (sure < 0).any(axis=1))
    if len(hard) and space.dim <= MAX_QUADRATIC and space.order > 1:
        rest = q[hard, 0] + sizes[hard, space.blocks[2].stop :].sum(axis=1) + rounding[hard]
        cube = np.array([-np.ones_like(g[hard]), np.ones_like(g[hard])])
        H = iv.point(_hessians(space, q[hard]))
        rise, peak[hard] = taylor_maximum(iv.point(g[hard]), H, cube, goal[hard] - rest)
        bounds[hard] = np.fmin(bounds[hard], rest + rise)
    # Further than this from the best face, the polynomial is below the goal.
    depth = np.where(
        sure > 0, (bounds - goal + rounding)[:, None] / sure * (1 + 8 * iv.EPS), np.inf
    )
    far = (
        np.where(depth < 1.9, middle + radius * vertex * (1 - depth), np.nan) - 8 * iv.EPS * vertex
    )
    lower = np.where(vertex > 0, np.fmax(cells.box[0], far), cells.box[0])
    upper = np.where(vertex < 0, np.fmin(cells.box[1], far), cells.box[1])
    kept = (upper - lower) / (2 * radius + iv.TINY)
    scores = (bends + tied * steepest * radius + 1e-3 * np.abs(g)) * kept**2
    # A cell that has shrunk this much is assessed again before it is split.
    scores[kept.min(axis=1) < 0.25] = 0.0
    trials = np.clip(middle + radius * np.nan_to_num([vertex, step, peak]), *cells.box)
    points, values = _best(rows.space, own, trials, patch, boundary)
    return _Assessment(bounds, np.stack([lower, upper], axis=1), scores, variation, points, values)


def _relaxed(
    space: Space, q: np.ndarray, box: np.ndarray, boundary: RegionConstraints
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Lagrangian, which is no lower in the region, its best step, and its rounding error."""
    (middle, radius), g = iv.center_radius(box), q[:, space.blocks[1]]
    cuts = boundary.cuts(box, middle, g / (radius + iv.TINY))
    normals, bends = cuts.normals * radius[:, None], cuts.bends * radius[:, None] ** 2
    mu, step = simplex.maximize(g, normals, cuts.room, np.array([-1 + 0 * g, 1 + 0 * g]))
    q[:, 0] += (mu * cuts.room).sum(axis=1)
    q[:, space.blocks[1]] -= (mu[:, None] @ normals)[:, 0]
    if cuts.bends.any():
        squares = space.blocks[2].start + np.diagonal(monomials.product_places(space.dim, 1, 1))
        q[:, squares] -= (mu[:, None] @ bends)[:, 0]
    size = mu * (np.abs(cuts.room) + (np.abs(normals) + bends).sum(axis=2))
    return q, step, iv.allowance(size.sum(axis=1), mu.shape[1] + 4)


def _hessians(space: Space, q: np.ndarray) -> np.ndarray:
    return q[:, space.blocks[2]][:, monomials.product_places(space.dim, 1, 1)] * (
        1 + np.eye(space.dim)
    )


def _best(
    space: Space,
    coefficients: np.ndarray,
    trials: np.ndarray,
    patch: Patch,
    boundary: RegionConstraints,
) -> tuple[np.ndarray, np.ndarray]:
    """The best of several points for each cell, moved into the region, and the value there."""
    tries, count, dim = trials.shape
    t = boundary.pull_in(trials.reshape(-1, dim))
    powers = space.monomials(patch.local(t)).reshape(tries, count, -1)
    is_inside = ((patch.box[0] <= t) & (t <= patch.box[1])).all(axis=1)
    values = np.where(is_inside, (powers * coefficients).sum(axis=2).ravel(), -np.inf)
    best = values.reshape(tries, count).argmax(axis=0) * count + np.arange(count)
    return t[best], values[best]


def _shifted(space: Space, q: np.ndarray, middle: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The coefficients of each q(middle + radius x)."""
    q = q.T.copy()
    for side, steps in enumerate(_shift_steps(space.dim, space.order)):
        before, power = q.copy(), np.ones(len(middle))
        for sources, targets, binomials in steps:
            power = power * middle[:, side]
            q[targets] += before[sources] * binomials * power
    return q.T * space.monomials(radius)


@lru_cache(maxsize=16)
def _shift_steps(dim: int, order: int) -> list[list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    """For each side and each m: the monomials with that power of it, without it, and a binomial."""
    space = monomials.space(dim, order)
    times = np.vstack(
        [space.blocks[d + 1].start + monomials.product_places(dim, d, 1) for d in range(order)]
    )
    binomials = np.array([[comb(e, m) for e in range(order + 1)] for m in range(order + 1)], float)
    result = []
    for side in range(dim):
        sources, steps = np.arange(space.size), []
        for m in range(1, order + 1):
            targets = np.arange(space.blocks[order - m].stop)
            sources = times[sources[targets], side]
            steps.append((sources, targets, binomials[m, space.exponents[sources, side], None]))
        result.append(steps)
    return result
