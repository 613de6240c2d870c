"""Closed forms on products of balls, intervals and budgets."""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.geometry.region import Region, per_region

EPS = np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Allowance:
    """The constraint Σ |t[index]| ≤ gamma, on box coordinates."""

    index: np.ndarray
    gamma: float


@per_region
def allowances(region: Region) -> list[Allowance]:
    """The region's 1-norms that are plain budgets, on box coordinates that they do not share."""
    free = np.zeros(region.dim, dtype=bool)
    free[region.box] = True
    found = []
    for norm in region.norms:
        matrix = norm.matrix
        index, weights = matrix.indices, np.abs(matrix.data)
        plain = norm.order == 1 and not norm.offset.any() and (np.diff(matrix.indptr) == 1).all()
        if plain and len(set(index)) == len(index) and free[index].all() and not np.ptp(weights):
            free[index] = False
            gamma = 1 / weights[0]
            # 1 / (1 / gamma) can miss a whole number by an ulp.
            gamma = round(gamma) if abs(gamma - round(gamma)) < 4 * EPS * gamma else gamma
            found.append(Allowance(index, float(gamma)))
    return found


@per_region
def is_separable(region: Region) -> bool:
    """Whether the functions here are exact. Otherwise they work on a set around the region."""
    return not (len(region.b) or region.convex) and len(allowances(region)) == len(region.norms)


def nearest(region: Region, t: np.ndarray) -> np.ndarray:
    """The projection of t, or of each row of t."""
    result = np.minimum(np.maximum(t, -1.0), 1.0)
    for ball in region.balls:
        part = t[..., ball]
        square = (part * part).sum(axis=-1, keepdims=True)
        result[..., ball] = np.where(square <= 1, part, _onto_sphere(part, np.maximum(square, 1)))
    for allowance in allowances(region):
        part, clipped = t[..., allowance.index], result[..., allowance.index]
        over = np.abs(clipped).sum(axis=-1) > allowance.gamma
        if over.any():
            sizes = _soft_threshold(np.abs(part[over]), allowance.gamma)
            clipped[over] = np.sign(part[over]) * sizes
            result[..., allowance.index] = clipped
    return result


def farthest(region: Region, g: np.ndarray) -> np.ndarray:
    """A maximiser of g·t, which is 0 where g is; or one for each row of g."""
    t = np.sign(g, dtype=float)
    for ball in region.balls:
        part = g[..., ball]
        largest = np.abs(part).max(axis=-1, keepdims=True)
        part = part / np.where(largest > 0, largest, 1.0)
        square = (part * part).sum(axis=-1, keepdims=True)
        t[..., ball] = _onto_sphere(part, np.maximum(square, 1))
    for allowance in allowances(region):
        order = np.argsort(-np.abs(g[..., allowance.index]), kind="stable")
        sizes = np.empty(order.shape)
        np.put_along_axis(sizes, order, shares(allowance), axis=-1)
        t[..., allowance.index] *= sizes
    return t


def support(region: Region, G: np.ndarray) -> np.ndarray:
    """The maximum of g·t for each row g."""
    size = np.abs(G, dtype=float)
    total = np.zeros(G.shape[:-1])
    for ball in region.balls:
        total = total + np.sqrt((size[..., ball] ** 2).sum(axis=-1))
    for allowance in allowances(region):
        total = total + np.sort(size[..., allowance.index])[..., ::-1] @ shares(allowance)
        size[..., allowance.index] = 0
    return total + size[..., region.box].sum(axis=-1)


def shares(allowance: Allowance) -> np.ndarray:
    """The sizes of the entries of a vertex, largest first."""
    return np.clip(allowance.gamma - np.arange(len(allowance.index)), 0, 1)


def _onto_sphere(part: np.ndarray, square: np.ndarray) -> np.ndarray:
    # The margin covers the rounding of the sum of squares, in whatever order it is taken.
    return part * ((1 - (2 + part.shape[-1] ** 0.5) * EPS) / np.sqrt(square))


def _soft_threshold(size: np.ndarray, gamma: float) -> np.ndarray:
    """clip(size - θ, 0, 1), with the θ at which a row's piecewise linear sum is gamma."""
    knots = np.hstack([size, size - 1])
    order = np.argsort(-knots, kind="stable")
    knots = np.take_along_axis(knots, order, axis=1)
    slopes = np.cumsum(np.where(order < size.shape[1], 1, -1), axis=1)[:, :-1]
    sums = np.cumsum(slopes * -np.diff(knots), axis=1)  # at each knot but the first
    last = (sums < gamma).sum(axis=1).clip(max=sums.shape[1] - 1)  # the segment that reaches gamma
    rows = np.arange(len(size))
    theta = knots[rows, last + 1] + (sums[rows, last] - gamma) / np.maximum(slopes[rows, last], 1)
    return np.clip(size - theta[:, None], 0, 1)
