"""Hand a scaled program to a subsolver: in arrays to Clarabel, as a Pyomo model to any other."""

import math
import time
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyomo.core.base import ConcreteModel, Objective

from pyomo_robust.counterpart.conic import ONE, ConicProgram, Kind, Monomials, joined, terms_of
from pyomo_robust.counterpart.writer import Written, write
from pyomo_robust.status import Stop
from pyomo_robust.subsolvers import Subsolver
from pyomo_robust.subsolvers.clarabel import Clarabel
from pyomo_robust.subsolvers.interior import solve_table
from pyomo_robust.subsolvers.outcome import Status
from pyomo_robust.subsolvers.quadratic import Quadratic
from pyomo_robust.subsolvers.table import Table

# Clarabel aims at 1e-10, which degenerate cones deny it. What it falls back on must be good too,
# and where its last steps spoil the point, it is asked for less.
_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
_REDUCED = {f"reduced_{name}": 1e-8 for name in _TOLERANCES}
_CLARABEL = (_REDUCED, {**_REDUCED, **dict.fromkeys(_TOLERANCES, 1e-8)})


# The first columns, second columns and factors of some monomials.
Listed = tuple[list[int], list[int], list[float]]


class ScaledSolution(NamedTuple):
    """The values of `Posed.columns` and the multipliers of `Posed.rows`, if the solver has them."""

    status: Status
    message: str
    x: list[float] | None = None
    multipliers: list[float] | None = None


class Posed:
    """A program as a solver sees it: the row `goal`, and the `rows` and `columns` with terms."""

    def __init__(self, program: ConicProgram) -> None:
        terms, is_free = program.terms, program.kinds == Kind.FREE
        self.goal = int(np.flatnonzero(is_free)[0])
        live = np.bincount(terms.row, minlength=program.height) > 0
        self.rows = np.flatnonzero(live & ~is_free)
        uses = np.bincount(np.r_[terms.first, terms.second], minlength=program.width)
        self.columns = np.flatnonzero(uses[1:]) + 1
        self._program = program.changed(kinds=np.where(live, program.kinds, Kind.FREE))
        self._x: list[float] = []

    @property
    def model(self) -> ConcreteModel:
        """The Pyomo model, with the solution if there is one. It is written when first needed."""
        return self._written[0]

    @cached_property
    def _written(self) -> tuple[ConcreteModel, Written]:
        model = ConcreteModel("counterpart")
        written = write(self._program, model)
        model.objective = Objective(expr=written.rows[self.goal])
        for column, number in zip(self.columns, self._x):
            written.columns[column].set_value(number, skip_validation=True)
        return model, written

    def solve(self, subsolver: Subsolver, deadline: float) -> ScaledSolution:
        """Solve it, once. Whatever goes wrong comes back as a status and a message."""
        if not len(self._program.terms.row):
            return ScaledSolution("optimal", "Nothing is left to solve.", [], [])
        is_embedded = subsolver.name == "clarabel" and isinstance(subsolver.solver, Clarabel)
        if not is_embedded or self._program.integer.any():
            return self._solve_model(subsolver, deadline)
        try:
            return self._solve_arrays(subsolver.solver.config.solver_options.value(), deadline)
        except Stop:
            raise
        except Exception as error:
            return ScaledSolution("failed", f"{subsolver.name}: {error}")

    def _solve_model(self, subsolver: Subsolver, deadline: float) -> ScaledSolution:
        model, written = self._written
        left = None if math.isinf(deadline) else deadline - time.perf_counter()
        outcome = subsolver.solve(model, left)
        if not outcome.usable:
            return ScaledSolution(outcome.status, outcome.message)
        x = [written.columns[column].value or 0.0 for column in self.columns]
        if outcome.duals is None or self._program.integer.any():
            return ScaledSolution(outcome.status, outcome.message, x)
        multipliers = [-outcome.duals[written.rows[row]] for row in self.rows]
        return ScaledSolution(outcome.status, outcome.message, x, multipliers)

    def _solve_arrays(self, given: dict[str, object], deadline: float) -> ScaledSolution:
        table = _table(self._program, np.r_[self.goal, self.rows], self.columns)
        for options in _CLARABEL:
            if time.perf_counter() >= deadline:
                return ScaledSolution("time_limit", "No time was left for clarabel.")
            status, message, x, multipliers = solve_table(table, {**options, **given}, deadline)
            if status != "failed":
                break
        if status not in ("optimal", "inaccurate"):
            return ScaledSolution(status, message)
        self._x = x
        return ScaledSolution("optimal", message, x, multipliers[1 : 1 + len(self.rows)])


def _table(program: ConicProgram, rows: np.ndarray, columns: np.ndarray) -> Table:
    """These rows, in this order, and then the bounds of these columns."""
    place, index = np.zeros(program.height, dtype=int), np.full(program.width, -1)
    place[rows], index[columns] = np.arange(len(rows)), np.arange(len(columns))
    bounds, is_fixed = _bounds(program, columns, len(rows))
    terms = joined([program.terms._replace(row=place[program.terms.row]), bounds])
    if not np.isfinite(terms.factor).all():
        raise ValueError("The counterpart has a coefficient that is not finite.")
    terms = terms.where(np.argsort(terms.row, kind="stable"))
    terms = terms._replace(first=index[terms.first], second=index[terms.second])
    equality = np.r_[program.kinds[rows] == Kind.EQUALITY, is_fixed]
    constants = np.bincount(terms.row, terms.factor * (terms.first < 0), len(equality))
    linear = terms.where((terms.first >= 0) & (terms.second < 0))
    products = terms.where(terms.second >= 0)
    curved = {
        row: _quadratic(constants[row], _of_row(linear, row), _of_row(products, row))
        for row in np.unique(products.row).tolist()
    }
    nonnegative = program.lower[columns] >= 0
    return Table(linear.row, linear.first, linear.factor, constants, equality, curved, nonnegative)


def _bounds(program: ConicProgram, columns: np.ndarray, start: int) -> tuple[Monomials, np.ndarray]:
    """Rows from `start` on for the finite bounds, and a mask of those that are equalities."""
    lower, upper = program.lower[columns], program.upper[columns]
    is_fixed = lower == upper
    which, side = np.nonzero(np.c_[upper != np.inf, (lower != -np.inf) & ~is_fixed])
    rows, constants = start + np.arange(len(which)), np.c_[-upper, lower][which, side]
    terms = [terms_of(rows, columns[which], 1 - 2 * side), terms_of(rows, ONE, constants)]
    return joined(terms), is_fixed[which]


def _of_row(terms: Monomials, row: int) -> Listed:
    low, high = terms.row.searchsorted([row, row + 1])
    return (
        terms.first[low:high].tolist(),
        terms.second[low:high].tolist(),
        terms.factor[low:high].tolist(),
    )


def _quadratic(constant: float, linear: Listed, products: Listed) -> Quadratic:
    (columns, _, slopes), (larger, smaller, factors) = linear, products
    pairs = zip(smaller, larger)
    return Quadratic(float(constant), dict(zip(columns, slopes)), dict(zip(pairs, factors)))
