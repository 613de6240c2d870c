"""Turn constraints, objectives and variable bounds into rows."""

import math
from collections.abc import Callable, Iterator

import pyomo.core.expr as EXPR
from pyomo.common.numeric_types import native_types
from pyomo.core.base import Reals
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.gdp import GDP_Error
from pyomo.gdp.util import get_transformed_constraints

from pyomo_robust.errors import RobustModelError
from pyomo_robust.evaluation.walker import nodes_of, number_of
from pyomo_robust.formulation.problem import Row
from pyomo_robust.modeling.annotations import Expr, Leaf
from pyomo_robust.modeling.constraint import RobustConstraintData
from pyomo_robust.modeling.objective import RobustObjectiveData


def relation_of(constraint: ConstraintData) -> RelationalExpression:
    """The relational expression of a plain or robust constraint."""
    return constraint.relation if isinstance(constraint, RobustConstraintData) else constraint.expr


def relaxations_of(constraint: ConstraintData) -> list[ConstraintData]:
    """What a GDP transformation has put in the place of a disjunct's constraint."""
    try:
        return get_transformed_constraints(constraint)
    except GDP_Error:
        return []


def function_of(objective: ObjectiveData) -> Expr:
    """The expression of a plain or robust objective."""
    return objective.function if isinstance(objective, RobustObjectiveData) else objective.expr


def _varies(expr: NumericValue) -> bool:
    return expr.__class__ not in native_types and expr.is_potentially_variable()


def _is_bound(expr: Expr | None, unbounded: float) -> bool:
    # NaN counts: an expression may be undefined at a nominal point that is not in the set.
    return expr is not None and (_varies(expr) or number_of(expr) != unbounded)


def may_be_bound(expr: Expr | None, unbounded: float) -> bool:
    """Whether a side is anything but an infinite number. It evaluates nothing, so it is quick."""
    return expr is not None and (expr.__class__ not in native_types or expr != unbounded)


def is_equality(relation: RelationalExpression) -> bool:
    """Whether it is `a == b`, or a range whose two ends are the same."""
    if relation.__class__ is not EXPR.RangedExpression:
        return relation.__class__ is EXPR.EqualityExpression
    lower, _, upper = relation.args
    both_numbers = lower.__class__ in native_types and upper.__class__ in native_types
    return lower is not None and (lower is upper or (both_numbers and lower == upper))


def constraint_rows(
    constraint: ConstraintData,
    relation: RelationalExpression,
    is_bound: Callable[[Expr | None, float], bool] = _is_bound,
) -> list[Row]:
    """One row for an equality, and one for each finite side of an inequality."""
    arguments = relation.args
    if len(arguments) == 3:
        lower, body, upper = arguments
        if is_equality(relation):
            return [Row(constraint, body, upper, is_equality=True)]
        rows = [Row(constraint, lower, body, dual_sign=1.0)] if is_bound(lower, -math.inf) else []
        return rows + ([Row(constraint, body, upper)] if is_bound(upper, math.inf) else [])
    left, right = arguments
    # A dual is the objective's slope in the bound, and Pyomo takes a constant side as the bound.
    sign = 1.0 if not _varies(left) and _varies(right) else -1.0
    if relation.__class__ is EXPR.EqualityExpression:
        return [Row(constraint, left, right, is_equality=True, dual_sign=sign)]
    if is_bound(left, -math.inf) and is_bound(right, math.inf):
        return [Row(constraint, left, right, dual_sign=sign)]
    return []


def objective_row(objective: ObjectiveData) -> Row:
    """The function to minimise."""
    function = function_of(objective)
    left, right = (function, 0) if objective.is_minimizing() else (0, function)
    return Row(objective, left, right, is_objective=True)


def _sides(bound: Expr, join: type[MaxExpression | MinExpression]) -> Iterator[Expr]:
    """Pyomo joins a variable's bound with its domain's by max or min; each is a row."""
    if isinstance(bound, join):
        for argument in bound.args:
            yield from _sides(argument, join)
    else:
        yield bound


def plain_bounds(variable: VarData) -> tuple[float, float] | None:
    """A variable's bounds if both are ordinary numbers or absent, which is quick to read."""
    lower, upper = variable.lower, variable.upper
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    if lower.__class__ in (int, float) and upper.__class__ in (int, float):
        return (lower, upper) if lower < math.inf and upper > -math.inf else None
    return None


def bound_rows(variable: VarData) -> list[Row]:
    """One row for each finite bound of a variable and of its domain."""
    # Most states have none, and `bounds` would evaluate one that may be undefined here.
    if variable._lb is None and variable._ub is None and variable.domain is Reals:
        return []
    lower = [b for b in _sides(variable.lower, MaxExpression) if _is_bound(b, -math.inf)]
    upper = [b for b in _sides(variable.upper, MinExpression) if _is_bound(b, math.inf)]
    return [Row(variable, b, variable, dual_sign=1.0) for b in lower] + [
        Row(variable, variable, b) for b in upper
    ]


def leaves_of(expr: object) -> list[Leaf]:
    """The variables and mutable parameters in an expression, each once."""
    nodes = nodes_of(expr, into_params=True)
    return [node for node in nodes if node.is_variable_type() or node.is_parameter_type()]


def has_symbolic_bound(variable: VarData) -> bool:
    """Whether a bound is a parameter or an expression. Quick enough to ask of every variable."""
    return variable._lb.__class__ not in native_types or variable._ub.__class__ not in native_types


def bound_value(variable: VarData, bound: Expr) -> float:
    """The value of a bound that the uncertainty does not move."""
    number = number_of(bound)
    if not math.isfinite(number):
        raise RobustModelError(
            f"The bound '{bound}' of '{variable.name}' has no finite value. Give it one."
        )
    return number
