"""Propose a step: set up the subproblem, price its slacks, solve it, and refine the result."""

from dataclasses import replace

import numpy as np

from pyomo_robust.families.problem import Problem
from pyomo_robust.numerics.convex import convexified
from pyomo_robust.numerics.triplets import Triplets, maxima
from pyomo_robust.scbp.iterate import Accuracy, Iterate
from pyomo_robust.scbp.propose.hessian import BFGS, Exact
from pyomo_robust.scbp.propose.merit import Merit
from pyomo_robust.scbp.propose.newton import refined
from pyomo_robust.scbp.propose.qcqp import QCQPSolver, Unsolved
from pyomo_robust.scbp.propose.step import BLURRED, Step, above_limit, solved
from pyomo_robust.scbp.propose.subproblem import Data
from pyomo_robust.scbp.propose.terms import Terms
from pyomo_robust.scbp.scales import Scales
from pyomo_robust.scbp.settings import Settings
from pyomo_robust.scbp.tracking import threatened
from pyomo_robust.scbp.trust import CUT_SHORT, TrustRegion

# The price of a violation, as a multiple of the objective's slope: at first, its rise, and at most.
FIRST_PRICE, PRICE_RISE, TOP_PRICE = 30.0, 100.0, 1e10
HIGH, EXCESSIVE = 10, 1e3  # times what is needed: a price that falls, and one that falls at once
MOST_ACTIVATIONS, MOST_REPAIRS, MOST_RETRIES = 50, 3, 4  # subproblems, for each purpose
FEW_COORDINATES = 200  # of t; beyond, the QCQP holds them all at first
DIAMETER, FAR_OUT = 2.0, 4.0  # of a unit ball; and a Δt for which V is far too large
FLAT = 1e-3  # of the push from a step: a curvature in t that counts as none
NOTABLE = 0.1  # of the decrease, or of the violation
# The objective's size in the subproblem: how far curvature may exceed the slope, its least share
# of the objective's unit, and its multiple of that where the model has no objective.
MOST_BEND, LEAST_SIZE, NO_OBJECTIVE = 1e4, 1e-6, 1e3
RETRY = 30  # divides the radius after a failure, which scales the subproblem differently


