"""Choose the order of an expansion: a higher one competes with smaller patches.

These rules decide only how much work a proof takes, and whether it closes.
"""

import numpy as np

from pyomo_robust.bounds.budget import Budget
from pyomo_robust.bounds.taylor import by_inverse
from pyomo_robust.bounds.taylor.expansion import Expansion, slope_order
from pyomo_robust.bounds.taylor.jobs import Part

FIRST_ORDER, MAX_ORDER = 4, 12
MAX_BLIND_ORDER = 8  # without a sign that it will help
RETRY = 3  # orders more, once, where the states were not enclosed
CHEAP_ORDER = 1e6  # the work up to which the first order is not lowered
MAX_COEFFICIENTS = 7.5e7  # of the states, the inputs and the elements together: about 1.5 GB
MAX_PRODUCTS = 3e6  # the multiplications in one product of polynomials
LEAST_DECAY, SLOW_DECAY = 0.1, 0.75  # the factor by which one more order shrinks an error
NEWTON_STEPS = 10  # as much work as a new patch takes to set up


class Orders:
    """The choices for one expansion, with this many rows."""

    def __init__(self, expansion: Expansion, rows: int, budget: Budget) -> None:
        self.expansion, self.rows, self.budget = expansion, rows, budget
        self.equations, self.patch = expansion.equations, expansion.patch

    @property
    def now(self) -> int:
        return self.expansion.space.order

    def work(self, order: int, expansion: Expansion | None = None) -> float:
        """The work of raising the order and enclosing the states; infinite beyond the memory."""
        equations, elements, space = (
            self.equations,
            self.equations.elements,
            self.patch.space(order),
        )
        batch = equations.size + equations.C.shape[0] + elements.size + self.rows + space.dim
        if (
            order > MAX_ORDER
            or space.size * batch > MAX_COEFFICIENTS
            or space.products > MAX_PRODUCTS
        ):
            return np.inf
        slopes = elements.work(space.of_order(slope_order(order)), with_slopes=True)
        return (expansion or self.expansion).work(order) + elements.work(space) + slopes

    def first(self, wish: int) -> int:
        """The order to start with. It is `wish`, if that is not zero and can be afforded."""
        if wish and self.work(wish) <= self.budget.left:
            return wish
        setup = min(by_inverse.work(self.equations), 100 * self.equations.point_work)
        cheap = min(max(CHEAP_ORDER, setup, 2 * self.work(2)), self.budget.left / 4)
        return next((k for k in range(FIRST_ORDER, 1, -1) if self.work(k) <= cheap), 1)

    def is_next_certain(self) -> bool:
        """Whether `without_patches` would go on, with work to spare."""
        return (
            self.without_patches() is not None and self.work(self.now + 1) <= self.budget.left / 4
        )

    def without_patches(self) -> int | None:
        """The next order, where smaller patches are no alternative."""
        is_hopeful = 0 < self.now < MAX_BLIND_ORDER and self.expansion.decay() < 1
        return self.now + 1 if is_hopeful and self.work(self.now + 1) <= self.budget.left else None

    def after_failure(self) -> int | None:
        """A higher order that is about as cheap as two halves of the patch."""
        is_hopeful = self.now <= FIRST_ORDER and self.expansion.decay() <= SLOW_DECAY
        cheap = min(3 * self.work(self.now + 1), self.budget.left)
        return self.now + RETRY if is_hopeful and self.work(self.now + RETRY) <= cheap else None

    def instead_of(self, parts: list[Part], weights: np.ndarray, shortfall: float) -> int | None:
        """An order that is cheaper than these parts. The errors are `shortfall` times too large."""
        decay = max(self.expansion.decay(), LEAST_DECAY)
        if decay > SLOW_DECAY:
            return None
        fresh = Expansion(self.equations, self.patch, self.expansion.center)
        each = (
            self.work(min(self.now, FIRST_ORDER), fresh) + NEWTON_STEPS * self.equations.point_work
        )
        sizes = (
            np.array([weights @ (p.patch.scale / self.patch.scale) for p in parts]) / weights.sum()
        )
        # A part that is not much smaller will have parts of its own.
        rival = min(each * (1 + 8 * sizes**2).sum(), self.budget.left)
        steps = np.ceil(np.fmin(np.log(shortfall) / -np.log(decay), MAX_ORDER).clip(min=1))
        choices = [self.now + int(steps)]
        if sizes.max(initial=0) > 0.5 and self.patch.can_be_divided:
            choices.append(min(self.now + 2, MAX_ORDER))
        return next((k for k in choices if k > self.now and self.work(k) <= rival), None)
