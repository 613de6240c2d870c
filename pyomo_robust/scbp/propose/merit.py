"""The merit function (61), by which a step is accepted or refused."""

import numpy as np

from pyomo_robust.numerics.triplets import sums
from pyomo_robust.scbp.iterate import Iterate
from pyomo_robust.scbp.propose.step import Step

# A row's least weight, as a share of its price: if it is active, and if it is not.
ACTIVE_SHARE, INACTIVE_SHARE = 1e-3, 0.1
NOISE = 1e-13  # of the terms in a row


class Merit:
    """Φ = (L⁰ + Φ_L⁰) + Σ χ̂ₖ π(Lᵏ + Φ_Lᵏ), in which a row counts by its worst case.

    (72) asks for χ̂ > χ†. No weight is above the subproblem's price of a violation, or the step
    would not descend; and that of an inactive row is not far below it, or a step could wreck the
    row for free. The last of `weights` is the objective's.
    """

    def __init__(self, step: Step) -> None:
        self.iterate, prices = step.data.terms.iterate, step.data.penalties
        chi = sums(self.iterate.rows, np.abs(step.chi), len(prices))
        least = prices * np.where(chi, ACTIVE_SHARE, INACTIVE_SHARE)
        self.weights = np.append(np.minimum(np.maximum(2 * chi, least), prices), 1.0)
        self.here = self(self.iterate)
        self.noise = NOISE * float(np.abs(step.chi) @ self.iterate.magnitude)

    def __call__(self, iterate: Iterate) -> float:
        return float(self.weights @ iterate.levels(iterate.values + iterate.excess))

    def decrease(self, step: Step) -> float:
        """What the subproblem promises for a full step."""
        return self.here - float(self.weights @ self.iterate.levels(step.values)) - step.curvature

    def violation(self, values: np.ndarray) -> float:
        """Σ χ̂ π, for these values of the cases."""
        return float(self.weights[:-1] @ self.iterate.levels(values)[:-1])