class Proposer:
    """Keeps what one subproblem hands to the next: the price of a violation, and K."""

    def __init__(
        self, problem: Problem, options: Settings, scales: Scales, trust: TrustRegion
    ) -> None:
        self.problem, self.scales, self.trust, n = problem, scales, trust, len(problem.x_slots)
        self.hessian = BFGS(n) if options.hessian == "bfgs" else Exact()
        self.subsolver = QCQPSolver(options.subsolver)
        self.refined = refined if options.newton else lambda step: step
        self.price, self.was_elastic = 0.0, False
        self.K = Triplets.zeros(n, n)
        self._x: np.ndarray | None = None
        self._scaled: tuple[Triplets, np.ndarray, Triplets, Triplets] | None = None

    @property
    def at_top_price(self) -> bool:
        return self.price >= TOP_PRICE * self._slope

    @property
    def _slope(self) -> float:
        return self.scales.slope + self.scales.unit

    def propose(self, iterate: Iterate, accuracy: Accuracy) -> tuple[Iterate, Step]:
        """The step, and the iterate with cases for the further rows that the step runs into."""
        self._measure(iterate)
        tracked = iterate.rows
        for turn in range(MOST_ACTIVATIONS + 1):
            step = self._step(iterate)
            iterate.note_multipliers(step.chi)
            if turn == MOST_ACTIVATIONS or not (new := threatened(iterate, step.dx, accuracy)):
                break
            iterate = iterate.plus(new)
            self.scales.measure_rows(iterate)
        if turn and (spare := _false_alarms(step, tracked)).any():
            iterate = iterate.where(~spare)
            step = self._step(iterate)
            iterate.note_multipliers(step.chi)
        return iterate, step

    def standstill(self, iterate: Iterate, last: Step, accuracy: Accuracy) -> Step | None:
        """The step Δx = 0 with the multipliers of the last, unless a row may be violated."""
        self._measure(iterate)
        d = np.zeros(len(iterate.x))
        if last.is_elastic or threatened(iterate, d, accuracy):
            return None
        data = self.data(self._terms(iterate))
        values, lower = data.terms.at(d)
        return Step(data, last.qcqp, d, lower, iterate.chi, values, 0.0, is_elastic=False)

    def corrected(self, step: Step, actual: np.ndarray) -> Step:
        """The second-order correction (Remark 5): shift each model to its value at the trial."""
        try:
            shifts = step.data.shifts + actual - step.values
            return self._finished(solved(replace(step.data, shifts=shifts), self.subsolver))
        except Unsolved:
            return step

    def data(self, terms: Terms) -> Data:
        """The numbers of the subproblem with these terms, at the current radius and price."""
        iterate, scales, radius = terms.iterate, self.scales, self.trust.radius
        if not (self._scaled and self._scaled[0] is self.K and self._scaled[1] is scales.x):
            K = self.K.scaled(scales.x, scales.x)
            self._scaled = self.K, scales.x, K, convexified(K)
        unit, (K, convex) = radius * scales.x, self._scaled[2:]
        slopes, rises = terms.reach(unit)
        by_row = maxima(iterate.groups, slopes, len(scales.rows) + 1)
        # Curvature sets the objective's size only as far as it shortens the step.
        bend = convex.on_diagonal().max(initial=0.0) * radius**2
        bend = min(bend, MOST_BEND * by_row[-1] + bend / MOST_BEND)
        size = by_row[-1] = max(by_row[-1], bend, LEAST_SIZE * scales.unit * radius)
        if not iterate.is_objective.any():
            size = max(size, self._slope * radius * NO_OBJECTIVE)
        scaled, loose = K.scaled(radius**2 / size), terms.loose(unit)
        return Data(
            terms=terms,
            K=scaled,
            convex=scaled if convex is K else convex.scaled(radius**2 / size),
            unit=unit,
            lower=np.maximum((self.problem.lower - iterate.x) / unit, -1.0),
            upper=np.minimum((self.problem.upper - iterate.x) / unit, 1.0),
            size=size,
            sizes=by_row[iterate.groups],
            rises=rises,
            penalties=self.price / scales.rows,
            shifts=np.zeros(terms.count),
            loose=loose & (loose.sum() <= FEW_COORDINATES),
        )

    def _measure(self, iterate: Iterate) -> None:
        if self._x is iterate.x:
            self.scales.measure_rows(iterate)
        else:
            self._x, self.K = iterate.x, self.hessian.matrix(iterate, iterate.chi)
            self.scales.update(iterate, self.K)

    def _step(self, iterate: Iterate, retries: int = MOST_RETRIES) -> Step:
        try:
            step = self._priced(self._terms(iterate))
            if (restoring := step.is_elastic and self.at_top_price) != self.scales.restoring:
                before, self.scales.restoring = self.scales.x, restoring
                self.scales.update(iterate, self.K)
                if (np.abs(np.log10(self.scales.x / before)) > 1).any():
                    step = self._priced(self._terms(iterate))
            return self._within_the_balls(self._finished(step))
        except Unsolved:
            if not retries:
                raise
        self.trust.radius /= RETRY
        return self._step(iterate, retries - 1)

    def _terms(self, iterate: Iterate) -> Terms:
        """Where H is flat on a ball, the linearised ball would make any step look ruinous."""
        terms = Terms(iterate, self.scales.x)
        if terms.is_curved.any():
            push = terms.L_tx.scaled(1.0, self.trust.expected * self.scales.x).largest()
            force = np.sqrt(terms.by_case(push**2))
            if (flat := terms.is_curved & (terms.least_curvatures() < FLAT * force)).any():
                return Terms(iterate, self.scales.x, force * flat)
        return terms

    def _within_the_balls(self, step: Step) -> Step:
        """Where Δt runs far along a linearised ball, add the curvature that makes V right."""
        for _ in range(MOST_REPAIRS):
            terms, dt = step.data.terms, step.lower.dt
            far = terms.is_curved & (terms.by_case(dt**2) > FAR_OUT**2)
            cost = float(step.chi @ (far * step.lower.value))
            if not cost or cost < NOTABLE * Merit(step).decrease(step):
                break
            floors = far * np.sqrt(terms.by_case((terms.matrices[0] @ dt) ** 2)) / DIAMETER
            floors = floors if terms.floors is None else np.maximum(floors, terms.floors)
            step = self._finished(self._solve(Terms(terms.iterate, self.scales.x, floors)))
        return step

    def _priced(self, terms: Terms) -> Step:
        """Solve with the lowest price at which the step heads for feasibility."""
        iterate, earlier, elastic_K = terms.iterate, self.price, self.K
        if self.was_elastic:
            # The last multipliers were prices, and say nothing about the curvature.
            self.price = 0.0
            self.K = self.hessian.matrix(iterate, iterate.chi * iterate.is_objective)
        self.price = max(self.price, FIRST_PRICE * self._slope)
        step = self._solve(terms)
        if step.is_elastic and self.was_elastic and earlier > self.price:
            self.price, self.K = earlier, elastic_K
            step = self._solve(terms)
        while step.is_elastic and not self._heads_for_feasibility(step) and not self.at_top_price:
            self.price *= PRICE_RISE
            step = self._solve(terms)
        if step.is_elastic and self.price > 2 * earlier:
            self.K = self.hessian.matrix(iterate, step.chi)
            step = self._solve(terms)
        self.was_elastic = step.is_elastic
        return step if step.is_elastic else self._cheapened(step)

    def _cheapened(self, step: Step) -> Step:
        """A price far above the multipliers costs the subproblem its precision, so it falls."""
        iterate = step.data.terms.iterate
        paid = np.abs(step.chi) * self.scales.rows[iterate.rows] * ~iterate.is_objective
        enough = FIRST_PRICE * max(paid.max(initial=0.0), self._slope)
        if self.price > HIGH * enough:
            excessive, self.price = self.price > EXCESSIVE * enough, enough
            if excessive and not (cheaper := self._solve(step.data.terms)).is_elastic:
                return cheaper
        return step

    def _heads_for_feasibility(self, step: Step) -> bool:
        """Whether it is the trust region, not the price, that leaves rows violated."""
        terms = step.data.terms
        before, after = (
            float(terms.iterate.levels(values)[:-1] @ (1 / self.scales.rows))
            for values in (terms.constant, step.values)
        )
        return step.length > CUT_SHORT and before - after > NOTABLE * min(before, self.trust.radius)

    def _finished(self, step: Step) -> Step:
        """The step, refined by Newton's method.

        If the QCQP held coordinates of t that its step moves, it has only guessed the active set.
        Newton's method usually gets from there to the solution. If not, they are let go.
        """
        for _ in range(MOST_REPAIRS):
            data, terms, better = step.data, step.data.terms, self.refined(step)
            slipped = terms.by_case(~data.loose & (np.abs(step.lower.dt - terms.rest.dt) > BLURRED))
            counts = (slipped > 0) & (above_limit(data, step.values) > -BLURRED)
            if not (more := counts[terms.owner] & ~data.loose & terms.loose(data.unit)).any():
                return better
            if better is not step:
                return replace(better, plain=better)
            step = solved(replace(data, loose=data.loose | more), self.subsolver)
        return self.refined(step)

    def _solve(self, terms: Terms) -> Step:
        return solved(self.data(terms), self.subsolver)


def _false_alarms(step: Step, tracked: np.ndarray) -> np.ndarray:
    """A mask of the new cases that came out inactive, yet would each cost the step a dear solve.

    `tracked` has the rows that had a case before the step threatened others.
    """
    terms, iterate = step.data.terms, step.data.terms.iterate
    is_dear = iterate.each(lambda cases: not cases.family.is_cheap)
    is_dear &= terms.by_case(step.lower.dt != 0) > 0
    return is_dear & (step.chi == 0) & (step.values < 0) & ~np.isin(iterate.rows, tracked)
