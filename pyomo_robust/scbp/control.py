"""The state of the iteration: the trust radius, the counters, and when to stop."""

from dataclasses import replace

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.lower.case import ROUNDING, Case
from pyomo_robust.lower.problem import Problem
from pyomo_robust.lower.survey import row_tolerance
from pyomo_robust.parallel import Pool
from pyomo_robust.scbp.hessian import BFGS, Exact
from pyomo_robust.scbp.iterate import Iterate, prune, settle, widen
from pyomo_robust.scbp.line_search import LineSearch, Move
from pyomo_robust.scbp.merit import Merit, kkt_error
from pyomo_robust.scbp.progress import Progress
from pyomo_robust.scbp.proposal import Proposer
from pyomo_robust.scbp.scales import Scales
from pyomo_robust.scbp.settings import Settings
from pyomo_robust.scbp.step import Step, fit_multipliers
from pyomo_robust.status import Clock, Condition, Stop
from pyomo_robust.subsolvers import choose

LEAST_RADIUS, MOST_RADIUS = 1e-12, 100.0
MOST_LESSONS = {True: 6, False: 2}  # subproblems with new cuts in one iteration, if cheap or not
DIVERGED = 1e15


class Control:
    """Carries the steps of the loop out, and adapts the trust region to how they went."""

    def __init__(self, problem: Problem, options: Settings, clock: Clock) -> None:
        formulation = problem.formulation
        self.options, self.clock, self.pool = options, clock, Pool(options.executor)
        self.scales = Scales(formulation.lower, formulation.upper, len(formulation.rows))
        self.hessian = BFGS() if options.hessian == "bfgs" else Exact()
        subsolver = choose(options.subsolver or "clarabel")
        self.proposer = Proposer(
            formulation.lower, formulation.upper, self.scales, self.hessian, subsolver, clock
        )
        if options.keep_subproblems:
            self.proposer.workspace = None
        start = np.abs(np.nan_to_num(problem.values[problem.decisions]))
        self.horizon = np.maximum(DIVERGED, 1e6 * start)
        self.iterations = self.returns = 0
        self.good_steps, self.is_polishing = 1, False
        self.failure: EvaluationError | None = None
        self._prepared: np.ndarray | None = None
        self._objective = 0.0
        self.lessons, self.progress = 0, Progress()

    def tolerance(self, case: Case) -> float:
        """By how much this case's row may be violated in the end."""
        size = max(case.magnitude, self.scales.rows[case.row])
        return float(row_tolerance(self.options.feasibility_tol, size))

    def finest(self, case: Case) -> float:
        """How exactly a lower-level problem must be solved for the KKT test to pass."""
        wanted = self.options.tol * self.scales.objective(self._objective) / max(case.chi, 1e-300)
        if not case.is_objective:
            wanted = min(wanted, self.options.tol * self.scales.row(case.row))
        return 0.02 * min(wanted, self.tolerance(case))

    def propose(self, iterate: Iterate) -> tuple[Iterate, Step]:
        """Solve the subproblem. The iterate comes back with cases for rows that the step met."""
        self._objective = iterate.objective
        if self._prepared is not iterate.x:
            self.proposer.prepare(iterate)
            self._prepared = iterate.x
        return self.proposer.propose(iterate, self._roughly)

    def _roughly(self, case: Case) -> float:
        change = np.abs(case.gradient[0]) @ self.scales.x * min(self.proposer.last_length, 1) ** 2
        return max(1e-3 * float(change), self.finest(case))

    def kkt_error(self, iterate: Iterate, step: Step) -> float:
        """The error with the step's multipliers or, if those lag behind, with fitted ones."""
        error, tol = self._error(iterate, step), self.options.tol
        if error <= tol or step.is_elastic or not len(step.chi):
            return error
        # Where the solution is degenerate, the steps stop paying before their multipliers settle.
        if Merit(step).decrease(step) > tol * self.scales.objective(iterate.objective):
            return error
        near = [
            chi != 0 or self.is_active(iterate, c, tol) for c, chi in zip(iterate.cases, step.chi)
        ]
        fitted, chi = self.fitted_error(iterate, replace(step, chi=np.array(near, dtype=float)))
        if fitted <= tol:
            for case, each in zip(iterate.cases, chi):
                case.chi = each
        return min(error, fitted)

    def is_active(self, iterate: Iterate, case: Case, share: float) -> bool:
        """Whether a case is at its row's limit, to this share of the row's scale."""
        if case.is_objective:
            return case.H >= iterate.objective - share * (self.scales.slope + self.scales.unit)
        return case.is_equality or case.value >= -share * self.scales.row(case.row)

    def fitted_error(self, iterate: Iterate, step: Step) -> tuple[float, np.ndarray]:
        """The error with the best multipliers for the terms that have one, and those."""
        kinds = np.array([(t.case.is_objective, t.case.is_equality) for t in step.data.terms]).T
        still: list[np.ndarray | None] = [None] * len(step.chi)
        chi = fit_multipliers(step.data, 0 * step.d, still, 0 * step.chi, step.chi != 0, *kinds)
        if kinds[0].any():
            if chi[kinds[0]].sum() < 0.5:
                return np.inf, chi
            chi /= chi[kinds[0]].sum()
        return self._error(iterate, replace(step, chi=chi, dts=still)), chi

    def _error(self, iterate: Iterate, step: Step) -> float:
        proposer = self.proposer
        return kkt_error(iterate, step, proposer.K, self.scales, proposer.lower, proposer.upper)

    def violated(self, iterate: Iterate, share: float = 0.1) -> list[Case]:
        """The cases that exceed this share of their tolerance, by more than rounding error."""

        def exceeds(case: Case) -> bool:
            if case.is_equality:
                return abs(case.value) > share * self.tolerance(case) + ROUNDING * case.magnitude
            margin = max(case.family.offsets[case.local], 0.0) / 2
            noise = ROUNDING * case.magnitude * (not margin)
            return case.value + case.excess > share * self.tolerance(case) + margin + noise

        return [case for case in iterate.cases if not case.is_objective and exceeds(case)]

    def has_diverged(self, iterate: Iterate) -> bool:
        return bool((np.abs(iterate.x) > self.horizon).any()) or iterate.objective < -1e40

    def is_least_infeasible(self, step: Step) -> bool:
        """Whether the step is elastic at any price, and cannot lessen the violation."""
        if not (step.is_elastic and self.proposer.at_top_price):
            return False
        merit = Merit(step)
        reach = min(self.proposer.radius, 1.0) if step.length > 0.99 else 1.0
        return self.progress.is_stuck or merit.decrease(step) <= 1e-7 * reach * merit.violation(
            step.values
        )

    def has_stopped(self, iterate: Iterate, step: Step, error: float) -> bool:
        """Whether the iteration has converged, or can go no further."""
        self.progress.note_error(error)
        if error <= self.options.tol and not self.violated(iterate):
            return True
        return (
            self.progress.is_stuck or self.has_diverged(iterate) or self.is_least_infeasible(step)
        )

    def resume(self, outcome: Iterate | Move) -> tuple[Iterate, Move | None]:
        """Go on after a stop: with new cases, or from a better point."""
        self.returns += 1
        if self.returns > self.options.max_iter + 20:
            raise self._out_of_iterations()
        self.lessons, self.progress = 0, Progress()
        # A move at the level of rounding would be lost in a subproblem of the usual size.
        self.proposer.radius = 1e-8 if self.is_polishing else max(self.proposer.radius, 0.1)
        self.is_polishing = False
        if isinstance(outcome, Iterate):
            return outcome, None
        self._count()
        self.proposer.last_length = 1.0
        return outcome.iterate.plus([]), outcome

    def line_search(self, iterate: Iterate, step: Step) -> tuple[Iterate, Move | None]:
        """The next iterate and the move to it; or the same x, to be tried again with more care."""
        if self.iterations >= self.options.max_iter:
            raise self._out_of_iterations()
        search = LineSearch(iterate, step, self.proposer, self.finest, self.pool)
        outcome = search.run(may_learn=self.lessons < MOST_LESSONS[search.is_cheap])
        self.failure = search.failure
        if isinstance(outcome, list):
            self.lessons += 1
            if self.lessons > 2:
                self._set_radius(self.proposer.radius * step.length / 2)
            return iterate.plus(outcome), None
        self.lessons = 0
        if outcome is None:
            self.progress.failures += 1
            self._set_radius(self.proposer.radius * step.length * 1e-3)
            cases = [settle(case, self.finest) for case in iterate.cases]
            return widen(Iterate(iterate.x, cases, iterate.sites), self.finest).plus([]), None
        self._count()
        self._adapt(outcome)
        gain = search.merit.here - search.merit(outcome.iterate.cases) - search.merit.noise
        self.progress.note_step(
            has_gained=gain > 0.1 * self.options.tol * self.scales.objective(self._objective),
            length=self.proposer.last_length,
            is_free=outcome.step.length < 0.9 and outcome.length == 1,
            objective=outcome.iterate.objective,
        )
        return prune(self._inherit(iterate, outcome)), outcome

    def _inherit(self, iterate: Iterate, move: Move) -> Iterate:
        """Pass the step's multipliers on to the cases at the new point."""
        after = move.iterate.cases[: len(iterate.cases)]
        for case, chi in zip(after, move.step.chi):
            case.chi, case.idle = chi, 0 if chi else case.idle + 1
        self.hessian.update(iterate.cases, after, self.scales.x)
        return move.iterate

    def _adapt(self, move: Move) -> None:
        radius = self.proposer.radius
        taken = self.proposer.last_length = radius * move.step.length * move.length
        self.good_steps = self.good_steps + 1 if move.length == 1 and move.ratio > 0.9 else 0
        if move.refused:
            self.good_steps, refused = 0, radius * move.refused
            shortened = max(1.5 * taken, refused / 30)
            self._set_radius(shortened if move.length < 1 else max(taken, refused / 3))
        elif move.ratio < 0.2:
            self._set_radius(taken / 2)
        elif move.step.length > 0.9:
            self._set_radius(
                radius * (1.2 if move.ratio < 0.7 else 5 if self.good_steps > 1 else 2)
            )
        else:  # a radius far above the steps costs the subproblem its precision
            self._set_radius(min(radius, max(1e3 * taken, 1e-3)))

    def _set_radius(self, radius: float) -> None:
        self.proposer.radius = float(np.clip(radius, LEAST_RADIUS, MOST_RADIUS))

    def _count(self) -> None:
        if self.iterations >= self.options.max_iter:
            raise self._out_of_iterations()
        self.iterations += 1

    def _out_of_iterations(self) -> Stop:
        message = f"The limit of {self.options.max_iter} iterations was reached. Raise max_iter."
        return Stop(Condition.iterationLimit, message)
