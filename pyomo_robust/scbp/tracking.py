"""Which worst cases the iterate keeps track of.

A row that shares no states always has a case. Any other case may cost a solve of all equations,
so its row gets one only when a step threatens to violate it.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyomo_robust.families.family import Family
from pyomo_robust.families.size import check_points
from pyomo_robust.lower.cases import Cases, highest, of_family, realizations_of
from pyomo_robust.lower.linear import Nearest
from pyomo_robust.numerics.triplets import maxima
from pyomo_robust.scbp.iterate import Accuracy, Iterate
from pyomo_robust.search.explorer import Explorer
from pyomo_robust.search.scan import QUICK, Scan

NOISE = 1e-13  # of a value; a sample must beat it by more


def started(iterate: Iterate, batches: Iterable[Cases], accuracy: Accuracy) -> list[Cases]:
    """Those of some new cases that can be evaluated, at their tops."""
    usable = (own for cases in batches for own in cases.where(cases.is_usable))
    return [iterate.settled(cases, accuracy) for cases in usable]


def widened(iterate: Iterate, accuracy: Accuracy) -> Iterate:
    """Add a case wherever a quick sample of a set beats the old ones, which stay first."""
    new, undefined = [], None
    for family, anchor in iterate.anchors.items():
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
        can_differ = family.system.states or not family.is_nominal
        if family.is_cheap and can_differ and not family.has_chords.all():
            scan = Scan(anchor, QUICK, iterate.problem.seed)
            undefined, best = undefined or scan.undefined(), scan.H.max(axis=0)
            known = np.where(np.isinf(known), -iterate.margins[family.rows], known)
            beaten = np.flatnonzero((best > known + NOISE * np.abs(known)) & ~family.has_chords)
            if family.shares_states and not family.is_nominal:
                beaten = beaten[np.argsort(-best[beaten])][: family.spending.new_points]
            new += started(iterate, scan.cases(beaten, scan.H[:, beaten].argmax(axis=0)), accuracy)
    if not (new or undefined):
        return iterate
    return replace(iterate, batches=iterate.batches + new, undefined=undefined)


def threatened(iterate: Iterate, dx: np.ndarray, accuracy: Accuracy) -> list[Cases]:
    """Cases for the rows without one that the step would violate, by their linearisation."""
    new = []
    for family in (family for family in iterate.anchors if family.shares_states):
        own = of_family(iterate.batches, family)
        if not len(untracked := np.flatnonzero(np.isinf(highest(own, family)))):
            continue
        known = list(dict.fromkeys([iterate.anchors[family], *realizations_of(own)]))
        models, fewest = Nearest(known, untracked), family.spending.new_points
        worst, F = (each[untracked] for each in models.after(dx))
        excess = worst + iterate.margins[family.rows[untracked]]
        # First come the rows that are violated by most of their rise.
        order = np.lexsort((-excess, -np.round(excess / (np.abs(worst - F) + excess), 1)))
        most = max(fewest, min(sum(int(np.count_nonzero(c.chi)) for c in own), len(known)))
        found = models.cases(untracked[order[excess[order] > 0]], most)
        check_points(family, len({*known, *realizations_of(found)}))
        # A costly case climbs no further now: the subproblem may well leave it inactive.
        if family.is_cheap or any(domain.is_wide for domain in family.domains):
            new += started(iterate, found, accuracy)
        else:
            new += [usable for cases in found for usable in cases.where(cases.is_usable)]
    return new


def with_found(iterate: Iterate, search: Explorer, wanted: np.ndarray) -> Iterate:
    """The iterate with a search's cases, for the rows in a mask and those that it had."""
    wanted = wanted | np.isfinite(highest(iterate.batches, search.family))
    found = [own for cases in search.cases for own in cases.where(wanted[cases.local])]
    others = [cases for cases in iterate.batches if cases.family is not search.family]
    return replace(iterate, batches=others + found).differentiated()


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
    return not family.shares_states or len(family.rows) <= family.spending.new_points
