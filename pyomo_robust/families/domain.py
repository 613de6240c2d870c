"""Where a worst case lives: one convex piece of a set, or all of its single points."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_robust import geometry
from pyomo_robust.geometry.region import Region
from pyomo_robust.numerics.triplets import DENSE_ENTRIES, Triplets

_NONE = np.zeros(0)
NOMINAL = Region(_NONE, sparse.csr_array((0, 0)), _NONE, _NONE, _NONE)  # a set of no parameters

MOST_DENSE = 100  # coordinates, for which a lower-level problem keeps dense matrices


class Domain:
    """The parameter values `centers[piece] + R t`, for t in the region `given`.

    Single points have no t, and one centre each. A convex piece has one centre.

    An overestimator also reads t and its λ̄. With `lambda_bars`, t itself and that many numbers
    follow the set's own parameters.
    """

    def __init__(
        self, given: Region, points: np.ndarray | None = None, lambda_bars: int | None = None
    ) -> None:
        self.given, self.dim = given, given.dim
        self.more = 0 if lambda_bars is None else given.dim + lambda_bars
        self.centers = (
            np.append(given.center, np.zeros(self.more))[None] if points is None else points
        )
        self.lower = np.append(given.lower, np.full(self.more, -np.inf))
        self.upper = np.append(given.upper, np.full(self.more, np.inf))
        self._samples: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

    @classmethod
    def covering(cls, regions: Sequence[Region]) -> list["Domain"]:
        """One domain for each convex piece, and one for the single points."""
        domains = [cls(region) for region in regions if region.dim]
        if points := [region for region in regions if not region.dim]:
            domains.append(cls(points[0], np.array([region.center for region in points])))
        return domains

    @property
    def is_nominal(self) -> bool:
        return self.given is NOMINAL

    @property
    def is_wide(self) -> bool:
        """Whether the region's constraints are too many to keep in a dense matrix."""
        return self.dim > MOST_DENSE and not self.given.is_simple

    @cached_property
    def region(self) -> Region:
        """`given` with smooth constraints only, for which it may have more coordinates."""
        region = geometry.smooth(self.given) if self.dim and not self.is_wide else self.given
        # A ball of one dimension is an interval, whose linearisation is exact.
        balls = tuple(ball for ball in region.balls if len(ball) > 1)
        return region if len(balls) == len(region.balls) else replace(region, balls=balls)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """dw/dt."""
        if not self.more:
            return self.region.matrix
        own = Triplets.diagonal(np.ones(self.dim))
        blocks = [(0, 0, Triplets.of(self.region.matrix)), (len(self.given.center), 0, own)]
        return Triplets.placed(blocks, (len(self.lower), self.region.dim)).csr()

    @cached_property
    def R(self) -> np.ndarray | sparse.sparray:
        """`matrix`, in the form that multiplies fastest."""
        rows, columns = self.matrix.shape
        return self.matrix.toarray() if rows * columns <= DENSE_ENTRIES else self.matrix

    def lifted(self, t: np.ndarray) -> np.ndarray:
        """The points of `region` for points of `given`."""
        return t if self.region.dim == self.dim else geometry.lift(self.given, t)

    def projected(self, t: np.ndarray) -> np.ndarray:
        """The points of `region` whose parameters are nearest."""
        return self.lifted(geometry.project(self.given, t[:, : self.dim])) if self.dim else t

    def farthest(self, slopes: np.ndarray) -> np.ndarray:
        """For each row of slopes, the point where a linear function with those is largest."""
        slopes = np.nan_to_num(slopes[:, : self.dim])
        return self.lifted(geometry.maximize_linear(self.given, slopes)) if self.dim else slopes

    def params(self, piece: np.ndarray, t: np.ndarray) -> np.ndarray:
        """One row of parameter values for each row of t. They never leave the set's bounds."""
        if not self.dim:
            return self.centers[piece]
        return np.minimum(np.maximum(self.centers[0] + (self.R @ t.T).T, self.lower), self.upper)

    def middle(self, count: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """`piece` and `t` of a point well inside, this many times."""
        return np.zeros(count, dtype=int), self.region.inside[None].repeat(count, axis=0)

    def sample(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """`piece` and `t` of about this many well-spread points, or of all the single points."""
        if not self.dim:
            return np.arange(len(self.centers)), np.zeros((len(self.centers), 0))
        if (count, seed) not in self._samples:
            t = self.lifted(geometry.spread(self.given, count, seed))
            self._samples[count, seed] = np.zeros(len(t), dtype=int), t
        return self._samples[count, seed]
