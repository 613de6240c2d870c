"""A `Program` as a function of the few values that move, on intervals and on numbers.

Evaluation is by pairs: entry p of a result is output `rows[p]` on cell `cells[p]`. So each row can
have cells of its own, and yet all the rows that share a tape share its NumPy calls.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic import jets
from pyomo_robust.bounds.expressions.blocks import Block, fold
from pyomo_robust.bounds.expressions.summands import summands
from pyomo_robust.evaluation.tape import Program

WIDE = 12  # a block with more inputs than this is taken apart, if it is a sum

# Gives variable `variables[k]` on cell or at point `cells[k]`, for each k, on its last axis.
Lookup = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Entries:
    """Derivatives as a sparse list, in which repeated positions add up.

    `values[:, cell, e]` is that of output `rows[e]` by the variables `variables[:, e]`. An entry
    of a Hessian stands for its mirror image too, unless it is marked as `diagonal`.
    """

    rows: np.ndarray
    variables: np.ndarray
    values: np.ndarray
    diagonal: np.ndarray


class BlockSum:
    """A function with `size` outputs, each the sum of its uses of `blocks`."""

    @classmethod
    def of(cls, program: Program, values: np.ndarray, slots: np.ndarray) -> "BlockSum":
        """`program` with the variables in `slots`, and every other slot held at `values`."""
        variable_of = np.full(len(values), -1)
        variable_of[slots] = np.arange(len(slots))
        folded = [block for group in program.groups for block in fold(group, values, variable_of)]
        parts = (summands(b) if len(b.inputs) > WIDE else [b] for b in folded)
        return cls([block for part in parts for block in part], program.size)

    def __init__(self, blocks: list[Block], size: int) -> None:
        self.blocks, self.size = blocks, size
        self.degrees = np.zeros(self.size, dtype=int)
        self.operations = np.zeros(self.size)  # for each row
        self.local_work = np.zeros((3, self.size))  # of `derivatives` of each order, for each row
        self.calls = 0  # for all rows, which share them
        for block in self.blocks:
            count = len(block.steps) + 1
            self.degrees[block.rows] = np.maximum(self.degrees[block.rows], block.degree)
            uses = np.bincount(block.rows, minlength=self.size)
            self.operations += count * uses
            self.calls += count
            self.local_work += np.outer(block.local_work(), uses)

    def incidence(self) -> tuple[np.ndarray, np.ndarray]:
        """The (row, variable) pairs in which a row reads a variable, perhaps repeated."""
        rows = [np.tile(block.rows, len(block.inputs)) for block in self.blocks]
        return _join(rows), _join([block.variables.ravel() for block in self.blocks])

    def _uses(self, rows: np.ndarray) -> Iterator[tuple[Block, np.ndarray, np.ndarray]]:
        """Each block, with the uses that these rows need and the pair that each is for."""
        for block in self.blocks:
            first = block.rows.searchsorted(rows)
            counts = block.rows.searchsorted(rows, "right") - first
            pairs = np.arange(len(rows)).repeat(counts)
            if len(pairs):
                yield (
                    block,
                    np.arange(len(pairs)) + (first + counts - counts.cumsum())[pairs],
                    pairs,
                )

    def enclose(
        self,
        variables: np.ndarray | Lookup,
        rows: np.ndarray,
        cells: np.ndarray,
        dim: int = 0,
        order: int = 0,
        lenient: bool = False,
    ) -> np.ndarray:
        """A full jet for each pair. An array has the shape (2, components, variables, cells)."""
        length = jets.components(dim, order)
        lookup = variables if callable(variables) else _lookup(variables[:, :length])
        parts, targets = [np.zeros((2, length, 0))], []
        for block, uses, pairs in self._uses(rows):
            inputs = [lookup(own, cells[pairs]) for own in block.variables[:, uses]]
            parts.append(jets.padded(block.jet(inputs, uses, dim, order, lenient), length))
            targets.append(pairs)
        if len(targets) == 1 and np.array_equal(targets[0], np.arange(len(rows))):
            return parts[1]
        return iv.sum_by(np.concatenate(parts, axis=2), _join(targets), len(rows))

    def enclose_all(self, variables: np.ndarray, dim: int = 0, order: int = 0) -> np.ndarray:
        """Every row on every cell, with shape (2, components, rows, cells)."""
        count = variables.shape[3]
        rows, cells = np.divmod(np.arange(self.size * count), count)
        result = self.enclose(variables, rows, cells, dim, order)
        return result.reshape(2, result.shape[1], self.size, count)

    def floats(self, variables: np.ndarray | Lookup, rows: np.ndarray) -> np.ndarray:
        """Output `rows[p]` in floating point, at point p: a column, if `variables` is an array."""
        result = np.zeros(len(rows))
        for block, uses, pairs in self._uses(rows):
            own = block.variables[:, uses]
            inputs = (
                [variables(k, pairs) for k in own] if callable(variables) else variables[own, pairs]
            )
            terms = block.floats(inputs, uses)
            result += np.bincount(pairs, terms, len(rows))
        return result

    def derivatives(self, box: np.ndarray, order: int, rows: np.ndarray) -> Entries:
        """The derivatives of these rows by the variables, on a `box` (2, variables, cells).

        Rows are numbered by their place in `rows`. A Hessian comes as one triangle.
        """
        count = box.shape[2]
        places, diagonal = [], []
        variables, values = [np.zeros((order, 0), dtype=int)], [np.zeros((2, count, 0))]
        for block, uses, pairs in self._uses(rows):
            if block.degree < order:
                continue
            inputs = len(block.inputs)
            by = np.array(jets.triangle(inputs)) if order == 2 else np.arange(inputs)[None]
            places.append(np.tile(pairs, by.shape[1]))
            diagonal.append((by[0] == by[-1]).repeat(len(uses)))
            variables.append(block.variables[:, uses][by].reshape(order, -1))
            local = _local_derivatives(block, uses, box, order)
            values.append(local.reshape(2, -1, count).transpose(0, 2, 1))
        return Entries(
            _join(places), np.hstack(variables), np.concatenate(values, axis=2), _join(diagonal)
        )


def _lookup(table: np.ndarray) -> Lookup:
    flat, count = table.reshape(*table.shape[:2], -1), table.shape[3]
    return lambda variables, cells: flat.take(variables * count + cells, axis=2)


def _local_derivatives(block: Block, uses: np.ndarray, box: np.ndarray, order: int) -> np.ndarray:
    """The derivatives of a block by its own inputs, for each use and then each cell."""
    dim, count = len(block.inputs), box.shape[2]
    if block.degree == 1:
        return block.affine_slopes()[:, :, uses].repeat(count, axis=2)
    inputs, uses = box[:, block.variables[:, uses]].reshape(2, dim, -1), uses.repeat(count)
    if order == 1 and block.is_centered:
        return _centered_gradient(block, uses, inputs)
    return _local_jet(block, uses, inputs, order)[:, jets.components(dim, order - 1) :]


def _local_jet(block: Block, uses: np.ndarray, inputs: np.ndarray, order: int) -> np.ndarray:
    dim = len(block.inputs)
    seeds = np.zeros((dim, 2, 1 + dim, len(uses)))
    seeds[:, :, 0] = inputs.transpose(1, 0, 2)
    seeds[np.arange(dim), :, 1 + np.arange(dim)] = 1.0
    jet = jets.padded(block.jet(list(seeds), uses, dim, order), jets.components(dim, order))
    # Where there may be no value there is no slope: 1 / x would not show that log x is undefined.
    return np.where(iv.is_known(jet[:, 0]), jet, np.nan)


def _centered_gradient(block: Block, uses: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """The gradient, narrowed by the mean-value theorem, which sees its terms cancel."""
    dim, (center, radius) = len(block.inputs), iv.center_radius(inputs)
    both = np.concatenate([inputs, iv.point(center)], axis=2)
    on, at = np.split(_local_jet(block, np.tile(uses, 2), both, 2), 2, axis=2)
    change = np.einsum("pij,jp->ip", iv.magnitude(jets.hessian(on, dim)), radius)
    # A Hessian that is infinite anywhere may hide a slope at the centre: see `directed`.
    change = np.where(np.isfinite(change).all(axis=0), iv.above(change, dim), np.nan)
    centered = iv.add(at[:, 1 : 1 + dim], np.array([-change, change]))
    return iv.intersect(on[:, 1 : 1 + dim], centered)


def _join(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts) if parts else np.zeros(0, dtype=int)
