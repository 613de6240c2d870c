"""The constraints c(t) ≤ 0 that cut a region out of the cube, as a cell sees them.

Cells are intervals of shape (2, cells, dim). Each kind gives `levels`, the range of its c
on each cell, and `cuts`: inequalities that hold on the part of each cell inside the region.
`touches` says which coordinates each c depends on.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic import jets
from pyomo_robust.bounds.cover.overestimator import taylor_maximum
from pyomo_robust.bounds.expressions.coordinates import parameters
from pyomo_robust.bounds.expressions.terms import BlockSum
from pyomo_robust.geometry.region import Convex, Norm, Region, per_region


@dataclass(frozen=True, eq=False)
class Cuts:
    """normals·d + bends·d² ≤ room, for the step d from a cell's anchor. Axes: cell, cut, dim."""

    normals: np.ndarray
    room: np.ndarray
    bends: np.ndarray


def _flat(normals: np.ndarray, room: np.ndarray) -> Cuts:
    return Cuts(normals, room, np.zeros(normals.shape[1:]))


def _image(matrix: np.ndarray, offset: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The range of matrix t + offset, with shape (2, cells, rows)."""
    return iv.add(iv.matmul(matrix, cells.transpose(0, 2, 1)).transpose(0, 2, 1), offset)


class Balls:
    """c = ‖t[ball]‖² - 1."""

    def __init__(self, region: Region) -> None:
        self.touches = np.zeros((len(region.balls), region.dim))
        for k, ball in enumerate(region.balls):
            self.touches[k, ball] = 1.0

    def levels(self, cells: np.ndarray) -> np.ndarray:
        return iv.widen(iv.absolute(cells) ** 2 @ self.touches.T, cells.shape[2] + 2) - 1.0

    def cuts(self, cells: np.ndarray, anchors: np.ndarray, slopes: np.ndarray) -> Cuts:
        squares = anchors**2 @ self.touches.T
        room = 1.0 - squares + iv.allowance(1.0 + squares, cells.shape[2] + 2)
        return Cuts(2 * anchors[:, None] * self.touches, room, self.touches)


class Halfspaces:
    """c = A t - b."""

    def __init__(self, region: Region) -> None:
        self.A, self.b, self.touches = region.A, region.b, region.A != 0

    def levels(self, cells: np.ndarray) -> np.ndarray:
        return _image(self.A, -self.b, cells)

    def cuts(self, cells: np.ndarray, anchors: np.ndarray, slopes: np.ndarray) -> Cuts:
        rounding = iv.allowance(np.abs(self.b) + np.abs(self.A).sum(axis=1), self.A.shape[1] + 1)
        normals = np.broadcast_to(self.A, (len(anchors), *self.A.shape))
        return _flat(normals, self.b - anchors @ self.A.T + rounding)


class NormBall:
    """c = Σ |M t + o|^order - 1. Each u gives the cut u·(M t + o) ≤ ‖u‖, in the dual norm."""

    def __init__(self, norm: Norm) -> None:
        self.M, self.offset, self.order = norm.matrix.toarray(), norm.offset, norm.order
        self.touches = (self.M != 0).any(axis=0)[None]
        self.is_budget = (
            norm.order == 1
            and not norm.offset.any()
            and ((self.M != 0).sum(axis=1) == 1).all()
            and ((self.M != 0).sum(axis=0) <= 1).all()
        )

    def levels(self, cells: np.ndarray) -> np.ndarray:
        sizes = iv.absolute(_image(self.M, self.offset, cells)) ** self.order
        return iv.widen(sizes.sum(axis=2, keepdims=True), len(self.M) + 2) - 1.0

    def cuts(self, cells: np.ndarray, anchors: np.ndarray, slopes: np.ndarray) -> Cuts:
        if self.order == 2:
            u = (anchors @ self.M.T + self.offset)[:, None]
            dual_norm = np.sqrt(np.square(u).sum(axis=2) + iv.TINY)
        else:
            u = self._signs(cells, anchors, slopes)
            dual_norm = np.abs(u).max(axis=2)
        normals = u @ self.M
        size = dual_norm + np.abs(u) @ (2 * np.abs(self.M).sum(axis=1) + np.abs(self.offset))
        room = dual_norm - u @ self.offset - (normals @ anchors[:, :, None])[:, :, 0]
        return _flat(normals, room + iv.allowance(size, sum(self.M.shape) + 4))

    def _signs(self, cells: np.ndarray, anchors: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The faces of a 1-norm that are likely to stop an ascent along these slopes."""
        if self.is_budget:
            return self._budget_signs(cells, slopes)[:, None]
        middle = cells.mean(axis=0)
        # Facing corners lie on both sides of a kink that crosses the cell.
        moved = [
            np.where(np.arange(cells.shape[2]) == i, cells, middle) for i in range(len(self.M.T))
        ]
        points = np.concatenate([[anchors, np.where(slopes > 0, cells[1], cells[0])], *moved])
        return np.sign(points @ self.M.T + self.offset).transpose(1, 0, 2)

    def _budget_signs(self, cells: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The best single cut: try each entry's gain per unit of budget as the budget's price."""
        ends = iv.ordered(cells @ self.M.T)
        gains = slopes @ self.M.T / np.square(self.M).sum(axis=1)
        prices = np.abs(gains)[:, :, None]
        corners = (*ends, np.clip(0.0, ends[0], ends[1]))
        net = [(gains * x)[:, None] - prices * np.abs(x)[:, None] for x in corners]
        best = (prices[:, :, 0] + np.max(net, axis=0).sum(axis=2)).argmin(axis=1)
        between = np.clip(gains / (prices[np.arange(len(best)), best] + iv.TINY), -1.0, 1.0)
        return np.where(ends[0] >= 0, 1.0, np.where(ends[1] <= 0, -1.0, between))


class Smooth:
    """c = g(w(t)). Its cuts come from Taylor's theorem, and do not rely on its convexity."""

    def __init__(self, region: Region, convex: Convex) -> None:
        self.coordinates = parameters(region)
        self.terms = BlockSum.of(convex.program, convex.values, convex.slots)
        reads = np.zeros((self.terms.size, len(region.center)))
        reads[self.terms.incidence()] = 1.0
        self.touches = reads @ np.abs(self.coordinates.dense) > 0

    def _jets(self, cells: np.ndarray, order: int) -> np.ndarray:
        variables = self.coordinates.jets(cells, order)
        return self.terms.enclose_all(variables, cells.shape[2], order).transpose(0, 1, 3, 2)

    def levels(self, cells: np.ndarray) -> np.ndarray:
        return self._jets(cells, 0)[:, 0]

    def cuts(self, cells: np.ndarray, anchors: np.ndarray, slopes: np.ndarray) -> Cuts:
        count, size, dim = len(anchors), self.terms.size, cells.shape[2]
        at, on = self._jets(iv.point(anchors), 1), self._jets(cells, jets.affordable_order(dim))
        at, on = at.reshape(2, -1, count * size), on.reshape(2, -1, count * size)
        normals = jets.gradient(at, dim).mean(axis=0)
        steps = iv.sub(cells, iv.point(anchors)).repeat(size, axis=1)
        # How far c can fall below the plane with these normals, to first and to second order.
        fall = iv.total(iv.mul(iv.sub(iv.point(normals), jets.gradient(on, dim)), steps))[1]
        if jets.affordable_order(dim) == 2:
            tilt = iv.sub(iv.point(normals), jets.gradient(at, dim))
            bend = iv.neg(jets.hessian(on, dim))
            fall = np.fmin(fall, taylor_maximum(tilt, bend, steps, np.zeros(count * size))[0])
        room = iv.sub(iv.point(fall), at[:, 0])[1]
        valid = iv.is_known(on[:, 0]) & np.isfinite(room) & np.isfinite(normals).all(axis=1)
        normals, room = np.where(valid[:, None], normals, 0.0), np.where(valid, room, 1.0)
        return _flat(normals.reshape(count, size, dim), room.reshape(count, size))


class RegionConstraints:
    """All the constraints of a region."""

    def __init__(self, region: Region) -> None:
        self.region = region
        self.kinds: list[Balls | Halfspaces | NormBall | Smooth] = [
            *([Balls(region)] if region.balls else []),
            *([Halfspaces(region)] if len(region.b) else []),
            *(NormBall(norm) for norm in region.norms),
            *(Smooth(region, convex) for convex in region.convex),
        ]
        self.touches = np.vstack([np.zeros((0, region.dim)), *(k.touches for k in self.kinds)])
        self.depths = np.maximum(-self.levels(iv.point(region.inside[None]))[1], 0.0)

    def levels(self, cells: np.ndarray) -> np.ndarray:
        """The range of every c, with shape (2, cells, constraints)."""
        return np.concatenate([cells[:, :, :0], *(k.levels(cells) for k in self.kinds)], axis=2)

    def exclude(self, cells: np.ndarray) -> np.ndarray:
        """A mask of the cells that are proved to lie outside the region."""
        return (self.levels(cells)[0] > 0).any(axis=1)

    def contain(self, t: np.ndarray) -> np.ndarray:
        """A mask of the points that are proved to lie inside the region."""
        return (self.levels(iv.point(t))[1] <= 0).all(axis=1)

    def tied(self, cells: np.ndarray) -> np.ndarray:
        """For each cell, the coordinates of the constraints that may cross it."""
        return ~(self.levels(cells)[1] <= 0) @ self.touches > 0

    def cuts(self, cells: np.ndarray, anchors: np.ndarray, slopes: np.ndarray) -> Cuts:
        """Cuts around the anchors, chosen for a function with about these slopes."""
        parts = [kind.cuts(cells, anchors, slopes) for kind in self.kinds]
        return Cuts(
            np.concatenate([part.normals for part in parts], axis=1),
            np.concatenate([part.room for part in parts], axis=1),
            np.concatenate([part.bends for part in parts]),
        )

    def pull_in(self, t: np.ndarray) -> np.ndarray:
        """Points of the region near these points of the cube."""
        if not self.kinds:
            return t
        t = t.copy()
        for ball in self.region.balls:
            lengths = np.linalg.norm(t[:, ball], axis=1, keepdims=True)
            t[:, ball] /= np.maximum(lengths * (1 + (len(ball) + 8) * iv.EPS), 1.0)
        if self.region.is_simple:
            return t
        # By convexity, c(inside + a (t - inside)) ≤ (1 - a) c(inside) + a c(t).
        inside, levels = self.region.inside, self.levels(iv.point(t))[1]
        shares = np.where(levels <= 0, 1.0, self.depths / (self.depths + levels) * (1 - 1e-12))
        shares = np.nan_to_num(shares, nan=0.5).min(axis=1, keepdims=True)
        t = np.where(shares < 1, inside + shares * (t - inside), t)
        return np.where(self.contain(t)[:, None], t, inside)


@per_region
def boundary_of(region: Region) -> RegionConstraints:
    """The boundary of a region, built once."""
    return RegionConstraints(region)
