"""Sets that are made of other sets."""

from dataclasses import replace
from itertools import product
from math import prod

import numpy as np

from pyomo_robust.errors import RobustModelError, names
from pyomo_robust.geometry.region import Piece, Region
from pyomo_robust.geometry.simple import box_region, point_region
from pyomo_robust.sets import limits, piecewise
from pyomo_robust.sets.arguments import Argument, kept, scalar
from pyomo_robust.sets.base import UncertaintySet
from pyomo_robust.sets.boxes import Box
from pyomo_robust.sets.constrained import Constrained
from pyomo_robust.sets.reading.parameters import Parameters
from pyomo_robust.sets.reducing.system import SetSystem, common, of_piece


class Combination(UncertaintySet):
    """A set on all the parameters of its operands, in the order of their first appearance."""

    symbol = ""

    def __init__(self, *operands: UncertaintySet) -> None:
        # Chains are flattened, so that a long one needs no deep recursion.
        self.operands: list[UncertaintySet] = []
        for each in operands:
            self.operands += each.operands if isinstance(each, type(self)) else [each]

    def __repr__(self) -> str:
        shown = [*map(repr, self.operands[:4]), *["..."] * (len(self.operands) > 4)]
        return f"({f' {self.symbol} '.join(shown)})"

    def _read(self) -> Parameters:
        parts = [operand._read() for operand in self.operands]
        pairs = {
            id(item): (item, key) for part in parts for item, key in zip(part.items, part.keys)
        }
        kind = type(self).__name__.lower()
        limits.require(len(pairs), limits.PARAMETERS, "parameters", f"A {kind} of sets")
        items, keys = zip(*pairs.values())
        return Parameters(kind, items, keys)


class Product(Combination):
    """The points (u, v) with u in one set and v in the other. They share no parameters."""

    symbol = "*"

    def _pieces(self, params: Parameters) -> tuple[Piece, ...]:
        self._check(params)
        factors = [operand.pieces() for operand in self.operands]
        count = prod(map(len, factors))
        limits.require_pieces(count, len(params), f"In {params}: the set")
        order = np.arange(len(params))
        return tuple(piecewise.joined(parts, params.items, order) for parts in product(*factors))

    def _check(self, params: Parameters) -> None:
        seen: set[int] = set()
        for operand in self.operands:
            items = operand.params
            shared = [item for item in items if id(item) in seen]
            if shared:
                raise params.error(
                    f"two factors share {names(shared)}. Give each parameter to one factor, or "
                    "use `&` for the points that lie in both sets"
                )
            seen.update(map(id, items))


class Union(Combination):
    """The points in any of the sets. A parameter that one of them lacks is nominal there."""

    symbol = "|"

    def _pieces(self, params: Parameters) -> tuple[Piece, ...]:
        pieces: list[Piece] = []
        for operand in self.operands:
            own = operand.pieces()
            limits.require_pieces(len(pieces) + len(own), len(params), f"In {params}: the set")
            pieces += _extended(own, params)
        return tuple(pieces)


class Intersection(Combination, Constrained):
    """The points in all of the sets. Each set restricts only its own parameters."""

    symbol = "&"

    def _pieces(self, params: Parameters) -> tuple[Piece, ...]:
        box = self._common_box(params)
        return super()._pieces(params) if box is None else (Piece(params.items, box),)

    def _common_box(self, params: Parameters) -> Region | None:
        """The intersection of plain boxes that overlap, which needs no dense algebra."""
        if not all(isinstance(operand, Box) for operand in self.operands):
            return None
        place = {id(item): k for k, item in enumerate(params.items)}
        lower, upper = np.full(len(params), -np.inf), np.full(len(params), np.inf)
        for operand in self.operands:
            (piece,) = operand.pieces()
            if piece.shift is not None:
                return None
            own = [place[id(item)] for item in piece.params]
            lower[own] = np.maximum(lower[own], piece.region.lower)
            upper[own] = np.minimum(upper[own], piece.region.upper)
        return box_region(lower, upper) if (lower <= upper).all() else None

    def _systems(self, params: Parameters) -> list[SetSystem]:
        factors = [self._operand_systems(operand, params) for operand in self.operands]
        count = prod(map(len, factors))
        limits.require_pieces(count, len(params) ** 2, f"In {params}: the set")
        return [common(parts, params.items) for parts in product(*factors)]

    def _operand_systems(self, operand: UncertaintySet, params: Parameters) -> list[SetSystem]:
        if isinstance(operand, Constrained):
            return operand.systems()
        pieces = operand.pieces()
        limits.require_pieces(len(pieces), len(params) ** 2, f"In {params}: the set")
        if any(piece.shift is not None for piece in pieces):
            raise params.error(
                f"{operand!r} depends on the decisions, so it cannot be intersected. Use it alone, "
                "in a product or in a union"
            )
        return [of_piece(piece) for piece in pieces]


class Scaled(UncertaintySet):
    """The points c + factor · (w - c), for w in a set with the centre c."""

    def __init__(self, original: UncertaintySet, factor: Argument) -> None:
        if isinstance(factor, int | float) and not 0 <= factor < np.inf:
            raise RobustModelError(f"{original!r} is scaled by {factor}. Give a number ≥ 0")
        self.original, self.factor = original, kept(factor)

    def __repr__(self) -> str:
        return f"{self.original!r}.scaled({self.factor})"

    def _read(self) -> Parameters:
        return self.original._read()

    def _pieces(self, params: Parameters) -> tuple[Piece, ...]:
        factor, pieces = scalar(self.factor, params, "factor"), self.original._pieces(params)
        if factor == 1:
            return pieces
        middles = [piecewise.middle(piece) for piece in pieces]
        if any(piece.shift is not None for piece in pieces):
            return tuple(piecewise.scaled(p, factor, c) for p, c in zip(pieces, middles))
        about = middles[0] + np.mean(middles - middles[0], axis=0)
        return tuple(piecewise.scaled(p, factor, about) for p in (pieces if factor else pieces[:1]))


def _extended(pieces: tuple[Piece, ...], params: Parameters) -> list[Piece]:
    """The pieces on all of `params`, with those that they lack held at their nominal values."""
    place = {id(item): k for k, item in enumerate(pieces[0].params)}
    lacking = [k for k, item in enumerate(params.items) if id(item) not in place]
    rest = Piece(tuple(params.items[k] for k in lacking), point_region(params.nominal()[lacking]))
    place.update({id(item): k for k, item in enumerate(rest.params, len(place))})
    order = np.array([place[id(item)] for item in params.items])
    if not lacking and (np.diff(order) > 0).all():
        return [replace(piece, params=params.items) for piece in pieces]
    return [piecewise.joined([piece, rest], params.items, order) for piece in pieces]
