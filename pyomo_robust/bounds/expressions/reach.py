"""What the rows of a claim depend on, as far as the tapes tell without being evaluated."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from pyomo_robust.bounds.claim import Claim
from pyomo_robust.evaluation.tape import FUNCTIONS, Program

KNOWN = FUNCTIONS | {"add", "sub", "mul", "div", "pow", "powc", "neg", "abs"}

OPAQUE = "it depends on an external function, which cannot be bounded"


def reading(program: Program, slots: np.ndarray, width: int) -> np.ndarray:
    """A mask of the outputs that read any of these slots, out of `width` in all."""
    is_wanted, mask = np.zeros(width, dtype=bool), np.zeros(program.size, dtype=bool)
    is_wanted[slots] = True
    for group in program.groups if len(slots) else ():
        mask[group.rows[is_wanted[group.slots].any(axis=1)]] = True
    return mask


def fed_by(sources: np.ndarray, equations: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The mask `sources` of states, with all that follow from them.

    Equation k defines state k, and `equations[i]` reads `states[i]`.
    """
    size, starts = len(sources), np.flatnonzero(sources)
    if len(starts) in (0, size):
        return sources
    # One more node leads to all the sources.
    ends = np.append(states, np.full(len(starts), size)), np.append(equations, starts)
    edges = np.ones(len(ends[0])), tuple(end.astype(np.int32) for end in ends)
    graph, mask = (
        sparse.csr_array(edges, shape=(size + 1, size + 1)),
        np.zeros(size + 1, dtype=bool),
    )
    mask[breadth_first_order(graph, size, return_predecessors=False)] = True
    return mask[:size]


def unknown_operations(claim: Claim) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows and of the states that depend on an operation with no interval form."""
    rows, states = _opaque(claim.rows), _opaque(claim.equations)
    if states.any():
        number = np.full(len(claim.values), -1)
        number[claim.states] = np.arange(len(claim.states))
        equations, slots = claim.equations.incidence()
        states = fed_by(states, equations[number[slots] >= 0], number[slots][number[slots] >= 0])
        rows |= reading(claim.rows, claim.states[states], len(claim.values))
    return rows, states


def _opaque(program: Program) -> np.ndarray:
    mask = np.zeros(program.size, dtype=bool)
    for group in program.groups:
        if not KNOWN.issuperset(name for name, _, _ in group.tape.operations):
            mask[group.rows] = True
    return mask


def restricted(claim: Claim, rows: np.ndarray, states: np.ndarray) -> Claim:
    """The claim about these rows alone, which need only these states."""
    programs = claim.rows.select(rows), claim.equations.select(states)
    known = claim.targets[rows], claim.seen[rows], claim.where[rows]
    return Claim(*programs, claim.values, claim.params, claim.states[states], claim.region, *known)


def nonlinear_operations(claim: Claim) -> int:
    """How many operations of the equations are nonlinear, to judge by each tape's first use."""
    moves, total = np.zeros(len(claim.values), dtype=bool), 0
    moves[claim.params] = moves[claim.states] = True
    for group in claim.equations.groups:
        nodes = moves[group.slots[0]].tolist()
        for name, arguments, _ in group.tape.operations:
            moving = [nodes[k] for k in arguments]
            nodes.append(any(moving))
            is_linear = name in ("add", "sub", "neg") or (name == "mul" and not all(moving))
            if nodes[-1] and not is_linear and (name != "div" or moving[1]):
                total += len(group.rows)
    return total
