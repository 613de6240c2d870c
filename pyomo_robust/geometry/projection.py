"""The nearest point of a region."""

import numpy as np

from pyomo_robust.geometry import separable
from pyomo_robust.geometry.inequalities import constraints, curvature, excess, lift, smooth
from pyomo_robust.geometry.region import Region, per_region
from pyomo_robust.numerics.distances import best_steps, shortest_step
from pyomo_robust.status import time_left

GRAZING = 16 * separable.EPS  # of a constraint's depth: a point this far out is only drawn in
LOOSE = 1e3  # how much more freely the coordinates that stand for a 1-norm move
NEWTON_STEPS, LAST_STEP = 20, 1e-8  # after so short a step, the error is that of rounding
MOST_NEWTON = 60  # coordinates; beyond, Newton's dense factors cost more than a batch saves
MOST_ENTRIES = 1_000_000  # of the Jacobians that are held at once
_RETREATS = 80  # doublings of the margin, from one rounding error to half of the way


def project(region: Region, t: np.ndarray) -> np.ndarray:
    """The nearest point of the region to t, or to each row of t; t itself if it is feasible.

    Exact for balls, boxes, budgets and polytopes. Otherwise the point is feasible, and its error
    is of second order in the distance.
    """
    near = separable.nearest(region, t)
    if region.is_simple:
        return near
    if separable.is_separable(region):
        return retract(region, near)
    rows, targets = np.atleast_2d(near, t)  # views
    values, lifted = excess(region, rows), smooth(region)
    if (values <= 0).all():
        return near
    is_outside = ~(values <= GRAZING * _depths(region)).all(axis=1)
    if lifted.dim <= MOST_NEWTON:
        outside = np.flatnonzero(is_outside)
        at_once = max(MOST_ENTRIES // (lifted.dim * len(_depths(lifted))), 1)
        for start in range(0, len(outside), at_once):
            own = outside[start : start + at_once]
            rows[own], settled = _by_newton(region, targets[own], rows[own])
            is_outside[own] = ~settled
    for k in np.flatnonzero(is_outside).tolist():
        rows[k] = _project_alone(region, targets[k])
    return retract(region, near)


def retract(region: Region, t: np.ndarray) -> np.ndarray:
    """A feasible point on the way from t to `inside`, as near to t as convexity proves.

    For a batch, each row moves by its own share.
    """
    t = np.clip(np.nan_to_num(t), -1, 1)
    depth = _depths(region)
    for attempt in range(_RETREATS):
        values = excess(region, t)
        violated = ~(values <= 0)
        outside = violated.any(axis=-1, keepdims=True)
        if not outside.any():
            return t
        # B(inside + a (t - inside)) ≤ (1 - a) B(inside) + a B(t)
        shares = np.divide(depth, depth + values, out=np.ones_like(values), where=violated)
        share = np.fmax(shares.min(axis=-1, keepdims=True), 0.5)  # 0.5 where B is undefined
        margin = min(separable.EPS * 2.0**attempt, 0.5)
        t = np.where(outside, region.inside + share * (1 - margin) * (t - region.inside), t)
    return np.where(outside, region.inside, t)


@per_region
def _depths(region: Region) -> np.ndarray:
    """How far each B is below 0 at `inside`."""
    return np.maximum(-excess(region, region.inside), 0)


def _freedom(region: Region) -> np.ndarray:
    """The step in each coordinate of the smooth region that counts as a distance of 1."""
    return np.where(np.arange(smooth(region).dim) < region.dim, 1.0, LOOSE)


def _by_newton(
    region: Region, targets: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The projections by sequential quadratic programming, and a mask of those that settled.

    It does not settle where a constraint is undefined on the way, or bends too abruptly.
    """
    lifted, dim, t = smooth(region), region.dim, lift(region, starts).copy()
    metric = np.tile(np.diag(_freedom(region) ** -2), (len(t), 1, 1))
    settled, going, A = np.zeros(len(t), dtype=bool), np.arange(len(t)), metric
    for _ in range(NEWTON_STEPS):
        way = np.zeros((len(going), lifted.dim))
        way[:, :dim] = targets[going] - t[going, :dim]
        try:
            with np.errstate(all="ignore"):
                B, B_t = constraints(lifted, t[going])
                steps, multipliers = best_steps(A, way, B_t, B)
        except np.linalg.LinAlgError:
            break
        t[going] += steps
        length = np.abs(steps[:, :dim]).max(axis=1)
        is_short = length <= LAST_STEP
        if not (region.is_curved or region.norms):  # the program was the projection itself
            is_short |= (excess(region, t[going]) <= GRAZING * _depths(region)).all(axis=1)
        settled[going[is_short]] = True
        goes_on = ~is_short & np.isfinite(length)
        if not len(going := going[goes_on]):
            break
        A = metric[going] + curvature(lifted, t[going], multipliers[goes_on])
    return t[:, :dim], settled


def _project_alone(region: Region, t: np.ndarray) -> np.ndarray:
    """The projection of one point by cutting planes, which need no factors and no curvature."""
    lifted, target = smooth(region), lift(region, t)
    for _ in range(1 if lifted is region else 2):
        time_left()
        near = _by_cutting_planes(lifted, target, _freedom(region))
        target = np.concatenate([t, near[region.dim :]])
    return near[: region.dim]


def _by_cutting_planes(region: Region, target: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Project on the tangent half-spaces of the violated constraints, until none is left."""
    cuts, sides = np.zeros((0, region.dim)), np.zeros(0)
    t = target
    for _ in range(60):
        at, values, jacobian = _where_defined(region, t)
        lengths = np.maximum(np.linalg.norm(jacobian * scale, axis=1), 1e-300)
        distance = (values + jacobian @ (t - at)) / lengths
        moved = np.linalg.norm((t - target) / scale)
        enough = max(1e-9 * moved * min(moved, 1) * region.is_curved, 1e-15 / scale.max())
        new = distance > enough
        if not new.any():
            break
        cuts = np.vstack([cuts, jacobian[new] * scale / lengths[new, None]])
        sides = np.append(sides, (values + jacobian @ (target - at))[new] / lengths[new])
        previous, t = t, target + scale * shortest_step(cuts, sides)
        if np.abs(t - previous).max() <= 1e-15:
            break
    return t


def _where_defined(region: Region, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """t with B and its Jacobian; or, if those are undefined, a point just outside the region."""
    inner, outer = region.inside, t
    for _ in range(60):
        with np.errstate(invalid="ignore"):
            values, jacobian = constraints(region, t)
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            outer = t
        elif t is outer or (values > 0).any():
            return t, values, jacobian
        else:
            inner = t
        t = (inner + outer) / 2
    return inner, *constraints(region, inner)
