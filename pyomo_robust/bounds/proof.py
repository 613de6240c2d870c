"""Prove that each row of a claim stays below its target on the whole region."""

from typing import Any

import numpy as np

from pyomo_robust.bounds.budget import THOROUGH_WORK, WORK, Budget
from pyomo_robust.bounds.claim import Claim, Verdict
from pyomo_robust.bounds.closed_forms import low_degree, separable
from pyomo_robust.bounds.cover.reduced import ReducedRows
from pyomo_robust.bounds.cover.search import Cover, Limits
from pyomo_robust.bounds.states.elimination import reductions


def prove(
    claim: Claim, executor: Any = None, deadline: float | None = None, thorough: bool = False
) -> list[Verdict]:
    """A verdict for each row.

    `executor` is a `parallel.Pool` or None, and has no effect on the result. `deadline` is a value
    of `time.monotonic()`; the rows that are still open then get a `reason`. A `thorough`
    proof has a far larger budget of work.
    """
    verdicts: dict[int, Verdict] = {}
    budget = Budget(THOROUGH_WORK if thorough else WORK, deadline)
    with np.errstate(all="ignore"):
        for rows, reduced in reductions(claim, budget):
            if isinstance(reduced, Verdict):
                verdicts |= dict.fromkeys(rows.tolist(), reduced)
            else:
                verdicts |= _prove_rows(reduced, claim, rows, budget, executor)
    return [verdicts[row] for row in range(claim.rows.size)]


def _prove_rows(
    reduced: ReducedRows, claim: Claim, rows: np.ndarray, budget: Budget, pool: Any
) -> dict[int, Verdict]:
    """Closed forms where there are some, and a cover for the rest."""
    verdicts: dict[int, Verdict] = {}
    degrees = reduced.terms.degrees[rows]
    if reduced.branch is None and claim.region.dim:
        if (degrees <= 1).any():
            verdicts |= low_degree.affine(reduced, claim, rows[degrees <= 1], budget)
        if (degrees == 2).any():
            verdicts |= low_degree.quadratic(reduced, claim, rows[degrees == 2], budget)
        if len(verdicts) < len(rows):
            verdicts |= separable.settle(reduced, claim, _left(rows, verdicts), budget, pool)
    if len(verdicts) < len(rows):
        limits, rest = Limits(claim.targets, claim.seen, claim.where), _left(rows, verdicts)
        verdicts |= zip(rest.tolist(), Cover(reduced, limits, budget, pool).run(rest))
    return verdicts


def _left(rows: np.ndarray, verdicts: dict[int, Verdict]) -> np.ndarray:
    return rows[~np.isin(rows, list(verdicts))] if verdicts else rows
