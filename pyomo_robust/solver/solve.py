"""One solve, from a Pyomo model to an answer. Nothing here changes the model."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_robust.errors import EvaluationError, RobustModelError, names
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.formulation.reader import warn_of_unmarked
from pyomo_robust.lower.problem import Problem
from pyomo_robust.numerics.context import numerics
from pyomo_robust.scbp.ending import Solution
from pyomo_robust.scbp.history import Iteration
from pyomo_robust.scbp.loop import scbp
from pyomo_robust.solver.direct import solve_counterpart
from pyomo_robust.solver.log import Log
from pyomo_robust.solver.options import Options
from pyomo_robust.solver.report import RobustResults
from pyomo_robust.status import Clock, Condition, Stop
from pyomo_robust.subsolvers import choose
from pyomo_robust.transforms.overestimate import Overestimate


@dataclass
class Answer:
    """How a solve went. `solution` is None unless it is optimal."""

    formulation: Formulation
    condition: Condition = Condition.unknown
    message: str = ""
    solution: Solution | None = None
    history: list[Iteration] = field(default_factory=list)
    robust: RobustResults = field(default_factory=lambda: RobustResults([]))


def read(model: Any, options: Options) -> Formulation:
    """The lower-level problems that `robust.overestimate` builds, not attached to the model."""
    if options.subsolver is not None:
        choose(options.subsolver)  # a wrong one is an error even where it is not needed
    with PauseGC():  # as in Pyomo's writers: nothing made here is garbage
        formulation = Overestimate().lower_levels(model)
    warn_of_unmarked(formulation)
    return formulation


def run(answer: Answer, options: Options, clock: Clock) -> Iterator[Iteration]:
    """Yield the iterations, and fill in the answer."""
    items = _items(answer.formulation, options, clock)
    try:
        while answer.solution is None:
            with numerics(), clock.running():  # not across a yield, into the caller's code
                item = next(items)
            if isinstance(item, Solution):
                answer.solution, answer.robust = item, RobustResults(item.surveys)
                answer.condition = Condition.convergenceCriteriaSatisfied
                answer.message = f"{item.message} {answer.robust.verdict()}".strip()
            else:
                answer.history.append(replace(item, subproblem=None))
                yield item
    except Stop as stop:
        answer.condition, answer.message = stop.condition, stop.message


def solve(model: Any, options: Options, log: Log) -> Answer:
    """Solve a model, and write the log."""
    clock = Clock(options.time_limit)
    answer = Answer(read(model, options))
    log.header(answer.formulation)
    for iteration in run(answer, options, clock):
        log.iteration(iteration)
    if log and answer.robust:
        log.write("\n" + answer.robust.summary())
    log.write(f"\n{answer.message} ({clock.elapsed:.2f} s)")
    return answer


def _items(formulation: Formulation, options: Options, clock: Clock) -> Iterator[Any]:
    for k in np.flatnonzero(formulation.lower > formulation.upper):
        message = f"The bounds of '{formulation.decisions[k].name}' cross. Correct them."
        raise Stop(Condition.provenInfeasible, message)
    discrete = [variable for variable in formulation.decisions if not variable.is_continuous()]
    if (options.counterpart or discrete) and (
        found := solve_counterpart(formulation, options, clock)
    ):
        yield from found
    if discrete:
        raise RobustModelError(
            f"{names(discrete)} is discrete, and that needs a model whose exact counterpart is "
            "linear or conic: affine in the uncertainty, convex, and without lambda_bar. Fix the "
            "variable, or make it continuous."
        )
    problem = Problem(formulation, options.seed)
    try:
        yield from scbp(problem, options, clock)
    except EvaluationError as error:
        message = f"An evaluation failed: {problem.explain(error)}. Try another start."
        raise Stop(Condition.error, message) from None
