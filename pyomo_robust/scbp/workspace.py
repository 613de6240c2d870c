"""The Pyomo model of the subproblems. Making one takes about as long as solving it."""

from collections import Counter
from typing import Any

from pyomo.core import ConcreteModel, ConstraintList, Objective, Var, VarList


class Workspace:
    """Hands out the variables and constraints of one model, again and again."""

    def __init__(self, decisions: int) -> None:
        self.model = m = ConcreteModel("subproblem")
        m.d = Var(range(decisions), initialize=0.0)
        m.z, m.multiplier, m.slack, m.worst = VarList(), VarList(), VarList(), VarList()
        m.limit, m.lower_level = ConstraintList(), ConstraintList()
        m.objective = Objective(expr=0.0)
        self.d = list(m.d.values())
        self._made: dict[str, list[Any]] = {}
        self._used: Counter[str] = Counter()

    def variable(self, name: str, lower: float | None = None) -> Any:
        """The next variable of this name."""
        made = self._made.setdefault(name, [])
        if self._used[name] == len(made):
            made.append(self.model.component(name).add())
        variable = made[self._used[name]]
        self._used[name] += 1
        variable.lower = lower
        variable.set_value(None)
        return variable

    def constraint(self, name: str, relation: Any) -> Any:
        """The next constraint of this name, with this relation."""
        made, k = self._made.setdefault(name, []), self._used[name]
        if k == len(made):
            made.append(self.model.component(name).add(relation))
        else:
            made[k].set_value(relation)
            made[k].activate()
        self._used[name] += 1
        return made[k]

    def finish(self, objective: Any) -> None:
        """Set the objective, switch off what is left over, and make ready for the next time."""
        self.model.objective.set_value(objective)
        for name in ("limit", "lower_level"):
            for constraint in self._made.get(name, [])[self._used[name] :]:
                constraint.deactivate()
        self._used.clear()
