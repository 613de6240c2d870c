"""Starts for the ascent that a sample does not find when a set has many dimensions."""

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.lower.case import Case
from pyomo_robust.lower.domain import Domain, Site
from pyomo_robust.sets import geometry

MOST_EXCHANGES = 20


def _values(site: Site, domain: Domain, local: int, points: np.ndarray) -> np.ndarray:
    params = domain.params(site.x, points)
    Q = np.hstack([np.broadcast_to(site.x, (len(params), len(site.x))), params])
    return np.nan_to_num(site.point.sample(Q, 1e-6)[:, local], nan=-np.inf)


def _inside(domain: Domain, points: np.ndarray) -> np.ndarray:
    return np.array([geometry.project(domain.given, t) for t in points])


def along_curvature(center: Site, local: int) -> list[np.ndarray]:
    """Both ends of the set in the direction in which the row is most convex."""
    region = center.domain.given
    try:
        F_tt = center.hessian((np.arange(len(center.point.F)) == local).astype(float))[2]
    except EvaluationError:
        return []
    curvatures, directions = np.linalg.eigh(F_tt[: region.dim, : region.dim])
    signs = (1, -1) if curvatures[-1] > 0 else ()
    return [geometry.maximize_linear(region, sign * directions[:, -1]) for sign in signs]


def by_secants(center: Site, local: int) -> list[np.ndarray]:
    """The worst point if each coordinate acted alone, as in a sum of convex terms."""
    region = center.domain.given
    ends = _inside(
        center.domain, region.inside + np.vstack([np.eye(region.dim), -np.eye(region.dim)])
    )
    up, down = np.split(_values(center, center.domain, local, ends) - center.point.F[local], 2)
    slopes = np.where(up >= down, 1, -1) * np.maximum(np.maximum(up, down), 0)
    return [geometry.maximize_linear(region, slopes)]


def by_reflections(case: Case) -> list[np.ndarray]:
    """A worse point than the case's, from turning the sign of one coordinate after another."""
    domain, region = case.site.domain, case.site.domain.given
    t, best, found = case.t[: region.dim], case.F + 1e-9 * case.magnitude, []
    for _ in range(MOST_EXCHANGES):
        points = _inside(domain, t * (1 - 2 * np.eye(region.dim)))
        values = _values(case.site, domain, case.local, points)
        if values.max() <= best:
            break
        t, best = points[values.argmax()], values.max()
        found = [t]
    return found
