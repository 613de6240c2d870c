"""The Ipopt inside CasADi behind Pyomo's solver interface, as `SolverFactory("scbp_ipopt")`."""

import time
from collections.abc import Mapping

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.core.base.block import BlockData

from pyomo_robust.subsolvers.embedded import EmbeddedSolver
from pyomo_robust.subsolvers.outcome import Status, SubsolverOutcome
from pyomo_robust.subsolvers.quiet import own_turn

_STATUSES: dict[str, Status] = {
    "Solve_Succeeded": "optimal",
    "Solved_To_Acceptable_Level": "inaccurate",
    "Feasible_Point_Found": "optimal",  # of a square system
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "unbounded",
    "Maximum_CpuTime_Exceeded": "time_limit",
    "Maximum_WallTime_Exceeded": "time_limit",
}


@SolverFactory.register("scbp_ipopt", doc="The Ipopt inside CasADi, for smooth continuous models")
class CasadiIpopt(EmbeddedSolver):
    """Solves smooth continuous models, with exact derivatives and no executable.

    `solver_options` are Ipopt's own options.
    """

    package = "casadi"
    conditions = {
        **EmbeddedSolver.conditions,
        "infeasible": (TerminationCondition.locallyInfeasible, SolutionStatus.noSolution),
    }

    def run(
        self,
        model: BlockData,
        time_limit: float | None,
        options: Mapping[str, object],
        tee: bool = False,
    ) -> SubsolverOutcome:
        from pyomo_robust.subsolvers.nonlinear import NonlinearProgram  # imports CasADi

        deadline = None if time_limit is None else time.perf_counter() + time_limit
        program = NonlinearProgram(model)
        if conflict := program.conflict():
            return SubsolverOutcome("infeasible", conflict)
        settings = {"print_level": 5 if tee else 0, "sb": "yes", **options}
        with own_turn():  # Ipopt's linear solver has global state
            if deadline is not None:
                settings["max_wall_time"] = max(deadline - time.perf_counter(), 1e-9)
            ending, solution = program.solve(settings)
        status, message = _STATUSES.get(ending, "failed"), f"Ipopt: {ending.replace('_', ' ')}"
        if status not in ("optimal", "inaccurate"):
            return SubsolverOutcome(status, message)
        # CasADi's multipliers are those of f + λᵀg, for the minimised f.
        sense = program.sense
        return SubsolverOutcome(
            status,
            message,
            values=list(zip(program.variables, solution["x"].tolist())),
            duals=ComponentMap(zip(program.constraints, (-sense * solution["lam_g"]).tolist())),
            reduced_costs=(-sense * solution["lam_x"]).tolist(),
            objective=sense * solution["f"].item(),
        )
