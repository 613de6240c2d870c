"""The short route: a model that is affine in w is solved by its exact counterpart, then checked."""

from collections.abc import Generator
from dataclasses import replace

from pyomo.common.gc_manager import PauseGC

from pyomo_robust.counterpart.route import solve_directly
from pyomo_robust.errors import RobustModelError
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.scbp.history import Iteration
from pyomo_robust.solver.check import check
from pyomo_robust.solver.options import Options
from pyomo_robust.solver.run import OPTIMAL, Run
from pyomo_robust.status import Clock, Condition, Stop

# Up to this many decisions and parameters, the iteration confirms a failure and names its cause.
MOST_TO_EXPLAIN = 100


def solve_counterpart(
    formulation: Formulation, options: Options, clock: Clock
) -> Generator[Iteration, None, Run | None]:
    """A route of one step. It returns None if another route should take the model instead."""
    if not options.max_iter:
        return None
    with PauseGC():
        try:
            direct = solve_directly(formulation, options.subsolver, clock.left())
        except RobustModelError:  # integers and cones, and no solver for both is installed
            return None
    if direct is None:
        return None
    if direct.status == "time_limit":
        raise clock.expired()
    if direct.status in ("infeasible", "unbounded"):
        size = len(formulation.decisions) + len(formulation.params)
        if size <= MOST_TO_EXPLAIN and _is_continuous(formulation):
            return None
        infeasible = direct.status == "infeasible"
        remedy = (
            "Shrink the set, or relax a limit." if infeasible else "Add a bound or a constraint."
        )
        raise Stop(
            Condition.provenInfeasible if infeasible else Condition.unbounded,
            f"The exact counterpart is {direct.status}, says {direct.solver}. {remedy}",
        )
    checked = check(formulation, direct.x, options, clock) if direct.status == "optimal" else None
    if checked is None or not checked.passes(options):
        if _is_continuous(formulation):
            return None
        raise Stop(
            Condition.error,
            f"{direct.solver} found no solution of the exact counterpart that is feasible to "
            f"feasibility_tol ({direct.message}). Scale the model, or try another subsolver.",
        )
    solution = replace(
        checked.solution,
        multipliers=direct.multipliers,
        equation_multipliers=direct.equation_multipliers,
        message=f"Solved the exact counterpart with {direct.solver}. The optimum is global.",
    )
    cost = formulation.sense * solution.objective
    fields = (cost, 0.0, 1.0, checked.violation, 0.0, 0, "counterpart")
    yield Iteration(1, *fields, lambda: direct.model, formulation.decisions, direct.x)
    history = [Iteration(1, *fields, None, formulation.decisions, direct.x)]
    return Run(formulation, OPTIMAL, solution.message, solution, history, solution.objective)


def _is_continuous(formulation: Formulation) -> bool:
    return all(variable.is_continuous() for variable in formulation.decisions)
