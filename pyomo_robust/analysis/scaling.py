"""Scale all the sets of a model, for a while."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pyomo.common.collections import ComponentMap
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData

from pyomo_robust.formulation.inventory import take_inventory
from pyomo_robust.geometry.region import Piece
from pyomo_robust.modeling.annotations import LambdaBar
from pyomo_robust.modeling.marked import options_of
from pyomo_robust.modeling.objective import RobustObjectiveData
from pyomo_robust.sets import UncertaintySet
from pyomo_robust.sets.reading.parameters import Parameters
from pyomo_robust.solver.disjunctions.logic import disjuncts_of


class _Read(UncertaintySet):
    """A set as it reads now. It is worked out once, and needs none of the user's functions."""

    def __init__(self, original: UncertaintySet) -> None:
        self._params, self._own = original._read(), original.pieces()

    def _read(self) -> Parameters:
        return self._params

    def _pieces(self, params: Parameters) -> tuple[Piece, ...]:
        return self._own


@dataclass(frozen=True, eq=False)
class MarkOptions:
    """The set and the λ̄ of one element of a marked component."""

    data: ComponentData
    uncertainty: UncertaintySet
    lambda_bar: LambdaBar


def read_options(model: BlockData) -> list[MarkOptions]:
    """The options of all that is marked, with their rules called."""
    inventory = take_inventory(model, disjuncts_of(model))
    marked = [*inventory.robust, *inventory.marks]
    if isinstance(inventory.objective, RobustObjectiveData):
        marked.append(inventory.objective)
    given = [options_of(data) for data in marked]
    sets = {key: _Read(own) for key, own in {id(own): own for own, _ in given}.items()}
    return [MarkOptions(data, sets[id(own)], bar) for data, (own, bar) in zip(marked, given)]


@contextmanager
def scaled_sets(options: list[MarkOptions], scale: float) -> Iterator[None]:
    """Inside, each set is scaled about its centre.

    A λ̄ is a curvature in the set's unit coordinates, so it goes with the square of the scale.
    """
    sets = {id(own.uncertainty): own.uncertainty.scaled(scale) for own in options}
    tables = ComponentMap()
    for own in options:
        uncertainty, lambda_bar = tables.setdefault(own.data.parent_component(), ({}, {}))
        uncertainty[own.data.index()] = sets[id(own.uncertainty)]
        given = own.lambda_bar
        lambda_bar[own.data.index()] = (
            given if given is None or isinstance(given, str) else scale**2 * given
        )
    saved = [(component, component.uncertainty, component.lambda_bar) for component in tables]
    try:
        for component, pair in tables.items():
            component.uncertainty, component.lambda_bar = map(_rule, pair)
        yield
    finally:
        for component, uncertainty, lambda_bar in saved:
            component.uncertainty, component.lambda_bar = uncertainty, lambda_bar


def _rule(table: dict[Hashable, object]) -> Callable[..., object]:
    by_tuple = {key if isinstance(key, tuple) else (key,): own for key, own in table.items()}
    return lambda _, *index: by_tuple[index or (None,)]
