"""Prove that each row of a claim stays below its target on the whole region."""

from typing import Any

import numpy as np

from pyomo_robust.bounds import closed_forms, separable
from pyomo_robust.bounds.budget import THOROUGH_WORK, WORK, Budget
from pyomo_robust.bounds.claim import Claim, Verdict
from pyomo_robust.bounds.cover import Cover, Limits
from pyomo_robust.bounds.elimination import landscapes
from pyomo_robust.bounds.landscape import Landscape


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
        for rows, landscape in landscapes(claim, budget):
            if isinstance(landscape, Verdict):
                verdicts |= dict.fromkeys(rows.tolist(), landscape)
            else:
                verdicts |= _prove_rows(landscape, claim, rows, budget, executor)
    return [verdicts[row] for row in range(claim.rows.size)]


def _prove_rows(
    landscape: Landscape, claim: Claim, rows: np.ndarray, budget: Budget, pool: Any
) -> dict[int, Verdict]:
    """Closed forms where there are some, and a cover for the rest."""
    verdicts: dict[int, Verdict] = {}
    degrees = landscape.terms.degrees[rows]
    if landscape.branch is None and claim.region.dim:
        if (degrees <= 1).any():
            verdicts |= closed_forms.affine(landscape, claim, rows[degrees <= 1], budget)
        if (degrees == 2).any():
            verdicts |= closed_forms.quadratic(landscape, claim, rows[degrees == 2], budget)
        if len(verdicts) < len(rows):
            verdicts |= separable.settle(landscape, claim, _left(rows, verdicts), budget, pool)
    if len(verdicts) < len(rows):
        limits, rest = Limits(claim.targets, claim.seen, claim.where), _left(rows, verdicts)
        verdicts |= zip(rest.tolist(), Cover(landscape, limits, budget, pool).run(rest))
    return verdicts


def _left(rows: np.ndarray, verdicts: dict[int, Verdict]) -> np.ndarray:
    return rows[~np.isin(rows, list(verdicts))] if verdicts else rows
