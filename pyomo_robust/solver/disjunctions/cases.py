"""Split a model with disjunctions into as few ordinary formulations as will do."""

from collections.abc import Iterator
from dataclasses import dataclass

from pyomo.common.collections import ComponentSet
from pyomo.gdp.disjunct import DisjunctData

from pyomo_robust.errors import RobustModelError
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.formulation.relations import is_equality, relation_of
from pyomo_robust.solver.disjunctions.big_m import with_big_m
from pyomo_robust.solver.disjunctions.logic import Logic, Selection, fixing, owner
from pyomo_robust.status import time_left


@dataclass(frozen=True, eq=False)
class Alternative:
    """The model with some disjuncts decided, and a big M for the rest. Solve it inside `fixing`."""

    selection: Selection
    formulation: Formulation
    is_whole: bool  # whether there is no other


def alternatives(logic: Logic) -> Iterator[Alternative]:
    """Together they hold every choice of disjuncts."""
    waiting, is_whole = [logic.given], True
    while waiting:
        time_left()
        selection = _implied(logic, waiting.pop())
        if selection is None:
            continue
        with fixing(selection):
            found = _posed(logic, selection)
        if isinstance(found, Formulation):
            yield Alternative(selection, found, is_whole)
        else:
            is_whole = False
            waiting += [_extended(selection, found, holds) for holds in (False, True)]


def _posed(logic: Logic, selection: Selection) -> Formulation | DisjunctData:
    """The formulation, or a disjunct that has to be decided first."""
    undecided = ComponentSet(d for d in logic.disjuncts if d not in selection)
    try:
        return with_big_m(logic.formulate(selection), undecided)
    except RobustModelError:
        if not undecided:
            raise
    # Most likely the equations of rival disjuncts do not fit together.
    equalities = (c for c in logic.inventory.constraints if is_equality(relation_of(c)))
    holders = (owner(constraint, logic.model) for constraint in equalities)
    return next((d for d in holders if d in undecided), next(iter(undecided)))


def _implied(logic: Logic, selection: Selection) -> Selection | None:
    """With each disjunct decided for which one way is ruled out. None if both ways are."""
    for disjunct in logic.disjuncts:
        if disjunct not in selection:
            ways = [_extended(selection, disjunct, holds) for holds in (False, True)]
            if len(ways := list(filter(logic.is_possible, ways))) < 2:
                return _implied(logic, ways[0]) if ways else None
    return selection if logic.is_possible(selection) else None


def _extended(selection: Selection, disjunct: DisjunctData, holds: bool) -> Selection:
    return Selection([*selection.items(), (disjunct, holds)])
