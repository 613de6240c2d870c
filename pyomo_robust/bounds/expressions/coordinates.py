"""The values that are affine in a region's unit coordinates t: parameters, and linear states."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.geometry.region import Region, per_region

TALL, MAX_TALL_DIM = 64, 64


@dataclass(frozen=True, eq=False)
class Coordinates:
    """v(t) = center + matrix t + e(t), where e is affine and |e| ≤ slack on the cube [-1, 1]^dim.

    The first `params` values are the parameters; e has no slope where their `matrix` has no entry.
    `lower ≤ v ≤ upper` on the cube. These are finite only for a value that runs from one of them
    exactly to the other as a single coordinate runs from -1 to 1.
    """

    center: np.ndarray
    matrix: sparse.csr_array
    slack: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    params: int

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.matrix.shape[1]

    @cached_property
    def reach(self) -> np.ndarray:
        """A bound on |matrix t|."""
        counts = np.diff(self.matrix.indptr)
        rows = np.arange(len(counts)).repeat(counts)
        return iv.above(np.bincount(rows, np.abs(self.matrix.data), len(counts)), counts)

    @cached_property
    def dense(self) -> np.ndarray:
        """`matrix` as an array."""
        return self.matrix.toarray()

    @cached_property
    def _operators(self) -> tuple[Any, Any]:
        matrix = self.dense if self.matrix.shape[0] * self.dim < 10_000 else self.matrix
        return matrix, abs(matrix)

    @cached_property
    def _error(self) -> np.ndarray:
        """The slack, and the rounding of `box`."""
        counts = np.diff(self.matrix.indptr)
        rounding = iv.allowance(np.abs(self.center) + self.reach + self.slack, counts + 2)
        return (self.slack + np.where(counts > 0, rounding, 0.0))[:, None]

    @cached_property
    def _ends(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values with exact ends, the coordinate of each, and the sign of its slope."""
        exact = np.flatnonzero(np.isfinite(self.lower) & (np.diff(self.matrix.indptr) > 0))
        entries = self.matrix.indptr[exact]
        return exact, self.matrix.indices[entries], np.sign(self.matrix.data[entries])[:, None]

    @cached_property
    def _slopes(self) -> np.ndarray:
        """∂v/∂t, with shape (2, dim, values, 1)."""
        moves = self.dense != 0
        moves[self.params :] = True
        return iv.around(self.dense.T, moves.T * self.slack)[..., None]

    def at(self, t: np.ndarray) -> np.ndarray:
        """The values in floating point, with a column for each row of t."""
        values = self.center[:, None] + self._operators[0] @ t.T
        return np.minimum(np.maximum(values, self.lower[:, None]), self.upper[:, None])

    def box(self, cells: np.ndarray) -> np.ndarray:
        """The range of the values on `cells` (2, cells, dim), with shape (2, values, cells)."""
        cell = cells.transpose(0, 2, 1)
        middle, radius = iv.center_radius(cell)
        matrix, size = self._operators
        box = iv.around(self.center[:, None] + matrix @ middle, size @ radius + self._error)
        least, most = self.lower[:, None], self.upper[:, None]
        exact, columns, signs = self._ends
        position = iv.ordered(cell[:, columns] * signs)
        box[0, exact] = np.where(position[0] == 1, most[exact], box[0, exact])
        box[1, exact] = np.where(position[1] == -1, least[exact], box[1, exact])
        return np.minimum(np.maximum(box, least), most)

    def jets(self, cells: np.ndarray, order: int) -> np.ndarray:
        """The jets of the values on each cell, with shape (2, components, values, cells)."""
        box = self.box(cells)
        if not order:
            return box[:, None]
        result = np.empty((2, 1 + self.dim, *box.shape[1:]))
        result[:, 0], result[:, 1:] = box, self._slopes
        return result

    @cached_property
    def is_tall(self) -> bool:
        """Whether the values are many, and the coordinates few: each row has copies of its own."""
        return len(self.center) >= max(TALL, 4 * self.dim) and 0 < self.dim <= MAX_TALL_DIM

    @cached_property
    def _end_sides(self) -> tuple[np.ndarray, np.ndarray]:
        """For each value the coordinate and the sign of `_ends`, which is zero if it has none."""
        exact, columns, signs = self._ends
        sides, directions = np.zeros(len(self.center), dtype=int), np.zeros(len(self.center))
        sides[exact], directions[exact] = columns, signs[:, 0]
        return sides, directions

    def at_pairs(self, t: np.ndarray, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Value `values[k]` at `t[points[k]]`, in floating point."""
        found = self.center[values] + np.einsum("kd,kd->k", self.dense[values], t[points])
        return np.minimum(np.maximum(found, self.lower[values]), self.upper[values])

    def jets_of_pairs(
        self, boxes: np.ndarray, order: int, values: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        """The jet of value `values[k]` on the box `boxes[:, cells[k]]`, for each k."""
        middle, radius = iv.center_radius(boxes[:, cells])
        slopes, least, most = self.dense[values], self.lower[values], self.upper[values]
        reach = np.einsum("kd,kd->k", np.abs(slopes), radius) + self._error[values, 0]
        box = iv.around(self.center[values] + np.einsum("kd,kd->k", slopes, middle), reach)
        sides, signs = (part[values] for part in self._end_sides)
        position = iv.ordered(boxes[:, cells, sides] * signs)
        box = np.where(position == [[1], [-1]], [most, least], box)
        box = np.minimum(np.maximum(box, least), most)[:, None]
        return np.concatenate([box, self._slopes[:, :, values, 0]], axis=1) if order else box

    def extended(self, center: np.ndarray, matrix: np.ndarray, slack: np.ndarray) -> "Coordinates":
        """These values, followed by some states."""
        far = np.full(len(center), np.inf)
        return Coordinates(
            np.concatenate([self.center, center]),
            sparse.vstack([self.matrix, sparse.csr_array(matrix)], format="csr"),
            np.concatenate([self.slack, slack]),
            np.concatenate([self.lower, -far]),
            np.concatenate([self.upper, far]),
            self.params,
        )


@per_region
def parameters(region: Region) -> Coordinates:
    """The parameters of a region.

    The centre and half-width of a box are rounded, so they miss its bounds by an ulp or so. The
    bounds are what the user gave: where they agree with center ± half, they define the map.
    """
    matrix = sparse.csr_array(region.matrix, copy=True)
    matrix.eliminate_zeros()
    center, counts = np.asarray(region.center, dtype=float), np.diff(matrix.indptr)
    half = np.zeros(len(center))
    half[counts == 1] = np.abs(matrix.data[matrix.indptr[:-1][counts == 1]])
    miss = np.maximum(np.abs(center - half - region.lower), np.abs(center + half - region.upper))
    rounding = iv.EPS * (np.abs(center) + half)
    exact = (counts == 1) & (miss <= 4 * rounding)
    lower = np.where(exact, region.lower, np.where(counts == 0, center, -np.inf))
    upper = np.where(exact, region.upper, np.where(counts == 0, center, np.inf))
    slack = np.where(exact, miss + rounding + iv.TINY, 0.0)
    return Coordinates(center, matrix, slack, lower, upper, len(center))
