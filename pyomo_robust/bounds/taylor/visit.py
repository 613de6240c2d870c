"""The work on one patch: enclose and bound at rising orders, or hand on smaller patches."""

from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds.budget import Budget, Exhausted
from pyomo_robust.bounds.claim import Verdict
from pyomo_robust.bounds.cover.boundary import boundary_of
from pyomo_robust.bounds.cover.cells import Cells
from pyomo_robust.bounds.cover.search import ROUNDING
from pyomo_robust.bounds.taylor import by_inverse, linearization, links, on_ball, on_cells
from pyomo_robust.bounds.taylor.division import divided, side_weights
from pyomo_robust.bounds.taylor.equations import Equations
from pyomo_robust.bounds.taylor.expansion import Expansion
from pyomo_robust.bounds.taylor.patch import FINEST, Patch
from pyomo_robust.bounds.taylor.theorems import Theorems
from pyomo_robust.bounds.taylor.tube import Enclosure, Tube
from pyomo_robust.geometry.region import Region

FIRST_ORDER, MAX_ORDER_ON_FAILURE, MAX_ORDER = 4, 8, 12
GAIN_PER_ORDER = 6.0  # a guess of the factor by which an error on a ball falls
CHEAP_ORDER = 1e6  # the work up to which the first order is not lowered
MAX_COEFFICIENTS = 7.5e7  # of the states, the inputs and the elements together: about 1.5 GB
MAX_PRODUCTS = 3e6  # the multiplications in one product of polynomials
FEW_DIMENSIONS = 5  # up to here, cells and patches can cover a region
SLOW_DECAY = 0.75  # beyond this, a higher order gains too little
SMALLER_BALL = 0.97
FOLLOWING_STEPS = 4
NOISE_SHARE = 100.0  # a tail up to this many times the noise is rounding too

NOT_ENCLOSED = "the states could not be enclosed on the whole set"
TOO_COARSE = "the expansion of the states is too coarse at the highest order that can be afforded"


@dataclass(frozen=True, eq=False)
class Task:
    """What all patches share: the rows of `equations` have these `targets`, and were `seen`."""

    equations: Equations
    region: Region
    targets: np.ndarray
    seen: np.ndarray


@dataclass(frozen=True, eq=False)
class Job:
    """Bound `rows` on a patch, where they are known to be at most `bounds`.

    The states are about `states` at the point `start`. `parent` is a tube that is on the branch.
    `order` is the one to start with, if the parent has a guess.
    """

    patch: Patch
    rows: np.ndarray
    bounds: np.ndarray
    start: np.ndarray
    states: np.ndarray
    parent: Tube | None = None
    order: int = 0


@dataclass(eq=False)
class Outcome:
    """The job's rows are at most `bounds` on its patch, outside the patches of the `children`.

    `findings` are the rows that end here unproved, and `tube` is the patch's if it has no parent.
    """

    bounds: np.ndarray
    children: list[Job] = field(default_factory=list)
    findings: dict[int, Verdict] = field(default_factory=dict)
    tube: Tube | None = None
    is_lost: bool = False  # Newton's method has found no states at the centre


