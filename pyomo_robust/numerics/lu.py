"""LU factors of the state Jacobian, in an order that follows its block-triangular structure.

A discretised model is block triangular, with one block for each finite element. Only the diagonal
blocks are factorised, so time and memory grow in proportion to the number of elements.
"""

from copy import copy
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu

from pyomo_robust.errors import EvaluationError
from pyomo_robust.numerics.triplets import Triplets, maxima, sums

DENSE = 80  # up to this size, dense factors are the faster
STAGE = 500  # smaller blocks are factorised together
MANY_SIDES = 8  # of a solve, among which it pays to look for zero ones


class Singular(EvaluationError):
    """The Jacobian has no inverse."""

    def __init__(self) -> None:
        super().__init__("the Jacobian of the equations in the states is singular")


class Pattern:
    """A fixed sparsity pattern, which turns lists of entries into matrices. Repeats add up."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        keys, self.position = np.unique(rows * shape[1] + columns, return_inverse=True)
        indices = (keys % max(shape[1], 1)).astype(np.int32)
        indptr = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1]).astype(np.int32)
        self._empty = sparse.csr_array((np.zeros(len(keys)), indices, indptr), shape)
        self._empty_transposed = self._empty.T

    def matrix(self, entries: np.ndarray, transposed: bool = False) -> Any:
        """The matrix with these entries, by rows; or its transpose, by columns."""
        # A copy skips SciPy's checks, which take longer than factorising a small block.
        matrix = copy(self._empty_transposed if transposed else self._empty)
        matrix.data = sums(self.position, entries, len(matrix.data))
        return matrix


def blocks(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """A label for each unknown, such that equation k reads no unknown with a higher one than k."""
    graph = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    labels = csgraph.connected_components(graph, connection="strong")[1]
    # SciPy numbers the components in this order, but does not promise to.
    return labels if (labels[rows] >= labels[columns]).all() else np.zeros(size, dtype=int)


def stages(labels: np.ndarray, least: int) -> list[np.ndarray]:
    """The unknowns in the order of solving, cut between blocks into runs of at least this size."""
    order = np.argsort(labels, kind="stable")
    cuts = [0]
    for end in (np.flatnonzero(np.diff(labels[order])) + 1).tolist():
        if end - cuts[-1] >= least:
            cuts.append(end)
    return np.split(order, cuts[1:])


def _sparsest_order(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """An order of a pattern's columns in which its factors stay sparse, whatever the pivots."""
    # SuperLU tells its order only with factors. A dominant diagonal makes sure that they exist.
    entries = np.where(rows == columns, np.bincount(rows)[rows], 0.5)
    regular = Triplets(rows, columns, entries, (size, size)).csc()
    return np.argsort(splu(regular, relax=1, panel_size=1).perm_c)


class DenseLU:
    """The factors of a small matrix."""

    def __init__(self, matrix: np.ndarray) -> None:
        # Pivoting needs equations of like size.
        largest = np.abs(matrix).max(axis=1, keepdims=True)
        if not largest.all():
            raise Singular
        self.scale = 1 / largest
        self.factors, self.pivots, info = lapack.dgetrf(matrix * self.scale)
        if info:
            raise Singular

    def solve(self, right: np.ndarray) -> np.ndarray:
        """J⁻¹ right, for a matrix with one right-hand side in each column."""
        return lapack.dgetrs(self.factors, self.pivots, right * self.scale)[0]

    def solve_transposed(self, right: np.ndarray) -> np.ndarray:
        """J⁻ᵀ right."""
        return lapack.dgetrs(self.factors, self.pivots, right, trans=1)[0] * self.scale

    def signs(self) -> np.ndarray:
        """The sign of the determinant, as the one entry of an array."""
        swaps = np.count_nonzero(self.pivots != np.arange(len(self.pivots)))
        return np.array([(-1) ** (swaps + np.count_nonzero(self.factors.diagonal() < 0))])


class Stage(NamedTuple):
    """The factors of one diagonal block, and the `coupling` to the unknowns `earlier`."""

    part: slice
    factors: SuperLU
    earlier: np.ndarray
    coupling: sparse.csr_array
    transposed_coupling: sparse.csc_array


