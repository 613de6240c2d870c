"""What `sweep` returns: the optimum and the design at each scale."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.results import Results
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from pyomo_robust.errors import RobustModelError
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.modeling.annotations import Leaf
from pyomo_robust.modeling.rule import DecisionRule
from pyomo_robust.modeling.stages import Adjustable
from pyomo_robust.modeling.values import assign
from pyomo_robust.tables import Tabular
from pyomo_robust.wording import counted

if TYPE_CHECKING:
    from pandas import DataFrame

TABLE_DECISIONS = 6
NOISE = 1e-9  # of the largest number in a column; a smaller one is printed as 0


@dataclass(frozen=True, eq=False)
class PlainSolution:
    """One solve in plain numbers, whose order is that of a `Layout`."""

    status: str
    message: str
    objective: float = np.nan
    values: list[float | None] = field(default_factory=list)
    rules: list[tuple[list[int], tuple[float, ...], dict[tuple[int, ...], float]]] = field(
        default_factory=list
    )


@dataclass(frozen=True, eq=False)
class Layout:
    """The parts of a model that a solution refers to. A worker's copy has them in the same order.

    `adjustables` pairs each adjustable variable with its `Adjustable`.
    """

    objective: ObjectiveData | None
    decisions: list[VarData]
    states: list[VarData]
    params: list[Leaf]
    adjustables: list[tuple[VarData, Adjustable]]

    @classmethod
    def of(cls, formulation: Formulation) -> "Layout":
        ours = {id(c) for rule in formulation.rules for c in rule.coefficients}
        ours |= {id(epigraph.variable) for epigraph in formulation.epigraphs}
        return cls(
            formulation.objective,
            [variable for variable in formulation.decisions if id(variable) not in ours],
            formulation.states,
            formulation.params,
            [(rule.variable, rule.component) for rule in formulation.rules],
        )

    def outcome(self, results: Results) -> PlainSolution:
        """The outcome of a solve that ended in a solution."""
        found = results.solution_loader.get_vars()
        # A decision that only gives a set its size drops out at the scale 0.
        values = [found.get(v, v.value) for v in (*self.decisions, *self.states)]
        position = {id(param): k for k, param in enumerate(self.params)}
        rules = [
            ([position[id(param)] for param in rule.params], rule.center, rule.coefficients)
            for rule in (results.rules[variable] for variable, _ in self.adjustables)
        ]
        return PlainSolution("optimal", results.message, results.incumbent_objective, values, rules)

    def load(self, outcome: PlainSolution) -> None:
        """Put a solution into the model, with its decision rules."""
        assign([*self.decisions, *self.states], outcome.values)
        for _, adjustable in self.adjustables:
            adjustable.rules = []
        for (variable, adjustable), (on, center, terms) in zip(self.adjustables, outcome.rules):
            params = tuple(self.params[k] for k in on)
            adjustable.rules.append(DecisionRule(variable, params, center, dict(terms)))


class Sweep(Tabular):
    """One entry for each scale, in the order given.

    Attributes:
        scales: The factors on the sets.
        objectives: The optimal values, in the worst case if the objective is marked. NaN where
            there is no solution.
        statuses: "optimal", or the name of another of Pyomo's termination conditions.
        messages: The solver's messages.
        decisions: Maps from each decision to its value. NaN where there is no solution.
        objective: The model's objective, or None.
    """

    def __init__(self, scales: list[float], outcomes: list[PlainSolution], layout: Layout) -> None:
        self._outcomes, self._layout, self.objective = outcomes, layout, layout.objective
        self.scales = np.array(scales)
        self.objectives = np.array([outcome.objective for outcome in outcomes])
        self.statuses = [outcome.status for outcome in outcomes]
        self.messages = [outcome.message for outcome in outcomes]
        unknown = [np.nan] * len(layout.decisions)
        self.decisions = [
            ComponentMap(zip(layout.decisions, outcome.values or unknown)) for outcome in outcomes
        ]

    @property
    def failures(self) -> int:
        """The number of scales without a solution."""
        return sum(status != "optimal" for status in self.statuses)

    def load(self, scale: float) -> None:
        """Put the design for one of the scales into the model. Its sets keep their full size."""
        k = int(np.abs(self.scales - scale).argmin())
        if not np.isclose(self.scales[k], scale, rtol=1e-9, atol=0):
            raise RobustModelError(
                f"The sweep has no scale {scale}. Give one of {self.scales.tolist()}."
            )
        if self.statuses[k] != "optimal":
            raise RobustModelError(f"The scale {scale} has no solution to load. {self.messages[k]}")
        self._layout.load(self._outcomes[k])

    def failure_message(self) -> str:
        """Which scales have no solution, and why the first has none; empty if all have one."""
        failed = [k for k, status in enumerate(self.statuses) if status != "optimal"]
        if not failed:
            return ""
        scales = [f"{self.scales[k]:g}" for k in failed]
        where = f"these scales: {', '.join(scales)}. At {scales[0]}:"
        where = where if len(scales) > 1 else f"the scale {scales[0]}."
        return f"The objective is NaN for lack of a solution at {where} {self.messages[failed[0]]}"

    def to_dataframe(self) -> "DataFrame":
        """A pandas DataFrame with a row for each scale, and a column for each decision."""
        import pandas

        columns = ["objective", "status", "message"]
        # Quotes keep a variable that is called `status` apart from that column.
        own = [variable.name for variable in self._layout.decisions]
        columns += [f"'{name}'" if name in columns else name for name in own]
        fields = zip(self.objectives, self.statuses, self.messages, self.decisions)
        records = [[*head, *decisions.values()] for *head, decisions in fields]
        return pandas.DataFrame(records, pandas.Index(self.scales, name="scale"), columns)

    def _table(self, rows: int | None) -> tuple[list[list[str]], list[str]]:
        shown = self._layout.decisions if len(self._layout.decisions) <= TABLE_DECISIONS else []
        lines = [["scale", "objective", "status", *(variable.name for variable in shown)]]
        objectives = _column(self.objectives, 0.0, 7)
        designs = [
            _column([own[variable] for own in self.decisions], variable.value, 6)
            for variable in shown
        ]
        cells = zip(self.scales[:rows], objectives, self.statuses, *designs)
        lines += [[f"{scale:g}", *rest] for scale, *rest in cells]
        hidden = len(self.scales) + 1 - len(lines)
        notes = [f"and {counted(hidden, 'more scale')}"] if hidden else []
        return lines, notes + [self.failure_message()] * bool(self.failures)


def _column(numbers: Iterable[float], typical: float | None, digits: int) -> list[str]:
    """The cells of a column. Its scale is that of its largest number, or of a typical one."""
    column = np.fromiter(numbers, float)
    noise = NOISE * np.fmax.reduce(np.abs(column), initial=abs(typical or 0.0))
    column[np.abs(column) <= noise] = 0.0
    return [" -" if np.isnan(number) else f"{number: .{digits}g}" for number in column]
