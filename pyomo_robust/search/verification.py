"""At fixed decisions: find the worst cases of a family on its whole set, and prove a bound."""

import time
from functools import cached_property

import numpy as np

from pyomo_robust.bounds.proof import prove
from pyomo_robust.families.domain import Domain
from pyomo_robust.families.family import Undefined
from pyomo_robust.families.problem import Problem
from pyomo_robust.families.realization import Realization
from pyomo_robust.lower.cases import Cases, cases_at
from pyomo_robust.parallel import Pool
from pyomo_robust.search.claims import Claims
from pyomo_robust.search.explorer import MOST_REALIZATIONS, Explorer
from pyomo_robust.status import time_left

MOST_ROUNDS = 30  # of a proof that finds a worse point, from which the search goes on
SMALL_ROW = 1e-2  # below this size, a row's tolerance shrinks with it
ROUNDED, SETTLED = 1e-10, 1e-8  # of a row's size: how near to a top its bound may, and must, be


def row_tolerance(feasibility_tol: float, size: np.ndarray | float) -> np.ndarray:
    """The user's tolerance, or less for a row so small that it would mean nothing."""
    return feasibility_tol * np.minimum(np.maximum(size / SMALL_ROW, 1e-30), 1.0)


class Verification(Explorer):
    """`bounds` has a proved bound on each row that meets its limit, or infinity.

    `loose` has the best bound of any kind that was proved, and `reasons` why a proof stopped.
    `margins` says how far inside its limit the solver has kept each row.
    """

    def __init__(
        self,
        problem: Problem,
        center: Realization,
        cases: list[Cases],
        feasibility_tol: float,
        limits: np.ndarray | None = None,
    ) -> None:
        super().__init__(problem, center, cases, limits)
        self.feasibility_tol, count = feasibility_tol, len(self.family.rows)
        self.bounds, self.loose = np.full((2, count), np.inf)
        self.margins, self.reasons = np.zeros(count), [""] * count
        self.guarantee, self.trusts_lambda = "auto", True
        self.nominal = problem.values  # the value vector at the nominal point

    def run(self, pool: Pool, guarantee: str = "auto") -> bool:
        """Search and prove. False if a limit is exceeded. Raises `Undefined` where a row is."""
        self.guarantee = guarantee
        self.explore(pool)
        if guarantee != "sampled":
            self._prove(pool, thorough=False)
        if not self.exceeded() and np.isinf(self.bounds).any():
            self.explore_further(np.isinf(self.bounds), pool)
            if guarantee == "proved":
                self._prove(pool, thorough=True)
        return not self.exceeded()

    def upper(self) -> np.ndarray:
        """Each row's worst value. For a row far from active, a proved bound stands in for it."""
        wanted = self.is_objective | (self.bounds > self.tolerances)
        self.complete(np.flatnonzero(wanted))
        return np.where(wanted, self.highest, self.bounds)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The size of the terms behind each row."""
        sizes = np.nan_to_num(self.center.sizes) + self.spans
        for cases in self.cases:
            np.fmax.at(sizes, cases.local, cases.magnitude)
        return sizes

    @property
    def tolerances(self) -> np.ndarray:
        return row_tolerance(self.feasibility_tol, self.sizes)

    @cached_property
    def nearness(self) -> np.ndarray:
        """Roughly how far each row is above its limit, in units of its swing over the set."""
        worst = np.where(np.isfinite(self.highest), self.highest, self.linear.worst)
        return worst / (np.abs(worst - self.center.point.F) + 1e-300)

    def _targets(self) -> tuple[np.ndarray, np.ndarray]:
        """What the proof should show for each row, and what it must show at least."""
        seen = self.highest if self.scan and self.scan.glancing else self._known()
        known, sizes = np.maximum(seen, self.center.point.F), self.sizes
        known[self.is_objective] = known[self.is_objective].max(initial=-np.inf)
        free = self.is_objective | ((known > self.tolerances) & (self.limits is None))
        near = known + np.maximum(self.tolerances + ROUNDED * sizes, SETTLED * sizes)
        if self.limits is None:
            return (np.where(free, near, self.tolerances),) * 2
        wanted = np.where(free, np.maximum(self.limits, known + ROUNDED * sizes), self.limits)
        return wanted, np.where(free, np.maximum(near, wanted), wanted)

    def _prove(self, pool: Pool, thorough: bool) -> None:
        """Bound the rows that have no bound yet, and climb from any violation that turns up."""
        tier = int(thorough)  # a long proof does not first try for more than it must
        for _ in range(MOST_ROUNDS):
            targets = self._targets()
            is_new = tier == int(thorough) or targets[1] > targets[0]
            local = np.flatnonzero(np.isinf(self.bounds) & is_new)
            if self.exceeded() or not len(local):
                return
            claims = Claims(self.problem, self.center, local, targets[tier][local], self.cases)
            bounds, new = self._verdicts(claims, pool, thorough)
            self.loose[local] = np.minimum(self.loose[local], bounds)
            closed = bounds <= targets[1][local]
            self.bounds[local[closed]] = bounds[closed]
            self.add(new)
            if not new and (tier := tier + 1) > 1:
                return

    def _verdicts(
        self, claims: Claims, pool: Pool, thorough: bool
    ) -> tuple[np.ndarray, list[Cases]]:
        """A bound on each of the claims' rows, and a case at each violation."""
        local, bounds = claims.local, np.full(len(claims.local), -np.inf)
        new: list[Cases] = []
        for domain, pieces, claim in claims:
            left = time_left()
            verdicts = prove(claim, pool, left and time.monotonic() + left, thorough)
            time_left()  # a proof that the clock has cut short is no verdict
            found = np.array([verdict.bound for verdict in verdicts])
            points = []
            for position in np.flatnonzero(~(found <= claim.targets)).tolist():
                verdict, piece = verdicts[position], pieces[position // len(local)]
                row = local[position % len(local)]
                self.reasons[row] = verdict.reason or self.reasons[row]
                if verdict.undefined is not None:
                    self._check_defined(domain, row, piece, verdict.undefined, not verdict.reason)
                if verdict.violation is not None:
                    points.append((row, piece, verdict.violation))
                    found[position] = np.inf
            bounds = np.maximum(bounds, found.reshape(len(pieces), -1).max(axis=0))
            if points := points[: MOST_REALIZATIONS if self.family.shares_states else None]:
                rows, piece, t = map(np.array, zip(*points))
                new.append(cases_at(self.center, domain, rows, piece, domain.lifted(t)))
            if np.isinf(bounds).all() and not new:
                break
        return bounds, new

    def _check_defined(
        self, domain: Domain, local: int, piece: int, t: np.ndarray, is_sure: bool
    ) -> None:
        """Raise `Undefined`, unless the proof only lost states that continuation does reach."""
        where = np.array([local]), np.array([piece]), domain.lifted(t[None])
        cases = cases_at(self.center, domain, *where, strict=True)
        if is_sure or not np.isfinite(cases.H[0]):
            raise Undefined(cases.rows[0], cases.params(0), "is undefined")


def verify_all(
    problem: Problem, feasibility_tol: float, pool: Pool, guarantee: str = "auto"
) -> list[Verification]:
    """Verify each family, for the decisions and the solved states in `problem.values`."""
    verifications = []
    for family in problem.families:
        if not family.is_nominal:
            center = problem.anchor(family, problem.values)
            verifications.append(verification := Verification(problem, center, [], feasibility_tol))
            verification.run(pool, guarantee)
    return verifications
