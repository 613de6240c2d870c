"""Rows that each need only a few of many states, such as those of one unit or one period.

A row's closure is the states that it reads, those that their equations read, and so on. With a copy
of its closure, a row can go to its own worst point without a solve of all the other states.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_robust.evaluation.states import StateSystem
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.families.copies import Copies, with_copies
from pyomo_robust.formulation.structure import Dependence, incidence
from pyomo_robust.numerics.triplets import positions, runs

MOST_STATES, MOST_INPUTS = 50, 50  # of a small closure, and the decisions and parameters in it
# Copies pay for this many rows, which together need this many times the states that one needs.
FEWEST_ROWS, LEAST_GAIN = 32, 16


@dataclass(frozen=True, eq=False)
class Closures:
    """`program` has some rows, and then one equation for each of the states in `slots`.

    Row k needs the states `needed[starts[k]:starts[k + 1]]`. Each state is, or is a copy of, the
    model's state in the slot that `sources` gives.
    """

    program: Program
    slots: np.ndarray
    sources: np.ndarray
    starts: np.ndarray
    needed: np.ndarray

    @property
    def count(self) -> int:
        return len(self.starts) - 1

    def of_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states of these rows in turn, and for each the position of its row."""
        places, owner = runs(self.starts[rows], np.diff(self.starts)[rows])
        return self.needed[places], owner

    def copied(self, rows: np.ndarray, params: np.ndarray, size: int) -> tuple["Closures", Copies]:
        """These rows, which may repeat, each with its own states and parameters.

        The copies of the states follow on a value vector of this size, and then come the others.
        """
        states, owner = self.of_rows(rows)
        outputs, owners = np.append(rows, self.count + states), np.append(range(len(rows)), owner)
        program = with_copies(self.program, outputs, self.slots, size, owners).program
        copies = with_copies(program, np.arange(program.size), params, size + len(states), owners)
        starts, own = np.searchsorted(owner, np.arange(len(rows) + 1)), np.arange(len(states))
        return Closures(copies.program, size + own, self.sources[states], starts, own), copies

    def restricted(self, rows: np.ndarray, states: StateSystem) -> "Closures":
        """These rows alone, over a system that has all of their states."""
        needed, owner = self.of_rows(rows)
        needed = positions(states.slots, self.slots.max() + 1)[self.slots[needed]]
        program = self.program.select(rows) + states.functions.program
        starts = np.searchsorted(owner, np.arange(len(rows) + 1))
        return Closures(program, states.slots, states.slots, starts, needed)

    def split(self) -> tuple[Program, Program]:
        """The rows, and the equations."""
        rows, equations = np.split(np.arange(self.program.size), [self.count])
        return self.program.select(rows), self.program.select(equations)


def small_closures(
    program: Program, rows: np.ndarray, dependence: Dependence, size: int
) -> Closures | None:
    """The small closures of some outputs, if most have one and copies pay. Other rows need none."""
    if len(rows) < FEWEST_ROWS:
        return None
    equations, states = dependence.equations, dependence.states
    needs = _only(incidence(program, states, size), np.isin(np.arange(program.size), rows))
    for _ in range(MOST_STATES + 1):  # each turn adds a state to every closure that is not whole
        before, needs = needs, sparse.csr_array(needs @ dependence.reads).sign()
        needs = _only(needs, np.diff(needs.indptr) <= MOST_STATES)
        if not (needs != before).nnz:
            break
    others = np.setdiff1d(np.arange(size), states)
    inputs = incidence(program, others, size) + needs @ incidence(equations, others, size)
    needs = _only(needs, np.diff(sparse.csr_array(inputs).indptr) <= MOST_INPUTS)
    count = np.count_nonzero(np.diff(needs.indptr))
    if count < max(FEWEST_ROWS, len(rows) / 2):
        return None
    if len(np.unique(needs.indices)) < LEAST_GAIN * needs.nnz / count:
        return None
    return Closures(program + equations, states, states, needs.indptr, needs.indices)


def _only(matrix: sparse.csr_array, rows: np.ndarray) -> sparse.csr_array:
    """The matrix with only the rows in a mask, and each row's entries in order."""
    matrix = matrix.copy()
    matrix.data = matrix.data * rows.repeat(np.diff(matrix.indptr))
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix
