"""λ̄: check one that the user gave, or find one by interval arithmetic."""

import numpy as np

from pyomo_robust.bounds.curvature import curvature_bound
from pyomo_robust.errors import EvaluationError, RobustModelError
from pyomo_robust.lower.case import Case, visit
from pyomo_robust.lower.claims import Claims
from pyomo_robust.lower.domain import Site
from pyomo_robust.lower.family import Family
from pyomo_robust.lower.problem import Problem
from pyomo_robust.lower.survey import Survey

PROBES = 48  # points at which a given λ̄ is checked, where that is cheap
MARGIN, PATIENCE = 1e-4, 20


def needed_at(site: Site, local: int) -> float:
    """The least λ̄ that makes one row's overestimator concave at a site."""
    if not site.domain.given.dim:
        return 0.0
    F_tt = site.hessian((np.arange(len(site.point.F)) == local).astype(float))[2]
    return max(float(np.linalg.eigvalsh(F_tt)[-1]) / 2, 0.0)


def needed_between(site: Site, case: Case) -> float:
    """The least λ̄ for which the overestimator's tangent at a site stays above it at a case.

    This sees a narrow ridge on which no Hessian was taken.
    """
    if site.domain is not case.site.domain:
        return 0.0
    way = (case.t - site.t) * site.domain.radial
    rise = case.F - site.point.F[case.local] - site.gradient(case.local)[1] @ way
    return float(np.nan_to_num(rise / (way @ way), posinf=0)) if way @ way > 1e-2 else 0.0


def too_small(survey: Survey) -> str | None:
    """A message about the first given λ̄ that is seen to be too small, if there is one."""
    family, center, rows = survey.family, survey.center, survey.problem.formulation.rows
    given = [k for k, row in enumerate(family.rows) if rows[row].lambda_bar is not None]
    if not given:
        return None
    sites = [center]
    if family.is_cheap and not family.is_affine:
        for domain, points in zip(family.domains, family.samples(PROBES)):
            for t in points:
                try:
                    sites.append(visit(family, center, center.x, t, domain))
                except EvaluationError:
                    continue
    lambda_bar, tracked = family.lambda_bar(center.x), {case.local for case in survey.cases}
    for local in given:
        if local not in tracked and len(given) > PROBES:
            continue
        cases = [case for case in survey.cases if case.local == local]
        needed = max(needed_at(site, local) for site in sites + [case.site for case in cases])
        needed = max([needed, *(needed_between(site, case) for site in sites for case in cases)])
        noise = 1e-10 * max((case.magnitude for case in cases), default=1.0)
        if needed > lambda_bar[local] * (1 + 1e-6) + noise:
            return (
                f"lambda_bar = {lambda_bar[local]:.6g} of '{rows[family.rows[local]].name}' is too "
                f"small: a curvature of {2 * needed:.6g} was found, which needs lambda_bar ≥ "
                f"{needed:.6g}. Raise it, or leave it out to solve the exact problem."
            )
    return None


def curvature_bounds(problem: Problem, family: Family, site: Site, rows: np.ndarray) -> np.ndarray:
    """For some rows, a λ̄ that interval arithmetic proves at the site's decisions, or infinity."""
    claims = Claims(problem, family, site, rows, np.zeros(len(rows)))
    bounds = (curvature_bound(claim) for _, claim in claims if claim.region.dim)
    return np.max([np.zeros(len(rows)), *bounds], axis=0)


def proved_lambdas(problem: Problem, family: Family, site: Site) -> tuple[np.ndarray, np.ndarray]:
    """The rows whose λ̄ is "interval", and for each a λ̄ that holds at the site's decisions."""
    rows = [problem.formulation.rows[k] for k in family.rows]
    chosen = np.flatnonzero([isinstance(row.lambda_bar, str) for row in rows])
    if not len(chosen):
        return chosen, np.zeros(0)
    proved = curvature_bounds(problem, family, site, chosen)
    if not np.isfinite(proved).all():
        raise RobustModelError(
            f"'{rows[chosen[np.isfinite(proved).argmin()]].name}' has lambda_bar='interval', but "
            "interval arithmetic finds no bound on its curvature: that is infinite, or the states "
            "are too many. Give a number, or leave lambda_bar out."
        )
    return chosen, proved


def set_interval_lambdas(problem: Problem, family: Family, site: Site) -> None:
    """Set each λ̄ that is "interval" to what holds at the site's decisions."""
    chosen, proved = proved_lambdas(problem, family, site)
    family.fixed_lambda[chosen] = proved * (1 + 1e-12)


class IntervalLambdas:
    """Brings each "interval" λ̄ of a family to the one that holds at the solution that it gives.

    A larger λ̄ often moves the solution to where a smaller one would do, so the update is damped
    whenever it turns round. After `PATIENCE` updates a λ̄ may only rise.
    """

    def __init__(self, problem: Problem, family: Family) -> None:
        self.problem, self.family, self.updates = problem, family, 0
        self.damping, self.last = np.ones(len(family.rows)), np.zeros(len(family.rows))

    def update(self, site: Site) -> bool:
        """True if a λ̄ has changed."""
        rows, proved = proved_lambdas(self.problem, self.family, site)
        old, patient = self.family.fixed_lambda[rows], self.updates < PATIENCE
        off = (old < proved) | (patient & (old > proved * (1 + 2 * MARGIN)))
        change = off * (proved * (1 + (MARGIN if patient else 0.05)) - old)
        self.damping[rows] *= np.where(change * self.last[rows] < 0, 0.5, 1.0)
        self.last[rows] = change
        self.family.fixed_lambda[rows] += change * (self.damping[rows] if patient else 1.0)
        self.updates += 1
        return bool(off.any())
