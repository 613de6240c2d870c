"""A program with linear and quadratic rows, as a table of its terms."""

from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyomo_robust.numerics.triplets import Triplets

ONE = 0  # the column whose value is 1
_CANCELLED = 1e-15  # a sum below this share of its terms is only their rounding


class Kind:
    """What is asked of a row: nothing, ≤ 0 or = 0. A cone is Σ z² − s² ≤ 0, with s ≥ 0.

    These are plain numbers, since NumPy is slow to compare an array with a member of an `Enum`.
    """

    FREE = 0
    INEQUALITY = 1
    EQUALITY = 2
    CONE = 3


class Monomials(NamedTuple):
    """Row `row[k]` has the term `factor[k] · x[first[k]] · x[second[k]]`.

    A linear term has `second` ONE, and a constant has both.
    """

    row: np.ndarray
    first: np.ndarray
    second: np.ndarray
    factor: np.ndarray

    def where(self, mask: np.ndarray) -> "Monomials":
        """Some of the terms."""
        chosen = mask.nonzero()[0] if mask.dtype == bool else mask
        row, first, second, factor = self
        return Monomials(row[chosen], first[chosen], second[chosen], factor[chosen])

    def at(self, x: np.ndarray) -> np.ndarray:
        """The value of each term."""
        return self.factor * x[self.first] * x[self.second]

    def ordered(self) -> "Monomials":
        """The same terms, each with the larger of its columns first."""
        row, first, second, factor = self
        return Monomials(row, np.maximum(first, second), np.minimum(first, second), factor)

    def merged(self) -> "Monomials":
        """The same sums with like terms added up, in the order of the rows."""
        if not len(self.row):
            return self
        terms = self.ordered()
        terms = terms.where(np.lexsort((terms.second, terms.first, terms.row)))
        differs = [index[1:] != index[:-1] for index in terms[:3]]
        starts = np.concatenate([[True], differs[0] | differs[1] | differs[2]]).nonzero()[0]
        totals = np.add.reduceat(terms.factor, starts)
        # What is left of a cancellation is rounding, which scaling would take for data.
        real = abs(totals) > _CANCELLED * np.add.reduceat(abs(terms.factor), starts)
        return terms.where(starts)._replace(factor=totals).where(real | ~np.isfinite(totals))


def terms_of(
    row: ArrayLike, first: ArrayLike, factor: ArrayLike, second: ArrayLike = ONE
) -> Monomials:
    """Terms from arrays or single numbers."""
    shape = np.broadcast(row, first, second, factor).shape
    indices, factors = np.empty((3, *shape), dtype=int), np.empty(shape)
    indices[0], indices[1], indices[2], factors[...] = row, first, second, factor
    flat = indices.reshape(3, -1)
    return Monomials(flat[0], flat[1], flat[2], factors.ravel())


_NO_TERMS = terms_of([], [], [])


def joined(parts: list[Monomials]) -> Monomials:
    """All these terms."""
    return Monomials(*map(np.concatenate, zip(_NO_TERMS, *parts)))


class Bounds(NamedTuple):
    """The finite bounds, as rows `sign · x[column] ≤ side`. A fixed column has one equality."""

    column: np.ndarray
    sign: np.ndarray
    side: np.ndarray
    is_equality: np.ndarray


