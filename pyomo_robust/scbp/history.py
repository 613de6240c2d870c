"""The record of one iteration, for `results.history`, the log and `iterations`."""

from dataclasses import dataclass, field
from types import FunctionType
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_robust.lower.problem import Problem
from pyomo_robust.scbp.iterate import Iterate
from pyomo_robust.scbp.line_search import Move


class _Deferred:
    """A field that may be given a function in place of its value. Reading it calls that."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, instance: Any, given: Any) -> None:
        vars(instance)[self.name] = None if given is self else given

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        given = None if instance is None else vars(instance)[self.name]
        return given() if isinstance(given, FunctionType) else given


@dataclass(frozen=True, eq=False)
class Iteration:
    """One step, and the point that it led to.

    Attributes:
        number: Counts from 1. A start that needs no step is recorded as number 0.
        objective: The objective at the new point, in the model's own sense.
        kkt: The relative KKT error there.
        step_length: The share of the step that the line search took.
        violation: The largest violation at the known worst cases.
        step_size: The largest change in a decision.
        cases: The number of lower-level problems.
        kind: "newton", "qcqp", "elastic" or "counterpart".
        subproblem: The convex QCQP behind the step, as a solved Pyomo model. Only `iterations`
            keeps it; in `results.history` it is None.
    """

    number: int
    objective: float
    kkt: float
    step_length: float
    violation: float
    step_size: float
    cases: int
    kind: str
    subproblem: Any = field(default=_Deferred(), repr=False)
    _variables: list[Any] = field(default_factory=list, repr=False)
    _x: Any = field(default=(), repr=False)
    _points: list[tuple[Any, Any, np.ndarray]] = field(default_factory=list, repr=False)

    @property
    def decisions(self) -> ComponentMap:
        """The value of each decision at the new point."""
        return ComponentMap(zip(self._variables, map(float, self._x)))

    @property
    def worst_cases(self) -> ComponentMap:
        """For each robust component: its lower-level points, as maps from parameter to value."""
        found = ComponentMap()
        for source, params, values in self._points:
            found.setdefault(source, []).append(ComponentMap(zip(params, values.tolist())))
        return found


def record(problem: Problem, number: int, iterate: Iterate, move: Move, error: float) -> Iteration:
    """The record of a move, with the KKT error at its end."""
    formulation, step = problem.formulation, move.step
    limits = [abs(c.H) if c.is_equality else c.H for c in iterate.cases if not c.is_objective]
    rows = [(formulation.rows[case.row], case) for case in iterate.cases]
    points = [(row.source, row.pieces[0].params, case.params) for row, case in rows if row.pieces]
    before = step.data.terms[0].case.site.x if step.data.terms else iterate.x
    return Iteration(
        number=number,
        objective=formulation.sense * iterate.objective,
        kkt=error,
        step_length=move.length,
        violation=max([0.0, *limits]),
        step_size=float(np.abs(iterate.x - before).max(initial=0.0)),
        cases=len(points),
        kind="elastic" if step.is_elastic else "newton" if step.plain else "qcqp",
        subproblem=step.model,
        _variables=formulation.decisions,
        _x=iterate.x,
        _points=points,
    )
