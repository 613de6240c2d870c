"""A proposed step, and how to read one from a solved subproblem."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_robust.scbp.subproblem import Data, Solution


@dataclass(frozen=True, eq=False)
class Step:
    """Δx = unit · d. For each case: its Δt, its multiplier χ, and its value in the model.

    `curvature` is ½ ΔxᵀKΔx. `model` is the Pyomo QCQP. If this is a Newton step, `plain` is the
    QCQP's own. An elastic step leaves some row violated.
    """

    data: Data
    model: Any
    d: np.ndarray
    dts: list[np.ndarray | None]
    chi: np.ndarray
    values: np.ndarray
    curvature: float
    is_elastic: bool
    plain: "Step | None" = None

    @property
    def dx(self) -> np.ndarray:
        return self.d * self.data.unit

    @property
    def length(self) -> float:
        """The share of the trust region that the step takes."""
        return float(np.abs(self.d).max(initial=0.0))


def read_step(data: Data, model: Any, solution: Solution) -> Step:
    """The step. Each lower QP is solved again for Δx: the QCQP leaves inactive ones open."""
    d = np.where(solution.d - data.lower < 1e-9, data.lower, solution.d)
    d = np.where(data.upper - d < 1e-9, data.upper, d)
    dx = d * data.unit
    pairs = [term.at(dx) for term in data.terms]
    values, dts = np.array([value for value, _ in pairs]) + data.shifts, [dt for _, dt in pairs]
    for k, dual in enumerate(solution.dts):
        # Where H is flat in t, every Δt is as good, and only the duals tell which one balances.
        if dual is not None and np.abs(dual - dts[k]).max() > 1e-3:
            term = data.terms[k]
            assert term.qp
            inside = (term.qp.B + term.qp.B_t @ dual).max() <= 1e-6
            if inside and term.along(dx, dual)[0] >= pairs[k][0] - 1e-6 * data.sizes[k]:
                dts[k] = dual

    cases = [term.case for term in data.terms]
    is_objective = np.array([case.is_objective for case in cases], dtype=bool)
    is_equality = np.array([case.is_equality for case in cases], dtype=bool)
    sizes = np.where(data.sizes > 0, data.sizes, 1e-300)
    room = (np.where(is_objective, values[is_objective].max(initial=-np.inf), 0) - values) / sizes
    violated = ~is_objective & (np.where(is_equality, np.abs(room), -room) > 1e-6)
    penalties = data.penalties[[case.row for case in cases]]
    chi = solution.chi
    if chi is None:
        chi = np.where(violated, penalties * np.sign(values), 0.0)
        chi = fit_multipliers(
            data, d, dts, chi, ~violated & (room < 1e-5), is_objective, is_equality
        )
    # An interior-point method leaves both a multiplier and its slack above 0; the less one is 0.
    chi = np.where(is_equality | (chi * sizes / data.size > room) | violated, chi, 0.0)
    chi[~is_equality] = np.maximum(chi[~is_equality], 0.0)
    if is_objective.any():
        if not chi[is_objective].any():
            chi[np.where(is_objective, values, -np.inf).argmax()] = 1.0
        chi[is_objective] /= chi[is_objective].sum()
    totals = np.bincount([case.row for case in cases], np.abs(chi), len(data.penalties))
    priced = totals[[case.row for case in cases]] >= 0.999 * penalties
    is_elastic = bool((priced & ~is_objective).any())
    return Step(data, model, d, dts, chi, values, float(dx @ data.K @ dx) / 2, is_elastic)


def fit_multipliers(
    data: Data,
    d: np.ndarray,
    dts: list[np.ndarray | None],
    chi: np.ndarray,
    active: np.ndarray,
    is_objective: np.ndarray,
    is_equality: np.ndarray,
) -> np.ndarray:
    """`chi`, with the entries in the mask `active` fitted to make the step stationary."""
    from scipy.optimize import lsq_linear

    active, chi = active & (data.sizes > 0), chi.copy()
    if not active.any():
        return chi
    dx = d * data.unit
    gradients = np.array([term.along(dx, dt)[1] for term, dt in zip(data.terms, dts)]) * data.unit
    residual = (data.K @ dx * data.unit + chi @ gradients) / data.size
    free = (d > data.lower + 1e-7) & (d < data.upper - 1e-7)
    matrix = np.vstack(
        [(gradients[active] / data.sizes[active, None]).T[free], is_objective[active]]
    )
    right = np.append(-residual[free], float(is_objective.any()))
    least = np.where(is_equality[active], -np.inf, 0.0)
    chi[active] = (
        lsq_linear(matrix, right, (least, np.inf), "bvls").x * data.size / data.sizes[active]
    )
    return chi
