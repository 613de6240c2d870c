"""Which equation determines which state, and what depends on what."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.base.var import VarData
from pyomo.mpec.complementarity import ComplementarityData
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_robust.errors import RobustModelError, names
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.formulation.inventory import SMOOTHING

if TYPE_CHECKING:
    from pyomo_robust.formulation.problem import Row


def incidence(program: Program, slots: np.ndarray, size: int) -> sparse.csr_array:
    """Entry (i, j) is set if output i reads `slots[j]`, of a value vector of this size."""
    column = np.full(size, -1)
    column[slots] = np.arange(len(slots))
    rows, read = program.incidence()
    keep = column[read] >= 0
    where = (rows[keep].astype(np.int32), column[read[keep]].astype(np.int32))
    return sparse.csr_array((np.ones(keep.sum()), where), shape=(program.size, len(slots)))


def reachable(graph: sparse.csr_matrix, start: np.ndarray) -> np.ndarray:
    """A mask of the nodes that can be reached from those in the mask `start`."""
    if not start.any():
        return start.copy()
    sources = np.flatnonzero(start)
    distance = csgraph.dijkstra(graph, indices=sources, unweighted=True, min_only=True)
    return np.isfinite(distance)


class Assignment:
    """Which equality determines which state. Raises if a state is left without one.

    `graph` is the incidence of the equalities and the states. The last equalities are the decision
    rules, in the order of the positions `ruled`, and no other equality determines those states.
    `left_over` has the equalities that determine nothing; those in `surplus` hold states.
    """

    def __init__(
        self, graph: sparse.csr_array, states: list[VarData], rows: list["Row"], ruled: list[int]
    ) -> None:
        self._states, self._rows = states, rows
        self._unruled = np.setdiff1d(np.arange(len(states)), ruled)
        self._graph = graph[:, self._unruled] if ruled else graph
        self._reads_rule = (
            graph[:, ruled].sum(axis=1) > 0 if ruled else np.zeros(graph.shape[0], bool)
        )
        self._matched = np.full(len(self._unruled), -1)
        if self._graph.nnz:
            self._matched = csgraph.maximum_bipartite_matching(self._graph, perm_type="row")
        if (self._matched < 0).any():
            raise self._under_determined()
        if len(self.surplus):
            self._leave_out_the_least_usual()
        self.equation_of = np.zeros(len(states), dtype=int)
        self.equation_of[self._unruled] = self._matched
        self.equation_of[ruled] = np.arange(len(rows) - len(ruled), len(rows))
        self.left_over = np.setdiff1d(np.arange(len(rows)), self.equation_of)

    @property
    def surplus(self) -> np.ndarray:
        """The equalities whose states are all determined by others."""
        return np.setdiff1d(np.flatnonzero(np.diff(self._graph.indptr)), self._matched)

    def over_determined(self, surplus: int, remark: str = "") -> RobustModelError:
        """The error for one of `surplus`. It names those that could be left out instead."""
        rivals = self._rivals([surplus])
        states = [self._states[k] for k in self._unruled[np.isin(self._matched, rivals)]]
        others = (self._rows[k].source for k in self._by_rarity(rivals) if k != surplus)
        components = list(ComponentSet(source.parent_component() for source in others))
        return RobustModelError(
            f"The equality '{self._rows[surplus].name}' is one too many: the states "
            f"{names(states, 4)} are over-determined, since {names(components)} already give "
            f"them.{remark} Remove one of these equalities or make it an inequality with a "
            "tolerance, or take a variable out of Decisions."
        )

    def _under_determined(self) -> RobustModelError:
        lacking = self._matched < 0
        free = reachable(sparse.csr_matrix(self._graph.T @ self._pairs()), lacking)
        states, count = [self._states[k] for k in self._unruled[free]], lacking.sum()
        message = (
            f"The states {names(states)} are under-determined: they lack {count} "
            f"equation{'s' * int(count > 1)}. List what is free to choose in Decisions or "
            "Adjustable, fix it, or add what is missing."
        )
        if any(isinstance(state.parent_block(), ComplementarityData) for state in states):
            message += f" The mpec transformations add no such equation. {SMOOTHING}"
        if len(self.surplus):
            rarest = self._by_rarity(self._rivals(self.surplus))
            message += (
                " Other states are over-determined, by one of "
                f"{names([self._rows[k] for k in rarest])}."
            )
        return RobustModelError(message)

    def _pairs(self) -> sparse.csr_array:
        states = np.flatnonzero(self._matched >= 0)
        return sparse.csr_array(
            (np.ones(len(states)), (self._matched[states], states)), self._graph.shape
        )

    def _rivals(self, surplus: Sequence[int] | np.ndarray) -> np.ndarray:
        """The equalities that alternating paths reach: the part of Dulmage and Mendelsohn."""
        start = np.zeros(len(self._rows), dtype=bool)
        start[surplus] = True
        return np.flatnonzero(reachable(sparse.csr_matrix(self._graph @ self._pairs().T), start))

    def _by_rarity(self, positions: np.ndarray) -> np.ndarray:
        """The likeliest to be one too many come first.

        Structure cannot tell, so this goes by how models are written: a balance that a decision
        rule can meet, then a component with few elements, few states, and a late place.
        """
        elements = np.array([len(self._rows[k].source.parent_component()) for k in positions])
        states = np.diff(self._graph.indptr)[positions]
        return positions[np.lexsort((-positions, states, elements, ~self._reads_rule[positions]))]

    def _leave_out_the_least_usual(self) -> None:
        rivals = self._by_rarity(self._rivals(self.surplus))
        states = np.flatnonzero(np.isin(self._matched, rivals))
        costs = sparse.csr_matrix(self._graph[rivals][:, states])
        costs.data = np.repeat(np.arange(len(rivals), 0.0, -1), np.diff(costs.indptr))
        chosen, given = csgraph.min_weight_full_bipartite_matching(costs)
        self._matched[states[given]] = rivals[chosen]


class Dependence:
    """How outputs depend on slots, through a square system whose equation k gives state k."""

    def __init__(self, equations: Program, states: np.ndarray, size: int) -> None:
        self.equations, self.states, self.size = equations, states, size

    @cached_property
    def reads(self) -> sparse.csr_matrix:
        """Entry (i, j) is set if equation i reads state j."""
        return sparse.csr_matrix(incidence(self.equations, self.states, self.size))

    def moving(self, slots: np.ndarray) -> np.ndarray:
        """A mask of the states that depend on these slots."""
        direct = self._reading(self.equations, slots)
        return reachable(self.reads.T.tocsr(), direct) if direct.any() else direct

    def depending(self, program: Program, slots: np.ndarray) -> np.ndarray:
        """A mask of the outputs that depend on these slots, directly or through a state."""
        return self._reading(program, np.concatenate([slots, self.states[self.moving(slots)]]))

    def needed(self, program: Program) -> np.ndarray:
        """A mask of the states that the outputs depend on."""
        return reachable(self.reads, np.isin(self.states, program.incidence()[1]))

    def _reading(self, program: Program, slots: np.ndarray) -> np.ndarray:
        wanted, mask = np.zeros(self.size, dtype=bool), np.zeros(program.size, dtype=bool)
        wanted[slots] = True
        rows, read = program.incidence()
        mask[rows[wanted[read]]] = True
        return mask
