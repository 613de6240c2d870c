"""The lower-level QPs (43) of many cases at once: concave models of H, on the linearised set.

    max over Δt of  gᵀΔt - ½ ΔtᵀAΔt    subject to    low ≤ Δt ≤ high  and  B + B_t Δt ≤ 0

A is -L_tt, made positive definite. The first axis of every array runs over the cases.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_robust.geometry.region import Region
from pyomo_robust.lower.active_sets import DenseQPs
from pyomo_robust.lower.boundary import Boundary, boundary_at
from pyomo_robust.numerics.triplets import Triplets, sums

MOST_DENSE_WORK = 3e9  # operations for the eigenvalues of a batch; beyond, A is kept diagonal
SMALL_BLOCK = 100  # coordinates; below, the cost of a block goes with its entries
SADDLE = 1e-7  # convexity, next to the size of H, from which a point is no maximiser
LEAST_CURVATURE = 1e-10  # next to the size of H
FLAT_SHARE = 1e-6  # of the slope that is left, as the curvature on a polytope
CONSTANT = 1e-30  # the curvature of an H that does not vary at all


class LowerStep(NamedTuple):
    """The solutions Δt, the multipliers λ† of B and those of the bounds, and the values V."""

    dt: np.ndarray
    multipliers: np.ndarray
    pull: np.ndarray
    value: np.ndarray


@dataclass(frozen=True, eq=False)
class LowerQP:
    """A = diag(curvatures) or, for the cases `full`, basis diag(curvatures) basisᵀ.

    `uphill` is a direction along the active constraints in which H has the curvature `convexity`.
    That is 0 where H is concave.
    """

    region: Region
    moves: np.ndarray
    H_t: np.ndarray
    boundary: Boundary
    curvatures: np.ndarray
    full: np.ndarray
    basis: np.ndarray
    uphill: np.ndarray
    convexity: np.ndarray

    def stiffened(self, floor: np.ndarray) -> "LowerQP":
        """The same QPs, with no curvature below each one's floor."""
        return replace(self, curvatures=np.maximum(self.curvatures, floor[:, None]))

    def times(self, dt: np.ndarray) -> np.ndarray:
        """A Δt."""
        result = self.curvatures * dt
        if len(self.full):
            turned = np.einsum("kij,ki->kj", self.basis, dt[self.full]) * self.curvatures[self.full]
            result[self.full] = np.einsum("kij,kj->ki", self.basis, turned)
        return result

    def matrices(self) -> tuple[Triplets, Triplets]:
        """A and a C with A = C Cᵀ, for all cases in one block-diagonal matrix each."""
        diagonal, dim = self.curvatures.copy(), self.curvatures.shape[1]
        diagonal[self.full] = 0.0
        A = Triplets.diagonal(diagonal.ravel())
        C = A.holding(np.sqrt(A.data))
        if not len(self.full):
            return A, C
        roots, first = self._roots(), self.full * dim
        squares = Triplets.blocks(roots @ roots.swapaxes(1, 2), first, first, A.shape)
        return A + squares, C + Triplets.blocks(roots, first, first, A.shape)

    def _roots(self) -> np.ndarray:
        return self.basis * np.sqrt(self.curvatures[self.full, None, :])

    def solve(self, g: np.ndarray) -> LowerStep:
        """The solutions for the gradients g = H_t + L_tx Δx."""
        at, multipliers = self.boundary, np.zeros(self.boundary.B.shape)
        if self.region.is_simple and self.region.balls:  # the normals are orthogonal
            # Measured from λ at Δt = 0, or a small curvature would blow up the rounding of g.
            free = (g - at.combined(at.multipliers)) / self.curvatures
            normals = at.B_t / self.curvatures[:, None, :]
            over = at.B + np.einsum("kmi,ki->km", at.B_t, free)
            change = np.fmax(over / (normals * at.B_t).sum(axis=2), -at.multipliers)
            multipliers = at.multipliers + change
            free -= np.einsum("km,kmi->ki", change, normals)
        else:
            free = g / self.curvatures
        dt = np.minimum(np.maximum(free, at.low), at.high)
        hard = self.full if self.region.is_simple else np.flatnonzero(self.moves)
        if len(hard):
            A = self.curvatures[hard, :, None] * np.eye(g.shape[1])
            roots = self._roots()
            A[np.searchsorted(hard, self.full)] = roots @ roots.swapaxes(1, 2)
            dt[hard], multipliers[hard] = DenseQPs(A, g[hard], at.of(hard)).solve()
        A_dt = self.times(dt)
        pull = (g - A_dt - at.combined(multipliers)) * ((dt == at.low) | (dt == at.high))
        return LowerStep(dt, multipliers, pull, (dt * (g - A_dt / 2)).sum(axis=1))


