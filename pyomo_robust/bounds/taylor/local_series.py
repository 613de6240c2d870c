"""Bound the tail of each atom once more, by its series in its own few inputs.

Terms cancel inside an element: the force of a hanging spring is nearly linear in its length, though
made of roots and quotients. Norms in t cannot see that, but a series in the spring's own three
inputs does. Let ξ_i = (s_i - s_i(0)) / r_i lie in [-1, 1], and the atom be Σ c_α ξ^α. Its Taylor
polynomial in t is Σ c_α times that of ξ^α, and the norms of ξ's blocks bound the tail of each ξ^α.
"""

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic import monomials
from pyomo_robust.arithmetic.matrices import matches
from pyomo_robust.arithmetic.monomials import Space
from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds.taylor.layers import Layers

MAX_VARIABLES, MAX_ORDER = 5, 20  # of a series
CHEAP = 30_000  # the multiplications in one product, for the series that is tried first
DEAR = 3  # a series is not tried if a product takes this many times the multiplications of one in t
SHORT_SERIES = 0.1  # a series is too short if its own tails are this share of the bounds


class LocalSeries:
    """Each input has one of a few variables, such that no atom reads two inputs with the same."""

    def __init__(self, layers: Layers) -> None:
        self.layers, count = layers, len(layers.inputs)
        nodes, inputs = layers.reads
        self.variable = _colours(nodes, inputs, count)
        self.dim = int(self.variable.max(initial=0)) + 1
        # The input behind each variable of each node. Where there is none, any will do.
        self.behind = np.zeros((min(self.dim, MAX_VARIABLES), layers.size), dtype=int)
        if self.dim <= MAX_VARIABLES:
            self.behind[self.variable[inputs], nodes] = inputs

    def caps(self, inputs: TaylorModel, with_slopes: bool) -> tuple[np.ndarray, np.ndarray] | None:
        """Bounds on the tails of the nodes and of the slopes; None if the inputs are too many."""
        order = inputs.space.order
        peaks = iv.above(inputs.peaks() + inputs.noise, 1)
        peaks[0] = 0.0
        radius = iv.above(peaks.sum(axis=0) + inputs.tail, order + 2)
        lost, found = None, None
        for space in self._spaces(inputs.space):
            seeds = np.zeros((len(inputs), space.size))
            seeds[:, 0] = inputs.coefficients[:, 0]
            seeds[np.arange(len(inputs)), 1 + self.variable] = radius
            own = TaylorModel.of(space, seeds, inputs.noise)
            tables = self.layers.run(own, with_slopes, is_strict=True)
            if lost is None:
                lost = _lost((peaks / radius)[:, self.behind].transpose(1, 0, 2))
            found = _cap(tables.nodes, lost, order), np.zeros(0)
            series, caps, wanted = tables.nodes, found[0], self.layers.outputs
            if tables.slopes:
                found = found[0], _cap(tables.slopes, lost[self.layers.slope_nodes], order)
                series, caps, wanted = tables.slopes, found[1], self.layers.output_slopes
            if not series.tail[wanted].sum() > SHORT_SERIES * caps[wanted].sum():
                break
        return found

    def _spaces(self, outer: Space) -> list[Space]:
        """Those of a cheap series, and of one that costs about as much as the models in t."""
        if self.dim > MAX_VARIABLES:
            return []
        spaces = [monomials.space(self.dim, k) for k in range(outer.order + 1, MAX_ORDER + 1)]
        cheap = [space for space in spaces if space.products <= CHEAP]
        dear = [space for space in spaces if CHEAP < space.products <= DEAR * outer.products]
        return cheap[-1:] + dear[-1:]


def _cap(series: TaylorModel, lost: np.ndarray, order: int) -> np.ndarray:
    kept = (np.abs(series.coefficients[:, : lost.shape[1]]) * lost).sum(axis=1)
    return iv.above(kept + series.cut(order).error, lost.shape[1] + 1)


def _lost(shares: np.ndarray) -> np.ndarray:
    """For each node and α, the tail of ξ^α. `shares[i, d]` bounds block d of ξ_i, for each node."""
    dim, length, count = shares.shape
    heads = np.zeros((1, length, count))  # bounds on the blocks of each ξ^α of one degree
    heads[:, 0], kept = 1.0, [np.ones((1, count))]
    for degree in range(1, length):
        variables = monomials.factors(dim, degree)
        lower, factor = heads[monomials.place(variables[:, :-1])], shares[variables[:, -1]]
        heads = np.zeros(lower.shape)
        for d in range(1, length):
            heads[:, d:] += factor[:, d, None] * lower[:, : length - d]
        kept.append(heads.sum(axis=1))
    return (np.maximum(1 - np.vstack(kept), 0.0) + 2 * length**2 * iv.EPS).T


def _colours(nodes: np.ndarray, inputs: np.ndarray, count: int) -> np.ndarray:
    """A small number for each input, different from those of all that share a node with it."""
    if np.bincount(nodes).max(initial=0) > MAX_VARIABLES:
        return np.arange(count)
    mine, theirs = matches(nodes, nodes.searchsorted(np.arange(nodes.max(initial=0) + 2)))
    first, second = np.divmod(np.unique(inputs[mine] * count + inputs[theirs]), count)
    starts = first.searchsorted(np.arange(count + 1))
    colours = [-1] * count
    for k in np.argsort(-np.diff(starts), kind="stable").tolist():
        taken = {colours[other] for other in second[starts[k] : starts[k + 1]].tolist()}
        colours[k] = min(set(range(len(taken) + 1)) - taken)
    return np.array(colours, dtype=int)