class Visit:
    """The state of the work on one patch. Rows are numbered by their place in the job."""

    def __init__(self, task: Task, job: Job, budget: Budget) -> None:
        self.task, self.job, self.budget, self.patch = task, job, budget, job.patch
        self.equations, self.boundary = task.equations, boundary_of(task.region)
        self.targets = task.targets[job.rows]
        self.room = np.fmax(self.targets - task.seen[job.rows], 0.0)
        self.whole = job.bounds.copy()  # the best bounds on the whole patch
        self.outside = np.full(len(job.rows), -np.inf)  # and those outside what is left
        self.is_open = np.ones(len(job.rows), dtype=bool)
        self.errors = np.full(len(job.rows), np.inf)
        # What is left of the open rows: cells, or a smaller ball for each.
        self.cells = replace(
            Cells.covering(np.arange(len(job.rows)), _box(job.patch)), bounds=job.bounds
        )
        self.balls: dict[int, tuple[Patch, int]] = {}
        self.weights = job.patch.scale / job.patch.scale.max(initial=0)
        self.findings: dict[int, Verdict] = {}
        self.tube: Tube | None = None
        self.expansion: Expansion | None = None

    def run(self) -> Outcome:
        """Do what is worth doing here."""
        reason = ""
        try:
            if center := self._center():
                self.expansion = Expansion(self.equations, self.patch, center)
                self._climb(self.expansion)
        except Exhausted as end:
            reason = str(end)
        children = [] if reason else self._children()
        orphans = self.is_open & ~np.isin(
            self.job.rows, [r for c in children for r in c.rows.tolist()]
        )
        orphans &= bool(reason) or not self._can_divide()
        for k in np.flatnonzero(orphans).tolist():
            self._end(
                k, Verdict(np.inf, reason=reason or (TOO_COARSE if self.tube else NOT_ENCLOSED))
            )
        founder = self.tube if self.job.parent is None else None
        return Outcome(
            self.outside, children, self.findings, founder, not (self.expansion or reason)
        )

    def _center(self) -> linearization.Linearization | None:
        job, t = self.job, self.patch.center
        found = linearization.solve(self.equations, t, job.states, self.budget)
        if found is None and (job.start != t).any():
            path = job.start, job.states, t
            return linearization.follow(self.equations, *path, self.budget, FOLLOWING_STEPS)
        return found

    def _climb(self, expansion: Expansion) -> None:
        """Enclose and bound at rising orders, while that is the cheapest way on."""
        theorems = Theorems(expansion)
        order: int | None = self._first_order(expansion)
        if not theorems.prepare(len(self.job.rows), self.budget):
            raise Exhausted(
                f"it depends on {self.equations.size:,} states, too many to be enclosed"
            )
        while order is not None:
            expansion.raise_order(order, self.budget)
            rows, before = np.flatnonzero(self.is_open), self.errors.copy()
            is_optional = not self._can_divide() and self._is_cheap(expansion, order + 1)
            found = theorems.enclose(
                self.job.rows[rows], self.room[rows] / 2, self.budget, is_optional
            )
            if found and not self._is_on_branch(found.tube):
                found = None
            if found:
                self.tube, self.errors[rows] = (
                    found.tube,
                    np.nan_to_num(found.rows.error, nan=np.inf),
                )
                self._bound(found, rows)
            if not self.is_open.any() or not len(self.patch.scale) or theorems.found is None:
                return
            phi = theorems.found.elements
            if found and (phi.tail <= NOISE_SHARE * phi.noise).all():
                for k in np.flatnonzero(self.is_open & (self.room <= self.errors)).tolist():
                    self._end(k, Verdict(np.inf, reason=ROUNDING))
            if self._can_divide():
                blame = (
                    None if not found or found.blame is None else found.blame[self.is_open[rows]]
                )
                shares = (
                    None if blame is None else (blame / self.errors[self.is_open, None]).sum(axis=0)
                )
                self.weights = side_weights(self.equations.elements, theorems.found, shares)
            if (
                not found
                and theorems.inverse
                and theorems.inverse.is_too_wide
                and order >= FIRST_ORDER
            ):
                return
            is_smooth, theorems.found = theorems.found.is_smooth, None
            del phi, found
            order = self._next_order(expansion, before, is_smooth) if self.is_open.any() else None

    def _is_on_branch(self, tube: Tube) -> bool:
        known = self.job.parent
        return known is None or links.agree(self.equations, tube, known, self.budget)

    def _work(self, expansion: Expansion, order: int) -> float:
        """The work of raising the order and enclosing the states; infinite beyond the memory."""
        equations, space = self.equations, self.patch.space(order)
        batch = equations.size + equations.C.shape[0] + equations.elements.size + len(self.job.rows)
        if space.size * (batch + space.dim) > MAX_COEFFICIENTS or space.products > MAX_PRODUCTS:
            return np.inf
        slopes = equations.elements.work(
            space.of_order(min(max(order - 1, 1), 5)), with_slopes=True
        )
        return expansion.work(order) + equations.elements.work(space) + slopes

    def _is_cheap(self, expansion: Expansion, order: int) -> bool:
        return (
            0 < expansion.space.order < order <= MAX_ORDER_ON_FAILURE
            and self._work(expansion, order) <= self.budget.left / 4
        )

    def _first_order(self, expansion: Expansion) -> int:
        if self.job.order and self._work(expansion, self.job.order) <= self.budget.left:
            return self.job.order
        setup = min(by_inverse.work(self.equations), 100 * self.equations.point_work)
        cheap = max(CHEAP_ORDER, setup, 2 * self._work(expansion, 2))
        for order in range(FIRST_ORDER, 2, -1):
            if self._work(expansion, order) <= min(cheap, self.budget.left / 4):
                return order
        return 2 if self._work(expansion, 2) <= self.budget.left / 4 else 1

    def _next_order(self, expansion: Expansion, before: np.ndarray, is_smooth: bool) -> int | None:
        """A higher order, if that promises more than smaller patches do."""
        order, errors = expansion.space.order, self.errors[self.is_open]
        decay = max(expansion.decay(), 0.1)
        has_stalled = (
            np.isfinite(errors).all() and (errors > SLOW_DECAY * before[self.is_open]).all()
        )
        if has_stalled or order >= MAX_ORDER or self._work(expansion, order + 1) > self.budget.left:
            return None
        if not self._has_smaller_patches():
            return order + 1 if decay < 1 and order < MAX_ORDER_ON_FAILURE else None
        if decay > SLOW_DECAY or not is_smooth:
            return None
        if not np.isfinite(errors).all():
            is_cheap = self._work(expansion, order + 3) <= 3 * self._work(expansion, order + 1)
            return order + 3 if order <= FIRST_ORDER and is_cheap else None
        # Rows that a patch about their maximiser would close are not worth a far higher order.
        steps = np.log(2 * errors / self.room[self.is_open]).max() / -np.log(decay)
        wanted = order + int(np.clip(np.ceil(np.nan_to_num(steps, nan=99.0)), 1, 99))
        fresh = Expansion(self.equations, self.patch, expansion.center)
        each = self._work(fresh, min(order, FIRST_ORDER)) + 10 * self.equations.point_work
        children = self._children()
        sizes = [
            (self.weights @ (c.patch.scale / self.patch.scale)) / self.weights.sum()
            for c in children
        ]
        rival = each * sum(1 + 8 * size**2 for size in sizes)
        if wanted <= MAX_ORDER and self._work(expansion, wanted) <= min(rival, self.budget.left):
            return wanted
        is_wide = max(sizes, default=0) > 0.5 and not self.balls
        step = min(order + 2, MAX_ORDER)
        return (
            step
            if is_wide and self._work(expansion, step) <= min(rival, self.budget.left)
            else None
        )

    def _can_divide(self) -> bool:
        """Whether what is left can become boxes."""
        if self.patch.is_ball:
            return len(self.patch.scale) <= FEW_DIMENSIONS
        return bool(self.patch.scale.max(initial=0) > FINEST)

    def _has_smaller_patches(self) -> bool:
        """Whether every open row has patches to go on with, which are worth their cost."""
        if not self._can_divide():
            return all(k in self.balls for k in np.flatnonzero(self.is_open).tolist())
        return self.tube is not None or (self.weights > 0.2).sum() <= FEW_DIMENSIONS

    def _bound(self, found: Enclosure, rows: np.ndarray) -> None:
        """Close or refute what the models can, and note what is left of the others."""
        models, usable = found.rows, np.isfinite(found.rows.error + found.rows.range[1])
        self.whole[rows] = np.fmin(self.whole[rows], np.where(usable, models.range[1], np.inf))
        self._close(rows[self.whole[rows] <= self.targets[rows]])
        going = np.flatnonzero(usable & self.is_open[rows])
        if not len(going):
            return
        if not len(self.patch.scale):
            points = np.tile(self.patch.center, (len(going), 1))
            self._judge(rows[going], models[going].coefficients[:, 0], points)
        elif self._can_divide():
            self._on_cells(models[going], rows[going])
        elif self.patch.is_ball:
            for k in going.tolist():
                self._on_ball(models[k : k + 1], found.is_smooth, int(rows[k]))

    def _close(self, rows: np.ndarray) -> None:
        rows = rows[self.whole[rows] < np.inf]
        self.outside[rows], self.is_open[rows] = self.whole[rows], False

    def _end(self, row: int, finding: Verdict) -> None:
        self.findings[int(self.job.rows[row])] = finding
        self.outside[row], self.is_open[row] = self.whole[row], False

    def _judge(self, rows: np.ndarray, values: np.ndarray, points: np.ndarray) -> None:
        """Take in the polynomials' values at some points of the region."""
        excess = values - self.targets[rows]
        is_sure = np.isfinite(excess) & (np.abs(excess) > self.errors[rows] / 4)
        self.room[rows] = np.where(
            is_sure & ~(self.room[rows] < -excess), np.abs(excess), self.room[rows]
        )
        for k in np.flatnonzero(excess > self.errors[rows]).tolist():
            if self.boundary.contain(points[k][None])[0]:
                self._end(int(rows[k]), Verdict(np.inf, violation=points[k]))

    def _on_cells(self, models: TaylorModel, rows: np.ndarray) -> None:
        found = on_cells.maximize(
            models, self.targets[rows], self.patch, self.boundary, self.budget
        )
        left = replace(found.left, rows=rows[found.left.rows])
        left = replace(left, bounds=np.fmin(left.bounds, self.whole[left.rows]))
        self.cells = Cells.joined([self.cells[~np.isin(self.cells.rows, rows)], left])
        self.outside[rows] = found.bounds
        highest = self.outside.copy()
        np.maximum.at(highest, left.rows, left.bounds)
        self.whole[rows] = np.fmin(self.whole[rows], highest[rows])
        self._close(rows[self.whole[rows] <= self.targets[rows]])
        is_open = self.is_open[rows]
        self._judge(rows[is_open], found.values[is_open], found.points[is_open])

    def _on_ball(self, model: TaylorModel, is_smooth: bool, row: int) -> None:
        found = on_ball.summit(model, is_smooth, self.targets[row], self.patch, self.budget)
        self.whole[row], rows = min(self.whole[row], found.bound), np.array([row])
        if self.whole[row] <= self.targets[row]:
            return self._close(rows)
        self._judge(rows, np.array([found.value]), found.point[None])
        if self.is_open[row] and found.radius < SMALLER_BALL * self.patch.scale[0]:
            # The lowest order at which the error there should be less than the row falls.
            top, shrink = model.space.order, found.radius / self.patch.scale[0]
            orders = np.arange(2, top)
            errors = model.tail[0] * GAIN_PER_ORDER ** (top - orders) * shrink ** (orders + 1)
            order = int(orders[errors < 2 * found.rate * found.radius**2].min(initial=top))
            self.balls[row] = (
                Patch(found.point, np.full(len(found.point), found.radius), True),
                order,
            )
            self.outside[row] = self.targets[row]

    def _children(self) -> list[Job]:
        """The jobs for what is left of the open rows."""
        if not self._can_divide():
            return [
                replace(self._child(patch, np.array([k]), self.whole[[k]]), order=order)
                for k, (patch, order) in self.balls.items()
                if self.is_open[k]
            ]
        cells, children = self.cells[self.is_open[self.cells.rows]], []
        for patch, parts in divided(cells, self.patch, self.weights, 1):
            if not self.boundary.exclude(patch.box[:, None])[0]:
                bounds = np.full(len(self.whole), -np.inf)
                np.maximum.at(bounds, parts.rows, parts.bounds)
                rows = np.unique(parts.rows)
                children.append(self._child(patch, rows, bounds[rows]))
        return children

    def _child(self, patch: Patch, rows: np.ndarray, bounds: np.ndarray) -> Job:
        job, expansion = self.job, self.expansion
        start, states = job.start, job.states
        if self.tube:
            start, states = patch.center, self.tube.guess(patch.center)
        elif expansion:
            start, states = self.patch.center, expansion.center.states
        return Job(patch, job.rows[rows], bounds, start, states, self.tube or job.parent)


def _box(patch: Patch) -> np.ndarray:
    return patch.box[:, None]
