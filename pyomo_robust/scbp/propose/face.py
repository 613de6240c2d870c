"""The optimality conditions of the reduced problem (58), with the active set held fixed.

One sparse matrix has them for both levels, so no worst case is ever eliminated into a dense block:

    ⎡ K + δ    χ L_xt    0       Gᵀ ⎤ ⎡ d ⎤        G = L_x + Δtᵀ L_tx
    ⎢ L_tx     -A        -B_tᵀ   0  ⎥ ⎢ Δt ⎥
    ⎢ 0        B_t       0       0  ⎥ ⎢ λ ⎥
    ⎣ G        0         0       0  ⎦ ⎣ χ ⎦

Everything is scaled as the QCQP is. The objective's cases share a level, which is a last unknown.
"""

from itertools import accumulate

import numpy as np

from pyomo_robust.lower.qp import LowerStep
from pyomo_robust.numerics.saddle import Solve, solver
from pyomo_robust.numerics.triplets import TINY, Triplets, maxima, sums
from pyomo_robust.scbp.propose.step import BLURRED
from pyomo_robust.scbp.propose.subproblem import Data

FLAT = 1e-11  # curvature that keeps a direction of no consequence at rest
SLACK = 1e-11  # the same for the multipliers of constraints that repeat one another
EXACT_SPECTRUM, DIRECTIONS, POWERS = 200, 6, 8  # decisions; beyond, a few directions are iterated
SHIFT, LEAST_SHIFT = 1.5, 1e-3  # times what makes K diagonally dominant; and on top of that


