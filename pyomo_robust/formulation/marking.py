"""Which set and which λ̄ each component of a model has."""

from functools import cached_property
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.dae import ContinuousSet

from pyomo_robust.formulation.inventory import Inventory
from pyomo_robust.formulation.problem import Row
from pyomo_robust.geometry.region import Piece
from pyomo_robust.modeling.marked import options_of
from pyomo_robust.modeling.objective import RobustObjectiveData

Pieces = tuple[Piece, ...]


class Marking:
    """The sets of a model, read once. Equal balls and boxes become one, and share their work."""

    def __init__(self, inventory: Inventory) -> None:
        self._read: dict[int, tuple[Any, Pieces]] = {}
        self._distinct: dict[Any, Pieces] = {}
        explicit = list(inventory.robust)
        if isinstance(inventory.objective, RobustObjectiveData):
            explicit.append(inventory.objective)
        self._own = {id(data): self._options(data) for data in explicit}
        self._marks = inventory.marks
        self._blanket: dict[int, tuple[Pieces, Any]] = {}
        for marks in self._marks:
            self._blanket = (
                dict.fromkeys(map(id, marks.components), self._options(marks)) | self._blanket
            )
        self.pieces = [piece for pieces in self._distinct.values() for piece in pieces]
        self.params = list(
            ComponentSet(param for pieces in self._distinct.values() for param in pieces[0].params)
        )

    def mark(self, row: Row) -> None:
        """Give the row the set of its component, or else that of a `robustify` call."""
        options = self._own.get(id(row.source))
        if options is None and self._blanket:
            component = row.source.parent_component()
            options = self._blanket.get(id(component)) or self._on_grids.get(_family(component))
        row.pieces, row.lambda_bar = options or (None, None)

    @cached_property
    def _on_grids(self) -> dict[Any, tuple[Pieces, Any]]:
        """The marks by family, for the blocks that a discretisation has added since."""
        marked = (c for marks in self._marks for c in marks.components)
        return {key: self._blanket[id(c)] for c in marked if (key := _family(c)) is not None}

    def is_explicit(self, row: Row) -> bool:
        """Whether the row's own component is robust."""
        return id(row.source) in self._own

    def _options(self, data: Any) -> tuple[Pieces, Any]:
        uncertainty, lambda_bar = options_of(data)
        if id(uncertainty) not in self._read:
            pieces = uncertainty.pieces()
            pieces = self._distinct.setdefault(_fingerprint(pieces), pieces)
            self._read[id(uncertainty)] = (uncertainty, pieces)
        return self._read[id(uncertainty)][1], lambda_bar


def _family(component: Any) -> Any:
    """What a component shares with its copies at other times; None if no block above has a grid."""
    path, family = [], None
    while component is not None and (block := component.parent_block()) is not None:
        path.append(component.local_name)
        component = block.parent_component()
        if component.is_indexed() and any(
            isinstance(factor, ContinuousSet) for factor in component.index_set().subsets()
        ):
            family = (id(component), *path)
    return family


def _fingerprint(pieces: Pieces) -> Any:
    piece, region = pieces[0], pieces[0].region
    if len(pieces) > 1 or not region.is_simple or piece.shift is not None:
        return id(pieces)
    matrix = region.matrix
    arrays = (region.center, region.lower, region.upper, matrix.data, matrix.indices, matrix.indptr)
    return tuple(map(id, piece.params)), *(a.tobytes() for a in (*arrays, *region.balls))
