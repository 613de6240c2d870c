"""The coefficients, in t, of rows that are affine or quadratic, with a bound on their error."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.bounds.expressions.coordinates import Coordinates
from pyomo_robust.bounds.expressions.terms import BlockSum


@dataclass(frozen=True, eq=False)
class Tangents:
    """Each row's tangent plane at t = 0 is within `error` of value + slopes t on the cube."""

    value: np.ndarray
    slopes: sparse.csr_array
    error: np.ndarray


def _center(coordinates: Coordinates) -> np.ndarray:
    return iv.point(coordinates.center[:, None])


def jacobian(
    terms: BlockSum, coordinates: Coordinates, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The derivatives of these rows by the values, at the centre: row, column and interval.

    Each position comes once, in order.
    """
    entries = terms.derivatives(_center(coordinates), 1, rows)
    width = len(coordinates.center)
    keys, index = np.unique(entries.rows * width + entries.variables[0], return_inverse=True)
    return keys // width, keys % width, iv.sum_by(entries.values[:, 0], index, len(keys))


def tangents(terms: BlockSum, coordinates: Coordinates, rows: np.ndarray) -> Tangents:
    """The constant and linear parts of these rows."""
    count = len(rows)
    jet = terms.enclose(_center(coordinates)[:, None], rows, np.zeros(count, dtype=int))
    value, error = iv.center_radius(jet[:, 0])
    row, column, entries = jacobian(terms, coordinates, rows)
    middle, radius = iv.center_radius(entries)
    counts = np.bincount(row, minlength=count)
    # Each slope in t is a sum over the row's entries, and so is the error itself.
    radius = radius + iv.allowance(np.abs(middle), counts[row])
    spread = radius * coordinates.reach[column] + iv.magnitude(entries) * coordinates.slack[column]
    error = iv.above(error + np.bincount(row, spread, count), counts + 4)
    starts = np.concatenate([[0], counts.cumsum()])
    by_values = sparse.csr_array((middle, column, starts), shape=(count, len(coordinates.center)))
    return Tangents(value, by_values @ coordinates.matrix, error)


def hessians(
    terms: BlockSum, coordinates: Coordinates, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Symmetric Q and an error, such that each row's quadratic part is within it of ½ tᵀQt.

    Twice the error also bounds the norm of the difference between Q and the true Hessian.
    """
    entries = terms.derivatives(_center(coordinates), 2, rows)
    used, (first, second) = _renumbered(entries.rows, entries.variables, len(rows))
    count, width = used.shape
    middle, radius = iv.center_radius(entries.values[:, 0])
    # ½ xᵀHx = xᵀUx, where U is one triangle of H with half the diagonal.
    own = entries.diagonal
    middle, radius = np.where(own, 0.5 * middle, middle), np.where(own, 0.5 * radius, radius)
    keys = (entries.rows * width + first) * width + second
    triangle = np.bincount(keys, middle, count * width**2).reshape(count, width, width)
    matrix = coordinates.matrix[used.ravel()].toarray().reshape(count, width, coordinates.dim)
    half = matrix.transpose(0, 2, 1) @ triangle @ matrix
    first, second = entries.variables
    slack, reach = coordinates.slack, coordinates.reach + coordinates.slack
    repeats = np.bincount(keys).max(initial=0)
    radius = radius + iv.allowance(np.abs(middle), repeats + 2 * width + 2)
    spread = radius * reach[first] * reach[second]
    spread += np.abs(middle) * (slack[first] * reach[second] + reach[first] * slack[second])
    error = iv.above(np.bincount(entries.rows, spread, count), len(spread) + 8)
    return half + half.transpose(0, 2, 1), error


def _renumbered(
    rows: np.ndarray, variables: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """A table of the variables that each row reads, padded with zeros, and their places in it."""
    size = variables.max(initial=0) + 1
    keys, index = np.unique((rows * size + variables).ravel(), return_inverse=True)
    owners = keys // size
    places = np.arange(len(keys)) - owners.searchsorted(owners)
    table = np.zeros((count, places.max(initial=0) + 1), dtype=int)
    table[owners, places] = keys % size
    return table, places[index].reshape(variables.shape)
