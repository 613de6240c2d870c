"""Bound gᵀt + ½ tᵀQt on a region, for a batch of finite g and Q."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.bounds.closed_forms import support
from pyomo_robust.bounds.cover.overestimator import Split, gershgorin, separable_maximum
from pyomo_robust.geometry.region import Region

MAX_SECULAR_STEPS = 60


def is_ball(region: Region) -> bool:
    """Whether the region is just the unit ball."""
    return region.is_simple and len(region.balls) == 1 and len(region.balls[0]) == region.dim


def on_ball(g: np.ndarray, Q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The maximum and the maximiser.

    For any ν ≥ 0, adding ½ ν (1 - ‖t‖²) gives an overestimator. With the multiplier of the ball
    it is concave, and has the same maximum (Lemma 2 of the paper).
    """
    values, vectors = np.linalg.eigh(Q)
    nu, z = _secular(values, (g[:, None] @ vectors)[:, 0])
    t = np.clip((vectors @ z[:, :, None])[:, :, 0], -1.0, 1.0)
    shifted = Q - nu[:, None, None] * np.eye(g.shape[1])
    split = Split.from_eigenvectors(shifted, values - nu[:, None], vectors)
    # On the ball, rounding errors count by their 2-norm, not by their sum.
    size = np.linalg.norm(shifted, axis=(1, 2)) + np.square(split.B).sum(axis=(1, 2))
    height, slope = replace(split, size=size + np.abs(split.rest).max(axis=1)).tangent(g, t)
    rest = np.linalg.norm(slope, axis=1) + 0.5 * np.maximum(split.rest.max(axis=1), 0.0)
    return iv.above(0.5 * nu + height + rest, g.shape[1] + 4) + 1e-150, t


def _secular(values: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ν and z = g / (ν - values), in the basis of eigenvectors, with ‖z‖ = 1 or ν = 0.

    1 / ‖z‖ is concave in ν, so Newton's method rises to the root from any point below it.
    """
    least = np.maximum(values[:, -1:], 0.0)
    gaps = least - values
    floor = 1e-18 * (np.abs(values) + np.abs(g)).max(axis=1, keepdims=True) + 1e-100
    shift = np.maximum((np.abs(g) - gaps).max(axis=1, keepdims=True), floor)
    for _ in range(MAX_SECULAR_STEPS):
        z = g / (gaps + shift)
        squares = (z**2).sum(axis=1, keepdims=True)
        step = (np.sqrt(squares) - 1) * squares / (z**2 / (gaps + shift)).sum(axis=1, keepdims=True)
        if not (step > 1e-15 * shift).any():
            break
        shift += np.fmax(step, 0.0)
    # In the hard case g has no part along the top eigenvector, which makes up the length.
    missing = np.where(least > 0, np.maximum(1 - squares, 0.0), 0.0)[:, 0]
    z[:, -1] = np.copysign(np.sqrt(z[:, -1] ** 2 + missing), z[:, -1])
    return (least + shift)[:, 0], z


def on_region(
    g: np.ndarray, Q: np.ndarray, region: Region, where: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A bound and a likely maximiser, from a point `where` near one.

    The bound is exact for a diagonal Q on a box, and for a concave one at its maximiser.
    """
    box = np.array([-np.ones_like(g), np.ones_like(g)])
    size = np.abs(g).sum(axis=1) + np.abs(Q).sum(axis=(1, 2))
    bounds, t = separable_maximum(g, gershgorin(Q), box)
    bounds += iv.allowance(size, 2 * g.shape[1] + 6)
    is_box = region.is_simple and not region.balls
    if is_box and np.count_nonzero(Q) == np.count_nonzero(np.einsum("pii->pi", Q)):
        return bounds, t
    split = Split.of(Q)
    if is_box:
        z = split.ascend(g, where, box, max(3, min(30, 300 // g.shape[1])))
        tight = split.maximum(g, z, box)
        return np.fmin(bounds, tight), np.where((tight < bounds)[:, None], z, t)
    height, slope = split.tangent(g, where)
    rise = support.explicit_support(region, sparse.csr_array(slope)).bounds
    if not support.is_explicit(region) and len(g) <= 20 and (len(region.b) or region.norms):
        rise = np.fmin(rise, support.dual_support(region, slope).bounds)
    rest = 0.5 * np.maximum(split.rest, 0.0).sum(axis=1)
    tight = height + rest + rise + iv.allowance(height + rest + np.abs(rise), g.shape[1] + 2)
    return np.fmin(bounds, tight), where
