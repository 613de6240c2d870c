"""Bound a polynomial on the unit ball by sums of squares, however many maxima it has.

For any polynomials q and s, the sum R = P + Σ q² + (1 - |τ|²) Σ s² is at least P on the ball. A
semidefinite program finds those that leave of R little but a small constant. Its solution need not
be accurate, since R is then formed and bounded as a Taylor model.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_robust.arithmetic import monomials
from pyomo_robust.arithmetic.matrices import IntervalMatrix
from pyomo_robust.arithmetic.monomials import Space
from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds.budget import CALL, Budget

STEPS = 80  # of the alternating direction method
PENALTY = 10.0  # its weight, for a polynomial that varies by one
SHARE = 0.04  # of the work that is left, which one bound may take


def upper_bound(row: TaylorModel, budget: Budget) -> float:
    """A bound on one model; infinite if no squares of degree two or more can be afforded."""
    halves = range(2, row.space.order // 2 + 1)
    affordable = [half for half in halves if _work(row.space.dim, half) <= SHARE * budget.left]
    if not affordable:
        return np.inf
    budget.require(_work(row.space.dim, affordable[-1]))
    space, size = row.space.of_order(2 * affordable[-1]), row.spread()[0]
    factors = _factors(space)
    roots = _roots(space, factors, row.coefficients[0, : space.size] / size)
    total = row.cut(space.order)
    for factor, root in zip(factors, roots):
        padded = np.pad(root, [(0, 0), (0, space.size - root.shape[1])])
        q = TaylorModel.of(space, np.sqrt(size) * padded)
        first = np.zeros(len(q), dtype=int)
        adder = IntervalMatrix(first, np.arange(len(q)), np.ones((2, len(q))), (1, len(q)))
        total += (q * q).mapped(adder) * TaylorModel.of(space, factor[None])
    return float(np.fmin(total.range[1, 0], np.inf))


def _work(dim: int, half: int) -> float:
    size = monomials.count(dim, half)
    return STEPS * (5 * CALL + size**2 * (3 + size / 100))


def _factors(space: Space) -> np.ndarray:
    """The coefficients of 1 and of 1 - |τ|²."""
    factors = np.zeros((2, space.size))
    factors[:, 0] = 1.0
    factors[1, space.blocks[2].start + monomials.product_places(space.dim, 1, 1).diagonal()] = -1.0
    return factors


def _gram_map(space: Space, factor: np.ndarray, scales: np.ndarray) -> sparse.csr_array:
    """From a matrix X to `factor` times zᵀX z, where z has the first monomials times `scales`."""
    basis = space.of_order(int(space.degrees[len(scales) - 1]))
    pairs = np.block(
        [[_places(space, i, j) for j in range(basis.order + 1)] for i in range(basis.order + 1)]
    ).ravel()
    entries = np.outer(scales, scales).ravel(), (pairs, np.arange(len(pairs)))
    square = sparse.csr_array(entries, shape=(space.size, len(pairs)))
    rows, columns, values = [], [], []
    for degree in range(2 * basis.order + 1):
        for term in np.flatnonzero(factor):
            own = int(space.degrees[term])
            rows.append(_places(space, own, degree)[term - space.blocks[own].start])
            columns.append(np.arange(space.blocks[degree].start, space.blocks[degree].stop))
            values.append(np.full(len(columns[-1]), factor[term]))
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, shape=(space.size, space.size)) @ square


def _places(space: Space, left: int, right: int) -> np.ndarray:
    """The place in the space of the product of each two monomials of these degrees."""
    return space.blocks[left + right].start + monomials.product_places(space.dim, left, right)


def _roots(space: Space, factors: np.ndarray, p: np.ndarray) -> list[np.ndarray]:
    """The coefficients of the q and of the s, as rows.

    With their Gram matrices X ≥ 0, the program is to minimise cᵀX subject to A X = b.
    """
    weights = np.concatenate([monomials.weights(space.dim, d) for d in range(space.order + 1)])
    scales = [weights[: space.blocks[space.order // 2 - k].stop] ** -0.5 for k in range(2)]
    whole = sparse.hstack([_gram_map(space, *pair) for pair in zip(factors, scales)], format="csr")
    c, A, b = whole[[0]].toarray()[0], whole[1:], -p[1:]
    normal, first = splu((A @ A.T).tocsc()), len(scales[0]) ** 2
    X, slack, roots = np.zeros(len(c)), np.zeros(len(c)), []
    for _ in range(STEPS):
        y = normal.solve(PENALTY * (b - A @ X) + A @ (c - slack))
        trial = X + (A.T @ y - c) / PENALTY
        roots = [_root(part, len(own)) for part, own in zip(np.split(trial, [first]), scales)]
        X = np.concatenate([(root.T @ root).ravel() for root in roots])
        slack = PENALTY * (X - trial)
    return [root * own for root, own in zip(roots, scales)]


def _root(entries: np.ndarray, size: int) -> np.ndarray:
    """A V such that VᵀV is the semidefinite matrix nearest to this one."""
    values, vectors = np.linalg.eigh(entries.reshape(size, size))
    keep = values >= min(values[-1], 0.0)
    return (vectors[:, keep] * np.sqrt(values[keep].clip(0))).T
