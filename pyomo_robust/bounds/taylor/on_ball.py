"""Theorem 3 of docs/proof.md: bound a polynomial on a ball, in too many dimensions for cells.

With d = τ - a, a polynomial is exactly P(a) + P'(a) d + dᵀM(τ) d. Add μ (1 - |t|²), which is not
negative in the region. If M(τ) is below the curvature of that term by κ all over the patch, the sum
falls as κ |d|². Then only a smaller ball about the maximiser a can hold a violation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic import monomials
from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds.budget import CALL, TOO_MANY, Budget, Exhausted
from pyomo_robust.bounds.closed_forms import quadratics
from pyomo_robust.bounds.cover.overestimator import largest_eigenvalue
from pyomo_robust.bounds.taylor.patch import Patch

MAX_TENSOR = 12_000_000  # entries; blocks of a higher degree count as a part of the tail
MAX_TURNED = 200_000  # entries; a larger tensor is measured once, in the given basis
ASCENTS = 12
BISECTIONS = 5


@dataclass(frozen=True, eq=False)
class Summit:
    """The polynomial's best `point` in the region, its `value`, and a `bound` on the row.

    Further than `radius` from the point the row is at most its target. `rate` is κ, in terms of t.
    """

    point: np.ndarray
    value: float
    bound: float
    radius: float
    rate: float


def summits(
    rows: TaylorModel, is_smooth: bool, targets: np.ndarray, patch: Patch, budget: Budget
) -> Iterator[Summit]:
    """Bound each model on the part of a ball-shaped patch that lies in the unit ball.

    Those for which the work lasts come before `Exhausted` is raised.
    """
    dim = rows.space.dim
    rows = rows.cut(max(2, int(np.log(MAX_TENSOR) / np.log(dim))))
    each = dim ** max(rows.space.order, 3) * (1 + dim / 10) + 300 * CALL
    count = int(np.clip(budget.left // each, 1, len(rows)))
    tasks = ((rows[k : k + 1], is_smooth, targets[k], patch) for k in range(count))
    yield from budget.map(_summit, None, tasks, count, each * count)
    if count < len(rows):
        raise Exhausted(TOO_MANY)


def _summit(nothing: None, task: tuple[TaylorModel, bool, float, Patch]) -> Summit:
    row, is_smooth, target, patch = task
    dim, scale = row.space.dim, float(patch.scale[0])
    tensors = _tensors(row)
    a = _ascend(tensors, patch)
    t, (value, g, _) = patch.center + scale * a, _derivatives(tensors, a)
    mu = max(g @ t, 0.0) / (2 * scale) if t @ t > 1 - 1e-6 else 0.0
    steps = (dim + 4) * (row.space.order + 2)
    rounding = iv.allowance(row.space.order**2 * row.spread(0)[0] + 4 * mu, steps)
    height = value + mu * (1 - t @ t) + row.noise[0] + 2 * rounding
    slope = np.linalg.norm(g - 2 * mu * scale * t) + rounding
    kappa = _descent(tensors, a, mu * scale**2) - rounding
    # With x = |d|, the row is at most height + slope x - κ x² + tail |τ|², and |τ| ≤ |a| + x.
    tail, near = float(row.tail[0]), np.linalg.norm(a) + steps * iv.EPS
    parabolas = [(height + tail, slope, kappa)]
    if is_smooth and row.space.order:
        parabolas.append((height + tail * near**2, slope + 2 * tail * near, kappa - tail))
    bound = min(row.range[1, 0], *(_peak(*parabola, 1 + near) for parabola in parabolas))
    reach = min(_last_above(*parabola, target) for parabola in parabolas)
    return Summit(t, value, bound, scale * reach + steps * iv.EPS, kappa / scale**2)


def _peak(height: float, slope: float, kappa: float, far: float) -> float:
    """The maximum of height + slope x - κ x² between 0 and `far`."""
    rise = slope**2 / (4 * kappa) if 2 * kappa * far > slope else slope * far - kappa * far**2
    return float(np.fmin(height + rise + iv.allowance(abs(height) + rise, 16), np.inf))


def _last_above(height: float, slope: float, kappa: float, target: float) -> float:
    """An x beyond which that parabola is below the target."""
    if not kappa > 0:
        return np.inf
    excess = max(height - target, 0.0) + iv.allowance(abs(height) + abs(target), 4)
    return float(iv.above((slope + np.sqrt(slope**2 + 4 * kappa * excess)) / (2 * kappa), 8))


def _tensors(row: TaylorModel) -> list[np.ndarray]:
    """Each block as a symmetric tensor. There are at least three."""
    space, places = row.space, np.zeros(1, dtype=int)
    tensors = [row.coefficients[0, :1].reshape(())]
    for d in range(1, space.order + 1):
        places = monomials.product_places(space.dim, d - 1, 1)[places].ravel()
        block = row.coefficients[0, space.blocks[d]] * monomials.weights(space.dim, d)
        tensors.append(block[places].reshape((space.dim,) * d))
    return tensors + [np.zeros((space.dim,) * d) for d in range(len(tensors), 3)]


def _contractions(tensor: np.ndarray, a: np.ndarray) -> list[np.ndarray]:
    """Entry k is the tensor with all but k of its axes contracted with a."""
    result = [tensor]
    while result[0].ndim:
        result.insert(0, (result[0].reshape(-1, len(a)) @ a).reshape(result[0].shape[1:]))
    return result


def _derivatives(tensors: list[np.ndarray], a: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    parts = list(enumerate(_contractions(tensor, a) for tensor in tensors))
    gradient = np.sum([d * part[1] for d, part in parts[1:]], axis=0)
    hessian = np.sum([d * (d - 1) * part[2] for d, part in parts[2:]], axis=0)
    return float(sum(part[0] for _, part in parts)), gradient, hessian


def _ascend(tensors: list[np.ndarray], patch: Patch) -> np.ndarray:
    """A maximiser τ in the region and in the patch, by maximising quadratic models."""
    scale, a = patch.scale[0], np.zeros(len(patch.center))
    best = -np.inf, a
    for _ in range(ASCENTS):
        value, g, H = _derivatives(tensors, a)
        best = (value, a) if value >= best[0] - 1e-14 * abs(value) else best
        origin = -patch.center / scale - a  # the step to t = 0
        t = quadratics.on_ball((g + H @ origin)[None] / scale, H[None] / scale**2)[1][0]
        t = np.nan_to_num(t) / max(1.0, np.linalg.norm(t) * (1 + 4 * len(t) * iv.EPS))
        following = patch.local(t) / max(1.0, np.linalg.norm(patch.local(t)))
        if np.abs(following - a).max() < 1e-11:
            break
        a = following
    return best[1]


def _descent(tensors: list[np.ndarray], a: np.ndarray, curvature: float) -> float:
    """A κ with M(τ) ≤ (curvature - κ) I on the unit ball. M is Σ_j M_j[τ^j]."""
    parts = [_contractions(tensor, a) for tensor in tensors]
    M = [
        reduce(np.add, [(d - 1 - j) * parts[d][j + 2] for d in range(j + 2, len(tensors))])
        for j in range(len(tensors) - 2)
    ]
    first = np.triu(M[0]) + np.triu(M[0], 1).T
    values, vectors = np.linalg.eigh(first)
    identity, top = np.eye(len(a)), largest_eigenvalue(first[None])[0]
    sizes = [_size(part, identity) for part in M[1:]]
    low, high = top, iv.above(sum(sizes), 16) + top + iv.EPS * abs(top)
    large = sum(size for size, part in zip(sizes, M[1:]) if part.size > MAX_TURNED)
    # Directions in which M_0 is far below the level leave more room for the higher terms.
    for _ in range(BISECTIONS if len(M) > 1 else 0):
        level = (low + high) / 2
        W = (vectors / np.sqrt(level - values)).T
        if not np.isfinite(W).all():
            break
        shifted = first - level * identity
        base = W @ shifted @ W.T
        rounding = iv.allowance((W * W).sum() * np.linalg.norm(shifted), 2 * len(a) + 4)
        rest = sum(_size(part, W) for part in M[1:] if part.size <= MAX_TURNED) + rounding
        rest = iv.above(rest + large * _norm(W) ** 2, 16)
        holds = largest_eigenvalue((np.triu(base) + np.triu(base, 1).T)[None])[0] + rest < 0
        low, high = (low, level) if holds else (level, high)
    return curvature - high - iv.allowance(curvature + abs(high), 2)


def _size(tensor: np.ndarray, W: np.ndarray) -> float:
    """A bound on |T[Wᵀx, Wᵀx, τ, …, τ]| for unit x and τ: the least norm of a few flattenings."""
    dim = len(W)
    turned = (W @ (W @ tensor.reshape(dim, -1)).reshape(dim, dim, -1)).reshape(tensor.shape)
    flats = [turned.reshape(dim, -1), turned.reshape(dim * dim, -1)]
    if tensor.ndim > 3:
        flats.append(turned.swapaxes(1, 2).reshape(dim * dim, -1))
    rounding = iv.allowance((W * W).sum() * np.linalg.norm(tensor), 2 * dim)
    return float(iv.above(min(map(_norm, flats)) + rounding, 2))


def _norm(matrix: np.ndarray) -> float:
    """A bound on the largest singular value."""
    gram = matrix @ matrix.T if len(matrix) <= matrix.shape[1] else matrix.T @ matrix
    largest = largest_eigenvalue((np.triu(gram) + np.triu(gram, 1).T)[None])[0]
    return float(iv.above(np.sqrt(largest + iv.allowance(np.trace(gram), max(matrix.shape))), 2))
