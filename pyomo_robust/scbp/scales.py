"""The sizes of things, so that no test and no subproblem depends on the model's units."""

import numpy as np

from pyomo_robust.lower.case import Case
from pyomo_robust.scbp.hessian import weighted_hessian
from pyomo_robust.scbp.iterate import Iterate

LEEWAY = 100  # a decision keeps its size unless every row says that it is off by this factor
INERT = 1e-13  # a slope that is this small next to its row's terms is rounding error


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
        self.x = self._typical = np.ones(len(lower))
        self.rows = np.zeros(rows)
        self.slope = self._largest = self._highest = 0.0
        self.restoring = False  # while no price buys feasibility, only the constraints count

    @property
    def unit(self) -> float:
        return 1e-2 * min(self._largest or 1.0, 1.0)

    def update(self, iterate: Iterate, K: np.ndarray) -> None:
        """Measure the decisions and the objective anew."""
        self._typical = np.minimum(self._natural(iterate), self.width)
        self.x = np.maximum(np.abs(iterate.x), self._typical)
        objectives = [case for case in iterate.cases if case.is_objective]
        self.slope = max(((slope(c) * self.x).max(initial=0) for c in objectives), default=0.0)
        if objectives:
            change = self.slope + (np.abs(np.diag(K)) * self.x**2).max(initial=0)
            self._highest = max(self._highest, *(case.size for case in objectives))
            self._largest = max(self._largest, self._highest, 1e-4 * change)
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
        # A large size fades slowly: a row that happens to be near 0 says nothing against it.
        typical = np.maximum(self._typical / 2, 1.0)
        cases = [case for case in iterate.cases if not (self.restoring and case.is_objective)]
        if not cases:
            return typical
        size = np.maximum(np.abs(iterate.x), typical)
        slopes = np.array([slope(case) for case in cases])
        slopes[slopes * size < INERT * np.array([[case.magnitude] for case in cases])] = 0.0
        sizes = np.array([self._size(case, row, iterate.x) for case, row in zip(cases, slopes)])
        rates = slopes / sizes[:, None]
        reach = rates.max(axis=0) * size
        if ((reach > 0) & (LEEWAY * reach < 1) | (reach > LEEWAY)).any():
            # A small slope may just be the bottom of a valley.
            top = np.array([case.is_objective for case in cases])
            rates[top] += _bend(cases, top / sizes, len(size))
            fastest = rates.max(axis=0) + _bend(cases, ~top / sizes, len(size))
            large = (reach > 0) & (LEEWAY * fastest * size < 1)
            typical[large] = 0.3 / fastest[large]
            # Above 1, the objective alone may say that a size is too large.
            typical = np.clip(LEEWAY / rates[top].max(axis=0, initial=0), 1.0, typical)
        slowest = np.where(rates > 0, rates, rates.max(axis=0)).min(axis=0)
        return np.where(slowest * typical > LEEWAY, 3 / slowest, typical)

    def _size(self, case: Case, slopes: np.ndarray, x: np.ndarray) -> float:
        """The size of a row's terms, even where all of them happen to vanish."""
        size = max(case.size, slopes @ np.abs(x), self._highest * case.is_objective)
        homogeneous = abs(case.H - case.gradient[0] @ x) <= 1e-6 * size
        if homogeneous and slopes.any() and not (case.is_objective and size):
            size = max(size, (slopes * np.maximum(np.abs(x), 1))[slopes > 0].min())
        return size or 1.0


def _bend(cases: list[Case], weights: np.ndarray, n: int) -> np.ndarray:
    return np.sqrt(np.abs(np.diag(weighted_hessian(cases, weights, n))))
