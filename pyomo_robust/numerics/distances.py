"""Many small dense problems that come down to nonnegative least squares.

The first axis of every array runs over the problems. All the algebra around the fit is done for
the whole batch. So is the fit where no weight wants to be negative. The rest goes to SciPy's,
which is compiled and copes with repeated constraints.
"""

from contextlib import suppress

import numpy as np

from pyomo_robust.numerics.triplets import TINY
from pyomo_robust.status import time_left

STEPS_EACH, SPARE_STEPS = 30, 100  # of a fit: for each vector, and on top of those
MANY = 20  # problems, from which on one solve for all is quicker than a fit for each
REPEATED = 1e-13  # keeps the normal equations regular where vectors repeat one another
MOST_DEPENDENT = 1e6  # the inverse squared sine of the angle between a vector and the others' span


def nonnegative_fits(vectors: np.ndarray, targets: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The weights ≥ 0 with which the usable rows of `vectors[k]` come nearest to `targets[k]`.

    They are NaN where the data are not finite, or the fit does not end.
    """
    weights, counts = np.zeros(usable.shape), usable.sum(axis=1)
    is_left = counts > 0
    few = np.flatnonzero(is_left & (counts <= targets.shape[1]))
    if len(few) >= MANY:
        weights[few], is_left[few] = _without_signs(vectors[few], targets[few], usable[few])
    weights[is_left] = _one_by_one(vectors[is_left], targets[is_left], usable[is_left])
    return weights


def _without_signs(
    vectors: np.ndarray, targets: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights of plain least squares, and a mask of the problems that those do not solve."""
    width = usable.sum(axis=1).max()
    used = np.arange(len(usable))[:, None], np.argsort(~usable, axis=1, kind="stable")[:, :width]
    on = usable[used]
    rows = np.where(on[:, :, None], vectors[used], 0.0)
    gram = rows @ rows.swapaxes(1, 2)
    squares = np.einsum("kii->ki", gram)  # a view
    squares[:] = np.where(squares > 0, squares * (1 + REPEATED), 1.0)
    with np.errstate(all="ignore"):
        inverse = np.linalg.inv(gram)
        fitted = inverse @ (rows @ targets[:, :, None])
        # A second pass regains the digits that the normal equations lose.
        fitted += inverse @ (rows @ (targets[:, :, None] - rows.swapaxes(1, 2) @ fitted))
        is_apart = np.abs(squares * np.einsum("kii->ki", inverse)) < MOST_DEPENDENT
    weights = np.zeros(usable.shape)
    weights[used] = fitted[:, :, 0]
    return weights, ~(is_apart & (fitted[:, :, 0] >= 0)).all(axis=1)


def _one_by_one(vectors: np.ndarray, targets: np.ndarray, usable: np.ndarray) -> np.ndarray:
    from scipy.optimize import nnls

    counts = usable.sum(axis=1)
    starts, used = counts.cumsum() - counts, vectors[usable]
    fitted, steps = np.full(len(used), np.nan), STEPS_EACH * usable.shape[1] + SPARE_STEPS
    for start, count, target in zip(starts.tolist(), counts.tolist(), targets):
        time_left()
        own = slice(start, start + count)
        with suppress(RuntimeError, ValueError):
            fitted[own] = nnls(used[own].T, target, maxiter=steps)[0]
    weights = np.zeros(usable.shape)
    weights[usable] = fitted
    return weights


def shortest_steps(normals: np.ndarray, misses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest d with `normals` d + `misses` ≤ 0, and the multipliers λ in d = -normalsᵀλ.

    A miss of -∞ is no constraint. The results are not finite if no d is found.
    """
    lengths = np.sqrt(np.einsum("kmi,kmi->km", normals, normals))
    lengths = np.where(lengths > 0, lengths, 1.0)
    distances = misses / lengths
    size = np.maximum(distances.max(axis=1, keepdims=True), 0.0)
    usable = (misses != -np.inf) & (size != 0)
    heights = np.where(usable, distances, 0.0) / np.maximum(size, TINY)
    vectors = np.concatenate([normals / lengths[:, :, None], heights[:, :, None]], axis=2)
    last = np.zeros((len(vectors), vectors.shape[2]))
    last[:, -1] = 1.0
    weights = nonnegative_fits(vectors, last, usable)
    reached = (weights[:, None] @ vectors)[:, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        factor = size / np.maximum(1 - reached[:, -1:], 0.0)
        return -factor * reached[:, :-1], factor * weights / lengths


def shortest_step(normals: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """The d of `shortest_steps`, for a single problem."""
    return shortest_steps(normals[None], misses[None])[0][0]


def best_steps(
    A: np.ndarray, g: np.ndarray, normals: np.ndarray, misses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The maximisers of gᵀd - ½ dᵀAd with `normals` d + `misses` ≤ 0, and their multipliers.

    In the metric of A, that is the shortest step from the free maximiser into the constraints.
    Raises `LinAlgError` unless each A is positive definite.
    """
    back = np.linalg.inv(np.linalg.cholesky(A)).swapaxes(1, 2)
    free, turned = g[:, None] @ back, normals @ back
    steps, multipliers = shortest_steps(turned, misses + (free @ turned.swapaxes(1, 2))[:, 0])
    return np.einsum("kij,kj->ki", back, free[:, 0] + steps), multipliers
