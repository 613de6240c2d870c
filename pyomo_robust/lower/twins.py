"""Join the cases of each domain in one batch, and drop those that have met another."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pyomo_robust.families.domain import Domain
from pyomo_robust.lower.cases import Cases
from pyomo_robust.numerics.triplets import sums

# Distances in unit coordinates.
SAME, CLOSE, NEAR = 1e-12, 1e-7, 0.5
SAME_TOP, TOP_SHARE = 1e-2, 0.1  # between two tops, at most; and as a share of the cases' distance


def merged(batches: Iterable[Cases]) -> list[Cases]:
    """One batch for each domain. Of two twins the higher stays, and takes both multipliers."""
    by_domain: dict[Domain, list[Cases]] = {}
    for cases in batches:
        by_domain.setdefault(cases.domain, []).append(cases)
    return [_without_twins(*own) for own in by_domain.values()]


def _without_twins(first: Cases, *others: Cases) -> Cases:
    local = np.concatenate([each.local for each in (first, *others)])
    if not others and (local[1:] > local[:-1]).all():
        return first
    batches = first, *others
    parts = ((c.H, c.is_cut, c.moves, c.chi, c.idle, c.at.piece, c.t) for c in batches)
    H, is_cut, moves, chi, idle, piece, t = map(np.concatenate, zip(*parts))
    order, dim = np.lexsort((-H, is_cut, piece, local)), first.domain.dim
    keeper = np.arange(len(local))
    for lag in range(1, len(local)):
        kept, case = order[:-lag], order[lag:]
        same = (local[kept] == local[case]) & (piece[kept] == piece[case])
        if not same.any():
            break
        kept, case = kept[same], case[same]
        apart = np.abs(t[kept] - t[case])[:, :dim].max(axis=1, initial=0.0)
        twins = (apart <= SAME) | ((apart <= CLOSE) & (H[kept] >= H[case]))
        # Two cases that are still climbing are twins if they are bound for the same top.
        if (climbing := moves[kept] & moves[case] & (apart > SAME) & (apart < NEAR)).any():
            tops = np.concatenate([_tops(cases) for cases in batches])
            miss = np.abs(tops[kept] - tops[case])[:, :dim].max(axis=1)
            twins[climbing] = (miss <= np.clip(TOP_SHARE * apart, CLOSE, SAME_TOP))[climbing]
        keeper[case[twins]] = kept[twins]
    while (keeper[keeper] != keeper).any():
        keeper = keeper[keeper]
    stay = np.flatnonzero(keeper == np.arange(len(local)))
    if len(stay) == len(local) and not others:
        return first
    np.minimum.at(idle, keeper, idle.copy())
    stay = stay[np.argsort(local[stay], kind="stable")]
    joined = first.select(stay, *others)
    return replace(joined, chi=sums(keeper, chi, len(chi))[stay], idle=idle[stay])


def _tops(cases: Cases) -> np.ndarray:
    return cases.t + cases.step.dt if cases.moves.any() else cases.t


def is_apart(cases: Cases, batches: Iterable[Cases], distance: float) -> np.ndarray:
    """A mask of the cases that no case of their row in some other batches is this near to."""
    apart = np.ones(len(cases), dtype=bool)
    for other in (other for other in batches if other.domain is cases.domain):
        own, theirs = other.of_rows(cases.local)
        way = np.abs(cases.t[own] - other.t[theirs])[:, : cases.domain.dim].max(axis=1, initial=0.0)
        apart[own[(way < distance) & (cases.at.piece[own] == other.at.piece[theirs])]] = False
    return apart
