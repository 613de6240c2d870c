"""Close the gap between a global bound on the relaxation and the best robust design."""

from collections.abc import Generator
from dataclasses import replace
from math import inf, isfinite

import numpy as np

from pyomo_robust.errors import RobustModelError, names
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.scbp.history import Iteration
from pyomo_robust.solver.bracket.solvers import GlobalSolver, Reply
from pyomo_robust.solver.bracket.writer import written
from pyomo_robust.solver.designs import Designs, integers_of
from pyomo_robust.solver.integer.search import first_designs
from pyomo_robust.solver.options import Options
from pyomo_robust.solver.run import OPTIMAL, Route
from pyomo_robust.solver.starts import from_starts
from pyomo_robust.status import Clock, Condition, Stop

MOST_ROUNDS = 100
MASTER_SHARE = 0.9  # of the time left; the rest is for checking the point that it finds
MASTER_GAP, FINE_GAP = 0.5, 0.05  # of the gap that is asked for

Events = Generator[Iteration | str, None, None]


def search_globally(formulation: Formulation, options: Options, clock: Clock) -> Route:
    """Optimal only if the design's cost is within `gap` of the bound. Any ending has both."""
    _check_is_posed(formulation)
    bracket = _Bracket(Designs(formulation, options, clock), GlobalSolver(options.global_solver))
    try:
        yield from bracket.start()
        yield from bracket.close()
        yield from bracket.designs.finish()
        condition, message = OPTIMAL, f"The optimum is global, by {bracket.solver.name}'s bound."
    except Stop as stop:
        condition, message = stop.condition, stop.message
    if isfinite(bracket.bound) or bracket.designs.best.solution:
        message += f" {bracket.sentence()}"
    return replace(bracket.designs.best, condition=condition, message=message, bound=bracket.lowest)


def _check_is_posed(formulation: Formulation) -> None:
    rows = formulation.rows
    if given := [row.source for row in rows if row.lambda_bar is not None and row.pieces]:
        raise RobustModelError(
            f"{names(given)} has a lambda_bar, and optimality='global' bounds the exact problem "
            "only. Leave lambda_bar out, or use optimality='local'."
        )
    is_external = (formulation.row_program + formulation.equation_program).using("external")
    if external := [(rows + formulation.equations)[k].source for k in np.flatnonzero(is_external)]:
        raise RobustModelError(
            f"{names(external)} holds an external function, which no global solver can bound. "
            "Write it with Pyomo's functions, or use optimality='local'."
        )


class _Bracket:
    """The robust optimum lies between `bound` and the cost of the best of the `designs`."""

    def __init__(self, designs: Designs, solver: GlobalSolver) -> None:
        self.designs, self.solver, self.bound = designs, solver, -inf
        self.options, self.clock = designs.options, designs.clock

    @property
    def allowed(self) -> float:
        """The width at which the bracket counts as closed."""
        cost = self.designs.best.cost
        return self.options.gap * max(1.0, abs(cost)) if isfinite(cost) else 0.0

    @property
    def lowest(self) -> float:
        """The bound, which the tolerances may have put a little above the design."""
        return min(self.bound, self.designs.best.cost)

    def start(self) -> Events:
        """A local solution brings most of the worst cases, and a ceiling for the cost."""
        designs = self.designs
        if integers_of(designs.formulation).any():
            yield from first_designs(designs)
            return
        run = yield from from_starts(designs.formulation, self.options, self.clock)
        if run.solution:
            yield from designs.offer(run)
            designs.relaxation.add_worst_cases(run.solution)
        elif run.condition is Condition.unbounded:
            raise Stop(run.condition, run.message)

    def close(self) -> Events:
        """Raises `Stop` if the bracket stays open."""
        designs, finely = self.designs, False
        for _ in range(MOST_ROUNDS):
            program, cutoff = designs.relaxation.program, designs.cutoff
            reply = self._solve_relaxation(finely)
            self.bound = max(self.bound, reply.bound)
            if reply.x is not None and not self._is_closed():
                x = program.start(reply.x)
                yield from designs.examine(x)
                yield from designs.polish(x)
            if self.bound > designs.best.cost + self.allowed or reply.is_infeasible:
                self._doubt(finely)
                finely = True
                continue
            yield self.sentence()
            if self._is_closed():
                return
            if reply.ending == "maxTimeLimit" and self.clock.limit is not None:
                raise self.clock.expired()
            if reply.x is None or not isfinite(reply.bound):
                raise Stop(
                    Condition.error,
                    f"The global solver '{self.solver.name}' gave no bound that closes the gap: it "
                    f"ended with {reply.ending}. Give every variable finite bounds, or name "
                    "another solver in global_solver.",
                )
            if designs.relaxation.program is program and designs.best.cost >= cutoff:
                if finely:
                    raise self._stalled()
                finely = True
        raise Stop(Condition.iterationLimit, f"{MOST_ROUNDS} rounds left a gap. Raise gap.")

    def sentence(self) -> str:
        """Both bounds, for the user's objective."""
        return replace(self.designs.best, bound=self.lowest).bracket()

    def _is_closed(self) -> bool:
        return self.designs.best.cost - self.bound <= self.allowed

    def _solve_relaxation(self, finely: bool) -> Reply:
        left, program = self.clock.left(), self.designs.relaxation.program
        if program.violated(program.start())[program.degrees == 0].any():
            return Reply("infeasible")
        # The ceiling lets the solver tighten bounds, and yet leaves it the best design.
        model = written(program, inf if finely else self.designs.best.cost + self.allowed)
        gap = self.options.gap * (FINE_GAP if finely else MASTER_GAP)
        return self.solver.solve(model, gap, left and MASTER_SHARE * left, finely)

    def _doubt(self, was_fine: bool) -> None:
        """The solver says that nothing is as cheap as the best design, or that there is none."""
        name = self.solver.name
        if self.designs.best.solution is None:
            self.bound = -inf
            raise Stop(
                Condition.provenInfeasible,
                f"No design meets the constraints at the worst cases found, says {name}. Shrink "
                "the set, or relax a limit.",
            )
        self.bound = -inf
        if was_fine:
            raise Stop(
                Condition.error,
                f"The global solver '{name}' rules out a design that is feasible, so its bound "
                "cannot be trusted. Scale the model, or name another solver in global_solver.",
            )

    def _stalled(self) -> Stop:
        why = self.designs.failure or (
            "If the states have several solutions, bound them to the one that is meant. "
            "Otherwise raise gap."
        )
        return Stop(
            Condition.unknown,
            f"The gap stays open: the global solver's point leads to no better design. {why}",
        )
