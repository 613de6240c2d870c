"""A region as cones, for Clarabel. Its smooth convex rows are left out."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_robust.geometry.region import Region, per_region
from pyomo_robust.numerics.conic import Cones, solve_conic

TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class _Description:
    """sides - matrix x lies in `cones`, for x = t and then an s ≥ |M t + o| for each 1-norm.

    Each of `readers` turns the dual solution into one multiplier: μ, and then each norm's u.
    """

    matrix: sparse.csr_array
    sides: np.ndarray
    cones: Cones
    readers: list[sparse.csr_array]


@per_region
def _description(region: Region) -> _Description:
    dim = region.dim
    width = dim + sum(len(norm.offset) for norm in region.norms if norm.order == 1)
    identity = sparse.csr_array(sparse.identity(width))
    t, used = identity[:dim], dim
    blocks: list[tuple[sparse.csr_array, np.ndarray]] = []
    balls: list[int] = []

    def add(rows: sparse.sparray | np.ndarray, sides: np.ndarray) -> np.ndarray:
        start = sum(len(block[1]) for block in blocks)
        blocks.append((sparse.csr_array(rows), sides))
        return np.arange(start, start + len(sides))

    def add_ball(rows: sparse.sparray, offset: np.ndarray) -> np.ndarray:
        balls.append(1 + len(offset))
        return add(sparse.vstack([sparse.csr_array((1, width)), rows]), np.append(1.0, -offset))[1:]

    A = sparse.csr_array(region.A.reshape(len(region.b), dim))
    places: dict[int, tuple[np.ndarray, np.ndarray | None]] = {-1: (add(A @ t, region.b), None)}
    add(sparse.vstack([t, -t]), np.ones(2 * dim))
    for k, norm in enumerate(region.norms):
        if norm.order == 1:
            image, s = norm.matrix @ t, identity[used : used + len(norm.offset)]
            used += len(norm.offset)
            places[k] = add(image - s, -norm.offset), add(-image - s, norm.offset)
            add(s.sum(axis=0).reshape(1, -1), np.ones(1))
    # The second-order cones come last.
    for ball in region.balls:
        add_ball(t[ball], np.zeros(len(ball)))
    for k, norm in enumerate(region.norms):
        if norm.order == 2:
            places[k] = add_ball(norm.matrix @ t, norm.offset), None
    rows, parts = zip(*blocks)
    sides = np.concatenate(parts)
    dual = sparse.csr_array(sparse.identity(len(sides)))
    in_order = (places[k] for k in sorted(places))
    readers = [dual[up] if down is None else dual[up] - dual[down] for up, down in in_order]
    cones = Cones(nonnegative=len(sides) - sum(balls), second_order=balls)
    return _Description(sparse.csr_array(sparse.vstack(rows)), sides, cones, readers)


def farthest(region: Region, g: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]] | None:
    """A maximiser of g·t, and the multipliers of A t ≤ b and of each norm; None on a failure."""
    program = _description(region)
    cost = np.pad(-g, (0, program.matrix.shape[1] - len(g)))
    found = solve_conic(None, cost, program.matrix, program.sides, program.cones, TOLERANCE)
    if not found.usable:
        return None
    return found.x[: len(g)], [reader @ found.z for reader in program.readers]


def multipliers(region: Region, g: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The multipliers and the maximiser of `farthest`; zeros, which bound too, on a failure."""
    found = farthest(region, g)
    if found is None:
        return [np.zeros(reader.shape[0]) for reader in _description(region).readers], 0 * g
    return found[1], found[0]
