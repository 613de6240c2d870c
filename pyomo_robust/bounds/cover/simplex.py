"""Many small linear programs at once, by the dual simplex method.

The results only guide the bounds: any multipliers that are not negative give a valid one.
"""

import numpy as np

# The step towards an unbounded dual, which means that the program has no feasible point.
FAR = 1e6


def maximize(
    g: np.ndarray, A: np.ndarray, b: np.ndarray, box: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each p, max g[p]·x over A[p] x ≤ b[p] and the box: the multipliers of A, and x."""
    count, rows, dim = A.shape
    unit = np.abs(A).max(axis=2)
    unit = np.where(unit > 0, unit, 1.0)
    faces = np.broadcast_to(np.vstack([np.eye(dim), -np.eye(dim)]), (count, 2 * dim, dim))
    normals = np.concatenate([A / unit[:, :, None], faces], axis=1)
    sides = np.concatenate([b / unit, box[1], -box[0]], axis=1)
    # Start at the best vertex of the box. `edges` is the inverse of the active normals.
    up = g >= 0
    x, y = np.where(up, box[1], box[0]), np.abs(g)
    basis = rows + np.arange(dim) + dim * ~up
    edges = np.where(up, 1.0, -1.0)[:, None, :] * np.eye(dim)
    multipliers = np.zeros(sides.shape)
    going = np.arange(count)
    for _ in range(4 * dim + 4):
        excess = (normals[going] @ x[going, :, None])[:, :, 0] - sides[going]
        violated = excess.max(axis=1) > 1e-11
        going, excess = going[violated], excess[violated]
        if not len(going):
            break
        enters = excess.argmax(axis=1)
        alpha = (normals[going, enters][:, None] @ edges[going])[:, 0]
        ratios = np.where(alpha > 1e-9, y[going] / alpha, np.inf)
        theta, leaves = ratios.min(axis=1), ratios.argmin(axis=1)
        empty = ~(theta < np.inf)
        theta[empty] = FAR * np.abs(g[going[empty]]).max(axis=1)
        y[going] = np.maximum(y[going] - theta[:, None] * alpha, 0.0)
        multipliers[going[empty], enters[empty]] = theta[empty]
        going, enters, leaves, alpha = going[~empty], enters[~empty], leaves[~empty], alpha[~empty]
        edge = edges[going, :, leaves] / alpha[np.arange(len(going)), leaves, None]
        x[going] -= edge * excess.max(axis=1)[~empty, None]
        edges[going] -= edge[:, :, None] * alpha[:, None, :]
        edges[going, :, leaves] = edge
        y[going, leaves], basis[going, leaves] = theta[~empty], enters
    multipliers[np.arange(count)[:, None], basis] += y
    multipliers = multipliers[:, :rows] / unit
    return np.where(np.isfinite(multipliers), multipliers, 0.0), x
