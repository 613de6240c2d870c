"""The short route: a model that is affine in w is solved by its exact counterpart, then checked."""

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_robust.counterpart.route import solve_directly
from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.lower.problem import Problem
from pyomo_robust.lower.survey import Survey, survey_all
from pyomo_robust.parallel import Pool
from pyomo_robust.scbp.ending import Solution
from pyomo_robust.scbp.history import Iteration
from pyomo_robust.solver.options import Options
from pyomo_robust.status import Clock, Condition, Stop


def solve_counterpart(
    formulation: Formulation, options: Options, clock: Clock
) -> tuple[Iteration, Solution] | None:
    """The one step and the solution; None if the iteration should take the model instead."""
    if not options.max_iter:
        return None
    with PauseGC():
        direct = solve_directly(formulation, options.subsolver, clock.left())
    if direct is None:
        return None
    if direct.status == "time_limit":
        raise clock.expired()
    if direct.status in ("infeasible", "unbounded"):
        size = len(formulation.decisions) + len(formulation.params)
        if size <= 100 and _is_continuous(formulation):
            return None  # the iteration confirms it, and can name the cause
        infeasible = direct.status == "infeasible"
        remedy = (
            "Shrink the set, or relax a limit." if infeasible else "Add a bound or a constraint."
        )
        raise Stop(
            Condition.provenInfeasible if infeasible else Condition.unbounded,
            f"The exact counterpart is {direct.status}, says {direct.solver}. {remedy}",
        )
    checked = _check(formulation, direct.x, options) if direct.status == "optimal" else None
    if checked is None:
        if _is_continuous(formulation):
            return None
        raise Stop(
            Condition.error,
            f"{direct.solver} found no solution of the exact counterpart that is feasible to "
            f"feasibility_tol ({direct.message}). Scale the model, or try another subsolver.",
        )
    values, objective, violation, surveys = checked
    message = f"Solved the exact counterpart with {direct.solver}."
    fields = (formulation.sense * objective, 0.0, 1.0, violation, 0.0, 0, "counterpart")
    return (
        Iteration(1, *fields, lambda: direct.model, formulation.decisions, direct.x),
        Solution(
            values, objective, surveys, direct.multipliers, direct.equation_multipliers, message
        ),
    )


def _is_continuous(formulation: Formulation) -> bool:
    return all(variable.is_continuous() for variable in formulation.decisions)


def _check(
    formulation: Formulation, x: np.ndarray, options: Options
) -> tuple[np.ndarray, float, float, list[Survey]] | None:
    """The values, objective, violation and surveys at x, without the counterpart's help."""
    problem = Problem(formulation, options.seed, free=False)
    problem.values[problem.decisions] = x
    try:
        problem.values = problem.tightened(problem.with_states(problem.values))
        worst = Functions(formulation.row_program)(problem.values)
        surveys = survey_all(problem, options.feasibility_tol, Pool(options.executor))
        for survey in surveys:
            worst[survey.family.rows] = survey.upper()
    except EvaluationError:
        return None
    is_objective = np.array([row.is_objective for row in formulation.rows], dtype=bool)
    is_equality = np.array([row.is_equality for row in formulation.rows], dtype=bool)
    violation = np.where(is_equality, np.abs(worst), worst)[~is_objective].max(initial=0.0)
    if not violation <= options.feasibility_tol:
        return None
    objective = float(worst[is_objective].max()) if is_objective.any() else 0.0
    return problem.values, objective, float(violation), surveys
