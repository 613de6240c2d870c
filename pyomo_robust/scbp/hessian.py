"""K, the upper-level Hessian L⁰_xx + Σ χ Lᵏ_xx: exact, or by BFGS (Remark 6)."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.sparse import csgraph

from pyomo_robust.lower.case import Case
from pyomo_robust.lower.domain import Site

LARGE = 30  # a larger sparse block is shifted, which keeps it sparse


def weighted_hessian(cases: Sequence[Case], weights: Iterable[float], n: int) -> np.ndarray:
    """Σ weight L_xx. Cases that share a site share one evaluation."""
    total = np.zeros((n, n))
    shared: dict[Site, np.ndarray] = {}
    for case, weight in zip(cases, weights):
        if weight and (case.moves or case.family.varying_lambda):
            total += weight * case.hessian[0]
        elif weight:
            shared.setdefault(case.site, np.zeros(len(case.family.rows)))[case.local] += weight
    for site, site_weights in shared.items():
        total += site.hessian(site_weights)[0]
    return total


def convexified(K: np.ndarray) -> np.ndarray:
    """K without negative eigenvalues. Decisions that K does not couple stay uncoupled."""
    diagonal = np.diag(K)
    if np.count_nonzero(K) == np.count_nonzero(diagonal):
        return np.diag(np.maximum(diagonal, 0.0))
    labels = np.zeros(len(K), dtype=int)
    if len(K) > LARGE:
        labels = csgraph.connected_components(K != 0, directed=False)[1]
    result = np.zeros_like(K)
    for label in range(labels.max() + 1):
        part = np.ix_(*[np.flatnonzero((labels == label) & K.any(axis=0))] * 2)
        # Balanced first, or one huge entry would drown the others in rounding error.
        size = np.sqrt(np.abs(K[part]).max(axis=0, initial=0))
        balance = np.outer(size, size)
        eigenvalues, vectors = np.linalg.eigh(K[part] / balance)
        if len(size) > LARGE and np.count_nonzero(K[part]) < len(size) ** 2 / 4:
            result[part] = K[part] - np.diag(size**2) * min(eigenvalues[0], 0.0)
        else:
            result[part] = (vectors * np.maximum(eigenvalues, 0.0)) @ vectors.T * balance
    return result


class Exact:
    """Second derivatives, with the multipliers of the last subproblem."""

    def matrix(self, cases: Sequence[Case], n: int) -> np.ndarray:
        return weighted_hessian(cases, [case.chi for case in cases], n)

    def update(self, before: Sequence[Case], after: Sequence[Case], scale: np.ndarray) -> None:
        """Nothing is carried from one iteration to the next."""


class BFGS:
    """Powell's damped update, from the change in L_x that the step in x has caused."""

    def __init__(self) -> None:
        self.K: np.ndarray | None = None

    def matrix(self, cases: Sequence[Case], n: int) -> np.ndarray:
        return np.zeros((n, n)) if self.K is None else self.K

    def update(self, before: Sequence[Case], after: Sequence[Case], scale: np.ndarray) -> None:
        """Learn from a step. The two lists match case for case."""
        if not before:
            return
        s = after[0].site.x - before[0].site.x
        y = np.zeros(len(s))
        for old, new in zip(before, after):
            if new.chi:
                y += new.chi * (new.gradient[0] - old.gradient[0])
                if old.moves:  # the subproblem has this part exactly
                    y -= new.chi * (new.t - old.t) @ old.hessian[1]
        if self.K is None and s.any() and y.any():
            self.K = np.diag(np.linalg.norm(y * scale) / np.linalg.norm(s / scale) / scale**2)
        if self.K is None:
            return
        Ks = self.K @ s
        if not (sKs := s @ Ks) > 0:
            return
        if s @ y < 0.2 * sKs:
            share = 0.8 * sKs / (sKs - s @ y)
            y = share * y + (1 - share) * Ks
        self.K = self.K - np.outer(Ks, Ks) / sKs + np.outer(y, y) / (s @ y)
