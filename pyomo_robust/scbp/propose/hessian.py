"""K, the upper-level Hessian L⁰_xx + Σ χ Lᵏ_xx: exact, or by BFGS (Remark 6)."""

import numpy as np

from pyomo_robust.errors import RobustModelError
from pyomo_robust.limits import MOST_BFGS_DECISIONS
from pyomo_robust.numerics.triplets import Triplets
from pyomo_robust.scbp.iterate import Iterate

POWELL = 0.2  # the least share of its curvature along a step that BFGS keeps


class Exact:
    """Second derivatives, with the multipliers of the last subproblem."""

    def matrix(self, iterate: Iterate, chi: np.ndarray) -> Triplets:
        return iterate.hessian(chi)

    def update(self, before: Iterate, after: Iterate, scale: np.ndarray) -> None:
        """Nothing is carried from one iteration to the next."""


class BFGS:
    """Powell's damped update, from the change in L_x that the step in x has caused."""

    def __init__(self, decisions: int) -> None:
        if decisions > MOST_BFGS_DECISIONS:
            raise RobustModelError(
                f"hessian='bfgs' keeps a dense matrix, for at most {MOST_BFGS_DECISIONS:,} "
                f"decisions, and this model has {decisions:,}. Use hessian='exact'."
            )
        self.K = np.zeros((decisions, decisions))

    def matrix(self, iterate: Iterate, chi: np.ndarray) -> Triplets:
        return Triplets.of(self.K)

    def update(self, before: Iterate, after: Iterate, scale: np.ndarray) -> None:
        """Learn from a step. The batches of `before` come first in `after` too."""
        s, y = after.x - before.x, np.zeros(len(after.x))
        for old, new in zip(before.batches, after.batches):
            y += new.gradient[0].T @ new.chi - old.gradient[0].T @ new.chi
            if old.moves.any():  # the subproblem has this part exactly
                y -= old.curvature[0].T @ (new.chi[:, None] * (new.t - old.t)).ravel()
        if not self.K.any() and s.any():
            self.K = np.diag(np.linalg.norm(y * scale) / np.linalg.norm(s / scale) / scale**2)
        Ks = self.K @ s
        if not (sKs := s @ Ks) > 0:
            return
        if s @ y < POWELL * sKs:
            share = (1 - POWELL) * sKs / (sKs - s @ y)
            y = share * y + (1 - share) * Ks
        self.K = self.K - np.outer(Ks, Ks) / sKs + np.outer(y, y) / (s @ y)
