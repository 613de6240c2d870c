"""The sizes of things, so that no test and no subproblem depends on the model's units."""

import numpy as np

from pyomo_robust.lower.case import Case
from pyomo_robust.scbp.hessian import weighted_hessian
from pyomo_robust.scbp.iterate import Iterate

LEEWAY = 30  # a decision is taken to be of size 1 unless every row says otherwise by this factor
INERT = 1e-13


def slope(case: Case) -> np.ndarray:
    """How much H can change with each decision, wherever t goes."""
    size = np.abs(case.gradient[0])
    return size + np.abs(case.hessian[1]).max(axis=0) if case.moves else size


class Scales:
    """`x` has a size for each decision, and `rows` each row's change over a step of that size.

    `slope` is that change for the objective, and `unit` the least that counts as its size.
    """

    def __init__(self, lower: np.ndarray, upper: np.ndarray, rows: int) -> None:
        self.width = np.where(upper > lower, upper - lower, np.inf)
        self.x = np.full(len(lower), np.nan)
        self.rows = np.zeros(rows)
        self.slope = self._steepest = 0.0

    @property
    def unit(self) -> float:
        return 1e-2 * min(self._steepest or 1.0, 1.0)

    def update(self, iterate: Iterate, K: np.ndarray) -> None:
        """Measure the decisions and the objective anew."""
        natural = np.minimum(self._natural(iterate), self.width)
        limited = np.clip(natural, self.x / 100, self.x * 100)
        self.x = np.maximum(np.abs(iterate.x), np.where(np.isnan(limited), natural, limited))
        slopes = [(slope(c) * self.x).max(initial=0) for c in iterate.cases if c.is_objective]
        self.slope = max(slopes, default=0.0)
        curvature = (np.abs(np.diag(K)) * self.x**2).max(initial=0) if slopes else 0.0
        self._steepest = max(self._steepest, self.slope + curvature)
        self.measure_rows(iterate.cases)

    def measure_rows(self, cases: list[Case]) -> None:
        """Rows keep their scale until it is far off, so that their penalties stay put."""
        sizes = np.zeros(len(self.rows))
        for case in cases:
            size = (slope(case) * self.x).max(initial=0) + 1e-3 * abs(case.H)
            sizes[case.row] = max(sizes[case.row], size + 1e-9 * case.magnitude)
        off = (sizes > 0) & ((sizes > 30 * self.rows) | (sizes < self.rows / 30))
        self.rows[off] = sizes[off]

    def row(self, row: int) -> float:
        return float(self.rows[row]) or 1.0

    def objective(self, value: float) -> float:
        """What a change in the objective is measured against."""
        return max(min(abs(value), self.slope), self.unit)

    def _natural(self, iterate: Iterate) -> np.ndarray:
        """A size for each decision, from the change in it that changes a row by the row's size."""
        ones = np.ones(len(iterate.x))
        cases = [case for case in iterate.cases if case.magnitude > 0]
        if not cases:
            return ones
        rates = np.array([slope(case) / case.magnitude for case in cases])
        rates[rates * np.maximum(np.abs(iterate.x), 1) < INERT] = 0.0
        fastest = rates.max(axis=0)
        slowest = np.where(rates > 0, rates, np.inf).min(axis=0)
        large = (fastest > 0) & (LEEWAY * fastest * np.maximum(np.abs(iterate.x), 1) < 1)
        if large.any():  # a small slope may just be the bottom of a valley
            bend = weighted_hessian(cases, [1 / case.magnitude for case in cases], len(ones))
            fastest = fastest + np.sqrt(np.abs(np.diag(bend)))
        small = np.where(np.isfinite(slowest), np.minimum(LEEWAY / slowest, 1.0), 1.0)
        return np.where(large, np.maximum(1 / (LEEWAY * fastest), 1.0), small)
