"""Put a solution into the user's model."""

from collections.abc import Sequence

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.core import Constraint
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.staleflag import StaleFlagManager

from pyomo_robust.formulation.inventory import BLOCKS
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.formulation.rules import fitted
from pyomo_robust.modeling.marks import Marks
from pyomo_robust.modeling.stages import Adjustable
from pyomo_robust.modeling.values import assign
from pyomo_robust.names import ByName
from pyomo_robust.scbp.finish.ending import Solution
from pyomo_robust.solver.stored import Rules, StoredLoader


class Loader(SolutionLoader):
    """The decisions, the nominal states, the decision rules and the duals of one solution.

    It holds nothing of the solver. Pickled, it holds nothing of the model either.
    """

    def __init__(
        self, formulation: Formulation, solution: Solution, indicators: ComponentMap
    ) -> None:
        self._pyomo_model = formulation.model
        ours = {id(c) for rule in formulation.rules for c in rule.coefficients}
        ours |= {id(epigraph.variable) for epigraph in formulation.epigraphs}
        ours |= set(map(id, indicators))
        self.variables = [
            v for v in formulation.decisions if id(v) not in ours
        ] + formulation.states

        def read(variables: Sequence[VarData]) -> list[float]:
            return (solution.values[formulation.walker.slots_of(variables)] + 0.0).tolist()

        self.values = read(self.variables) + list(indicators.values())
        self.variables += indicators
        self._rules = [(r.component, fitted(r, read(r.coefficients))) for r in formulation.rules]
        self.rules = Rules((rule.variable, rule) for _, rule in self._rules)
        self._duals = None if solution.multipliers is None else _duals(formulation, solution)

    def __reduce__(self) -> tuple[type, tuple[ByName, ByName]]:
        return StoredLoader, (ByName(self.get_vars().items()), ByName(self.get_duals().items()))

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Sequence[VarData] | None = None) -> ComponentMap:
        values = ComponentMap(zip(self.variables, self.values))
        if vars_to_load is None:
            return values
        return ComponentMap((v, values[v]) for v in vars_to_load if v in values)

    def load_vars(self, vars_to_load: Sequence[VarData] | None = None) -> None:
        if vars_to_load is not None:
            super().load_vars(vars_to_load)
            return
        StaleFlagManager.mark_all_as_stale()
        before = [variable.value for variable in self.variables]
        try:
            assign(self.variables, self.values)
        except BaseException:  # Ctrl-C: all of the solution, or none of it
            assign(self.variables, before)
            raise
        StaleFlagManager.mark_all_as_stale(delayed=True)
        self.load_rules()

    def load_rules(self) -> None:
        """Store each decision rule on its `Adjustable`."""
        for adjustable in self._pyomo_model.component_objects(Adjustable, active=True):
            adjustable.rules = []
        for adjustable, rule in self._rules:
            adjustable.rules.append(rule)

    def get_duals(
        self, cons_to_load: Sequence[ConstraintData] | None = None
    ) -> dict[ConstraintData, float]:
        """The slope of the optimal value in each constraint's bound, as Ipopt gives it."""
        if self._duals is None:
            return {}
        active = self._pyomo_model.component_data_objects(Constraint, True, descend_into=BLOCKS)
        duals = {constraint: 0.0 for constraint in active if not isinstance(constraint, Marks)}
        for source, dual in zip(*self._duals):
            if source.ctype is Constraint and source in duals:
                duals[source] += dual
        return duals if cons_to_load is None else {c: duals[c] for c in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[VarData] | None = None) -> ComponentMap:
        """None are given."""
        return ComponentMap()


def _duals(formulation: Formulation, solution: Solution) -> tuple[list[ComponentData], list[float]]:
    """The source of each row and equation, and its share of that source's dual."""
    rows, multipliers = formulation.rows, solution.multipliers
    assert multipliers is not None
    if solution.equation_multipliers is not None:
        rows = rows + formulation.equations
        multipliers = np.concatenate([multipliers, solution.equation_multipliers])
    shares = [formulation.sense * r.dual_sign * chi for r, chi in zip(rows, multipliers.tolist())]
    return [row.source for row in rows], shares
