"""The nearest point of a region, and the farthest one in a direction."""

from collections.abc import Callable

import numpy as np

from pyomo_robust.geometry import barrier, cones, separable
from pyomo_robust.geometry.inequalities import (
    constraints,
    contains,
    convex_rows,
    curvature,
    excess,
    lift,
    smooth,
)
from pyomo_robust.geometry.region import Region, per_region
from pyomo_robust.numerics.programs import LinearProgram, shortest_step
from pyomo_robust.status import time_left

BARRIER_GAP = 1e-9
_RETREATS = 80  # doublings of the margin, from one rounding error to half of the way


def project(region: Region, t: np.ndarray) -> np.ndarray:
    """The nearest point of the region to t, or to each row of t; t itself if it is feasible.

    Exact for balls, boxes, budgets and polytopes. Otherwise the point is feasible, and its error
    is of second order in the distance.
    """
    near = separable.nearest(region, t)
    if region.is_simple:
        return near
    if separable.is_separable(region):
        return retract(region, near)
    rows, targets = np.atleast_2d(near, t)  # views
    for k in np.flatnonzero(~contains(region, rows)):
        time_left()
        rows[k] = _project_outside(region, targets[k])
    return near


def _project_outside(region: Region, t: np.ndarray) -> np.ndarray:
    lifted = smooth(region)
    # The coordinates that stand for a 1-norm are all but free to move.
    scale = np.where(np.arange(lifted.dim) < region.dim, 1.0, 1e3)
    target = lift(region, t)
    for _ in range(1 if lifted is region else 2):
        near = _by_cutting_planes(lifted, target, scale)
        target = np.concatenate([t, near[region.dim :]])
    return retract(region, near[: region.dim])


def maximize_linear(region: Region, g: np.ndarray) -> np.ndarray:
    """A feasible maximiser of g·t, or one for each row of g.

    Coordinates with g = 0 stay at `inside` where they can.
    """
    if region.is_simple:
        return separable.farthest(region, g)
    if separable.is_separable(region):
        return retract(region, separable.farthest(region, g))
    maximize = maximizer(region)
    return np.array([maximize(row) for row in np.atleast_2d(g)]).reshape(g.shape)


def maximizer(region: Region) -> Callable[[np.ndarray], np.ndarray]:
    """`maximize_linear` on a general region, for many directions in turn."""
    solve = _solver(region)

    def maximize(g: np.ndarray) -> np.ndarray:
        time_left()
        if not g.any():
            return region.inside.copy()
        t = solve(g / np.abs(g).max())[: region.dim]
        group = _groups(region)
        t = retract(region, np.where(np.isin(group, group[g != 0]), t, region.inside))
        resting = np.where(g != 0, t, region.inside)
        return resting if contains(region, resting) else t

    return maximize


def support_bound(region: Region, G: np.ndarray) -> np.ndarray:
    """An upper bound on max g·t for each row g of G; exact for balls, boxes and budgets."""
    return separable.support(region, G)


def retract(region: Region, t: np.ndarray) -> np.ndarray:
    """A feasible point on the way from t to `inside`, as near to t as convexity proves.

    For a batch, each row moves by its own share.
    """
    t = np.clip(np.nan_to_num(t), -1, 1)
    depth = np.maximum(-_excess_inside(region), 0)
    for attempt in range(_RETREATS):
        values = excess(region, t)
        violated = ~(values <= 0)
        outside = violated.any(axis=-1, keepdims=True)
        if not outside.any():
            return t
        # B(inside + a (t - inside)) ≤ (1 - a) B(inside) + a B(t)
        shares = np.divide(depth, depth + values, out=np.ones_like(values), where=violated)
        share = np.fmax(shares.min(axis=-1, keepdims=True), 0.5)  # 0.5 where B is undefined
        margin = min(separable.EPS * 2.0**attempt, 0.5)
        t = np.where(outside, region.inside + share * (1 - margin) * (t - region.inside), t)
    return np.where(outside, region.inside, t)


def barrier_rows(region: Region) -> barrier.Rows:
    """The constraints of a smooth region, for the barrier method."""
    return barrier.Rows(
        lambda t: excess(region, t),
        lambda t: constraints(region, t)[1],
        lambda t, multipliers: curvature(region, t, multipliers),
    )


def _solver(region: Region) -> Callable[[np.ndarray], np.ndarray]:
    """The solver that suits the region. The barrier method takes over where another fails."""

    def padded(c: np.ndarray) -> np.ndarray:
        return np.pad(c, (0, smooth(region).dim - region.dim))

    def by_barrier(c: np.ndarray) -> np.ndarray:
        lifted = smooth(region)
        return barrier.maximize(barrier_rows(lifted), lifted.inside, padded(c), BARRIER_GAP)[0]

    def by_cones(c: np.ndarray) -> np.ndarray:
        found = cones.farthest(region, c)
        return by_barrier(c) if found is None else found[0]

    if region.convex:
        return by_barrier
    if region.is_curved:
        return by_cones
    lifted = smooth(region)
    ones = np.ones(lifted.dim)
    program = LinearProgram(lifted.A.reshape(-1, lifted.dim), lifted.b, -ones, ones)

    def by_simplex(c: np.ndarray) -> np.ndarray:
        optimum = program.maximize(padded(c))
        return by_barrier(c) if optimum is None else optimum.x

    return by_simplex


@per_region
def _excess_inside(region: Region) -> np.ndarray:
    return excess(region, region.inside)


@per_region
def _groups(region: Region) -> np.ndarray:
    """A label for each coordinate. No constraint ties coordinates with different labels."""
    ties = [*region.balls, *(np.flatnonzero(row) for row in region.A)]
    ties += [norm.matrix.indices for norm in region.norms]
    for rows, _ in convex_rows(region):
        outputs, slots = rows.convex.program.incidence()
        for k in range(rows.size):
            ties.append(np.flatnonzero(region.dense[rows.column[slots[outputs == k]]].any(axis=0)))
    group = np.arange(region.dim)
    for tie in ties:
        if len(tie) and np.ptp(group[tie]):
            group[np.isin(group, group[tie])] = group[tie].min()
    return group


def _by_cutting_planes(region: Region, target: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Project on the tangent half-spaces of the violated constraints, until none is left."""
    cuts, sides = np.zeros((0, region.dim)), np.zeros(0)
    t = target
    for _ in range(60):
        at, values, jacobian = _where_defined(region, t)
        lengths = np.maximum(np.linalg.norm(jacobian * scale, axis=1), 1e-300)
        distance = (values + jacobian @ (t - at)) / lengths
        moved = np.linalg.norm((t - target) / scale)
        enough = max(1e-9 * moved * min(moved, 1) * region.is_curved, 1e-15 / scale.max())
        new = distance > enough
        if not new.any():
            break
        cuts = np.vstack([cuts, jacobian[new] * scale / lengths[new, None]])
        sides = np.append(sides, (values + jacobian @ (target - at))[new] / lengths[new])
        previous, t = t, target + scale * shortest_step(cuts, sides)
        if np.abs(t - previous).max() <= 1e-15:
            break
    return t


def _where_defined(region: Region, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """t with B and its Jacobian; or, if those are undefined, a point just outside the region."""
    inner, outer = region.inside, t
    for _ in range(60):
        with np.errstate(invalid="ignore"):
            values, jacobian = constraints(region, t)
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            outer = t
        elif t is outer or (values > 0).any():
            return t, values, jacobian
        else:
            inner = t
        t = (inner + outer) / 2
    return inner, *constraints(region, inner)
