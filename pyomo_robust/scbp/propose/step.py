"""A proposed step, and how to get one from the subproblem."""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.evaluation.states import finite
from pyomo_robust.lower.qp import LowerStep
from pyomo_robust.numerics.fit import least_push
from pyomo_robust.numerics.triplets import TINY, sums
from pyomo_robust.scbp.propose.qcqp import QCQPSolver, SolvedQCQP
from pyomo_robust.scbp.propose.subproblem import Data, Subproblem

# In the subproblem's scale: what a subsolver resolves well, and what it leaves in doubt.
EXACT, BLURRED = 1e-9, 1e-6
APART, TIGHT = 0.1 * BLURRED, 10 * BLURRED  # two points that differ; a limit that may be active
OTHER_STEP = 1e-3  # from this distance on, an offered Δt is not just a less exact one
FULL_PRICE = 0.999  # the share of its price at which a multiplier means a violation


@dataclass(frozen=True, eq=False)
class Step:
    """Δx = unit · d, the lower QPs' solutions, and each case's multiplier χ and model value.

    `curvature` is ½ ΔxᵀKΔx. If this is a Newton step, `plain` is the QCQP's own. An elastic step
    leaves some row violated.
    """

    data: Data
    qcqp: SolvedQCQP
    d: np.ndarray
    lower: LowerStep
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


def solved(data: Data, subsolver: QCQPSolver) -> Step:
    """The QCQP's step. Each lower QP is solved again for Δx: the QCQP leaves inactive ones open."""
    subproblem, iterate = Subproblem(data), data.terms.iterate
    optimum = subsolver.solve(subproblem.program)
    d = np.minimum(np.maximum(optimum.x[subproblem.d], data.lower), data.upper)
    for bound in (data.upper, data.lower):
        d = np.where(np.abs(d - bound) < EXACT, bound, d)
    duals = subproblem.multipliers(optimum)
    values, lower = responses(data, d, None if duals is None else duals[1])

    tied, equal = iterate.is_objective, iterate.is_equality
    room = -above_limit(data, values)
    violated = ~tied & (np.where(equal, np.abs(room), -room) > BLURRED)
    penalties = data.penalties[iterate.rows]
    if duals is None:
        chi = np.where(violated, penalties * np.sign(values), 0.0)
        chi = fitted_multipliers(data, d, lower.dt, chi, ~violated & (room < TIGHT))
    else:
        chi = duals[0]
    # An interior-point method leaves both a multiplier and its slack above 0; the less one is 0.
    chi = np.where(equal | (chi * data.sizes / data.size > room) | violated, chi, 0.0)
    chi = np.where(equal, chi, np.maximum(chi, 0.0))
    if tied.any():
        if not chi[tied].any():
            chi[np.where(tied, values, -np.inf).argmax()] = 1.0
        chi[tied] /= chi[tied].sum()
    totals = sums(iterate.rows, np.abs(chi), len(data.penalties))[iterate.rows]
    is_elastic = bool(((totals >= FULL_PRICE * penalties) & ~tied).any())
    curvature = data.size * float(d @ (data.convex @ d)) / 2
    return Step(data, optimum, d, lower, chi, values, curvature, is_elastic)


def responses(
    data: Data, d: np.ndarray, offered: np.ndarray | None
) -> tuple[np.ndarray, LowerStep]:
    """The cases' values at d, and their lower steps.

    Where H is flat in t, every Δt is as good, and only the upper level tells which one balances. So
    the Δt that it has `offered` is taken where that differs and is as good.
    """
    terms, dx = data.terms, d * data.unit
    values, lower = terms.at(dx)
    if offered is not None and (differs := np.abs(offered - lower.dt) > APART).any():
        dt = np.where((terms.by_case(differs) > 0)[terms.owner], finite(offered), lower.dt)
        is_good = terms.along(dx, dt) >= values - BLURRED * data.sizes
        is_good &= terms.is_inside(dt, BLURRED)
        is_good &= terms.by_case(np.abs(dt - lower.dt) > OTHER_STEP) > 0
        dt = np.where(is_good[terms.owner], np.clip(dt, terms.low, terms.high), lower.dt)
        lower = lower._replace(dt=dt)
    return values + data.shifts, lower


def above_limit(data: Data, values: np.ndarray) -> np.ndarray:
    """How far each case is above its limit, or above the objective's worst case, in its scale."""
    tied = data.terms.iterate.is_objective
    level = np.where(tied, values[tied].max(initial=-np.inf), 0.0)
    return (values - level) / np.where(data.sizes > 0, data.sizes, TINY)


def fitted_multipliers(
    data: Data, d: np.ndarray, dt: np.ndarray, chi: np.ndarray, mask: np.ndarray
) -> np.ndarray:
    """`chi`, with the entries in the mask fitted so that the step is as stationary as can be."""
    iterate, chi = data.terms.iterate, chi.copy()
    if not len(active := np.flatnonzero(mask & (data.sizes > 0))):
        return chi
    gradients = data.terms.gradients(dt).scaled(1.0, data.unit)
    residual = data.convex @ d + gradients.T @ chi / data.size
    G = gradients.take(active).scaled(1 / data.sizes[active]).T
    can_move = d > data.lower + APART, d < data.upper - APART
    kinds = iterate.is_equality[active], iterate.is_objective[active]
    if (fitted := least_push(G, residual, *can_move, *kinds)) is not None:
        chi[active] = fitted * data.size / data.sizes[active]
    return chi
