"""Turn constraints, objectives and variable bounds into rows."""

import math
from collections.abc import Iterator
from typing import Any

import pyomo.core.expr as EXPR
from pyomo.common.numeric_types import native_types
from pyomo.core.base import Reals
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_robust.errors import RobustModelError
from pyomo_robust.evaluation.walker import nodes_of, number_of
from pyomo_robust.formulation.problem import Row
from pyomo_robust.modeling.constraint import RobustConstraintData
from pyomo_robust.modeling.objective import RobustObjectiveData


def relation_of(constraint: Any) -> Any:
    """The relational expression of a plain or robust constraint."""
    return constraint.relation if isinstance(constraint, RobustConstraintData) else constraint.expr


def function_of(objective: Any) -> Any:
    """The expression of a plain or robust objective."""
    return objective.function if isinstance(objective, RobustObjectiveData) else objective.expr


def _varies(expr: Any) -> bool:
    return expr.__class__ not in native_types and expr.is_potentially_variable()


def _is_bound(expr: Any, unbounded: float) -> bool:
    # NaN counts: an expression may be undefined at a nominal point that is not in the set.
    return expr is not None and (_varies(expr) or number_of(expr) != unbounded)


def constraint_rows(constraint: Any, relation: Any) -> list[Row]:
    """One row for an equality, and one for each finite side of an inequality."""
    if relation.nargs() == 3:
        lower, body, upper = relation.args
        both_numbers = lower.__class__ in native_types and upper.__class__ in native_types
        if lower is not None and (lower is upper or (both_numbers and lower == upper)):
            return [Row(constraint, body, upper, is_equality=True)]
        rows = [Row(constraint, lower, body, dual_sign=1.0)] if _is_bound(lower, -math.inf) else []
        return rows + ([Row(constraint, body, upper)] if _is_bound(upper, math.inf) else [])
    left, right = relation.args
    # A dual is the objective's slope in the bound, and Pyomo takes a constant side as the bound.
    sign = 1.0 if not _varies(left) and _varies(right) else -1.0
    if relation.__class__ is EXPR.EqualityExpression:
        return [Row(constraint, left, right, is_equality=True, dual_sign=sign)]
    if _is_bound(left, -math.inf) and _is_bound(right, math.inf):
        return [Row(constraint, left, right, dual_sign=sign)]
    return []


def objective_row(objective: Any) -> Row:
    """The function to minimise."""
    function = function_of(objective)
    left, right = (function, 0) if objective.is_minimizing() else (0, function)
    return Row(objective, left, right, is_objective=True)


def _sides(bound: Any, join: Any) -> Iterator[Any]:
    """Pyomo joins a variable's bound with its domain's by max or min; each is a row."""
    if isinstance(bound, join):
        for argument in bound.args:
            yield from _sides(argument, join)
    else:
        yield bound


def plain_bounds(variable: Any) -> tuple[float, float] | None:
    """A variable's bounds if both are ordinary numbers or absent, which is quick to read."""
    lower, upper = variable.lower, variable.upper
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    if lower.__class__ in (int, float) and upper.__class__ in (int, float):
        return (lower, upper) if lower < math.inf and upper > -math.inf else None
    return None


def bound_rows(variable: Any) -> list[Row]:
    """One row for each finite bound of a variable and of its domain."""
    # Most states have none, and `bounds` would evaluate one that may be undefined here.
    if variable._lb is None and variable._ub is None and variable.domain is Reals:
        return []
    lower = [b for b in _sides(variable.lower, MaxExpression) if _is_bound(b, -math.inf)]
    upper = [b for b in _sides(variable.upper, MinExpression) if _is_bound(b, math.inf)]
    return [Row(variable, b, variable, dual_sign=1.0) for b in lower] + [
        Row(variable, variable, b) for b in upper
    ]


def leaves_of(expr: Any) -> list[Any]:
    """The variables and mutable parameters in an expression, each once."""
    nodes = nodes_of(expr, into_params=True)
    return [node for node in nodes if node.is_variable_type() or node.is_parameter_type()]


def has_symbolic_bound(variable: Any) -> bool:
    """Whether a bound is a parameter or an expression. Quick enough to ask of every variable."""
    return variable._lb.__class__ not in native_types or variable._ub.__class__ not in native_types


def bound_value(variable: Any, bound: Any) -> float:
    """The value of a bound that the uncertainty does not move."""
    number = number_of(bound)
    if not math.isfinite(number):
        raise RobustModelError(
            f"The bound '{bound}' of '{variable.name}' has no finite value. Give it one."
        )
    return number
