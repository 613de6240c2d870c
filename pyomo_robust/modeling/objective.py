"""`RobustObjective`: an `Objective` that no other solver can read."""

from collections.abc import Hashable
from typing import NoReturn

from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.objective import Objective, ObjectiveData, ScalarObjective
from pyomo.core.expr import value

from pyomo_robust.modeling.annotations import Expr
from pyomo_robust.modeling.marked import Marked, refuse


class RobustObjectiveData(ObjectiveData):
    """One robust objective."""

    __slots__ = ()

    @property
    def function(self) -> Expr:
        """The expression, which an ordinary objective calls `expr`."""
        return super().args[0]

    def _refuse(self, *_: object) -> NoReturn:
        refuse(self, "function")

    arg = _refuse
    args = property(_refuse)
    expr = property(_refuse, lambda self, expr: self.set_value(expr))

    def __call__(self, exception: bool = True) -> float | None:
        """The value at the model's current point; the worst case is in `results.robust`."""
        return value(self.function, exception=exception)


@ModelComponentFactory.register("Objectives whose worst case over a set is optimised.")
class RobustObjective(Marked, Objective):
    """An objective whose worst case over a set is optimised. It is used as `Objective` is.

    Args:
        expr: The expression. `rule=` gives it by a function instead.
        sense: `minimize` or `maximize`.
        uncertainty: The set, or a rule `(block, *index)` that returns one.
        lambda_bar: As for `RobustConstraint`.
    """

    _ComponentDataClass = RobustObjectiveData

    def __new__(cls, *index: object, **options: object) -> "RobustObjective":
        if cls is RobustObjective:
            scalar = not index or (len(index) == 1 and index[0] is UnindexedComponent_set)
            cls = ScalarRobustObjective if scalar else IndexedRobustObjective
        return super().__new__(cls)

    def __init__(self, *index: object, **options: object) -> None:
        self._take_options("RobustObjective", options)
        Objective.__init__(self, *index, **options)

    def _pprint(self) -> tuple[object, ...]:
        return (
            [*Objective._pprint(self)[0], ("Uncertainty", self.uncertainty)],
            self._data.items(),
            ("Active", "Sense", "Expression"),
            lambda _, data: [data.active, data.sense, data.function],
        )


class ScalarRobustObjective(RobustObjectiveData, RobustObjective, ScalarObjective):
    """A robust objective without an index."""

    def __init__(self, *index: object, **options: object) -> None:
        ObjectiveData.__init__(self, expr=None, component=self)
        RobustObjective.__init__(self, *index, **options)
        self._index = UnindexedComponent_index


class IndexedRobustObjective(RobustObjective):
    """A robust objective for each index, of which one may be active."""

    def add(self, index: Hashable, expr: Expr) -> RobustObjectiveData:
        """Add the objective for one index."""
        return self.__setitem__(index, expr)
