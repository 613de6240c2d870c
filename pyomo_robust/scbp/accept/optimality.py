"""The KKT test (102), and the tolerances that follow from it."""

from dataclasses import replace

import numpy as np

from pyomo_robust.families.problem import Problem
from pyomo_robust.lower.cases import ROUNDING, Cases
from pyomo_robust.numerics.triplets import TINY
from pyomo_robust.scbp.iterate import Iterate
from pyomo_robust.scbp.propose.merit import Merit
from pyomo_robust.scbp.propose.step import Step, fitted_multipliers
from pyomo_robust.scbp.scales import Scales
from pyomo_robust.scbp.settings import Settings
from pyomo_robust.search.verification import row_tolerance

LOWER_SHARE = 0.02  # of an error that the test allows, the lower level may take this much
NEGLIGIBLE_STEP = 1e-5  # a Δt whose square is nothing may count as taken
FAST = 0.01  # an error that has fallen by this factor needs another step, not other multipliers
REACH = 100  # times `tol`: an error that is foreseen, and may still turn out to be within it
FEASIBLE = 0.1  # of its tolerance, a row may take while the iteration goes on
MOST_NOISE = 1e-8  # of a row's change over a step
BLUR = 8 * ROUNDING  # of x, which moves the gradient by that times K
MOST_PULL, LEAST_PULL = 1e3, 0.1  # times the objective's slope: what a gradient is measured against


class Optimality:
    """Judges the iterates of one solve. `objective` is the latest value, which sets a scale."""

    def __init__(self, problem: Problem, options: Settings, scales: Scales) -> None:
        self.problem, self.options, self.scales, self.objective = problem, options, scales, 0.0
        self._last_error = 0.0

    def tolerance(self, cases: Cases) -> np.ndarray:
        """By how much each case's row may be violated in the end."""
        size = np.maximum(cases.magnitude, self.scales.measured(cases.rows))
        return row_tolerance(self.options.feasibility_tol, size)

    def finest(self, cases: Cases) -> np.ndarray:
        """How exactly the lower-level problems must be solved for the test to pass."""
        scales, tol = self.scales, self.options.tol
        size = min(scales.objective(self.objective), scales.slope + scales.unit)
        in_row = np.where(self.problem.is_objective[cases.rows], np.inf, scales.rows[cases.rows])
        wanted = tol * np.minimum(size / np.maximum(cases.chi, TINY), in_row)
        return LOWER_SHARE * np.minimum(wanted, self.tolerance(cases))

    def violated(self, iterate: Iterate, share: float = FEASIBLE) -> np.ndarray:
        """A mask of the cases above this share of their tolerance, by more than rounding error."""
        margins = np.maximum(iterate.margins[iterate.rows], 0.0) / 2
        noise = np.where(margins > 0, margins, ROUNDING * iterate.magnitude)
        return _violations(iterate) > share * iterate.gather(self.tolerance) + noise

    def is_active(self, iterate: Iterate, share: float, objective: float) -> np.ndarray:
        """A mask of the cases that are at their limits, to this share of their rows' scales."""
        scales = self.scales
        is_worst = iterate.H >= objective - share * (scales.slope + scales.unit)
        is_tight = iterate.is_equality | (iterate.values >= -share * scales.rows[iterate.rows])
        return np.where(iterate.is_objective, is_worst, is_tight)

    @property
    def is_close(self) -> bool:
        """Whether one Newton step, which squares the last error, may have been enough."""
        return self._last_error**2 <= REACH * self.options.tol

    def passes(self, step: Step) -> bool:
        """Whether the iterate is feasible, and stationary with the step's own multipliers."""
        is_stationary = self._error(step) <= self.options.tol
        return is_stationary and not self.violated(step.data.terms.iterate).any()

    def error(self, step: Step) -> float:
        """The error with the step's multipliers or, if those lag behind, with fitted ones."""
        iterate, tol = step.data.terms.iterate, self.options.tol
        error = self._error(step)
        is_falling, self._last_error = error < FAST * self._last_error, error
        if error <= tol or is_falling or step.is_elastic or not len(step.chi):
            return error
        # Where the solution is degenerate, the steps stop paying before their multipliers settle.
        if Merit(step).decrease(step) > tol * self.scales.objective(iterate.objective):
            return error
        if self._infeasibility(iterate) > tol:
            return error
        near = (step.chi != 0) | self.is_active(iterate, tol, iterate.objective)
        fitted, chi = self.fitted_error(step, near)
        if fitted <= tol:
            iterate.note_multipliers(chi)
        return min(error, fitted)

    def fitted_error(self, step: Step, mask: np.ndarray) -> tuple[float, np.ndarray]:
        """The error with the best multipliers for the cases in a mask, and those."""
        terms, tied = step.data.terms, step.data.terms.iterate.is_objective
        still = terms.rest._replace(dt=np.zeros(len(terms.owner)))
        chi = fitted_multipliers(step.data, 0 * step.d, still.dt, np.zeros(terms.count), mask)
        if tied.any() and not round(chi[tied].sum()):
            return np.inf, chi
        return self._error(replace(step, chi=chi, lower=still)), chi

    def _error(self, step: Step) -> float:
        """The largest relative error in the optimality conditions of both levels.

        (102) measures stationarity by the slope along the step, which a small trust region would
        make small too. So this takes the gradient of the Lagrangian itself, decision by decision.
        """
        data, scales, chi = step.data, self.scales, step.chi
        terms, iterate = data.terms, data.terms.iterate
        x, noise, L_x = iterate.x, ROUNDING * iterate.magnitude, abs(terms.L_x)
        size = scales.objective(iterate.objective)

        # Next to a fold or a pole the magnitude is huge, and must not excuse a real gap.
        noise = np.minimum(noise, MOST_NOISE * (L_x @ scales.x) + ROUNDING * np.abs(iterate.H))
        level = np.where(iterate.is_objective, iterate.H - iterate.objective, iterate.values)
        gap = np.abs(chi) @ np.maximum(np.abs(level) + iterate.excess - noise, 0.0)

        is_taken = terms.by_case(np.abs(step.lower.dt) > NEGLIGIBLE_STEP) == 0
        gradient = terms.gradients(step.lower.dt * is_taken[terms.owner]).T @ chi
        blur = BLUR * data.size * (abs(data.K) @ np.abs(x / data.unit)) / data.unit
        residual, slope = np.maximum(np.abs(gradient) - blur, 0.0), scales.slope + scales.unit
        # Large multipliers of constraints that oppose each other must not hide a gradient.
        pulls = np.minimum(L_x.T @ np.abs(chi), MOST_PULL * slope / scales.x)
        relative = residual / (pulls + LEAST_PULL * min(size, slope) / scales.span)
        # Next to a bound, what counts is the gain from going all the way to it.
        room = np.where(gradient > 0, x - self.problem.lower, self.problem.upper - x)
        stationarity = np.fmin(relative, residual * room / min(size, slope)).max(initial=0.0)
        return float(max(stationarity, gap / size, self._infeasibility(iterate)))

    def _infeasibility(self, iterate: Iterate) -> float:
        beyond = _violations(iterate) - ROUNDING * iterate.magnitude
        return float((beyond / self.scales.rows[iterate.rows]).max(initial=0.0))


def _violations(iterate: Iterate) -> np.ndarray:
    """How far each case may be above its limit; 0 for those of the objective."""
    values = np.where(iterate.is_equality, np.abs(iterate.values), iterate.values + iterate.excess)
    return np.where(iterate.is_objective, 0.0, values)
