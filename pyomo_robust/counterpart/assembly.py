"""The whole counterpart of a formulation, as one conic program in plain numbers."""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.counterpart.cases import NotConic, SpelledOut, spell_out
from pyomo_robust.counterpart.coefficients import coefficients
from pyomo_robust.counterpart.restrictions import is_conic
from pyomo_robust.counterpart.support import add_support
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.limits import MOST_DENSE_VARIABLES
from pyomo_robust.status import time_left
from pyomo_robust.subsolvers.conic.cones import NotConvex, require_convex
from pyomo_robust.subsolvers.conic.program import ONE, ConicProgram, Kind, Monomials


@dataclass(frozen=True, eq=False)
class Counterpart:
    """Minimise the one free row of `program`.

    Its rows start with the cases and the equations of `cases`, and its columns with ONE and the
    decisions.
    """

    program: ConicProgram
    cases: SpelledOut


def assemble(formulation: Formulation) -> Counterpart:
    """The counterpart. Raises `NotConic` unless it is a convex program, but for its integers."""
    cases = spell_out(formulation)
    if not all(map(is_conic, cases.regions)):
        raise NotConic
    time_left()
    found = coefficients(cases)
    time_left()
    program = ConicProgram()
    _add_decisions(program, formulation)
    program.add_columns("y", len(cases.states))

    rows = formulation.rows
    is_equality = np.array([row.is_equality for row in rows], dtype=bool)[cases.row_source]
    goals = np.flatnonzero(np.array([row.is_objective for row in rows])[cases.row_source])
    kinds = np.where(is_equality, Kind.EQUALITY, Kind.INEQUALITY)
    if len(goals) == 1:
        kinds[goals] = Kind.FREE
    program.add_rows("F", len(kinds), kinds)
    program.add_rows("h", len(cases.states), Kind.EQUALITY)
    program.cancelled[:] = np.nan_to_num(found.cancelled, posinf=0.0)
    program.add(found.terms.row, found.terms.first, found.terms.factor, found.terms.second)
    if len(goals) != 1:
        objective = program.add_rows("F", 1, Kind.FREE)
        if len(goals):
            worst = program.add_columns("worst_case", 1)
            program.add(objective, worst, 1.0)
            program.add(goals, worst, -1.0)
    # A solver would replace the square of a binary, and then miss the cone.
    add_support(program, found.slopes, cases.regions, inline=not program.has_integers)
    _check_convex(program, cases.rows.size)
    return Counterpart(program, cases)


def _add_decisions(program: ConicProgram, formulation: Formulation) -> None:
    decisions = formulation.decisions
    integer = np.array([not v.is_continuous() for v in decisions], dtype=bool)
    if not all(decisions[k].is_integer() for k in np.flatnonzero(integer)):
        raise NotConic  # a domain with gaps
    lower = np.where(integer, np.ceil(formulation.lower - 1e-9), formulation.lower)
    upper = np.where(integer, np.floor(formulation.upper + 1e-9), formulation.upper)
    program.add_columns("x", len(decisions), lower, upper, integer)


def _check_convex(program: ConicProgram, count: int) -> None:
    """Each of the first rows must be convex, or a cone that the user wrote; that is marked so."""
    terms = program.terms
    for row in np.unique(terms.row[(terms.second != ONE) & (terms.row < count)]):
        time_left()
        low, high = np.searchsorted(terms.row, [row, row + 1])
        own = Monomials(*(part[low:high] for part in terms))
        if program.kinds[row] == Kind.EQUALITY:
            raise NotConic
        if program.kinds[row] == Kind.INEQUALITY and _is_cone(own, program.lower):
            program.kinds[row] = Kind.CONE
            continue
        own = own.where(own.second != ONE)
        if len(np.unique(own.first[own.first != own.second])) > MOST_DENSE_VARIABLES:
            raise NotConic
        try:
            require_convex(own)
        except NotConvex:
            raise NotConic from None


def _is_cone(terms: Monomials, lower: np.ndarray) -> bool:
    heads = terms.first[terms.factor < 0]
    is_diagonal = bool((terms.first == terms.second).all())
    return is_diagonal and len(heads) == 1 and heads[0] != ONE and lower[heads[0]] >= 0
