"""Solve a program with Clarabel's interior-point method, and polish the result."""

import time
from collections.abc import Mapping

import numpy as np

from pyomo_robust.numerics.conic import solve_conic
from pyomo_robust.subsolvers.conic.cones import ConeForm
from pyomo_robust.subsolvers.conic.polish import polish
from pyomo_robust.subsolvers.conic.program import ConicProgram
from pyomo_robust.subsolvers.outcome import SubsolverOutcome


def solve_program(
    program: ConicProgram, options: Mapping[str, object], deadline: float
) -> SubsolverOutcome:
    """The outcome in arrays. The multipliers of the rows are followed by those of the bounds.

    `options` are Clarabel's settings, and "polish". Raises `NotConvex` for a row that is no cone.
    """
    settings = dict(options)
    if not settings.pop("polish", True):
        return _attempt(program, settings, deadline, None)
    first = _polished(program, _attempt(program, settings, deadline, None))
    if first.status in ("inaccurate", "failed") and first.x is not None:
        # The first point, though poor, tells how to balance the cones.
        again = _polished(program, _attempt(program, settings, deadline, first.x))
        if again.status == "optimal" or first.status == "failed":
            return again
    return first


def _attempt(
    program: ConicProgram, settings: Mapping[str, object], deadline: float, near: np.ndarray | None
) -> SubsolverOutcome:
    form = ConeForm(program, near)
    left = deadline - time.perf_counter()
    found = solve_conic(
        form.P, form.q, form.A, form.b, form.cones, time_limit=left, settings=settings
    )
    x = np.concatenate([[1.0], found.x[: program.width - 1]])
    if not found.usable:
        return SubsolverOutcome(found.status, found.message, x=x if np.isfinite(x).all() else None)
    return SubsolverOutcome(found.status, found.message, x=x, multipliers=form.multipliers(found))


def _polished(program: ConicProgram, rough: SubsolverOutcome) -> SubsolverOutcome:
    if rough.x is not None and rough.multipliers is not None and program.width > 1:
        if refined := polish(program, rough.x, rough.multipliers):
            message = f"{rough.message}, then polished"
            return SubsolverOutcome("optimal", message, x=refined[0], multipliers=refined[1])
    return rough
