"""The work on one patch: enclose and bound at rising orders, or hand on smaller patches."""

import numpy as np

from pyomo_robust.bounds.budget import Budget, Exhausted
from pyomo_robust.bounds.claim import NOT_ENCLOSED, Verdict
from pyomo_robust.bounds.cover.search import ROUNDING
from pyomo_robust.bounds.taylor import linearization, links
from pyomo_robust.bounds.taylor.division import side_weights
from pyomo_robust.bounds.taylor.expansion import Expansion, Residuals
from pyomo_robust.bounds.taylor.jobs import TOO_COARSE, Goal, Job, Outcome, Part
from pyomo_robust.bounds.taylor.ledger import Ledger
from pyomo_robust.bounds.taylor.orders import FIRST_ORDER, SLOW_DECAY, Orders
from pyomo_robust.bounds.taylor.patch import FEW_DIMENSIONS
from pyomo_robust.bounds.taylor.theorems import Theorems
from pyomo_robust.bounds.taylor.tube import Enclosure, Tube

FOLLOWING_STEPS = 4
NOISE_SHARE = 100.0  # a tail up to this many times the noise is rounding too
NOTABLE_WEIGHT = 0.2  # of a side, against the one that matters most


class Visit:
    """One job. `tube` is the last that has held, and `weights` say how much each side matters."""

    def __init__(self, goal: Goal, job: Job, budget: Budget) -> None:
        self.equations, self.job, self.budget = goal.equations, job, budget
        self.patch, self.ledger = job.part.patch, Ledger(goal, job.part, budget)
        self.weights = self.patch.scale / self.patch.scale.max(initial=0)
        self.center: linearization.Linearization | None = None
        self.tube: Tube | None = None

    def run(self) -> Outcome:
        """Do what is worth doing here."""
        ledger, is_lost = self.ledger, False
        try:
            self.center = self._center()
            is_lost = self.center is None
            if self.center:
                self._climb(Expansion(self.equations, self.patch, self.center))
        except Exhausted as end:
            ledger.end(ledger.open, Verdict(np.inf, reason=str(end)))
        ledger.end(
            ledger.stuck(), Verdict(np.inf, reason=TOO_COARSE if self.tube else NOT_ENCLOSED)
        )
        children = [self._child(part) for part in ledger.parts(self.weights)]
        founder = self.tube if self.job.parent is None else None
        return Outcome(ledger.outside, children, ledger.findings, founder, is_lost)

    def _center(self) -> linearization.Linearization | None:
        job, t = self.job, self.patch.center
        found = linearization.solve(self.equations, t, job.states, self.budget)
        if found is None and (job.start != t).any():
            path = job.start, job.states, t
            return linearization.follow(self.equations, *path, self.budget, FOLLOWING_STEPS)
        return found

    def _child(self, part: Part) -> Job:
        job, t = self.job, part.patch.center
        if self.tube:
            return Job(part, t, self.tube.guess(t), self.tube)
        if self.center:
            return Job(part, self.patch.center, self.center.states, job.parent)
        return Job(part, job.start, job.states, job.parent)

    def _climb(self, expansion: Expansion) -> None:
        """Enclose and bound at rising orders, while that is the cheapest way on."""
        rows = len(self.job.part.rows)
        theorems, orders = Theorems(expansion), Orders(expansion, rows, self.budget)
        if not theorems.prepare(rows, self.budget):
            raise Exhausted(f"its {self.equations.size:,} states are too many to be enclosed")
        order: int | None = orders.first(self.job.part.order)
        while order is not None:
            expansion.raise_order(order, self.budget)
            order = self._attempt(theorems, orders)

    def _attempt(self, theorems: Theorems, orders: Orders) -> int | None:
        """Enclose and bound at the present order, and return the next, if there is to be one."""
        ledger, rows, before = self.ledger, self.ledger.open, self.ledger.errors.copy()
        numbers, enough = ledger.numbers[rows], ledger.room[rows] / 2
        residuals = theorems.expansion.residuals(numbers, self.budget)
        if not self.patch.can_be_divided and orders.is_next_certain():
            errors = theorems.foreseen_errors(residuals, numbers)
            if not ledger.could_settle(residuals.rows.widened(errors), residuals.is_smooth):
                return orders.without_patches()
        found = theorems.enclose(residuals, numbers, enough, self.budget)
        parent = self.job.parent
        if found and parent and not links.agree(self.equations, found.tube, parent, self.budget):
            found = None
        if found:
            self._enter(found, residuals)
        if not ledger.is_open.any() or not len(self.patch.scale):
            return None
        if self.patch.can_be_divided:
            self._weigh(found, residuals, rows)
        if not found and theorems.is_too_wide and orders.now >= FIRST_ORDER:
            return None
        return self._next_order(orders, before[ledger.open], residuals.is_smooth)

    def _enter(self, found: Enclosure, residuals: Residuals) -> None:
        ledger, phi, self.tube = self.ledger, residuals.elements, found.tube
        ledger.enter(found)
        if (phi.tail <= NOISE_SHARE * phi.noise).all():
            hopeless = np.flatnonzero(ledger.is_open & (ledger.room <= ledger.errors))
            ledger.end(hopeless, Verdict(np.inf, reason=ROUNDING))

    def _weigh(self, found: Enclosure | None, residuals: Residuals, rows: np.ndarray) -> None:
        ledger, blame = self.ledger, None
        if found and found.blame is not None:
            blame = (1 / ledger.errors[ledger.open]) @ found.blame[ledger.is_open[rows]]
        self.weights = side_weights(self.equations.elements, residuals, blame)

    def _next_order(self, orders: Orders, before: np.ndarray, is_smooth: bool) -> int | None:
        """`before` has the errors of the open rows at the order before."""
        ledger, errors = self.ledger, self.ledger.errors[self.ledger.open]
        if np.isfinite(errors).all() and (errors > SLOW_DECAY * before).all():
            return None
        # Halving a patch gains little if many of its sides matter.
        is_broad = not self.tube and (self.weights > NOTABLE_WEIGHT).sum() > FEW_DIMENSIONS
        if len(ledger.stuck()) or is_broad:
            return orders.without_patches()
        if not is_smooth:
            return None
        if not np.isfinite(errors).all():
            return orders.after_failure()
        shortfall = float((2 * errors / ledger.room[ledger.open]).max())
        return orders.instead_of(ledger.parts(self.weights), self.weights, shortfall)
