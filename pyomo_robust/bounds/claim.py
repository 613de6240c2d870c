"""What the solver asks of a proof, and what it gets back."""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.evaluation.tape import Program
from pyomo_robust.geometry.region import Region

NOT_ENCLOSED = "the states could not be enclosed on the whole set"
NOT_CONNECTED = "the states could not be shown to stay on one branch"


@dataclass(frozen=True, eq=False)
class Claim:
    """For each output k of `rows`: F_k(y(w), w) ≤ targets[k] at every w in `region`.

    `values` is the value vector with the decisions fixed, and with the states solved at the point
    `region.inside`. The region's parameters stand in the slots `params`. `equations` is square in
    the slots `states`, with equation k matched to state k; it has only the states that the rows
    need and that move with these parameters, or feed those that do. Every other slot is a constant.
    `seen[k]` is the largest value of F_k that a search has found, and `where[k]` its t.
    """

    rows: Program
    equations: Program
    values: np.ndarray
    params: np.ndarray
    states: np.ndarray
    region: Region
    targets: np.ndarray
    seen: np.ndarray
    where: np.ndarray


@dataclass(frozen=True, eq=False)
class Verdict:
    """The outcome for one row of a claim.

    `bound` is a rigorous upper bound of F on the whole region, or infinity. The claim is proved if
    it is at most the target. Otherwise `violation` is a t in the region where F exceeds the target,
    or `undefined` one where F or a state has no value, or `reason` says why the proof stopped.
    With a `reason`, `undefined` is only where the proof has lost the states.
    """

    bound: float
    violation: np.ndarray | None = None
    undefined: np.ndarray | None = None
    reason: str = ""
    cells: int = 0
