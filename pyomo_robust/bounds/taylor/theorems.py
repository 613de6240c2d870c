"""Choose the theorem that encloses an expansion's states."""

import numpy as np

from pyomo_robust.bounds.budget import Budget
from pyomo_robust.bounds.taylor import by_inverse
from pyomo_robust.bounds.taylor.by_dominance import ByDominance
from pyomo_robust.bounds.taylor.by_inverse import ByInverse
from pyomo_robust.bounds.taylor.expansion import Expansion, Residuals
from pyomo_robust.bounds.taylor.tube import Enclosure

CHEAP_INVERSE = 3e5  # work; an inverse gives the tighter bound, and so comes first if this cheap
USEFUL_SHARE = 0.1  # of a row's variation: a larger error hides where the maximum is


class Theorems:
    """Both theorems for one expansion. Each is set up once, when it is first needed."""

    def __init__(self, expansion: Expansion) -> None:
        self.expansion = expansion
        self.dominance: ByDominance | None = None
        self.inverse: ByInverse | None = None
        self.found: Residuals | None = None
        self.is_prepared = False

    def prepare(self, rows: int, budget: Budget) -> bool:
        """Set up the first theorem to try. False if neither can be afforded."""
        dense = by_inverse.work(self.expansion.equations, rows)
        if not self.is_prepared:
            self.is_prepared = True
            self.dominance = (
                ByDominance.of(self.expansion, budget) if dense > CHEAP_INVERSE else None
            )
        if not self.dominance and not self.inverse and dense <= budget.left / 2:
            self.inverse = ByInverse(self.expansion, budget)
        return bool(self.dominance or self.inverse)

    def enclose(
        self, rows: np.ndarray, enough: np.ndarray, budget: Budget, is_optional: bool = False
    ) -> Enclosure | None:
        """The enclosure of these rows at the present order. An error of `enough` will do for each.

        One that `is_optional` is not made if it would be too coarse even to find a smaller patch.
        """
        if not self.prepare(len(rows), budget):
            return None
        self.found = found = self.expansion.residuals(rows, budget)
        if is_optional and self.inverse:
            useful = np.maximum(enough, USEFUL_SHARE * found.rows.spread())
            if (self.inverse.least_errors(found, rows) > useful).any():
                return None
        if self.dominance and not self.inverse:
            if enclosure := self.dominance.enclose(found, rows, budget):
                return enclosure
            if by_inverse.work(self.expansion.equations, len(rows)) > budget.left / 8:
                return None
            self.inverse = ByInverse(self.expansion, budget)
        return self.inverse.enclose(found, rows, enough, budget) if self.inverse else None
