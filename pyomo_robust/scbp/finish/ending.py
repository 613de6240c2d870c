"""What it means when the iteration stops. A point is a solution if it passes three tests in turn.

1. No direction of negative or zero curvature leads down (`escape.py`).
2. It is stationary, and feasible at the known worst cases. If not, the solve fails with the cause.
3. It is feasible on the whole sets (`certificate.py`).

A test that fails gives a better point, new cases or new limits, and the iteration goes on.
"""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.numerics.triplets import sums
from pyomo_robust.scbp.accept.control import Control
from pyomo_robust.scbp.accept.line_search import Move
from pyomo_robust.scbp.finish.bundle import bundle_error
from pyomo_robust.scbp.finish.certificate import Certifier
from pyomo_robust.scbp.finish.escape import escape
from pyomo_robust.scbp.iterate import Iterate
from pyomo_robust.scbp.propose.step import Step
from pyomo_robust.search.verification import Verification
from pyomo_robust.status import Condition, Stop

ACCEPTABLE = 100  # times `tol`, where rounding error lets the iteration get no closer
NEARLY_ALL = 0.9  # of its tolerance, a row may take in the end
NAMED, SCANNED = 5, 100  # rows in a message, and cases among which they are sought
FAR_SLACK, FURTHER = 1e-4, 100  # of a row's scale, at a diverged point; and the horizon's growth


@dataclass(frozen=True, eq=False)
class Solution:
    """The value vector at the nominal point, and what is known about the worst cases.

    `objective` is the minimised value, and the multipliers are those of the rows and equations.
    `last` is the final iterate, from which another solve can start.
    """

    values: np.ndarray
    objective: float
    verifications: list[Verification]
    multipliers: np.ndarray | None
    equation_multipliers: np.ndarray | None
    message: str
    last: Iterate | None = None


class Ending:
    """Examines the points at which one solve stops. `start` is its first value vector."""

    def __init__(self, control: Control, start: np.ndarray) -> None:
        self.control, self.problem = control, control.problem
        self.certifier = Certifier(control, start)

    def examine(self, step: Step, error: float) -> Solution | Iterate | Move:
        """A solution, or where to go on from. Raises `Stop` if there is neither."""
        try:
            return self._examine(step, error)
        except EvaluationError as failure:
            raise Stop(
                Condition.error,
                f"At the last iterate, {self.problem.explain(failure)}. Shrink the set, or bound "
                "the decisions so that the model is defined on all of it.",
            ) from None

    def _examine(self, step: Step, error: float) -> Solution | Iterate | Move:
        control, certifier, iterate = self.control, self.certifier, step.data.terms.iterate
        if control.has_diverged(iterate):
            return self._diverged(step)
        is_infeasible = control.is_least_infeasible(step)
        if changed := certifier.with_new_limits(iterate, is_infeasible):
            return changed
        if better := escape(step, control):
            return Move(better, step)
        if not (error := self._stationarity(step, error)) <= ACCEPTABLE * control.options.tol:
            self._fail(iterate, error, is_infeasible)
        iterate, verifications = certifier.certify(iterate)
        return iterate if verifications is None else self._solution(iterate, verifications, error)

    def _stationarity(self, step: Step, error: float) -> float:
        """The KKT error, with a second opinion if it is too large; NaN if a row is violated."""
        iterate, acceptable = step.data.terms.iterate, ACCEPTABLE * self.control.options.tol
        if self.control.optimality.violated(iterate, NEARLY_ALL).any():
            return error if error > acceptable else np.nan
        if error > acceptable:
            mixed, chi = bundle_error(step, self.control)
            if mixed <= acceptable:
                iterate.note_multipliers(chi)
            return min(error, mixed)
        return error

    def _diverged(self, step: Step) -> Iterate:
        control, iterate = self.control, step.data.terms.iterate
        if not control.optimality.violated(iterate).any():
            worse, verifications = self.certifier.verify(iterate, "auto", FAR_SLACK)
            if verifications is None:
                control.horizon = max(control.horizon, FURTHER * np.abs(iterate.x).max())
                return worse
        largest = int(np.abs(iterate.x[: len(self.problem.decisions)]).argmax())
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

    def _fail(self, iterate: Iterate, error: float, is_infeasible: bool) -> NoReturn:
        control, problem = self.control, self.problem
        if iterate.undefined:
            raise iterate.undefined
        self.certifier.margins.fail_if_backed_off()
        violated = np.flatnonzero(control.optimality.violated(iterate))
        if is_infeasible and len(violated):
            amounts: dict[str, float] = {}
            for k in violated[np.argsort(-np.abs(iterate.H * iterate.chi)[violated])][:SCANNED]:
                amounts.setdefault(problem.name(iterate.rows[k]), abs(iterate.H[k]))
            listed = [f"'{name}' by {amount:.3g}" for name, amount in amounts.items()][:NAMED]
            has_lambda = iterate.gather(lambda cases: cases.lambda_bar)[violated].any()
            raise Stop(
                Condition.locallyInfeasible,
                f"The model is infeasible near the last iterate: it violates {', '.join(listed)}, "
                "and no step lessens that. Shrink the set, relax a limit, or try another start."
                + (" A smaller lambda_bar may help." if has_lambda else ""),
            )
        if control.failure:
            raise Stop(
                Condition.error,
                f"Every further step fails, because {problem.explain(control.failure)}. Bound "
                "the decisions so that the model stays defined.",
            )
        state = "a row stays violated" if np.isnan(error) else f"the KKT error is {error:.2g}"
        raise Stop(
            Condition.minStepLength,
            f"No step makes progress, and {state}. The model may have a kink, "
            "or its states a fold, here: try another start, a smooth form, or a larger tol.",
        )

    def _solution(
        self, iterate: Iterate, verifications: list[Verification], error: float
    ) -> Solution:
        problem, count = self.problem, self.control.iterations
        multipliers = sums(iterate.rows, iterate.chi, len(problem.source))
        adjoints = np.zeros(len(problem.values))
        for cases in iterate.batches:
            np.add.at(adjoints, cases.family.state_sources, cases.smooth.adjoint(cases.chi))
        return Solution(
            self.certifier.nominal,
            iterate.objective,
            verifications,
            multipliers[: len(problem.formulation.rows)],
            adjoints[problem.state_slots],
            f"Converged in {count} iteration{'s' * (count != 1)}, with KKT error {error:.1e}.",
            iterate,
        )
