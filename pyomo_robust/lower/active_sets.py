"""Solve many small dense QPs: guess which constraints hold, and correct the guess."""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.lower.boundary import TOUCHING, Boundary
from pyomo_robust.numerics.conic import Cones, solve_conic
from pyomo_robust.numerics.distances import best_steps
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
        dt, multipliers = np.zeros(self.g.shape), at.multipliers / size
        solved = scaled._stays(multipliers)
        for method in (DenseQPs._from_here, DenseQPs._by_distances, DenseQPs._by_interior_point):
            if len(rest := np.flatnonzero(~solved)):
                dt[rest], multipliers[rest], solved[rest] = method(scaled.of(rest))
        return np.minimum(np.maximum(dt, at.low), at.high), multipliers * size

    def of(self, cases: np.ndarray) -> "DenseQPs":
        """The QPs of these cases, which are in rising order."""
        if len(cases) == len(self.g):
            return self
        return DenseQPs(self.A[cases], self.g[cases], self.boundary.of(cases))

    def _stays(self, multipliers: np.ndarray) -> np.ndarray:
        """A mask of the cases for which Δt = 0 and these multipliers are the solution."""
        at = self.boundary
        pull = self.g - at.combined(multipliers)
        is_held = (at.side * pull > 0) & (np.where(pull > 0, at.high, -at.low) <= ROUNDING)
        is_tight = ((multipliers == 0) | (at.B >= -ROUNDING)).all(axis=1)
        noise = ROUNDING * np.abs(self.g).max(axis=1, keepdims=True)
        return is_tight & (is_held | (np.abs(pull) <= noise)).all(axis=1)

    def _from_here(self) -> tuple[np.ndarray, ...]:
        """As `_corrected`, from the constraints that hold at Δt = 0."""
        return self._corrected(self.boundary.side, self.boundary.multipliers > 0)

    def _corrected(
        self, side: np.ndarray, active: np.ndarray, tries: int = MOST_CORRECTIONS
    ) -> tuple[np.ndarray, ...]:
        """Δt, the multipliers, and a mask of the cases for which this guess led to the solution."""
        at = self.boundary
        try:
            dt, multipliers = self._on_face(side, active)
        except np.linalg.LinAlgError:
            return np.zeros(self.g.shape), np.zeros(at.B.shape), np.zeros(len(side), dtype=bool)
        pull = self.g - np.einsum("kij,kj->ki", self.A, dt) - at.combined(multipliers)
        beyond = 1.0 * (dt > at.high + TOUCHING) - (dt < at.low - TOUCHING)
        violated = at.B + np.einsum("kmi,ki->km", at.B_t, dt) > TOUCHING
        leaves = side * pull < -ROUNDING
        wrong = (violated | (multipliers < 0) | (multipliers > MOST_MULTIPLIER)).any(axis=1)
        solved = ~(wrong | leaves.any(axis=1) | beyond.any(axis=1)) & np.isfinite(dt).all(axis=1)
        if tries > 1 and not solved.all():
            side, active = np.where(leaves, 0.0, side) + beyond, (multipliers > 0) | violated
            # More equations than unknowns are no guess worth trying.
            can_hold = active.sum(axis=1) <= (side == 0).sum(axis=1)
            if len(k := np.flatnonzero(~solved & can_hold)):
                found = self.of(k)._corrected(side[k], active[k], tries - 1)
                dt[k], multipliers[k], solved[k] = found
        return dt, multipliers, solved

    def _on_face(self, side: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solution if these constraints hold as equations, and there are no others."""
        at, (count, n), m = self.boundary, self.g.shape, active.sum(axis=1).max()
        used = np.arange(count)[:, None], np.argsort(~active, axis=1, kind="stable")[:, :m]
        on, free, last = active[used], (side == 0)[:, :, None], n + np.arange(m)
        normals = at.B_t[used] * on[:, :, None]
        omega = np.zeros((count, n + m, n + m))
        omega[:, :n, :n] = np.where(free, self.A, np.eye(n))
        omega[:, :n, n:], omega[:, n:, :n] = normals.swapaxes(1, 2) * free, normals
        omega[:, last, last] = np.where(on, -REPEATED, 1.0)
        ends = np.where(side > 0, at.high, at.low)
        right = np.hstack([np.where(side == 0, self.g, ends), -at.B[used] * on])
        solution = np.linalg.solve(omega, right[:, :, None])[:, :, 0]
        multipliers = np.zeros(at.B.shape)
        multipliers[used] = solution[:, n:] * on
        return np.where(side == 0, solution[:, :n], ends), multipliers

    def _by_distances(self) -> tuple[np.ndarray, ...]:
        """As `_corrected`, from the constraints that hold in a solution by least squares."""
        at, (count, n) = self.boundary, self.g.shape
        ends = np.broadcast_to(np.vstack([np.eye(n), -np.eye(n)]), (count, 2 * n, n))
        normals, misses = np.hstack([ends, at.B_t]), np.hstack([-at.high, at.low, at.B])
        try:
            holds = best_steps(self.A, self.g, normals, misses)[1] > 0
        except np.linalg.LinAlgError:
            holds = np.zeros(misses.shape, dtype=bool)
        return self._corrected(1.0 * holds[:, :n] - holds[:, n : 2 * n], holds[:, 2 * n :])

    def _by_interior_point(self) -> tuple[np.ndarray, ...]:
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
            return np.zeros(self.g.shape), np.zeros(at.B.shape), np.zeros(count, dtype=bool)
        holds = found.z > found.s
        side = (1.0 * holds[:size] - holds[size : 2 * size]).reshape(count, n)
        active = holds[2 * size :].reshape(count, m)
        dt, multipliers, solved = self._corrected(side, active)
        rough = np.where(side == 0, found.x.reshape(count, n), np.where(side > 0, at.high, at.low))
        rough_multipliers = found.z[2 * size :].reshape(count, m) * active * unit
        keep = solved[:, None]
        return np.where(keep, dt, rough), np.where(keep, multipliers, rough_multipliers), solved
