"""Starts for the ascent that a sample does not find when a set has many dimensions."""

import numpy as np

from pyomo_robust import geometry
from pyomo_robust.errors import EvaluationError
from pyomo_robust.lower.case import Case
from pyomo_robust.lower.domain import Domain, Site

MOST_SWEEPS = 8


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


def by_coordinates(case: Case, levels: int) -> list[np.ndarray]:
    """A worse point than the case's, from scanning each coordinate with the others held.

    Each is tried at its mirror image, and at this many levels across the set.
    """
    domain, dim = case.site.domain, case.site.domain.given.dim
    t, best, found = case.t[:dim], case.F + 1e-9 * case.magnitude, []
    for _ in range(MOST_SWEEPS):
        grid = np.column_stack([-t, np.tile(np.linspace(-1, 1, levels), (dim, 1))])
        points = np.tile(t, (*grid.shape, 1))
        points[np.arange(dim), :, np.arange(dim)] = grid
        points = _inside(domain, points.reshape(-1, dim))
        values = _values(case.site, domain, case.local, points)
        if values.max() <= best:
            break
        # All the improvements at once are best if the coordinates hardly interact.
        table = values.reshape(grid.shape)
        together = np.where(table.max(axis=1) > best, grid[np.arange(dim), table.argmax(axis=1)], t)
        points = np.vstack([points, _inside(domain, together[None])])
        values = np.append(values, _values(case.site, domain, case.local, points[-1:]))
        t, best = points[values.argmax()], values.max()
        found = [t]
    return found
