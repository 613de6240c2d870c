"""K, the upper-level Hessian L⁰_xx + Σ χ Lᵏ_xx: exact, or by BFGS (Remark 6)."""

import numpy as np
from scipy.sparse.linalg import splu

from pyomo_robust.errors import RobustModelError
from pyomo_robust.limits import MOST_BFGS_DECISIONS
from pyomo_robust.numerics.triplets import Triplets
from pyomo_robust.scbp.iterate import Iterate

SMALL, DENSE_SHARE = 40, 0.25  # a K of this size, or this full, has its eigenvalues clipped
SHARES = (1e-9, 1 / 64, 1 / 16, 1 / 4)  # of what would make a sparse K diagonally dominant
POWELL = 0.2  # the least share of its curvature along a step that BFGS keeps


def weighted_hessian(iterate: Iterate, weights: np.ndarray) -> Triplets:
    """Σ weight L_xx."""
    pairs = zip(iterate.batches, iterate.split(weights))
    blocks = [(0, 0, cases.smooth.hessian(own)) for cases, own in pairs if own.any()]
    return Triplets.placed(blocks, (len(iterate.x),) * 2).summed()


def convexified(K: Triplets) -> Triplets:
    """K itself if it has no negative eigenvalues, and else a matrix near it that has none."""
    if ((K.rows == K.columns) | (K.data == 0)).all():
        return K if (K.data >= 0).all() else K.holding(np.maximum(K.data, 0.0))
    # Balanced first, or one huge entry would drown the others in rounding error.
    size = np.sqrt(K.largest())
    used = np.flatnonzero(size)
    balanced = K.part(used, used).scaled(1 / size[used], 1 / size[used])
    is_dense = len(used) <= SMALL or len(K.data) > DENSE_SHARE * len(used) ** 2
    convex = _clipped(balanced) if is_dense else _dominated(balanced)
    if convex is balanced:
        return K
    return Triplets(used[convex.rows], used[convex.columns], convex.data, K.shape).scaled(
        size, size
    )


def _clipped(K: Triplets) -> Triplets:
    eigenvalues, vectors = np.linalg.eigh(K.dense())
    if eigenvalues[0] >= -1e-14:
        return K
    return Triplets.of((vectors * np.maximum(eigenvalues, 0.0)) @ vectors.T)


def _dominated(K: Triplets) -> Triplets:
    """K with more on its diagonal, where that is too small. This keeps it sparse."""
    diagonal, n = K.on_diagonal(), K.shape[0]
    negative = np.maximum(-diagonal, 0.0)
    lack = np.maximum(abs(K) @ np.ones(n) - 2 * np.maximum(diagonal, 0.0) - negative, 0.0)
    for share in SHARES:
        trial = K + Triplets.diagonal(negative + share * lack + 1e-12)
        if _is_positive(trial):
            return K if share == SHARES[0] and not negative.any() else trial
    return K + Triplets.diagonal(negative + lack)


def _is_positive(K: Triplets) -> bool:
    """Whether elimination without row exchanges meets only positive pivots."""
    try:
        lu = splu(K.csc(), diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((lu.U.diagonal() > 0).all() and np.array_equal(lu.perm_r, lu.perm_c))


class Exact:
    """Second derivatives, with the multipliers of the last subproblem."""

    def matrix(self, iterate: Iterate, chi: np.ndarray) -> Triplets:
        return weighted_hessian(iterate, chi)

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
