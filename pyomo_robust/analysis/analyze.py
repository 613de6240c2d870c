"""`analyze`: the worst cases of a design as it stands."""

from concurrent.futures import Executor

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_robust.errors import EvaluationError, RobustModelError, names
from pyomo_robust.families.problem import Problem
from pyomo_robust.formulation.checks import logger, warn_of_unmarked
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.numerics.context import numerics
from pyomo_robust.parallel import Pool
from pyomo_robust.search.lambdas import IntervalLambdas, too_small
from pyomo_robust.search.unread import warn_of_missing_states
from pyomo_robust.search.verification import Verification
from pyomo_robust.solver.disjunctions.logic import formulate_as_chosen
from pyomo_robust.solver.options import checked
from pyomo_robust.solver.report import RobustResults


def analyze(
    model: BlockData,
    feasibility_tol: float = 1e-6,
    seed: int = 0,
    executor: Executor | None = None,
    guarantee: str = "auto",
) -> RobustResults:
    """`results.robust` for the decisions as they stand, without optimising or changing the model.

    Adjustable variables follow the rules of the last solve, or else stay at their values. For a
    constraint that is violated, "proved" means that its `bound` is proved. With
    `guarantee="proved"` the proof takes the time that it needs, and `"sampled"` skips it.

    Raises:
        RobustModelError: A decision has no value, or a constraint is undefined in its set.
    """
    options = checked(
        feasibility_tol=feasibility_tol, seed=seed, executor=executor, guarantee=guarantee
    )
    formulation = formulate_as_chosen(model).for_checking()
    warn_of_unmarked(formulation)
    problem, pool = as_it_stands(formulation, options.seed, plain=False), Pool(executor)
    try:
        with numerics():
            families = [family for family in problem.families if not family.is_nominal]
            centers = IntervalLambdas(problem).set(
                [problem.anchor(f, problem.values) for f in families]
            )
            verifications = [
                Verification(problem, center, [], options.feasibility_tol) for center in centers
            ]
            for verification in verifications:
                verification.run(pool, options.guarantee)
                if message := too_small(verification):
                    verification.trusts_lambda = False
                    logger.warning(message)
            warn_of_missing_states(verifications)
    except EvaluationError as error:
        raise RobustModelError(
            f"At these decisions, {problem.explain(error)}. Shrink the set, or change the design."
        ) from None
    return RobustResults(verifications)


def as_it_stands(formulation: Formulation, seed: int = 0, plain: bool = True) -> Problem:
    """The problem with its decisions held at their values, and its nominal states solved."""
    problem = Problem(formulation, seed, free=False, plain=plain)
    if unset := [v for v in formulation.decisions if v.value is None]:
        raise RobustModelError(
            f"{names(unset)} has no value, so there is no design to look at. Solve the model, or "
            "give each decision a value."
        )
    try:
        with np.errstate(all="ignore"):
            problem.values = problem.tightened(problem.with_states(problem.values))
    except EvaluationError as error:
        raise RobustModelError(
            f"At the nominal point, {problem.explain(error)}. Give the states start values."
        ) from None
    return problem
