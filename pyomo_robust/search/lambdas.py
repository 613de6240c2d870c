"""λ̄: check one that the user gave, or find one by interval arithmetic."""

import numpy as np

from pyomo_robust.bounds.curvature import curvature_bound
from pyomo_robust.errors import RobustModelError
from pyomo_robust.families.family import Family
from pyomo_robust.families.problem import Problem
from pyomo_robust.families.realization import Realization
from pyomo_robust.lower.cases import Cases, cases_at
from pyomo_robust.search.claims import Claims
from pyomo_robust.search.verification import Verification

PROBES = 48  # points at which a given λ̄ is checked, where that is cheap
MOST_PROBES = 20_000  # for all rows together
MARGIN, LATE_MARGIN, PATIENCE = 1e-4, 0.05, 20


def needed_at(cases: Cases) -> np.ndarray:
    """For each case, the least λ̄ that makes its overestimator concave at its point."""
    if not (dim := cases.domain.dim):
        return np.zeros(len(cases))
    H_tt, size = cases.smooth.curvature(cases.is_usable, thrifty=False)[1], cases.t.shape[1]
    if (H_tt.rows == H_tt.columns).all():
        largest = H_tt.on_diagonal().reshape(-1, size)[:, :dim].max(axis=1)
    else:
        blocks = H_tt.diagonal_blocks(np.arange(len(cases)), size)
        largest = np.linalg.eigvalsh(blocks[:, :dim, :dim])[:, -1]
    return np.maximum(largest / 2 + cases.lambda_bar, 0.0) * cases.is_usable


def _needed_between(probes: Cases, cases: Cases) -> np.ndarray:
    """For each probe, the least λ̄ for which its tangent stays above H at the case beside it.

    This sees a narrow ridge on which no Hessian was taken.
    """
    way = (cases.t - probes.t)[:, : cases.domain.dim]
    rise = cases.H - probes.H - (probes.gradient[1][:, : cases.domain.dim] * way).sum(axis=1)
    square = (way * way).sum(axis=1)
    return np.where((square > 1e-2) & probes.is_usable, rise / square + cases.lambda_bar, 0.0)


def too_small(verification: Verification) -> str | None:
    """A message about the first given λ̄ that is seen to be too small, if there is one."""
    family, problem = verification.family, verification.problem
    if not family.level or family.level.lambda_bar is None:
        return None
    given = np.array([problem.formulation.rows[k].lambda_bar is not None for k in family.rows])
    if given.sum() <= PROBES and family.is_cheap:
        verification.complete(np.flatnonzero(given))
    for cases in (own for each in verification.cases for own in each.where(given[each.local])):
        piece, t = cases.domain.middle()
        if family.is_cheap and (count := min(PROBES, MOST_PROBES // len(cases))) > 1:
            t = np.vstack([t, cases.domain.sample(count, problem.seed)[1]])
        beside = cases.select(np.repeat(np.arange(len(cases)), len(t)))
        t = np.tile(t, (len(cases), 1))
        probes = cases_at(verification.center, cases.domain, beside.local, piece.repeat(len(t)), t)
        needed = np.maximum(needed_at(probes), _needed_between(probes, beside))
        needed = np.maximum(needed.reshape(len(cases), -1).max(axis=1), needed_at(cases))
        for k in np.flatnonzero(needed > cases.lambda_bar * (1 + 1e-6) + 1e-10 * cases.magnitude):
            return (
                f"lambda_bar = {cases.lambda_bar[k]:.6g} of '{problem.name(cases.rows[k])}' is too "
                f"small: a curvature of {2 * needed[k]:.6g} was found, which needs lambda_bar ≥ "
                f"{needed[k]:.6g}. Raise it, or leave it out to solve the exact problem."
            )
    return None


def curvature_bounds(problem: Problem, realization: Realization, local: np.ndarray) -> np.ndarray:
    """For some rows, a λ̄ that interval arithmetic proves at these decisions, or infinity."""
    claims = Claims(problem, realization, local, np.zeros(len(local)))
    bounds = (curvature_bound(claim) for domain, _, claim in claims if domain.dim)
    return np.max([np.zeros(len(local)), *bounds], axis=0)


class IntervalLambdas:
    """Brings each "interval" λ̄ to the one that holds at the solution that it gives.

    A larger λ̄ often moves the solution to where a smaller one would do, so the update is damped
    whenever it turns round. After `PATIENCE` updates a λ̄ may only rise.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.updates = problem, 0
        self._history: dict[Family, tuple[np.ndarray, np.ndarray]] = {}

    def set(self, realizations: list[Realization]) -> list[Realization]:
        """Set each λ̄ to what holds at these decisions. Returns the realizations with that."""
        for family, proved in self._proved(realizations).items():
            family.interval_lambdas[:] = proved * (1 + 1e-12)
        return [realization.middle(realization.family.domains[0]) for realization in realizations]

    def update(self, realizations: list[Realization]) -> bool:
        """Move each λ̄ towards what holds at these decisions. True if one has changed."""
        patient, changed = self.updates < PATIENCE, False
        self.updates += 1
        for family, proved in self._proved(realizations).items():
            old = family.interval_lambdas
            damping, last = self._history.get(family, (np.ones(len(old)), np.zeros(len(old))))
            off = (old < proved) | (patient & (old > proved * (1 + 2 * MARGIN)))
            change = off * (proved * (1 + (MARGIN if patient else LATE_MARGIN)) - old)
            damping = damping * np.where(change * last < 0, 0.5, 1.0)
            self._history[family], changed = (damping, change), changed or bool(off.any())
            old += change * (damping if patient else 1.0)
        return changed

    def _proved(self, realizations: list[Realization]) -> dict[Family, np.ndarray]:
        """For each family, one λ̄ a row that holds on all pieces of the row's set."""
        wanted = [(s, s.family.level.intervals) for s in realizations if s.family.level]
        wanted = [(realization, local) for realization, local in wanted if len(local)]
        by_row = np.zeros(len(self.problem.source))
        for realization, local in wanted:
            np.maximum.at(
                by_row,
                realization.family.rows[local],
                curvature_bounds(self.problem, realization, local),
            )
        for row in np.flatnonzero(~np.isfinite(by_row)).tolist():
            raise RobustModelError(
                f"'{self.problem.name(row)}' has lambda_bar='interval', but interval arithmetic "
                "finds no bound on its curvature: that is infinite, or the states are too many. "
                "Give a number, or leave lambda_bar out."
            )
        return {
            realization.family: by_row[realization.family.rows[local]]
            for realization, local in wanted
        }
