"""The merit function (61), and the KKT error (102)."""

from collections.abc import Sequence

import numpy as np

from pyomo_robust.lower.case import ROUNDING, Case
from pyomo_robust.scbp.iterate import Iterate
from pyomo_robust.scbp.scales import Scales
from pyomo_robust.scbp.step import Step


def levels(cases: Sequence[Case], values: Sequence[float] | np.ndarray) -> dict[int, float]:
    """The objective's largest value, under -1, and each row's violation π."""
    worst: dict[int, float] = {}
    for case, value in zip(cases, values):
        if case.is_objective:
            worst[-1] = max(worst.get(-1, -np.inf), value)
        else:
            worst[case.row] = max(
                worst.get(case.row, 0.0), abs(value) if case.is_equality else value
            )
    return worst


def upper_values(cases: Sequence[Case]) -> list[float]:
    """L + Φ_L of each case."""
    return [case.value + case.excess for case in cases]


class Merit:
    """Φ = (L⁰ + Φ_L⁰) + Σ χ̂ₖ π(Lᵏ + Φ_Lᵏ), in which a row counts by its worst case.

    (72) asks for χ̂ > χ†. No weight is above the subproblem's price of a violation, or the step
    would not descend; and that of an inactive row is not far below it, or a step could wreck the
    row for free.
    """

    def __init__(self, step: Step) -> None:
        self.cases = [term.case for term in step.data.terms]
        prices = step.data.penalties
        chi = np.bincount([case.row for case in self.cases], np.abs(step.chi), len(prices))
        self.weights = np.append(np.clip(2 * chi, prices / np.where(chi, 1e3, 10), prices), 1.0)
        self.here = self(self.cases)
        sizes = [abs(chi) * case.magnitude for case, chi in zip(self.cases, step.chi)]
        self.noise = 1e-13 * sum(sizes)

    def __call__(self, cases: Sequence[Case]) -> float:
        return self._total(cases, upper_values(cases))

    def weight(self, case: Case) -> float:
        return float(self.weights[-1 if case.is_objective else case.row])

    def decrease(self, step: Step) -> float:
        """What the subproblem promises for a full step."""
        return self.here - self._total(self.cases, step.values) - step.curvature

    def violation(self, values: Sequence[float] | np.ndarray) -> float:
        """Σ χ̂ π, for these values of the cases."""
        return sum(self.weights[k] * v for k, v in levels(self.cases, values).items() if k >= 0)

    def _total(self, cases: Sequence[Case], values: Sequence[float] | np.ndarray) -> float:
        return float(sum(self.weights[row] * level for row, level in levels(cases, values).items()))


def kkt_error(
    iterate: Iterate,
    step: Step,
    K: np.ndarray,
    scales: Scales,
    lower: np.ndarray,
    upper: np.ndarray,
) -> float:
    """The largest relative error in the optimality conditions of both levels.

    (102) measures stationarity by the slope along the step, which a small trust region would make
    small too. So this takes the gradient of the Lagrangian itself, one decision at a time.
    """
    x, objective = iterate.x, iterate.objective
    gradient, terms = np.zeros(len(x)), np.zeros(len(x))
    gap = infeasibility = 0.0
    for term, chi, dt in zip(step.data.terms, step.chi, step.dts):
        case = term.case
        noise = ROUNDING * case.magnitude
        level = case.H - objective if case.is_objective else case.value
        if not case.is_objective:
            excess = abs(level) if case.is_equality else level + case.excess
            infeasibility = max(infeasibility, (excess - noise) / scales.row(case.row))
        if chi:
            # A Δt so short that its square is nothing may count as taken.
            taken = term.qp is not None and dt is not None and np.abs(dt).max() <= 1e-5
            gradient += chi * (term.L_x + dt @ term.L_tx if taken else term.L_x)
            terms += np.abs(chi * term.L_x)
            # Next to a fold or a pole the magnitude is huge, and must not excuse a real gap.
            noise = min(noise, 1e-8 * np.abs(term.L_x) @ scales.x + ROUNDING * abs(case.H))
            gap += abs(chi) * max(abs(level) + case.excess - noise, 0.0)

    size = scales.objective(objective)
    # Large multipliers of constraints that oppose each other must not hide a gradient.
    terms = np.minimum(terms, 1e3 * (scales.slope + scales.unit) / scales.x)
    residual = np.maximum(np.abs(gradient) - 8 * ROUNDING * np.abs(K) @ np.abs(x), 0.0)
    relative = residual / (terms + 0.1 * size / np.maximum(scales.x, 1.0))
    # Next to a bound, what counts is the gain from going all the way to it.
    room = np.where(gradient > 0, x - lower, upper - x)
    stationarity = np.fmin(relative, residual * room / size).max(initial=0.0)
    return float(max(stationarity, gap / size, infeasibility))
