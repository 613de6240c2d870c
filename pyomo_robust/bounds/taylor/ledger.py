"""What is known about each row on one patch, as models of rising order come in."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_robust.arithmetic.monomials import MANY_PRODUCTS
from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds.budget import Budget
from pyomo_robust.bounds.claim import Verdict
from pyomo_robust.bounds.cover.boundary import boundary_of
from pyomo_robust.bounds.cover.cells import Cells
from pyomo_robust.bounds.taylor import on_ball, on_cells, squares
from pyomo_robust.bounds.taylor.division import divided
from pyomo_robust.bounds.taylor.jobs import Goal, Part
from pyomo_robust.bounds.taylor.on_ball import Summit
from pyomo_robust.bounds.taylor.patch import Patch
from pyomo_robust.bounds.taylor.tube import Enclosure

SMALLER_BALL = 0.97  # of its parent's radius
USEFUL_SHARE = 0.2  # of a row's variation: a larger error hides where its maximum is
LOOSE = 1.05  # times its error: a bound this far above the best value is worth sums of squares
GAIN_PER_ORDER = 3.0  # a low guess of the factor by which an error on a ball falls


class Ledger:
    """Rows are numbered by their place in the part.

    `whole` bounds each row on the patch, and `outside` on all but what is left of it: some `cells`,
    or one of the `balls`. `errors` are those of the last models, and `room` is the distance of
    each row's maximum from its target, as far as that is known.
    """

    def __init__(self, goal: Goal, part: Part, budget: Budget) -> None:
        self.numbers, self.patch, self.budget, count = part.rows, part.patch, budget, len(part.rows)
        self.boundary, self.targets = boundary_of(goal.region), goal.targets[part.rows]
        self.room = np.fmax(self.targets - goal.seen[part.rows], 0.0)
        self.whole, self.outside = part.bounds.copy(), np.full(count, -np.inf)
        self.is_open, self.errors = np.ones(count, dtype=bool), np.full(count, np.inf)
        everything = Cells.covering(np.arange(count), part.patch.box[:, None])
        self.cells = replace(everything, bounds=part.bounds)
        self.balls: dict[int, Part] = {}
        self.findings: dict[int, Verdict] = {}

    @property
    def open(self) -> np.ndarray:
        """The rows that are neither closed nor ended."""
        return np.flatnonzero(self.is_open)

    def enter(self, found: Enclosure) -> None:
        """Close or refute what these models of the open rows can, and note what is left."""
        rows, models = self.open, found.rows
        usable = np.isfinite(models.error + models.range[1])
        self.errors[rows] = np.where(usable, models.error, np.inf)
        self._lower(rows[usable], models.range[1, usable])
        going = np.flatnonzero(usable & self.is_open[rows])
        if not len(going):
            return
        if self.patch.can_be_divided:
            self._on_cells(models[going], rows[going])
        elif self.patch.is_ball:
            summits = self._summits(models[going], found.is_smooth, rows[going])
            for summit, k in zip(summits, going.tolist(), strict=True):
                self._on_ball(models[k : k + 1], summit, int(rows[k]))
        else:
            points = np.tile(self.patch.center, (len(going), 1))
            self._judge(rows[going], models.coefficients[going, 0], points)

    def could_settle(self, models: TaylorModel, is_smooth: bool) -> bool:
        """Whether such models on a ball would close, refute or confine each of the open rows.

        Only the row is tried whose error is the largest share of its variation. A small model is
        judged by that share alone, since its tube costs no more than a closer look.
        """
        targets, errors = self.targets[self.open], models.error
        doubtful = np.flatnonzero(~(errors <= self.room[self.open]))
        if not len(doubtful):
            return True
        k = int(doubtful[(errors / models.spread())[doubtful].argmax()])
        is_useful = bool(errors[k] < USEFUL_SHARE * models.spread()[k])
        if not is_useful or models.space.products < MANY_PRODUCTS:
            return is_useful
        (found,) = self._summits(models[k : k + 1], is_smooth, self.open[k : k + 1])
        is_decided = found.bound <= targets[k] or found.value - targets[k] > errors[k]
        return is_decided or found.radius < SMALLER_BALL * self.patch.scale[0]

    def end(self, rows: np.ndarray, finding: Verdict) -> None:
        """Stop work on these rows. Their bounds stand."""
        self.findings.update(dict.fromkeys(self.numbers[rows].tolist(), finding))
        self.outside[rows], self.is_open[rows] = self.whole[rows], False

    def _lower(self, rows: np.ndarray, bounds: np.ndarray) -> None:
        """Take in bounds on the whole patch, and close the rows for which they are enough."""
        self.whole[rows] = np.fmin(self.whole[rows], bounds)
        rows = rows[(self.whole[rows] <= self.targets[rows]) & (self.whole[rows] < np.inf)]
        self.outside[rows], self.is_open[rows] = self.whole[rows], False

    def _judge(self, rows: np.ndarray, values: np.ndarray, points: np.ndarray) -> None:
        """Take in the best values of the polynomials, at some points."""
        excess, errors = values - self.targets[rows], self.errors[rows]
        is_news = np.isfinite(excess) & (np.abs(excess) > errors / 4) & (self.room[rows] >= -excess)
        self.room[rows[is_news]] = np.abs(excess[is_news])
        for k in np.flatnonzero((excess > errors) & self.is_open[rows]).tolist():
            if self.boundary.contain(points[k][None])[0]:
                self.end(rows[[k]], Verdict(np.inf, violation=points[k]))

    def _on_cells(self, models: TaylorModel, rows: np.ndarray) -> None:
        targets = self.targets[rows]
        found = on_cells.maximize(models, targets, self.patch, self.boundary, self.budget)
        highest = found.bounds.copy()
        np.maximum.at(highest, found.left.rows, found.left.bounds)
        self.outside[rows] = found.bounds
        self._lower(rows, highest)
        owners = rows[found.left.rows]
        left = replace(
            found.left, rows=owners, bounds=np.fmin(found.left.bounds, self.whole[owners])
        )
        self.cells = Cells.joined([self.cells[~np.isin(self.cells.rows, rows)], left])
        self._judge(rows, found.values, found.points)

    def _summits(self, models: TaylorModel, is_smooth: bool, rows: np.ndarray) -> Iterator[Summit]:
        return on_ball.summits(models, is_smooth, self.targets[rows], self.patch, self.budget)

    def _on_ball(self, model: TaylorModel, found: Summit, row: int) -> None:
        rows, shrink = np.array([row]), found.radius / self.patch.scale[0]
        self._lower(rows, np.array([found.bound]))
        self._judge(rows, np.array([found.value]), found.point[None])
        is_loose = found.bound > found.value + LOOSE * model.error[0]
        if self.is_open[row] and is_loose and not self.patch.center.any():
            self._lower(rows, np.array([squares.upper_bound(model, self.budget)]))
        if self.is_open[row] and shrink < SMALLER_BALL:
            top, aim = model.space.order, found.rate * found.radius**2
            orders = np.arange(2, top)
            errors = model.tail[0] * GAIN_PER_ORDER ** (top - orders) * shrink ** (orders + 1)
            order = int(orders[errors < 3 * aim].min(initial=top))
            ball = Patch(found.point, np.full(len(found.point), found.radius), True)
            self.balls[row] = Part(ball, self.numbers[rows], self.whole[rows], order)
            self.outside[row] = self.targets[row]

    def stuck(self) -> np.ndarray:
        """The open rows that have no smaller patch to go on with."""
        return (
            self.open[:0]
            if self.patch.can_be_divided
            else np.setdiff1d(self.open, [*self.balls]).astype(int)
        )

    def parts(self, weights: np.ndarray) -> list[Part]:
        """Patches for what is left of the open rows. `weights` say which sides to divide."""
        if not self.patch.can_be_divided:
            return [part for row, part in self.balls.items() if self.is_open[row]]
        parts = []
        for patch, cells in divided(self.cells[self.is_open[self.cells.rows]], self.patch, weights):
            if not self.boundary.exclude(patch.box[:, None])[0]:
                rows, bounds = np.unique(cells.rows), np.full(len(self.whole), -np.inf)
                np.maximum.at(bounds, cells.rows, cells.bounds)
                parts.append(Part(patch, self.numbers[rows], bounds[rows]))
        return parts
