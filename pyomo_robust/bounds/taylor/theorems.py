"""Choose the theorem that encloses an expansion's states."""

import numpy as np

from pyomo_robust.bounds.budget import Budget
from pyomo_robust.bounds.taylor import by_inverse
from pyomo_robust.bounds.taylor.by_dominance import ByDominance
from pyomo_robust.bounds.taylor.by_inverse import ByInverse
from pyomo_robust.bounds.taylor.expansion import Expansion, Residuals
from pyomo_robust.bounds.taylor.tube import Enclosure

CHEAP_INVERSE = 3e5  # work; an inverse gives the tighter bound, and so comes first if this cheap
FEEDBACK = 2.0  # about the least factor by which the tube adds to the elements' own errors


class Theorems:
    """Both theorems for one expansion. Each is set up once, when it is first needed."""

    def __init__(self, expansion: Expansion) -> None:
        self.expansion = expansion
        self.dominance: ByDominance | None = None
        self.inverse: ByInverse | None = None

    def prepare(self, rows: int, budget: Budget) -> bool:
        """Set up the first theorem to try, for this many rows. False if neither can be afforded."""
        dense = by_inverse.work(self.expansion.equations, rows)
        if dense > CHEAP_INVERSE:
            self.dominance = ByDominance.of(self.expansion, budget)
        if not self.dominance and dense <= max(budget.left / 2, CHEAP_INVERSE):
            self.inverse = ByInverse(self.expansion, budget)
        return bool(self.dominance or self.inverse)

    @property
    def is_too_wide(self) -> bool:
        """Whether the last failure was due to the patch, and not to the order."""
        return self.inverse is not None and self.inverse.is_too_wide

    def foreseen_errors(self, found: Residuals, rows: np.ndarray) -> np.ndarray:
        """A cheap and low guess of the errors that `enclose` would give these rows."""
        return FEEDBACK * self.inverse.least_errors(found, rows) if self.inverse else 0.0 * rows

    def enclose(
        self, found: Residuals, rows: np.ndarray, enough: np.ndarray, budget: Budget
    ) -> Enclosure | None:
        """The enclosure of these rows, if a theorem holds. Errors of `enough` will do."""
        if self.dominance and not self.inverse:
            if enclosure := self.dominance.enclose(found, rows, budget):
                return enclosure
            if by_inverse.work(self.expansion.equations, len(rows)) <= budget.left / 8:
                self.inverse = ByInverse(self.expansion, budget)
        return self.inverse.enclose(found, rows, enough, budget) if self.inverse else None
