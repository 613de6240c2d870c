"""A row's error in Theorem 1 of docs/proof.md, with an adjoint μ(τ) that follows the slopes.

The error is λᵀ(r + Δ σ) = μᵀr + (Δᵀμ - ν)ᵀσ, where μ = λ - Gᵀν for any polynomial ν(τ).
"""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic.matrices import IntervalMatrix
from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds.budget import CALL, Budget
from pyomo_robust.bounds.taylor.elements import operation_work
from pyomo_robust.bounds.taylor.expansion import FLOP


@dataclass(frozen=True, eq=False)
class Adjoints:
    """Column k of `pattern` has the element and the input of slope k in `delta`.

    `r` has the elements' tails. The inputs' errors σ are at most `radii`, in two columns. Rounding
    keeps them from solving their equation by at most `flat`.
    """

    G: np.ndarray
    delta: TaylorModel
    pattern: np.ndarray
    r: np.ndarray
    flat: np.ndarray
    radii: np.ndarray

    def errors(self, weights: np.ndarray, budget: Budget) -> np.ndarray:
        """Both parts of the error, for each row of weights λ."""
        space, tasks = self.delta.space, ((self, row) for row in weights)
        dense = 2 * FLOP * self.G.size * space.size
        each = len(self.delta) * operation_work(space) * 2 + dense + 5 * space.order * CALL
        return np.array(list(budget.map(_error, None, tasks, len(weights), each * len(weights))))

    def error(self, weights: np.ndarray) -> np.ndarray:
        """The same for one row."""
        delta, radii, (elements, inputs) = self.delta, self.radii, self.pattern
        space, shape, order = delta.space, (len(radii), len(delta)), np.argsort(inputs)
        total = IntervalMatrix(inputs[order], order, np.ones((2, len(delta))), shape)
        # Block d of ν is that of Δᵀμ, which needs only the lower blocks of μ.
        mu, nu = np.zeros((len(weights), space.size)), np.zeros((len(radii), space.size))
        mu[:, 0] = weights
        for degree, block in enumerate(space.blocks[1:], 1):
            lower = mu[elements, : block.start]
            nu[:, block] = total.middle @ space.product_block(delta.coefficients, lower, degree)
            mu[:, block] = -(self.G.T @ nu[:, block])
        pull = TaylorModel.of(space, nu)
        noise = iv.allowance(np.abs(self.G.T) @ pull.spread(0), len(radii) + 4)
        adjoint = TaylorModel.of(space, mu, noise).tightened()
        factors = adjoint[elements]
        errors = sum(delta.product_errors(factors)) + delta.norms[0] * factors.spread(0)
        left = total.size @ errors + total.error @ (2 * delta.spread(0) * factors.spread(0))
        direct = pull.spread(0) @ self.flat, iv.magnitude(adjoint.range) @ self.r
        return iv.above(left @ radii + direct, len(radii) + len(weights) + 8)


def _error(_: None, task: tuple[Adjoints, np.ndarray]) -> np.ndarray:
    """The data goes with each task, since it is too large for a worker to keep."""
    return task[0].error(task[1])
