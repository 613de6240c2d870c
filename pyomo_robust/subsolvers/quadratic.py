"""Read a Pyomo model as a quadratically constrained quadratic program, in plain numbers."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pyomo.core.expr as EXPR
from pyomo.common.numeric_types import native_numeric_types
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core import value
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.repn import generate_standard_repn

from pyomo_robust.subsolvers.embedded import active_parts, continuous_bounds

_VARIABLES = {VarData, ScalarVar}
_SUMS = {EXPR.LinearExpression, EXPR.SumExpression}


@dataclass(slots=True)
class Quadratic:
    """constant + Σ linear[i] xᵢ + Σ products[i, j] xᵢ xⱼ, with i ≤ j."""

    constant: float
    linear: dict[int, float]
    products: dict[tuple[int, int], float]

    def at(self, x: Sequence[float]) -> float:
        """The value at a point."""
        return (
            self.constant
            + sum(c * x[i] for i, c in self.linear.items())
            + sum(c * x[i] * x[j] for (i, j), c in self.products.items())
        )


@dataclass(slots=True)
class Relation:
    """body ≤ 0, or body = 0: one side of the constraint or variable `owner`.

    `sign` is 1 if the body is the owner less its bound, and −1 if it is the bound less the owner.
    """

    body: Quadratic
    equality: bool
    owner: ComponentData
    sign: float


class QuadraticProgram:
    """Minimise `objective` subject to `relations`. `sense` is −1 if the model maximises."""

    def __init__(self, model: BlockData) -> None:
        self.variables: list[VarData] = []
        self.relations: list[Relation] = []
        self.nonnegative: list[bool] = []
        self._columns: dict[int, int] = {}
        self.goal, self.constraints = active_parts(model)
        self.sense = 1.0 if self.goal is None else float(self.goal.sense)
        self.objective = self._read(0 if self.goal is None else self.goal.expr, self.goal)
        if self.sense < 0:
            self.objective = _negated(self.objective, 0.0)
        for constraint in self.constraints:
            lower, body, upper = constraint.to_bounded_expression(True)
            self._relate(self._read(body, constraint), lower, upper, constraint)
        for column, variable in enumerate(self.variables):
            lower, upper = continuous_bounds(variable)
            self.nonnegative.append(lower is not None and lower >= 0)
            if lower is not None or upper is not None:
                self._relate(Quadratic(0.0, {column: 1.0}, {}), lower, upper, variable)

    def _relate(
        self, body: Quadratic, lower: float | None, upper: float | None, owner: ComponentData
    ) -> None:
        if lower != lower or upper != upper:
            raise IncompatibleModelError(f"'{owner.name}' has a bound that is NaN.")
        if upper is not None:
            excess = Quadratic(body.constant - float(upper), body.linear, body.products)
            self.relations.append(Relation(excess, lower == upper, owner, 1.0))
        if lower is not None and lower != upper:
            self.relations.append(Relation(_negated(body, float(lower)), False, owner, -1.0))

    def _column(self, variable: VarData) -> int:
        column = self._columns.get(id(variable))
        if column is None:
            column = self._columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return column

    def _read(self, expression: NumericValue, owner: ComponentData) -> Quadratic:
        """Sums of monomials and squares are read here, several times faster than Pyomo does."""
        result = Quadratic(0.0, {}, {})
        stack = [(expression, 1.0)]
        while stack:
            node, factor = stack.pop()
            kind = node.__class__
            if kind in _SUMS:
                self._add_terms(result, node.args, factor, stack)
            elif kind in _VARIABLES or kind is EXPR.MonomialTermExpression:
                self._add_terms(result, (node,), factor, stack)
            elif kind in native_numeric_types:
                result.constant += factor * node
            elif kind is EXPR.NegationExpression:
                stack.append((node.args[0], -factor))
            elif kind is EXPR.ProductExpression and node.args[0].__class__ in native_numeric_types:
                stack.append((node.args[1], factor * node.args[0]))
            elif product := _product(node):
                self._add_product(result, product[1], product[2], factor * product[0])
            else:
                self._add_any(result, node, factor, owner)
        total = result.constant + sum(result.linear.values()) + sum(result.products.values())
        if not math.isfinite(total):
            raise IncompatibleModelError(f"'{owner.name}' has a coefficient that is not finite.")
        result.products = {pair: c for pair, c in result.products.items() if c}
        return result

    def _add_terms(
        self,
        result: Quadratic,
        terms: Iterable[NumericValue],
        factor: float,
        rest: list[NumericValue],
    ) -> None:
        linear, columns = result.linear, self._columns
        for term in terms:
            if term.__class__ is EXPR.MonomialTermExpression:
                coefficient, variable = term.args
                if coefficient.__class__ is not float:
                    coefficient = float(value(coefficient))
            elif term.__class__ in _VARIABLES:
                coefficient, variable = 1.0, term
            else:
                rest.append((term, factor))
                continue
            column = columns.get(id(variable))
            if column is None:
                if variable.fixed:
                    result.constant += factor * coefficient * value(variable)
                    continue
                column = self._column(variable)
            linear[column] = linear.get(column, 0.0) + factor * coefficient

    def _add_product(
        self, result: Quadratic, first: NumericValue, second: NumericValue, coefficient: float
    ) -> None:
        i, j = self._column(first), self._column(second)
        pair = (i, j) if i <= j else (j, i)
        result.products[pair] = result.products.get(pair, 0.0) + coefficient

    def _add_any(
        self, result: Quadratic, node: NumericValue, factor: float, owner: ComponentData
    ) -> None:
        parts = generate_standard_repn(node, quadratic=True)
        if parts.nonlinear_expr is not None:
            raise IncompatibleModelError(
                f"'{owner.name}' is neither linear nor quadratic. Use a nonlinear solver."
            )
        result.constant += factor * parts.constant
        for variable, coefficient in zip(parts.linear_vars, parts.linear_coefs):
            column = self._column(variable)
            result.linear[column] = result.linear.get(column, 0.0) + factor * coefficient
        for (first, second), coefficient in zip(parts.quadratic_vars, parts.quadratic_coefs):
            self._add_product(result, first, second, factor * coefficient)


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


def _negated(body: Quadratic, offset: float) -> Quadratic:
    """offset − body."""
    return Quadratic(
        offset - body.constant,
        {column: -c for column, c in body.linear.items()},
        {pair: -c for pair, c in body.products.items()},
    )
