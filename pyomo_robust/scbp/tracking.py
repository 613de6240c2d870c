"""Which worst cases the iterate keeps track of.

A row without states always has a case. With states, each case may cost a solve of the equations,
so a row gets one only when a step threatens to violate it.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyomo_robust.families.family import Family
from pyomo_robust.lower.cases import Cases, highest, of_family, realizations_of
from pyomo_robust.lower.linear import Linearised
from pyomo_robust.numerics.triplets import maxima
from pyomo_robust.scbp.iterate import Accuracy, Iterate
from pyomo_robust.search.scan import QUICK, Scan

MOST_REALIZATIONS = 16  # about which rows without a case are linearised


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
        if not (untracked := np.isinf(highest(own, family))).any():
            continue
        # Each row is linearised where it is worst so far, which is nearest to its top.
        known = list(dict.fromkeys([iterate.realizations[family], *realizations_of(own)]))
        realizations = known[:MOST_REALIZATIONS]
        nearest = np.nan_to_num(
            [realization.point.F for realization in realizations], nan=-np.inf
        ).argmax(axis=0)
        models = {k: Linearised(realizations[k]) for k in np.unique(nearest[untracked]).tolist()}
        excess, size = np.zeros((2, len(nearest)))
        for k, model in models.items():
            rows, realization = untracked & (nearest == k), model.realization
            excess[rows] = model.worst[rows] + realization.gradient[rows, : len(dx)] @ dx
            size[rows] = np.abs(excess - realization.point.F)[rows]
        excess += iterate.margins[family.rows] * untracked
        violated = np.flatnonzero(excess > 0)
        share = np.round(excess[violated] / (size + excess)[violated], 1)
        violated = violated[np.lexsort((-excess[violated], -share))]
        most = max(family.spending.new_points, sum(np.count_nonzero(c.chi) for c in own))
        most = min(most, max(len(known), family.spending.new_points))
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
        recent = cases.idle <= cases.family.spending.patience
        kept += cases.where(recent | (top & (needed | tracks_all(cases.family))))
    return iterate if sum(map(len, kept)) == len(values) else replace(iterate, batches=kept)


def tracks_all(family: Family) -> bool:
    """Whether every row of a family has a case from the start."""
    return not family.system.states or len(family.rows) <= family.spending.new_points
