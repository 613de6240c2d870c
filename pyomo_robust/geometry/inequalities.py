"""A region as inequalities B(t) ≤ 0: their values, their derivatives, and their smooth form."""

from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from pyomo_robust.geometry.region import Convex, Norm, Region, per_region

# Up to this many entries a dense product is faster than a sparse one.
DENSE = 20_000
Operator: TypeAlias = np.ndarray | sparse.csr_array


class ConvexRows:
    """The rows g(center + matrix t) of a `Convex`, as functions of t."""

    def __init__(self, convex: Convex, center: np.ndarray, matrix: np.ndarray) -> None:
        from pyomo_robust.evaluation.functions import Functions

        self.functions = Functions(convex.program)
        self.convex, self.center, self.matrix = convex, center, matrix
        self.size = convex.program.size
        self.column = np.full(len(convex.values), -1)
        self.column[convex.slots] = np.arange(len(center))
        # Where to evaluate: rounding must not carry w past a bound, where g may be undefined.
        self.bounds: tuple[np.ndarray | float, np.ndarray | float] = (-np.inf, np.inf)

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """The values, for one point or a batch; NaN where a row is undefined."""
        if t.ndim == 2 and not len(t):
            return np.zeros((0, self.size))
        return self.functions(self._values(t))

    def jacobian(self, t: np.ndarray) -> np.ndarray:
        """The first derivatives, for one point or a batch."""
        rows, slots = self._first
        entries = self.functions.jacobian(self._values(t))
        result = np.zeros((*t.shape[:-1], self.size, len(self.center) + 1))
        np.add.at(result, (..., rows, self.column[slots]), entries)  # type: ignore[arg-type]
        with np.errstate(invalid="ignore", over="ignore"):
            return result[..., :-1] @ self.matrix

    def hessian(self, t: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The second derivatives of the weighted sum, for one point or a batch."""
        rows, first, second = self._second
        weights = weights[..., rows]
        entries = np.where(weights != 0, self.functions.hessian(self._values(t)), 0.0) * weights
        result = np.zeros((*t.shape[:-1], len(self.center) + 1, len(self.center) + 1))
        np.add.at(result, (..., self.column[first], self.column[second]), entries)  # type: ignore[arg-type]
        with np.errstate(invalid="ignore", over="ignore"):
            return self.matrix.T @ result[..., :-1, :-1] @ self.matrix

    @cached_property
    def _first(self) -> tuple[np.ndarray, np.ndarray]:
        return self.functions.jacobian_pattern()

    @cached_property
    def _second(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.functions.hessian_pattern()

    def _values(self, t: np.ndarray) -> np.ndarray:
        values = np.empty((*t.shape[:-1], len(self.convex.values)))
        values[...] = self.convex.values
        w = self.center + t @ self.matrix.T
        bounded = np.clip(w, *self.bounds)
        near = np.abs(w - bounded) <= 1e-14 * (np.abs(self.center) + np.abs(w - self.center))
        values[..., self.convex.slots] = np.where(near, bounded, w)
        return values


def operator(matrix: sparse.csr_array) -> Operator:
    """The matrix in the form that multiplies fastest."""
    entries = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if entries <= max(DENSE, 4 * matrix.nnz) else matrix


@per_region
def norm_operators(region: Region) -> list[Operator]:
    """The matrix of each norm, as an `operator`."""
    return [operator(norm.matrix) for norm in region.norms]


@per_region
def convex_rows(region: Region) -> list[tuple[ConvexRows, np.ndarray]]:
    """Each convex part, and the factors that make its rows -1 at `inside`, as a ball is."""
    parts = []
    for convex in region.convex:
        rows = ConvexRows(convex, region.center, region.dense)
        rows.bounds = (region.lower, region.upper)
        depth = np.abs(rows(region.inside))
        parts.append((rows, 1 / np.where(depth > 0, depth, 1.0)))
    return parts


def excess(region: Region, t: np.ndarray) -> np.ndarray:
    """B(t) in the order of `constraints`, for one point or a batch. A 1-norm is ‖Mt + q‖₁ - 1."""
    parts = [(t[..., ball] ** 2).sum(axis=-1, keepdims=True) - 1 for ball in region.balls]
    box = t[..., region.box]
    parts += [box - 1, -1 - box]
    if len(region.b):
        parts.append(t @ region.A.T - region.b)
    for norm, matrix in zip(region.norms, norm_operators(region)):
        image = np.abs((matrix @ t.T).T + norm.offset)
        parts.append((image**norm.order).sum(axis=-1, keepdims=True) - 1)
    parts += [rows(t) * factor for rows, factor in convex_rows(region)]
    return np.concatenate(parts, axis=-1)


def contains(region: Region, t: np.ndarray, tol: float = 0.0) -> np.ndarray:
    """Whether every B(t) ≤ tol, for one point or each of a batch."""
    if t.ndim == 1 and region.is_simple:
        if not region.balls:
            return np.abs(t).max(initial=0.0) - 1 <= tol
        if len(region.balls[0]) == len(t):
            return (t * t).sum() - 1 <= tol
    return np.all(excess(region, t) <= tol, axis=-1)


def constraints(region: Region, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and the Jacobian of all constraints B(t) ≤ 0 of a smooth region.

    The order is: t[ball]·t[ball] - 1 for each ball, t_k - 1 and then -1 - t_k for the box
    coordinates, A t - b, ‖Mt + q‖² - 1 for each norm, and the convex rows. t may be a batch.
    """
    constant = _constant_jacobian(region)
    jacobian = np.empty((*t.shape[:-1], *constant.shape))
    jacobian[...] = constant
    for k, ball in enumerate(region.balls):
        jacobian[..., k, ball] = 2 * t[..., ball]
    row = _first_norm(region)
    for norm, matrix in zip(region.norms, norm_operators(region)):
        jacobian[..., row, :] = 2 * ((matrix @ t.T).T + norm.offset) @ matrix
        row += 1
    for rows, factor in convex_rows(region):
        jacobian[..., row : row + rows.size, :] = factor[:, None] * rows.jacobian(t)
        row += rows.size
    return excess(region, t), jacobian


def curvature(region: Region, t: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """Σ λ_i ∇²B_i for a smooth region, at one point or at each of a batch."""
    result = np.zeros((*t.shape, region.dim))
    for k, ball in enumerate(region.balls):
        result[..., ball, ball] = 2 * multipliers[..., k, None]
    row = _first_norm(region)
    for gram in _grams(region):
        result += 2 * multipliers[..., row, None, None] * gram
        row += 1
    for rows, factor in convex_rows(region):
        result += rows.hessian(t, factor * multipliers[..., row : row + rows.size])
        row += rows.size
    return result


def smooth(region: Region) -> Region:
    """The same set without 1-norms: |Mt + q| ≤ s and Σ s ≤ 1, with s in trailing coordinates."""
    return _smoothed(region) if any(norm.order == 1 for norm in region.norms) else region


def lift(region: Region, t: np.ndarray) -> np.ndarray:
    """The point of `smooth(region)` that matches t; an interior one if t is interior."""
    parts = [t]
    for norm, matrix, unit in _one_norms(region):
        image = np.abs((matrix @ t.T).T + norm.offset)
        slack = np.maximum(1 - image.sum(axis=-1, keepdims=True) - 1e-12, 0)
        parts.append((image + np.minimum(slack / (2 * len(unit)), unit / 4)) / unit)
    return np.concatenate(parts, axis=-1) if len(parts) > 1 else t


def widened(matrix: sparse.csr_array, before: int, after: int) -> sparse.csr_array:
    """The matrix with zero columns on either side."""
    shape = (matrix.shape[0], before + matrix.shape[1] + after)
    return sparse.csr_array((matrix.data, matrix.indices + before, matrix.indptr), shape=shape)


@per_region
def _one_norms(region: Region) -> list[tuple[Norm, Operator, np.ndarray]]:
    """Each 1-norm, its operator, and the units in s = unit · u.

    A unit is at least twice the largest |Mt + q|, so the bounds of u make no vertex degenerate,
    and it is a power of two, so that it adds no rounding.
    """
    result = []
    for norm, matrix in zip(region.norms, norm_operators(region)):
        if norm.order == 1:
            largest = np.clip(abs(norm.matrix).sum(axis=1) + np.abs(norm.offset), 1e-12, 1)
            result.append((norm, matrix, 2 ** np.ceil(np.log2(2 * largest))))
    return result


@per_region
def _smoothed(region: Region) -> Region:
    extra = sum(len(unit) for _, _, unit in _one_norms(region))
    dim = region.dim
    blocks = [np.pad(region.A.reshape(-1, dim), ((0, 0), (0, extra)))]
    sides = [region.b]
    start = dim
    for norm, _, unit in _one_norms(region):
        count = len(unit)
        block = np.zeros((2 * count + 1, dim + extra))
        image = norm.matrix.toarray() / unit[:, None]
        block[:-1, :dim] = np.vstack([image, -image])
        block[np.arange(2 * count), start + np.tile(np.arange(count), 2)] = -1
        block[-1, start : start + count] = unit
        blocks.append(block)
        sides += [-norm.offset / unit, norm.offset / unit, np.ones(1)]
        start += count
    return replace(
        region,
        matrix=widened(region.matrix, 0, extra),
        inside=lift(region, region.inside),
        A=np.vstack(blocks),
        b=np.concatenate(sides),
        norms=tuple(
            Norm(widened(n.matrix, 0, extra), n.offset, 2) for n in region.norms if n.order == 2
        ),
    )


def _first_norm(region: Region) -> int:
    return len(region.balls) + 2 * len(region.box) + len(region.b)


@per_region
def _constant_jacobian(region: Region) -> np.ndarray:
    if smooth(region) is not region:
        raise ValueError("A region with a 1-norm has no derivatives. Use smooth(region)")
    end, box = _first_norm(region), region.box
    curved = len(region.norms) + sum(convex.program.size for convex in region.convex)
    jacobian = np.zeros((end + curved, region.dim))
    rows = len(region.balls) + np.arange(len(box))
    jacobian[rows, box] = 1
    jacobian[rows + len(box), box] = -1
    if len(region.b):
        jacobian[end - len(region.b) : end] = region.A
    return jacobian


@per_region
def _grams(region: Region) -> list[np.ndarray]:
    return [(norm.matrix.T @ norm.matrix).toarray() for norm in region.norms]
