"""Let each row see only the coordinates of its set that it reads.

The shadow of a box, a ball or a budget set on some of its coordinates is a set of the same kind.
So 3,000 rows that each read two parameters of one huge box all live on a square. Rows whose shadows
are alike, from one set or from many, become one batch on one small region.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_robust import geometry
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.families.closures import Closures
from pyomo_robust.families.copies import Copies, with_copies
from pyomo_robust.families.levels import Level
from pyomo_robust.geometry import separable
from pyomo_robust.geometry.region import Norm, Region
from pyomo_robust.numerics.triplets import runs

FEW_SETS, SMALL_SET = 3, 8  # with no more sets and coordinates, nothing is gained
READ_SHARE = 0.25  # rows that read more of one large set than this stay on it
BOX = -1  # in place of the number of a ball


@dataclass(frozen=True, eq=False)
class Fold:
    """Rows on a shared region, whose parameters are copies in the slots from `first_slot` on.

    Row k comes from `levels[source[k]]`, and its t stands for the coordinates `coordinates[k]`.
    `sources` has the slot of the parameter behind each copy. Rows with states have `closures`.
    """

    rows: np.ndarray
    program: Program
    region: Region
    first_slot: int
    levels: list[Level]
    source: np.ndarray
    coordinates: np.ndarray
    sources: np.ndarray
    closures: Closures | None

    @property
    def regions(self) -> list[Region]:
        return [self.region]

    @property
    def spare(self) -> np.ndarray:
        """What the fold adds to the value vector: its states, and then its parameters."""
        return np.append(
            np.zeros(len(self.closures.slots) if self.closures else 0), self.region.center
        )

    def unfolded(self, local: int, t: np.ndarray) -> tuple[Level, np.ndarray]:
        """A row's own level, and the point of it for a t here."""
        level = self.levels[self.source[local]]
        whole = np.zeros(level.regions[0].dim)
        whole[self.coordinates[local]] = t[: self.region.dim]
        return level, geometry.point(level.regions[0], whole)


def budget_of(region: Region) -> float | None:
    """γ, if the region is just Σ|t| ≤ γ in a box."""
    if region.is_simple or not separable.is_separable(region):
        return None
    first = separable.allowances(region)[0]
    return first.gamma if len(first.index) == region.dim else None


def can_fold(level: Level) -> bool:
    """Whether a level's shadows are regions of its own kind."""
    if len(level.regions) != 1 or level.lambda_bar is not None or not level.regions[0].dim:
        return False
    return level.regions[0].is_simple or bool(budget_of(level.regions[0]))


def worth_folding(levels: list[Level], program: Program) -> list[Level]:
    """Those of some levels without states that should be folded."""
    able = list(filter(can_fold, levels))
    if len(able) > FEW_SETS:
        return able

    def reads_little(level: Level) -> bool:
        rows, slots = program.select(level.F).incidence()
        pairs = np.unique((slots * len(level.F) + rows)[np.isin(slots, level.params)])
        return len(pairs) <= READ_SHARE * len(level.F) * len(level.params)

    return [level for level in able if level.regions[0].dim > SMALL_SET and reads_little(level)]


class _Stack:
    """The regions of some levels as one, so that no step loops over the rows."""

    def __init__(self, levels: list[Level], size: int) -> None:
        regions = [level.regions[0] for level in levels]
        counts, dims = np.array([region.matrix.shape for region in regions]).T
        self.first = np.cumsum(dims) - dims  # of each level's coordinates
        self.center, self.lower, self.upper, self.data, self.columns, self.lengths = (
            np.concatenate(part)
            for part in zip(*((r.center, r.lower, r.upper, *_entries(r.matrix)) for r in regions))
        )
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.ball = np.full(dims.sum(), BOX)
        for first, region in zip(self.first.tolist(), regions):
            for k, ball in enumerate(region.balls):
                self.ball[first + ball] = k
        self.gamma = np.array([budget_of(region) or np.inf for region in regions])
        self.slots = np.concatenate([level.params for level in levels])
        keys = np.repeat(np.arange(len(levels)), counts) * size + self.slots
        self._order, self._size = np.argsort(keys), size
        self._keys = keys[self._order]

    def find(self, level: np.ndarray, slot: np.ndarray) -> np.ndarray:
        """The position here of each level's parameter in a slot; -1 if its set has none."""
        keys = level * self._size + slot
        at = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where(self._keys[at] == keys, self._order[at], -1)


