"""A logarithmic barrier method, for sets with general convex rows.

It never leaves the interior, so it evaluates no row outside its domain, and Newton's method is
blind to the units of the coordinates and of the rows. Library solvers promise neither.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Rows:
    """Smooth convex inequalities B(x) ≤ 0: values, Jacobian, and Σ λ_i ∇²B_i."""

    values: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], np.ndarray]
    curvature: Callable[[np.ndarray, np.ndarray], np.ndarray]


def hessian(rows: Rows, x: np.ndarray) -> np.ndarray:
    """The Hessian of the barrier -Σ log(-B_i). Its unit ellipsoid has the shape of the set."""
    return _derivatives(rows, x, rows.values(x))[1]


def center(
    rows: Rows, x: np.ndarray, c: np.ndarray | None = None, tol: float = 1e-14
) -> np.ndarray:
    """The maximiser of c·x + Σ log(-B_i), from an interior x. With no c, the analytic centre."""
    c = np.zeros(len(x)) if c is None else c
    values = rows.values(x)
    for _ in range(200):
        gradient, matrix = _derivatives(rows, x, values)
        step = _solve(matrix, c - gradient)
        decrement = (c - gradient) @ step
        if not decrement > tol:
            break
        for length in 0.5 ** np.arange(60):
            trial = x + length * step
            new = rows.values(trial)
            if (new < 0).all():
                gain = c @ (trial - x) + np.log(new / values).sum()
                if gain >= 0.1 * length * decrement:
                    break
        else:
            break
        x, values = trial, new
    return x


def maximize(
    rows: Rows, x: np.ndarray, c: np.ndarray, tol: float, enough: float = np.inf
) -> tuple[np.ndarray, float]:
    """An interior point near the maximum of c·x, and a bound on how far below that it is.

    `tol` is relative to the extent of the set along c. It stops early once c·x exceeds `enough`.
    """
    count = len(rows.values(x))
    extent = np.sqrt(max(c @ _solve(hessian(rows, x), c), 1e-300))
    start, mu = c @ x, extent
    while True:
        x = center(rows, x, c / mu, 1e-3)
        extent = max(extent, c @ x - start)
        if count * mu <= tol * extent or c @ x > enough:
            return x, 2 * count * mu
        mu /= 20


def _derivatives(rows: Rows, x: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scaled = rows.jacobian(x) / -values[:, None]
    return scaled.sum(axis=0), scaled.T @ scaled + rows.curvature(x, -1 / values)


def _solve(matrix: np.ndarray, side: np.ndarray) -> np.ndarray:
    if not np.isfinite(matrix).all():
        return np.zeros(len(side))
    scale = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-300))
    balanced = matrix / scale / scale[:, None] + 1e-15 * np.eye(len(side))
    try:
        return np.linalg.solve(balanced, side / scale) / scale
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(balanced, side / scale, rcond=None)[0] / scale
