"""Factorise the matrix of some optimality conditions, which is indefinite and used only briefly."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from pyomo_robust.numerics.triplets import Triplets

SMALL, DENSE_SHARE = 150, 0.05  # a matrix of this size, or this full, is factorised as a dense one
PIVOT_SHARE = 0.01  # of its column, with which a diagonal entry serves as the pivot
PANEL = 4  # columns; the factors have few dense parts, and wider panels cost half as much again

Solve = Callable[[np.ndarray], np.ndarray]


def solver(matrix: Triplets) -> Solve:
    """A function that solves with this matrix. Raises `LinAlgError` if that is singular."""
    size = matrix.shape[0]
    if not np.isfinite(matrix.data).all():
        raise np.linalg.LinAlgError("The matrix is not finite.")
    if not size:
        return np.copy
    if size <= SMALL or len(matrix.data) > DENSE_SHARE * size**2:
        factors, pivots, zero_pivot = lapack.dgetrf(matrix.dense())
        if zero_pivot:
            raise np.linalg.LinAlgError("The matrix is singular.")
        return lambda right: lapack.dgetrs(factors, pivots, right)[0]
    try:
        return splu(matrix.csc(), diag_pivot_thresh=PIVOT_SHARE, relax=1, panel_size=PANEL).solve
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
