"""Uniform random points of a region."""

from collections.abc import Sequence

import numpy as np

from pyomo_robust.geometry import separable
from pyomo_robust.geometry.inequalities import contains, convex_rows
from pyomo_robust.geometry.region import Piece, Region
from pyomo_robust.geometry.search import feasible
from pyomo_robust.numerics.sampling import directions
from pyomo_robust.status import time_left

# Rejection is exact. It is used as long as it keeps this share of the draws.
ACCEPTANCE = 0.01
# The most numbers drawn at once.
BATCH = 2_000_000


def sample(region: Region, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` independent points, uniform in the region."""
    if not (count and region.dim):
        return np.zeros((count, region.dim))
    if separable.is_separable(region):
        return feasible(region, _around(region, count, rng))
    batch = max(min(max(2 * count, 1000), BATCH // region.dim), 1)
    found, drawn = np.zeros((0, region.dim)), 0
    while len(found) < count:
        if len(found) < ACCEPTANCE * drawn:
            return feasible(region, _Walk(region, count, rng).run())
        points = _around(region, batch, rng)
        found, drawn = np.vstack([found, points[contains(region, points)]]), drawn + batch
    return found[:count]


def sample_pieces(
    pieces: Sequence[Piece], count: int, rng: np.random.Generator
) -> list[tuple[int, np.ndarray]]:
    """`count` pairs (piece index, t). Pieces are equally likely, as a scenario has no volume."""
    chosen = rng.integers(len(pieces), size=count)
    used, counts = np.unique(chosen, return_counts=True)
    points = {k: iter(sample(pieces[k].region, n, rng)) for k, n in zip(used.tolist(), counts)}
    return [(k, next(points[k])) for k in chosen.tolist()]


def _around(region: Region, count: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform points of the region's balls, intervals and budgets."""
    points = rng.uniform(-1, 1, (count, region.dim))
    for ball in region.balls:
        radius = rng.random((count, 1)) ** (1 / len(ball))
        points[:, ball] = radius * directions(rng.uniform(separable.EPS, 1, (count, len(ball))))
    for budget in separable.allowances(region):
        sizes = _under_budget(len(budget.index), budget.gamma, count, rng)
        points[:, budget.index] = np.copysign(sizes, points[:, budget.index])
    return points


def _under_budget(dim: int, gamma: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform points of [0, 1]^dim with a sum of at most gamma.

    Entries are drawn with the density exp(-rate z), so that sums fall near gamma, and a draw is
    kept with the probability exp(rate (sum - gamma)), which undoes the tilt exactly. A small budget
    hardly feels the upper bounds, so there the draws come from its simplex.
    """
    found: list[np.ndarray] = []
    if dim * np.exp(-dim / gamma) < 0.1:
        while (lacking := count - sum(map(len, found))) > 0:
            sizes = gamma * rng.dirichlet(np.ones(dim + 1), lacking)[:, :-1]
            found.append(sizes[sizes.max(axis=1) <= 1])
        return np.vstack(found)
    rates = np.geomspace(1e-3, 2 * dim / min(gamma, dim), 2000)
    means = 1 / rates - np.exp(-rates) / -np.expm1(-rates)
    rate = rates[np.abs(means - gamma / dim).argmin()]
    batch = max(min(int(3 * count * dim**0.5), BATCH // dim), 1)
    while sum(map(len, found)) < count:
        time_left()
        sizes = -np.log1p(np.expm1(-rate) * rng.random((batch, dim))) / rate
        room = gamma - sizes.sum(axis=1)
        found.append(sizes[(room >= 0) & (rate * room <= rng.exponential(size=batch))])
    return np.vstack(found)[:count]


class _Walk:
    """Hit-and-run along the coordinates, with one chain for each point.

    A step reads only the rows in which its coordinate occurs. It draws on the chord of the linear
    constraints, and shrinks that chord at each draw that the others reject.
    """

    def __init__(self, region: Region, count: int, rng: np.random.Generator) -> None:
        self.region, self.rng = region, rng
        self.t = np.tile(region.inside[:, None], count)
        self.A = region.A.reshape(-1, region.dim)
        self.slack = region.b[:, None] - self.A @ self.t
        norms = [(np.eye(region.dim)[ball], np.zeros(len(ball)), 2) for ball in region.balls]
        norms += [(norm.matrix.toarray(), norm.offset, norm.order) for norm in region.norms]
        self.norms = [(M, M @ self.t + q[:, None], order) for M, q, order in norms]
        self.totals = [(np.abs(image) ** order).sum(axis=0) for _, image, order in self.norms]

    def run(self) -> np.ndarray:
        dim = self.region.dim
        for _ in range(max(25, 600 // dim)):
            for k in self.rng.permutation(dim):
                time_left()
                self._move(k, self._draw(k))
        return self.t.T.copy()

    def _draw(self, k: int) -> np.ndarray:
        column = self.A[:, k, None]
        up, down = column[:, 0] > 0, column[:, 0] < 0
        high = np.minimum(1 - self.t[k], (self.slack[up] / column[up]).min(axis=0, initial=2))
        low = np.maximum(-1 - self.t[k], (self.slack[down] / column[down]).max(axis=0, initial=-2))
        step, chains = np.zeros(len(low)), np.arange(len(low))
        for _ in range(60):
            trial = low + (high - low) * self.rng.random(len(chains))
            good = self._allows(k, chains, trial)
            step[chains[good]] = trial[good]
            if good.all():
                break
            low, high = np.where(trial < 0, trial, low), np.where(trial < 0, high, trial)
            chains, low, high = chains[~good], low[~good], high[~good]
        return step

    def _allows(self, k: int, chains: np.ndarray, step: np.ndarray) -> np.ndarray:
        good = np.ones(len(chains), dtype=bool)
        for (matrix, image, order), total in zip(self.norms, self.totals):
            rows = np.flatnonzero(matrix[:, k])
            old = image[rows[:, None], chains]
            good &= total[chains] + _change(old, matrix[rows, k, None] * step, order) <= 1
        for convex, _ in convex_rows(self.region):
            moved = self.t[:, chains]
            moved[k] += step
            good &= (convex(moved.T) <= 0).all(axis=1)
        return good

    def _move(self, k: int, step: np.ndarray) -> None:
        self.t[k] += step
        rows = np.flatnonzero(self.A[:, k])
        self.slack[rows] -= self.A[rows, k, None] * step
        for (matrix, image, order), total in zip(self.norms, self.totals):
            rows = np.flatnonzero(matrix[:, k])
            shift = matrix[rows, k, None] * step
            total += _change(image[rows], shift, order)
            image[rows] += shift


def _change(old: np.ndarray, shift: np.ndarray, order: int) -> np.ndarray:
    return (np.abs(old + shift) ** order - np.abs(old) ** order).sum(axis=0)
