"""Solve a sparse system for one right-hand side, or for thousands. Nothing here is rigorous."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import splu

from pyomo_robust.numerics.triplets import maxima

SOLVE_WORK = 0.05  # of one entry of the factors, for one right-hand side
PANEL_GAIN, PANEL_WORK = 5.0, 800.0  # how much faster panels are, and the work to set up one row
HEIGHT, WIDTH = 32, 512  # the rows of a panel, and the right-hand sides that are solved at once


class Factors:
    """The LU factors of a sparse matrix. Raises `RuntimeError` if it is singular."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        counts = np.diff(matrix.indptr)
        largest = maxima(np.arange(len(counts)).repeat(counts), np.abs(matrix.data), len(counts))
        if not (np.isfinite(largest) & (largest > 0)).all():
            raise RuntimeError("singular")
        self.scale = 1 / largest
        indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        entries = matrix.data * self.scale.repeat(counts)
        self.lu = splu(sparse.csr_array((entries, *indices), shape=matrix.shape).tocsc())

    def work(self, sides: int) -> float:
        """The work of solving for this many right-hand sides."""
        plain = SOLVE_WORK * self.lu.nnz * sides
        return min(plain, plain / PANEL_GAIN + PANEL_WORK * len(self.scale))

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """The solution for a vector, or for each column of a matrix."""
        if sides.ndim == 2 and self._suits_panels(sides.shape[1]):
            return self.panels.solve(sides)
        return self.lu.solve((sides.T * self.scale).T)

    def inverse(self) -> np.ndarray:
        """An X such that X J is close to the identity."""
        lu, size = self.lu, len(self.scale)
        if not self._suits_panels(size):
            return lu.solve(np.eye(size), "T").T * self.scale
        transposed = Panels(lu.U.T, lu.L.T, lu.perm_c, lu.perm_r, np.ones(size))
        return transposed.solve(np.eye(size)).T * self.scale

    def _suits_panels(self, sides: int) -> bool:
        return self.work(sides) < SOLVE_WORK * self.lu.nnz * sides

    @cached_property
    def panels(self) -> "Panels":
        """The factors for many right-hand sides."""
        lu = self.lu
        return Panels(lu.L.tocsr(), lu.U.tocsr(), lu.perm_r, lu.perm_c, self.scale)


class Panels:
    """Both triangular solves as products of dense matrices, where SuperLU takes a side at a time.

    Row k of the sides, times `scale[k]`, is the factors' row `into[k]`. Row k of the solution is
    their row `back[k]`.
    """

    def __init__(
        self,
        lower: sparse.csr_array,
        upper: sparse.csr_array,
        into: np.ndarray,
        back: np.ndarray,
        scale: np.ndarray,
    ) -> None:
        self.order, self.back, starts = np.argsort(into), back, range(0, len(back), HEIGHT)
        self.scale = scale[self.order, None]
        self.steps = [_panel(lower, start, True) for start in starts]
        self.steps += [_panel(upper, start, False) for start in reversed(starts)]

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """The solution for each column."""
        result = np.empty(sides.shape)
        for start in range(0, sides.shape[1], WIDTH):
            part = sides[self.order, start : start + WIDTH] * self.scale
            for rows, columns, panel in self.steps:
                part[rows] = panel @ part[columns]
            result[:, start : start + WIDTH] = part[self.back]
        return result


def _panel(
    factor: sparse.csr_array, start: int, is_lower: bool
) -> tuple[slice, np.ndarray, np.ndarray]:
    """Some rows, the rows that they read, and the matrix that gives their part of the solution.

    It reads the sides in the rows themselves, and the solution in the others.
    """
    rows = slice(start, min(start + HEIGHT, factor.shape[0]))
    part = factor[rows]
    columns, places = np.unique(part.indices, return_inverse=True)
    shape, is_own = (part.shape[0], len(columns)), (start <= columns) & (columns < rows.stop)
    panel = -sparse.csr_array((part.data, places, part.indptr), shape=shape).toarray()
    diagonal, panel[:, is_own] = -panel[:, is_own], np.eye(shape[0])
    return rows, columns, solve_triangular(diagonal, panel, lower=is_lower, check_finite=False)