class Face:
    """A point d, Δt, λ, χ, at which the cases `active` hold and the decisions `free` may move."""

    def __init__(
        self,
        data: Data,
        d: np.ndarray,
        lower: LowerStep,
        chi: np.ndarray,
        active: np.ndarray,
        free: np.ndarray,
    ) -> None:
        self.data, self.terms, self.d, self.chi = data, data.terms, d.copy(), chi * active
        terms, tied = data.terms, data.terms.iterate.is_objective & active
        at_low, at_high = lower.dt <= terms.low + BLURRED, lower.dt >= terms.high - BLURRED
        self.dt = np.where(at_low, terms.low, np.where(at_high, terms.high, lower.dt))
        self.multipliers = lower.multipliers.copy()
        self.per_case = 1 / np.where(data.sizes > 0, data.sizes, np.inf)
        push = abs(terms.L_tx) @ data.unit
        moves = ~(at_low | at_high) & active[terms.owner]
        moves &= (terms.by_case(moves * push) > 0)[terms.owner]
        self.free, self.moving = np.flatnonzero(free), np.flatnonzero(moves)
        self.cases = np.flatnonzero(active & ~(tied & (tied.sum() == 1)))
        self.tie, self.holding = tied[self.cases], self.moving[:0]
        if len(self.moving):
            is_tight = terms.B + terms.B_t @ self.dt > -BLURRED
            self.holding = np.flatnonzero(is_tight & (abs(terms.B_t) @ (1.0 * moves) > 0))
            size = np.abs(terms.H_t) + push + terms.matrices[0].largest()
            self.lower_size = maxima(terms.owner, size, terms.count, TINY)
        unknowns = self.free, self.moving, self.holding, self.cases
        self.ends = list(accumulate(map(len, unknowns), initial=0))
        self.size = self.ends[-1] + int(self.tie.any())

    def gradients(self) -> Triplets:
        """G, for all cases."""
        return self.terms.gradients(self.dt).scaled(self.per_case, self.data.unit)

    def pull(self) -> np.ndarray:
        """The Lagrangian's gradient in d."""
        return self.data.K @ self.d + self.gradients().T @ self.chi

    def factored(self, damping: float) -> Solve:
        """A solver for the matrix with δ = damping. Raises `LinAlgError` if that is singular."""
        terms, data, (_, t, b, c, level) = self.terms, self.data, self.ends
        G, diagonal = self.gradients().part(self.cases, self.free), np.full(self.size, -SLACK)
        diagonal[:t], diagonal[t:b], diagonal[level:] = damping + FLAT, 0.0, 0.0
        blocks = [(0, 0, Triplets.diagonal(diagonal)), (0, 0, data.K.part(self.free, self.free))]
        blocks += [(c, 0, G), (0, c, G.T)]
        if self.tie.any():
            tie = Triplets.of(-1.0 * self.tie[None])
            blocks += [(level, c, tie), (c, level, tie.T)]
        if len(self.moving):
            owner, B_t = terms.owner[self.moving], terms.B_t.part(self.holding, self.moving)
            L_tx = terms.L_tx.scaled(1.0, data.unit).part(self.moving, self.free)
            A, per = terms.matrices[0].part(self.moving, self.moving), 1 / self.lower_size[owner]
            blocks += [(0, t, L_tx.scaled((self.chi * self.per_case)[owner]).T)]
            blocks += [(t, 0, L_tx.scaled(per)), (t, t, A.scaled(-per))]
            blocks += [(t, b, B_t.T.scaled(-1.0)), (b, t, B_t)]
        return solver(Triplets.placed(blocks, (self.size, self.size)))

    def improve(self, solve: Solve, pull: np.ndarray) -> np.ndarray:
        """One Newton step, for this gradient of the Lagrangian. Returns the change in d."""
        terms, (_, t, b, c, level), dx = self.terms, self.ends, self.d * self.data.unit
        values, residual = terms.along(dx, self.dt) + self.data.shifts, np.zeros(self.size)
        if len(self.moving):
            B = terms.B + terms.B_t @ self.dt
            L_t = terms.H_t + terms.L_tx @ dx - terms.matrices[0] @ self.dt
            L_t -= terms.B_t.T @ self.multipliers
            residual[t:b] = (L_t / self.lower_size[terms.owner])[self.moving]
            residual[b:c] = B[self.holding]
            values -= sums(terms.B_owner, self.multipliers * B, terms.count)
        values = values[self.cases]
        values[self.tie] -= values[self.tie].max(initial=-np.inf)
        residual[:t], residual[c:level] = pull[self.free], values * self.per_case[self.cases]
        residual[level:] = 1 - self.chi[self.cases[self.tie]].sum()
        change = solve(-residual)
        self.d[self.free] += change[:t]
        self.dt[self.moving] += change[t:b]
        if len(self.holding):
            owner = terms.B_owner[self.holding]
            self.multipliers[self.holding] += change[b:c] * self.lower_size[owner]
        self.chi[self.cases] += change[c:level]
        return change[:t]

    def restoring(self, solve: Solve, values: np.ndarray) -> np.ndarray:
        """The change in d that takes the active cases from these values back to their limits."""
        residual, change, own = np.zeros(self.size), np.zeros(len(self.d)), values[self.cases]
        own[self.tie] -= own[self.tie].max(initial=-np.inf)
        residual[slice(*self.ends[-2:])] = own * self.per_case[self.cases]
        change[self.free] = solve(-residual)[: len(self.free)]
        return change

    def spectrum(self) -> tuple[np.ndarray, np.ndarray, Solve]:
        """The least curvatures along the active constraints, their directions, and a solver.

        With a δ that makes K convex, the first block of the inverse has the eigenvalues
        1 / (curvature + δ) along the constraints, and 0 across them.
        """
        K, n = self.data.K.part(self.free, self.free), len(self.free)
        lack = abs(K) @ np.ones(n) - 2 * np.maximum(K.on_diagonal(), 0)
        shift = SHIFT * float(lack.max(initial=0.0)) + LEAST_SHIFT
        solve = self.factored(shift)

        def inverse(block: np.ndarray) -> np.ndarray:
            return solve(np.vstack([block, np.zeros((self.size - n, block.shape[1]))]))[:n]

        if n <= EXACT_SPECTRUM:
            basis = np.eye(n)
        else:
            basis = np.random.default_rng(0).standard_normal((n, DIRECTIONS))
            for _ in range(POWERS):
                basis = np.linalg.qr(inverse(basis))[0]
        small = basis.T @ inverse(basis) if n else basis
        inverses, vectors = np.linalg.eigh((small + small.T) / 2)
        along = np.flatnonzero(inverses * shift > BLURRED)[::-1]
        directions = np.zeros((len(along), len(self.d)))
        directions[:, self.free] = (basis @ vectors[:, along]).T
        return 1 / inverses[along] - shift, directions, solve
