"""The Taylor polynomial ŷ of the states on a patch, one degree at a time.

Block d of h(ŷ) is h_y times block d of ŷ, plus terms of the lower blocks. So each chord step on all
the coefficients makes one more block right.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic.monomials import MANY_PRODUCTS, Space, count
from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds.budget import Budget
from pyomo_robust.bounds.taylor.elements import COEFFICIENT_WORK
from pyomo_robust.bounds.taylor.equations import Equations
from pyomo_robust.bounds.taylor.factors import WIDTH
from pyomo_robust.bounds.taylor.linearization import Linearization
from pyomo_robust.bounds.taylor.patch import Patch
from pyomo_robust.bounds.taylor.tube import Tube

FLOP = 1e-3  # the work of one operation in a product of dense matrices
MAX_SLOPE_ORDER = 5
REFINED_ORDER = 2  # up to here, a step always works on all blocks
GUESS_ORDER = 4  # of the polynomial that starts Newton's method on a smaller patch


def slope_order(order: int) -> int:
    """The order to which the slopes are expanded, along states of this order."""
    return min(order, max(order - 1, 2), MAX_SLOPE_ORDER)


@dataclass(frozen=True, eq=False)
class Residuals:
    """What ŷ makes of the inputs, the elements and the rows.

    `imbalance` bounds the polynomial part of h, which is about `rounding` if `is_smooth`. `guess`
    has the first blocks of ŷ.
    """

    guess: np.ndarray
    inputs: TaylorModel
    elements: TaylorModel
    rows: TaylorModel
    imbalance: np.ndarray
    rounding: np.ndarray
    is_smooth: bool


class Expansion:
    """ŷ, whose order can be raised."""

    def __init__(self, equations: Equations, patch: Patch, center: Linearization) -> None:
        self.equations, self.patch, self.center = equations, patch, center
        self.space, self.coefficients = patch.space(0), center.states[:, None].copy()
        self._norms = np.zeros(0)  # of the blocks, at the last order for which they were needed

    def work(self, order: int) -> float:
        """The work of raising the order to this one."""
        spaces = map(self.patch.space, range(self.space.order + 1, order + 1))
        return sum(self.equations.elements.work(space) + self._work(space) for space in spaces)

    def _work(self, space: Space) -> float:
        own = 4 * COEFFICIENT_WORK * self.equations.size * space.size
        return self.center.factors.work(space.size) + own

    def raise_order(self, order: int, budget: Budget) -> None:
        """Raise the order to this one."""
        for space in map(self.patch.space, range(self.space.order + 1, order + 1)):
            is_large = space.order > REFINED_ORDER and space.products >= MANY_PRODUCTS
            step = self._extended if is_large else self._chord
            self.space, self.coefficients = space, step(self.coefficients, space, budget)

    def _chord(
        self, y: np.ndarray, space: Space, budget: Budget, is_final: bool = False
    ) -> np.ndarray:
        """One step, after which y has the order of `space`."""
        equations, x = self.equations, self._variables(y, space)
        budget.require(self._work(space))
        phi = equations.elements.evaluate(x.mapped(equations.C), budget, is_final=is_final).models
        residual = equations.h.nonlinear.middle @ phi.coefficients
        del phi
        residual += equations.h.linear.middle @ x.coefficients
        step = _finite(self.center.factors.solve(residual))
        return np.subtract(x.coefficients[-equations.size :], step, out=step)

    def _extended(self, y: np.ndarray, space: Space, budget: Budget) -> np.ndarray:
        """The same step on the new block alone. The others would only lose some rounding errors."""
        equations, panels, known = self.equations, self.center.factors.panels, y.shape[1]
        budget.require(self._work(space))
        inputs = self._variables(y, self.space).mapped(equations.C)
        block = equations.elements.next_block(inputs, budget)
        del inputs
        result, B = np.empty((len(y), space.size)), -equations.h.nonlinear.middle
        result[:, :known] = y
        for k in range(0, block.shape[1], WIDTH):  # so that B times the block is never held whole
            columns = panels.solve(B @ block[:, k : k + WIDTH])
            result[:, known + k : known + k + WIDTH] = _finite(columns)
        return result

    def _variables(self, y: np.ndarray, space: Space) -> TaylorModel:
        """x, with the states y, which may be of a lower order."""
        known = self.patch.coordinates(self.equations.coordinates, space)
        coefficients = np.zeros((len(known) + len(y), space.size))
        coefficients[len(known) :, : y.shape[1]] = y
        x = TaylorModel.of(space, coefficients)
        x.store(slice(len(known)), known)
        return x

    def residuals(self, rows: np.ndarray, budget: Budget) -> Residuals:
        """Evaluate everything at ŷ.

        Across a kink an element is not its Taylor polynomial. Then ŷ is fitted to what it is.
        """
        found = self._residuals(self.coefficients, rows, budget)
        tails = self.equations.h.nonlinear.size @ found.elements.tail
        if found.is_smooth or not (found.imbalance > tails + 1e3 * found.rounding).any():
            return found
        y = self.center.states[:, None]
        for order in range(1, self.space.order + 2):
            y = self._chord(y, self.patch.space(min(order, self.space.order)), budget, True)
        return self._residuals(y, rows, budget)

    def _residuals(self, y: np.ndarray, rows: np.ndarray, budget: Budget) -> Residuals:
        equations, x = self.equations, self._variables(y, self.space)
        budget.require(COEFFICIENT_WORK * (6 * equations.size + 3 * len(rows)) * self.space.size)
        inputs = x.mapped(equations.C)
        phi = equations.elements.evaluate(inputs, budget)
        imbalance, rounding = equations.h.sizes(x, phi.models)
        F, guess = equations.F.take(rows)(x, phi.models), y[:, : count(self.space.dim, GUESS_ORDER)]
        return Residuals(guess.copy(), inputs, phi.models, F, imbalance, rounding, phi.is_smooth)

    def slopes(
        self, inputs: TaylorModel, room: np.ndarray, order: int, budget: Budget
    ) -> TaylorModel:
        """The elements' slopes wherever the inputs are within `room` of those of ŷ."""
        moves = np.flatnonzero(self.equations.elements.moves)
        tube = inputs.cut(order)[np.arange(len(inputs))]
        tube.store(moves, tube[moves].widened(room[moves]))
        return self.equations.elements.evaluate(tube, budget, wants_slopes=True).models

    def tube(self, found: Residuals, radius: np.ndarray, room: np.ndarray) -> Tube:
        """The tube with this radius and room for each input. Only the deciding ones are kept."""
        keep = self.equations.deciding
        inputs = found.inputs if len(keep) == len(room) else found.inputs[keep]
        return Tube(self.patch, inputs, radius[keep], room[keep], found.guess)

    def decay(self) -> float:
        """About the factor by which the blocks of ŷ shrink from one degree to the next."""
        if self.space.order < 2:
            return 0.0
        if len(self._norms) <= self.space.order:
            self._norms = self.space.norms(self.coefficients)
        norms = self._norms
        sizes = (norms[1:] / (norms[1:].sum(axis=0) + 1e-8 * norms[0] + iv.TINY)).mean(axis=1)
        gap = min(2, self.space.order - 1)
        return float((sizes[-1] / (sizes[-1 - gap] + 1e-12)) ** (1 / gap))


def _finite(step: np.ndarray) -> np.ndarray:
    """The step, in which what is not finite is zero."""
    step[~np.isfinite(step)] = 0.0
    return step
