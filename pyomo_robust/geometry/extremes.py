"""The farthest point of a region in a direction."""

from collections.abc import Callable

import numpy as np

from pyomo_robust.geometry import barrier, cones, cut_ball, separable
from pyomo_robust.geometry.inequalities import (
    constraints,
    contains,
    convex_rows,
    curvature,
    excess,
    smooth,
)
from pyomo_robust.geometry.projection import retract
from pyomo_robust.geometry.region import Region, per_region
from pyomo_robust.numerics.programs import LinearProgram
from pyomo_robust.status import time_left

BARRIER_GAP = 1e-9


def maximize_linear(region: Region, g: np.ndarray) -> np.ndarray:
    """A feasible maximiser of g·t, or one for each row of g.

    Coordinates with g = 0 stay at `inside` where they can.
    """
    if region.is_simple:
        return separable.farthest(region, g)
    if separable.is_separable(region):
        return retract(region, separable.farthest(region, g))
    G = np.atleast_2d(g)
    t = cut_ball.farthest(region, G)[0] if cut_ball.is_cut_ball(region) else _solved(region, G)
    group, is_pushed = _groups(region), np.zeros(G.shape, dtype=bool)
    rows, columns = G.nonzero()
    is_pushed[rows, group[columns]] = True
    t = retract(region, np.where(is_pushed[:, group], t, region.inside))
    resting = np.where(G != 0, t, region.inside)
    return np.where(contains(region, resting)[:, None], resting, t).reshape(g.shape)


def support_bound(region: Region, G: np.ndarray) -> np.ndarray:
    """An upper bound on max g·t for each row g of G; exact for balls, boxes and budgets."""
    return separable.support(region, G)


def barrier_rows(region: Region) -> barrier.Rows:
    """The constraints of a smooth region, for the barrier method."""
    return barrier.Rows(
        lambda t: excess(region, t),
        lambda t: constraints(region, t)[1],
        lambda t, multipliers: curvature(region, t, multipliers),
    )


def _solved(region: Region, G: np.ndarray) -> np.ndarray:
    """A maximiser for each row of G, from one solve each."""
    t, sizes, solve = np.tile(region.inside, (len(G), 1)), np.abs(G).max(axis=1), _solver(region)
    for k in np.flatnonzero(sizes).tolist():
        time_left()
        t[k] = solve(G[k] / sizes[k])[: region.dim]
    return t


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
