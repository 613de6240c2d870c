"""Clarabel behind Pyomo's solver interface, as `SolverFactory("scbp_clarabel")`."""

import math
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core.base.block import BlockData

from pyomo_robust.subsolvers.embedded import ArrayModel, EmbeddedSolver
from pyomo_robust.subsolvers.outcome import SubsolverOutcome

if TYPE_CHECKING:
    from pyomo_robust.subsolvers.conic.reader import Reading


@SolverFactory.register("scbp_clarabel", doc="Clarabel, for convex quadratic and conic models")
class Clarabel(EmbeddedSolver):
    """Solves continuous models with a linear or convex quadratic objective.

    Constraints are linear, convex quadratic, or cones `sum(a[k] * z[k]**2) <= s**2` in which the
    variable s has a lower bound of 0 or more. Anything else raises `IncompatibleModelError`.
    `solver_options` are Clarabel's own settings. With `polish=False` among them, its point is not
    refined by Newton's method.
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
        from pyomo_robust.subsolvers.conic import cones, interior, reader

        deadline = time.perf_counter() + (math.inf if time_limit is None else time_limit)
        settings = {"verbose": tee, **options}
        program = model.arrays() if isinstance(model, ArrayModel) else None
        if program is not None and not program.has_integers:  # the reader refuses those by name
            return interior.solve_program(program, settings, deadline)
        reading = reader.Reading(model)
        terms = reading.program.terms
        try:
            cones.require_convex(terms.where(terms.row == 0))
            found = interior.solve_program(reading.program, settings, deadline)
        except cones.NotConvex as error:
            raise IncompatibleModelError(_refusal(reading, error.row)) from None
        return _by_component(reading, found)


def _refusal(reading: "Reading", row: int) -> str:
    name = reading.owners[row].name
    if not row:
        return f"The objective '{name}' is not convex. Use a nonlinear solver."
    return (
        f"'{name}' is not convex. Clarabel takes convex quadratic "
        "inequalities, and cones sum(a*z**2) <= s**2 in which s has a lower bound of 0 or more."
    )


def _by_component(reading: "Reading", found: SubsolverOutcome) -> SubsolverOutcome:
    """An outcome in arrays, told in the model's variables and constraints."""
    if found.x is None or found.multipliers is None:
        return SubsolverOutcome(found.status, found.message)
    terms, bounds, sense = reading.program.terms, reading.program.bounds, reading.signs[0]
    owners = reading.owners + [reading.variables[column - 1] for column in bounds.column]
    signs = reading.signs + bounds.sign.tolist()
    totals: dict[int, float] = {}
    for owner, sign, multiplier in zip(owners, signs, found.multipliers.tolist()):
        totals[id(owner)] = totals.get(id(owner), 0.0) - sense * sign * multiplier
    return SubsolverOutcome(
        found.status,
        found.message,
        values=list(zip(reading.variables, found.x[1:].tolist())),
        duals=ComponentMap((c, totals.get(id(c), 0.0)) for c in reading.constraints),
        reduced_costs=[totals.get(id(v), 0.0) for v in reading.variables],
        objective=sense * float(terms.at(found.x)[terms.row == 0].sum()),
    )
