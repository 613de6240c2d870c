"""Put a solution into the user's model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.core import Constraint
from pyomo.core.staleflag import StaleFlagManager

from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.formulation.rules import fitted
from pyomo_robust.modeling.marks import Marks
from pyomo_robust.modeling.stages import Adjustable
from pyomo_robust.modeling.values import assign
from pyomo_robust.scbp.ending import Solution


class Loader(SolutionLoader):
    """The decisions, the nominal states, the decision rules and the duals of one solution."""

    def __init__(self, formulation: Formulation, solution: Solution) -> None:
        self._pyomo_model = formulation.model
        self.formulation, self.solution = formulation, solution
        ours = {id(c) for rule in formulation.rules for c in rule.coefficients}
        ours |= {id(epigraph.variable) for epigraph in formulation.epigraphs}
        self.variables = [
            v for v in formulation.decisions if id(v) not in ours
        ] + formulation.states
        self.values = self._read(self.variables)
        self.rules = ComponentMap(
            (rule.variable, fitted(rule, self._read(rule.coefficients)))
            for rule in formulation.rules
        )

    def _read(self, variables: Sequence[Any]) -> list[float]:
        return (self.solution.values[self.formulation.walker.slots_of(variables)] + 0.0).tolist()

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        values = ComponentMap(zip(self.variables, self.values))
        if vars_to_load is None:
            return values
        return ComponentMap((v, values[v]) for v in vars_to_load if v in values)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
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
        for rule in self.formulation.rules:
            rule.component.rules.append(self.rules[rule.variable])

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        """The slope of the optimal value in each constraint's bound, as Ipopt gives it."""
        formulation, solution = self.formulation, self.solution
        if solution.multipliers is None:
            return {}
        active = self._pyomo_model.component_data_objects(Constraint, active=True)
        duals = {constraint: 0.0 for constraint in active if not isinstance(constraint, Marks)}
        for rows, multipliers in (
            (formulation.rows, solution.multipliers),
            (formulation.equations, solution.equation_multipliers),
        ):
            for row, chi in zip(rows, np.zeros(0) if multipliers is None else multipliers):
                if row.source.ctype is Constraint and row.source in duals:
                    duals[row.source] += float(formulation.sense * row.dual_sign * chi)
        return duals if cons_to_load is None else {c: duals[c] for c in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        """None are given."""
        return ComponentMap()
