"""`RobustConstraint`: a `Constraint` that no other solver can read.

It keeps the ctype `Constraint`, so that pyomo.dae expands it and no writer skips it. Every way in
which a writer reads a constraint raises instead.
"""

import math
import sys
from collections.abc import Hashable
from typing import NoReturn, TextIO

from pyomo.common.formatting import tabular_writer
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.constraint import Constraint, ConstraintData, ScalarConstraint
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.expr import as_numeric, value
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_robust.modeling.annotations import Expr
from pyomo_robust.modeling.marked import Marked, refuse


class RobustConstraintData(ConstraintData):
    """One robust constraint."""

    __slots__ = ()

    @property
    def relation(self) -> RelationalExpression:
        """The relational expression, which an ordinary constraint calls `expr`."""
        return self._expr

    def _refuse(self, evaluate_bounds: bool = False) -> NoReturn:
        refuse(self, "relation")

    to_bounded_expression = _refuse
    expr = body = property(_refuse)

    def parts(self) -> tuple[Expr | None, Expr, Expr | None]:
        """The lower bound, the body and the upper bound; None where there is no bound."""
        if self.relation.nargs() == 3:
            return self.relation.args
        return ConstraintData.to_bounded_expression(self)

    # The bounds are of no use to a solver without the body, and tools that count rows read them.

    @property
    def lower(self) -> NumericValue | None:
        """The lower bound as an expression, or None."""
        return _numeric(self.parts()[0])

    @property
    def upper(self) -> NumericValue | None:
        """The upper bound as an expression, or None."""
        return _numeric(self.parts()[2])

    @property
    def lb(self) -> float | None:
        """The value of the lower bound at the model's current point, or None."""
        return _finite(self.lower)

    @property
    def ub(self) -> float | None:
        """The value of the upper bound at the model's current point, or None."""
        return _finite(self.upper)

    @property
    def equality(self) -> bool:
        """Whether both bounds are the same."""
        return ConstraintData(self.relation).equality

    def lslack(self) -> float:
        """The distance above the lower bound, at the model's current point."""
        return math.inf if self.lb is None else value(self.parts()[1]) - self.lb

    def uslack(self) -> float:
        """The distance below the upper bound, at the model's current point."""
        return math.inf if self.ub is None else self.ub - value(self.parts()[1])

    def slack(self) -> float:
        """The distance to the nearer bound, at the model's current point."""
        return min(self.lslack(), self.uslack())

    def __call__(self, exception: bool = True) -> float | None:
        """The value of the body at the model's current point."""
        return value(self.parts()[1], exception=exception)


def _numeric(bound: Expr | None) -> NumericValue | None:
    return None if bound is None else as_numeric(bound)


def _finite(bound: Expr | None) -> float | None:
    return None if bound is None or math.isinf(value(bound)) else value(bound)


@ModelComponentFactory.register("Constraints that hold for every point of an uncertainty set.")
class RobustConstraint(Marked, Constraint):
    """A constraint that holds for every point of a set. It is used as `Constraint` is.

    Args:
        *index: The index sets, if any.
        expr: The relation. `rule=` gives it by a function instead.
        uncertainty: The set, or a rule `(block, *index)` that returns one.
        lambda_bar: None for the exact problem. A number, an expression in the decisions or
            `"interval"` gives the paper's overestimated problem with that curvature bound.
    """

    _ComponentDataClass = RobustConstraintData

    def __new__(cls, *index: object, **options: object) -> "RobustConstraint":
        if cls is RobustConstraint:
            scalar = not index or (len(index) == 1 and index[0] is UnindexedComponent_set)
            cls = ScalarRobustConstraint if scalar else IndexedRobustConstraint
        return super().__new__(cls)

    def __init__(self, *index: object, **options: object) -> None:
        self._take_options("RobustConstraint", options)
        Constraint.__init__(self, *index, **options)

    def _pprint(self) -> tuple[object, ...]:
        header = [*Constraint._pprint(self)[0], ("Uncertainty", self.uncertainty)]

        def row(_: Hashable, data: RobustConstraintData) -> list[object]:
            lower, body, upper = data.parts()
            lower, upper = "-Inf" if lower is None else lower, "+Inf" if upper is None else upper
            return [lower, body, upper, data.active]

        return header, self._data.items(), ("Lower", "Body", "Upper", "Active"), row

    def display(self, prefix: str = "", ostream: TextIO | None = None) -> None:
        """Print the values at the model's current point."""
        if not self.active:
            return
        ostream = ostream or sys.stdout
        ostream.write(f"{prefix}{self.local_name} : Size={len(self)}\n")
        tabular_writer(
            ostream,
            prefix + "    ",
            ((index, data) for index, data in self._data.items() if data.active),
            ("Lower", "Body", "Upper"),
            lambda _, data: [value(part, exception=False) for part in data.parts()],
        )


class ScalarRobustConstraint(RobustConstraintData, RobustConstraint, ScalarConstraint):
    """A robust constraint without an index."""

    def __init__(self, *index: object, **options: object) -> None:
        ConstraintData.__init__(self, component=self)
        RobustConstraint.__init__(self, *index, **options)
        self._index = UnindexedComponent_index


class IndexedRobustConstraint(RobustConstraint):
    """A robust constraint for each index."""

    def add(self, index: Hashable, expr: RelationalExpression | tuple) -> RobustConstraintData:
        """Add the constraint for one index."""
        return self.__setitem__(index, expr)
