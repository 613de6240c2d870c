"""Which equation determines which state, and what depends on what."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_robust.errors import RobustModelError, names
from pyomo_robust.evaluation.tape import Program


def incidence(program: Program, slots: np.ndarray, size: int) -> sparse.csr_array:
    """Entry (i, j) is set if output i reads `slots[j]`, of a value vector of this size."""
    column = np.full(size, -1)
    column[slots] = np.arange(len(slots))
    rows, read = program.incidence()
    keep = column[read] >= 0
    where = (rows[keep].astype(np.int32), column[read[keep]].astype(np.int32))
    return sparse.csr_array((np.ones(keep.sum()), where), shape=(program.size, len(slots)))


def reachable(graph: Any, start: np.ndarray) -> np.ndarray:
    """A mask of the nodes that can be reached from those in the mask `start`."""
    if not start.any():
        return start.copy()
    sources = np.flatnonzero(start)
    distance = csgraph.dijkstra(graph, indices=sources, unweighted=True, min_only=True)
    return np.isfinite(distance)


def match(graph: sparse.csr_array, states: list[Any], equations: list[Any]) -> np.ndarray:
    """For each state, the equation that determines it. Raises unless the system is square."""
    if not states:
        return np.zeros(0, dtype=int)
    equation_of = np.full(len(states), -1)
    if equations:
        equation_of = csgraph.maximum_bipartite_matching(graph, perm_type="row")
    if len(states) == len(equations) and (equation_of >= 0).all():
        return equation_of
    # The Dulmage-Mendelsohn parts: all that alternating paths reach from what is unmatched.
    matched = np.flatnonzero(equation_of >= 0)
    pairs = sparse.csr_array((np.ones(len(matched)), (equation_of[matched], matched)), graph.shape)
    faults = []
    spare = reachable(sparse.csr_matrix(graph @ pairs.T), pairs.sum(axis=1) == 0)
    if spare.any():
        over = [states[k] for k in matched[spare[equation_of[matched]]]]
        sources = [equations[k].source for k in np.flatnonzero(spare)]
        faults.append(
            f"The states {names(over)} are over-determined: the {len(sources)} equations "
            f"{names(sources)} hold only those {len(over)}. Remove an equation or make it an "
            "inequality, or take a variable out of Decisions or Adjustable. A variable that does "
            "not depend on the uncertainty can be listed in Decisions."
        )
    free = reachable(sparse.csr_matrix(graph.T @ pairs), equation_of < 0)
    if free.any():
        under = [states[k] for k in np.flatnonzero(free)]
        faults.append(
            f"The states {names(under)} are under-determined: they lack "
            f"{(equation_of < 0).sum()} equation(s). List what is free to choose in Decisions or "
            "Adjustable, fix it, or add the missing equations."
        )
    raise RobustModelError(" ".join(faults))


class Dependence:
    """How outputs depend on slots, through a square system whose equation k gives state k."""

    def __init__(self, equations: Program, states: np.ndarray, size: int) -> None:
        self.equations, self.states, self.size = equations, states, size
        self.reads = sparse.csr_matrix(incidence(equations, states, size))

    def moving(self, slots: np.ndarray) -> np.ndarray:
        """A mask of the states that depend on these slots."""
        return reachable(self.reads.T.tocsr(), self._reading(self.equations, slots))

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
