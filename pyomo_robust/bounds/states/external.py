"""Set aside what depends on an external function, which has values but no enclosure."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_robust.bounds.claim import Claim
from pyomo_robust.evaluation.tape import Group, Program

REASON = "it depends on an external function, which cannot be bounded"


def without_externals(claim: Claim) -> tuple[np.ndarray, Claim]:
    """A mask of the rows that depend on one, and the claim in which those rows are empty."""
    rows, calling = claim.rows.using("external"), claim.equations.using("external")
    if calling.any():
        count = len(claim.states)
        state_of = np.full(len(claim.values), count)  # `count` stands for every other slot
        state_of[claim.states] = np.arange(count)
        readers, slots = claim.equations.incidence()
        feeds = sparse.csr_matrix(
            (np.ones(len(slots)), (state_of[slots], readers)), shape=(count + 1, count + 1)
        )
        reached = np.isfinite(csgraph.dijkstra(feeds, indices=calling.nonzero()[0], min_only=True))
        readers, slots = claim.rows.incidence()
        rows[readers[reached[state_of[slots]]]] = True
        rest = np.flatnonzero(~reached[:count])
        claim = replace(claim, equations=claim.equations.select(rest), states=claim.states[rest])
    if rows.any():
        masks = [(group, ~rows[group.rows]) for group in claim.rows.groups]
        groups = (Group(g.tape, g.slots[keep], g.rows[keep]) for g, keep in masks if keep.any())
        claim = replace(claim, rows=Program(tuple(groups), claim.rows.size))
    return rows, claim
