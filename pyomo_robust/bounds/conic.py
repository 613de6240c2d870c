"""Approximate multipliers of max g·t over a region, from Clarabel. `support` checks them."""

from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pyomo_robust.geometry.region import Region, per_region


@dataclass(frozen=True, eq=False)
class Cones:
    """sides - matrix x lies in `cones`, for x = t and then an s ≥ |M t + o| for each 1-norm.

    Each of `readers` turns the dual solution into one multiplier: μ, and then each norm's u.
    """

    matrix: sparse.csc_matrix
    sides: np.ndarray
    cones: list[Any]
    readers: list[sparse.csr_array]


@per_region
def _cones(region: Region) -> Cones:
    dim = region.dim
    width = dim + sum(len(norm.offset) for norm in region.norms if norm.order == 1)
    identity = sparse.csr_array(sparse.identity(width))
    t, used = identity[:dim], dim
    blocks: list[tuple[Any, np.ndarray, Any]] = []

    def add(rows: Any, sides: np.ndarray, cone: Any = clarabel.NonnegativeConeT) -> np.ndarray:
        start = sum(len(block[1]) for block in blocks)
        blocks.append((sparse.csr_array(rows), sides, cone(len(sides))))
        return np.arange(start, start + len(sides))

    def add_ball(rows: Any, offset: np.ndarray) -> np.ndarray:
        stacked = sparse.vstack([sparse.csr_array((1, width)), rows])
        return add(stacked, np.append(1.0, -offset), clarabel.SecondOrderConeT)[1:]

    A = sparse.csr_array(region.A.reshape(len(region.b), dim))
    places: list[tuple[np.ndarray, np.ndarray | None]] = [(add(A @ t, region.b), None)]
    add(sparse.vstack([t, -t]), np.ones(2 * dim))
    for ball in region.balls:
        add_ball(t[ball], np.zeros(len(ball)))
    for norm in region.norms:
        image = norm.matrix @ t
        if norm.order == 2:
            places.append((add_ball(image, norm.offset), None))
            continue
        s = identity[used : used + len(norm.offset)]
        used += len(norm.offset)
        places.append((add(image - s, -norm.offset), add(-image - s, norm.offset)))
        add(s.sum(axis=0).reshape(1, -1), np.ones(1))
    rows, sides, cones = zip(*blocks)
    dual = sparse.csr_array(sparse.identity(sum(map(len, sides))))
    readers = [dual[plus] if minus is None else dual[plus] - dual[minus] for plus, minus in places]
    return Cones(
        sparse.csc_matrix(sparse.vstack(rows)), np.concatenate(sides), list(cones), readers
    )


def multipliers(region: Region, g: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The multipliers of A t ≤ b and of each norm, and the maximiser."""
    program, settings = _cones(region), clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    width = program.matrix.shape[1]
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix((width, width)),
        np.pad(-g, (0, width - len(g))),
        program.matrix,
        program.sides,
        program.cones,
        settings,
    ).solve()
    dual = np.array(solution.z)
    return [reader @ dual for reader in program.readers], np.array(solution.x)[: len(g)]
