"""Where a worst case lives: one convex piece of a set, and the chain rule from w to t."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_robust import geometry
from pyomo_robust.evaluation.system import Point, System
from pyomo_robust.geometry.region import Region

_NONE = np.zeros(0)
NOMINAL = Region(_NONE, sparse.csr_array((0, 0)), _NONE, _NONE, _NONE)  # a set of no parameters


class OfDecisions:
    """Some expressions in the decisions alone, such as a set's centre or a λ̄."""

    def __init__(self, system: System, values: np.ndarray) -> None:
        self._last = Point(system, values)

    def at(self, x: np.ndarray) -> Point:
        """Their values and derivatives at x."""
        last = self._last
        if not np.array_equal(last.values[last.system.inputs], x):
            last = self._last = last.moved(x)
        return last


class Domain:
    """The points w = shift(x) + stretch(x) (center + R t), for t in a region.

    `motion` has the shifts and then the stretches, or is None for a set that stays put. `region` is
    `given` with smooth constraints only, for which it may have more coordinates.
    """

    def __init__(self, given: Region, motion: OfDecisions | None = None) -> None:
        self.given, self.motion = given, motion

    @cached_property
    def region(self) -> Region:
        region = geometry.smooth(self.given) if self.given.dim else self.given
        # A ball of one dimension is an interval, whose linearisation is exact.
        balls = tuple(ball for ball in region.balls if len(ball) > 1)
        return region if len(balls) == len(region.balls) else replace(region, balls=balls)

    @cached_property
    def R(self) -> Any:
        matrix = self.region.matrix
        return matrix.toarray() if min(matrix.shape) <= 200 else matrix

    @cached_property
    def radial(self) -> np.ndarray:
        """1 for the coordinates of the overestimator's term, and 0 for those that are added."""
        return (np.arange(self.region.dim) < self.given.dim).astype(float)

    def lifted(self, t: np.ndarray) -> np.ndarray:
        """The point of `region` for a point of `given`."""
        return t if self.region.dim == self.given.dim else geometry.lift(self.given, t)

    def projected(self, t: np.ndarray) -> np.ndarray:
        """The point of `region` whose parameters are nearest."""
        if not len(t):
            return t
        return self.lifted(geometry.project(self.given, t[: self.given.dim]))

    def gap(self, t: np.ndarray) -> Any:
        """(H - F) / λ̄: the sum of 1 - ‖t‖² over the balls and the box coordinates."""
        terms = self.given.dim - sum(len(ball) - 1 for ball in self.given.balls)
        return np.maximum(terms - (t * t) @ self.radial, 0.0)

    def unmoved(self, t: np.ndarray) -> np.ndarray:
        """center + R t, for one t or a batch."""
        if not self.given.dim:
            return np.broadcast_to(self.given.center, (*t.shape[:-1], len(self.given.center)))
        return geometry.point(self.given, t[..., : self.given.dim])

    def params(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """w, for one t or a batch."""
        if self.motion is None:
            return self.unmoved(t)
        shift, stretch = np.split(self.motion.at(x).F, 2)
        return shift + stretch * self.unmoved(t)

    def placed(self, x: np.ndarray) -> Region:
        """The set as it is at these decisions."""
        if self.motion is None:
            return self.given
        return geometry.placed(self.given, *np.split(self.motion.at(x).F, 2))


@dataclass(eq=False)
class Site:
    """The rows of a family at one x and one t."""

    domain: Domain
    x: np.ndarray
    t: np.ndarray
    point: Point

    def moved(self, x: np.ndarray, t: np.ndarray, domain: Domain | None = None) -> "Site":
        """Another site, with the states followed from this one."""
        domain = domain or self.domain
        return Site(domain, x, t, self.point.moved(np.concatenate([x, domain.params(x, t)])))

    @cached_property
    def smooth(self) -> Point:
        """Where derivatives are taken: here, or a hair inside if a slope is infinite here."""
        if np.isfinite(self.point.gradient).all():
            return self.point
        t = self.t + 1e-10 * (self.domain.region.inside - self.t)
        for sign in (0, 1, -1):
            x = self.x + sign * 1e-12 * np.maximum(np.abs(self.x), 1)
            if sign:
                t = self.domain.projected(t + sign * 1e-12)
            try:
                point = self.moved(x, t).point
                if np.isfinite(point.F).all() and np.isfinite(point.gradient).all():
                    return point
            except ArithmeticError:
                continue
        return self.point

    def gradient(self, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        """dF/dx and dF/dt, for one row or a selection of rows."""
        gradient, n = self.smooth.gradient[rows], len(self.x)
        F_x, F_w = gradient[..., :n], gradient[..., n:]
        if self.domain.motion is None:
            return F_x, F_w @ self.domain.R
        w_x, w_t = self._tangents
        return F_x + F_w @ w_x, F_w @ w_t

    def hessian(
        self, weights: np.ndarray, adjoint: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The blocks xx, tx and tt of the Hessian of weightsᵀF. What is infinite counts as 0."""
        hessian, n, R = self.smooth.hessian(weights, adjoint), len(self.x), self.domain.R
        hessian[~np.isfinite(hessian)] = 0.0
        xx, wx, ww = hessian[:n, :n], hessian[n:, :n], hessian[n:, n:]
        if self.domain.motion is None:
            return xx, R.T @ wx, R.T @ ww @ R
        motion, (w_x, w_t) = self.domain.motion.at(self.x), self._tangents
        used = weights != 0
        F_w = weights[used] @ self.smooth.gradient[used, n:]
        bend = motion.hessian(np.concatenate([F_w, F_w * self.domain.unmoved(self.t)]))
        twist = R.T @ (F_w[:, None] * np.split(motion.gradient, 2)[1])
        xx = xx + w_x.T @ wx + wx.T @ w_x + w_x.T @ ww @ w_x + bend
        return xx, w_t.T @ (wx + ww @ w_x) + twist, w_t.T @ ww @ w_t

    @cached_property
    def _tangents(self) -> tuple[np.ndarray, np.ndarray]:
        """dw/dx and dw/dt of a set that moves."""
        assert self.domain.motion
        motion = self.domain.motion.at(self.x)
        shift_x, stretch_x = np.split(motion.gradient, 2)
        w_x = shift_x + self.domain.unmoved(self.t)[:, None] * stretch_x
        return w_x, np.split(motion.F, 2)[1][:, None] * self.domain.region.matrix.toarray()
