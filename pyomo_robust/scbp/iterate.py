"""One iterate: the decisions, and a lower-level point for each worst case that matters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from pyomo_robust.families.family import Family, Undefined
from pyomo_robust.families.problem import Problem
from pyomo_robust.families.realization import Realization
from pyomo_robust.families.spending import CHEAP, COSTLY, Spending
from pyomo_robust.lower.ascent import ascend
from pyomo_robust.lower.cases import Cases, cases_at, of_family, realizations_of
from pyomo_robust.lower.twins import merged
from pyomo_robust.numerics.triplets import Triplets

# A slope this small next to its row's terms is rounding error, with states and without.
INERT_WITH_STATES, INERT = 1e-13, 1e-16

# How far below its top each case may stay.
Accuracy = Callable[[Cases], np.ndarray]


@dataclass(frozen=True, eq=False)
class Iterate:
    """The arrays here have one entry for each case, batch after batch.

    Attributes:
        anchors: For each family, a point of its set at x, with solved states.
        margins: How far inside its limit each row is kept. All iterates of a solve share it.
        undefined: A point where a row has no value, if one was met.
    """

    problem: Problem
    x: np.ndarray
    batches: list[Cases]
    anchors: dict[Family, Realization]
    margins: np.ndarray
    undefined: Undefined | None = None

    def gather(self, of_batch: Callable[[Cases], np.ndarray], kind: type = float) -> np.ndarray:
        return np.concatenate(list(map(of_batch, self.batches)) or [np.zeros(0, kind)])

    def each(self, of_batch: Callable[[Cases], bool]) -> np.ndarray:
        """A mask of the cases whose batch has some property."""
        flags = np.array(list(map(of_batch, self.batches)), dtype=bool)
        return flags.repeat(list(map(len, self.batches)))

    def split(self, array: np.ndarray) -> list[np.ndarray]:
        """The part of each batch."""
        return [array[a:b] for a, b in pairwise(accumulate(map(len, self.batches), initial=0))]

    @cached_property
    def rows(self) -> np.ndarray:
        return self.gather(lambda cases: cases.rows, int)

    @cached_property
    def is_objective(self) -> np.ndarray:
        return self.problem.is_objective[self.rows]

    @cached_property
    def is_equality(self) -> np.ndarray:
        return self.problem.is_equality[self.rows]

    @cached_property
    def groups(self) -> np.ndarray:
        """Each case's row. All rows of the objective count as one, which comes last."""
        return np.where(self.is_objective, len(self.margins), self.rows)

    @cached_property
    def has_states(self) -> np.ndarray:
        return self.each(lambda cases: bool(cases.family.system.states))

    @cached_property
    def H(self) -> np.ndarray:
        return self.gather(lambda cases: cases.H)

    @cached_property
    def excess(self) -> np.ndarray:
        return self.gather(lambda cases: cases.excess)

    @cached_property
    def magnitude(self) -> np.ndarray:
        return self.gather(lambda cases: cases.magnitude)

    @cached_property
    def L_x(self) -> Triplets:
        return Triplets.stacked([cases.gradient[0] for cases in self.batches], len(self.x))

    @property
    def values(self) -> np.ndarray:
        """H, as the upper level sees it."""
        return self.H + self.margins[self.rows]

    @property
    def chi(self) -> np.ndarray:
        return self.gather(lambda cases: cases.chi)

    @cached_property
    def objective(self) -> float:
        """The worst value of the objective that is known."""
        return float(self.H[self.is_objective].max()) if self.is_objective.any() else 0.0

    @cached_property
    def is_cheap(self) -> bool:
        return all(family.is_cheap for family in self.anchors)

    @property
    def spending(self) -> Spending:
        return CHEAP if self.is_cheap else COSTLY

    def levels(self, values: np.ndarray) -> np.ndarray:
        """For these values of the cases: each row's violation π, and then the objective."""
        levels = self._least_levels.copy()
        np.maximum.at(levels, self.groups, np.where(self.is_equality, abs(values), values))
        return levels

    @cached_property
    def _least_levels(self) -> np.ndarray:
        return np.append(np.zeros(len(self.margins)), -np.inf if self.is_objective.any() else 0.0)

    def hessian(self, weights: np.ndarray) -> Triplets:
        """Σ weight L_xx."""
        pairs = zip(self.batches, self.split(weights))
        blocks = [(0, 0, cases.smooth.hessian(own)) for cases, own in pairs if own.any()]
        return Triplets.placed(blocks, (len(self.x),) * 2).summed()

    def note_multipliers(self, chi: np.ndarray) -> None:
        for cases, own in zip(self.batches, self.split(chi)):
            cases.chi = own

    def differentiated(self) -> "Iterate":
        """This iterate, once it is known to have the derivatives that a subproblem needs."""
        for cases in self.batches:
            cases.checked()
        return self

    def plus(self, batches: Sequence[Cases] = ()) -> "Iterate":
        """The iterate with these cases too, and without twins."""
        joined = merged([*self.batches, *batches])
        same = len(joined) == len(self.batches) and all(
            a is b for a, b in zip(joined, self.batches)
        )
        return self if same else replace(self, batches=joined)

    def where(self, mask: np.ndarray) -> "Iterate":
        """The iterate with only the cases in a mask."""
        parts = zip(self.batches, self.split(mask))
        return replace(self, batches=[own for cases, keep in parts for own in cases.where(keep)])

    def settled(self, cases: Cases, accuracy: Accuracy) -> Cases:
        """Some cases at their maximisers, as exactly as the upper level needs them."""
        if not cases.moves.any():
            return cases
        level = np.where(self.problem.is_objective[cases.rows], -np.inf, -self.margins[cases.rows])
        return ascend(cases, accuracy(cases), level)

    def advanced(
        self, x: np.ndarray, accuracy: Accuracy, dts: Sequence[np.ndarray | None] = ()
    ) -> "Iterate":
        """The iterate at x: each t takes its step Δt, and further lower-level steps if it must."""
        steps = zip(self.batches, dts or [None] * len(self.batches))
        moved = (cases.moved(x, dt, strict=True).checked(derivatives=False) for cases, dt in steps)
        batches = [self.settled(cases, accuracy) for cases in moved]
        anchors = {}
        for family, anchor in self.anchors.items():
            own = realizations_of(of_family(batches, family))
            anchors[family] = own[0] if own else anchor.middle(family.domains[0], x=x)
            check_defined(anchors[family])
        return Iterate(self.problem, x, batches, anchors, self.margins)


def check_defined(anchor: Realization) -> None:
    """Raise `Undefined` if a row has no value at an anchor, though it may have no case."""
    if not (is_defined := np.isfinite(anchor.point.F)).all():
        local, domain = is_defined.argmin(keepdims=True), anchor.family.domains[0]
        cases_at(anchor, domain, local, *domain.middle(), strict=True).checked(derivatives=False)
