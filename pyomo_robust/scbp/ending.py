"""What it means when the iteration stops: a solution, a reason to go on, or a failure."""

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.lower.case import Case
from pyomo_robust.lower.curvature import IntervalLambdas, too_small
from pyomo_robust.lower.family import Family
from pyomo_robust.lower.problem import Problem
from pyomo_robust.lower.survey import Survey, row_tolerance
from pyomo_robust.scbp.branches import on_one_branch
from pyomo_robust.scbp.bundle import bundle_error
from pyomo_robust.scbp.control import Control
from pyomo_robust.scbp.escape import escape
from pyomo_robust.scbp.iterate import Iterate, advance
from pyomo_robust.scbp.line_search import Move
from pyomo_robust.scbp.step import Step
from pyomo_robust.scbp.warm import keep_for_next_solve
from pyomo_robust.status import Condition, Stop

ACCEPTABLE = 100  # times `tol`, where rounding error lets the iteration get no closer
BACK_OFF = 1e-14  # of the terms in a row so large that rounding them exceeds the tolerance


@dataclass(frozen=True, eq=False)
class Solution:
    """The value vector at the nominal point, and what is known about the worst cases.

    `objective` is the minimised value, and the multipliers are those of the rows and equations.
    """

    values: np.ndarray
    objective: float
    surveys: list[Survey]
    multipliers: np.ndarray | None
    equation_multipliers: np.ndarray | None
    message: str


