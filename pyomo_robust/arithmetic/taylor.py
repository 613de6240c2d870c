"""Taylor models: polynomials in t with a bound on what they leave out, rounded outward.

A model stands for a function f on the unit ball or on the cube. There is an ideal polynomial p, the
one that exact arithmetic would give. The stored coefficients miss those of p by at most `noise`,
in the sum of the blocks' norms. And |f(t) - p(t)| ≤ `tail`. If all operations were smooth and the
inputs had no tail, then p is the Taylor polynomial of f, and |f(t) - p(t)| ≤ `tail` |t|².

Each model also has its `range` from plain interval arithmetic, which keeps the signs that norms
lose. Where the range is NaN the function may be undefined, and there the tail is NaN too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic.matrices import IntervalMatrix
from pyomo_robust.arithmetic.monomials import Space


@dataclass(frozen=True, eq=False)
class TaylorModel:
    """A batch of models. That is the first axis of `coefficients`, and the last of the rest."""

    space: Space
    coefficients: np.ndarray
    norms: np.ndarray
    noise: np.ndarray
    tail: np.ndarray
    range: np.ndarray

    @classmethod
    def of(
        cls,
        space: Space,
        coefficients: np.ndarray,
        noise: np.ndarray | float = 0.0,
        tail: np.ndarray | float = 0.0,
        known: np.ndarray | None = None,
    ) -> "TaylorModel":
        """The models with these parts. `known` is an enclosure of the values, if there is one."""
        zeros = np.zeros(len(coefficients))
        known = np.full((2, len(zeros)), np.nan) if known is None else known
        norms = space.norms(coefficients)
        return cls(space, coefficients, norms, noise + zeros, tail + zeros, known)._narrowed()

    @classmethod
    def constant(cls, space: Space, values: np.ndarray) -> "TaylorModel":
        """Constants that lie in these intervals."""
        coefficients = np.zeros((values.shape[1], space.size))
        coefficients[:, 0], radius = iv.center_radius(values)
        return cls.of(space, coefficients, radius, 0.0, values)

    @classmethod
    def blank(cls, space: Space, batch: int) -> "TaylorModel":
        """Zeros, to be replaced by `store`."""
        norms, errors = np.zeros((space.order + 1, batch)), np.zeros((4, batch))
        return cls(space, np.zeros((batch, space.size)), norms, errors[0], errors[1], errors[2:])

    @classmethod
    def joined(cls, parts: Sequence["TaylorModel"]) -> "TaylorModel":
        """Several batches as one."""
        if len(parts) == 1:
            return parts[0]
        rest = zip(*((part.norms, part.noise, part.tail, part.range) for part in parts))
        coefficients = np.vstack([part.coefficients for part in parts])
        return cls(parts[0].space, coefficients, *map(np.hstack, rest))

    def __len__(self) -> int:
        return len(self.noise)

    def __getitem__(self, index: np.ndarray | slice) -> "TaylorModel":
        rest = self.norms[:, index], self.noise[index], self.tail[index], self.range[:, index]
        return TaylorModel(self.space, self.coefficients[index], *rest)

    def store(self, index: np.ndarray | slice, other: "TaylorModel") -> None:
        """Replace a part of the batch, in place."""
        self.coefficients[index], self.norms[:, index] = other.coefficients, other.norms
        self.noise[index], self.tail[index] = other.noise, other.tail
        self.range[:, index] = other.range

    @property
    def center(self) -> np.ndarray:
        """An interval that holds p(0)."""
        return iv.around(self.coefficients[:, 0], self.noise)

    @property
    def error(self) -> np.ndarray:
        """A bound on the distance between f and the stored polynomial."""
        return iv.above(self.noise + self.tail, 1)

    def spread(self, degree: int = 1) -> np.ndarray:
        """A bound on the terms of p from this degree on."""
        return iv.above(self.norms[degree:].sum(axis=0) + self.noise, self.space.order + 1)

    def peaks(self) -> np.ndarray:
        """A bound on the values of each stored block, which may be tighter than its norm."""
        return self.space.peaks(self.coefficients, self.norms)

    def tightened(self) -> "TaylorModel":
        """With the range that the peaks give."""
        peaks = self.peaks()
        return self if peaks is self.norms else self._narrowed(peaks)

    def _narrowed(self, peaks: np.ndarray | None = None) -> "TaylorModel":
        blocks = self.norms if peaks is None else peaks
        reach = iv.above(blocks[1:].sum(axis=0) + self.noise + self.tail, self.space.order + 2)
        known = iv.intersect(self.range, iv.around(self.coefficients[:, 0], reach))
        return TaylorModel(self.space, self.coefficients, self.norms, self.noise, self.tail, known)

    def capped(self, tail: np.ndarray) -> "TaylorModel":
        """With the better of two bounds on the tail, either of which may be NaN."""
        return replace(self, tail=np.fmin(self.tail, tail))._narrowed()

    def within(self, known: np.ndarray) -> "TaylorModel":
        """With one more enclosure of the values. Where that is NaN, they may be undefined."""
        is_defined = iv.is_known(known)
        known = np.where(is_defined, iv.intersect(self.range, known), np.nan)
        return replace(self, tail=np.where(is_defined, self.tail, np.nan), range=known)

    def widened(self, room: np.ndarray) -> "TaylorModel":
        """A model of every function within `room` of f."""
        known = iv.add(self.range, np.array([-room, room]))
        return replace(self, tail=iv.above(self.tail + room, 1), range=known)

    def cut(self, order: int) -> "TaylorModel":
        """The same function, at an order that is no higher."""
        if order >= self.space.order:
            return self
        space, tail = self.space.of_order(order), iv.above(self.tail + self.spread(order + 1), 1)
        coefficients, norms = self.coefficients[:, : space.size], self.norms[: order + 1]
        return TaylorModel(space, coefficients, norms, self.noise, tail, self.range)

    def raised(self) -> "TaylorModel":
        """The same polynomial and tail, at the next order."""
        space = self.space.of_order(self.space.order + 1)
        coefficients = np.pad(self.coefficients, [(0, 0), (0, space.size - self.space.size)])
        norms = np.pad(self.norms, [(0, 1), (0, 0)])
        return replace(self, space=space, coefficients=coefficients, norms=norms)

    def polynomial(self) -> "TaylorModel":
        """A model of p itself."""
        known = self.widened(self.tail).range
        return replace(self, tail=np.zeros(len(self)), range=known)._narrowed()

    def at(self, t: np.ndarray) -> np.ndarray:
        """Intervals that hold the values at a point of the domain, which may be rounded twice."""
        rounding = iv.allowance(self.spread(0), self.space.size + 3 * self.space.order)
        values = self.coefficients @ self.space.monomials(t[None])[0]
        return iv.around(values, self.error + rounding)

    def mapped(self, matrix: IntervalMatrix) -> "TaylorModel":
        """The linear combinations `matrix @ self`."""
        noise = matrix.size @ self.noise + matrix.error @ self.norms.sum(axis=0)
        tail, known = matrix.size @ self.tail, matrix.times(self.range)
        coefficients = matrix.middle @ self.coefficients
        noise = iv.above(noise, self.space.order + 1)
        return self.of(self.space, coefficients, noise, tail + iv.TINY, known)

    def scaled(self, factor: np.ndarray) -> "TaylorModel":
        """Each model times a constant that lies in an interval."""
        (middle, radius), size = iv.center_radius(factor), iv.magnitude(factor)
        noise = size * self.noise + (radius + iv.EPS * size) * self.spread(0)
        coefficients = self.coefficients * np.reshape(middle, (-1, 1))
        tail, known = iv.above(size * self.tail, 1), iv.mul(self.range, factor)
        return self.of(self.space, coefficients, iv.above(noise, 3), tail, known)

    def shifted(self, term: np.ndarray) -> "TaylorModel":
        """Each model plus a constant that lies in an interval."""
        (middle, radius), coefficients = iv.center_radius(term), self.coefficients.copy()
        coefficients[:, 0] += middle
        noise = iv.above(self.noise + radius + iv.EPS * np.abs(coefficients[:, 0]), 2)
        return self.of(self.space, coefficients, noise, self.tail, iv.add(self.range, term))

    def dropped(self, other: "TaylorModel") -> np.ndarray:
        """A bound on the terms above the order in the product of the two polynomials."""
        inherited = self.noise * other.spread(0) + other.noise * self.spread(0)
        return iv.above(self._above_order(other) + inherited, (self.space.order + 2) ** 2)

    def _above_order(self, other: "TaylorModel") -> np.ndarray:
        mine = self.peaks()
        theirs = mine if other is self else other.peaks()
        return (((self.space.pair_degrees > self.space.order) @ theirs) * mine).sum(axis=0)

    def __neg__(self) -> "TaylorModel":
        return replace(self, coefficients=-self.coefficients, range=iv.neg(self.range))

    def __add__(self, other: "TaylorModel") -> "TaylorModel":
        rounding = iv.EPS * (self.norms + other.norms).sum(axis=0)
        noise, tail = self.noise + other.noise + rounding, self.tail + other.tail
        coefficients, known = (
            self.coefficients + other.coefficients,
            iv.add(self.range, other.range),
        )
        return self.of(self.space, coefficients, iv.above(noise, 2), iv.above(tail, 1), known)

    def __sub__(self, other: "TaylorModel") -> "TaylorModel":
        return self + -other

    def __mul__(self, other: "TaylorModel") -> "TaylorModel":
        known = iv.square(self.range) if other is self else iv.mul(self.range, other.range)
        coefficients = self.space.multiply(self.coefficients, other.coefficients)
        return self.of(self.space, coefficients, *self.product_errors(other), known)

    def product_errors(self, other: "TaylorModel") -> tuple[np.ndarray, np.ndarray]:
        """The noise and the tail of the product."""
        mine, steps = self.spread(0), (self.space.order + 2) ** 2
        inherited = self.noise * other.spread(0) + other.noise * mine
        rounding, dropped = _rounding(self.space, self.norms, other.norms), self._above_order(other)
        # f g - p q = (f - p) g + p (g - q), where |p| ≤ |f| + tail.
        mine = np.fmin(mine, iv.magnitude(self.range) + self.tail)
        tail = dropped + inherited + self.tail * iv.magnitude(other.range) + other.tail * mine
        return iv.above(inherited + rounding, steps), iv.above(tail, steps)


def _rounding(space: Space, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The rounding error of a product, from the norms of its factors."""
    is_kept = space.pair_degrees <= space.order
    rounding = is_kept * (space.terms[space.pair_degrees * is_kept] + 2) * iv.EPS
    return ((rounding @ b) * a).sum(axis=0)
