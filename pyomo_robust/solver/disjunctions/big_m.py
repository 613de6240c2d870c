"""Write a row of an undecided disjunct as F ≤ M (1 - indicator), with M valid on its whole set."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core import Constraint
from pyomo.gdp.disjunct import DisjunctData

from pyomo_robust.evaluation.walker import number_of
from pyomo_robust.formulation.memory import compile_rows
from pyomo_robust.formulation.problem import Formulation, Pieces, Row
from pyomo_robust.formulation.relations import leaves_of
from pyomo_robust.solver.disjunctions.logic import owner
from pyomo_robust.solver.finite.shapes import are_defined, shapes

LARGEST_M = 1e8  # a larger one would turn a solver's integer tolerance into a real amount
PADDING = 1e-9  # of the range of a row, for rounding error


def with_big_m(formulation: Formulation, undecided: ComponentSet) -> Formulation | DisjunctData:
    """The formulation with these disjuncts optional, or one of them that no M can switch off.

    That is one that gives a state its equation, or has a row that is unbounded or may be undefined.
    """

    def holder(row: Row) -> DisjunctData | None:
        disjunct = owner(row.source, formulation.model) if row.source.ctype is Constraint else None
        return disjunct if disjunct in undecided else None

    absolute = [row for epigraph in formulation.epigraphs for row in epigraph.rows]
    for row in (*formulation.equations, *formulation.identity_sides, *absolute):
        if (disjunct := holder(row)) is not None:
            return disjunct
    by_set: dict[int, list[int]] = defaultdict(list)
    for k, row in enumerate(formulation.rows):
        if holder(row) is not None:
            by_set[id(row.pieces)].append(k)
    new, origins = [], []
    for members in by_set.values():
        for k, low, high in zip(members, *_ranges(formulation, members)):
            row = formulation.rows[k]
            sides = [(row.left, row.right, high)] + [(row.right, row.left, -low)] * row.is_equality
            for left, right, most in sides:
                disjunct = owner(row.source, formulation.model)
                assert disjunct is not None
                if row.lambda_bar is not None or not most <= LARGEST_M:
                    return disjunct
                slack = max(most, 0.0) * (1 + PADDING) * (1 - disjunct.binary_indicator_var)
                new.append(replace(row, left=left, right=right + slack, is_equality=False))
                origins.append(k)
    kept = np.setdiff1d(np.arange(len(formulation.rows)), origins).tolist()
    program = formulation.row_program.select(kept) + compile_rows(formulation.walker, new)
    formulation.dependence.size = len(formulation.walker.leaves)
    return replace(
        formulation,
        rows=[formulation.rows[k] for k in kept] + new,
        row_program=program,
        uncertain=formulation.uncertain[kept + origins],
        kept={},
    )


def _ranges(formulation: Formulation, rows: list[int]) -> tuple[list[float], list[float]]:
    """The least and the largest values of rows that share a set; NaN where they may have none."""
    pieces, walker = formulation.rows[rows[0]].pieces, formulation.walker
    low = walker.values()
    high = low.copy()
    decisions, states = walker.slots_of(formulation.decisions), formulation.dependence.states
    low[decisions], high[decisions] = formulation.lower, formulation.upper
    low[states], high[states] = _state_bounds(formulation, pieces)
    if pieces:
        params, moves = walker.slots_of(pieces[0].params), any(p.shift for p in pieces)
        low[params] = -np.inf if moves else np.min([p.region.lower for p in pieces], axis=0)
        high[params] = np.inf if moves else np.max([p.region.upper for p in pieces], axis=0)
    program = formulation.row_program.select(rows)
    shape, defined = shapes(program, low, high, decisions), are_defined(program, low, high)
    return np.where(defined, shape.low, np.nan).tolist(), np.where(
        defined, shape.high, np.nan
    ).tolist()


def _state_bounds(formulation: Formulation, pieces: Pieces | None) -> tuple[np.ndarray, np.ndarray]:
    """The states' own bounds, as far as they are numbers that hold on this set."""
    place = {id(state): k for k, state in enumerate(formulation.states)}
    lower, upper = np.full(len(place), -np.inf), np.full(len(place), np.inf)
    uncertain = set(map(id, formulation.params))
    for row, is_moved in zip(formulation.rows, formulation.uncertain):
        k = place.get(id(row.source))
        if k is None or (is_moved and row.pieces is not pieces):
            continue
        bounds, bound = (lower, row.left) if row.right is row.source else (upper, row.right)
        if uncertain.isdisjoint(map(id, leaves_of(bound))):
            bounds[k] = number_of(bound)
    return lower, upper
