"""The sizes of things, so that no test and no subproblem depends on the model's units."""

import numpy as np

from pyomo_robust.families.problem import Problem
from pyomo_robust.lower.cases import Cases
from pyomo_robust.numerics.triplets import Triplets, maxima, sums
from pyomo_robust.scbp.iterate import INERT_WITH_STATES, Iterate

LEEWAY = 100  # a decision keeps its size unless every row says that it is off by this factor
STICKY = 30  # a row keeps its scale until it is off by this factor, so that its price stays put
FEW_TERMS = 10  # in a longer sum, a decision is measured against this many terms
ENLARGED, SHRUNK = 0.3, 3.0  # row sizes, by which a resized decision then changes a row
# Shares of the objective's size, and of its change over a step, that count as its least size.
UNIT_SHARE, CHANGE_SHARE = 1e-2, 1e-4
VALUE_SHARE, TERMS_SHARE = 1e-3, 1e-9  # of a row's value and of its terms, in its scale
NO_CONSTANT = 1e-6  # of its terms: a row with less of a constant is homogeneous


class Scales:
    """`x` has a size for each decision, and `rows` each row's change over a step of that size.

    `slope` is the objective's largest change with one decision, and `swing` that with all of them.
    `unit` is the least that counts as the objective's size.
    """

    def __init__(self, problem: Problem) -> None:
        self.width = np.where(problem.upper > problem.lower, problem.upper - problem.lower, np.inf)
        self.x = self._typical = np.ones(len(self.width))
        self._rows = np.zeros(len(problem.source))
        self.rows = np.ones(len(problem.source))
        self.slope = self.swing = self._largest = self._highest = 0.0
        self.restoring = False  # while no price buys feasibility, only the constraints count

    @property
    def unit(self) -> float:
        return UNIT_SHARE * min(self._largest or 1.0, 1.0)

    @property
    def span(self) -> np.ndarray:
        """How far each decision might still go: its size, or 1 if its bounds allow that."""
        return np.maximum(self.x, np.minimum(self.width, 1.0))

    def objective(self, value: float) -> float:
        """What a change in the objective is measured against."""
        return max(min(abs(value), self.swing), self.unit)

    def update(self, iterate: Iterate, K: Triplets) -> None:
        """Measure the decisions and the objective anew."""
        slopes, tied = _slopes(iterate), iterate.is_objective
        sizes = iterate.gather(lambda cases: cases.smooth.size)
        self._typical = np.minimum(self._natural(iterate, slopes, sizes), self.width)
        self.x = np.maximum(np.abs(iterate.x), self._typical)
        changes = slopes.scaled(1.0 * tied, self.x)
        self.slope = float(changes.data.max(initial=0.0))
        self.swing = float((changes @ np.ones(len(self.x))).max(initial=0.0))
        if tied.any():
            change = self.slope + (np.abs(K.on_diagonal()) * self.x**2).max(initial=0)
            self._highest = max(self._highest, sizes[tied].max())
            self._largest = max(self._largest, self._highest, CHANGE_SHARE * change)
        self.measure_rows(iterate, slopes)

    def measure_rows(self, iterate: Iterate, slopes: Triplets | None = None) -> None:
        sizes = (slopes or _slopes(iterate)).scaled(1.0, self.x).largest()
        sizes += VALUE_SHARE * np.abs(iterate.H) + TERMS_SHARE * iterate.magnitude
        sizes = maxima(iterate.rows, sizes, len(self._rows))
        off = (sizes > 0) & ((sizes > STICKY * self._rows) | (sizes < self._rows / STICKY))
        self._rows[off] = self.rows[off] = sizes[off]

    def measured(self, rows: np.ndarray) -> np.ndarray:
        """The scales of some rows; 0 for one that has had no case yet."""
        return self._rows[rows]

    def _natural(self, iterate: Iterate, slopes: Triplets, sizes: np.ndarray) -> np.ndarray:
        """A size for each decision, from the change in it that changes a row by the row's size."""
        # A large size fades slowly: a row that happens to be near 0 says nothing against it.
        typical, tied = np.maximum(self._typical / 2, 1.0), iterate.is_objective
        size, counted = np.maximum(np.abs(iterate.x), typical), ~(self.restoring & tied)
        noise = INERT_WITH_STATES * iterate.magnitude * iterate.has_states
        noise[~counted] = np.inf
        slopes = slopes.above(noise, size)
        per_size = counted / self._row_sizes(iterate, slopes, sizes)
        rates = slopes.scaled(per_size)
        fastest, by_objective = rates.T.largest(), rates.scaled(1.0 * tied).T.largest()
        slowest = rates.T.least()
        reach = fastest * size
        if ((reach > 0) & (LEEWAY * reach < 1) | (reach > LEEWAY)).any():
            # A small slope may just be the bottom of a valley.
            bends = (_bend(iterate, per_size * mask) for mask in (tied, ~tied))
            by_objective += next(bends)
            fastest = np.maximum(fastest, by_objective) + next(bends)
            large = (reach > 0) & (LEEWAY * fastest * size < 1)
            typical[large] = ENLARGED / fastest[large]
            # Above 1, the objective alone may say that a size is too large.
            typical = np.clip(LEEWAY / by_objective, 1.0, typical)
            by_rows = rates.where(~tied[rates.rows]).T.least()
            slowest = np.minimum(by_rows, np.where(by_objective > 0, by_objective, np.inf))
        is_large = np.isfinite(slowest) & (slowest * typical > LEEWAY)
        return np.where(is_large, SHRUNK / slowest, typical)

    def _row_sizes(self, iterate: Iterate, slopes: Triplets, sizes: np.ndarray) -> np.ndarray:
        """The size of a few terms of each case, even where all of them happen to vanish."""
        x, tied, count = iterate.x, iterate.is_objective, len(sizes)
        sizes = np.maximum(np.maximum(sizes, slopes @ np.abs(x)), self._highest * tied)
        homogeneous = np.abs(iterate.H - iterate.L_x @ x) <= NO_CONSTANT * sizes
        terms = slopes.scaled(1.0, np.maximum(np.abs(x), np.minimum(self.width, 1.0)))
        least = terms.least()
        lifted = homogeneous & np.isfinite(least) & ~(tied & (sizes > 0))
        sizes = sizes / np.maximum(sums(slopes.rows, slopes.data > 0, count) / FEW_TERMS, 1.0)
        sizes = np.where(lifted, np.maximum(sizes, least), sizes)
        return np.where(sizes > 0, sizes, 1.0)


def _slopes(iterate: Iterate) -> Triplets:
    """How much each H can change with each decision, wherever t goes."""

    def of_batch(cases: Cases) -> Triplets:
        L_x = abs(cases.gradient[0])
        if not cases.moves.any():
            return L_x
        owner = np.arange(len(cases)).repeat(cases.t.shape[1])
        return L_x + abs(cases.curvature[0]).gathered(owner, len(cases))

    return Triplets.stacked(list(map(of_batch, iterate.batches)), len(iterate.x)).summed()


def _bend(iterate: Iterate, weights: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(iterate.hessian(weights).on_diagonal()))
