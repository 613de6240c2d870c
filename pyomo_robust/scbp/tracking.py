"""Which worst cases the iterate keeps track of.

A row without states always has a case. With states, each case may cost a solve of the equations,
so a row gets one only when a step threatens to violate it.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyomo_robust.lower.cases import Cases, highest, of_family, sites_of
from pyomo_robust.lower.family import Family
from pyomo_robust.lower.linear import Linearised
from pyomo_robust.lower.search import QUICK, Scan
from pyomo_robust.numerics.triplets import maxima
from pyomo_robust.scbp.iterate import Accuracy, Iterate

NEW_POINTS = {True: 16, False: 3}  # at which states are solved at a time, if cheap or not
PATIENCE = {True: 6, False: 0}  # iterations for which a case without a multiplier is kept
MOST_SITES = 16  # about which rows without a case are linearised


def started(iterate: Iterate, batches: Iterable[Cases], accuracy: Accuracy) -> list[Cases]:
    """Those of some new cases that can be evaluated, at their tops."""
    usable = (own for cases in batches for own in cases.where(cases.is_usable))
    return [iterate.settled(cases, accuracy) for cases in usable]


def widened(iterate: Iterate, accuracy: Accuracy) -> Iterate:
    """Add a case wherever a quick sample of a set beats the old ones, which stay first."""
    new, hole = [], None
    for family, site in iterate.sites.items():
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
            and not (family.is_nominal and not site.point.system.states)
        ):
            scan = Scan(site, QUICK, iterate.problem.seed)
            hole, best = hole or scan.undefined(), scan.H.max(axis=0)
            known = np.where(np.isinf(known), -iterate.margins[family.rows], known)
            beaten = np.flatnonzero((best > known + 1e-13 * np.abs(known)) & ~family.has_chords)
            if family.system.states and not family.is_nominal:
                beaten = beaten[np.argsort(-best[beaten])][: NEW_POINTS[True]]
            new += started(iterate, scan.cases(beaten, scan.H[:, beaten].argmax(axis=0)), accuracy)
    return replace(iterate, batches=iterate.batches + new, hole=hole) if new or hole else iterate


def threatened(iterate: Iterate, dx: np.ndarray, accuracy: Accuracy) -> list[Cases]:
    """Cases for the rows without one that the step would violate, by their linearisation."""
    new = []
    for family in (family for family in iterate.sites if family.system.states):
        own = of_family(iterate.batches, family)
        if not (untracked := np.isinf(highest(own, family))).any():
            continue
        # Each row is linearised at the known site where it is worst, which is nearest to its top.
        known = list(dict.fromkeys([iterate.sites[family], *sites_of(own)]))
        sites = known[:MOST_SITES]
        nearest = np.nan_to_num([site.point.F for site in sites], nan=-np.inf).argmax(axis=0)
        models = {k: Linearised(sites[k]) for k in np.unique(nearest[untracked]).tolist()}
        excess, size = np.zeros((2, len(nearest)))
        for k, model in models.items():
            rows, site = untracked & (nearest == k), model.site
            excess[rows] = model.worst[rows] + site.gradient[rows, : len(dx)] @ dx
            size[rows] = np.abs(excess - site.point.F)[rows]
        excess += iterate.margins[family.rows] * untracked
        violated = np.flatnonzero(excess > 0)
        share = np.round(excess[violated] / (size + excess)[violated], 1)
        violated = violated[np.lexsort((-excess[violated], -share))]
        most = max(NEW_POINTS[family.is_cheap], sum(np.count_nonzero(c.chi) for c in own))
        most = min(most, max(len(known), NEW_POINTS[family.is_cheap]))
        for k, model in models.items():
            rows = violated[nearest[violated] == k]
            count = np.count_nonzero(nearest[violated[:most]] == k)
            found = model.cases(rows, int(count), known)
            # A costly case climbs no further now: the subproblem may well leave it inactive.
            if family.is_cheap or any(domain.is_wide for domain in family.domains):
                new += started(iterate, found, accuracy)
            else:
                new += [usable for cases in found for usable in cases.where(cases.is_usable)]
    return new


def pruned(iterate: Iterate) -> Iterate:
    """Drop the cases that have long been inactive. A row near its limit keeps its worst."""
    iterate = iterate.plus()
    values, kept = iterate.values, []
    is_top = values >= maxima(iterate.rows, values, len(iterate.margins), -np.inf)[iterate.rows]
    is_needed = iterate.is_objective | iterate.is_equality | (values > 0)
    for cases, top, needed in zip(iterate.batches, *map(iterate.split, (is_top, is_needed))):
        recent = cases.idle <= PATIENCE[cases.family.is_cheap]
        kept += cases.where(recent | (top & (needed | tracks_all(cases.family))))
    return iterate if sum(map(len, kept)) == len(values) else replace(iterate, batches=kept)


def tracks_all(family: Family) -> bool:
    """Whether every row of a family has a case from the start."""
    return not family.system.states or len(family.rows) <= NEW_POINTS[family.is_cheap]