class StagedLU:
    """The factors of a matrix that is block triangular when its unknowns are in this order.

    Each equation has been multiplied by its `scale`.
    """

    def __init__(self, order: np.ndarray, scale: np.ndarray, parts: list[Stage]) -> None:
        self.order, self.scale, self.parts = order, scale, parts

    def solve(self, right: np.ndarray) -> np.ndarray:
        """J⁻¹ right, by forward substitution over the stages."""
        work = (right * self.scale).take(self.order, axis=0)
        for part, factors, earlier, coupling, _ in self.parts:
            side = work[part]
            if len(earlier):
                side -= coupling @ work.take(earlier, axis=0)
            # A control does not act on the time before it.
            if side.shape[1] < MANY_SIDES or (live := side.any(axis=0)).all():
                side[:] = factors.solve(side)
            else:
                side[:, live] = factors.solve(side[:, live])
        return self._restore(work)

    def solve_transposed(self, right: np.ndarray) -> np.ndarray:
        """J⁻ᵀ right, by backward substitution."""
        work = right[self.order]
        for part, factors, earlier, _, transposed in reversed(self.parts):
            work[part] = factors.solve(work[part], "T")
            if len(earlier):
                work[earlier] -= transposed @ work[part]
        return self._restore(work) * self.scale

    def signs(self) -> np.ndarray:
        """The sign of each stage's determinant."""
        target, negative = np.empty(len(self.order), dtype=int), []
        for part, factors, *_ in self.parts:
            target[part.start + factors.perm_r] = part.start + factors.perm_c
            negative.append(factors.U.diagonal() < 0)
        # A cycle of k places is k - 1 swaps. Each place finds the least of its cycle by doubling.
        least = places = np.arange(len(target))
        for _ in range(len(target).bit_length()):
            least, target = np.minimum(least, least[target]), target[target]
        flips = (least != places).astype(int) + np.concatenate(negative)
        return (-1) ** np.add.reduceat(flips, [part.start for part, *_ in self.parts])

    def _restore(self, work: np.ndarray) -> np.ndarray:
        result = np.empty(work.shape)
        result[self.order] = work
        return result


Factors = DenseLU | StagedLU


class Factorizer:
    """Factorises square matrices of one pattern, whose diagonal is full. It analyses that once."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int) -> None:
        """Each stage's `plan` has its entries within and to the left, and their two patterns."""
        self.size = size
        self.flat = rows * size + columns
        if size <= DENSE:
            return
        labels = blocks(rows, columns, size)
        runs = stages(labels, STAGE)
        self.order, self.rows, self.plan = np.concatenate(runs), rows, []
        place = np.argsort(self.order)
        by_row, ends = np.argsort(place[rows], kind="stable"), np.cumsum(list(map(len, runs)))
        owns = np.split(by_row, np.searchsorted(place[rows[by_row]], ends))
        self.is_inner = np.zeros(len(rows), dtype=bool)
        known: dict[bytes, tuple[np.ndarray, Pattern]] = {}  # finite elements repeat their pattern
        for run, end, own in zip(runs, ends, owns):
            n, start = len(run), end - len(run)
            self.is_inner[own] = place[columns[own]] >= start
            inner, left = own[self.is_inner[own]], own[~self.is_inner[own]]
            i, j = place[rows[inner]] - start, place[columns[inner]] - start
            if (key := (i * n + j).tobytes()) not in known:
                order = _sparsest_order(i, j, n)
                # With the later blocks first, no pivot can leave its block. So rounding does not
                # leak backwards, and a state that is exactly zero stays so.
                order = order[np.argsort(-labels[run[order]], kind="stable")]
                rank = np.argsort(order)
                known[key] = order, Pattern(rank[j], rank[i], (n, n))
            order, diagonal = known[key]
            self.order[start:end], place[run[order]] = run[order], np.arange(start, end)
            earlier, compact = np.unique(place[columns[left]], return_inverse=True)
            coupling = Pattern(place[rows[left]] - start, compact, (n, len(earlier)))
            self.plan.append((slice(start, end), inner, diagonal, left, earlier, coupling))

    def __call__(self, entries: np.ndarray) -> Factors:
        """The factors of the matrix with these entries."""
        if not np.isfinite(entries).all():
            raise EvaluationError("the equations have no finite derivatives in the states")
        if self.size <= DENSE:
            return DenseLU(np.bincount(self.flat, entries, self.size**2).reshape(self.size, -1))
        # Pivoting needs equations of like size.
        largest = maxima(self.rows, np.abs(entries) * self.is_inner, self.size)
        if not largest.all():
            raise Singular
        entries, parts = entries / largest[self.rows], []
        for part, inner, diagonal, left, earlier, coupling in self.plan:
            block = diagonal.matrix(entries[inner], transposed=True)
            try:
                factors = splu(block, "NATURAL", relax=1, panel_size=1)
            except RuntimeError:
                raise Singular from None
            both = coupling.matrix(entries[left]), coupling.matrix(entries[left], transposed=True)
            parts.append(Stage(part, factors, earlier, *both))
        return StagedLU(self.order, 1 / largest[:, None], parts)
