"""Replace bounds that are far from the set by a box of about the set's own size.

Whether a set is flat or empty is judged relative to its box. In a box of ±1e10 a unit diamond
would pass for a point. So the box is first shrunk, by linear programs that can only err outward:
their rows are relaxed by far more than the solver's tolerance, and curved rows enter as tangents.
One pass gains a few digits. Each starts from the user's numbers, so no rounding builds up.
"""

from dataclasses import replace

import numpy as np

from pyomo_robust.numerics.distances import shortest_step
from pyomo_robust.numerics.programs import LinearProgram
from pyomo_robust.sets.reducing import bounding, interior
from pyomo_robust.sets.reducing.system import SetSystem, lifted
from pyomo_robust.status import time_left

# By how much rows are relaxed, relative to the box.
RELAXATION = 1e-6
# A set that fills this share of its box along a coordinate is resolved well.
VISIBLE = 1e-3
# In few dimensions the programs are cheap, and a closer fit lets thinner sets keep their thickness.
WELL_FILLED, FEW = 1 / 16, 40
# No box is narrower than this share of its distance from zero, nor than the absolute floor.
RELATIVE_FLOOR, ABSOLUTE_FLOOR = 1e-4, 1e-60
# A limit this far away is left out of a program, whose digits it would take.
OUT_OF_SIGHT = 1e8
# The most tangents added for one bound in one pass.
TANGENTS = 6
# Later projections remove what the first lost to rounding.
PROJECTIONS = 4
# Shares of the way along a ray at which the set's edge is sought, and then a second part of it.
_SHARES = 2.0 ** np.arange(-120, 1)
_BEYOND = np.geomspace(1, 1e4, 160)


def zoomed(system: SetSystem, nominal: np.ndarray) -> SetSystem:
    """The same set with no bound that is far from it; `system` itself if it has none.

    Coordinates in which the set may be unbounded keep their infinite bounds.
    """
    if not (len(system.b) or len(system.e) or system.cones or system.constraints):
        return system
    result = system
    if system.unbounded.any():
        result = _shrunk(system, nominal, with_tangents=False)
    open_below, open_above = np.isinf(result.lower), np.isinf(result.upper)
    near = np.clip(nominal, result.lower, result.upper)
    far = interior.FAR * np.maximum(np.abs(near), 1.0)
    boxed = result
    if result.unbounded.any():
        lower = np.where(open_below, near - far, result.lower)
        boxed = replace(result, lower=lower, upper=np.where(open_above, near + far, result.upper))
    while (smaller := _shrunk(boxed, nominal, system.is_curved)) is not boxed:
        boxed = smaller
    escaped = (open_below | open_above) & (boxed.upper - boxed.lower > RELAXATION * far)
    return result if escaped.any() else boxed


def _shrunk(system: SetSystem, nominal: np.ndarray, with_tangents: bool) -> SetSystem:
    """One pass. It returns `system` itself if no bound was worth moving."""
    width = system.upper - system.lower
    anchor = np.clip(nominal, system.lower, system.upper)
    if not system.unbounded.any() and _is_visible(system, anchor):
        return system
    if with_tangents:
        anchors = np.array([anchor, system.lower / 2 + system.upper / 2])
        misses = interior.curved_rows(system).values(anchors).max(axis=1).clip(0)
        anchor = anchors[np.nan_to_num(misses, nan=np.inf).argmin()]
    enough = np.where(system.unbounded, np.inf, width)
    enough *= WELL_FILLED if system.dim <= FEW else VISIBLE
    low, high = _Relaxation(system, anchor, with_tangents).bounds(enough)
    with np.errstate(invalid="ignore"):
        floor = RELATIVE_FLOOR * np.maximum(np.abs(low), np.abs(high)) + ABSOLUTE_FLOOR
        margin = np.nan_to_num(np.maximum((high - low) / 4, floor), posinf=np.inf)
    lower, upper = np.maximum(low - margin, system.lower), np.minimum(high + margin, system.upper)
    moved = upper - lower < 2 * enough
    if not moved.any():
        return system
    lower, upper = np.where(moved, [lower, upper], [system.lower, system.upper])
    return replace(system, lower=lower, upper=upper)


def _is_visible(system: SetSystem, anchor: np.ndarray) -> bool:
    """Whether the set holds a fair step along each axis, from the anchor or the box's middle."""
    if len(system.e):
        return False
    steps = np.diag(VISIBLE * (system.upper - system.lower))
    return any(
        _holds(system, start[None])[0]
        and (_holds(system, start + steps) | _holds(system, start - steps)).all()
        for start in (anchor, system.lower / 2 + system.upper / 2)
    )


def _holds(system: SetSystem, points: np.ndarray) -> np.ndarray:
    """Which points meet all the inequalities."""
    inside = ((points >= system.lower) & (points <= system.upper)).all(axis=1)
    inside &= (points @ system.A.T <= system.b).all(axis=1)
    for M, q, order in system.cones:
        inside &= np.linalg.norm(points @ M.T + q, order, axis=1) <= 1
    if system.constraints:
        inside &= (system.convex_rows()(points) <= 0).all(axis=1)
    return inside


