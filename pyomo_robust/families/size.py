"""Refuse a model whose dense arrays would not fit in memory, before they are made."""

from collections.abc import Container, Sequence

import numpy as np

from pyomo_robust.errors import RobustModelError
from pyomo_robust.evaluation.tape import Program, Tape
from pyomo_robust.families.family import Family
from pyomo_robust.families.folding import Fold
from pyomo_robust.families.levels import Level, reading
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.limits import (
    MOST_CASE_NUMBERS,
    MOST_CASE_SENSITIVITIES,
    MOST_SENSITIVITIES,
    MOST_TERM_CURVATURES,
)

FEW_INPUTS = 30  # a term with no more has a small Hessian


def check_size(
    formulation: Formulation,
    program: Program,
    parts: Sequence[Level | Fold],
    separate: Container[Level],
    decisions: int,
) -> None:
    """Raise `RobustModelError` if a model with this many free decisions is too large.

    The rows of the levels in `separate` get copies of their states, as those of a fold do.
    """
    model, states = formulation.model.name, formulation.dependence.states
    has_states = reading(program, states)
    for part in parts:
        rows, dim = len(part.rows), max((region.dim for region in part.regions), default=0)
        if isinstance(part, Level) and part not in separate and has_states[part.F].any():
            inputs = decisions + len(part.params)
            if (len(states) + rows + inputs * bool(decisions)) * inputs > MOST_SENSITIVITIES:
                raise RobustModelError(
                    f"The model '{model}' has {len(states):,} states and {rows:,} rows that depend "
                    f"on {inputs:,} decisions and parameters. Their derivatives would be more than "
                    f"the limit of {MOST_SENSITIVITIES:,} numbers. Use a coarser grid, or fewer "
                    "decisions."
                )
        if decisions and rows * dim > MOST_CASE_NUMBERS:
            raise RobustModelError(
                f"'{formulation.rows[part.rows[0]].name}' is one of {rows:,} rows whose worst "
                f"cases have {dim:,} coordinates each, and the limit for that product is "
                f"{MOST_CASE_NUMBERS:,}. Give each row a set of only the parameters that it reads."
            )
    pairs = (
        (formulation.row_program, formulation.rows),
        (formulation.equation_program, formulation.equations),
    )
    for own, sources in pairs if decisions else ():
        for group in (group for group in own.groups if len(group.tape.active) > FEW_INPUTS):
            each = _curvatures(group.tape)
            if each > MOST_TERM_CURVATURES or each * len(group.rows) > MOST_SENSITIVITIES:
                raise RobustModelError(
                    f"'{sources[group.rows[0]].name}' has a nonlinear function of a long sum, with "
                    f"{each:,} second derivatives. The limit is {MOST_TERM_CURVATURES:,} for one "
                    f"term, and {MOST_SENSITIVITIES:,} for all like it. Give the sum a variable "
                    "and an equality of its own."
                )


def check_points(family: Family, count: int) -> None:
    """Raise `RobustModelError` if the derivatives at this many points of a set are too many."""
    states, inputs = len(family.system.state_slots), len(family.system.inputs)
    if count * (states + len(family.rows) + inputs) * inputs > MOST_CASE_SENSITIVITIES:
        name = family.levels.formulation.rows[family.rows[0]].name
        raise RobustModelError(
            f"'{name}' is one of {len(family.rows):,} rows that are worst at {count:,} different "
            f"points or more. Each point needs the derivatives of {states:,} states by {inputs:,} "
            f"decisions and parameters, and the limit is {MOST_CASE_SENSITIVITIES:,} numbers. "
            "Mark fewer rows, or use a coarser grid or fewer decisions."
        )


def _curvatures(tape: Tape) -> int:
    """About how many second derivatives a term has: those of its most tangled operation."""
    reads, most, inputs = list(map(int, tape.active)), 0, int(np.sum(tape.active))
    for name, arguments, _ in tape.operations:
        counts = [reads[k] for k in arguments]
        reads.append(min(sum(counts), inputs))
        if name in ("mul", "div"):
            most = max(most, counts[1] * (counts[0] + counts[1] * (name == "div")))
        elif name not in ("add", "sub", "neg", "abs"):
            most = max(most, reads[-1] ** 2)
    return most
