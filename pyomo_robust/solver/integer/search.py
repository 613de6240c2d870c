"""The route for a nonlinear model with integer decisions."""

from collections.abc import Generator
from dataclasses import replace
from itertools import product

import numpy as np

from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.scbp.history import Iteration
from pyomo_robust.solver.designs import Designs, global_remedy
from pyomo_robust.solver.finite.convexity import Convexity
from pyomo_robust.solver.finite.ipopt import Local
from pyomo_robust.solver.integer.choices import Choices
from pyomo_robust.solver.integer.outer import outer_approximation
from pyomo_robust.solver.integer.tree import Tree
from pyomo_robust.solver.options import Options
from pyomo_robust.solver.run import OPTIMAL, Route, Run
from pyomo_robust.status import Clock, Condition, Stop
from pyomo_robust.subsolvers.nonlinear import generic
from pyomo_robust.wording import counted

MOST_TO_LIST = 64  # choices of a nonconvex model, which are then all tried
BUDGET = 60_000_000  # of effort, which is some seconds
LEAST_SOLVES = 50  # like the first, that the budget allows however large the model is
PERSISTENCE = 20  # times the budget, while there is no design, or if the model is convex
MASTER_SHARE, GUIDE_SHARE = 0.5, 0.2  # of the budget, for the two masters of a nonconvex model

Events = Generator[Iteration | str, None, None]


def search_integers(formulation: Formulation, options: Options, clock: Clock) -> Route:
    """The best design that the search finds. The message says whether it is the global optimum."""
    designs = Designs(formulation, options, clock)
    search = _IntegerSearch(Choices(designs))
    try:
        yield from search.begin()
        yield from search.complete()
        yield from search.restart()
        yield from designs.finish()
    except Stop as stop:
        best = designs.best
        if best.solution is None or stop.condition is Condition.unbounded:
            return Run(formulation, stop.condition, stop.message)
        found = f"The best design so far has the objective {designs.shown(best.cost)}."
        return replace(best, condition=stop.condition, message=f"{stop.message} {found}")
    return search.ending()


def first_designs(designs: Designs) -> Events:
    """Only the quick part of the search, for a global solver to go on from."""
    yield from _IntegerSearch(Choices(designs)).begin(is_brief=True)


class _IntegerSearch:
    """`is_exhausted`: no choice is left open. `is_exact`: and that rests on convexity alone."""

    def __init__(self, choices: Choices) -> None:
        self.choices, self.designs = choices, choices.designs
        self.is_exhausted = self.is_exact = False
        self.root: Local | None = None
        self.budget: float = BUDGET

    def begin(self, is_brief: bool = False) -> Events:
        """Try the model's own choice, and those that outer approximation proposes."""
        choices = self.choices
        program, integers = choices.program, choices.integers
        if (box := choices.box(program.lower[integers], program.upper[integers])) is None:
            self.is_exhausted = self.is_exact = True
            return
        self.root = choices.solve(program.start(), box)
        self.budget = max(BUDGET, LEAST_SOLVES * choices.effort)
        if not np.isnan(program.values[program.slots[integers]]).any():
            yield from choices.attempt(program.start())
        if is_brief:
            self.budget *= GUIDE_SHARE
        share = PERSISTENCE if choices.convexity.is_convex and not is_brief else MASTER_SHARE
        if (yield from outer_approximation(choices, self.root, share * self.budget)):
            self.is_exhausted, self.is_exact = True, self._is_each_choice_convex()
        elif not (choices.convexity.is_convex or self._is_listable()):
            budget = choices.effort + GUIDE_SHARE * self.budget
            yield from outer_approximation(choices, self.root, budget, is_guide=True)

    def complete(self) -> Events:
        """Try all choices if they are few, and otherwise branch and bound."""
        choices = self.choices
        if self.is_exact or self.root is None:
            return
        program, integers = choices.program, choices.integers
        low, high = program.lower[integers], program.upper[integers]
        if self._is_listable():
            is_convex = self._is_each_choice_convex()
            for choice in product(*map(np.arange, low, high + 1)):
                yield from self._from_each_start(np.array(choice), 1 if is_convex else 2)
            self.is_exhausted, self.is_exact = True, self._is_each_choice_convex()
            return
        if self.is_exhausted:
            return
        tree = Tree(choices, self.root)
        while tree.waiting and choices.effort < self._allowance():
            yield from tree.dive()
        self.is_exhausted = not tree.waiting
        self.is_exact = self.is_exhausted and choices.convexity.is_convex

    def restart(self) -> Events:
        """The best choice may have several local optima, so try it from other starts."""
        best = self.designs.best
        if best.solution and not self.is_exact:
            yield from self._from_each_start(best.point[self.choices.integers], 3)

    def _from_each_start(self, choice: np.ndarray, count: int) -> Events:
        choices, program = self.choices, self.choices.program
        assert self.root
        for start in [self.root.x, program.start(), generic(program.lower, program.upper)][:count]:
            x = start.copy()
            x[choices.integers] = choice
            yield from choices.attempt(x)

    def ending(self) -> Run:
        best, choices = self.designs.best, self.choices
        is_global = self.is_exact and not choices.doubtful
        tried = f"{counted(len(choices.tried), 'choice')} of the integers"
        if best.solution is None:
            return self._failure(tried, is_global)
        if is_global:
            message = f"The optimum is global, by convexity; the search tried {tried}."
            return replace(best, condition=OPTIMAL, message=message, bound=choices.floor)
        message = (
            f"The best design from {tried}{'' if self.is_exhausted else ', in a limited search'}. "
            f"It may not be the global optimum{global_remedy(best.formulation)}."
        )
        return replace(best, condition=OPTIMAL, message=message)

    def _failure(self, tried: str, is_certain: bool) -> Run:
        designs, remedy = self.designs, "Shrink the set, or relax a limit."
        if is_certain:
            condition = Condition.provenInfeasible
            message = f"No choice of the integers is robustly feasible. {remedy}"
        else:
            condition = Condition["locallyInfeasible" if self.is_exhausted else "iterationLimit"]
            remedy = f"The last run ended so: {designs.failure}" if designs.failure else remedy
            message = (
                f"The search found no robust design in {tried}, though there may be "
                f"one{global_remedy(designs.formulation)}. {remedy}"
            )
        return Run(designs.formulation, condition, message)

    def _is_listable(self) -> bool:
        program = self.choices.program
        return bool(
            np.prod((program.upper - program.lower + 1)[program.is_integer]) <= MOST_TO_LIST
        )

    def _allowance(self) -> float:
        is_settled = self.designs.best.solution and not self.choices.convexity.is_convex
        return self.budget * (1 if is_settled else PERSISTENCE)

    def _is_each_choice_convex(self) -> bool:
        program = self.choices.program
        rest, slots = ~program.is_integer, program.slots[program.is_integer]
        values = program.at(program.start())
        low, high = values.copy(), values.copy()
        low[slots], high[slots] = program.lower[~rest], program.upper[~rest]
        held = {
            name: getattr(program, name)[rest] for name in ("slots", "lower", "upper", "is_integer")
        }
        return Convexity(replace(program, values=values, **held), low, high).is_convex
