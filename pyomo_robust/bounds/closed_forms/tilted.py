"""A tilted ridge g(s) + h, where s and h are affine in t, needs cells in one dimension too.

Take a slice of the region in which s lies in an interval I. For any λ, on that slice

    g(s) + h ≤ max over I of (g(s) - λ s) + max over the region of (λ s + h).

The last term is the support function. The region's image in the plane of s and h is convex. Each
slice knows a point on the upper edge of that image at either end, and λ levels the chord between
them. Then the bound's excess shrinks with the square of the slice's width. The points and λ decide
only how tight the bound is.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.bounds.budget import Budget, chunks
from pyomo_robust.bounds.claim import Claim, Verdict
from pyomo_robust.bounds.closed_forms import polynomials, support
from pyomo_robust.bounds.closed_forms.low_degree import judge
from pyomo_robust.bounds.closed_forms.ridges import split_ridges
from pyomo_robust.bounds.cover.reduced import ReducedRows
from pyomo_robust.bounds.cover.search import close_goals
from pyomo_robust.bounds.expressions.summands import summands
from pyomo_robust.bounds.expressions.terms import BlockSum

MIN_DIM = 4  # below this, the plain cover is as quick
USUAL_SLICES = 25  # that a row needs in all, if it is active
MOST_LEVELS, MOST_OPEN = 60, 64  # of open slices, for one row
POLISH_LEVELS = 8  # in which a bound should come near the largest value seen, if they are cheap
COVER_SHARE = 0.3  # of the work is kept for the rows that stay open
FLAT = 1e-10  # of the size of λ s + h: an edge that is this near its chord is straight
AT_END = 1e-8  # of the size of s: a point this near an end of its slice stands for that end


def settle(
    reduced: ReducedRows, claim: Claim, rows: np.ndarray, budget: Budget
) -> dict[int, Verdict]:
    """The verdicts of those tilted ridges that the slices prove or refute."""
    terms, dim = reduced.terms, claim.region.dim
    if dim < MIN_DIM:
        return {}
    blocks = [p for b in terms.blocks for p in (summands(b) if b.degree > 1 else [b])]
    is_ridge, forms, functions = split_ridges([b for b in blocks if b.degree > 1], terms.size)
    rows = rows[is_ridge[rows]]
    if not len(rows):
        return {}
    costs = support.cost(claim.region) + reduced.width + 10 * dim + terms.operations
    parts = forms, [block for block in blocks if block.degree <= 1], functions
    form, tilt, function = (BlockSum(part, terms.size) for part in parts)
    verdicts: dict[int, Verdict] = {}
    with budget.saving(COVER_SHARE):
        rows = rows[USUAL_SLICES * costs[rows].cumsum() <= budget.left]
        for chunk in chunks(costs[rows]) if len(rows) else ():
            if budget.is_late or budget.left < 0:
                break
            own = rows[chunk]
            s, h = (polynomials.tangents(part, reduced.coordinates, own) for part in (form, tilt))
            found = _search(_Ridges(reduced, own, function, s, h), claim, costs[own], budget)
            verdicts |= judge(reduced, claim, own, *found, False)
    return verdicts


@dataclass(frozen=True, eq=False)
class _Slices:
    """In slice k, the s of ridge `owner[k]` lies between `ends`, which `points` about attain."""

    owner: np.ndarray
    ends: np.ndarray
    points: np.ndarray

    def __getitem__(self, index: np.ndarray) -> "_Slices":
        return _Slices(self.owner[index], self.ends[:, index], self.points[:, index])

    def split(self, places: np.ndarray, points: np.ndarray) -> "_Slices":
        """The parts on both sides of these places. A part without width lies in the other."""
        (low, high), (left, right) = self.ends, self.points
        ends = np.hstack([[low, places], [places, high]])
        parts = _Slices(np.tile(self.owner, 2), ends, np.hstack([[left, points], [points, right]]))
        has_first = places > low
        return parts[np.append(has_first, (places < high) | ~has_first)]


class _Ridges:
    """Ridge k is row `rows[k]`. Its g is that output of `functions`."""

    def __init__(
        self,
        reduced: ReducedRows,
        rows: np.ndarray,
        functions: BlockSum,
        s: polynomials.Tangents,
        h: polynomials.Tangents,
    ) -> None:
        self.reduced, self.rows, self.functions, self.s, self.h = reduced, rows, functions, s, h
        self.a, self.b = s.slopes.toarray(), h.slopes.toarray()

    def whole(self) -> _Slices:
        """One slice for each ridge, which holds all of the region."""
        (below, left), (above, right) = (self._support(sign * self.a) for sign in (-1, 1))
        ends = iv.add(iv.around(self.s.value, self.s.error), np.array([-below, above]))
        return _Slices(np.arange(len(self.rows)), ends, np.array([left, right]))

    def assess(self, slices: _Slices) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each slice: a bound or NaN, the s at which to split it, and a point with that s."""
        k, (low, high), (left, right) = slices.owner, slices.ends, slices.points
        a, b, s, h = self.a[k], self.b[k], self.s, self.h
        slope = np.nan_to_num(_dot(b, left - right) / (high - low), posinf=0.0, neginf=0.0)
        G = slope[:, None] * a + b
        size = np.abs(slope) * np.abs(a).sum(axis=1) + np.abs(b).sum(axis=1)
        rise, top = self._support(G)
        center = iv.add(
            iv.scale(iv.around(s.value[k], s.error[k]), slope), iv.around(h.value[k], h.error[k])
        )
        plane = iv.add(center, iv.around(rise, iv.allowance(size, 2)))
        bounds = iv.add(plane, iv.point(self._above_line(slices, slope)))[1]

        # The slice is split where the edge is farthest from the chord, or else in the middle.
        places, hair = s.value[k] + _dot(a, top), AT_END * np.abs(a).sum(axis=1)
        places = np.where(places < high - hair, np.where(places > low + hair, places, low), high)
        is_bent = _dot(G, top - (left + right) / 2) > FLAT * size
        places = np.clip(np.where(is_bent, places, low / 2 + high / 2), low, high)
        return bounds, places, np.where(is_bent[:, None], top, (left + right) / 2)

    def _support(self, G: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_finite = np.isfinite(G).all(axis=1)
        found = support.best_support(self.reduced.region, np.where(is_finite[:, None], G, 0.0))
        return np.where(is_finite, found.bounds, np.nan), found.points.toarray()

    def _above_line(self, slices: _Slices, slope: np.ndarray) -> np.ndarray:
        """A bound on g(s) - slope s on each slice; NaN if g may be undefined there.

        A function with g″ ≥ -c is at most c width² / 8 above its chord.
        """
        ends, count = slices.ends, len(slope)
        seeds = np.ones((2, 2, 3 * count))
        seeds[:, 0] = np.hstack([ends, iv.point(ends.ravel())])
        rows, index = np.tile(self.rows[slices.owner], 3), np.arange(3 * count)
        jet = self.functions.enclose(lambda _, k: seeds[:, :, k], rows, index, 1, 2)
        net = iv.sub(jet[:, 0], iv.scale(seeds[:, 0], np.tile(slope, 3)))
        natural, at_low, at_high = net[1].reshape(3, count)
        sag = iv.above(np.maximum(-jet[0, 2, :count], 0.0) * (ends[1] - ends[0]) ** 2 / 8, 5)
        by_chord = iv.add(iv.point(np.maximum(at_low, at_high)), iv.point(sag))[1]
        is_smooth = np.isfinite(jet[:, :, :count]).all(axis=(0, 1))
        bounds = np.fmin(natural, np.where(is_smooth, by_chord, np.nan))
        return np.where(iv.is_known(net[:, :count]), bounds, np.nan)


def _search(
    ridges: _Ridges, claim: Claim, costs: np.ndarray, budget: Budget
) -> tuple[np.ndarray, np.ndarray]:
    """For each ridge: a bound, which is infinite unless it meets the target, and a high point."""
    reduced, rows, count = ridges.reduced, ridges.rows, len(ridges.rows)
    targets, bounds, points = claim.targets[rows], np.full(count, -np.inf), claim.where[rows].copy()
    budget.spend(2 * costs.sum())
    slices = ridges.whole()
    for level in range(MOST_LEVELS):
        k, cost = slices.owner, costs[slices.owner].sum()
        if not len(k) or budget.is_late or cost > budget.left:
            break
        budget.spend(cost + reduced.overhead)
        found, places, tops = ridges.assess(slices)
        is_cheap = level < POLISH_LEVELS and cost <= reduced.overhead
        is_closed = found <= (close_goals(targets, claim.seen[rows]) if is_cheap else targets)[k]
        np.maximum.at(bounds, k[is_closed], found[is_closed])
        is_bad = ~is_closed & ~(reduced.floats(rows[k], tops, k) <= targets[k])
        points[k[is_bad]], bounds[k[is_bad]] = tops[is_bad], np.inf
        bounds[np.bincount(k[~is_closed], minlength=count) > MOST_OPEN] = np.inf
        is_open = ~is_closed & (bounds[k] < np.inf)
        slices = slices[is_open].split(places[is_open], tops[is_open])
    bounds[slices.owner] = np.inf
    return bounds, points


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ki,ki->k", first, second)
