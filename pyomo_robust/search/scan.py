"""Look over a whole set for worst cases that no case stands for yet."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pyomo_robust.evaluation.system import Point
from pyomo_robust.families.family import Undefined
from pyomo_robust.families.realization import Realization
from pyomo_robust.lower.cases import Cases, cases_at
from pyomo_robust.parallel import Pool


class Effort(NamedTuple):
    """The operations that one scan may take, and the fewest and the most points that it has."""

    work: int
    fewest: int
    most: int


QUICK = Effort(400_000, 8, 128)
FULL = Effort(4_000_000, 16, 512)
THOROUGH = Effort(40_000_000, 16, 4096)

# A worker must start, and factorise the equations anew. So a scan goes to workers only from this
# many operations on, which take seconds, and in tasks of this many points.
WORTH_SENDING, POINTS_IN_A_TASK = 1e9, 64
ROUGH = 1e-4  # the states' accuracy: enough to tell where to climb from
AGREEMENT = 0.01  # of a row's range: what two rough values of one root may differ by
NEIGHBOURS = 6
MOST_MISSES = 4  # points without a value that are tried again with care


class Scan:
    """All rows of a family at well-spread points of its set, at the decisions of `origin`.

    `H` has a row for each point and a column for each row; -inf stands where there is no value.
    A scan that is `glancing` does not check that the states keep to their branch. A case does.
    """

    def __init__(
        self,
        origin: Realization,
        effort: Effort,
        seed: int,
        pool: Pool | None = None,
        glancing: bool = False,
    ) -> None:
        self.origin, self.family, self.glancing = origin, origin.family, glancing
        domains, work = self.family.domains, max(self.family.system.work, 1)
        count = max(1 << int(np.log2(min(max(effort.work / work, 1), effort.most))), effort.fewest)
        self.points = [domain.sample(max(count // len(domains), 4), seed) for domain in domains]
        self.domain = np.repeat(np.arange(len(domains)), [len(t) for _, t in self.points])
        self.params = np.vstack([d.params(*each) for d, each in zip(domains, self.points)])
        tasks = len(self.params) // POINTS_IN_A_TASK
        if pool and tasks > 1 and len(self.params) * work >= WORTH_SENDING:
            parts = np.array_split(origin.inputs(self.params), tasks)
            look = partial(Point.glance if glancing else Point.sample, tolerance=ROUGH)
            H = np.vstack(pool.map(look, origin.point, parts))
        else:
            H = origin.sample(self.params, ROUGH, glancing)
        self.H = np.where(np.isfinite(H), H, -np.inf)

    def agrees_with_a_glance(self) -> bool:
        """Whether a glance finds the same values at these points, and so met no other branch."""
        if np.isinf(self.H).any():
            return False
        glanced = self.origin.sample(self.params, ROUGH, glancing=True)
        return bool((np.abs(glanced - self.H) <= AGREEMENT * np.ptp(self.H, axis=0)).all())

    def cases(self, local: np.ndarray, points: np.ndarray, strict: bool = False) -> list[Cases]:
        """A new case for each of these rows, at the point that goes with it."""
        found, within = [], points - np.searchsorted(self.domain, self.domain[points])
        for k, (domain, (piece, t)) in enumerate(zip(self.family.domains, self.points)):
            if (own := self.domain[points] == k).any():
                where = piece[within[own]], t[within[own]]
                found.append(cases_at(self.origin, domain, local[own], *where, strict))
        return found

    def undefined(self) -> Undefined | None:
        """The first point at which a row has no value, if there is one."""
        missing = np.isinf(self.H)
        for point in np.flatnonzero(missing.any(axis=1))[:MOST_MISSES]:
            try:  # the batch may fail where one careful solve does not
                local = np.flatnonzero(missing[point])
                (cases,) = self.cases(local, np.full(len(local), point), strict=True)
                cases.checked(derivatives=False)
            except Undefined as error:
                return error
        return None

    @cached_property
    def _places(self) -> np.ndarray:
        """The points, in coordinates in which their distances mean something."""
        if len(self.points) == 1 and self.family.domains[0].dim:
            return self.points[0][1][:, : self.family.domains[0].dim]
        spread = np.ptp(self.params, axis=0)
        return (self.params - self.params.mean(axis=0)) / np.where(spread > 0, spread, 1.0)

    def peaks(
        self, local: np.ndarray, floor: np.ndarray, known: list[Cases], most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rows and points, the highest first: a few for each row that are above their neighbours.

        They are above the row's `floor`. A known case of the row counts as a neighbour too.
        """
        H, places = self.H[:, local], self._places
        candidates = min(len(H), max(16 * most, len(H) // 4))
        high = (H > floor) & (H >= np.sort(H, axis=0)[-candidates])
        top, count = np.flatnonzero(high.any(axis=1)), min(NEIGHBOURS, len(H) - 1)
        squares = (places * places).sum(axis=1)
        apart = (-2 * places[top]) @ places.T
        apart += squares
        apart += squares[top, None]
        near, reach = _nearest(apart, count + 1)
        is_peak, own = high[top], H[top]
        for other in near.T:  # ties go to the first point, so that a plateau has one peak
            is_peak &= (H[other] < own) | ((H[other] == own) & (other >= top)[:, None])
        point, column = is_peak.nonzero()
        reach = reach[point]
        rows, point, heights = local[column], top[point], own[point, column]
        keep = ~self._is_overlooked(rows, point, heights, reach, known)
        rows, point, heights = rows[keep], point[keep], heights[keep]
        order = np.lexsort((-heights, rows))
        rank = np.arange(len(order)) - np.searchsorted(rows[order], rows[order])
        chosen = order[rank < most][np.argsort(rank[rank < most], kind="stable")]
        return rows[chosen], point[chosen]

    def _is_overlooked(
        self,
        rows: np.ndarray,
        points: np.ndarray,
        heights: np.ndarray,
        reach: np.ndarray,
        known: list[Cases],
    ) -> np.ndarray:
        """A mask of the points with a higher case of their row within a squared distance."""
        mask = np.zeros(len(rows), dtype=bool)
        for cases in known:
            domain, (k, case) = cases.domain, cases.of_rows(rows)
            own = self.domain[points[k]] == self.family.domains.index(domain)
            k, case = k[own], case[own]
            piece, t = self.points[self.family.domains.index(domain)]
            within = points[k] - np.searchsorted(self.domain, self.domain[points[k]])
            apart = ((t[within] - cases.t[case])[:, : domain.dim] ** 2).sum(axis=1)
            is_near = (apart <= reach[k]) & (piece[within] == cases.at.piece[case])
            mask[k[is_near & (cases.H[case] >= heights[k])]] = True
        return mask

    def bends(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row: its range over the points, and how far it is from its linearisation."""
        origin, domain = self.origin, self.family.domains[0]
        if self.family.shares_states:
            linear = (self.params - origin.params) @ origin.gradient[:, len(origin.x) :].T
        elif len(self.points) == 1 and domain.dim:
            count = len(self.family.rows)
            middle = cases_at(origin, domain, np.arange(count), *domain.middle(count))
            linear = (self.points[0][1] - domain.region.inside) @ middle.gradient[1].T
        else:
            linear = 0.0
        rise = np.where(np.isfinite(self.H), self.H - origin.point.F, 0.0)
        return np.ptp(rise, axis=0), np.nan_to_num(np.abs(rise - linear).max(axis=0), nan=np.inf)


def _nearest(distances: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns of each row's least entries, and the last of those. It uses up `distances`.

    For so few, this beats a partition.
    """
    rows, nearest = np.arange(len(distances)), []
    for _ in range(count):
        nearest.append(distances.argmin(axis=1))
        last, distances[rows, nearest[-1]] = distances[rows, nearest[-1]], np.inf
    return np.column_stack(nearest), np.maximum(last, 0.0)
