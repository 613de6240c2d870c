"""The constraints of a region, linearised at the points of many cases."""

from typing import NamedTuple

import numpy as np

from pyomo_robust import geometry
from pyomo_robust.geometry.region import Region
from pyomo_robust.numerics.distances import nonnegative_fits
from pyomo_robust.numerics.triplets import TINY, Triplets

TOUCHING = 1e-9  # a constraint this near its limit is active
NEARLY_TOUCHING = 1e-7  # the same in a region that is not simple, whose projection is less exact


class Boundary(NamedTuple):
    """low ≤ Δt ≤ high for the box coordinates, and B + B_t Δt ≤ 0 for all other constraints.

    `multipliers` are the λ ≥ 0 that make L_t = H_t - λᵀB_t least. `side` is 1 or -1 where a box
    coordinate is pressed against its upper or lower end, and else 0.
    """

    low: np.ndarray
    high: np.ndarray
    B: np.ndarray
    B_t: np.ndarray
    multipliers: np.ndarray
    side: np.ndarray

    def of(self, cases: np.ndarray) -> "Boundary":
        return Boundary(*(part[cases] for part in self))

    def combined(self, multipliers: np.ndarray) -> np.ndarray | float:
        """λᵀB_t."""
        return np.einsum("km,kmi->ki", multipliers, self.B_t) if self.B.size else 0.0

    def across(self) -> np.ndarray:
        """For each case, the projection onto the normals of the constraints that hold it."""
        squares = np.where(self.multipliers > 0, (self.B_t**2).sum(axis=2), np.inf)
        gram = np.einsum("kmi,kmj->kij", self.B_t / squares[:, :, None], self.B_t)
        gram += np.abs(self.side)[:, :, None] * np.eye(self.side.shape[1])
        sizes, directions = np.linalg.eigh(gram)
        return (directions * (sizes > TOUCHING)[:, None, :]) @ directions.swapaxes(1, 2)


def boundary_at(
    region: Region, t: np.ndarray, H_t: np.ndarray, moves: np.ndarray
) -> tuple[Boundary, Triplets]:
    """The boundary at each row of t, and the block-diagonal matrix of its curvatures λᵀB_tt."""
    low, high = np.minimum(-1 - t, 0.0), np.maximum(1 - t, 0.0)
    for ball in region.balls:
        low[:, ball], high[:, ball] = -np.inf, np.inf
    if not region.is_simple:
        return _of_any_region(region, t, H_t, moves, low, high)
    side = np.sign(H_t) * (np.where(H_t > 0, high, -low) <= TOUCHING)
    if not region.balls:
        none, no_normals = np.zeros((len(t), 0)), np.zeros((len(t), 0, region.dim))
        return Boundary(low, high, none, no_normals, none, side), Triplets.zeros(t.size, t.size)
    member = np.zeros((len(region.balls), region.dim))
    for k, ball in enumerate(region.balls):
        member[k, ball] = 1.0
    squares, B_t = (t * t) @ member.T, 2 * t[:, None, :] * member
    outward = np.maximum((t * H_t) @ member.T, 0.0)
    multipliers = np.where(squares >= 1 - TOUCHING, outward / (2 * np.maximum(squares, 0.5)), 0.0)
    boundary = Boundary(low, high, np.minimum(squares - 1, 0.0), B_t, multipliers, side)
    return boundary, Triplets.diagonal((2 * multipliers @ member).ravel())


def _of_any_region(
    region: Region,
    t: np.ndarray,
    H_t: np.ndarray,
    moves: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> tuple[Boundary, Triplets]:
    B, B_t = geometry.constraints(region, t)
    sizes = np.abs(H_t).max(axis=1, keepdims=True)
    touched = (B >= -NEARLY_TOUCHING) & moves[:, None] & (sizes > 0)
    multipliers = sizes * np.nan_to_num(nonnegative_fits(B_t, H_t / (sizes + TINY), touched))
    bend = Triplets.zeros(t.size, t.size)
    if region.is_curved:
        bend = Triplets.block_diagonal(geometry.curvature(region, t, multipliers))
    ends = len(region.balls) + np.arange(2 * len(region.box))
    side = np.zeros(t.shape)
    side[:, region.box] = np.sign(np.subtract(*np.split(multipliers[:, ends], 2, axis=1)))
    B, B_t, multipliers = (np.delete(part, ends, axis=1) for part in (B, B_t, multipliers))
    return Boundary(low, high, np.minimum(B, 0.0), B_t, multipliers, side), bend
