"""Keep the states on the branch that the model's values select, when the decisions jump."""

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.states import StateSystem
from pyomo_robust.evaluation.system import Point, System
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.families.problem import Problem
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.solver.options import Options
from pyomo_robust.solver.run import variable_slots


def on_given_branch(formulation: Formulation, point: np.ndarray, options: Options) -> np.ndarray:
    """The point with its states replaced by those that continue the model's own.

    If the model's values lead to no states, they select no branch, and the point stays as it is.

    Raises:
        EvaluationError: The branch ends on the straight way to the point's decisions.
    """
    if not formulation.states:
        return point
    problem = Problem(formulation, options.seed, free=False)
    x, values = point[: len(formulation.decisions)], problem.values.copy()
    given = np.clip(values[problem.decisions], formulation.lower, formulation.upper)
    values[problem.decisions] = np.where(np.isnan(given), x, given)
    try:
        values = problem.with_states(values)
    except EvaluationError:
        return point
    states = StateSystem(formulation.equation_program, problem.state_slots, len(values))
    system = System(Program((), 0), states, problem.decisions, len(values))
    return Point(system, values).moved(x).values[variable_slots(formulation)]
