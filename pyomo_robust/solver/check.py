"""Check a design that did not come from the iteration: search its whole sets, and prove bounds."""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.families.problem import Problem
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.parallel import Pool
from pyomo_robust.scbp.finish.ending import Solution
from pyomo_robust.search.verification import verify_all
from pyomo_robust.solver.finite.program import scales_for
from pyomo_robust.solver.options import Options
from pyomo_robust.solver.report import RobustResults
from pyomo_robust.solver.run import check_in_time, variable_slots
from pyomo_robust.status import Clock
from pyomo_robust.subsolvers.nonlinear import generic


@dataclass(frozen=True, eq=False)
class Check:
    """A design with its worst cases, and its largest violation. It has no multipliers."""

    solution: Solution
    violation: float
    relative_violation: float  # the same, with each small row scaled up

    def passes(self, options: Options) -> bool:
        """Whether the design is feasible, with the guarantee that was asked for."""
        if not self.relative_violation <= options.feasibility_tol:
            return False
        return options.guarantee != "proved" or all(
            each.guarantee == "proved"
            for each in RobustResults(self.solution.verifications).values()
        )


def check(
    formulation: Formulation, point: np.ndarray, options: Options, clock: Clock
) -> Check | None:
    """None if the model is undefined somewhere. `point` has the decisions, and perhaps states."""
    problem = Problem(formulation, options.seed, free=False)
    problem.values[variable_slots(formulation)[: len(point)]] = point
    try:
        problem.values = problem.tightened(problem.with_states(problem.values))
        worst = Functions(formulation.row_program)(problem.values)
        verifications = verify_all(
            problem, options.feasibility_tol, Pool(options.executor), options.guarantee
        )
        for verification in verifications:
            worst[verification.family.rows] = -np.inf
        for verification in verifications:
            np.maximum.at(worst, verification.family.rows, verification.upper())
    except EvaluationError:
        return None
    if not np.isfinite(worst).all():
        return None
    is_objective = np.array([row.is_objective for row in formulation.rows], dtype=bool)
    is_equality = np.array([row.is_equality for row in formulation.rows], dtype=bool)
    excess = np.where(is_objective, 0.0, np.where(is_equality, np.abs(worst), worst))
    relative = excess * _row_scales(formulation, problem.values)
    objective = float(worst[is_objective].max()) if is_objective.any() else 0.0
    solution = Solution(problem.values, objective, verifications, None, None, "")
    check_in_time(solution, clock)
    return Check(solution, float(excess.max(initial=0.0)), float(relative.max(initial=0.0)))


def _row_scales(formulation: Formulation, values: np.ndarray) -> np.ndarray:
    """A row is small only if it stays so with the variables near 1, within their bounds."""
    moved, walker = values.copy(), formulation.walker
    moved[walker.slots_of(formulation.states)] = 1.0
    moved[walker.slots_of(formulation.decisions)] = generic(formulation.lower, formulation.upper)
    return scales_for(Functions(formulation.row_program), values, moved)
