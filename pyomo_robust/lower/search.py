"""Look over a whole set for worst cases that no case stands for yet."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_robust.evaluation.system import Point
from pyomo_robust.lower.case import Case, Undefined, visit
from pyomo_robust.lower.domain import Domain, Site
from pyomo_robust.lower.family import Family
from pyomo_robust.numerics.context import numerics
from pyomo_robust.parallel import Pool

# The operations that one search may take, and the fewest and most points that it has.
QUICK = (400_000, 8, 128)
FULL = (4_000_000, 16, 512)
THOROUGH = (40_000_000, 16, 4096)

WORTH_SENDING = 2_000_000  # operations in a task for a worker
NEIGHBOURS = 6


@dataclass(eq=False)
class Scan:
    """All rows of a family at many points of its set. Point k is `points[k]` of `domains[k]`."""

    family: Family
    origin: Site
    domains: list[Domain]
    points: list[np.ndarray]
    params: np.ndarray
    F: np.ndarray
    gaps: np.ndarray

    @cached_property
    def H(self) -> np.ndarray:
        """The overestimators' values; -inf where there is none."""
        H = self.F + self.gaps[:, None] * self.family.lambda_bar(self.origin.x)
        return np.where(np.isfinite(H), H, -np.inf)

    def case(self, local: int, k: int) -> Case:
        """A new case for one row, at point k."""
        origin = self.origin
        if origin.domain is not self.domains[k] or not np.array_equal(origin.t, self.points[k]):
            origin = visit(self.family, origin, origin.x, self.points[k], self.domains[k])
        return Case(self.family, local, origin)

    def undefined(self) -> Undefined | None:
        """The first point at which a row has no value, if there is one."""
        missing = np.argwhere(~np.isfinite(self.F))
        if not len(missing):
            return None
        k, local = missing[0]
        try:
            self.case(local, k)
        except Undefined as error:
            return error
        return None  # the batch failed where one careful solve does not

    def peaks(self, local: int, known: list[Case], most: int) -> list[int]:
        """The highest points that are above their neighbours, known cases among them."""
        H = self.H[:, local]
        spread = np.ptp(self.params, axis=0)
        spread[spread == 0] = 1.0
        places = np.vstack([self.params, *(case.params for case in known)]) / spread
        heights = np.concatenate([H, [case.H for case in known]])
        top = np.argsort(-H, kind="stable")[: max(16 * most, len(H) // 4)]
        squares = (places * places).sum(axis=1)
        apart = squares[top, None] + squares - 2 * places[top] @ places.T
        count = min(NEIGHBOURS, len(heights) - 1)
        near = np.argpartition(apart, count, axis=1)[:, : count + 1]
        # Ties go to a known case, or else to the first point, so that a plateau has one peak.
        rank = np.concatenate([np.arange(len(H)), np.full(len(known), -1)])
        higher = (heights[near] > H[top, None]) | (
            (heights[near] == H[top, None]) & (rank[near] < top[:, None])
        )
        return [k for k in top[~higher.any(axis=1)][:most] if np.isfinite(H[k])]

    def bends(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row: its range over the points, and how far it is from its linearisation."""
        point, n = self.origin.smooth, len(self.origin.x)
        here = point.values[self.family.system.inputs[n:]]
        linear = point.F + (self.params - here) @ point.gradient[:, n:].T
        F = np.where(np.isfinite(self.F), self.F, point.F)
        return np.ptp(F, axis=0), np.nan_to_num(np.abs(F - linear).max(axis=0), nan=np.inf)


def scan(family: Family, origin: Site, effort: tuple[int, int, int], pool: Pool) -> Scan:
    """Evaluate a family on a low-discrepancy sample of its set, at the decisions of `origin`."""
    work, fewest, most = effort
    count = 1 << int(np.log2(np.clip(work / max(family.system.work, 1), fewest, most)))
    layout = family.layout(count)
    params = layout.params
    if params is None:
        samples = zip(family.domains, family.samples(count))
        params = np.vstack([domain.params(origin.x, t) for domain, t in samples])
    if family.is_nominal:
        F = origin.point.F[None]
    else:
        Q = np.hstack([np.broadcast_to(origin.x, (len(params), len(origin.x))), params])
        tasks = min(max(len(Q) * family.system.work // WORTH_SENDING, 2), len(Q)) if pool else 1
        F = np.vstack(pool.map(_sample, origin.point, np.array_split(Q, tasks)))
    return Scan(family, origin, layout.domains, layout.points, params, F, layout.gaps)


def _sample(origin: Point, Q: np.ndarray) -> np.ndarray:
    with numerics():
        return origin.sample(Q, tolerance=1e-4)  # enough to tell where to climb from
