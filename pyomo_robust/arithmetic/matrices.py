"""Sparse matrices of intervals.

An entry that is stored stays stored, even if it is zero: 0 log x is undefined where log x is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_robust.arithmetic import intervals as iv


def matches(keys: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair (k, j) with `starts[keys[k]]` ≤ j < `starts[keys[k] + 1]`."""
    first, counts = starts[keys], starts[keys + 1] - starts[keys]
    owners = np.arange(len(keys)).repeat(counts)
    return owners, np.arange(len(owners)) + (first + counts - counts.cumsum())[owners]


@dataclass(frozen=True, eq=False)
class IntervalMatrix:
    """The entry at (`rows[k]`, `columns[k]`) lies in `values[:, k]`. They are sorted by row."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def summed(
        cls, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, int]
    ) -> "IntervalMatrix":
        """The matrix in which the values at one position add up."""
        width = max(shape[1], 1)
        keys, index = np.unique(rows * width + columns, return_inverse=True)
        return cls(keys // width, keys % width, iv.sum_by(values, index, len(keys)), shape)

    def __getstate__(self) -> dict[str, object]:
        return {name: self.__dict__[name] for name in self.__dataclass_fields__}

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each row's entries begin, and where the last row's end."""
        return self.rows.searchsorted(np.arange(self.shape[0] + 1))

    def with_entries(self, entries: np.ndarray) -> sparse.csr_array:
        """A matrix of numbers in the same pattern."""
        return sparse.csr_array((entries, self.columns, self.starts), shape=self.shape)

    @cached_property
    def middle(self) -> sparse.csr_array:
        """A matrix of numbers inside."""
        return self.with_entries(iv.center_radius(self.values)[0])

    @cached_property
    def size(self) -> sparse.csr_array:
        """The largest absolute value of each entry, with room for the rounding of a product."""
        return self.with_entries(iv.magnitude(self.values) * (1 + self._rounding))

    @cached_property
    def error(self) -> sparse.csr_array:
        """`middle @ x`, as it is computed, is within `error @ |x|` of any true product."""
        middle, radius = iv.center_radius(self.values)
        return self.with_entries(radius * (1 + self._rounding) + np.abs(middle) * self._rounding)

    @cached_property
    def _rounding(self) -> np.ndarray:
        return (np.diff(self.starts)[self.rows] + 3) * iv.EPS

    @cached_property
    def T(self) -> "IntervalMatrix":
        """The transpose."""
        order = np.argsort(self.columns, kind="stable")
        shape = self.shape[1], self.shape[0]
        return IntervalMatrix(self.columns[order], self.rows[order], self.values[:, order], shape)

    def take_rows(self, rows: np.ndarray) -> "IntervalMatrix":
        """These rows, in this order."""
        owners, entries = matches(rows, self.starts)
        shape = len(rows), self.shape[1]
        return IntervalMatrix(owners, self.columns[entries], self.values[:, entries], shape)

    def take_columns(self, columns: np.ndarray) -> "IntervalMatrix":
        """These columns, all different, in this order."""
        position = np.full(self.shape[1], -1)
        position[columns] = np.arange(len(columns))
        new = position[self.columns]
        keep = new >= 0
        shape = self.shape[0], len(columns)
        return IntervalMatrix(self.rows[keep], new[keep], self.values[:, keep], shape)

    def lone_columns(self, rows: np.ndarray) -> np.ndarray:
        """The column of each of these rows that has just one entry."""
        return self.columns[self.starts[rows[np.diff(self.starts)[rows] == 1]]]

    def __add__(self, other: "IntervalMatrix") -> "IntervalMatrix":
        rows, columns = np.append(self.rows, other.rows), np.append(self.columns, other.columns)
        return self.summed(rows, columns, np.hstack([self.values, other.values]), self.shape)

    def __matmul__(self, other: "IntervalMatrix") -> "IntervalMatrix":
        mine, theirs = matches(self.columns, other.starts)
        products = iv.mul(self.values[:, mine], other.values[:, theirs])
        shape = self.shape[0], other.shape[1]
        return self.summed(self.rows[mine], other.columns[theirs], products, shape)

    def times(self, x: np.ndarray) -> np.ndarray:
        """The product with a vector of intervals."""
        terms = iv.mul(self.values, x[:, self.columns])
        padded = terms + np.abs(terms) * self._rounding * np.array([[-1.0], [1.0]])
        return np.array([np.bincount(self.rows, end, self.shape[0]) for end in padded], dtype=float)
