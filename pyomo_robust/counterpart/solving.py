"""Solve a conic program, in units that its own solution bears out."""

from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_robust.counterpart.certificate import (
    FEASIBLE,
    RELATIVE,
    failing,
    is_feasible,
    overlooked,
)
from pyomo_robust.counterpart.posing import solve_posed
from pyomo_robust.counterpart.scaling import anchors_at, balanced, first_guesses, scaled
from pyomo_robust.subsolvers import Subsolver
from pyomo_robust.subsolvers.conic.model import ProgramModel
from pyomo_robust.subsolvers.conic.program import ONE, ConicProgram, Kind
from pyomo_robust.subsolvers.outcome import Status

GAP = 1e-6  # by which two costs differ, relative to the objective's terms
_SOLVES = 4  # from one guess of the units
_PREFERENCE = ("unbounded", "infeasible", "inaccurate", "failed")


@dataclass(frozen=True, eq=False)
class ProgramSolution:
    """`x` has all columns, and `multipliers` all rows, in the program's own units.

    `units` are those in which the solver saw the columns, and `posed` is the model that it got.
    """

    status: Status
    message: str
    posed: ProgramModel | None = None
    x: np.ndarray = field(default_factory=lambda: np.zeros(0))
    multipliers: np.ndarray | None = None
    units: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def usable(self) -> bool:
        """Whether there is a point."""
        return self.status in ("optimal", "inaccurate")


@dataclass(frozen=True)
class Runner:
    """A subsolver, and the time by which it must be done."""

    subsolver: Subsolver
    deadline: float

    def solve(self, program: ConicProgram) -> ProgramSolution:
        """Minimise the free row. Integers come back as the solver left them."""
        program, conflict = _without_constants(program)
        if conflict:
            return ProgramSolution("infeasible", conflict)
        # The data can mislead as to the units, so anything short of an optimum gets another try.
        tries: list[ProgramSolution] = []
        guesses: list[np.ndarray] = []
        for units in first_guesses(program):
            solution = self._rescaling(program, units)
            if solution.status == "optimal" and self._is_beaten(program, solution, guesses):
                continue
            if solution.status in ("optimal", "time_limit"):
                return solution
            tries.append(solution)
            guesses.append(units)
        solution = min(tries, key=lambda each: _PREFERENCE.index(each.status))
        if solution.status == "unbounded":
            # Solvers say this of any model with a ray of descent, feasible or not.
            terms = program.terms
            aimless = self.solve(
                program.changed(terms.where(program.kinds[terms.row] != Kind.FREE))
            )
            return solution if aimless.usable else aimless
        return solution

    def solve_feasibly(self, program: ConicProgram, rows: np.ndarray) -> ProgramSolution:
        """The same, with a margin in these inequalities if their size makes rounding count."""
        solution = self.solve(program)
        if not solution.usable:
            return solution
        excess, sizes = program.excess(solution.x)
        if excess.max(initial=0) + 1e-15 * sizes[rows].max(initial=0) <= FEASIBLE:
            return solution
        sizes += program.excess(solution.units)[1]
        error = min((excess / np.maximum(sizes, 1e-300)).max(), RELATIVE)
        tight = program.changed()
        tight.add(rows, ONE, (1e-13 + 2 * error) * sizes[rows])
        other = self.solve(tight)
        return other if other.status == "optimal" else solution

    def _is_beaten(
        self, program: ConicProgram, solution: ProgramSolution, guesses: list[np.ndarray]
    ) -> bool:
        """Whether units that gave no optimum give a better point, once the cost has a floor."""
        if not guesses:
            return False
        terms = program.terms
        goal = terms.where((program.kinds[terms.row] == Kind.FREE) & (terms.second == ONE))
        linear = goal.at(solution.x)
        depth = max(abs(linear).sum(), abs(goal.at(guesses[0])).sum())
        floored = program.changed()
        floor = floored.add_rows("floor", 1, Kind.INEQUALITY)
        floored.add(floor, goal.first, -goal.factor)
        floored.add(floor, ONE, linear.sum() - depth)
        other = self._rescaling(floored, guesses[0])
        if other.status != "optimal":
            return False
        ours, size = cost_of(program, solution.x)
        return cost_of(program, other.x)[0] < ours - GAP * max(size, depth)

    def _rescaling(self, program: ConicProgram, units: np.ndarray) -> ProgramSolution:
        """Solve until the solution fits the units that it was found in, and passes the checks."""
        for _ in range(_SOLVES):
            solution = self._once(program, units)
            if not solution.usable:
                return solution
            anchors = anchors_at(program, units, solution.x)
            if anchors is None and solution.multipliers is not None:
                wanted = overlooked(program, solution.x, solution.multipliers, units)
                if not np.isnan(wanted).all():
                    anchors = np.fmax(wanted, units)
            if anchors is None:
                if is_feasible(program, solution.x, units):
                    return solution
                break
            units = balanced(program, anchors)
        return replace(solution, status="inaccurate")

    def _once(self, program: ConicProgram, units: np.ndarray) -> ProgramSolution:
        small, rows = scaled(program, units)
        reply, posed = solve_posed(small, self.subsolver, self.deadline)
        if not reply.usable or reply.x is None:
            return ProgramSolution(reply.status, reply.message, posed)
        multipliers, height = None, program.height
        if reply.multipliers is not None:
            goal = np.flatnonzero(program.kinds == Kind.FREE)[0]
            multipliers = reply.multipliers[:height] * rows[goal] / rows[:height]
        x = np.clip(reply.x * units, program.lower, program.upper)
        return ProgramSolution(reply.status, reply.message, posed, x, multipliers, units)


def cost_of(program: ConicProgram, x: np.ndarray) -> tuple[float, float]:
    """The objective without its constant, and the size of its terms."""
    terms = program.terms
    entries = terms.at(x)[(program.kinds[terms.row] == Kind.FREE) & (terms.first != ONE)]
    return entries.sum(), abs(entries).sum()


def _without_constants(program: ConicProgram) -> tuple[ConicProgram, str]:
    """Empty the rows that have no variable, and say if one of them fails."""
    terms = program.terms
    idle = program.sums(terms.first != ONE) == 0
    if (program.lower > program.upper).any():
        return program, "The bounds of a decision leave it no value."
    ones = np.ones(program.width)
    if failing(program, ones, ones)[idle].any():
        return program, "A constraint fails, and no decision can change it."
    dropped = (terms.first == ONE) & (idle | (program.kinds == Kind.FREE))[terms.row]
    return program.changed(terms.where(~dropped)), ""