def _entries(matrix: sparse.csr_array) -> tuple[np.ndarray, ...]:
    return matrix.data, matrix.indices, matrix.indptr[1:] - matrix.indptr[:-1]


def folds(
    levels: list[Level], program: Program, values: np.ndarray, closures: Closures | None = None
) -> Iterator[Fold]:
    """The rows of these levels, in batches. Their copies follow on the value vector, in turn."""
    if not levels:
        return
    stack, size = _Stack(levels, len(values)), len(values)
    source = np.repeat(np.arange(len(levels)), [len(level.rows) for level in levels])
    rows, outputs = (np.concatenate(part) for part in zip(*((v.rows, v.F) for v in levels)))
    params = np.unique(stack.slots)

    def entries(owner: np.ndarray, found: np.ndarray) -> tuple[np.ndarray, ...]:
        """For the matrix entries of some copies: their places, their copies, and their keys."""
        entry, copy = runs(stack.starts[found], stack.lengths[found] * (found >= 0))
        coordinate = stack.first[source[owner[copy]]] + stack.columns[entry]
        return entry, copy, owner[copy] * len(stack.ball) + coordinate

    def copied(own: np.ndarray) -> tuple[Closures | None, Copies]:
        if closures:
            return closures.copied(own, params, size)
        return None, with_copies(program, own, params, size)

    # The coordinates that each row reads, with its box coordinates first and then ball by ball.
    copies = copied(outputs)[1]
    keys = np.unique(
        entries(copies.owner, stack.find(source[copies.owner], params[copies.param]))[2]
    )
    owner, coordinate = np.divmod(keys, len(stack.ball))
    order, dims = np.lexsort((stack.ball[coordinate], owner)), np.bincount(owner, None, len(rows))
    firsts, column = np.cumsum(dims) - dims, np.empty(len(keys), dtype=int)
    column[order] = np.arange(len(keys)) - firsts[owner[order]]
    for dim in np.unique(dims).tolist():
        alike = np.flatnonzero(dims == dim)
        table = coordinate[order][firsts[alike, None] + np.arange(dim)]
        balls, gamma = stack.ball[table], np.minimum(stack.gamma[source[alike]], dim)
        factors = np.cumsum(np.diff(balls, prepend=BOX, axis=1) != 0, axis=1)  # 0 is the box
        shapes, shape_of = np.unique(np.column_stack([factors, gamma]), axis=0, return_inverse=True)
        for k, shape in enumerate(shapes):
            own = alike[mask := shape_of.ravel() == k]
            states, copies = copied(outputs[own])
            slot = params[copies.param]
            found = stack.find(source[own[copies.owner]], slot)
            entry, copy, key = entries(own[copies.owner], found)
            places = (copy, column[np.searchsorted(keys, key)])
            matrix = sparse.csr_array((stack.data[entry], places), shape=(len(found), dim))
            # A parameter of another set keeps its nominal value.
            parts = (stack.center, stack.lower, stack.upper)
            center, lower, upper = (np.where(found >= 0, p[found], values[slot]) for p in parts)
            region = Region(center, matrix, lower, upper, np.zeros(dim), **_shape(shape))
            within = table[mask] - stack.first[source[own], None]
            F = states.split()[0] if states else copies.program
            size += len(states.slots) if states else 0
            yield Fold(rows[own], F, region, size, levels, source[own], within, slot, states)
            size += len(found)


def _shape(shape: np.ndarray) -> dict:
    """The balls and the budget of a region, from each coordinate's factor and then γ."""
    factors, gamma, dim = shape[:-1], shape[-1], len(shape) - 1
    balls = tuple(np.flatnonzero(factors == k) for k in np.unique(factors[factors > 0]))
    if gamma >= dim:
        return {"balls": balls}
    return {"norms": (Norm(sparse.csr_array(sparse.identity(dim) / gamma), np.zeros(dim), 1),)}
