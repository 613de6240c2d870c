"""Hand a scaled program to a subsolver, as a Pyomo model."""

import math
import time
from dataclasses import replace

import numpy as np

from pyomo_robust.numerics.conic import TOLERANCES
from pyomo_robust.subsolvers import Subsolver, SubsolverOutcome
from pyomo_robust.subsolvers.conic.model import ProgramModel
from pyomo_robust.subsolvers.conic.program import ONE, ConicProgram, Kind

# Clarabel aims at 1e-10, which degenerate cones deny it. What it falls back on must be good too,
# and where its last steps spoil the point, it is asked for less.
_REDUCED = {f"reduced_{name}": 1e-8 for name in TOLERANCES}
_ATTEMPTS = (_REDUCED, {**_REDUCED, **dict.fromkeys(TOLERANCES, 1e-8)})


def solve_posed(
    program: ConicProgram, subsolver: Subsolver, deadline: float
) -> tuple[SubsolverOutcome, ProgramModel]:
    """The outcome in arrays, and the model that the subsolver got. A failure is a status."""
    terms = program.terms
    is_read = np.bincount(np.r_[ONE, terms.first, terms.second], minlength=program.width) > 0
    has_terms = np.bincount(terms.row, minlength=program.height) > 0
    # Empty rows ask for nothing, and a column that no row reads should stay at 0.
    posed = program.changed(
        kinds=np.where(has_terms, program.kinds, Kind.FREE),
        lower=np.where(is_read, program.lower, -np.inf),
        upper=np.where(is_read, program.upper, np.inf),
    )
    model = ProgramModel.of("counterpart", posed)
    if not has_terms.any():
        x, multipliers = np.r_[1.0, np.zeros(program.width - 1)], np.zeros(program.height)
        message = "Nothing is left to solve."
        return SubsolverOutcome("optimal", message, x=x, multipliers=multipliers), model
    for attempt in subsolver.attempts(_ATTEMPTS):
        left = None if math.isinf(deadline) else deadline - time.perf_counter()
        if (outcome := model.solved_by(attempt, left)).status != "failed":
            break
    if subsolver.is_clarabel and outcome.usable:  # even its reduced accuracy is enough
        outcome = replace(outcome, status="optimal")
    return (replace(outcome, multipliers=None) if program.has_integers else outcome), model
