"""A program with linear and quadratic rows, as a table of its terms."""

from copy import copy
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

ONE = 0  # the column whose value is 1


class NotConic(Exception):
    """The counterpart is not a convex quadratic or conic program of workable size."""


class Kind(IntEnum):
    """What is asked of a row. A cone is an inequality Σ z² − s² ≤ 0, with s ≥ 0."""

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
        return Monomials(*[part[chosen] for part in self])

    def at(self, x: np.ndarray) -> np.ndarray:
        """The value of each term."""
        return self.factor * x[self.first] * x[self.second]

    def merged(self) -> "Monomials":
        """The same sums with like terms added up, in the order of the rows."""
        if not len(self.row):
            return self
        ends = np.maximum(self.first, self.second), np.minimum(self.first, self.second)
        terms = Monomials(self.row, *ends, self.factor).where(np.lexsort((*ends[::-1], self.row)))
        differs = [index[1:] != index[:-1] for index in terms[:3]]
        starts = np.concatenate([[True], differs[0] | differs[1] | differs[2]]).nonzero()[0]
        totals = np.add.reduceat(terms.factor, starts)
        # What is left of a cancellation is rounding, which scaling would take for data.
        real = abs(totals) > 1e-15 * np.add.reduceat(abs(terms.factor), starts)
        return terms.where(starts)._replace(factor=totals).where(real)


def terms_of(
    row: ArrayLike, first: ArrayLike, factor: ArrayLike, second: ArrayLike = ONE
) -> Monomials:
    """Terms from arrays or single numbers."""
    shape = np.broadcast(row, first, second, factor).shape
    indices = (np.full(shape, index, dtype=int) for index in (row, first, second))
    return Monomials(*(part.ravel() for part in (*indices, np.full(shape, factor, dtype=float))))


_NO_TERMS = terms_of([], [], [])


def joined(parts: list[Monomials]) -> Monomials:
    """All these terms."""
    return Monomials(*map(np.concatenate, zip(_NO_TERMS, *parts)))


def matches(keys: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, j) with `wanted[i] == keys[j]`."""
    order = np.argsort(keys, kind="stable")
    starts, ends = keys[order].searchsorted(wanted), keys[order].searchsorted(wanted, "right")
    counts = ends - starts
    i = np.repeat(np.arange(len(wanted)), counts)
    return i, order[np.arange(len(i)) + (ends - np.cumsum(counts))[i]]


class ConicProgram:
    """Columns with bounds, and rows that are sums of `Monomials`. Both come in named batches."""

    def __init__(self) -> None:
        self.width, self.height = 1, 0
        self.column_names: list[tuple[str, np.ndarray]] = []
        self.row_names: list[tuple[str, np.ndarray]] = []
        self._lower, self._upper, self._integer = [np.ones(1)], [np.ones(1)], [np.zeros(1, bool)]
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
        self._lower.append(np.full(count, lower, dtype=float))
        self._upper.append(np.full(count, upper, dtype=float))
        self._integer.append(np.full(count, integer, dtype=bool))
        return columns

    def add_rows(self, name: str, count: int, kind: ArrayLike) -> np.ndarray:
        """New rows, as yet empty, and their indices."""
        rows = np.arange(self.height, self.height + count)
        self.height += count
        self.row_names.append((name, rows))
        self._kinds.append(np.full(count, kind, dtype=int))
        self._cancelled.append(np.zeros(count))
        return rows

    def add(
        self, row: ArrayLike, first: ArrayLike, factor: ArrayLike, second: ArrayLike = ONE
    ) -> None:
        """Add terms to rows."""
        self._terms.append(terms_of(row, first, factor, second))
        self._is_merged = False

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
    def integer(self) -> np.ndarray:
        """A mask of the integer columns."""
        return _whole(self._integer)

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


def _whole(parts: list[np.ndarray]) -> np.ndarray:
    if len(parts) > 1:
        parts[:] = [np.concatenate(parts)]
    return parts[0]
