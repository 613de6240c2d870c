"""Find the worst cases of a family on its whole set, at fixed decisions, without any proof."""

from collections.abc import Iterable

import numpy as np

from pyomo_robust.families.problem import Problem
from pyomo_robust.families.realization import Realization
from pyomo_robust.lower.ascent import ascend
from pyomo_robust.lower.cases import Cases, cases_at, highest, realizations_of
from pyomo_robust.lower.linear import Linearised, Nearest
from pyomo_robust.lower.twins import merged
from pyomo_robust.parallel import Pool
from pyomo_robust.search.scan import FULL, THOROUGH, Scan
from pyomo_robust.search.starts import Starts

POINTS_PER_PARAMETER, MOST_POINTS = 128, 1024  # where a curved row has no proof
SAFETY = 3  # times the largest bend that a sample shows, a row may bend elsewhere
SPARE = 0.1  # of its linear rise on top of that; and of its tolerance, which raises no doubt
NEAR = 0.5  # of its range: a row this near its limit, or a peak this near the top, is looked at
ROUNDING, HIGHER, CLEARLY = 1e-13, 1e-12, 1e-9  # of a row's size: differences that count
COSTLY_ACCURACY = 1e-8  # the loosest, at the top of a row with many states
MOST_REALIZATIONS = 300  # at which one search solves the states for rows without a case
AT_ONCE = 8  # such realizations, before it looks whether a limit is exceeded
MOST_ROWS = 8  # that get the further starts
MOST_CLIMBS = 3_000  # from peaks, for all rows together


