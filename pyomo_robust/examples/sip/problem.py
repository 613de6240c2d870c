"""A semi-infinite problem as data and formulas, and its Pyomo model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo

import pyomo_robust as ro

# A function of (x, w, y, f). The first three are indexed from 1, and f is a namespace with sin,
# cos, tan, exp and sqrt. So one formula serves `pyomo.environ`, `numpy` and `math`.
Formula = Callable[[Any, Any, Any, Any], Any]
Bounds = Mapping[int, tuple[float | None, float | None]]

RECALLED = " (statement recalled, not checked against the source)"


def numbered(entries: Sequence[Any]) -> dict[int, Any]:
    """The entries by their numbers, from 1, as formulas read them."""
    return dict(enumerate(entries, 1))


def _at(data: Any, x: Any) -> Any:
    return data(x) if callable(data) else data


@dataclass(frozen=True)
class Box:
    """lower ≤ w ≤ upper. Each is a sequence, or a function of x that returns one."""

    lower: Any
    upper: Any

    def at(self, x: Any) -> "Box":
        """The set for these decisions."""
        return Box(_at(self.lower, x), _at(self.upper, x))

    @property
    def center(self) -> list[Any]:
        return [(lower + upper) / 2 for lower, upper in zip(self.lower, self.upper)]

    def over(self, w: Any) -> Any:
        """The uncertainty set for the parameters w."""
        return ro.Box(w, lower=list(self.lower), upper=list(self.upper))


@dataclass(frozen=True)
class Ball:
    """‖w − center‖₂ ≤ radius. Either may be a function of x."""

    center: Any
    radius: Any

    def at(self, x: Any) -> "Ball":
        """The set for these decisions."""
        return Ball(_at(self.center, x), _at(self.radius, x))

    def over(self, w: Any) -> Any:
        """The uncertainty set for the parameters w."""
        return ro.Ball(w, center=list(self.center), radius=self.radius)


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Minimise `objective`, with `robust` ≤ 0 on all of `set`, `plain` ≤ 0 and `equations` = 0.

    Attributes:
        start: The first value of each decision x.
        bounds: By the number of the decision; one that is missing is free.
        worst_case: Whether the objective holds w or a state, so that its worst case counts.
        state_start: The first value of each state y, which the equations determine.
        optimum: Analytic, or the local optimum that an exchange method reaches from `start`.
        solution: A point with that value.
        tolerance: A result counts if it is at most `optimum + tolerance * max(1, |optimum|)`.
    """

    name: str
    source: str
    start: Sequence[float]
    bounds: Bounds = field(default_factory=dict)
    set: Box | Ball
    objective: Formula
    worst_case: bool = False
    robust: Sequence[Formula] = ()
    plain: Sequence[Formula] = ()
    state_start: Sequence[float] = ()
    state_bounds: Bounds = field(default_factory=dict)
    equations: Sequence[Formula] = ()
    optimum: float
    solution: Sequence[float]
    tolerance: float = 1e-5

    @property
    def nominal(self) -> list[float]:
        """The centre of the set, at the start."""
        return [float(entry) for entry in self.set.at(numbered(self.start)).center]

    def build(self, lambda_bar: Any = None) -> pyo.ConcreteModel:
        """The model, with `x`, `w`, `y`, `objective`, `robust`, `plain` and `equations`."""
        m = pyo.ConcreteModel(self.name)
        m.x = _variables(self.start, self.bounds)
        m.y = _variables(self.state_start, self.state_bounds)
        nominal = numbered(self.nominal)
        m.w = pyo.Param(list(nominal), initialize=nominal, mutable=True, within=pyo.Reals)
        marks = {"uncertainty": self.set.at(m.x).over(m.w), "lambda_bar": lambda_bar}
        cost = self.objective(m.x, m.w, m.y, pyo)
        if self.worst_case:
            m.objective = ro.RobustObjective(expr=cost, **marks)
        else:
            m.objective = pyo.Objective(expr=cost)
        if robust := numbered([g(m.x, m.w, m.y, pyo) <= 0 for g in self.robust]):
            m.robust = ro.RobustConstraint(list(robust), rule=robust, **marks)
        if plain := numbered([g(m.x, m.w, m.y, pyo) <= 0 for g in self.plain]):
            m.plain = pyo.Constraint(list(plain), rule=plain)
        if equations := numbered([h(m.x, m.w, m.y, pyo) == 0 for h in self.equations]):
            m.equations = pyo.Constraint(list(equations), rule=equations)
            m.decisions = ro.Decisions(m.x)
        return m


def _variables(start: Sequence[float], bounds: Bounds) -> Any:
    values = numbered(start)
    limits = {k: bounds.get(k, (None, None)) for k in values}
    return pyo.Var(list(values), initialize=values or None, bounds=limits or None)


def each(count: int, lower: float | None, upper: float | None) -> Bounds:
    """The same bounds for all of `count` variables."""
    return numbered([(lower, upper)] * count)


def both_signs(error: Formula, bound: int) -> list[Formula]:
    """|error| ≤ x[bound], as two smooth constraints."""
    return [
        lambda x, w, y, f: error(x, w, y, f) - x[bound],
        lambda x, w, y, f: -error(x, w, y, f) - x[bound],
    ]
