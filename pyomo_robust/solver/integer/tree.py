"""Branch and bound, with Ipopt's solution of the relaxation as the bound of each node.

That is a true bound if the relaxation is convex. Otherwise it is an estimate.
"""

import heapq
from collections.abc import Generator
from dataclasses import dataclass, field

import numpy as np

from pyomo_robust.scbp.history import Iteration
from pyomo_robust.solver.finite.ipopt import Local
from pyomo_robust.solver.finite.program import WHOLE
from pyomo_robust.solver.integer.choices import Choices


@dataclass(order=True)
class _Node:
    """The integers lie between `low` and `high`. `bound` and `start` come from the parent."""

    bound: float
    low: np.ndarray = field(compare=False)
    high: np.ndarray = field(compare=False)
    start: np.ndarray = field(compare=False)
    move: tuple[int, int, float] | None = field(default=None, compare=False)  # side, which, how far


class Tree:
    """It dives to a leaf, and then goes on from the node with the least bound."""

    def __init__(self, choices: Choices, root: Local) -> None:
        self.choices, program, integers = choices, choices.program, choices.integers
        self.waiting = [_Node(-np.inf, program.lower[integers], program.upper[integers], root.x)]
        # For moving each integer down and up: the sum of the costs per unit, and their number.
        self._gains, self._counts = np.zeros((2, 2, len(integers)))

    def dive(self) -> Generator[Iteration | str, None, None]:
        """Follow the most promising node down, until it is pruned."""
        node = heapq.heappop(self.waiting)
        while node.bound < self.choices.cutoff and (children := (yield from self._split(node))):
            node, *others = children
            for other in others:
                heapq.heappush(self.waiting, other)

    def _split(self, node: _Node) -> Generator[Iteration | str, None, list[_Node]]:
        """The node's children, the likelier first."""
        choices, integers = self.choices, self.choices.integers
        if (box := choices.box(node.low, node.high)) is None:
            return []
        low, high = box[0][integers], box[1][integers]
        if (low == high).all():
            yield from self._attempt(np.clip(choices.relaxation.lifted(node.start), *box))
            return []
        local = choices.solve(node.start, box)
        if local.status == "infeasible":
            return []
        bound = local.cost if local.is_solved else node.bound
        if local.is_solved and node.move and np.isfinite(node.bound):
            side, k, distance = node.move
            self._gains[side, k] += max(bound - node.bound, 0.0) / distance
            self._counts[side, k] += 1
        z = local.x[integers]
        if bound < choices.cutoff and (np.abs(z - z.round()) <= WHOLE).all():
            yield from self._attempt(local.x)
        if bound >= choices.cutoff:
            return []
        return self._children(_Node(bound, low, high, local.x), z)

    def _attempt(self, x: np.ndarray) -> Generator[Iteration | str, None, None]:
        if self.choices.key(x) not in self.choices.tried:
            yield from self.choices.attempt(x)

    def _children(self, node: _Node, z: np.ndarray) -> list[_Node]:
        """Split the integer for which both ways are expected to cost most."""
        below = np.clip(np.floor(z + WHOLE), node.low, node.high - 1)
        distances = np.clip([z - below, below + 1 - z], WHOLE, 1.0)
        usual = (self._gains.sum() / self._counts.sum() or 1.0) if self._counts.any() else 1.0
        rates = np.where(self._counts > 0, self._gains / self._counts, usual)
        scores = np.maximum(rates, WHOLE * usual) * distances
        is_fractional = distances.min(axis=0) > WHOLE
        allowed = is_fractional if is_fractional.any() else node.low < node.high
        k = int(np.where(allowed, scores.prod(axis=0), -1.0).argmax())
        high, low = node.high.copy(), node.low.copy()
        high[k], low[k] = below[k], below[k] + 1
        down = _Node(node.bound, node.low, high, node.start, (0, k, distances[0, k]))
        up = _Node(node.bound, low, node.high, node.start, (1, k, distances[1, k]))
        return [down, up] if distances[0, k] < distances[1, k] else [up, down]
