"""A logarithmic barrier method, for sets with general convex rows.

It never leaves the interior, so it evaluates no row outside its domain, and Newton's method is
blind to the units of the coordinates and of the rows. Library solvers promise neither.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_robust.status import time_left

# Step lengths. At the centre of x⁴ ≤ 1 there is no curvature, and Newton's step is vast.
_LENGTHS = 0.5 ** np.r_[0:8, 8:400:3]


@dataclass(frozen=True)
class Rows:
    """Smooth convex inequalities B(x) ≤ 0: values, Jacobian, and Σ λ_i ∇²B_i."""

    values: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], np.ndarray]
    curvature: Callable[[np.ndarray, np.ndarray], np.ndarray]


def hessian(rows: Rows, x: np.ndarray) -> np.ndarray:
    """The Hessian of the barrier -Σ log(-B_i). Its unit ellipsoid has the shape of the set."""
    return _derivatives(rows, x, rows.values(x))[1]


def center(rows: Rows, x: np.ndarray, tol: float = 1e-14) -> np.ndarray:
    """The analytic centre, from an interior x."""
    return _newton(rows, x, np.zeros(len(x)), tol)[0]


def maximize(
    rows: Rows, x: np.ndarray, c: np.ndarray, tol: float, enough: float = np.inf
) -> tuple[np.ndarray, float]:
    """An interior point near the maximum of c·x, and a bound on how far below that it is.

    `tol` is relative to the gain from the start. It stops early once c·x exceeds `enough`.
    """
    count, start, mu = len(rows.values(x)), c @ x, _extent(rows, x, c)
    bound, stalls = np.inf, 0
    for _ in range(60):
        x, decrement = _newton(rows, x, c / mu, 1e-3)
        # Only a point on the central path bounds the maximum.
        if decrement < 0.1:
            bound = c @ x + 2 * count * mu
        else:
            stalls += 1
        if count * mu <= tol * (c @ x - start) or c @ x > enough or stalls > 2:
            break
        mu /= 20
    return x, max(bound - c @ x, 0.0)


def _newton(rows: Rows, x: np.ndarray, c: np.ndarray, tol: float) -> tuple[np.ndarray, float]:
    """The maximiser of c·x + Σ log(-B_i), and the last Newton decrement."""
    values = rows.values(x)
    for _ in range(200):
        time_left()
        gradient, matrix = _derivatives(rows, x, values)
        step = _solve(matrix, c - gradient)
        decrement = (c - gradient) @ step
        if not decrement > tol:
            break
        for trial, length, new in _feasible_steps(rows, x, step):
            if c @ (trial - x) + np.log(new / values).sum() >= 0.1 * length * decrement:
                x, values = trial, new
                break
        else:
            break
    return x, decrement


def _extent(rows: Rows, x: np.ndarray, c: np.ndarray) -> float:
    """Roughly how far c·x can rise. The Hessian alone overstates that where the rows are flat."""
    step = _solve(hessian(rows, x), c)
    step /= np.sqrt(max(c @ step, 1e-300))
    return max(next((c @ step * k for _, k, _ in _feasible_steps(rows, x, step)), 0.0), 1e-100)


def _feasible_steps(
    rows: Rows, x: np.ndarray, step: np.ndarray
) -> Iterator[tuple[np.ndarray, float, np.ndarray]]:
    for length in _LENGTHS if np.isfinite(step).all() else ():
        trial = x + length * step
        if (trial == x).all():
            return
        with np.errstate(all="ignore"):
            values = rows.values(trial)
        if (values < 0).all():
            yield trial, length, values


def _derivatives(rows: Rows, x: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scaled = rows.jacobian(x) / -values[:, None]
    return scaled.sum(axis=0), scaled.T @ scaled + rows.curvature(x, -1 / values)


def _solve(matrix: np.ndarray, side: np.ndarray) -> np.ndarray:
    if not np.isfinite(matrix).all():
        return np.full(len(side), np.nan)
    scale = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-300))
    balanced = matrix / scale / scale[:, None] + 1e-15 * np.eye(len(side))
    try:
        return np.linalg.solve(balanced, side / scale) / scale
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(balanced, side / scale, rcond=None)[0] / scale
