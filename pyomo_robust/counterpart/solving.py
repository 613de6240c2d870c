"""Solve a conic program, in units that its own solution bears out."""

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyomo.core.base import ConcreteModel, Objective

from pyomo_robust.counterpart.conic import ONE, ConicProgram, Kind
from pyomo_robust.counterpart.scaling import anchors_at, balanced, scaled
from pyomo_robust.counterpart.writer import write
from pyomo_robust.subsolvers import Subsolver
from pyomo_robust.subsolvers.outcome import Status

FEASIBLE = 1e-7  # in the model's own units
_RELATIVE = 1e-7
_RESCALINGS = 3


@dataclass(frozen=True, eq=False)
class Solution:
    """`x` has all columns, and `multipliers` all rows, in the program's own units."""

    status: Status
    message: str
    model: Any = None
    x: np.ndarray = field(default_factory=lambda: np.zeros(0))
    multipliers: np.ndarray | None = None

    @property
    def usable(self) -> bool:
        """Whether there is a point."""
        return self.status in ("optimal", "inaccurate")


@dataclass(frozen=True)
class Runner:
    """A subsolver, and the time by which it must be done."""

    subsolver: Subsolver
    deadline: float

    def solve(self, program: ConicProgram) -> Solution:
        """Minimise the free row. Integers come back as the solver left them."""
        program, conflict = _without_constants(program)
        if conflict:
            return Solution("infeasible", conflict)
        units = balanced(program)
        solution = self._rescaling(program, units)
        if solution.status in ("infeasible", "unbounded", "failed"):
            # The data can mislead as to the units, so a verdict without a point gets a second try.
            if not (units == 1).all():
                other = self._rescaling(program, np.ones(program.width))
                if other.status == "optimal" or solution.status == "failed":
                    solution = other
        if solution.status == "unbounded":
            # Solvers say this of any model with a ray of descent, feasible or not.
            terms = program.terms
            aimless = self.solve(
                program.changed(terms.where(program.kinds[terms.row] != Kind.FREE))
            )
            return solution if aimless.usable else aimless
        return solution

    def solve_feasibly(self, program: ConicProgram, rows: np.ndarray) -> Solution:
        """The same, with a margin in these inequalities if their size makes rounding count."""
        solution = self.solve(program)
        if not solution.usable:
            return solution
        excess, sizes = program.excess(solution.x)
        if excess.max(initial=0) + 1e-15 * sizes[rows].max(initial=0) <= FEASIBLE:
            return solution
        error = np.minimum(excess / np.maximum(sizes, 1.0), _RELATIVE).max()
        tight = program.changed()
        tight.add(rows, ONE, (1e-12 + 4 * error) * sizes[rows])
        other = self.solve(tight)
        return other if other.status == "optimal" else solution

    def _rescaling(self, program: ConicProgram, units: np.ndarray) -> Solution:
        solution = self._once(program, units)
        for _ in range(_RESCALINGS):
            anchors = anchors_at(program, units, solution.x) if solution.usable else None
            if anchors is None or np.array_equal(units, units := balanced(program, anchors)):
                break
            earlier, solution = solution, self._once(program, units)
            if solution.status != "optimal" and _holds(program, earlier.x, units):
                return earlier
        if solution.status == "optimal" and not _holds(program, solution.x, units):
            return replace(solution, status="inaccurate")
        return solution

    def _once(self, program: ConicProgram, units: np.ndarray) -> Solution:
        small, rows = scaled(program, units)
        goal = int(np.flatnonzero(program.kinds == Kind.FREE)[0])
        used = np.isin(np.arange(program.width), np.r_[small.terms.first, small.terms.second])
        live = np.isin(np.arange(small.height), small.terms.row)
        model = ConcreteModel("counterpart")
        written = write(small.changed(kinds=np.where(live, small.kinds, Kind.FREE)), model)
        model.objective = Objective(expr=written.rows[goal])
        x = np.r_[1.0, np.zeros(program.width - 1)]
        if not live.any():
            x = np.clip(x, program.lower, program.upper)
            return Solution("optimal", "Nothing is left to solve.", model, x, 0 * rows)
        left = self.deadline - time.perf_counter()
        outcome = self.subsolver.solve(model, None if math.isinf(left) else left)
        if not outcome.usable:
            return Solution(outcome.status, outcome.message, model)
        for column in np.flatnonzero(used[1:]) + 1:
            x[column] = written.columns[column].value or 0.0
        multipliers = None
        if outcome.duals is not None and not program.integer.any():
            multipliers = np.zeros(program.height)
            for row in np.flatnonzero(live[: program.height] & (program.kinds != Kind.FREE)):
                multipliers[row] = -outcome.duals[written.rows[row]] * rows[goal] / rows[row]
        x = np.clip(x * units, program.lower, program.upper)
        return Solution(outcome.status, outcome.message, model, x, multipliers)


def _without_constants(program: ConicProgram) -> tuple[ConicProgram, str]:
    """Empty the rows that have no variable, and say if one of them fails."""
    terms = program.terms
    idle = program.sums(terms.first != ONE) == 0
    if (program.lower > program.upper).any():
        return program, "The bounds of a decision leave it no value."
    if (program.excess(np.ones(program.width))[0][idle] > FEASIBLE).any():
        return program, "A constraint fails, and no decision can change it."
    dropped = (terms.first == ONE) & (idle | (program.kinds == Kind.FREE))[terms.row]
    return program.changed(terms.where(~dropped)), ""


def _holds(program: ConicProgram, x: np.ndarray, units: np.ndarray) -> bool:
    """Whether each row holds to a small part of its terms, or of its unit if those all vanish."""
    excess, sizes = program.excess(x)
    has_constant = program.sums(program.terms.first == ONE) > 0
    floors = np.where(has_constant, 0.0, program.excess(units)[1])
    # Solvers for integer models keep a cone to their tolerance in its squared form only.
    slack = 1e4 if program.integer.any() else 1.0
    return bool((excess <= slack * _RELATIVE * (sizes + floors) + 1e-13).all())
