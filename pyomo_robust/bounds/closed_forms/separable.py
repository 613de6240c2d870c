"""Bound a sum Σ f_i(t_i) by many searches in one dimension.

On a box its maximum is the sum of the maxima. A budget or a ball adds Σ p_i(t_i) ≤ 1. Then for any
price θ ≥ 0 the sum is at most θ + Σ max (f_i - θ p_i). The best price makes that exact where the
terms are concave, or where they are convex and the budget buys a whole number of them.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.bounds.budget import TOO_MANY, Budget
from pyomo_robust.bounds.claim import Claim, Verdict
from pyomo_robust.bounds.closed_forms import quadratics, support
from pyomo_robust.bounds.cover.reduced import ReducedRows
from pyomo_robust.bounds.cover.search import Cover, Limits
from pyomo_robust.bounds.expressions.blocks import Block, Instruction
from pyomo_robust.bounds.expressions.summands import summands
from pyomo_robust.bounds.expressions.terms import BlockSum
from pyomo_robust.geometry.region import Region
from pyomo_robust.geometry.simple import box_region

MIN_DIM = 4  # below this, the plain cover is as quick
MAX_ROUNDS = 12
BISECTIONS = 60
NEARBY = 1e-5  # points this close to the known maximiser tell the price its slopes


def settle(
    reduced: ReducedRows, claim: Claim, rows: np.ndarray, budget: Budget
) -> dict[int, Verdict]:
    """The verdicts of the rows that are separable. One with a `reason` has a bound all the same."""
    region, coordinates = claim.region, reduced.coordinates
    entries, shape = np.diff(coordinates.matrix.indptr), _constraint(region)
    if region.dim < MIN_DIM or shape is None or entries.max() > 1:
        return {}
    side = np.zeros(len(entries), dtype=int)
    side[entries > 0] = coordinates.matrix.indices
    blocks = [part for block in reduced.terms.blocks for part in summands(block)]
    wanted = np.isin(np.arange(claim.rows.size), rows)
    for block in blocks:
        sides = side[block.variables]
        is_mixed = (sides != sides[:1]).any(axis=0) | (block.variables >= coordinates.params).any(0)
        wanted[block.rows[is_mixed]] = False
    if not wanted.any():
        return {}
    # Row r and side i become the part r dim + i of a problem in which all sides move as one.
    keys = [b.rows * region.dim + side[b.variables].max(axis=0, initial=0) for b in blocks]
    parts = np.unique(np.concatenate([k[wanted[b.rows]] for b, k in zip(blocks, keys)]))
    halves = [_halves(b, wanted[b.rows], parts.searchsorted(k)) for b, k in zip(blocks, keys)]
    slopes = sparse.csr_array(coordinates.matrix.sum(axis=1).reshape(-1, 1))
    line = ReducedRows(
        BlockSum([block for block in halves if len(block.rows)], 2 * len(parts)),
        replace(coordinates, matrix=slopes).extended(np.zeros(1), np.ones((1, 1)), np.zeros(1)),
        box_region(-np.ones(1), np.ones(1)),
    )
    return _PartSearch(line, claim, *np.divmod(parts, region.dim), *shape).run(budget)


def _constraint(region: Region) -> tuple[np.ndarray, int] | None:
    """The d and the power of the region's constraint Σ d |t|^power ≤ 1, if it has no other."""
    if quadratics.is_ball(region):
        return np.ones(region.dim), 2
    if region.balls or region.convex:
        return None
    weights = np.zeros(region.dim) if region.is_simple else support.budget_weights(region)
    return None if weights is None else (weights, 1)


def _halves(block: Block, keep: np.ndarray, parts: np.ndarray) -> Block:
    """Each part k as the rows 2k and 2k + 1, which are for t ≤ 0 and for t ≥ 0."""
    uses = np.flatnonzero(keep).repeat(2)
    rows = 2 * parts[uses] + np.arange(len(uses)) % 2
    order = np.argsort(rows, kind="stable")
    return replace(block.only(uses[order]), rows=rows[order])


