"""Turn solutions of the relaxation into robust designs, and keep the best."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.continuation import BranchEnds
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.scbp.history import Iteration
from pyomo_robust.solver.branch import on_given_branch
from pyomo_robust.solver.check import check
from pyomo_robust.solver.finite.relaxation import Relaxation
from pyomo_robust.solver.options import Options
from pyomo_robust.solver.run import OPTIMAL, Run, iterate
from pyomo_robust.status import Clock, Condition, Stop
from pyomo_robust.wording import shown

FINEST = 1e-2  # of the usual size of the cost: down to here, ties are relative

Events = Generator[Iteration | str, None, bool]


class Designs:
    """`best` is the cheapest robust design so far. Each one tried teaches the relaxation."""

    def __init__(self, formulation: Formulation, options: Options, clock: Clock) -> None:
        self.formulation, self.options, self.clock = formulation, options, clock
        self.relaxation = Relaxation(formulation)
        self.best = Run(formulation, Condition.locallyInfeasible, "")
        self.failure = ""  # why the last run of the iteration failed
        self.steps = 0  # checks, and steps of the iteration

    @property
    def cutoff(self) -> float:
        """What a design must cost less than, to be better than the best."""
        return self.relaxation.program.cutoff(self.best.cost, FINEST)

    def examine(self, x: np.ndarray) -> Events:
        """Search the sets at a solution of the relaxation. True if it is robust as it stands."""
        point, self.steps = self._point(x), self.steps + 1
        checked = (
            None if point is None else check(self.formulation, point, self.options, self.clock)
        )
        if checked is None:
            return False
        self.relaxation.add_worst_cases(checked.solution)
        # With a λ̄ the limits are on the overestimators, which only the iteration keeps.
        is_exact = all(row.lambda_bar is None for row in self.formulation.rows)
        if not (is_exact and checked.passes(self.options)):
            return False
        yield from self.offer(Run(self.formulation, OPTIMAL, "", checked.solution))
        return True

    def polish(self, x: np.ndarray) -> Events:
        """Run the iteration from x, with its integers held. True if that ends in a design."""
        if (point := self._point(x)) is None:
            return False
        run = yield from iterate(held(self.formulation, point), self.options, self.clock, point)
        self.steps += len(run.history)
        if run.is_late or run.condition is Condition.unbounded:
            raise Stop(run.condition, run.message)
        if run.solution is None:
            self.failure = run.message
            return False
        self.relaxation.add_worst_cases(run.solution)
        yield from self.offer(run)
        return True

    def offer(self, run: Run) -> Generator[str, None, None]:
        """Keep a design if it is better. At a tie, one that the iteration has polished is."""
        best = self.best
        if run.cost < self.cutoff:
            self.best = run
            yield f"The best design so far has the objective {self.shown(run.cost)}."
        elif (
            run.history
            and not best.history
            and self.relaxation.program.cutoff(run.cost) <= best.cost
        ):
            self.best = run

    def finish(self) -> Generator[Iteration | str, None, None]:
        """Polish the best design, unless it has been. That gives it multipliers too."""
        if self.best.solution and not self.best.history:
            yield from self.polish(self.best.point)

    def shown(self, cost: float) -> str:
        """A cost as the value of the user's objective."""
        return shown(self.formulation.sense * cost)

    def _point(self, x: np.ndarray) -> np.ndarray | None:
        """With whole integers, on the model's branch. None if it lies beyond a fold of that."""
        formulation, point = self.formulation, self.relaxation.point(x).copy()
        count = len(formulation.decisions)
        decisions = np.clip(point[:count], formulation.lower, formulation.upper)
        point[:count] = np.where(integers_of(formulation), decisions.round() + 0.0, decisions)
        try:
            return on_given_branch(formulation, point, self.options)
        except EvaluationError as error:
            # Between two choices the equations may mean nothing, and then they select no branch.
            return None if isinstance(error, BranchEnds) and error.folds else point


def integers_of(formulation: Formulation) -> np.ndarray:
    """A mask of the integer decisions."""
    return np.array([not v.is_continuous() for v in formulation.decisions], dtype=bool)


def held(formulation: Formulation, point: np.ndarray) -> Formulation:
    """The formulation with each integer decision held at its value in the point."""
    is_integer, x = integers_of(formulation), point[: len(formulation.decisions)]
    return replace(
        formulation,
        lower=np.where(is_integer, x, formulation.lower),
        upper=np.where(is_integer, x, formulation.upper),
    )


def global_remedy(formulation: Formulation) -> str:
    """A clause that recommends the global search, if that would take the model."""
    is_external = (formulation.row_program + formulation.equation_program).using("external").any()
    is_refused = is_external or any(row.lambda_bar is not None for row in formulation.rows)
    return "" if is_refused else "; optimality='global' can tell"
