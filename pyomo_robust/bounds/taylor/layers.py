"""Run a graph's atoms on Taylor models, a layer at a time, with their slopes.

A layer is all atoms of one name and level. So a flowsheet of a hundred different equations takes
no more NumPy calls than its deepest one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic import operations, series
from pyomo_robust.arithmetic.matrices import IntervalMatrix, matches
from pyomo_robust.arithmetic.operations import BINARY
from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds.taylor.graph import Atoms


@dataclass(frozen=True, eq=False)
class Layer:
    """The atoms at these places among the `nodes`, and their derivatives among the `slopes`.

    For each argument, `chains` gives its derivatives from earlier slopes, and `owners` the atom of
    each of those. `total` adds up the terms of the chain rule.
    """

    name: str
    nodes: slice
    constants: np.ndarray
    arguments: list[IntervalMatrix]
    slopes: slice
    chains: list[IntervalMatrix]
    owners: list[np.ndarray]
    total: IntervalMatrix


@dataclass(frozen=True, eq=False)
class Tables:
    """Every node and, if they were wanted, every slope. `is_smooth` if no series was given up."""

    nodes: TaylorModel
    slopes: TaylorModel | None
    is_smooth: bool


class Layers:
    """Some atoms of a graph, with all that they read.

    The nodes are the number one, the graph's inputs with the numbers `inputs`, and the atoms.
    Slope k is the derivative of node `slope_nodes[k]` by the input at node `slope_inputs[k]`. Only
    inputs that move with the states have slopes, and each is its own first one.
    """

    def __init__(self, atoms: Atoms, wanted: np.ndarray, moves: np.ndarray) -> None:
        first = 1 + atoms.inputs
        is_used = _ancestors(atoms, first + wanted)
        self.inputs, own = np.flatnonzero(is_used[1:first]), np.flatnonzero(is_used[first:])
        own = own[np.lexsort((atoms.names[own], atoms.levels[own]))]
        nodes = np.concatenate([[0], 1 + self.inputs, first + own])
        self.size, position = len(nodes), np.zeros(len(is_used), dtype=int)
        position[nodes] = np.arange(self.size)
        self.outputs = position[first + wanted]
        self.slope_nodes = self.slope_inputs = 1 + np.flatnonzero(moves[self.inputs])
        self.seeds = len(self.slope_nodes)
        names, levels = atoms.names[own], atoms.levels[own]
        cuts = 1 + np.flatnonzero((names[1:] != names[:-1]) | (levels[1:] != levels[:-1]))
        arguments = [matrix.take_rows(own).take_columns(nodes) for matrix in atoms.arguments]
        self.layers: list[Layer] = []
        for rows in np.split(np.arange(len(own)), cuts) if len(own) else ():
            name = str(names[rows[0]])
            matrices = [matrix.take_rows(rows) for matrix in arguments[: 1 + (name in BINARY)]]
            start = 1 + len(self.inputs) + int(rows[0])
            self.layers.append(self._layer(name, start, atoms.constants[:, own[rows]], matrices))
        # The slopes of the outputs, by output and then by input.
        self.slope_owners, self.output_slopes = matches(self.outputs, self._slope_starts())

    @cached_property
    def reads(self) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of a node and the place of an input that it depends on, sorted by node."""
        count = len(self.inputs)
        nodes, inputs = 1 + np.arange(count), np.arange(count)
        for layer in self.layers:
            starts, keys = nodes.searchsorted(np.arange(self.size + 1)), []
            for matrix in layer.arguments:
                entries, pairs = matches(matrix.columns, starts)
                keys.append((layer.nodes.start + matrix.rows[entries]) * count + inputs[pairs])
            new = np.divmod(np.unique(np.concatenate(keys)), count)
            nodes, inputs = np.append(nodes, new[0]), np.append(inputs, new[1])
        return nodes, inputs

    def _slope_starts(self) -> np.ndarray:
        return self.slope_nodes.searchsorted(np.arange(self.size + 1))

    def _layer(
        self, name: str, start: int, constants: np.ndarray, arguments: list[IntervalMatrix]
    ) -> Layer:
        before, starts, keys, chains = len(self.slope_nodes), self._slope_starts(), [], []
        for matrix in arguments:
            entries, slopes = matches(matrix.columns, starts)
            pairs = matrix.rows[entries] * self.size + self.slope_inputs[slopes]
            distinct, rows = np.unique(pairs, return_inverse=True)
            order = np.argsort(rows, kind="stable")
            values, shape = matrix.values[:, entries[order]], (len(distinct), before)
            chains.append(IntervalMatrix(rows[order], slopes[order], values, shape))
            keys.append(distinct)
        distinct, rows = np.unique(np.concatenate(keys), return_inverse=True)
        order = np.argsort(rows, kind="stable")
        shape = len(distinct), len(rows)
        total = IntervalMatrix(rows[order], order, np.ones((2, len(rows))), shape)
        self.slope_nodes = np.append(self.slope_nodes, start + distinct // self.size)
        self.slope_inputs = np.append(self.slope_inputs, distinct % self.size)
        nodes, own = slice(start, start + constants.shape[1]), slice(before, before + shape[0])
        owners = [key // self.size for key in keys]
        return Layer(name, nodes, constants, arguments, own, chains, owners, total)

    def run(
        self,
        inputs: TaylorModel,
        with_slopes: bool,
        caps: tuple[np.ndarray, np.ndarray] | None = None,
        is_strict: bool = False,
    ) -> Tables:
        """Evaluate all layers.

        `caps` are further bounds on the tails of the nodes and of the slopes. They are about Taylor
        polynomials, so they need `is_strict`: a series that is of no use is then kept all the same.
        """
        space, is_smooth = inputs.space, True
        one = TaylorModel.constant(space, np.ones((2, 1)))
        nodes = TaylorModel.blank(space, self.size)
        nodes.store(slice(0, 1), one)
        nodes.store(slice(1, 1 + len(inputs)), inputs.tightened())
        slopes = TaylorModel.blank(space, len(self.slope_nodes) if with_slopes else 0)
        slopes.store(slice(0, self.seeds), one)
        for layer in self.layers:
            arguments = [nodes.mapped(matrix) for matrix in layer.arguments]
            result = operations.value(layer.name, arguments, layer.constants)
            if caps:
                result = result.capped(caps[0][layer.nodes])
            if not is_strict and layer.name not in (*BINARY, "square"):
                is_smooth &= _mend(result, layer, arguments[0])
            nodes.store(layer.nodes, result)
            if with_slopes and layer.total.shape[0]:
                new = _slopes(layer, arguments, result, slopes[: layer.slopes.start], is_strict)
                slopes.store(layer.slopes, new.capped(caps[1][layer.slopes]) if caps else new)
        return Tables(nodes, slopes if with_slopes else None, is_smooth)

    def at(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs and their slopes at one point, in floating point."""
        nodes, slopes = np.ones(self.size), np.ones(len(self.slope_nodes))
        nodes[1 : 1 + len(inputs)] = inputs
        for layer in self.layers:
            arguments = [matrix.middle @ nodes for matrix in layer.arguments]
            if layer.name == "mul":
                nodes[layer.nodes], partials = arguments[0] * arguments[1], arguments[::-1]
            elif layer.name == "div":
                nodes[layer.nodes] = quotient = arguments[0] / arguments[1]
                partials = [1 / arguments[1], -quotient / arguments[1]]
            else:
                found = operations.ranges(layer.name, iv.point(arguments[0]), layer.constants)
                nodes[layer.nodes], partials = found[0].mean(axis=0), [found[1].mean(axis=0)]
            earlier = slopes[: layer.slopes.start]
            parts = zip(partials, layer.owners, layer.chains)
            terms = [partial[owners] * (chain.middle @ earlier) for partial, owners, chain in parts]
            slopes[layer.slopes] = layer.total.middle @ np.concatenate(terms)
        return nodes[self.outputs], slopes[self.output_slopes]


def _ancestors(atoms: Atoms, nodes: np.ndarray) -> np.ndarray:
    """A mask of these nodes and of all that they read."""
    first, is_used = 1 + atoms.inputs, np.zeros(atoms.arguments[0].shape[1], dtype=bool)
    while len(nodes):
        is_used[nodes] = True
        rows = nodes[nodes >= first] - first
        read = [matrix.columns[matches(rows, matrix.starts)[1]] for matrix in atoms.arguments]
        nodes = np.unique(np.concatenate(read))
        nodes = nodes[~is_used[nodes]]
    return is_used


def _is_poor(model: TaylorModel, share: float) -> np.ndarray:
    """Where the error is more than this share of the range, and not just rounding."""
    return ~(model.error <= share * np.diff(model.range, axis=0)[0] + 1e-9 * model.norms[0])


def _mend(result: TaylorModel, layer: Layer, argument: TaylorModel) -> bool:
    """Put tangents in place of series that are worse. True if there are none."""
    poor = np.flatnonzero(_is_poor(result, 0.05) & iv.is_known(result.range))
    if not len(poor):
        return True
    tangents = operations.by_tangent(layer.name, argument[poor], layer.constants[:, poor])
    is_better = ~(result.error[poor] <= tangents.error)
    result.store(poor[is_better], tangents[np.flatnonzero(is_better)])
    return not is_better.any()


def _slopes(
    layer: Layer,
    arguments: list[TaylorModel],
    result: TaylorModel,
    earlier: TaylorModel,
    is_strict: bool,
) -> TaylorModel:
    """The chain rule."""
    partials = operations.derivatives(layer.name, arguments, layer.constants, result)
    if not is_strict and layer.name not in BINARY:
        poor = np.flatnonzero(_is_poor(partials[0], 0.5))
        if len(poor):
            partials[0] = partials[0][np.arange(len(result))]
            partials[0].store(poor, operations.by_range(partials[0][poor]))
    terms = [
        partial[owners] * earlier.mapped(chain)
        for partial, owners, chain in zip(partials, layer.owners, layer.chains)
        if len(owners)
    ]
    total = terms[0] if len(terms) == 1 else TaylorModel.joined(terms).mapped(layer.total)
    if layer.name != "div":
        return total
    owners = np.concatenate(layer.owners)[layer.total.columns[layer.total.starts[:-1]]]
    return series.quotient(total, arguments[1][owners], series.reciprocal(arguments[1])[owners])
