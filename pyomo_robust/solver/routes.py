"""The choice among the ways to solve a formulation."""

import numpy as np

from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.solver.direct import solve_counterpart
from pyomo_robust.solver.options import Options
from pyomo_robust.solver.run import Route, Run
from pyomo_robust.solver.starts import from_starts
from pyomo_robust.status import Clock, Condition


def best_route(formulation: Formulation, options: Options, clock: Clock) -> Route:
    """The exact counterpart if there is one; else the search that the model and options need."""
    for k in np.flatnonzero(formulation.lower > formulation.upper):
        message = f"The bounds of '{formulation.decisions[k].name}' cross. Correct them."
        return Run(formulation, Condition.provenInfeasible, message)
    discrete = [variable for variable in formulation.decisions if not variable.is_continuous()]
    if (options.counterpart or discrete) and (
        run := (yield from solve_counterpart(formulation, options, clock))
    ):
        return run
    if options.optimality == "global":
        from pyomo_robust.solver.bracket.search import search_globally

        return (yield from search_globally(formulation, options, clock))
    if discrete:
        from pyomo_robust.solver.integer.search import search_integers  # it loads HiGHS

        return (yield from search_integers(formulation, options, clock))
    return (yield from from_starts(formulation, options, clock))
