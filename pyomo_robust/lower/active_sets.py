"""Solve many small dense QPs: guess which constraints hold, and correct the guess."""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.lower.boundary import TOUCHING, Boundary
from pyomo_robust.numerics.conic import Cones, solve_conic
from pyomo_robust.numerics.triplets import Triplets

MOST_CORRECTIONS = 8
REPEATED = 1e-15  # keeps the system regular where constraints repeat one another
MOST_MULTIPLIER = 1e8  # beyond, the guessed constraints contradict one another
ROUNDING, LEAST_SLOPE = 1e-14, 1e-12  # in a QP whose largest entry is 1
FAR, TOLERANCE = 1e3, 1e-11  # for the interior-point method: a limit that never holds; its accuracy


@dataclass
class DenseQPs:
    """max gᵀΔt - ½ ΔtᵀAΔt within `boundary`, for each case."""

    A: np.ndarray
    g: np.ndarray
    boundary: Boundary

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """Δt, and the multipliers of B."""
        at = self.boundary
        size = np.maximum(np.abs(self.g).max(axis=1), self.A.max(axis=(1, 2)))[:, None]
        scaled = DenseQPs(self.A / size[:, :, None], self.g / size, at)
        dt, multipliers, solved = scaled._corrected(at.side, at.multipliers > 0)
        if len(rest := np.flatnonzero(~solved)):
            hard = DenseQPs(scaled.A[rest], scaled.g[rest], at.of(rest))
            dt[rest], multipliers[rest] = hard._by_interior_point()
        return np.minimum(np.maximum(dt, at.low), at.high), multipliers * size

    def _corrected(self, side: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, ...]:
        """Δt, the multipliers, and a mask of the cases for which this guess led to the solution."""
        at = self.boundary
        for _ in range(MOST_CORRECTIONS):
            try:
                dt, multipliers = self._on_face(side, active)
            except np.linalg.LinAlgError:
                return np.zeros(self.g.shape), np.zeros(at.B.shape), np.zeros(len(side), dtype=bool)
            pull = self.g - np.einsum("kij,kj->ki", self.A, dt) - at.combined(multipliers)
            beyond = 1.0 * (dt > at.high + TOUCHING) - (dt < at.low - TOUCHING)
            violated = at.B + np.einsum("kmi,ki->km", at.B_t, dt) > TOUCHING
            leaves = side * pull < -ROUNDING
            wrong = (violated | (multipliers < 0) | (multipliers > MOST_MULTIPLIER)).any(axis=1)
            solved = ~(wrong | leaves.any(axis=1) | beyond.any(axis=1))
            if solved.all():
                break
            side = np.where(leaves, 0.0, side) + beyond
            active = np.where(solved[:, None], active, (multipliers > 0) | violated)
        return dt, multipliers, solved & np.isfinite(dt).all(axis=1)

    def _on_face(self, side: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solution if these constraints hold as equations, and there are no others."""
        at, (count, n) = self.boundary, self.g.shape
        used = np.flatnonzero(active.any(axis=0))
        on, free, last = active[:, used], (side == 0)[:, :, None], n + np.arange(len(used))
        normals = at.B_t[:, used] * on[:, :, None]
        omega = np.zeros((count, n + len(used), n + len(used)))
        omega[:, :n, :n] = np.where(free, self.A, np.eye(n))
        omega[:, :n, n:], omega[:, n:, :n] = normals.swapaxes(1, 2) * free, normals
        omega[:, last, last] = np.where(on, -REPEATED, 1.0)
        ends = np.where(side > 0, at.high, at.low)
        right = np.hstack([np.where(side == 0, self.g, ends), -at.B[:, used] * on])
        solution = np.linalg.solve(omega, right[:, :, None])[:, :, 0]
        multipliers = np.zeros(at.B.shape)
        multipliers[:, used] = solution[:, n:] * on
        return np.where(side == 0, solution[:, :n], ends), multipliers

    def _by_interior_point(self) -> tuple[np.ndarray, np.ndarray]:
        """All cases as one program. Its solution gives a better guess, and stands if that fails."""
        at, (count, n), m = self.boundary, self.g.shape, self.boundary.B.shape[1]
        size = count * n
        unit = np.abs(self.g).max(axis=1, keepdims=True) + LEAST_SLOPE
        normals = Triplets.block_diagonal(at.B_t)
        ends = Triplets.diagonal(np.ones(size))
        blocks = [(0, 0, ends), (size, 0, ends.scaled(-1.0)), (2 * size, 0, normals)]
        limits = np.concatenate([at.high.ravel(), -at.low.ravel(), -at.B.ravel()])
        found = solve_conic(
            Triplets.block_diagonal(self.A / unit[:, :, None]),
            -(self.g / unit).ravel(),
            Triplets.placed(blocks, (len(limits), size)),
            np.minimum(limits, FAR),
            Cones(nonnegative=len(limits)),
            tolerance=TOLERANCE,
        )
        if not found.usable:  # no step is a safe step, and the search still checks the point
            return np.zeros(self.g.shape), np.zeros(at.B.shape)
        holds = found.z > found.s
        side = (1.0 * holds[:size] - holds[size : 2 * size]).reshape(count, n)
        active = holds[2 * size :].reshape(count, m)
        dt, multipliers, solved = self._corrected(side, active)
        rough = np.where(side == 0, found.x.reshape(count, n), np.where(side > 0, at.high, at.low))
        rough_multipliers = found.z[2 * size :].reshape(count, m) * active * unit
        keep = solved[:, None]
        return np.where(keep, dt, rough), np.where(keep, multipliers, rough_multipliers)
