"""Which worst cases the iterate keeps track of.

A row without states always has a case. With states, each case may cost a solve of the equations,
so a row gets one only when a step threatens to violate it.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyomo_robust.families.family import Family
from pyomo_robust.lower.cases import Cases, highest, of_family, realizations_of
from pyomo_robust.lower.linear import Nearest
from pyomo_robust.numerics.triplets import maxima
from pyomo_robust.scbp.iterate import Accuracy, Iterate
from pyomo_robust.scbp.step import Step
from pyomo_robust.search.scan import QUICK, Scan


def started(iterate: Iterate, batches: Iterable[Cases], accuracy: Accuracy) -> list[Cases]:
    """Those of some new cases that can be evaluated, at their tops."""
    usable = (own for cases in batches for own in cases.where(cases.is_usable))
    return [iterate.settled(cases, accuracy) for cases in usable]


def widened(iterate: Iterate, accuracy: Accuracy) -> Iterate:
    """Add a case wherever a quick sample of a set beats the old ones, which stay first."""
    new, undefined = [], None
    for family, realization in iterate.realizations.items():
        own = of_family(iterate.batches, family)
        tops = [cases.H + (accuracy(cases) + cases.excess) * cases.moves for cases in own]
        known = np.full(len(family.rows), -np.inf)
        for cases, top in zip(own, tops):
            np.maximum.at(known, cases.local, top)
        # A cut that is worse than all of its row's maximisers lies on the slope of another.
        for cases, top in zip(own, tops):
            if cases.domain.dim and (family.is_cheap or cases.domain.is_wide):
                cuts = cases.where(cases.is_cut & (top >= known[cases.local]))
                new += started(iterate, (each.freed() for each in cuts), accuracy)
        if (
            family.is_cheap
            and not family.has_chords.all()
            and not (family.is_nominal and not realization.point.system.states)
        ):
            scan = Scan(realization, QUICK, iterate.problem.seed)
            undefined, best = undefined or scan.undefined(), scan.H.max(axis=0)
            known = np.where(np.isinf(known), -iterate.margins[family.rows], known)
            beaten = np.flatnonzero((best > known + 1e-13 * np.abs(known)) & ~family.has_chords)
            if family.system.states and not family.is_nominal:
                beaten = beaten[np.argsort(-best[beaten])][: family.spending.new_points]
            new += started(iterate, scan.cases(beaten, scan.H[:, beaten].argmax(axis=0)), accuracy)
    return (
        replace(iterate, batches=iterate.batches + new, undefined=undefined)
        if new or undefined
        else iterate
    )


def threatened(iterate: Iterate, dx: np.ndarray, accuracy: Accuracy) -> list[Cases]:
    """Cases for the rows without one that the step would violate, by their linearisation."""
    new = []
    for family in (family for family in iterate.realizations if family.system.states):
        own = of_family(iterate.batches, family)
        if not len(untracked := np.flatnonzero(np.isinf(highest(own, family)))):
            continue
        known = list(dict.fromkeys([iterate.realizations[family], *realizations_of(own)]))
        models, fewest = Nearest(known, untracked), family.spending.new_points
        worst, F = (each[untracked] for each in models.after(dx))
        excess = worst + iterate.margins[family.rows[untracked]]
        # First come the rows that are violated by most of their rise.
        order = np.lexsort((-excess, -np.round(excess / (np.abs(worst - F) + excess), 1)))
        most = max(fewest, min(sum(int(np.count_nonzero(c.chi)) for c in own), len(known)))
        found = models.cases(untracked[order[excess[order] > 0]], most)
        # A costly case climbs no further now: the subproblem may well leave it inactive.
        if family.is_cheap or any(domain.is_wide for domain in family.domains):
            new += started(iterate, found, accuracy)
        else:
            new += [usable for cases in found for usable in cases.where(cases.is_usable)]
    return new


def false_alarms(step: Step, tracked: np.ndarray) -> np.ndarray:
    """A mask of the new cases that came out inactive, yet would each cost the step a dear solve.

    `tracked` has the rows that had a case before the step threatened others.
    """
    terms, iterate = step.data.terms, step.data.terms.iterate
    is_dear = iterate.each(lambda cases: not cases.family.is_cheap)
    is_dear &= terms.by_case(step.lower.dt != 0) > 0
    return is_dear & (step.chi == 0) & (step.values < 0) & ~np.isin(iterate.rows, tracked)


def pruned(iterate: Iterate) -> Iterate:
    """Drop the cases that have long been inactive. A row near its limit keeps its worst."""
    iterate = iterate.plus()
    values, tracked = iterate.values, iterate.each(lambda cases: tracks_all(cases.family))
    is_top = values >= maxima(iterate.rows, values, len(iterate.margins), -np.inf)[iterate.rows]
    keep = is_top & (iterate.is_objective | iterate.is_equality | (values > 0) | tracked)
    keep |= iterate.gather(lambda cases: cases.idle <= cases.family.spending.patience, bool)
    return iterate if keep.all() else iterate.where(keep)


def tracks_all(family: Family) -> bool:
    """Whether every row of a family has a case from the start."""
    return not family.system.states or len(family.rows) <= family.spending.new_points
