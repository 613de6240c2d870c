"""Which set and which λ̄ each component of a model has."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
from pyomo.core.base.component import Component
from pyomo.core.base.constraint import Constraint
from pyomo.dae import ContinuousSet
from pyomo.gdp import Disjunct

from pyomo_robust.formulation.inventory import Inventory
from pyomo_robust.formulation.problem import Pieces, Row
from pyomo_robust.formulation.relations import relaxations_of
from pyomo_robust.modeling.annotations import LambdaBar, Leaf, Source
from pyomo_robust.modeling.marked import options_of
from pyomo_robust.modeling.objective import RobustObjectiveData
from pyomo_robust.sets import UncertaintySet

Mark = tuple[Pieces | None, LambdaBar]
UNMARKED: Mark = (None, None)


class Marking:
    """The sets of a model, read once. Equal balls and boxes become one, and share their work."""

    def __init__(self, inventory: Inventory) -> None:
        self._read: dict[int, tuple[UncertaintySet, Pieces]] = {}
        self._distinct: dict[Hashable, Pieces] = {}
        explicit = list(inventory.robust)
        if isinstance(inventory.objective, RobustObjectiveData):
            explicit.append(inventory.objective)
        own = [(data, self._read_options(data)) for data in explicit]
        blanket = [(marks, self._read_options(marks)) for marks in inventory.marks]
        self.given: list[tuple[Source, Mark]] = own + blanket
        self._own = {id(data): options for data, options in own}
        self._marks = inventory.marks
        self._robustified: dict[int, Mark] = {}
        for marks, options in reversed(blanket):  # the first to cover a component decides
            self._robustified |= dict.fromkeys(map(id, marks.components), options)
        self.robustified_sets = [pieces for _, (pieces, _) in blanket if pieces]
        self.sets = list(self._distinct.values())
        self.params: list[Leaf] = list(
            {id(param): param for pieces in self.sets for param in pieces[0].params}.values()
        )

    def options(self, source: Source) -> Mark:
        """The set and the λ̄ of a robust component, or else those of a `robustify` call."""
        options = self._own.get(id(source))
        if options is None and self._robustified:
            component = source.parent_component()
            options = (
                self._robustified.get(id(component))
                or self._relaxed.get(id(source))
                or self._on_grids.get(_family(component))
            )
        return options or UNMARKED

    def mark(self, rows: list[Row]) -> None:
        """Give each row the options of its source."""
        own, robustified = self._own, self._robustified
        for row in rows:  # `options`, with its common cases in line
            source = row.source
            row.pieces, row.lambda_bar = (
                own.get(id(source))
                or robustified.get(id(source.parent_component()))
                or self.options(source)
            )

    def is_explicit(self, row: Row) -> bool:
        """Whether the row's own component is robust."""
        return id(row.source) in self._own

    @cached_property
    def reach(self) -> dict[int, float]:
        """By the id of each parameter: the step from its nominal value to its farthest value."""
        reach = dict.fromkeys(map(id, self.params), 0.0)
        for pieces in self.sets:
            nominal = np.array([param.value for param in pieces[0].params], dtype=float)
            ends = np.array([end for p in pieces for end in (p.region.lower, p.region.upper)])
            steps = ends[abs(ends - nominal).argmax(axis=0), np.arange(len(nominal))] - nominal
            if any(piece.shift for piece in pieces):  # the decisions will tell
                steps[:] = 1.0
            for param, step in zip(pieces[0].params, steps.tolist()):
                reach[id(param)] = max(reach[id(param)], step, key=abs)
        return reach

    def varying_params(self) -> list[Leaf]:
        """The parameters that some set lets differ from their nominal value."""
        return [param for param in self.params if self.reach[id(param)]]

    @cached_property
    def _on_grids(self) -> dict[Hashable, Mark]:
        """The marks by family, for the blocks that a discretisation has added since."""
        marked = (c for marks in self._marks for c in marks.components)
        return {key: self._robustified[id(c)] for c in marked if (key := _family(c)) is not None}

    @cached_property
    def _relaxed(self) -> dict[int, Mark]:
        """The marks of the constraints that a GDP transformation has made of marked ones since."""
        return {
            id(relaxation): self._robustified[id(component)]
            for marks in self._marks
            for component in marks.components
            if component.ctype is Constraint and _is_in_disjunct(component)
            for constraint in component.values()
            if not constraint.active
            for relaxation in relaxations_of(constraint)
        }

    def _read_options(self, data: Source) -> Mark:
        uncertainty, lambda_bar = options_of(data)
        if id(uncertainty) not in self._read:
            pieces = uncertainty.pieces()
            pieces = self._distinct.setdefault(_fingerprint(pieces), pieces)
            self._read[id(uncertainty)] = (uncertainty, pieces)
        return self._read[id(uncertainty)][1], lambda_bar


def _is_in_disjunct(component: Component) -> bool:
    block = component.parent_block()
    return block is not None and (block.ctype is Disjunct or _is_in_disjunct(block))


def _family(component: Component) -> Hashable:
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


def _fingerprint(pieces: Pieces) -> Hashable:
    piece, region = pieces[0], pieces[0].region
    if len(pieces) > 1 or not region.is_simple or piece.shift is not None:
        return id(pieces)
    matrix = region.matrix
    arrays = (region.center, region.lower, region.upper, matrix.data, matrix.indices, matrix.indptr)
    return tuple(map(id, piece.params)), *(a.tobytes() for a in (*arrays, *region.balls))
