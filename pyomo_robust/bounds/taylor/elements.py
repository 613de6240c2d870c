"""The elements φ(s) and their slopes, evaluated in pieces that fit into memory and onto workers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_robust.arithmetic.matrices import matches
from pyomo_robust.arithmetic.monomials import MANY_PRODUCTS, Space
from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds.budget import Budget
from pyomo_robust.bounds.taylor.graph import Atoms
from pyomo_robust.bounds.taylor.layers import Layers
from pyomo_robust.bounds.taylor.local_series import MAX_VARIABLES, LocalSeries

PIECE = 2_000_000  # the coefficients in the tables of one piece
LAYER_WORK = 15_000.0  # of one layer, however small
PRODUCT_WORK = 0.04  # of one multiplication in a product of polynomials
COEFFICIENT_WORK = 0.4  # of storing, combining and measuring one coefficient


def operation_work(space: Space) -> float:
    """The work of a typical operation on one model."""
    return space.products * PRODUCT_WORK / 2 + (space.size + 30) * COEFFICIENT_WORK


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The elements, or else their slopes. `is_smooth` if the tails shrink towards t = 0."""

    models: TaylorModel
    is_smooth: bool


@dataclass(frozen=True, eq=False)
class _Task:
    pieces: int
    piece: int
    inputs: TaylorModel
    wants_slopes: bool = False
    is_final: bool = False


class Elements:
    """Element k is the atom `outputs[k]`. `moves` is a mask of the inputs that read states."""

    def __init__(self, atoms: Atoms, outputs: np.ndarray, moves: np.ndarray) -> None:
        self.atoms, self.outputs, self.moves, self.size = atoms, outputs, moves, len(outputs)
        self.whole = Layers(atoms, outputs, moves)
        inputs = self.whole.inputs[self.whole.slope_inputs[self.whole.output_slopes] - 1]
        # The element and the input of each slope.
        self.pattern = self.whole.slope_owners, inputs
        self._layers = {(1, 0): self.whole}
        self._series: dict[tuple[int, int], LocalSeries] = {}

    def at(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The elements and their slopes at one point, in floating point."""
        return self.whole.at(inputs[self.whole.inputs])

    def gather(self, by_input: np.ndarray) -> np.ndarray:
        """For each element, the sum of the rows of the inputs that it reads."""
        (nodes, inputs), layers = self.whole.reads, self.whole
        entries = (
            np.ones(len(nodes)),
            layers.inputs[inputs],
            nodes.searchsorted(np.arange(layers.size + 1)),
        )
        return (
            sparse.csr_array(entries, shape=(layers.size, len(by_input)))[layers.outputs] @ by_input
        )

    def work(self, space: Space, with_slopes: bool = False) -> float:
        """The work of one evaluation."""
        calls = len(self.whole.layers) * LAYER_WORK * (1 + 2 * with_slopes)
        return self._count(with_slopes) * operation_work(space) + calls

    def _count(self, with_slopes: bool) -> int:
        return self.whole.size + with_slopes * len(self.whole.slope_nodes)

    def evaluate(
        self, inputs: TaylorModel, budget: Budget, wants_slopes: bool = False, is_final: bool = True
    ) -> Evaluation:
        """The elements or their slopes. Unless `is_final`, only their Taylor polynomials matter."""
        space, pieces = inputs.space, self._pieces(inputs.space, wants_slopes)
        tasks = (
            _Task(pieces, k, inputs[self._piece(pieces, k).inputs], wants_slopes, is_final)
            for k in range(pieces)
        )
        parts = budget.map(Elements.run, self, tasks, pieces, self.work(space, wants_slopes))
        if pieces == 1:
            return next(parts)
        models = TaylorModel.blank(space, len(self.pattern[0]) if wants_slopes else self.size)
        starts, is_smooth = self.pattern[0].searchsorted(np.arange(self.size + 1)), True
        for k, part in enumerate(parts):
            places = self._members(pieces, k)
            models.store(matches(places, starts)[1] if wants_slopes else places, part.models)
            is_smooth &= part.is_smooth
        return Evaluation(models, is_smooth)

    def next_block(self, inputs: TaylorModel, budget: Budget) -> np.ndarray:
        """The block of the elements' Taylor polynomials that is one degree above the inputs'."""
        space = inputs.space.of_order(inputs.space.order + 1)
        pieces, block = self._pieces(space), np.empty((self.size, space.size - inputs.space.size))
        tasks = (_Task(pieces, k, inputs[self._piece(pieces, k).inputs]) for k in range(pieces))
        parts = budget.map(Elements.run_above, self, tasks, pieces, self.work(space))
        for k, part in enumerate(parts):
            block[self._members(pieces, k) if pieces > 1 else slice(None)] = part
        return block

    def _pieces(self, space: Space, with_slopes: bool = False) -> int:
        pieces = 1
        while self._count(with_slopes) * space.size > PIECE * pieces and 2 * pieces <= self.size:
            pieces *= 2
        return pieces

    @cached_property
    def _order(self) -> np.ndarray:
        """The elements, with those side by side that share an atom which moves."""
        layers = self.whole
        is_link = np.zeros(layers.size, dtype=bool)
        is_link[layers.slope_nodes[layers.seeds :]] = True
        edges = np.hstack(
            [
                np.array([layer.nodes.start + matrix.rows, matrix.columns], dtype=np.int32)
                for layer in layers.layers
                for matrix in layer.arguments
            ]
        )
        edges = edges[:, is_link[edges[1]]]
        graph = sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), shape=(layers.size,) * 2)
        labels = csgraph.connected_components(graph, directed=False)[1]
        return np.argsort(labels[layers.outputs], kind="stable")

    def _members(self, pieces: int, piece: int) -> np.ndarray:
        return np.array_split(self._order, pieces)[piece]

    def _piece(self, pieces: int, piece: int) -> Layers:
        if (pieces, piece) not in self._layers:
            outputs = self.outputs[self._members(pieces, piece)]
            self._layers[pieces, piece] = Layers(self.atoms, outputs, self.moves)
        return self._layers[pieces, piece]

    def run(self, task: _Task) -> Evaluation:
        """One piece."""
        key, space, caps = (task.pieces, task.piece), task.inputs.space, None
        layers, inputs = self._piece(*key), task.inputs
        if task.is_final and space.products >= MANY_PRODUCTS and space.dim > MAX_VARIABLES:
            if key not in self._series:
                self._series[key] = LocalSeries(layers)
            caps = self._series[key].caps(inputs, task.wants_slopes)
            caps = caps if caps and all(np.isfinite(part).all() for part in caps) else None
        is_strict = caps is not None or not task.is_final
        tables = layers.run(inputs, task.wants_slopes, caps, is_strict)
        if tables.slopes is not None:
            return Evaluation(tables.slopes[layers.output_slopes], False)
        return Evaluation(tables.nodes[layers.outputs], tables.is_smooth)

    def run_above(self, task: _Task) -> np.ndarray:
        """One piece of `next_block`."""
        found = self.run(replace(task, inputs=task.inputs.raised())).models
        return np.ascontiguousarray(found.coefficients[:, task.inputs.space.size :])
