"""What a pickled result keeps of a solution: numbers, under the names of the components."""

from collections.abc import Collection, Mapping, MutableMapping, Sequence
from typing import NoReturn

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_robust.errors import RobustModelError
from pyomo_robust.modeling.annotations import Leaf
from pyomo_robust.modeling.rule import DecisionRule
from pyomo_robust.modeling.values import assign
from pyomo_robust.names import ByName, Name


class StoredRule(DecisionRule):
    """A parameter that a point leaves out is at the centre, since there is no model to ask."""

    @property
    def linear(self) -> MutableMapping:
        return ByName(
            (name, self.coefficients.get((k,), 0.0)) for k, name in enumerate(self.params)
        )

    @property
    def expr(self) -> NoReturn:
        raise RobustModelError(
            f"The rule of '{self.variable}' was pickled without its model, so it has no "
            "expression. Call it with a point, or read its coefficients."
        )

    def __call__(
        self, point: Mapping[Leaf | str, float] | Collection[float] | float | None = None
    ) -> float:
        if point is None or isinstance(point, Mapping):
            given = ByName((point or {}).items())
            point = [given.get(name, center) for name, center in zip(self.params, self.center)]
        return super().__call__(point)

    def __str__(self) -> str:
        return repr(self)


class Rules(ComponentMap):
    """`results.rules`: the decision rule of each adjustable variable."""

    def __reduce__(self) -> tuple[type, tuple[dict[Name, StoredRule]]]:
        rules = (
            StoredRule(Name.of(r.variable), tuple(map(Name.of, r.params)), r.center, r.coefficients)
            for r in self.values()
        )
        return ByName, ({rule.variable: rule for rule in rules},)


class StoredLoader(SolutionLoader):
    """It has no model, so it loads only the variables that it is given."""

    def __init__(self, values: ByName, duals: ByName) -> None:
        self.values, self.duals = values, duals

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Sequence[VarData] | None = None) -> MutableMapping:
        return _of(self.values, vars_to_load)

    def get_duals(self, cons_to_load: Sequence[ConstraintData] | None = None) -> MutableMapping:
        return _of(self.duals, cons_to_load)

    def get_reduced_costs(self, vars_to_load: Sequence[VarData] | None = None) -> MutableMapping:
        """None are given."""
        return ComponentMap()

    def load_vars(self, vars_to_load: Sequence[VarData] | None = None) -> None:
        if vars_to_load is None:
            raise RobustModelError(
                "These results were pickled, and hold no model. Name the variables, as in "
                "load_vars(model.component_data_objects(Var))."
            )
        values = self.get_vars(vars_to_load)
        assign(values.keys(), values.values())


def _of(numbers: ByName, components: Sequence[ComponentData] | None) -> MutableMapping:
    if components is None:
        return ByName(numbers)
    return ComponentMap((each, numbers[each]) for each in components if each in numbers)