class ConicProgram:
    """Columns with bounds, and rows that are sums of `Monomials`. Both come in named batches.

    The free rows add up to the objective, which is minimised.
    """

    def __init__(self) -> None:
        self.width, self.height = 1, 0
        self.column_names: list[tuple[str, np.ndarray]] = []
        self.row_names: list[tuple[str, np.ndarray]] = []
        self._lower, self._upper, self._integer = (
            [np.array([1.0])],
            [np.array([1.0])],
            [np.zeros(1, bool)],
        )
        self._kinds = [np.zeros(0, int)]
        self._terms: list[Monomials] = []
        self._cancelled = [np.zeros(0)]
        self._is_merged = False

    def add_columns(
        self,
        name: str,
        count: int,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        integer: ArrayLike = False,
    ) -> np.ndarray:
        """New columns, and their indices."""
        columns = np.arange(self.width, self.width + count)
        self.width += count
        self.column_names.append((name, columns))
        self._lower.append(_filled(count, lower, float))
        self._upper.append(_filled(count, upper, float))
        self._integer.append(_filled(count, integer, bool))
        return columns

    def add_rows(self, name: str, count: int, kind: ArrayLike) -> np.ndarray:
        """New rows, as yet empty, and their indices."""
        rows = np.arange(self.height, self.height + count)
        self.height += count
        self.row_names.append((name, rows))
        self._kinds.append(_filled(count, kind, int))
        self._cancelled.append(np.zeros(count))
        return rows

    def add(
        self, row: ArrayLike, first: ArrayLike, factor: ArrayLike, second: ArrayLike = ONE
    ) -> None:
        """Add terms to rows."""
        self._terms.append(terms_of(row, first, factor, second))
        self._is_merged = False

    def add_matrix(self, rows: np.ndarray, columns: np.ndarray, matrix: Triplets) -> None:
        """Add `matrix @ x[columns]` to these rows."""
        ones = np.zeros(len(matrix.data), dtype=int)
        self._terms.append(Monomials(rows[matrix.rows], columns[matrix.columns], ones, matrix.data))
        self._is_merged = False

    @property
    def entries(self) -> Monomials:
        """All terms, `ordered`. Like terms may not have been added up, which saves a sort."""
        return self._terms[0] if self._is_merged else joined(self._terms).ordered()

    @property
    def terms(self) -> Monomials:
        """All terms, merged."""
        if not self._is_merged:
            self._terms, self._is_merged = [joined(self._terms).merged()], True
        return self._terms[0]

    @property
    def lower(self) -> np.ndarray:
        """The columns' lower bounds."""
        return _whole(self._lower)

    @property
    def upper(self) -> np.ndarray:
        """The columns' upper bounds."""
        return _whole(self._upper)

    @property
    def bounds(self) -> Bounds:
        """The upper bounds, and then the lower ones."""
        lower, upper = self.lower[1:], self.upper[1:]
        is_fixed = lower == upper
        above, below = (upper != np.inf).nonzero()[0], ((lower != -np.inf) & ~is_fixed).nonzero()[0]
        columns, signs = np.concatenate([above, below]), np.ones(len(above) + len(below))
        signs[len(above) :] = -1.0
        sides = np.concatenate([upper[above], -lower[below]])
        return Bounds(columns + 1, signs, sides, is_fixed[columns])

    @property
    def integer(self) -> np.ndarray:
        """A mask of the integer columns."""
        return _whole(self._integer)

    @property
    def has_integers(self) -> bool:
        return any(map(np.count_nonzero, self._integer))

    @property
    def kinds(self) -> np.ndarray:
        """The `Kind` of each row."""
        return _whole(self._kinds)

    @property
    def cancelled(self) -> np.ndarray:
        """For each row, the size of the numbers that were added up to its constant, if known."""
        return _whole(self._cancelled)

    def changed(self, terms: Monomials | None = None, **arrays: np.ndarray) -> "ConicProgram":
        """A copy, with other `terms`, `lower`, `upper`, `integer`, `kinds` or `cancelled`."""
        other = copy(self)
        other.__dict__ = {name: copy(part) for name, part in self.__dict__.items()}
        other.__dict__.update({f"_{name}": [array] for name, array in arrays.items()})
        if terms is not None:
            other._terms, other._is_merged = [terms], False
        return other

    def sums(self, entries: np.ndarray) -> np.ndarray:
        """For each row, the sum of these numbers over its terms."""
        return np.bincount(self.terms.row, entries, self.height).astype(float)

    def excess(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By how much each row fails at x, and the size of its terms; for a cone, as a norm."""
        entries = self.terms.at(x)
        above, below = self.sums(np.maximum(entries, 0)), self.sums(np.maximum(-entries, 0))
        for part in (above, below):
            np.sqrt(part, out=part, where=self.kinds == Kind.CONE)
        excess = np.where(self.kinds == Kind.EQUALITY, abs(above - below), above - below)
        return np.where(self.kinds == Kind.FREE, 0.0, np.maximum(excess, 0)), above + below


def _filled(count: int, entries: ArrayLike, kind: type) -> np.ndarray:
    """As `np.full`, which takes twice as long for the few entries of a small subproblem."""
    array: np.ndarray = np.empty(count, kind)
    array[:] = entries
    return array


def _whole(parts: list[np.ndarray]) -> np.ndarray:
    if len(parts) > 1:
        parts[:] = [np.concatenate(parts)]
    return parts[0]
