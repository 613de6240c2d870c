"""Make a symmetric matrix positive semidefinite, and keep it sparse if it is large."""

import numpy as np
from scipy.sparse.linalg import splu

from pyomo_robust.numerics.triplets import Triplets

SMALL, DENSE_SHARE = 40, 0.25  # a K of this size, or this full, has its eigenvalues clipped
SHARES = (1e-9, 1 / 64, 1 / 16, 1 / 4)  # of what would make a sparse K diagonally dominant
ROUNDING, LEAST_PIVOT = 1e-14, 1e-12  # in a K whose entries are at most 1


def convexified(K: Triplets) -> Triplets:
    """K itself if it has no negative eigenvalues, and else a matrix near it that has none."""
    if ((K.rows == K.columns) | (K.data == 0)).all():
        return K if (K.data >= 0).all() else K.holding(np.maximum(K.data, 0.0))
    # Balanced first, or one huge entry would drown the others in rounding error.
    size = np.sqrt(K.largest())
    used = np.flatnonzero(size)
    balanced = K.part(used, used).scaled(1 / size[used], 1 / size[used])
    is_dense = len(used) <= SMALL or len(K.data) > DENSE_SHARE * len(used) ** 2
    convex = _clipped(balanced) if is_dense else _dominated(balanced)
    if convex is balanced:
        return K
    return Triplets(used[convex.rows], used[convex.columns], convex.data, K.shape).scaled(
        size, size
    )


def _clipped(K: Triplets) -> Triplets:
    eigenvalues, vectors = np.linalg.eigh(K.dense())
    if eigenvalues[0] >= -ROUNDING:
        return K
    return Triplets.of((vectors * np.maximum(eigenvalues, 0.0)) @ vectors.T)


def _dominated(K: Triplets) -> Triplets:
    """K with more on its diagonal, where that is too small. This keeps it sparse."""
    diagonal, n = K.on_diagonal(), K.shape[0]
    negative = np.maximum(-diagonal, 0.0)
    lack = np.maximum(abs(K) @ np.ones(n) - 2 * np.maximum(diagonal, 0.0) - negative, 0.0)
    for share in SHARES:
        trial = K + Triplets.diagonal(negative + share * lack + LEAST_PIVOT)
        if _is_positive(trial):
            return K if share == SHARES[0] and not negative.any() else trial
    return K + Triplets.diagonal(negative + lack)


def _is_positive(K: Triplets) -> bool:
    """Whether elimination without row exchanges meets only positive pivots."""
    try:
        lu = splu(K.csc(), diag_pivot_thresh=0.0, panel_size=1, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((lu.U.diagonal() > 0).all() and np.array_equal(lu.perm_r, lu.perm_c))
