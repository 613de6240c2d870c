"""The lower-level QP (43): a concave model of H, on the linearised set.

max over Δt of  gᵀΔt - ½ ΔtᵀAΔt    subject to    B + B_t Δt ≤ 0,    with A = -L_tt ≻ 0
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_robust import geometry
from pyomo_robust.geometry.region import Region

TOUCHING = 1e-9


@dataclass(frozen=True, eq=False)
class LowerStep:
    """The QP's solution Δt, its multipliers λ†, and its value V."""

    dt: np.ndarray
    multipliers: np.ndarray
    value: float


@dataclass(frozen=True, eq=False)
class LowerQP:
    """The QP at one t, with A = basis diag(curvatures) basisᵀ; no basis means a diagonal A.

    `uphill` is a direction along the active constraints in which H is convex, if there is one,
    and `convexity` the curvature there.
    """

    region: Region
    H_t: np.ndarray
    B: np.ndarray
    B_t: np.ndarray
    multipliers: np.ndarray
    curvatures: np.ndarray
    basis: np.ndarray | None
    uphill: np.ndarray | None
    convexity: float

    def root(self, coordinates: np.ndarray) -> np.ndarray:
        """A square C, such that C Cᵀ is the part of A in these coordinates."""
        root = np.sqrt(self.curvatures)
        if self.basis is None:
            return np.diag(root[coordinates])
        return np.transpose(np.linalg.qr((self.basis[coordinates] * root).T, mode="r"))

    @cached_property
    def A(self) -> np.ndarray:
        if self.basis is None:
            return np.diag(self.curvatures)
        return (self.basis * self.curvatures) @ self.basis.T

    def stiffened(self, floor: float) -> "LowerQP":
        """The same QP, with no curvature below the floor."""
        return replace(self, curvatures=np.maximum(self.curvatures, floor))

    def solve(self, g: np.ndarray) -> LowerStep:
        """The solution for the gradient g = H_t + L_tx Δx."""
        n = len(g)
        if self.basis is None and self.region.is_simple and not self.region.balls:
            dt = np.clip(g / self.curvatures, self.B[n:], -self.B[:n])
            pull = g - self.curvatures * dt
            multipliers = np.concatenate([np.maximum(pull, 0), np.maximum(-pull, 0)])
            return LowerStep(dt, multipliers, float(dt @ (g + pull)) / 2)
        A = self.A
        found = self._from_active_set(A, g, self.multipliers > 0)
        if found is None:
            dt, multipliers = self._by_interior_point(A, g)
            active = multipliers > -(self.B + self.B_t @ dt) * np.abs(g).max()
            found = self._from_active_set(A, g, active) or (dt, multipliers * active)
        dt, multipliers = found
        return LowerStep(dt, multipliers, float(dt @ (g - A @ dt / 2)))

    def _from_active_set(
        self, A: np.ndarray, g: np.ndarray, active: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The solution, if a few corrections to this guess of the active set find it."""
        n, size = len(g), max(np.abs(g).max(), self.curvatures.max())
        for _ in range(8):
            normals = self.B_t[active]
            if len(normals) > n:
                return None
            omega = np.zeros((n + len(normals),) * 2)
            omega[:n, :n], omega[:n, n:], omega[n:, :n] = A / size, normals.T, normals
            try:
                solution = np.linalg.solve(omega, np.concatenate([g / size, -self.B[active]]))
            except np.linalg.LinAlgError:
                return None
            dt, multipliers = solution[:n], np.zeros(len(self.B))
            multipliers[active] = size * solution[n:]
            violated = self.B + self.B_t @ dt > TOUCHING
            if not violated.any() and (multipliers >= 0).all():
                return (dt, multipliers) if multipliers.max() < 1e8 * size else None
            active = (multipliers > 0) | violated
        return None

    def _by_interior_point(self, A: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        import clarabel
        from scipy.sparse import csc_matrix

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        size = np.abs(g).max() or 1.0
        solution = clarabel.DefaultSolver(
            csc_matrix(np.triu(A) / size),
            -g / size,
            csc_matrix(self.B_t),
            -self.B,
            [clarabel.NonnegativeConeT(len(self.B))],
            settings,
        ).solve()
        return np.nan_to_num(solution.x), size * np.nan_to_num(solution.z)


def lower_qp(
    region: Region, t: np.ndarray, H_t: np.ndarray, H_tt: np.ndarray, coupling: float
) -> LowerQP:
    """The QP at t, with just the curvature added that makes it concave.

    Along the active constraints a maximiser is concave already, and nothing is added there, so the
    QP has the true sensitivity to x. `coupling` is how much H_t can change with x.
    """
    B, B_t = geometry.constraints(region, t)
    B = np.minimum(B, 0.0)
    multipliers = _multipliers(region, H_t, B, B_t)
    A = geometry.curvature(region, t, multipliers) - H_tt if region.is_curved else -H_tt
    normals, diagonal = B_t[multipliers > 0], np.diag(A)
    size = np.abs(H_t).max() + np.abs(A).max()

    uphill = basis = None
    convexity = 0.0
    separable = np.count_nonzero(A) == np.count_nonzero(diagonal)
    aligned = np.count_nonzero(normals) == len(normals)
    if separable and (aligned or diagonal.min() >= 0):
        curvatures = diagonal
        free = np.where(normals.any(axis=0), 0.0, diagonal)
        if free.min() < -1e-7 * size:
            uphill, convexity = (np.arange(len(t)) == free.argmin()).astype(float), -free.min()
    else:
        curvatures, basis = np.linalg.eigh(A)
        if curvatures[0] < 0:
            across = np.linalg.pinv(normals) @ normals if len(normals) else np.zeros_like(A)
            along = np.eye(len(t)) - across
            tangent = along @ A @ along
            least, directions = np.linalg.eigh(tangent)
            if least[0] < -1e-7 * size:
                uphill, convexity = directions[:, 0], -least[0]
            curvatures, basis = np.linalg.eigh(tangent + across @ A @ across)

    # A linearised ball is unbounded, so there the floor must keep Δt about as short as its radius.
    residual = np.linalg.norm(H_t - multipliers @ B_t)
    floor = residual * (1.0 if region.is_curved else 1e-6) + 1e-10 * (size + coupling) or 1e-30
    return LowerQP(
        region, H_t, B, B_t, multipliers, np.maximum(curvatures, floor), basis, uphill, convexity
    )


def _multipliers(region: Region, H_t: np.ndarray, B: np.ndarray, B_t: np.ndarray) -> np.ndarray:
    """The λ ≥ 0 on the constraints that t touches which makes L_t = H_t - λᵀB_t least."""
    multipliers = np.zeros(len(B))
    touched = B >= -(TOUCHING if region.is_simple else 100 * TOUCHING)
    normals = B_t[touched]
    if region.is_simple:  # the normals are orthogonal
        multipliers[touched] = np.maximum(normals @ H_t / (normals**2).sum(axis=1), 0.0)
    elif len(normals) and H_t.any():
        from scipy.optimize import nnls

        size = np.abs(H_t).max()
        multipliers[touched] = size * nnls(normals.T, H_t / size, maxiter=30 * len(B))[0]
    return multipliers
