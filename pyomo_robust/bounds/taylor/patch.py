"""A patch: the box or the ball of unit coordinates t on which one expansion holds."""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic import monomials
from pyomo_robust.arithmetic.monomials import Space
from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds.expressions.coordinates import Coordinates
from pyomo_robust.geometry.region import Region

GRID = 32  # the ends of a box lie on a grid of about this many steps to a side
FINEST = 2.0**-50
FEW_DIMENSIONS = 5  # up to here, boxes can cover a ball


@dataclass(frozen=True, eq=False)
class Patch:
    """The points t = center + scale τ, for τ in the unit ball or else in the cube.

    A patch without a `scale` is a single point.
    """

    center: np.ndarray
    scale: np.ndarray
    is_ball: bool = False

    @classmethod
    def whole(cls, region: Region) -> "Patch":
        """The patch that holds a region."""
        is_ball = region.dim > 1 and any(len(ball) == region.dim for ball in region.balls)
        return cls(np.zeros(region.dim), np.ones(region.dim), is_ball)

    @classmethod
    def point(cls, t: np.ndarray) -> "Patch":
        """The patch of this point alone."""
        return cls(t, t[:0])

    @classmethod
    def around(cls, box: np.ndarray) -> "Patch":
        """A box that holds this part of the cube, and whose centre and half-widths are exact."""
        step = np.maximum(2 ** np.floor(np.log2(np.diff(box, axis=0)[0] / GRID + FINEST)), FINEST)
        lower = np.minimum(np.floor(box[0] / step) * step, 1 - step)
        upper = np.maximum(np.ceil(box[1] / step) * step, lower + step)
        return cls((lower + upper) / 2, (upper - lower) / 2)

    @property
    def box(self) -> np.ndarray:
        """The ends of each side."""
        return np.array([self.center - self.scale, self.center + self.scale])

    @property
    def can_be_divided(self) -> bool:
        """Whether parts of it can become boxes."""
        if self.is_ball:
            return len(self.scale) <= FEW_DIMENSIONS
        return bool(self.scale.max(initial=0) > FINEST)

    def space(self, order: int) -> Space:
        """The polynomials in τ."""
        return monomials.space(len(self.scale), order, self.is_ball)

    def local(self, t: np.ndarray) -> np.ndarray:
        """τ at the point or points t."""
        return (t - self.center) / self.scale if len(self.scale) else t[..., :0]

    def shared_point(self, other: "Patch") -> np.ndarray | None:
        """A point that surely lies in both patches, if one is at hand."""
        if other.is_ball and not self.is_ball:
            return other.shared_point(self)
        if not self.is_ball:
            both = iv.intersect(self.box, other.box)
            return both.mean(axis=0) if iv.is_known(both).all() else None
        if other.is_ball:
            share = self.scale[0] / (self.scale[0] + other.scale[0])
            t = self.center + share * (other.center - self.center)
        else:
            t = np.clip(self.center, *other.box)
        return t if self.holds(t) and other.holds(t) else None

    def holds(self, t: np.ndarray) -> bool:
        """Whether t surely lies in the patch."""
        if self.is_ball:
            return bool(iv.above(np.square(self.local(t)).sum(), len(t) + 4) <= 1)
        return bool(((self.box[0] <= t) & (t <= self.box[1])).all())

    def coordinates(self, coordinates: Coordinates, space: Space) -> TaylorModel:
        """The number one, and then the values that are affine in t."""
        coefficients = np.zeros((1 + len(coordinates.center), space.size))
        coefficients[:, 0] = np.append(1.0, coordinates.center + coordinates.matrix @ self.center)
        known = np.full((2, len(coefficients)), np.nan)
        if space.order:
            coefficients[1:, space.blocks[1]] = coordinates.dense * self.scale
            if not self.is_ball:
                known[:, 1:] = coordinates.box(self.box[:, None])[:, :, 0]
        # A ball may reach out of the cube, on which `slack` and `reach` hold.
        far = max(1.0, np.abs(self.center).max(initial=0) + self.scale.max(initial=0))
        size = np.abs(coordinates.center) + far * coordinates.reach
        steps = np.diff(coordinates.matrix.indptr)
        noise = iv.above(far * coordinates.slack + iv.allowance(size, steps) * (steps > 0), 2)
        return TaylorModel.of(space, coefficients, np.append(0.0, noise), 0.0, known)