class _Relaxation:
    """A polyhedron around the set, and the extent of the points of the set that were met."""

    def __init__(self, system: SetSystem, anchor: np.ndarray, with_tangents: bool) -> None:
        self.system, self.anchor = system, anchor
        self.full = full = lifted(system)
        self.origin = np.clip(0.0, full.lower, full.upper)
        A, b = full.linear_rows()
        width = full.upper - full.lower
        if system.unbounded.any():  # the bounds that there are may be loose, so the rows decide
            width[width > 0] = np.inf
        self.scale = bounding.scales(A, b - A @ self.origin, width)
        lower, upper = ((end - self.origin) / self.scale for end in (full.lower, full.upper))
        box = -_in_sight(-lower), _in_sight(upper)
        self.program = LinearProgram(*self._relaxed(A, b), *box)
        self.curved = interior.curved_rows(system) if with_tangents else None
        if with_tangents and system.constraints:
            near = self._projected(anchor)
            self.anchor = anchor if np.isnan(near).any() else near
        self.least, self.most = np.full(system.dim, np.inf), np.full(system.dim, -np.inf)

    def bounds(self, enough: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Outer bounds, for the coordinates along which the set may be narrower than `enough`."""
        dim = self.system.dim
        ends = self.system.lower.copy(), self.system.upper.copy()
        self.program.maximize(np.zeros(self.full.dim))  # an empty set is not to be called unbounded
        if np.isfinite(enough).all():
            signs = np.random.default_rng(0).choice([-1.0, 1.0], dim)
            self._farthest(signs), self._farthest(-signs)
        for k in range(dim):
            for sign, end in zip((-1.0, 1.0), ends):
                if self.most[k] - self.least[k] < enough[k] and enough[k] > 0:
                    best = self._farthest(sign * np.eye(1, dim, k)[0])
                    end[k] = end[k] if best is None else best[k]
        return ends

    def _farthest(self, direction: np.ndarray) -> np.ndarray | None:
        """The farthest point of the polyhedron after some tangents; None if there is no end."""
        dim = self.system.dim
        for _ in range(TANGENTS):
            time_left()
            optimum = self.program.maximize(np.pad(direction, (0, self.full.dim - dim)))
            if optimum is None:
                return None
            point = (self.origin + self.scale * optimum.x)[:dim]
            if not self._cut_off(np.clip(point, self.system.lower, self.system.upper)):
                break
        return point

    def _cut_off(self, point: np.ndarray) -> bool:
        """Add tangents where the ray from the anchor to this point leaves the curved rows."""
        if self.curved is None:
            self._meet(point)
            return False
        ray = self.anchor + _SHARES[:, None] * (point - self.anchor)
        ray[-1] = point
        values = self.curved.values(ray)
        cones = len(values.T) - len(self.system.constraints)
        values[:, :cones] -= RELAXATION
        inside = np.flatnonzero((values <= 0).all(axis=1))
        if len(inside):
            self._meet(ray[inside[-1]])
        added = False
        for row, along in enumerate(values.T):
            if along[-1] <= 0 or not np.isfinite(along).any():
                continue
            lowest = np.nanargmin(along)
            # If the ray misses the row, a tangent at its lowest point would run along it.
            beyond = lowest + np.flatnonzero(
                along[lowest:] >= np.fmin(2 * along[lowest], along[-1])
            )
            beyond = beyond[along[beyond] > 0]
            if len(beyond):
                if row >= cones and along[lowest] <= 0:
                    self._check_connected(_SHARES[beyond[0]], point)
                added |= self._add_tangent(row, ray[beyond[0]], row >= cones)
        return added

    def _check_connected(self, share: float, point: np.ndarray) -> None:
        """Raise if the ray enters the set again past this share. A tangent would hide that part."""
        ray = self.anchor + np.minimum(share * _BEYOND, 1)[:, None] * (point - self.anchor)
        if _holds(self.system, ray[1:]).any():
            raise interior.NotConvexSet(self.system.constraints)

    def _add_tangent(self, row: int, at: np.ndarray, is_general: bool) -> bool:
        assert self.curved is not None
        if is_general:  # Its function need be convex only where the linear rows hold.
            at = self._projected(at)
        value, slope = self.curved.values(at)[row], self.curved.jacobian(at)[row]
        side = slope @ at - value + RELAXATION * (np.abs(slope) @ np.abs(at))
        if not (np.isfinite(side) and slope.any()):
            return False
        padded = np.pad(slope, (0, self.full.dim - len(slope)))
        self.program.add_rows(*self._relaxed(padded[None], np.array([side])))
        return True

    def _projected(self, point: np.ndarray) -> np.ndarray:
        """The nearest point that meets the linear rows, or NaN if none was found."""
        system, scale = self.system, self.scale[: self.system.dim]
        A, b = system.with_rows(*system.bounds_as_rows()).linear_rows()
        lengths = np.maximum(np.linalg.norm(A * scale, axis=1), 1e-300)
        for _ in range(PROJECTIONS):
            misses = A @ point - b
            if (misses <= interior.FLAT * (np.abs(A) @ np.abs(point))).all():
                return point
            misses /= lengths
            near = misses > -misses.max() / RELAXATION
            if not near.any():
                break
            step = shortest_step(A[near] * scale / lengths[near, None], misses[near])
            point = np.clip(point + scale * step, system.lower, system.upper)
        return np.full(len(point), np.nan)

    def _meet(self, point: np.ndarray) -> None:
        self.least, self.most = np.minimum(self.least, point), np.maximum(self.most, point)

    def _relaxed(self, A: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows in the program's coordinates, with a largest entry of 1."""
        rows = A * self.scale
        size = np.maximum(np.abs(rows).max(axis=1, initial=0), 1e-300)
        rounding = interior.FLAT * (np.abs(A) @ np.abs(self.origin))
        with np.errstate(over="ignore"):
            sides = (b - A @ self.origin + rounding) / size
        return rows / size[:, None], _in_sight(sides + RELAXATION * (1 + np.abs(sides)))


def _in_sight(limits: np.ndarray) -> np.ndarray:
    return np.where(limits > OUT_OF_SIGHT, np.inf, limits)