def lower_qp(
    region: Region,
    t: np.ndarray,
    moves: np.ndarray,
    H_t: np.ndarray,
    H_tt: Triplets,
    coupling: np.ndarray,
) -> LowerQP:
    """The QPs at the points t, with just the curvature added that makes them concave.

    Along the active constraints a maximiser is concave already, and nothing is added there, so the
    QP has the true sensitivity to x. `coupling` is how much H_t can change with x.
    """
    (count, dim), H_t = t.shape, np.where(moves[:, None], H_t, 0.0)
    at, bend = boundary_at(region, t, H_t, moves)
    A = bend + H_tt.scaled(-1.0)
    curvatures = A.on_diagonal().reshape(count, dim)
    coupled = sums(A.rows, np.abs(A.data) * (A.rows != A.columns), t.size).reshape(t.shape)
    size = np.abs(H_t).max(axis=1) + (np.abs(curvatures) + coupled).max(axis=1)
    is_full = coupled.any(axis=1)
    if at.B.size:  # what is concave along a tilted boundary, the diagonal does not tell
        is_full |= at.multipliers.any(axis=1) & (curvatures.min(axis=1) < 0)
    (full,) = (moves & is_full).nonzero()
    along = np.where(at.side == 0, curvatures, 0.0)
    uphill, convexity = np.zeros(t.shape), -along.min(axis=1)
    uphill[np.arange(count), along.argmin(axis=1)] = 1.0
    basis = np.zeros((0, dim, dim))
    if len(full) * dim**2 * max(dim, SMALL_BLOCK) > MOST_DENSE_WORK:
        curvatures, full = curvatures + coupled, full[:0]
    if len(full):
        blocks = A.diagonal_blocks(full, dim)
        curvatures[full], basis, uphill[full], convexity[full] = _decomposed(blocks, at.of(full))
    convexity = np.where(moves & (convexity > SADDLE * size), convexity, 0.0)

    # A linearised ball is unbounded, so there the floor must keep Δt about as short as its radius.
    left = np.sqrt((((H_t - at.combined(at.multipliers)) * (at.side == 0)) ** 2).sum(axis=1))
    floor = left * (1.0 if region.is_curved else FLAT_SHARE) + LEAST_CURVATURE * (size + coupling)
    curvatures = np.maximum(curvatures, np.where(floor > 0, floor, CONSTANT)[:, None])
    return LowerQP(region, moves, H_t, at, curvatures, full, basis, uphill, convexity)


def _decomposed(A: np.ndarray, at: Boundary) -> tuple[np.ndarray, ...]:
    """The eigenvalues and vectors of each A, and H's most convex direction with its curvature.

    An indefinite A first loses what couples the directions along and across the boundary. Inside
    the region all directions are along it, and at a vertex none is.
    """
    curvatures, basis = np.linalg.eigh(A)
    held = np.count_nonzero(at.multipliers, axis=1) + np.count_nonzero(at.side, axis=1)
    uphill, convexity = basis[:, :, 0].copy(), -curvatures[:, 0] * (held == 0)
    if len(bent := np.flatnonzero((curvatures[:, 0] < 0) & (held > 0) & (held < A.shape[1]))):
        across = at.of(bent).across()
        along = np.eye(A.shape[1]) - across
        tangent = along @ A[bent] @ along
        least, directions = np.linalg.eigh(tangent)
        uphill[bent], convexity[bent] = directions[:, :, 0], -least[:, 0]
        curvatures[bent], basis[bent] = np.linalg.eigh(tangent + across @ A[bent] @ across)
    return curvatures, basis, uphill, convexity
