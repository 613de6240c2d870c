"""Boxes and budget sets."""

from dataclasses import replace

import numpy as np

from pyomo_robust.errors import RobustModelError
from pyomo_robust.geometry.region import Norm, Piece
from pyomo_robust.geometry.simple import box_region, columns
from pyomo_robust.sets import fitting
from pyomo_robust.sets.arguments import Argument, kept, scalar, size, vector
from pyomo_robust.sets.base import UncertaintySet
from pyomo_robust.sets.reading.entries import RATIO, known, objects
from pyomo_robust.sets.reading.parameters import Parameters


class Box(UncertaintySet):
    """The points with lower ≤ w ≤ upper.

    Give `lower` and `upper`; or `half_width`, for |w - center| ≤ half_width; or `relative`, for
    |w - center| ≤ relative · |center|. The centre defaults to the nominal point. Entries may be
    expressions in the decisions.
    """

    def __init__(
        self,
        params: Argument,
        lower: Argument = None,
        upper: Argument = None,
        *,
        half_width: Argument = None,
        relative: Argument = None,
        center: Argument = None,
    ) -> None:
        super().__init__(params)
        given = [argument is not None for argument in (lower, upper, half_width, relative)]
        by_bounds = given == [True, True, False, False] and center is None
        if not (by_bounds or (not any(given[:2]) and sum(given) == 1)):
            raise RobustModelError(
                f"{self!r} is unbounded or described twice. Give either `lower` and `upper`, or "
                "one of `half_width` and `relative` with an optional `center`"
            )
        self.lower, self.upper, self.center = kept(lower), kept(upper), kept(center)
        self.half_width, self.relative = kept(half_width), kept(relative)
        self._check_early()

    @classmethod
    def from_samples(
        cls, params: Argument, data: Argument, coverage: Argument = 1.0
    ) -> UncertaintySet:
        """The bounding box of the most central rows of `data`: the fraction `coverage` of them."""
        return fitting.Fitted(params, data, coverage, "Box", cls._fit).now()

    @classmethod
    def _fit(cls, params: Argument, samples: np.ndarray, count: int) -> "Box":
        return cls(params, *fitting.central_box(samples, count))

    def _pieces(self, params: Parameters) -> tuple[Piece, ...]:
        if self.lower is not None:
            return (self._between_bounds(params),)
        center = center_of(self.center, params, decisions=True)
        if self.half_width is not None:
            half = size(self.half_width, params, "half_width", decisions=True)
        else:
            share = size(self.relative, params, "relative", RATIO, decisions=True)
            half = share * np.abs(center)
        if object in (center.dtype, half.dtype):
            return (_moving(params, center, half),)
        return (Piece(params.items, box_region(center - half, center + half, center)),)

    def _between_bounds(self, params: Parameters) -> Piece:
        lower = vector(self.lower, params, "lower", decisions=True)
        upper = vector(self.upper, params, "upper", decisions=True)
        crossed = known(lower) > known(upper)
        if crossed.any():
            k = crossed.argmax()
            raise params.error(
                f"the set is empty, as `lower` ({lower[k]:g}) exceeds `upper` ({upper[k]:g}) for "
                f"'{params.items[k].name}'. Put the bounds in order"
            )
        if object in (lower.dtype, upper.dtype):
            pairs = list(zip(lower.tolist(), upper.tolist()))
            center = objects((a + b) / 2 for a, b in pairs)
            return _moving(params, center, objects((b - a) / 2 for a, b in pairs))
        return Piece(params.items, box_region(lower, upper))


class Budget(UncertaintySet):
    """The points w = center + half_width · z with |z_k| ≤ 1 and Σ |z_k| ≤ gamma.

    At most `gamma` parameters take their extreme values at once; it may be fractional. The centre
    defaults to the nominal point.
    """

    def __init__(
        self, params: Argument, half_width: Argument, gamma: Argument, *, center: Argument = None
    ) -> None:
        super().__init__(params)
        self.half_width, self.gamma, self.center = kept(half_width), kept(gamma), kept(center)
        self._check_early()

    def _pieces(self, params: Parameters) -> tuple[Piece, ...]:
        center = center_of(self.center, params)
        gamma = scalar(self.gamma, params, "gamma")
        # A budget below one shrinks the whole box, so that t still spans [-1, 1].
        half = size(self.half_width, params, "half_width") * min(gamma, 1.0)
        gamma = max(gamma, 1.0)
        region = box_region(center - half, center + half, center)
        if gamma < region.dim:
            budget = Norm(columns(np.full(region.dim, 1 / gamma)), np.zeros(region.dim), 1)
            region = replace(region, norms=(budget,))
        return (Piece(params.items, region),)


def center_of(center: Argument, params: Parameters, decisions: bool = False) -> np.ndarray:
    """The given centre, or else the nominal point."""
    if center is None:
        return params.nominal()
    return vector(center, params, "center", decisions=decisions)


def _moving(params: Parameters, center: np.ndarray, half: np.ndarray) -> Piece:
    ones = np.ones(len(params))
    return Piece(
        params.items, box_region(-ones, ones), tuple(center.tolist()), tuple(half.tolist())
    )