class Ending:
    """Examines the points at which one solve stops."""

    def __init__(self, problem: Problem, control: Control) -> None:
        self.problem, self.control, self.options = problem, control, control.options
        self.lambdas: dict[Family, IntervalLambdas] = {}
        self.excused: set[int] = set()

    def examine(self, iterate: Iterate, step: Step, error: float) -> Solution | Iterate | Move:
        """A solution, or where to go on from. Raises `Stop` if there is neither."""
        try:
            return self._examine(iterate, step, error)
        except EvaluationError as failure:
            raise Stop(
                Condition.error,
                f"At the last iterate, {self.problem.explain(failure)}. Shrink the set, or bound "
                "the decisions so that the model is defined on all of it.",
            ) from None

    def _examine(self, iterate: Iterate, step: Step, error: float) -> Solution | Iterate | Move:
        control = self.control
        if control.has_diverged(iterate):
            return self._diverged(iterate, step)
        if changed := self._with_new_lambdas(iterate):
            return changed
        infeasible = control.is_least_infeasible(step)
        if infeasible and self._excuse(iterate):
            return iterate
        if error > ACCEPTABLE * self.options.tol and not control.violated(iterate, 0.9):
            error, chi = bundle_error(iterate, step, control)
            if error <= ACCEPTABLE * self.options.tol:
                for case, each in zip(iterate.cases, chi):
                    case.chi = each
        converged = error <= ACCEPTABLE * self.options.tol and not control.violated(iterate, 0.9)
        if better := escape(iterate, step, control.proposer, control.finest):
            return Move(better, step, 1.0, 1.0)
        if not converged:
            self._fail(iterate, error, infeasible)
        if self._back_off(iterate):
            return iterate
        iterate, jumped = on_one_branch(self.problem, self._tightened(iterate), control.finest)
        if jumped:
            return replace(iterate, x=iterate.x.copy())
        surveys = self._survey(iterate)
        if isinstance(surveys, Iterate):
            return surveys
        if any(self._back_off(iterate, survey) for survey in surveys):
            return iterate
        self._check_lambdas(surveys)
        keep_for_next_solve(self.problem, iterate)
        return self._solution(iterate, surveys, error)

    def _survey(self, iterate: Iterate, slack: float = 0.0) -> list[Survey] | Iterate:
        """A survey of each set, or the iterate with the worse cases that one has found."""
        surveys = []
        for family, site in iterate.sites.items():
            if family.is_nominal:
                # A row without a case has not been through the KKT test.
                over = ~(site.point.F <= self.options.feasibility_tol) & iterate.untracked(family)
                if over.any():
                    return iterate.plus([Case(family, k, site) for k in over.nonzero()[0].tolist()])
                continue
            limits = self._limits(iterate, family) + slack * self.control.scales.rows[family.rows]
            tolerance = self.options.feasibility_tol
            survey = Survey(self.problem, family, site, iterate.of(family), tolerance, limits)
            holds = survey.run(self.control.pool, self.control.clock.deadline)
            if not holds:
                others = [case for case in iterate.cases if case.family is not family]
                return replace(iterate, cases=others).plus(_worth_keeping(survey, limits))
            surveys.append(survey)
        return surveys

    def _limits(self, iterate: Iterate, family: Family) -> np.ndarray:
        """The most that each row may be anywhere in its set."""
        sizes = np.abs(iterate.sites[family].point.F)
        limits = row_tolerance(self.options.feasibility_tol, sizes)
        for case in iterate.of(family):
            limits[case.local] = self.control.tolerance(case)
            if case.is_objective:
                scale = self.control.scales.objective(iterate.objective)
                margin = max(10 * self.options.tol * scale, 1e-12 * case.magnitude)
                limits[family.is_objective] = iterate.objective + margin
        limits[np.isin(family.rows, list(self.excused))] = self.options.feasibility_tol
        return limits

    def _with_new_lambdas(self, iterate: Iterate) -> Iterate | None:
        changed = False
        for family, site in iterate.sites.items():
            lambdas = self.lambdas.setdefault(family, IntervalLambdas(self.problem, family))
            changed |= lambdas.update(site)
        if not changed:
            return None
        return advance(iterate, iterate.x.copy(), [None] * len(iterate.cases), self.control.finest)

    def _excuse(self, iterate: Iterate) -> bool:
        """Let rows stay as they are if all are within the tolerance, though no step mends them."""
        over = [c for c in iterate.cases if not c.is_objective and (c.value > 0 or c.is_equality)]

        def tolerable(case: Case) -> bool:
            noise = max(self.control.tolerance(case), 1e-6 * self.options.feasibility_tol)
            return (abs(case.H) if case.is_equality else case.H) <= 0.8 * noise

        if not all(map(tolerable, over)) or {case.row for case in over} <= self.excused:
            return False
        for case in sorted(over, key=lambda c: c.H):
            room = 0.0 if case.is_equality else 0.05 * self.control.tolerance(case)
            case.family.offsets[case.local] = -case.H - room
            self.excused.add(case.row)
        return True

    def _back_off(self, iterate: Iterate, survey: Survey | None = None) -> bool:
        """Keep a distance from limits whose rounding error alone is above the tolerance.

        That is for rows which rounding leaves violated or, given a survey, which it has not proved.
        """
        margins, tolerance = {}, self.options.feasibility_tol
        for case in iterate.cases if survey is None else survey.cases:
            if case.is_objective or case.is_equality or case.row in self.excused:
                continue
            least = BACK_OFF * min(case.magnitude, 1e3 * case.size)
            margin = max(least, 100 * case.family.offsets[case.local])
            if least < 0.1 * tolerance or margin > 2e4 * least or case.H < -margin:
                continue
            unproved = survey and case.family.is_cheap and np.isinf(survey.bounds[case.local])
            if unproved or case.H > 0.1 * tolerance:
                margins[case.family, case.local] = margin
        for (family, local), margin in margins.items():
            family.offsets[local] = margin
        self.control.is_polishing = bool(margins)
        return bool(margins)

    def _tightened(self, iterate: Iterate) -> Iterate:
        if not self.problem.formulation.epigraphs:
            return iterate
        values = self.problem.complete(next(iter(iterate.sites.values())), nominal=True)
        x = self.problem.tightened(values)[self.problem.decisions]
        return advance(iterate, x, [None] * len(iterate.cases), self.control.finest)

    def _check_lambdas(self, surveys: list[Survey]) -> None:
        for survey in surveys:
            if message := too_small(survey):
                raise Stop(Condition.error, message)

    def _diverged(self, iterate: Iterate, step: Step) -> Iterate:
        feasible = not self.control.violated(iterate)
        if feasible and isinstance(found := self._survey(iterate, 1e-4), Iterate):
            self.control.horizon = np.maximum(self.control.horizon, 100 * np.abs(iterate.x))
            return found
        largest = int(np.abs(iterate.x).argmax())
        name, size = self.problem.formulation.decisions[largest].name, iterate.x[largest]
        if step.is_elastic:
            message = f"The iterates diverge without becoming feasible: '{name}' is {size:.3g}."
            raise Stop(Condition.error, message + " Give it bounds, or a better start.")
        objective = self.problem.formulation.sense * iterate.objective
        raise Stop(
            Condition.unbounded,
            f"The model is unbounded: the objective reached {objective:.3g} and goes on, "
            f"with '{name}' = {size:.3g}. Add a bound or a constraint.",
        )

    def _fail(self, iterate: Iterate, error: float, infeasible: bool) -> NoReturn:
        control, problem = self.control, self.problem
        violated = sorted(control.violated(iterate), key=lambda c: -abs(c.H * c.chi))
        if iterate.hole:
            raise iterate.hole
        if infeasible and violated:
            rows = {problem.formulation.rows[case.row].name: case for case in reversed(violated)}
            amounts = [f"'{name}' by {abs(case.H):.3g}" for name, case in reversed(rows.items())]
            cause = " A smaller lambda_bar may help." if any(c.lambda_bar for c in violated) else ""
            raise Stop(
                Condition.locallyInfeasible,
                f"The model is infeasible near the last iterate: no step lessens the violation of "
                f"{', '.join(amounts[:5])}. Shrink the set, relax a limit, or try another start."
                + cause,
            )
        if control.failure:
            raise Stop(
                Condition.error,
                f"Every further step fails, because {problem.explain(control.failure)}. Bound "
                "the decisions so that the model stays defined.",
            )
        raise Stop(
            Condition.minStepLength,
            f"No step makes progress, and the KKT error is {error:.2g}. The model may have a kink, "
            "or its states a fold, here: try another start, a smooth form, or a larger tol.",
        )

    def _solution(self, iterate: Iterate, surveys: list[Survey], error: float) -> Solution:
        problem = self.problem
        sites = [survey.center for survey in surveys] + list(iterate.sites.values())
        fullest = max(sites, key=lambda site: len(site.point.system.state_slots), default=None)
        values = problem.complete(fullest, True) if fullest else problem.with_states(problem.values)
        multipliers = np.zeros(len(problem.formulation.rows))
        adjoints = np.zeros(len(problem.values))
        for case in iterate.cases:
            multipliers[case.row] += case.chi
            adjoints[case.family.system.state_slots] += case.chi * case.adjoint
        message = f"Converged in {self.control.iterations} iterations, with KKT error {error:.1e}."
        return Solution(
            values, iterate.objective, surveys, multipliers, adjoints[problem.state_slots], message
        )


def _worth_keeping(survey: Survey, limits: np.ndarray) -> list[Case]:
    """The survey's cases, without those of rows that it only made sure of."""
    rows = {case.local for case in survey.cases if case.chi or case.H > limits[case.local]}
    return [case for case in survey.cases if case.local in rows or case.is_objective or case.idle]
