"""Solve the states at one point, and factorise their Jacobian there. Nothing here is rigorous."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_robust.bounds.budget import Budget
from pyomo_robust.bounds.taylor.equations import Equations
from pyomo_robust.bounds.taylor.factors import Factors

MAX_ITERATIONS = 16
MAX_HALVINGS = 6
STEP_TOLERANCE = 1e-10  # relative to each state
RESIDUAL_TOLERANCE = 1e-13  # relative to the terms of each equation


@dataclass(frozen=True, eq=False)
class Linearization:
    """The states at one point, with the elements' slopes and the factors of h_y there."""

    states: np.ndarray
    slopes: np.ndarray
    factors: Factors


def solve(
    equations: Equations, t: np.ndarray, guess: np.ndarray, budget: Budget
) -> Linearization | None:
    """Newton's method from a guess of the states at t."""
    x = np.concatenate([[1.0], equations.coordinates.at(t[None])[:, 0], guess])
    residual, terms, slopes = _evaluate(equations, x, budget)
    is_done = False
    for _ in range(MAX_ITERATIONS):
        try:
            factors = Factors(_jacobian(equations, slopes))
        except RuntimeError:
            return None
        y, step = x[equations.states], -factors.solve(residual)
        if not np.isfinite(step).all():
            return None
        is_small = (np.abs(step) <= STEP_TOLERANCE * np.abs(y)).all()
        if is_done or is_small or (np.abs(residual) <= RESIDUAL_TOLERANCE * terms).all():
            return Linearization(y + step, slopes, factors)
        scale = np.abs(y) + np.abs(step) + 1e-300
        for halvings in range(MAX_HALVINGS):
            x[equations.states] = y + step / 2**halvings
            residual, terms, slopes = _evaluate(equations, x, budget)
            following = np.abs(factors.solve(residual))
            if np.linalg.norm(following / scale) < np.linalg.norm(step / scale) + 1e-300:
                break
            # States that are zero but for rounding never settle, relative to themselves.
            if is_done := bool((np.abs(residual) <= 1e3 * RESIDUAL_TOLERANCE * terms).all()):
                break
    return None


def follow(
    equations: Equations,
    start: np.ndarray,
    y: np.ndarray,
    t: np.ndarray,
    budget: Budget,
    steps: int,
) -> Linearization | None:
    """The states at t, continued in equal steps from the states y at `start`."""
    found, before = None, y
    for share in np.arange(1, steps + 1) / steps:
        found = solve(equations, (1 - share) * start + share * t, 2 * y - before, budget)
        if found is None:
            break
        before, y = y, found.states
    return found


def _evaluate(
    equations: Equations, x: np.ndarray, budget: Budget
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """h, the size of its terms, and the slopes. A slope that is not finite counts as zero."""
    budget.require(equations.point_work)
    phi, slopes = equations.elements.at(equations.C.middle @ x)
    A, B = equations.h.linear, equations.h.nonlinear
    terms = A.size @ np.abs(x) + B.size @ np.abs(phi)
    return A.middle @ x + B.middle @ phi, terms, np.where(np.isfinite(slopes), slopes, 0.0)


def _jacobian(equations: Equations, slopes: np.ndarray) -> sparse.csr_array:
    by_inputs = equations.slope_matrix(np.array([slopes, slopes])).with_entries(slopes)
    return equations.A_y.middle + equations.h.nonlinear.middle @ (by_inputs @ equations.C_y.middle)
