"""Carries the steps of the loop out, counts them, and tells when to stop."""

from dataclasses import replace

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.families.problem import Problem
from pyomo_robust.lower.cases import Cases
from pyomo_robust.scbp.accept.line_search import LineSearch, Move
from pyomo_robust.scbp.accept.optimality import Optimality
from pyomo_robust.scbp.accept.progress import Progress
from pyomo_robust.scbp.iterate import Iterate
from pyomo_robust.scbp.propose.merit import Merit
from pyomo_robust.scbp.propose.proposal import Proposer
from pyomo_robust.scbp.propose.step import Step
from pyomo_robust.scbp.scales import Scales
from pyomo_robust.scbp.settings import Settings
from pyomo_robust.scbp.tracking import pruned, widened
from pyomo_robust.scbp.trust import AT_EDGE, CUT_SHORT, TrustRegion
from pyomo_robust.status import Condition, Stop
from pyomo_robust.wording import counted

# Trust radii: after a return from the search, and for a violation at the level of rounding.
RESUMED, POLISH, ROUNDED = 0.1, 1e-8, 1e-9
AFTER_FAILURE, AFTER_STATIONARY = 1e-3, 0.1  # of the step, as the next radius
VAIN = 1e-7  # of the violation: a step that mends no more cannot lessen it
GAIN = 0.1  # of the tolerance: a decrease that counts as progress
ROUGHLY = 1e-3  # of a row's likely change, as the accuracy of a new case
SPARE_RETURNS = 20  # from the search of the sets, beyond the limit on iterations
# A decision has diverged beyond this size, and this multiple of every number in the model.
DIVERGED, BEYOND_DATA, LEAST_OBJECTIVE = 1e20, 1e6, -1e60


class Control:
    """The state of the iteration. `failure` is the last evaluation that failed, if any."""

    def __init__(self, problem: Problem, options: Settings) -> None:
        self.problem, self.options = problem, options
        self.scales, self.trust, self.progress = Scales(problem), TrustRegion(), Progress()
        self.proposer = Proposer(problem, options, self.scales, self.trust)
        self.optimality = Optimality(problem, options, self.scales)
        data = np.abs(np.concatenate([problem.values, problem.lower, problem.upper]))
        self.horizon = max(DIVERGED, BEYOND_DATA * data[np.isfinite(data)].max(initial=0.0))
        self.iterations = self._returns = self._cuts = 0
        self._is_stationary = False
        self._last: Step | None = None  # the step that has led to the iterate
        self.failure: EvaluationError | None = None

    def propose(self, iterate: Iterate) -> tuple[Iterate, Step]:
        """Solve the subproblem. The iterate comes back with cases for rows that the step met.

        At a KKT point the subproblem's solution is known: no step, with the last multipliers.
        """
        self.optimality.objective, last = iterate.objective, self._last
        self._last = None
        if last and self.optimality.is_close:
            still = self.proposer.standstill(iterate, last, self._roughly)
            if still and self.optimality.passes(still):
                return iterate, still
        return self.proposer.propose(iterate, self._roughly)

    def has_stopped(self, step: Step, error: float) -> bool:
        """Whether the iteration has converged, or can go no further."""
        iterate = step.data.terms.iterate
        self.progress.note_error(error)
        self._is_stationary = error <= self.options.tol
        if self._is_stationary and not self.optimality.violated(iterate).any():
            return True
        return (
            self.progress.is_stuck or self.has_diverged(iterate) or self.is_least_infeasible(step)
        )

    def has_diverged(self, iterate: Iterate) -> bool:
        return bool((np.abs(iterate.x) > self.horizon).any()) or iterate.objective < LEAST_OBJECTIVE

    def is_least_infeasible(self, step: Step) -> bool:
        """Whether the step is elastic at any price, and cannot lessen the violation."""
        if not (step.is_elastic and self.proposer.at_top_price):
            return False
        merit, reach = Merit(step), min(self.trust.radius, 1.0) if step.length > CUT_SHORT else 1.0
        is_vain = merit.decrease(step) <= VAIN * reach * merit.violation(step.values)
        return self.progress.is_stuck or is_vain

    def resume(self, outcome: Iterate | Move) -> tuple[Iterate, Move | None]:
        """Go on after a stop: with new cases or limits, or from a better point."""
        self._returns += 1
        if self._returns > self.options.max_iter + SPARE_RETURNS:
            raise self._out_of_iterations()
        self._cuts, self.progress = 0, Progress()
        iterate = outcome if isinstance(outcome, Iterate) else outcome.iterate
        # A move at the level of rounding would be lost in a subproblem of the usual size.
        violation = (iterate.levels(iterate.values)[:-1] / self.scales.rows).max(initial=0.0)
        is_polish = 0 < violation < ROUNDED and (iterate.margins > 0).any()
        self.trust.radius = POLISH if is_polish else max(self.trust.radius, RESUMED)
        if isinstance(outcome, Iterate):
            return iterate, None
        self._count()
        self.trust.taken = 1.0
        return iterate.plus(), outcome

    def line_search(self, step: Step) -> tuple[Iterate, Move | None]:
        """The next iterate and the move to it; or the same x, to be tried again with more care."""
        if self.iterations >= self.options.max_iter:
            raise self._out_of_iterations()
        iterate, finest, trust = step.data.terms.iterate, self.optimality.finest, self.trust
        search = LineSearch(step, self.proposer, finest)
        move = search.run(may_cut=self._cuts < iterate.spending.cuts)
        self.failure, self._cuts = search.failure, self._cuts + 1 if isinstance(move, list) else 0
        if isinstance(move, list):
            if self._cuts > 2:
                trust.set(trust.radius * step.length / 2)
            return iterate.plus(move), None
        if move is None:
            self.progress.failures += 1
            trust.set(trust.radius * step.length * AFTER_FAILURE)
            batches = [iterate.settled(cases, finest) for cases in iterate.batches]
            return widened(replace(iterate, batches=batches, undefined=None), finest).plus(), None
        self._count()
        self._last = move.step
        trust.adapt(move.step.length, move.share, move.ratio, move.refused)
        if self._is_stationary:  # only a violation is left, which long steps would renew
            trust.set(min(trust.radius, max(AFTER_STATIONARY * trust.taken, POLISH)))
        gain = search.merit.here - search.merit(move.iterate) - search.merit.noise
        self.progress.note_step(
            has_gained=gain > GAIN * self.options.tol * self.scales.objective(iterate.objective),
            length=trust.taken,
            is_free=move.step.length < AT_EDGE and move.share == 1,
            objective=move.iterate.objective,
        )
        for cases, chi in zip(move.iterate.batches, iterate.split(move.step.chi)):
            cases.chi, cases.idle = chi, np.where(chi == 0, cases.idle + 1, 0)
        self.proposer.hessian.update(iterate, move.iterate, self.scales.x)
        return pruned(move.iterate), move

    def _roughly(self, cases: Cases) -> np.ndarray:
        change = abs(cases.gradient[0]) @ self.scales.x * min(self.trust.taken, 1) ** 2
        return np.maximum(ROUGHLY * change, self.optimality.finest(cases))

    def _count(self) -> None:
        if self.iterations >= self.options.max_iter:
            raise self._out_of_iterations()
        self.iterations += 1

    def _out_of_iterations(self) -> Stop:
        message = f"The limit of {counted(self.options.max_iter, 'iteration')} was reached."
        return Stop(Condition.iterationLimit, f"{message} Raise max_iter.")
