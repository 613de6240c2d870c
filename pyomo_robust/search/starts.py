"""Starts for the ascent that a sample does not find when a set has many dimensions."""

import numpy as np

from pyomo_robust.families.domain import Domain
from pyomo_robust.families.realization import Realization
from pyomo_robust.lower.cases import cases_at
from pyomo_robust.search.scan import THOROUGH

MOST_SWEEPS, MOST_LEVELS = 8, 33
MOST_CURVED = 500  # coordinates, for the eigenvalues of one row
ACCURACY = 1e-6  # of the states


class Starts:
    """Points t of a domain for one row, at the decisions of `center`, which is in its middle."""

    def __init__(
        self, center: Realization, domain: Domain, local: int, glancing: bool = False
    ) -> None:
        self.center, self.domain, self.local, self.glancing = center, domain, local, glancing
        self.points_each = THOROUGH.work // (domain.dim * center.family.system.work)

    def along_curvature(self) -> np.ndarray:
        """Both ends of the set in the direction in which the row is most convex."""
        dim, none = self.domain.dim, np.zeros((0, self.domain.region.dim))
        if dim > MOST_CURVED:
            return none
        middle = cases_at(self.center, self.domain, np.array([self.local]), *self.domain.middle())
        curvatures, directions = np.linalg.eigh(middle.curvature[1].dense()[:dim, :dim])
        ways = np.outer([1, -1], directions[:, -1])
        return self.domain.farthest(ways) if curvatures[-1] > 0 else none

    def by_secants(self) -> np.ndarray:
        """The worst point if each coordinate acted alone, as in a sum of convex terms."""
        if self.points_each < 2:
            return np.zeros((0, self.domain.region.dim))
        axes = np.eye(self.domain.dim)
        ends = self.domain.projected(self.domain.given.inside + np.vstack([axes, -axes]))
        up, down = np.split(self._values(ends) - self.center.point.F[self.local], 2)
        slopes = np.where(up >= down, 1, -1) * np.maximum(np.maximum(up, down), 0)
        return self.domain.farthest(slopes[None])

    def by_coordinates(self, t: np.ndarray, best: float) -> np.ndarray:
        """A point above `best`, from scanning each coordinate of t with the others held.

        Each is tried at its mirror image, and at some levels across the set.
        """
        domain, dim, found = self.domain, self.domain.dim, np.zeros((0, self.domain.region.dim))
        levels = min(self.points_each - 1, MOST_LEVELS) if domain.given.is_simple else 0
        for _ in range(MOST_SWEEPS if self.points_each >= 2 else 0):
            t, each = t[:dim], np.arange(dim)
            grid = np.column_stack([-t, np.tile(np.linspace(-1, 1, levels), (dim, 1))])
            points = np.tile(t, (*grid.shape, 1))
            points[each, :, each] = grid
            points = domain.projected(points.reshape(-1, dim))
            values = self._values(points)
            if values.max() <= best:
                break
            # All the improvements at once are best if the coordinates hardly interact.
            table = values.reshape(grid.shape)
            together = np.where(table.max(axis=1) > best, grid[each, table.argmax(axis=1)], t)
            points = np.vstack([points, domain.projected(together[None])])
            values = np.append(values, self._values(points[-1:]))
            t, best = points[values.argmax()], values.max()
            found = t[None]
        return found

    def _values(self, t: np.ndarray) -> np.ndarray:
        center, local, piece = self.center, np.full(len(t), self.local), np.zeros(len(t), dtype=int)
        if center.family.closures:  # a sample would solve the other rows' states too
            values = cases_at(center, self.domain, local, piece, t).H
        else:
            values = center.sample(self.domain.params(piece, t), ACCURACY, self.glancing)
            values = values[:, self.local]
        return np.nan_to_num(values, nan=-np.inf)
