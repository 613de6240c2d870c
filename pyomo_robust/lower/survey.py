"""At fixed decisions: find the worst cases of a family on its whole set, and prove a bound."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_robust.bounds.proof import prove
from pyomo_robust.errors import EvaluationError
from pyomo_robust.lower.case import (
    Case,
    Undefined,
    ascend,
    first_case,
    merged,
    visit,
)
from pyomo_robust.lower.claims import Claims, inside
from pyomo_robust.lower.domain import Domain, Site
from pyomo_robust.lower.family import Family
from pyomo_robust.lower.problem import Problem
from pyomo_robust.lower.search import FULL, THOROUGH, Scan, scan
from pyomo_robust.lower.starts import along_curvature, by_coordinates, by_secants
from pyomo_robust.numerics.context import numerics
from pyomo_robust.parallel import Pool

MOST_ROUNDS = 30  # of a proof that finds a worse point, from which the search goes on
MOST_ROWS = 300  # that one search climbs for; the proof covers all


def row_tolerance(feasibility_tol: float, size: np.ndarray | float) -> np.ndarray:
    """The user's tolerance, or less for a row so small that it would mean nothing."""
    return feasibility_tol * np.clip(100 * size, 1e-8, 1.0)


class Survey:
    """`cases` are the maximisers found. `bounds` has a proved bound on each row, or infinity.

    With `limits`, the survey stops as soon as it finds a row above its limit.
    """

    def __init__(
        self,
        problem: Problem,
        family: Family,
        site: Site,
        cases: list[Case],
        feasibility_tol: float,
        limits: np.ndarray | None = None,
    ) -> None:
        self.problem, self.family, self.limits = problem, family, limits
        self.feasibility_tol = feasibility_tol
        self.center = inside(family, site, family.domains[0])
        self.cases = cases
        self.bounds = np.full(len(family.rows), np.inf)
        self.reasons = [""] * len(family.rows)
        self.scan: Scan | None = None
        self.estimates = family.linear_worst(self.center)
        self.trusts_lambda = True
        self._completed: dict[int, list[Case]] = {}

    def run(self, pool: Pool, deadline: float | None = None) -> bool:
        """Search and prove. False if a limit is exceeded; `Undefined` at a hole in the set."""
        self.cases = merged([self._climb(case) for case in self.cases])
        self._search(FULL, pool)
        for _ in range(MOST_ROUNDS):
            if self._exceeded():
                return False
            if not self._prove(pool, deadline):
                break
        if not np.isfinite(self.bounds).all() and self.family.is_cheap:
            self._search(THOROUGH, pool)
        return not self._exceeded()

    def worst(self, local: int) -> list[Case]:
        """A row's cases, the worst first. A row that is far from active gets its own only now."""
        if local not in self._completed:
            cases = [case for case in self.cases if case.local == local]
            with numerics():
                cases = merged([self._climb(c, fully=True) for c in cases or self._fresh(local)])
            cases = cases or [Case(self.family, local, self.center)]
            self._completed[local] = sorted(cases, key=lambda case: -case.H)
        return self._completed[local]

    def known(self) -> np.ndarray:
        """The largest H found for each row, without further work."""
        known = self.center.point.F.copy() if self.scan is None else self.scan.H.max(axis=0)
        for case in self.cases:
            known[case.local] = max(known[case.local], case.H)
        return known

    def upper(self) -> np.ndarray:
        """Each row's worst value. For a row far from active, a proved bound stands in for it."""
        upper = self.bounds.copy()
        for local in np.flatnonzero(
            self.family.is_objective | (upper > self.feasibility_tol)
        ).tolist():
            upper[local] = self.worst(local)[0].H
        return upper

    @cached_property
    def nearness(self) -> np.ndarray:
        """Roughly how far each row is above its limit, in units of its swing over the set."""
        worst = self.estimates.max(axis=1)
        for case in sorted(self.cases, key=lambda case: case.H):
            worst[case.local] = case.H
        return worst / (np.abs(worst - self.center.point.F) + 1e-300)

    def _exceeded(self) -> bool:
        return self.limits is not None and any(c.H > self.limits[c.local] for c in self.cases)

    def _climb(self, case: Case, fully: bool = False) -> Case:
        """The case at its top or, if that is clearly below the row's limit, near it."""
        if self.family.is_affine and not len(case.site.x) and not case.lambda_bar:
            return case  # `first_case` is exact there, and needs no dense matrices
        level = -np.inf if fully or self.family.is_cheap else case.level
        return ascend(case, min(1e-13 * case.magnitude, 1e-3 * self.feasibility_tol), level)

    def _started(self, make: Callable[..., Case], *arguments: Any) -> list[Case]:
        """A list with the maximiser from the case `make(*arguments)`.

        A case without derivatives cannot climb. It still counts if it is above its limit.
        """
        case = make(*arguments)
        try:
            return [self._climb(case)]
        except EvaluationError:
            counts = self.limits is None or case.H > self.limits[case.local]
            return [replace(case, is_cut=True)] if counts else []

    def _fresh(self, local: int) -> list[Case]:
        cases = self._started(first_case, self.family, self.center, local, self.estimates[local])
        if self.scan is not None:
            heights = self.scan.H[:, local]
            if heights.max() > max((case.H for case in cases), default=-np.inf):
                cases += self._started(self.scan.case, local, int(heights.argmax()))
        return cases

    def _search(self, effort: tuple[int, int, int], pool: Pool) -> None:
        family, linear = self.family, self.estimates.max(axis=1)
        spans = bends = np.zeros(len(family.rows))
        if not family.is_affine or family.lambda_bar(self.center.x).any():
            self.scan = scan(family, self.center, effort, pool)
            if hole := self.scan.undefined():
                raise hole
            spans, bends = self.scan.bends()
            linear = linear + 3 * bends + 0.1 * (linear - self.center.point.F)
        # Only a row that might be violated is climbed for.
        doubt = np.where(family.is_objective, np.inf, np.nan_to_num(linear, nan=np.inf))
        doubt[[case.local for case in self.cases]] = -np.inf
        close = (
            0.0 if self.limits is None else 0.1 * self.limits.min(initial=1, where=self.limits > 0)
        )
        for local in np.argsort(-doubt)[: min(np.count_nonzero(doubt > close), MOST_ROWS)]:
            self.cases += self._fresh(local)
            if not family.is_cheap and self._exceeded():
                return
        if self.scan is not None:
            for local in sorted({case.local for case in self.cases}):
                self._climb_peaks(local, spans[local], bends[local], effort is THOROUGH)
        self.cases = merged(self.cases)

    def _climb_peaks(self, local: int, span: float, bend: float, thorough: bool) -> None:
        assert self.scan
        cases, heights = [c for c in self.cases if c.local == local], self.scan.H[:, local]
        best = max(case.H for case in cases)
        starts = [int(heights.argmax())] if heights.max() > best + 1e-12 * span else []
        # A row that is nearly linear has no second top.
        curved = bend > (0.01 if self.family.is_cheap else 0.5) * span > 1e-14 * cases[0].magnitude
        if curved:
            most = (24 if thorough else 8) if self.family.is_cheap else 3
            peaks = self.scan.peaks(local, cases, most)
            starts += [k for k in peaks if heights[k] > best - 0.5 * span and k not in starts]
        for k in starts:
            self.cases += self._started(self.scan.case, local, k)
        if curved and (thorough or not self.family.is_cheap) and best > cases[0].level - span:
            self._climb_further(local)

    def _climb_further(self, local: int) -> None:
        """Where no proof backs the sample up, try the starts that it is too thin to hold."""
        domain, dim = self.center.domain, self.center.domain.given.dim
        if dim < 2:
            return
        starts = along_curvature(self.center, local)
        each = THOROUGH[0] // (dim * self.family.system.work)  # points for each coordinate
        for t in starts + (by_secants(self.center, local) if each >= 2 else []):
            self.cases += self._started(self._case, local, domain, t)
        top = max((case for case in self.cases if case.local == local), key=lambda case: case.H)
        levels = min(each - 1, 33) if top.site.domain.given.is_simple else 0
        for t in by_coordinates(top, levels) if each >= 2 and len(top.t) else ():
            self.cases += self._started(self._case, local, top.site.domain, t)

    def _targets(self) -> tuple[np.ndarray, np.ndarray]:
        """What the proof should show for each row, and what it must show at least."""
        family, known = self.family, self.known()
        if family.is_affine and self.limits is None:
            known = np.maximum(known, self.estimates.max(axis=1))
        sizes, active = np.abs(known), np.zeros(len(known), dtype=bool)
        for case in self.cases:
            sizes[case.local] = max(sizes[case.local], case.magnitude)
            active[case.local] |= case.chi > 0
        known[family.is_objective] = known[family.is_objective].max(initial=-np.inf)
        above = family.is_objective | ((known > self.feasibility_tol) & (self.limits is None))
        level = np.where(above, known + 1e-10 * sizes, 0.0)
        least = level + self.feasibility_tol
        if self.limits is None:
            return least, least
        tight = np.maximum(self.limits, known + 1e-10 * sizes)
        return np.where(active & (sizes > 1e-12), np.minimum(tight, least), least), least

    def _prove(self, pool: Pool, deadline: float | None) -> bool:
        """Bound the rows that have no bound yet. True if that has turned up new cases."""
        wanted, least = self._targets()
        for targets in (wanted, least):
            rows = np.flatnonzero(np.isinf(self.bounds) & ((targets is wanted) | (least > wanted)))
            if not len(rows):
                break
            claims = Claims(self.problem, self.family, self.center, rows, targets[rows], self.cases)
            bounds, new = self._verdicts(claims, pool, deadline)
            closed = (bounds <= least[rows]) & ~np.isin(rows, [case.local for case in new])
            self.bounds[rows[closed]] = bounds[closed]
            if new:
                self.cases = merged(self.cases + new)
                return True
        return False

    def _verdicts(
        self, claims: Claims, pool: Pool, deadline: float | None
    ) -> tuple[np.ndarray, list[Case]]:
        """A bound on each of the claims' rows, and a case at each violation."""
        rows, bounds = claims.rows, np.full(len(claims.rows), -np.inf)
        new: list[Case] = []
        for domains, claim in claims:
            for position, verdict in enumerate(prove(claim, pool, deadline)):
                domain, k = domains[position // len(rows)], position % len(rows)
                bounds[k] = max(bounds[k], verdict.bound)
                self.reasons[rows[k]] = verdict.reason or self.reasons[rows[k]]
                if verdict.undefined is not None:
                    raise self._hole(rows[k], domain, verdict.undefined)
                if verdict.violation is not None and len(new) < MOST_ROWS:
                    new += self._started(self._case, rows[k], domain, verdict.violation)
            if np.isinf(bounds).all() and not new:
                break
        return bounds, new

    def _case(self, local: int, domain: Domain, t: np.ndarray) -> Case:
        site = visit(self.family, self.center, self.center.x, domain.lifted(t), domain)
        return Case(self.family, local, site)

    def _hole(self, local: int, domain: Domain, t: np.ndarray) -> Undefined:
        try:
            params = self._case(local, domain, t).params
        except Undefined as error:
            return error
        return Undefined(self.family, int(self.family.rows[local]), params, "is undefined")


def survey_all(problem: Problem, feasibility_tol: float, pool: Pool) -> list[Survey]:
    """A survey of each set, for the decisions and the solved states in `problem.values`."""
    surveys = []
    for family in problem.families:
        if not family.is_nominal:
            site = problem.anchor(family, problem.values)
            surveys.append(survey := Survey(problem, family, site, [], feasibility_tol))
            survey.run(pool)
    return surveys