class _PartSearch:
    """Part k is the function of side `sides[k]` in row `rows[k]`.

    Each half of it has some `places` that have been tried, and its `values` there.
    """

    def __init__(
        self,
        line: ReducedRows,
        claim: Claim,
        rows: np.ndarray,
        sides: np.ndarray,
        weights: np.ndarray,
        power: int,
    ) -> None:
        self.line, self.claim, self.rows, self.sides = line, claim, rows, sides
        self.weights, self.power = weights[sides], power
        self.signs = np.tile([-1.0, 1.0], len(rows))
        known = np.nan_to_num(claim.where[rows, sides]).repeat(2) * self.signs
        tries = [known, known - NEARBY, known + NEARBY, 0 * known, 0 * known + 1]
        self.places = np.clip(np.column_stack(tries), 0.0, 1.0) * self.signs[:, None]
        self.values = np.column_stack([self._values(t) for t in self.places.T])
        self.bounds, self.cells = np.full(claim.rows.size, np.inf), np.zeros(claim.rows.size, int)
        self.verdicts: dict[int, Verdict] = {}

    def _values(self, t: np.ndarray) -> np.ndarray:
        halves = np.arange(len(t))
        return self.line.floats(halves, t[:, None], halves)

    def _sums(self, by_part: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows, by_part, self.claim.rows.size)

    def run(self, budget: Budget) -> dict[int, Verdict]:
        """Give each part an equal share of its row's room, until none finds a better place."""
        for _ in range(MAX_ROUNDS):
            price = self._price()
            net, best = self._best(price)
            self._refute(best)
            is_open = ~(self.bounds <= self.claim.targets)
            is_open[list(self.verdicts)] = False
            if not is_open[self.rows].any() or not self._bound(price, net, is_open, budget):
                break
        for row in np.unique(self.rows).tolist():
            is_proved = self.bounds[row] <= self.claim.targets[row] and self.bounds[row] < np.inf
            verdict = Verdict(float(self.bounds[row]), cells=int(self.cells[row]))
            self.verdicts.setdefault(
                row, verdict if is_proved else replace(verdict, reason=TOO_MANY)
            )
        return self.verdicts

    def _best(self, price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each half's f - θ p at its places, and each part's best among those of both halves."""
        costs = (price[self.rows] * self.weights).repeat(2)[:, None]
        net = self.values - costs * np.abs(self.places) ** self.power
        return net, np.where(np.isfinite(net), net, np.inf).reshape(len(self.rows), -1).argmax(
            axis=1
        )

    def _chosen(self, table: np.ndarray, best: np.ndarray) -> np.ndarray:
        return table.reshape(len(best), -1)[np.arange(len(best)), best]

    def _spent(self, best: np.ndarray) -> np.ndarray:
        return self._sums(self.weights * np.abs(self._chosen(self.places, best)) ** self.power)

    def _price(self) -> np.ndarray:
        """The least price at which the best places stay within the constraint."""
        low = np.zeros(self.claim.rows.size)
        is_tight = self._spent(self._best(low)[1]) > 1 + 1e-12
        if not is_tight.any():
            return low
        # At this price, a point that overspends would have to gain more than there is to gain.
        spans = np.ptp(np.nan_to_num(self.values).reshape(len(self.rows), -1), axis=1)
        high = 2 * self._sums(spans) * is_tight
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            is_over = self._spent(self._best(middle)[1]) > 1 + 1e-12
            low, high = np.where(is_over, middle, low), np.where(is_over, high, middle)
        return high

    def _refute(self, best: np.ndarray) -> None:
        """End the rows that are violated or undefined at the best places."""
        totals, spent = self._sums(self._chosen(self.values, best)), self._spent(best)
        is_bad = ~np.isfinite(totals) | (totals > self.claim.targets) & (spent <= 1 + 1e-12)
        for row in np.intersect1d(np.flatnonzero(is_bad), self.rows).tolist():
            own, t = self.rows == row, np.zeros(self.claim.region.dim)
            places, is_lost = (
                self._chosen(self.places, best),
                ~np.isfinite(self._chosen(self.values, best)),
            )
            if np.isfinite(totals[row]):
                t[self.sides[own]] = places[own] * (1 - 1e-11 * self.weights.any())
                self.verdicts.setdefault(row, Verdict(np.inf, violation=t))
                continue
            k = np.flatnonzero(own & is_lost)[:1]
            t[self.sides[k]] = places[k]
            is_inside = len(k) and (self.weights[k] * np.abs(places[k]) ** self.power <= 1).all()
            finding = (
                Verdict(np.inf, undefined=t) if is_inside else Verdict(np.inf, reason=TOO_MANY)
            )
            self.verdicts.setdefault(row, finding)

    def _bound(
        self, price: np.ndarray, net: np.ndarray, is_open: np.ndarray, budget: Budget
    ) -> bool:
        """Bound the open rows at this price, and say whether any part has a new place."""
        size, tops = len(self.signs), net.reshape(len(self.rows), -1).max(axis=1)
        # Where the price leaves a gap, the bound is to be about as tight as that gap allows.
        room = np.abs(self.claim.targets - price - self._sums(tops))
        targets = tops + 0.9 * room[self.rows] / np.bincount(self.rows)[self.rows]
        where = self.places[np.arange(size), net.argmax(axis=1)]
        line = replace(
            self.line, terms=BlockSum(self.line.terms.blocks + self._payments(price), size)
        )
        going = np.flatnonzero(is_open[self.rows].repeat(2))
        boxes = iv.ordered(np.array([0 * self.signs, self.signs]))[:, going, None]
        limits = Limits(targets.repeat(2), tops.repeat(2), where[:, None])
        bounds, cells, has_moved = np.full(size, np.inf), np.zeros(size), False
        for half, found in zip(going.tolist(), Cover(line, limits, budget).run(going, boxes)):
            bounds[half], cells[half] = found.bound, found.cells
            if (
                place := found.undefined if found.violation is None else found.violation
            ) is not None:
                where[half], has_moved = place[0], True
        by_part = iv.point(bounds.reshape(-1, 2).max(axis=1))
        total = iv.add(iv.sum_by(by_part, self.rows, len(price)), iv.point(price))[1]
        self.bounds = np.fmin(self.bounds, total)
        self.cells += self._sums(cells.reshape(-1, 2).sum(axis=1)).astype(int)
        self.places = np.column_stack([self.places, where])
        self.values = np.column_stack([self.values, self._values(where)])
        return has_moved

    def _payments(self, price: np.ndarray) -> list[Block]:
        """The term -θ d |t|^power of each half. The line's last value is t itself."""
        if not price.any():
            return []
        costs = iv.scale(iv.point(price[self.rows]), -self.weights).repeat(2, axis=1)
        costs = iv.ordered(costs * self.signs**self.power)[:, None]
        steps = [
            Instruction(2, "square" if self.power == 2 else "add", (0,), False),
            Instruction(3, "mul", (1, 2), False),
        ]
        t = np.full((1, len(self.signs)), len(self.line.coordinates.center) - 1)
        return [Block(np.arange(len(self.signs)), [0], t, [1], costs, steps, 3, self.power)]
