"""The record of one iteration, for `results.history`, the log and `iterations`."""

from collections.abc import Callable, MutableMapping
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_robust.names import ByName, Name, Shelf, mapping
from pyomo_robust.scbp.accept.line_search import Move
from pyomo_robust.scbp.iterate import Iterate

Points = list[tuple[Any, Any, Any]]  # a component, its set's parameters, and their values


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
    _points: Points | Callable[[], Points] = field(default_factory=list, repr=False)

    @property
    def decisions(self) -> MutableMapping:
        """The value of each decision at the new point."""
        return mapping(self._variables, self._x)

    @property
    def worst_cases(self) -> MutableMapping:
        """For each robust component: its lower-level points, as maps from parameter to value."""
        points = self._points() if callable(self._points) else self._points
        found = ByName() if points and isinstance(points[0][0], Name) else ComponentMap()
        for source, params, values in points:
            found.setdefault(source, []).append(mapping(params, values))
        return found

    def __getstate__(self) -> dict[str, Any]:
        """Plain data: names stand for the components, and the subproblem is left out."""
        points, shelf = self._points() if callable(self._points) else self._points, Shelf()
        points = [
            (Name.of(source), *shelf.kept(params, values)) for source, params, values in points
        ]
        names = list(map(Name.of, self._variables))
        return vars(self) | {"subproblem": None, "_variables": names, "_points": points}


def record(number: int, iterate: Iterate, move: Move, error: float) -> Iteration:
    """The record of a move, with the KKT error at its end."""
    formulation, step, n = iterate.problem.formulation, move.step, len(iterate.problem.decisions)
    robust = [cases for cases in iterate.batches if not cases.family.is_nominal]
    # Only what `worst_cases` needs is kept, and not the states and derivatives.
    light = [(c.family, c.domain, c.local, c.at.piece, c.t, c.at.values) for c in robust]

    def points() -> Points:
        found = []
        for family, domain, local, pieces, t, values in light:
            for k, piece, point in zip(local, pieces, t):
                row, params = (
                    formulation.rows[family.rows[k]],
                    family.users_params(k, values, domain, piece, point),
                )
                found.append((row.source, row.params, params))
        return found

    return Iteration(
        number=number,
        objective=formulation.sense * iterate.objective,
        kkt=error,
        step_length=move.share,
        violation=float(iterate.levels(iterate.H)[:-1].max(initial=0.0)),
        step_size=float(np.abs(iterate.x - step.data.terms.iterate.x)[:n].max(initial=0.0)),
        cases=sum(map(len, robust)),
        kind="elastic" if step.is_elastic else "newton" if step.plain else "qcqp",
        subproblem=lambda: step.qcqp.model,
        _variables=formulation.decisions,
        _x=iterate.x[:n],
        _points=points,
    )
