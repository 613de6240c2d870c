"""One run of the iteration, and how any route ends.

A route is a generator. It yields iterations and remarks for the log, and returns its `Run`.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_robust.errors import EvaluationError
from pyomo_robust.families.problem import Problem
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.scbp.finish.ending import Solution
from pyomo_robust.scbp.history import Iteration
from pyomo_robust.scbp.loop import scbp
from pyomo_robust.solver.first.iterate import start
from pyomo_robust.solver.first.warm import keep_for_next_solve
from pyomo_robust.solver.options import Options
from pyomo_robust.solver.report import RobustResults
from pyomo_robust.status import Clock, Condition, Stop
from pyomo_robust.wording import shown

OPTIMAL = Condition.convergenceCriteriaSatisfied


@dataclass(frozen=True, eq=False)
class Run:
    """How a route ended.

    `solution` is a robustly feasible design. A search that is cut short has one without being
    optimal. No design at all costs less than `bound`. Costs are minimised, whatever the sense.
    """

    formulation: Formulation
    condition: Condition
    message: str
    solution: Solution | None = None
    history: list[Iteration] = field(default_factory=list)
    bound: float = -inf
    indicators: ComponentMap = field(default_factory=ComponentMap)  # of the disjuncts

    @property
    def is_optimal(self) -> bool:
        return self.condition is OPTIMAL

    @property
    def is_late(self) -> bool:
        return self.condition is Condition.maxTimeLimit

    @property
    def cost(self) -> float:
        """Infinite without a design."""
        return inf if self.solution is None else self.solution.objective

    @property
    def point(self) -> np.ndarray:
        """The design's decisions, and then its nominal states."""
        assert self.solution
        return self.solution.values[variable_slots(self.formulation)]

    @cached_property
    def robust(self) -> RobustResults:
        return RobustResults(self.solution.verifications if self.solution else [])

    def verdict(self) -> str:
        """The message, and what the robust bounds rest on."""
        return f"{self.message} {self.robust.verdict()}".strip()

    def bracket(self) -> str:
        """A sentence with both bounds on the user's objective."""
        sense = self.formulation.sense
        lower, upper = [shown(sense * self.bound), shown(sense * self.cost)][::sense]
        return f"The optimum has the lower bound {lower} and the upper bound {upper}."

    def adding(self, sentence: str) -> "Run":
        """The same run, with a longer message."""
        return replace(self, message=f"{self.message} {sentence}")


Route = Generator[Iteration | str, None, Run]


def variable_slots(formulation: Formulation) -> np.ndarray:
    """The slots of a point: the decisions, and then the states."""
    return formulation.walker.slots_of([*formulation.decisions, *formulation.states])


def iterate(
    formulation: Formulation,
    options: Options,
    clock: Clock,
    point: np.ndarray | None = None,
    is_futile: Callable[[Iteration], bool] = lambda _: False,
) -> Route:
    """Run the iteration from a point, or from the model's values, unless it turns out futile."""
    problem = Problem(formulation, options.seed)
    if point is not None:
        problem.values[variable_slots(formulation)] = point
    history: list[Iteration] = []
    try:
        for item in scbp(*start(problem), options, clock):
            if isinstance(item, Solution):
                check_in_time(item, clock)
                assert item.last
                keep_for_next_solve(item.last)
                return Run(formulation, OPTIMAL, item.message, replace(item, last=None), history)
            history.append(replace(item, subproblem=None))
            yield item
            if is_futile(item):
                break
    except Stop as stop:
        return Run(formulation, stop.condition, stop.message, history=history)
    except EvaluationError as error:
        message = f"An evaluation failed: {problem.explain(error)}. Try another start."
        return Run(formulation, Condition.error, message, history=history)
    return Run(formulation, Condition.objectiveLimit, "It leads to nothing better.", None, history)


def check_in_time(solution: Solution, clock: Clock) -> None:
    """Stop the solve if its time ran out, since that may have cut the search or the proof short."""
    if solution.verifications:
        clock.left()
