"""Finite sets."""

from collections.abc import Sized

import numpy as np

from pyomo_robust.geometry.region import Piece
from pyomo_robust.geometry.simple import point_region
from pyomo_robust.sets import arguments, limits
from pyomo_robust.sets.arguments import Argument, is_single, kept
from pyomo_robust.sets.base import UncertaintySet
from pyomo_robust.sets.reading.parameters import Parameters


class Scenarios(UncertaintySet):
    """The finite set {w₁, ..., w_N}, whose points are the rows of `points`."""

    def __init__(self, params: Argument, points: Argument) -> None:
        super().__init__(params)
        if isinstance(points, Sized) and not is_single(points) and not hasattr(points, "ctype"):
            limits.require(len(points), limits.PIECES, "scenarios", repr(self))
        self.points = kept(points)
        self._check_early()

    def _pieces(self, params: Parameters) -> tuple[Piece, ...]:
        return tuple(Piece(params.items, point_region(w)) for w in self._table(params))

    def _check(self, params: Parameters) -> None:
        self._table(params)

    def _table(self, params: Parameters) -> np.ndarray:
        table = arguments.points(self.points, params, "points")
        if not len(table):
            raise params.error("the set is empty, as `points` has no rows. Give at least one")
        limits.require_pieces(len(table), len(params), f"In {params}: `points`")
        return table
