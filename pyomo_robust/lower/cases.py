"""Cases: lower-level problems, max over t of H(x, t), each at its current point."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_robust.families.domain import Domain
from pyomo_robust.families.family import Family, Undefined
from pyomo_robust.families.overestimator import gap
from pyomo_robust.families.realization import Realization
from pyomo_robust.lower.explicit import Explicit
from pyomo_robust.lower.implicit import Implicit, reach
from pyomo_robust.lower.qp import LowerQP, LowerStep, lower_qp
from pyomo_robust.lower.separate import Separate
from pyomo_robust.numerics.triplets import Triplets, runs, sums

ROUNDING = 16 * float(np.finfo(float).eps)
HAIR, INWARD = 1e-12, 1e-10  # how far from an infinite slope the derivatives are taken

Evaluated = Explicit | Implicit


@dataclass(eq=False)
class Cases:
    """Some cases of one family in one domain. Every array has one entry for each case.

    A row may have several cases. A cut is a case whose t stays where it is. `chi` has the last
    multipliers, and `idle` counts the iterations for which each has been zero.
    """

    at: Evaluated
    is_cut: np.ndarray
    chi: np.ndarray
    idle: np.ndarray

    def __post_init__(self) -> None:
        at = self.at
        self.family, self.domain, self.local, self.t, self.H = (
            at.family, at.domain, at.local, at.t, at.H
        )  # fmt: skip
        self.rows = self.family.rows[self.local]
        self.moves = ~self.is_cut & (self.domain.dim > 0)  # whether t follows the decisions

    def __len__(self) -> int:
        return len(self.local)

    @cached_property
    def lambda_bar(self) -> np.ndarray:
        return self.family.lambda_bars(self.at.values)[self.local]

    @cached_property
    def F(self) -> np.ndarray:
        """H without the overestimator's term."""
        if not self.lambda_bar.any():
            return self.H
        return self.H - self.lambda_bar * np.maximum(gap(self.domain.given, list(self.t.T)), 0.0)

    @cached_property
    def _is_steep(self) -> np.ndarray:
        return _steep(self.at)

    @cached_property
    def smooth(self) -> Evaluated:
        """Where derivatives are taken: here, or a hair away if a slope is infinite here."""
        at = self.at
        if not (steep := self._is_steep).any():
            return at
        t = at.t + INWARD * (self.domain.region.inside - at.t)
        for sign in (0, 1, -1):
            t = self.domain.projected(t + sign * HAIR)
            x = at.x + sign * HAIR * np.maximum(np.abs(at.x), 1)
            near = at.moved(x, np.where(steep[:, None], t, at.t))
            if not (_steep(near) | np.isnan(near.H)).any():
                return near
        return at

    @cached_property
    def is_usable(self) -> np.ndarray:
        """Whether H and its derivatives are finite."""
        is_steep = self._is_steep if self.smooth is self.at else _steep(self.smooth)
        return np.isfinite(self.H) & ~is_steep

    @property
    def gradient(self) -> tuple[Triplets, np.ndarray]:
        """H_x, which is L_x, and H_t."""
        return self.smooth.gradient

    @property
    def magnitude(self) -> np.ndarray:
        """The size of the terms behind H, which sets its rounding error."""
        return self.smooth.magnitude

    @cached_property
    def curvature(self) -> tuple[Triplets, Triplets]:
        """L_tx and H_tt of the cases that move. Case k has the rows from k · dim on."""
        return self.smooth.curvature(self.moves)

    @cached_property
    def qp(self) -> LowerQP:
        L_tx, H_tt = self.curvature
        coupling = (abs(L_tx) @ np.abs(self.at.x)).reshape(self.t.shape).max(axis=1)
        moves = self.moves & self.is_usable
        return lower_qp(self.domain.region, self.t, moves, self.gradient[1], H_tt, coupling)

    @cached_property
    def step(self) -> LowerStep:
        """The Newton step of the lower level alone."""
        return self.qp.solve(self.qp.H_t)

    @cached_property
    def excess(self) -> np.ndarray:
        """What the merit function (60) adds to H: -λᵀB + ρ̂ᵀ|L_t|, which is 0 at a maximiser.

        (72) asks for ρ̂ > 1.5 |ρ|, and ρ = A⁻¹L_t is the Newton step. The term λ̂ᵀπ(B) is zero,
        because t never leaves the set.
        """
        if not self.moves.any():
            return np.zeros(len(self))
        dt, multipliers, pull, _ = self.step
        terms = pull * dt + 2 * np.abs(dt * self.qp.times(dt))
        return terms.sum(axis=1) - (multipliers * self.qp.boundary.B).sum(axis=1)

    def moved(self, x: np.ndarray, dt: np.ndarray | None = None, strict: bool = False) -> "Cases":
        """These cases at other decisions, with t + Δt brought back into the set."""
        t = self.t
        if dt is not None and (shifted := dt.any(axis=1)).any():
            t = t.copy()
            t[shifted] = self.domain.projected(t[shifted] + dt[shifted])
        return replace(self, at=self.at.moved(x, t, strict))

    def select(self, index: np.ndarray, *others: "Cases") -> "Cases":
        """Some of the cases that this and the others have in turn."""
        if not others and np.array_equal(index, np.arange(len(self))):
            return self
        parts = zip(*((each.is_cut, each.chi, each.idle) for each in (self, *others)))
        at = self.at.select([other.at for other in others], index)  # type: ignore[misc]
        return Cases(at, *(np.concatenate(part)[index] for part in parts))

    def where(self, mask: np.ndarray) -> list["Cases"]:
        """A list with the cases in the mask, or an empty list."""
        return [self.select(np.flatnonzero(mask))] if mask.any() else []

    def of_rows(self, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All pairs of a position in `local` and a case here of that row."""
        order, rows = self._sorted
        first, last = np.searchsorted(rows, local, "left"), np.searchsorted(rows, local, "right")
        case, position = runs(first, last - first)
        return position, order[case]

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.local, kind="stable")
        return order, self.local[order]

    def as_cuts(self, mask: np.ndarray | bool = True) -> "Cases":
        is_cut = self.is_cut | mask
        return self if (is_cut == self.is_cut).all() else replace(self, is_cut=is_cut)

    def freed(self) -> "Cases":
        """New cases at the same points, which may move."""
        return _new(self.at)

    def params(self, k: int) -> np.ndarray:
        """The values of the user's parameters at case k."""
        at = self.at
        return self.family.users_params(self.local[k], at.values, self.domain, at.piece[k], at.t[k])

    def checked(self, derivatives: bool = True) -> "Cases":
        """These cases. Raises `Undefined` if one has no value or, if asked, no derivatives."""
        for k in np.flatnonzero(~np.isfinite(self.H))[:1]:
            raise Undefined(self.rows[k], self.params(k), "is undefined")
        for k in np.flatnonzero(~self.is_usable)[:1] if derivatives else ():
            raise Undefined(self.rows[k], self.params(k), "has no finite derivatives")
        return self


def _steep(at: Evaluated) -> np.ndarray:
    H_x, H_t = at.gradient
    return ~np.isfinite(sums(H_x.rows, H_x.data, len(H_t)) + H_t.sum(axis=1))


def _new(at: Evaluated) -> Cases:
    count = len(at.local)
    return Cases(at, np.zeros(count, dtype=bool), np.zeros(count), np.zeros(count, dtype=int))


def cases_at(
    origin: Realization,
    domain: Domain,
    local: np.ndarray,
    piece: np.ndarray,
    t: np.ndarray,
    strict: bool = False,
    known: Iterable[Realization] = (),
) -> Cases:
    """New cases at the decisions of a realization, from which any states are followed."""
    family, values = origin.family, origin.point.values
    if family.closures:
        start = Separate.at(origin, domain, local, piece)
        return _new(start.moved(start.x, t, strict))
    if not family.system.states:
        return _new(Explicit(family, domain, local, values, piece, t))
    starts, x = [origin] * len(local), values[family.x_slots]
    return _new(reach(family, domain, local, starts, x, piece, t, strict, [origin, *known]))


def of_family(batches: Iterable[Cases], family: Family) -> list[Cases]:
    return [cases for cases in batches if cases.family is family]


def highest(batches: Iterable[Cases], family: Family) -> np.ndarray:
    """For each row of a family, the largest H among its cases; -inf if it has none."""
    top = np.full(len(family.rows), -np.inf)
    for cases in of_family(batches, family):
        np.fmax.at(top, cases.local, cases.H)
    return top


def realizations_of(batches: Iterable[Cases]) -> list[Realization]:
    """The distinct realizations of some cases with states."""
    return [
        realization
        for cases in batches
        if isinstance(cases.at, Implicit)
        for realization in cases.at.members
    ]
