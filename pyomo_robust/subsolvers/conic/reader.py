"""Read the expressions of a Pyomo model into a `ConicProgram`."""

import math

import numpy as np
import pyomo.core.expr as EXPR
from pyomo.common.numeric_types import native_numeric_types
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core import value
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.repn import generate_standard_repn

from pyomo_robust.subsolvers.conic.program import ONE, ConicProgram, Kind
from pyomo_robust.subsolvers.embedded import active_parts, continuous_bounds

_VARIABLES = {VarData, ScalarVar}
_SUMS = {EXPR.LinearExpression, EXPR.SumExpression}

Term = tuple[int, int, float]  # two columns, and the factor of their product


class Reading:
    """A model as a `program`, in which column k + 1 is `variables[k]`.

    Row 0 is the objective, and each further row is one side of a constraint. `owners` has the
    component of each row. `signs` has −1 where the row is a lower limit or a maximum, and else 1.
    """

    def __init__(self, model: BlockData) -> None:
        self.variables: list[VarData] = []
        self.owners: list[ComponentData] = []
        self.signs: list[float] = []
        self._columns: dict[int, int] = {}
        self._kinds: list[int] = []
        self._terms: list[Term] = []
        self._counts: list[int] = []
        goal, self.constraints = active_parts(model)
        terms = [] if goal is None else self._read(goal.expr, goal)
        self._add_row(terms, 0.0, 1.0 if goal is None else float(goal.sense), Kind.FREE, goal)
        for constraint in self.constraints:
            lower, body, upper = constraint.to_bounded_expression(True)
            terms, (low, high) = self._read(body, constraint), _limits(lower, upper, constraint)
            if upper is not None:
                kind = Kind.EQUALITY if low == high else Kind.INEQUALITY
                self._add_row(terms, high, 1.0, kind, constraint)
            if lower is not None and low != high:
                self._add_row(terms, low, -1.0, Kind.INEQUALITY, constraint)
        self.program = self._assembled()

    def _add_row(
        self, terms: list[Term], limit: float, sign: float, kind: int, owner: ComponentData
    ) -> None:
        self._terms += [*terms, (ONE, ONE, -limit)]
        self._counts.append(len(terms) + 1)
        self._kinds.append(kind)
        self.signs.append(sign)
        self.owners.append(owner)

    def _assembled(self) -> ConicProgram:
        program = ConicProgram()
        bounds = np.array([_limits(*continuous_bounds(v), v) for v in self.variables])
        program.add_columns("x", len(bounds), *bounds.reshape(-1, 2).T)
        rows = program.add_rows("row", len(self._kinds), self._kinds).repeat(self._counts)
        first, second, factors = np.array(self._terms, dtype=float).T
        program.add(rows, first, factors * np.array(self.signs)[rows], second)
        return program

    def _column(self, variable: VarData) -> int:
        column = self._columns.get(id(variable))
        if column is None:
            self.variables.append(variable)
            column = self._columns[id(variable)] = len(self.variables)
        return column

    def _read(self, expression: NumericValue, owner: ComponentData) -> list[Term]:
        """Sums of monomials and squares are read here, several times faster than Pyomo does."""
        terms: list[Term] = []
        stack, column = [(expression, 1.0)], self._column
        while stack:
            node, factor = stack.pop()
            kind = node.__class__
            if kind is EXPR.MonomialTermExpression:
                node, factor = node.args[1], factor * value(node.args[0])
                kind = node.__class__
            if kind in _VARIABLES and not node.fixed:
                terms.append((column(node), ONE, factor))
            elif kind in _SUMS:
                stack += [(part, factor) for part in reversed(node.args)]
            elif kind in native_numeric_types or kind in _VARIABLES:
                terms.append((ONE, ONE, factor * value(node)))
            elif kind is EXPR.NegationExpression:
                stack.append((node.args[0], -factor))
            elif kind is EXPR.ProductExpression and node.args[0].__class__ in native_numeric_types:
                stack.append((node.args[1], factor * node.args[0]))
            elif product := _product(node):
                terms.append((column(product[1]), column(product[2]), factor * product[0]))
            else:
                terms += [(i, j, factor * c) for i, j, c in self._read_any(node, owner)]
        if not math.isfinite(sum(term[2] for term in terms)):
            raise IncompatibleModelError(f"'{owner.name}' has a coefficient that is not finite.")
        return terms

    def _read_any(self, node: NumericValue, owner: ComponentData) -> list[Term]:
        parts, column = generate_standard_repn(node, quadratic=True), self._column
        if parts.nonlinear_expr is not None:
            raise IncompatibleModelError(
                f"'{owner.name}' is neither linear nor quadratic. Use a nonlinear solver."
            )
        products = zip(parts.quadratic_vars, parts.quadratic_coefs)
        return [
            (ONE, ONE, parts.constant),
            *((column(x), ONE, c) for x, c in zip(parts.linear_vars, parts.linear_coefs)),
            *((column(x), column(y), c) for (x, y), c in products),
        ]


def _limits(lower: float | None, upper: float | None, owner: ComponentData) -> tuple[float, float]:
    if lower != lower or upper != upper:
        raise IncompatibleModelError(f"'{owner.name}' has a bound that is NaN.")
    return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)


def _product(node: NumericValue) -> tuple[float, NumericValue, NumericValue] | None:
    """(c, x, y) if the node is x**2, x*y or (c*x)*y in unfixed variables."""
    coefficient = 1.0
    if node.__class__ is EXPR.PowExpression:
        first, exponent = node.args
        if exponent.__class__ not in native_numeric_types or exponent != 2:
            return None
        second = first
    elif node.__class__ is EXPR.ProductExpression:
        first, second = node.args
        if first.__class__ is EXPR.MonomialTermExpression:
            coefficient, first = value(first.args[0]), first.args[1]
    else:
        return None
    if first.__class__ in _VARIABLES and second.__class__ in _VARIABLES:
        return None if first.fixed or second.fixed else (coefficient, first, second)
    return None
