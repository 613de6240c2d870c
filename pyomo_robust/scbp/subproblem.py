"""The min-max subproblem (44), in its dual form: one convex QCQP, as a Pyomo model.

With A = C Cᵀ, the dual of a lower QP is

    V(Δx) = min over λ† ≥ 0 and z of  ½‖z‖² - Bᵀλ†,    where    C z = L_tx Δx + H_t - B_tᵀ λ†,

so Δx and all λ† are found together. The model is scaled: Δx = unit · d with |d| ≤ 1, each row is
divided by its largest slope in d, and λ† is measured from its value at Δx = 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pyomo_robust.scbp.term import Term
from pyomo_robust.scbp.workspace import Workspace
from pyomo_robust.subsolvers.choice import Outcome

PROXIMAL = 1e-6  # picks the shortest of equally good steps
MOST_COST = 1e4  # of a slack, in the scaled objective
FAR = 1e5


@dataclass(frozen=True, eq=False)
class Data:
    """One subproblem in numbers. `K` is convex; `lower` and `upper` bound d.

    `sizes` has each term's divisor, which is `size` for the objective's. `penalties` has the price
    of violating each row of the problem, and `shifts` the second-order corrections, if any.
    """

    terms: Sequence[Term]
    K: np.ndarray
    unit: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    size: float
    sizes: np.ndarray
    rises: np.ndarray
    penalties: np.ndarray
    shifts: np.ndarray


@dataclass(frozen=True, eq=False)
class Solution:
    """The step d; for each term its multiplier χ, and the Δt that the duals imply (or None)."""

    d: np.ndarray
    chi: np.ndarray | None
    dts: list[np.ndarray | None]


def _linear(coefficients: Any, variables: Sequence[Any]) -> list[Any]:
    pairs = zip(np.asarray(coefficients).tolist(), variables)
    return [MonomialTermExpression(pair) for pair in pairs if pair[0]]


class Subproblem:
    """`model` is the QCQP. A term that no step can make active is left out of it.

    It is written into the workspace, if there is one, and else into a new model.
    """

    def __init__(self, data: Data, workspace: Workspace | None = None) -> None:
        self.data, self.space = data, workspace or Workspace(len(data.unit))
        self.model, self.d = self.space.model, self.space.d
        for variable, lower, upper in zip(self.d, data.lower.tolist(), data.upper.tolist()):
            variable.lower, variable.upper = lower, upper
            variable.set_value(0.0, skip_validation=True)
        self.limits: dict[int, Any] = {}
        self.balances: dict[int, tuple[np.ndarray, list[Any]]] = {}
        self.known = np.zeros(len(data.terms))  # multipliers that need no solver
        self.costs: list[tuple[float, Any]] = []

        groups: dict[int, list[int]] = {}
        for k, term in enumerate(data.terms):
            groups.setdefault(-1 if term.case.is_objective else term.case.row, []).append(k)
        self.values = np.array([term.constant for term in data.terms]) + data.shifts
        for row, members in groups.items():
            if row < 0:
                self._add_objective(members)
            else:
                self._add_row(members, data.penalties[row])
        self.divisor = max(1.0, max((c for c, _ in self.costs), default=0) / MOST_COST)
        self.space.finish(self._objective())

    def _add_objective(self, members: list[int]) -> None:
        data = self.data
        level = max(self.values[k] - data.rises[k] for k in members)
        members = [k for k in members if self.values[k] + data.rises[k] >= level]
        if len(members) == 1 and data.terms[members[0]].qp is None:
            self.known[members] = 1.0
            self.costs += zip(data.terms[members[0]].L_x * data.unit / data.size, self.d)
            return
        worst = self.space.variable("worst")
        self.costs.append((1.0, worst))
        top = self.values[members].max()
        for k in members:
            self._add_limit(k, self.values[k] - top, [(-1.0, worst)])

    def _add_row(self, members: list[int], penalty: float) -> None:
        data, is_equality = self.data, self.data.terms[members[0]].case.is_equality
        members = [k for k in members if is_equality or self.values[k] + data.rises[k] > 0]
        if not members:
            return
        worst = max(members, key=self.values.__getitem__)
        value, size, reach = self.values[worst], data.sizes[worst], data.rises[members].max()
        if not size:
            self.known[worst] = penalty * np.sign(value)
            return
        # A violation that no step can remove only adds a constant.
        beyond = np.sign(value) * max(abs(value) - 2 * reach, 0.0)
        signs = (-1.0, 1.0) if is_equality else (-1.0,)
        slacks = [(sign, self.space.variable("slack", 0.0)) for sign in signs]
        self.costs += [(penalty * size / data.size, slack) for _, slack in slacks]
        for k in members:
            if is_equality or self.values[k] - beyond + data.rises[k] > 0:
                self._add_limit(k, self.values[k] - beyond, slacks)

    def _add_limit(self, k: int, value: float, extra: list[tuple[float, Any]]) -> None:
        term, size = self.data.terms[k], self.data.sizes[k]
        linear = _linear(term.L_x * self.data.unit / size, self.d) + _linear(*zip(*extra))
        squares: list[Any] = []
        if term.qp is not None:
            constant, dual, squares = self._add_lower_level(k)
            value, linear = value + constant, linear + dual
        body = sum(squares, LinearExpression(linear))
        bound = float(-value / size)
        self.limits[k] = self.space.constraint(
            "limit", body == bound if term.case.is_equality else body <= bound
        )

    def _add_lower_level(self, k: int) -> tuple[float, list[Any], list[Any]]:
        """Add C z = L_tx Δx + H_t - B_tᵀλ†. Returns V: a constant, linear terms and squares."""
        space, term, size = self.space, self.data.terms[k], self.data.sizes[k]
        qp, rest = term.qp, term.at_rest
        assert qp
        loose = np.flatnonzero(term.loose(self.data.unit))
        if not len(loose):
            return rest.value, [], []
        used = np.flatnonzero(qp.B_t[:, loose].any(axis=1))
        B, B_t, start = qp.B[used], qp.B_t[np.ix_(used, loose)], rest.multipliers[used]
        C = qp.root(loose) / np.sqrt(size)
        z = [space.variable("z") for _ in loose]
        least = np.maximum(-start / size, -FAR).tolist()
        change = [space.variable("multiplier", lower) for lower in least]
        L_t = (qp.H_t[loose] - start @ B_t) / size
        matrix = np.hstack([C, B_t.T, -term.L_tx[loose] * self.data.unit / size])
        variables = [*z, *change, *self.d]
        rows = zip(matrix, L_t.tolist())
        balance = [
            space.constraint("lower_level", LinearExpression(_linear(a, variables)) == b)
            for a, b in rows
        ]
        self.balances[k] = (loose, balance)
        return float(-B @ start), _linear(-B, change), [0.5 * each**2 for each in z]

    def _objective(self) -> Any:
        data = self.data
        K = data.K * np.outer(data.unit, data.unit) / data.size + PROXIMAL * np.eye(len(self.d))
        K = (np.triu(K) - np.diag(np.diag(K)) / 2) / self.divisor
        rows, columns = np.nonzero(K)
        products = zip(K[rows, columns].tolist(), rows.tolist(), columns.tolist())
        linear = _linear([c / self.divisor for c, _ in self.costs], [v for _, v in self.costs])
        return sum((c * self.d[i] * self.d[j] for c, i, j in products), LinearExpression(linear))

    def read(self, outcome: Outcome) -> Solution:
        """The solution that a subsolver has left in the model."""
        data = self.data
        d = np.clip([variable.value or 0.0 for variable in self.d], data.lower, data.upper)
        dts: list[np.ndarray | None] = [None] * len(data.terms)
        if outcome.duals is None:
            return Solution(d, None, dts)
        chi = self.known.copy()
        for k, limit in self.limits.items():
            scaled = -outcome.duals[limit]
            chi[k] = scaled * self.divisor * data.size / data.sizes[k]
            if k in self.balances and scaled > 0:
                loose, balance = self.balances[k]
                dts[k] = dt = np.zeros(len(data.terms[k].L_tx))
                dt[loose] = [outcome.duals[row] / scaled for row in balance]
        return Solution(d, chi, dts)
