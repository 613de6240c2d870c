"""The route for a model with disjunctions: solve each alternative, and keep the best."""

from dataclasses import replace
from itertools import chain
from math import inf, isfinite

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData

from pyomo_robust.errors import RobustModelError, names
from pyomo_robust.formulation.checks import warn_of_unmarked
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.solver.check import check
from pyomo_robust.solver.designs import global_remedy, held
from pyomo_robust.solver.disjunctions.cases import Alternative, alternatives
from pyomo_robust.solver.disjunctions.logic import Logic, Selection, fixing
from pyomo_robust.solver.finite.convexity import Convexity
from pyomo_robust.solver.finite.ipopt import Ipopt
from pyomo_robust.solver.finite.program import TIE
from pyomo_robust.solver.finite.relaxation import Relaxation
from pyomo_robust.solver.options import Options
from pyomo_robust.solver.routes import best_route
from pyomo_robust.solver.run import OPTIMAL, Route, Run, iterate
from pyomo_robust.status import Clock, Condition, Stop
from pyomo_robust.wording import counted

MOST_IN_FULL = 16  # alternatives; of any more, a local solution of the relaxation picks some
# The endings of an alternative that has nothing to offer.
SETTLED = (Condition.provenInfeasible, Condition.locallyInfeasible, Condition.objectiveLimit)


class Disjunctions:
    """Reads a model as far as its first alternative, whose `formulation` shows its size."""

    def __init__(self, model: BlockData, options: Options) -> None:
        self.logic, self.options = Logic(model), options
        self._rest = alternatives(self.logic)
        if (first := next(self._rest, None)) is None:
            raise RobustModelError(
                f"No choice among {names(self.logic.disjuncts)} meets the Disjunctions and the "
                "constraints on their indicators. Unfix an indicator_var, or relax a constraint."
            )
        self._first, self.formulation = first, first.formulation

    def search(self, clock: Clock) -> Route:
        """The best of the alternatives. Its results are those of the chosen disjuncts alone."""
        runs: list[Run] = []
        best = Run(self.formulation, Condition.unknown, "")
        try:
            for alternative in chain([self._first], self._rest):
                if chosen := [d for d, holds in alternative.selection.items() if holds]:
                    yield f"With {names(chosen)}:"
                with fixing(alternative.selection):
                    run = yield from self._solve(alternative, best.cost, len(runs), clock)
                    if run.solution:
                        run = replace(run, indicators=self._indicators(alternative, run))
                    if run.is_optimal and len(alternative.selection) < len(self.logic.disjuncts):
                        run = yield from self._decided(run, clock)
                runs.append(run)
                if run.solution and run.cost + TIE * abs(run.cost) < best.cost:
                    best = run
                if run.is_late or run.condition is Condition.unbounded:
                    raise Stop(run.condition, run.message)
        except Stop as stop:
            return self._cut_short(best, runs, stop, clock)
        finally:
            # A parameter that only other disjuncts read is not idle, so none is named as such.
            warn_of_unmarked(replace(best.formulation, params=[]))
        return self._ending(best, runs)

    def _solve(self, alternative: Alternative, cost: float, seen: int, clock: Clock) -> Route:
        """Unless its relaxation says that it cannot beat this cost."""
        formulation = alternative.formulation
        may_guess = seen >= MOST_IN_FULL and self.options.optimality == "local"
        if isfinite(cost) and formulation.decisions:
            program = Relaxation(formulation).program
            is_convex = Convexity.of(program).is_convex
            if (program.degrees > 1).any() if is_convex else may_guess:
                local = Ipopt(program).solve(program.start(), program.lower, program.upper)
                if local.cost >= cost and (
                    local.is_solved or (may_guess and local.status == "infeasible")
                ):
                    bound = local.cost if is_convex and local.is_solved else -inf
                    return Run(formulation, Condition.objectiveLimit, "", bound=bound)
        try:
            return (yield from best_route(formulation, self.options, clock))
        except Stop as stop:
            return Run(formulation, stop.condition, stop.message)

    def _decided(self, run: Run, clock: Clock) -> Route:
        """The same design, checked in the model of its disjuncts, where no M is left."""
        indicators = run.indicators
        selection = Selection(
            (d, bool(indicators[d.binary_indicator_var])) for d in self.logic.disjuncts
        )
        with fixing(selection):
            formulation = self.logic.formulate(selection)
            point = _carried(run, formulation)
            checked = check(formulation, point, self.options, clock)
            if checked and checked.passes(self.options):
                return replace(run, formulation=formulation, solution=checked.solution)
            again = yield from iterate(held(formulation, point), self.options, clock, point)
        return replace(
            again,
            message=run.message if again.is_optimal else again.message,
            bound=run.bound,
            indicators=indicators,
        )

    def _indicators(self, alternative: Alternative, run: Run) -> ComponentMap:
        """The value of each indicator in a design."""
        found = ComponentMap(zip(run.formulation.decisions, run.point))
        found.update((d.binary_indicator_var, holds) for d, holds in alternative.selection.items())
        return ComponentMap((y, round(found[y])) for y in self.logic.indicators)

    def _cut_short(self, best: Run, runs: list[Run], stop: Stop, clock: Clock) -> Run:
        """A bound holds only if no alternative is left unseen."""
        if stop.condition is Condition.unbounded:
            return Run(self.formulation, stop.condition, stop.message)
        if len(runs) == 1 and self._first.is_whole:
            return replace(runs[0], condition=stop.condition, message=stop.message)
        message = str(clock.expired()) if stop.condition is Condition.maxTimeLimit else stop.message
        return replace(best, condition=stop.condition, message=message, bound=-inf)

    def _ending(self, best: Run, runs: list[Run]) -> Run:
        if len(runs) == 1:
            return runs[0]
        cases = f"{counted(len(runs), 'case')} of the disjunctions"
        bound = min(
            inf if run.condition is Condition.provenInfeasible else run.bound for run in runs
        )
        failed = [run for run in runs if not run.is_optimal and run.condition not in SETTLED]
        if best.solution is None:
            run = next(iter(failed), max(runs, key=lambda run: run.condition is not SETTLED[0]))
            return replace(run, message=f"None of the {cases} has a design. In one: {run.message}")
        allowed = self.options.gap * max(1.0, abs(best.cost))
        if best.cost - bound <= allowed:
            message = f"The best of {cases}. The optimum is global."
        elif self.options.optimality == "global" or not best.is_optimal:
            run = next(iter(failed), min(runs, key=lambda run: run.bound))
            condition = (
                Condition.unknown if run.is_optimal or run.condition in SETTLED else run.condition
            )
            message = f"One of the {cases} may hold a better design. There: {run.message}"
            return replace(best, condition=condition, message=message, bound=min(bound, best.cost))
        else:
            unsolved = f", of which {len(failed)} could not be solved" if failed else ""
            remedy = global_remedy(best.formulation)
            message = f"The best of {cases}{unsolved}. It may not be the global optimum{remedy}."
        best = replace(best, condition=OPTIMAL, message=message, bound=min(bound, best.cost))
        return best.adding(best.bracket()) if self.options.optimality == "global" else best


def _carried(run: Run, formulation: Formulation) -> np.ndarray:
    """A run's design as a point of another reading of the same model."""
    old = run.formulation
    values = ComponentMap(zip(old.decisions + old.states, run.point))
    for before, after in zip(old.rules, formulation.rules):
        values.update(zip(after.coefficients, map(values.__getitem__, before.coefficients)))
    return np.array([values.get(v, 0.0) for v in formulation.decisions + formulation.states])
