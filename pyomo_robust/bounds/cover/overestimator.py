"""Bound a quadratic on a box from above, by a concave overestimator.

Any matrix B splits ½ sᵀHs into -½ ‖B s‖² and a remainder ½ sᵀ(H + BᵀB)s. The first lies below each
of its tangent planes, and the second below a diagonal one (Gershgorin). What is left is maximised
one coordinate at a time. So B and the point of tangency may be as inexact as they like: they decide
only how tight the bound is. Arrays have the batch first, and boxes lie within [-1, 1]^dim.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.arithmetic import intervals as iv

SWEEPS = 3


def gershgorin(H: np.ndarray) -> np.ndarray:
    """A diagonal q with sᵀHs ≤ Σ q s², for a symmetric H; up to rounding."""
    diagonal = np.einsum("pii->pi", H)
    return np.abs(H).sum(axis=2) + (diagonal - np.abs(diagonal))


def separable_maximum(
    g: np.ndarray, q: np.ndarray, box: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The maximum of Σ g s + ½ q s², up to rounding, and its place."""
    at_ends = box * (g + 0.5 * q * box)
    end = np.where(at_ends[0] > at_ends[1], box[0], box[1])
    s = np.where(q < 0, np.minimum(np.maximum(-g / q, box[0]), box[1]), end)
    return (s * (g + 0.5 * q * s)).sum(axis=1), s


@dataclass(frozen=True, eq=False)
class Split:
    """sᵀHs ≤ -‖B s‖² + Σ rest s², if `rest` had no rounding errors; `size` measures those.

    The rows of B are orthogonal.
    """

    B: np.ndarray
    rest: np.ndarray
    size: np.ndarray

    @classmethod
    def of(cls, H: np.ndarray) -> "Split":
        """Put the negative eigenvalues of a finite, symmetric H into B."""
        return cls.from_eigenvectors(H, *np.linalg.eigh(H))

    @classmethod
    def from_eigenvectors(cls, H: np.ndarray, values: np.ndarray, vectors: np.ndarray) -> "Split":
        """The same, where the decomposition is at hand."""
        B = np.sqrt(np.maximum(-values, 0.0))[:, :, None] * vectors.transpose(0, 2, 1)
        remainder = H + B.transpose(0, 2, 1) @ B
        size = np.abs(H).sum(axis=(1, 2)) + np.square(np.abs(B).sum(axis=2)).sum(axis=1)
        return cls(B, gershgorin(remainder), size)

    def tangent(self, g: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The height at 0 and the slope of the tangent at z of gᵀs - ½ ‖B s‖², rounding allowed."""
        v = (self.B @ z[:, :, None]).transpose(0, 2, 1)
        rounding = iv.allowance(np.abs(g).sum(axis=1) + 2 * self.size, 3 * g.shape[1] + 8)
        return 0.5 * np.square(v[:, 0]).sum(axis=1) + rounding, g - (v @ self.B)[:, 0]

    def maximum(self, g: np.ndarray, z: np.ndarray, box: np.ndarray) -> np.ndarray:
        """An upper bound on gᵀs + ½ sᵀHs, which is tight if H is concave and z the maximiser."""
        height, slope = self.tangent(g, z)
        return height + separable_maximum(slope, self.rest, box)[0]

    def ascend(self, g: np.ndarray, z: np.ndarray, box: np.ndarray, sweeps: int) -> np.ndarray:
        """Move z towards the best point of tangency, one coordinate at a time."""
        g = g + 0.5 * np.maximum(self.rest, 0.0) * (box[0] + box[1])  # the secant of the remainder
        M = self.B.transpose(0, 2, 1) @ self.B
        pivots, z = np.einsum("pii->pi", M) + 1e-200, z.copy()
        for i in list(range(g.shape[1])) * sweeps:
            moved = z[:, i] + (g[:, i] - np.einsum("pj,pj->p", M[:, i], z)) / pivots[:, i]
            z[:, i] = np.minimum(np.maximum(moved, box[0, :, i]), box[1, :, i])
        return z

    def peak(self, g: np.ndarray, box: np.ndarray) -> np.ndarray:
        """The unconstrained maximiser of gᵀs - ½ ‖B s‖² in the span of B, moved into the box."""
        squares = np.square(self.B).sum(axis=2)
        weights = np.where(squares > 0, (self.B @ g[:, :, None])[:, :, 0] / squares / squares, 0.0)
        return np.fmin(np.fmax((weights[:, None] @ self.B)[:, 0], box[0]), box[1])


def taylor_maximum(
    g: np.ndarray, H: np.ndarray, steps: np.ndarray, enough: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An upper bound on gᵀd + ½ dᵀHd for intervals g, H and d = `steps`, and a d near the maximum.

    The bound is infinite unless g and H are finite in each coordinate that moves. The costly part
    is left out where the cheap one already gives `enough`.
    """
    dim, scale = g.shape[2], iv.magnitude(steps)
    moves, area = scale > 0, scale[:, :, None] * scale[:, None, :]
    box = np.where(moves, steps / scale, 0.0)
    g, g_radius = iv.center_radius(np.where(moves, g * scale, 0.0))
    H = np.where(moves[:, :, None] & moves[:, None, :], H * area, 0.0)
    size = np.abs(g).sum(axis=1) + g_radius.sum(axis=1) + iv.magnitude(H).sum(axis=(1, 2))
    H, H_radius = iv.center_radius(H)
    np.einsum("pii->pi", H)[:] += H_radius.sum(axis=2)
    extra = g_radius.sum(axis=1) + iv.allowance(2 * size, 3 * dim + 12)
    bound, z = separable_maximum(g, gershgorin(H), box)
    finite = size < 1e150
    hard = np.flatnonzero(finite & (bound + extra > enough) & (dim > 1))
    if len(hard):
        split, g, box = Split.of(H[hard]), g[hard], box[:, hard]
        z[hard] = split.ascend(g, split.peak(g, box), box, SWEEPS)
        tight = np.fmin(split.maximum(g, z[hard], box), split.maximum(g, 0 * g, box))
        bound[hard] = np.fmin(bound[hard], tight)
    return np.where(finite, bound + extra, np.inf), np.where(finite[:, None], z * scale, np.nan)


def largest_eigenvalue(H: np.ndarray) -> np.ndarray:
    """An upper bound on the eigenvalues of each finite, symmetric matrix."""
    dim = H.shape[1]
    values, vectors = np.linalg.eigh(H)
    top = values[:, -1:]
    split = Split.from_eigenvectors(H - top[:, :, None] * np.eye(dim), values - top, vectors)
    return (
        top[:, 0] + split.rest.max(axis=1) + iv.allowance(split.size + abs(top[:, 0]), 2 * dim + 6)
    )
