"""Prove that each row of a claim stays below its target on the whole region."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pyomo_robust.bounds.budget import LATE, THOROUGH_WORK, TOO_MANY, WORK, Budget
from pyomo_robust.bounds.claim import Claim, Verdict
from pyomo_robust.bounds.closed_forms import low_degree, ridges, separable, tilted
from pyomo_robust.bounds.cover.reduced import ReducedRows
from pyomo_robust.bounds.cover.search import Cover, Limits
from pyomo_robust.bounds.expressions.reach import OPAQUE, restricted, unknown_operations
from pyomo_robust.bounds.states.elimination import MAX_STATES, Elimination
from pyomo_robust.bounds.taylor import proof as taylor
from pyomo_robust.parallel import Pool

WORK_PER_OPERATION = 500  # of the rows: many rows get a few cells each, whatever the budget
FEW_STATES, FEW_PARAMETERS = 12, 3
SECOND_SHARE = 0.15  # of the work is kept for the second method
PATIENCE = 2.0  # seconds before a progress bar appears
BAR = "Proving: {elapsed}, {percentage:3.0f}% of the most work that it may take |{bar}|"


def prove(
    claim: Claim,
    executor: Pool | None = None,
    deadline: float | None = None,
    thorough: bool = False,
) -> list[Verdict]:
    """A verdict for each row.

    `deadline` is a value of `time.monotonic()`; the rows that are still open then get a `reason`.
    A `thorough` proof has a far larger budget of work, and shows a progress bar on a terminal.
    Only such a proof is long enough to use the `executor`, which has no effect on the result.
    """
    rows, states = (np.flatnonzero(~mask) for mask in unknown_operations(claim))
    is_whole = len(rows) == claim.rows.size and len(states) == len(claim.states)
    verdicts = [Verdict(np.inf, reason=OPAQUE)] * claim.rows.size
    if len(rows):
        with _progress(thorough) as report, np.errstate(all="ignore"):
            work = THOROUGH_WORK if thorough else WORK
            work = max(work, WORK_PER_OPERATION * claim.rows.work)
            budget = Budget(work, deadline, executor if thorough else None, report)
            found = _prove(claim if is_whole else restricted(claim, rows, states), budget)
        for k, row in enumerate(rows.tolist()):
            verdicts[row] = found[k]
    return verdicts


@contextmanager
def _progress(thorough: bool) -> Iterator[Callable[[float], object] | None]:
    if not (thorough and sys.stderr and sys.stderr.isatty()):
        yield None
        return
    from tqdm import tqdm

    with tqdm(total=THOROUGH_WORK, bar_format=BAR, delay=PATIENCE, leave=False) as bar:
        yield lambda work: bar.update(min(work, THOROUGH_WORK - bar.n))


def _prove(claim: Claim, budget: Budget) -> dict[int, Verdict]:
    """The rows that need no nonlinear state come first, so that they do not depend on those."""
    obstacle = taylor.obstacle(claim, budget)
    found = Elimination.of(claim, with_affine=not obstacle)
    verdicts: dict[int, Verdict] = {}
    if not found.needs.all():
        verdicts |= _direct(found.direct(), claim, np.flatnonzero(~found.needs), budget)
    rows = np.flatnonzero(found.needs)
    if obstacle:
        verdicts |= dict.fromkeys(rows.tolist(), Verdict(np.inf, reason=obstacle))
    elif len(rows):
        verdicts |= _through_states(found, rows, budget)
    return verdicts


def _through_states(found: Elimination, rows: np.ndarray, budget: Budget) -> dict[int, Verdict]:
    """Taylor models are far tighter, but a cell is far cheaper than a patch if the states are few.

    So a small system gets cells first, or else where the models leave a row open.
    """
    size, dim = len(found.implicit), found.claim.region.dim
    if size > MAX_STATES:
        return dict(zip(rows.tolist(), taylor.through_states(found, rows, budget)))
    first, second = taylor.through_states, _on_cells
    if not dim or (size <= FEW_STATES and dim <= FEW_PARAMETERS):
        first, second = second, first
    with budget.saving(SECOND_SHARE):
        verdicts = dict(zip(rows.tolist(), first(found, rows, budget)))
    rows = rows[[verdict.reason not in ("", LATE) for verdict in verdicts.values()]]
    for row, verdict in zip(rows.tolist(), second(found, rows, budget)) if len(rows) else ():
        verdicts[row] = _better(verdicts[row], verdict)
    return verdicts


def _on_cells(found: Elimination, rows: np.ndarray, budget: Budget) -> list[Verdict]:
    claim = found.claim
    reduced = found.on_branch(np.isin(np.arange(claim.rows.size), rows), budget)
    if isinstance(reduced, Verdict):
        return [reduced] * len(rows)
    return Cover(reduced, Limits(claim.targets, claim.seen, claim.where), budget).run(rows)


def _direct(
    reduced: ReducedRows, claim: Claim, rows: np.ndarray, budget: Budget
) -> dict[int, Verdict]:
    """Closed forms where there are some, and a cover for the rest."""
    verdicts: dict[int, Verdict] = {}
    degrees = reduced.terms.degrees[rows]
    if claim.region.dim:
        if (degrees <= 1).any():
            verdicts |= low_degree.affine(reduced, claim, rows[degrees <= 1], budget)
        if (degrees == 2).any():
            verdicts |= low_degree.quadratic(reduced, claim, rows[degrees == 2], budget)
        for closed_form in (ridges.settle, separable.settle, tilted.settle):
            if len(verdicts) < len(rows):
                verdicts |= closed_form(reduced, claim, _left(rows, verdicts), budget)
    loose = {row: verdicts.pop(row) for row, v in list(verdicts.items()) if v.reason == TOO_MANY}
    if len(verdicts) < len(rows):
        limits, rest = Limits(claim.targets, claim.seen, claim.where), _left(rows, verdicts)
        verdicts |= zip(rest.tolist(), Cover(reduced, limits, budget).run(rest))
    return verdicts | {row: _better(verdicts[row], verdict) for row, verdict in loose.items()}


def _better(first: Verdict, second: Verdict) -> Verdict:
    """Of two verdicts, the one that decides or else the tighter, with the lower bound."""
    decides = not second.reason or second.undefined is not None
    is_second = first.reason and (second.bound < first.bound or decides)
    return replace(second if is_second else first, bound=min(first.bound, second.bound))


def _left(rows: np.ndarray, verdicts: dict[int, Verdict]) -> np.ndarray:
    return rows[~np.isin(rows, list(verdicts))] if verdicts else rows
