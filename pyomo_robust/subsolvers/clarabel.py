"""Clarabel behind Pyomo's solver interface, as `SolverFactory("scbp_clarabel")`."""

import math
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core.base.block import BlockData

from pyomo_robust.subsolvers.embedded import EmbeddedSolver
from pyomo_robust.subsolvers.outcome import SubsolverOutcome
from pyomo_robust.subsolvers.quadratic import QuadraticProgram

if TYPE_CHECKING:
    from pyomo_robust.subsolvers.interior import Attempt


@SolverFactory.register("scbp_clarabel", doc="Clarabel, for convex quadratic and conic models")
class Clarabel(EmbeddedSolver):
    """Solves continuous models with a linear or convex quadratic objective.

    Constraints are linear, convex quadratic, or cones `sum(a[k] * z[k]**2) <= s**2` in which the
    variable s has a lower bound of 0 or more. Anything else raises `IncompatibleModelError`.
    `solver_options` are Clarabel's own settings.
    """

    package = "clarabel"

    def run(
        self,
        model: BlockData,
        time_limit: float | None,
        options: Mapping[str, object],
        tee: bool = False,
    ) -> SubsolverOutcome:
        # These import NumPy, which `import pyomo_robust` does without.
        from pyomo_robust.subsolvers import cones, interior, table

        deadline = time.perf_counter() + (math.inf if time_limit is None else time_limit)
        program = QuadraticProgram(model)
        settings = {"verbose": tee, **options}
        try:
            attempt = interior.solve_table(table.tabulate(program), settings, deadline)
        except cones.NotConvex as error:
            raise IncompatibleModelError(_refusal(program, error.row)) from None
        return _outcome(program, attempt)


def _refusal(program: QuadraticProgram, row: int) -> str:
    if not row and program.goal is not None:
        return f"The objective '{program.goal.name}' is not convex. Use a nonlinear solver."
    return (
        f"'{program.relations[row - 1].owner.name}' is not convex. Clarabel takes convex quadratic "
        "inequalities, and cones sum(a*z**2) <= s**2 in which s has a lower bound of 0 or more."
    )


def _outcome(program: QuadraticProgram, attempt: "Attempt") -> SubsolverOutcome:
    if attempt.status not in ("optimal", "inaccurate"):
        return SubsolverOutcome(attempt.status, attempt.message)
    totals: dict[int, float] = {}
    for relation, multiplier in zip(program.relations, attempt.multipliers[1:]):
        key = id(relation.owner)
        totals[key] = totals.get(key, 0.0) - program.sense * relation.sign * multiplier
    return SubsolverOutcome(
        attempt.status,
        attempt.message,
        values=list(zip(program.variables, attempt.x)),
        duals=ComponentMap((c, totals.get(id(c), 0.0)) for c in program.constraints),
        reduced_costs=[totals.get(id(v), 0.0) for v in program.variables],
        objective=program.sense * program.objective.at(attempt.x),
    )
