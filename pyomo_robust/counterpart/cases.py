"""Spell a formulation out: each row on each convex piece of its set, as one program.

A *case* is a row on a piece. A *place* is a piece, or the nominal point. Every place has its own
slots for its parameters and for the states that its cases need, so that one evaluation serves all.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pyomo.core.base import Var
from pyomo.core.expr import is_fixed, value
from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

from pyomo_robust.evaluation.tape import Group, Program
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.geometry.region import Piece, Region
from pyomo_robust.numerics.triplets import runs
from pyomo_robust.status import time_left

MOST_ROWS = 5_000_000  # cases and copies of equations


class NotConic(Exception):
    """The counterpart is not a convex quadratic or conic program of workable size."""


@dataclass(frozen=True, eq=False)
class SpelledOut:
    """`rows` has an output for each case, and `equations` one for each slot in `states`.

    At `values` all variables are 0 and all unit coordinates too. The slots `params` move by
    `matrix` times the coordinates of all `regions`. A parameter whose set depends on the decisions
    is a state here, and its equation has the source −1.
    """

    rows: Program
    row_source: np.ndarray
    row_place: np.ndarray
    equations: Program
    equation_source: np.ndarray
    equation_place: np.ndarray
    values: np.ndarray
    decisions: np.ndarray
    states: np.ndarray
    params: np.ndarray
    matrix: sparse.csr_array
    regions: list[Region]


def spell_out(formulation: Formulation) -> SpelledOut:
    """The cases of a formulation."""
    sets: dict[int, list[int]] = {}
    for k, row in enumerate(formulation.rows):
        sets.setdefault(id(row.pieces), []).append(k)
    places, count = _Places(formulation), 0
    for rows in sets.values():
        needed = np.zeros(0, dtype=int)
        if formulation.states:
            program = formulation.row_program.select(rows)
            needed = np.flatnonzero(formulation.dependence.needed(program))
        pieces = formulation.rows[rows[0]].pieces or (None,)
        count += len(pieces) * (len(rows) + len(needed))
        if count > MOST_ROWS:
            raise NotConic
        for piece in pieces:
            time_left()
            places.add(piece, np.array(rows), needed)
    return places.finish()


class _Places:
    """Lists with one array for each place."""

    def __init__(self, formulation: Formulation) -> None:
        self.formulation = formulation
        self.walker = formulation.walker.copy()
        self.state_slots = self.walker.slots_of(formulation.states)
        self.rows: list[np.ndarray] = []
        self.equations: list[np.ndarray] = []
        self.states: list[np.ndarray] = []
        self.params: list[np.ndarray] = []
        self.centers: list[np.ndarray] = []
        self.stretches: list[np.ndarray] = []
        self.regions: list[Region] = []
        self.ties: list[tuple[NumericValue, NumericValue]] = []
        self._slots: dict[int, np.ndarray] = {}

    def add(self, piece: Piece | None, rows: np.ndarray, needed: np.ndarray) -> None:
        self.rows.append(rows)
        self.equations.append(needed)
        self.states.append(self.state_slots[needed])
        if piece is None:
            self.params.append(np.zeros(0, dtype=int))
            return
        if id(piece.params) not in self._slots:
            self._slots[id(piece.params)] = self.walker.slots_of(piece.params)
        self.params.append(self._slots[id(piece.params)])
        self.centers.append(piece.region.center)
        self.stretches.append(np.ones(len(piece.params)))
        self.regions.append(piece.region)
        if piece.shift is not None and piece.stretch is not None:
            self._tie(piece.params, piece.shift, piece.stretch)

    def _tie(
        self,
        params: Sequence[NumericValue],
        shifts: Sequence[NumericValue],
        stretches: Sequence[NumericValue],
    ) -> None:
        """Where w = shift(x) + stretch(x) ŵ, make w a state, and ŵ the parameter."""
        slots, center = self.params[-1].copy(), self.centers[-1].copy()
        first, tied = len(self.formulation.equations) + len(self.ties), []
        for k, (param, shift, stretch) in enumerate(zip(params, shifts, stretches)):
            if is_fixed(shift) and is_fixed(stretch):
                self.stretches[-1][k] = value(stretch)
                center[k] = value(shift) + value(stretch) * center[k]
                continue
            unit = Var()
            unit.construct()
            self.ties.append((param, shift + stretch * unit))
            tied.append(slots[k])
            slots[k] = self.walker.slot(unit)
        self.params[-1], self.centers[-1] = slots, center
        self.states[-1] = np.r_[self.states[-1], tied].astype(int)
        self.equations[-1] = np.r_[self.equations[-1], first + np.arange(len(tied))]

    def finish(self) -> SpelledOut:
        formulation = self.formulation
        equations = formulation.equation_program + self.walker.compile(self.ties)
        size = len(self.walker.leaves)
        row_source, row_place = _labelled(self.rows)
        equation_source, equation_place = _labelled(self.equations)
        keys = np.concatenate(
            [place * size + slot for slot, place in map(_labelled, (self.states, self.params))]
        )
        count = len(equation_source)
        values = np.concatenate([self.walker.values(), np.zeros(count), *self.centers])
        decisions = self.walker.slots_of(formulation.decisions)
        values[decisions] = 0
        matrix = _diagonal(self.regions, np.concatenate([[], *self.stretches]))
        moving = np.flatnonzero(np.diff(matrix.indptr))
        return SpelledOut(
            rows=_copies(formulation.row_program, row_source, row_place, keys, size),
            row_source=row_source,
            row_place=row_place,
            equations=_copies(equations, equation_source, equation_place, keys, size),
            equation_source=np.where(
                equation_source < len(formulation.equations), equation_source, -1
            ),
            equation_place=equation_place,
            values=values,
            decisions=decisions,
            states=size + np.arange(count),
            params=size + count + moving,
            matrix=matrix[moving],
            regions=self.regions,
        )


def _labelled(parts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """All entries, and for each the number of its part."""
    lengths = np.array([len(part) for part in parts], dtype=int)
    return np.concatenate([np.zeros(0, int), *parts]), np.repeat(np.arange(len(parts)), lengths)


def _copies(
    program: Program, source: np.ndarray, place: np.ndarray, keys: np.ndarray, size: int
) -> Program:
    """Output k is `source[k]` at `place[k]`. The key place · size + slot at j has slot size + j."""
    order = np.argsort(keys)
    ordered = np.r_[keys[order], np.iinfo(np.int64).max]
    groups = []
    for group in program.groups:
        use, output = _matches(source, group.rows)
        if len(use):
            slots = group.slots[use]
            wanted = place[output, None] * size + slots
            found = np.searchsorted(ordered, wanted)
            own = ordered[found] == wanted
            slots[own] = size + order[found[own]]
            groups.append(Group(group.tape, slots, output))
    return Program(tuple(groups), len(source))


def _diagonal(regions: list[Region], stretch: np.ndarray) -> sparse.csr_array:
    """The regions' matrices along a diagonal; SciPy's own is slow for thousands of blocks."""
    blocks = [region.matrix for region in regions]
    starts = np.cumsum([0, *(block.shape[1] for block in blocks)])
    columns, block = _labelled([block.indices for block in blocks])
    lengths, _ = _labelled([np.diff(block.indptr) for block in blocks])
    data = np.concatenate([[], *(block.data for block in blocks)]) * np.repeat(stretch, lengths)
    arrays = (data, columns + starts[block], np.r_[0, np.cumsum(lengths)])
    matrix = sparse.csr_array(arrays, shape=(len(lengths), starts[-1]))
    matrix.eliminate_zeros()
    return matrix


def _matches(keys: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, j) with `wanted[i] == keys[j]`."""
    order = np.argsort(keys, kind="stable")
    starts, ends = keys[order].searchsorted(wanted), keys[order].searchsorted(wanted, "right")
    places, i = runs(starts, ends - starts)
    return i, order[places]