class Explorer:
    """`cases` are the maximisers found. With `limits`, it stops at a row above its limit."""

    def __init__(
        self, problem: Problem, center: Realization, cases: list[Cases], limits: np.ndarray | None
    ) -> None:
        self.problem, self.family, self.limits = problem, center.family, limits
        self.center, self.cases = center.middle(self.family.domains[0]), cases
        self.is_objective = problem.is_objective[self.family.rows]
        self.is_costly, self.spending = not self.family.is_cheap, self.family.spending
        self.linear = Linearised(self.center)
        self.scan: Scan | None = None
        self.spans = self.bends = np.zeros(len(self.family.rows))
        self._completed = np.zeros(len(self.family.rows), dtype=bool)

    @property
    def highest(self) -> np.ndarray:
        """Each row's largest H among its cases."""
        return highest(self.cases, self.family)

    def exceeded(self) -> bool:
        return self.limits is not None and bool((self.highest > self.limits).any())

    def explore(self, pool: Pool) -> None:
        """Climb from the known cases, from where the rows look worst, and from a sample."""
        self.cases = merged(map(self._climbed, self.cases))
        estimate = self.linear.worst
        if not self.family.is_affine:
            self._take_scan(Scan(self.center, FULL, self.problem.seed, pool))
            estimate = estimate + SAFETY * self.bends + SPARE * (estimate - self.center.point.F)
        # With states, only a row that might be violated is climbed for.
        doubt = np.where(self.is_objective, np.inf, np.nan_to_num(estimate, nan=np.inf))
        doubt = doubt - (0.0 if self.limits is None else SPARE * self.limits * ~self.is_objective)
        wanted = np.isinf(self.highest) & ((doubt > 0) | (not self.family.shares_states))
        order = np.flatnonzero(wanted)[np.argsort(-doubt[wanted], kind="stable")]
        most = AT_ONCE if self.is_costly and self.limits is not None else MOST_REALIZATIONS
        for _ in range(0, MOST_REALIZATIONS, most):
            if len(order) and not (self.is_costly and self.exceeded()):
                known = list(dict.fromkeys([self.center, *realizations_of(self.cases)]))
                if self.is_costly:
                    started = Nearest(known, order).cases(order, most)
                else:
                    started = self.linear.cases(order, most, known)
                self.add(started)
                order = order[~np.isin(order, np.concatenate([each.local for each in started]))]
        if self.scan and not (self.is_costly and self.exceeded()):
            self._climb_peaks(np.isfinite(self.highest) | wanted, self.spending.peaks)

    def explore_further(self, rows: np.ndarray, pool: Pool) -> None:
        """For the rows in a mask, which no proof backs up: more points, and more starts."""
        near = self.is_objective | (self._known() > -self.spans)
        curved = rows & near & self._is_curved()
        dim = max(domain.dim for domain in self.family.domains)
        if self.family.is_affine or not dim or (self.is_costly and not curved.any()):
            return
        fewest = min(POINTS_PER_PARAMETER * dim, MOST_POINTS) if curved.any() else THOROUGH.fewest
        fewest = min(fewest, max(THOROUGH.work // self.family.system.size, THOROUGH.fewest))
        glancing = self.is_costly and bool(self.scan and self.scan.agrees_with_a_glance())
        effort = THOROUGH._replace(fewest=fewest)
        self._take_scan(Scan(self.center, effort, self.problem.seed, pool, glancing))
        near = self.is_objective | (self._known() > -NEAR * self.spans)
        self._climb_peaks(rows & (near | np.isfinite(self.highest)), self.spending.unproved_peaks)
        curved = np.flatnonzero(rows & near & self._is_curved() & np.isfinite(self.highest))
        for local in curved[np.argsort(-(self.highest / self.spans)[curved])][:MOST_ROWS].tolist():
            if not self.exceeded():
                self._climb_from_starts(local, glancing)

    def complete(self, local: np.ndarray) -> None:
        """Bring these rows to their tops, which a row far from its limit has been spared."""
        if not self.family.shares_states or not len(local := local[~self._completed[local]]):
            return
        self._completed[local] = True
        if len(missing := local[np.isinf(self.highest[local])]):
            self.add(self.linear.cases(missing, known=realizations_of(self.cases)))
            self._climb_peaks(np.isin(np.arange(len(self.spans)), missing), 0)
        if len(missing := local[np.isinf(self.highest[local])]):
            domain = self.family.domains[0]
            middle = cases_at(self.center, domain, missing, *domain.middle(len(missing)))
            self.cases = [*self.cases, middle.as_cuts()]
        self.cases = merged(map(self._climbed, self.cases))

    def add(self, batches: Iterable[Cases]) -> None:
        """Climb from these cases, and keep the tops.

        A case without derivatives cannot climb. It still counts if it is above its limit.
        """
        found: list[Cases] = []
        for cases in batches:
            if not np.isfinite(cases.H).all():  # raise, with the cause
                self._checked(cases.select(np.flatnonzero(~np.isfinite(cases.H))[:1]))
            counts = cases.H > (-np.inf if self.limits is None else self.limits[cases.local])
            found += map(self._climbed, cases.where(counts | cases.is_usable))
        self.cases = merged([*self.cases, *found]) if found else self.cases

    def _checked(self, cases: Cases) -> None:
        at = cases.at
        cases_at(self.center, at.domain, at.local, at.piece, at.t, strict=True).checked(False)

    def _climbed(self, cases: Cases) -> Cases:
        """The cases at their tops or, if those are clearly below their limits, near them."""
        if self.family.is_affine and not len(self.center.x):
            return cases.as_cuts()  # their start is exact
        fully = self.is_objective | self._completed | self.family.is_cheap
        tolerance = ROUNDING * cases.magnitude
        if self.is_costly:  # a last digit is not worth another solve of the states
            tolerance += np.minimum(CLEARLY * cases.smooth.size, COSTLY_ACCURACY)
        return ascend(cases, tolerance, np.where(fully[cases.local], -np.inf, 0.0))

    def _take_scan(self, scan: Scan) -> None:
        if undefined := scan.undefined():
            raise undefined
        self.scan, (self.spans, self.bends) = scan, scan.bends()

    def _known(self) -> np.ndarray:
        """The largest H seen for each row."""
        return np.maximum(self.highest, self.scan.H.max(axis=0) if self.scan else -np.inf)

    def _is_curved(self) -> np.ndarray:
        """A mask of the rows that may have a second top. A costly one is trusted with its λ̄."""
        curved = (self.bends > self.spending.curved * self.spans) & (
            self.spans > HIGHER * self.center.sizes
        )
        if self.is_costly:
            curved &= self.family.lambda_bars(self.center.point.values) == 0
        return curved

    def _climb_peaks(self, rows: np.ndarray, most: int) -> None:
        """For the rows in a mask: from the sample's best point if it wins, and from its peaks."""
        if not (scan := self.scan):
            return
        top = self.highest
        local = np.flatnonzero(rows & (scan.H.max(axis=0) > top + HIGHER * self.spans))
        points = scan.H[:, local].argmax(axis=0)
        if most and len(curved := np.flatnonzero(rows & self._is_curved())):
            floor = (np.maximum(top, scan.H.max(axis=0)) - NEAR * self.spans)[curved]
            more = scan.peaks(curved, floor, self.cases, most)
            keep = slice(max(2 * most, self._affordable_climbs()))
            local, points = np.append(local, more[0][keep]), np.append(points, more[1][keep])
        keys = np.unique(local * len(scan.H) + points)
        self.add(scan.cases(*np.divmod(keys, len(scan.H))))

    def _affordable_climbs(self) -> int:
        """With shared states, each step of each climb takes a solve for every coordinate."""
        if not self.family.shares_states:
            return MOST_CLIMBS
        dim = max(domain.dim for domain in self.family.domains)
        return 0 if self.is_costly else MOST_CLIMBS // max(dim, 1)

    def _climb_from_starts(self, local: int, glancing: bool) -> None:
        def climb(starts: Starts, t: np.ndarray) -> None:
            if len(t):
                row, piece = np.full(len(t), local), np.zeros(len(t), dtype=int)
                self.add([cases_at(self.center, starts.domain, row, piece, t)])

        if self.family.domains[0].dim > 1:
            starts = Starts(self.center, self.family.domains[0], local, glancing)
            climb(starts, np.vstack([starts.along_curvature(), starts.by_secants()]))
        cases, k = self.worst(local)[0]
        if cases.domain.dim > 1:
            starts, best = Starts(self.center, cases.domain, local, glancing), cases.H[k]
            climb(starts, starts.by_coordinates(cases.t[k], best + CLEARLY * cases.magnitude[k]))

    def worst(self, *local: int) -> list[tuple[Cases, int]]:
        """Some rows' cases as they stand, the worst first, each as a batch and a place in it."""
        found = [(c, k) for c in self.cases for k in c.of_rows(np.array(local))[1].tolist()]
        return sorted(found, key=lambda pair: -pair[0].H[pair[1]])
