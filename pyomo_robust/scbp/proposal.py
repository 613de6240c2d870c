"""Propose a step: set up the subproblem, price its slacks, solve it, and refine the result."""

from dataclasses import replace

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_robust.lower.case import Case
from pyomo_robust.scbp.hessian import BFGS, Exact, convexified
from pyomo_robust.scbp.iterate import Accuracy, Iterate, activate
from pyomo_robust.scbp.merit import Merit, levels
from pyomo_robust.scbp.newton import newton_steps
from pyomo_robust.scbp.scales import Scales
from pyomo_robust.scbp.step import Step, read_step
from pyomo_robust.scbp.subproblem import Data, Subproblem
from pyomo_robust.scbp.term import Term
from pyomo_robust.scbp.workspace import Workspace
from pyomo_robust.status import Clock, Condition, Stop
from pyomo_robust.subsolvers.choice import Subsolver

# The price of a violation, as a multiple of the objective's slope: at first, and at most.
FIRST_PRICE, TOP_PRICE = 30.0, 1e10


class Unsolved(Stop):
    """The subsolver failed."""


class Proposer:
    """Keeps what one subproblem hands to the next: the trust radius, the price and K."""

    def __init__(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        scales: Scales,
        hessian: Exact | BFGS,
        subsolver: Subsolver,
        clock: Clock,
    ) -> None:
        self.lower, self.upper, self.scales = lower, upper, scales
        self.hessian, self.subsolver, self.clock = hessian, subsolver, clock
        self.radius = self.last_length = 1.0
        self.workspace: Workspace | None = Workspace(len(lower))
        self.price = 0.0
        self.was_elastic = False
        self.K = np.zeros((len(lower), len(lower)))

    @property
    def at_top_price(self) -> bool:
        return self.price >= TOP_PRICE * self._slope

    @property
    def _slope(self) -> float:
        return self.scales.slope + self.scales.unit

    def prepare(self, iterate: Iterate) -> None:
        """Take K and the scales at a new iterate."""
        self.K = self.hessian.matrix(iterate.cases, len(iterate.x))
        self.scales.update(iterate, self.K)

    def propose(self, iterate: Iterate, accuracy: Accuracy) -> tuple[Iterate, Step]:
        """The step, and the iterate with cases for the further rows that the step runs into."""
        new: list[Case] = []
        for _ in range(50):
            iterate = iterate.plus(new) if new else iterate
            self.scales.measure_rows(iterate.cases)
            step = self._step(iterate)
            for case, chi in zip(iterate.cases, step.chi):
                case.chi = chi
            self.clock.left()
            if not (new := activate(iterate, step.dx, accuracy)):
                break
        return iterate, step

    def _step(self, iterate: Iterate, tries: int = 4) -> Step:
        try:
            step = self._priced(iterate, self._terms(iterate))
            restoring = step.is_elastic and self.at_top_price
            if restoring != self.scales.restoring:
                before, self.scales.restoring = self.scales.x, restoring
                self.scales.update(iterate, self.K)
                if (np.abs(np.log10(self.scales.x / before)) > 1).any():
                    step = self._priced(iterate, self._terms(iterate))
            return self._refined(iterate, self._bounded_in_t(iterate, step))
        except Unsolved:
            if not tries:
                raise
        self.radius /= 30  # which scales the subproblem differently
        return self._step(iterate, tries - 1)

    def corrected(self, iterate: Iterate, step: Step, actual: np.ndarray) -> Step:
        """The second-order correction (Remark 5): shift each model to its value at the trial."""
        shifts = step.data.shifts + actual - step.values
        try:
            return self._refined(iterate, self._solve(replace(step.data, shifts=shifts)))
        except Unsolved:
            return step

    def _terms(self, iterate: Iterate) -> list[Term]:
        terms = [Term.of(case, self.scales.x) for case in iterate.cases]
        expected = min(self.radius, self.last_length) * self.scales.x
        for k, term in enumerate(terms):
            if term.qp is not None and term.qp.region.is_curved:
                # Where H is flat on a ball, the linearised ball would make any step look ruinous.
                force = np.linalg.norm(term.L_tx * expected, axis=0).max()
                if term.qp.curvatures.min() < 1e-3 * force:
                    terms[k] = term.stiffened(force)
        return terms

    def _bounded_in_t(self, iterate: Iterate, step: Step) -> Step:
        """Add curvature where Δt runs far along a linearised ball, and solve again."""
        for _ in range(3):
            terms = list(step.data.terms)
            for k, (term, dt) in enumerate(zip(terms, step.dts)):
                if term.qp and dt is not None and step.chi[k] and term.qp.region.is_curved:
                    if np.linalg.norm(dt[: term.case.site.domain.given.dim]) > 2.01:
                        terms[k] = term.stiffened(float(np.linalg.norm(term.qp.A @ dt)))
            if all(new is old for new, old in zip(terms, step.data.terms)):
                break
            step = self._solve(self.data(iterate, terms))
        return step

    def _priced(self, iterate: Iterate, terms: list[Term]) -> Step:
        """Solve with the lowest price at which the step heads for feasibility."""
        earlier = self.price
        if self.was_elastic:
            # The last multipliers were prices, and say nothing about the curvature.
            elastic_K, self.price = self.K, 0.0
            self._reweigh(iterate, [case.chi * case.is_objective for case in iterate.cases])
        self.price = max(self.price, FIRST_PRICE * self._slope)
        step = self._solve(self.data(iterate, terms))
        if step.is_elastic and self.was_elastic and earlier > self.price:
            self.price, self.K = earlier, elastic_K
            step = self._solve(self.data(iterate, terms))
        while step.is_elastic and not self._heads_for_feasibility(step) and not self.at_top_price:
            self.price *= 100
            step = self._solve(self.data(iterate, terms))
        if step.is_elastic and self.price > 2 * earlier:
            self._reweigh(iterate, step.chi)
            step = self._solve(self.data(iterate, terms))
        self.was_elastic = step.is_elastic
        if not step.is_elastic:
            pairs = zip(iterate.cases, step.chi)
            needed = max(
                (abs(x) * self.scales.row(c.row) for c, x in pairs if not c.is_objective), default=0
            )
            enough = FIRST_PRICE * max(needed, self._slope)
            if self.price > 10 * enough:
                excessive, self.price = self.price > 1e3 * enough, enough
                if excessive and not (cheaper := self._solve(self.data(iterate, terms))).is_elastic:
                    step = cheaper
        return step

    def _reweigh(self, iterate: Iterate, chi: np.ndarray | list[float]) -> None:
        for case, each in zip(iterate.cases, chi):
            case.chi = each
        self.K = self.hessian.matrix(iterate.cases, len(iterate.x))

    def _heads_for_feasibility(self, step: Step) -> bool:
        """Whether it is the trust region, not the price, that leaves rows violated."""
        cases = [term.case for term in step.data.terms]
        before = levels(cases, [term.constant for term in step.data.terms])
        after = levels(cases, step.values)
        rows = [row for row in before if row >= 0]
        violation = sum(before[row] / self.scales.row(row) for row in rows)
        gain = violation - sum(after[row] / self.scales.row(row) for row in rows)
        return step.length > 0.99 and gain > 0.1 * min(violation, self.radius)

    def data(self, iterate: Iterate, terms: list[Term]) -> Data:
        """The numbers of the subproblem with these terms, at the current radius and price."""
        unit, sizes = self.radius * self.scales.x, np.outer(self.scales.x, self.scales.x)
        K = convexified(self.K * sizes) / sizes
        slopes, rises = np.array([term.reach(unit) for term in terms]).reshape(-1, 2).T
        rows = np.array([-1 if t.case.is_objective else t.case.row for t in terms], dtype=int)
        by_row = np.zeros(len(self.scales.rows) + 1)
        np.maximum.at(by_row, rows, slopes)
        bends = np.diag(K) * unit**2
        # Curvature sets the objective's size only as far as it shortens the step.
        bend = min(bends.max(initial=0), 1e4 * by_row[-1] + 1e-4 * bends.max(initial=0))
        size = by_row[-1] = max(by_row[-1], bend, 1e-6 * self.scales.unit * self.radius)
        if not (rows < 0).any():
            size = max(size, self._slope * self.radius * 1e3)
        return Data(
            terms=terms,
            K=K,
            unit=unit,
            lower=np.maximum((self.lower - iterate.x) / unit, -1.0),
            upper=np.minimum((self.upper - iterate.x) / unit, 1.0),
            size=size,
            sizes=by_row[rows],
            rises=rises,
            penalties=self.price / np.where(self.scales.rows > 0, self.scales.rows, 1.0),
            shifts=np.zeros(len(terms)),
        )

    def _solve(self, data: Data) -> Step:
        with PauseGC():
            subproblem = Subproblem(data, self.workspace)
            outcome = self.subsolver.solve(subproblem.model, self.clock.left())
        if outcome.status == "time_limit":
            raise self.clock.expired()
        if not outcome.usable:
            raise Unsolved(
                Condition.error,
                f"The subsolver '{self.subsolver.name}' failed on a subproblem, which is a convex "
                f"QCQP ({outcome.message}). Try another subsolver.",
            )
        return read_step(data, subproblem.model, subproblem.read(outcome))

    def _refined(self, iterate: Iterate, step: Step) -> Step:
        """The Newton step in place of the QCQP's, if it promises a fair share of the decrease."""
        if step.is_elastic or not len(step.d):
            return step
        bounds = ((bound - iterate.x) / step.data.unit for bound in (self.lower, self.upper))
        merit = Merit(step)
        fair = merit.decrease(step) / 2 - merit.noise - 1e-10 * step.data.size
        return next(
            (s for s in newton_steps(step, self.K, *bounds) if merit.decrease(s) >= fair), step
        )
