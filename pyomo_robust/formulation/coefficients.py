"""An equality that must hold on a whole set, as equalities among the decisions.

A convex piece is w = center + matrix t, and has an interior in its coordinates t, however flat it
is in w. So a polynomial vanishes on the piece just if each of its coefficients in t does. A
scenario has no coordinates, so there the one coefficient is the value of any function.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.util import quicksum
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from pyomo_robust.formulation.polynomials import (
    ROUNDING,
    Algebra,
    NoPolynomial,
    Polynomial,
    Powers,
    combined,
    pinned,
    product,
    single,
    substituted,
)
from pyomo_robust.formulation.problem import Row, Rule
from pyomo_robust.geometry.region import Piece
from pyomo_robust.modeling.annotations import Expr
from pyomo_robust.status import time_left

# Equations that are linked by more entries than this are not searched for redundant ones.
MOST_DENSE_ENTRIES = 4_000_000


@dataclass(frozen=True, eq=False)
class Coefficient:
    """One coefficient of an equality's polynomial, which must be zero.

    The constant one carries the duals. If states were eliminated, `eliminated` is the combination
    of their equations that did it. That is zero, and hands those equations their share.
    """

    equality: Row
    polynomial: Polynomial
    is_constant: bool
    eliminated: Expr

    @property
    def is_impossible(self) -> bool:
        """Whether it is a number other than zero."""
        return not any(term.factors for term in self.polynomial)

    def row(self, algebra: Algebra) -> Row:
        """The ordinary equality."""
        left = algebra.expression(self.polynomial)
        if not self.is_constant:
            return Row(self.equality.source, left, 0, is_equality=True, dual_sign=0.0)
        sign = self.equality.dual_sign
        return Row(
            self.equality.source, left + self.eliminated, 0, is_equality=True, dual_sign=sign
        )


class PieceExpansion:
    """Expands equalities on one piece, or at the nominal point if that is None.

    The unknown k ≥ 0 is the coordinate t[k], and the unknown -1 - k is the k-th of `states`.
    """

    def __init__(
        self, algebra: Algebra, piece: Piece | None, rules: Sequence[Rule], states: list[VarData]
    ) -> None:
        self._piece = piece
        self._params = {id(param): k for k, param in enumerate(piece.params if piece else ())}
        self._rules = {id(rule.variable): rule for rule in rules}
        self._states = {id(state): k for k, state in enumerate(states)}
        self._expand = algebra.expansion(self._replaced)

    def coefficients(self, equality: Row, equations: dict[int, Row]) -> Iterator[Coefficient]:
        """The coefficients of an equality. `equations[k]` gives state k, if it needs that."""
        time_left()
        polynomial, eliminated = self._of_row(equality), 0.0
        if equations:
            polynomial, eliminated = self._without_states(polynomial, equations)
        by_monomial: dict[tuple[int, ...], Polynomial] = defaultdict(dict)
        for term, number in polynomial.items():
            by_monomial[term.monomial][Powers(factors=term.factors)] = number
        for monomial in sorted(by_monomial):
            yield Coefficient(equality, by_monomial[monomial], not monomial, eliminated)

    def _of_row(self, row: Row) -> Polynomial:
        return combined([(1.0, self._expand(row.left)), (-1.0, self._expand(row.right))])

    def _replaced(self, leaf: Expr) -> Polynomial | None:
        if id(leaf) in self._rules:
            return self._expand(self._rules[id(leaf)].equation.right)
        if id(leaf) in self._states:
            return single(1.0, Powers((-1 - self._states[id(leaf)],)))
        if self._piece is not None and id(leaf) in self._params:
            return self._of_param(self._piece, self._params[id(leaf)])
        return None

    def _of_param(self, piece: Piece, k: int) -> Polynomial:
        center, matrix = float(piece.region.center[k]), piece.region.matrix
        span = slice(matrix.indptr[k], matrix.indptr[k + 1])
        slopes = matrix.data[span]
        noise = ROUNDING * abs(slopes).max(initial=0.0)
        w = single(center)
        for coordinate, slope in zip(matrix.indices[span].tolist(), slopes.tolist()):
            if abs(slope) > noise and piece.region.lower[k] < piece.region.upper[k]:
                w |= single(slope, Powers((coordinate,)))
        if piece.shift is None or piece.stretch is None:
            return w
        shift, stretch = self._expand(piece.shift[k]), self._expand(piece.stretch[k])
        return combined([(1.0, shift), (1.0, product(stretch, w))])

    def _without_states(self, F: Polynomial, equations: dict[int, Row]) -> tuple[Polynomial, Expr]:
        """F - μᵀh, with the μ that makes the states cancel; and μᵀh."""
        column = {-1 - state: k for k, state in enumerate(equations)}
        rows = list(equations.values())
        slopes = sparse.lil_array((len(rows) + 1, len(rows)))
        rests: list[Polynomial] = []
        for k, polynomial in enumerate([*map(self._of_row, rows), F]):
            rests.append({})
            for term, number in polynomial.items():
                if not term.monomial or term.monomial[0] >= 0:
                    rests[k][term] = number
                elif len(term.monomial) > 1 or term.factors:
                    raise NoPolynomial("has states with coefficients that are not constant")
                else:
                    slopes[k, column[term.monomial[0]]] = number.value
        slopes = slopes.tocsr()
        try:
            mu = splu(sparse.csc_matrix(slopes[:-1].T)).solve(slopes[[-1]].toarray().ravel())
        except RuntimeError:
            raise NoPolynomial("has states whose equations are singular") from None
        effect = abs(mu) * abs(slopes[:-1]).max(axis=1).toarray().ravel()
        used = [(float(mu[k]), k) for k in np.flatnonzero(effect > ROUNDING * effect.max())]
        rest = combined([(1.0, rests[-1]), *((-weight, rests[k]) for weight, k in used)])
        return rest, quicksum(weight * rows[k].expr for weight, k in used)


def simplified(coefficients: list[Coefficient]) -> list[Coefficient]:
    """Where one of them pins a decision, the others get its value.

    Otherwise b = 0 and b·x = 0 would both stay, and have the same gradient at every solution.
    """
    polynomials = [each.polynomial for each in coefficients]
    readers: dict[int, set[int]] = defaultdict(set)
    for k, polynomial in enumerate(polynomials):
        for factor in {factor for term in polynomial for factor in term.factors}:
            readers[factor].add(k)
    waiting = list(range(len(polynomials)))
    while waiting:
        k = waiting.pop()
        # To use a constant coefficient in this way would change its dual.
        if not coefficients[k].is_constant and (pin := pinned(polynomials[k])):
            for other in sorted(readers.pop(pin[0], set()) - {k}):
                polynomials[other] = substituted(polynomials[other], *pin)
                waiting.append(other)
    pairs = zip(coefficients, polynomials)
    return [replace(each, polynomial=polynomial) for each, polynomial in pairs if polynomial]


def independent(coefficients: list[Coefficient]) -> list[Coefficient]:
    """Without those that are linear combinations of the others, which would trouble any solver."""
    if not coefficients:
        return []
    column: dict[Powers, int] = {}
    rows, columns, values = zip(
        *(
            (k, column.setdefault(term, len(column)), number.value)
            for k, each in enumerate(coefficients)
            for term, number in each.polynomial.items()
        )
    )
    matrix = sparse.csr_array((values, (rows, columns)))
    # Equations are linked by the decisions that they share, not by having a constant.
    links = matrix[:, [k for term, k in column.items() if term.factors]]
    graph = sparse.block_array([[None, links], [links.T, None]], format="csr")
    labels = csgraph.connected_components(graph, directed=False)[1][: len(coefficients)]
    order = np.argsort(labels, kind="stable")
    kept: list[int] = []
    for linked in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        time_left()
        kept += (linked if len(linked) == 1 else linked[_row_basis(matrix[linked])]).tolist()
    return [coefficients[k] for k in sorted(kept)]


def _row_basis(matrix: sparse.csr_array) -> np.ndarray:
    """The positions of some rows that span all the rows."""
    used = np.unique(matrix.indices)
    if matrix.shape[0] * len(used) > MOST_DENSE_ENTRIES:
        return np.arange(matrix.shape[0])
    dense = matrix[:, used].toarray()
    dense /= abs(dense).max(axis=0)
    dense /= np.linalg.norm(dense, axis=1, keepdims=True)
    triangle, order = linalg.qr(dense.T, mode="r", pivoting=True)
    return order[: np.count_nonzero(abs(triangle.diagonal()) > ROUNDING)]
