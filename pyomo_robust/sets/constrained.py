"""Sets that are given by their constraints."""

from collections.abc import Iterable
from typing import Any

from pyomo_robust.errors import RobustModelError
from pyomo_robust.geometry.region import Piece
from pyomo_robust.sets import limits
from pyomo_robust.sets.arguments import Table, column, kept, matrix, rows_of
from pyomo_robust.sets.base import UncertaintySet
from pyomo_robust.sets.classify import system_of
from pyomo_robust.sets.labels import is_pandas
from pyomo_robust.sets.parameters import Parameters
from pyomo_robust.sets.reduction import pieces_of
from pyomo_robust.sets.system import System, free


class Constrained(UncertaintySet):
    """A set whose pieces are worked out from systems of constraints.

    Only then must it be bounded, so it may be a half-space inside an intersection.
    """

    def _systems(self, params: Parameters) -> list[System]:
        raise NotImplementedError("Constrained is a base class. Use one of its subclasses")

    def systems(self) -> list[System]:
        """The systems whose union is this set, at the model's current values."""
        return self._checked_systems(self._read())

    def _pieces(self, params: Parameters) -> tuple[Piece, ...]:
        return pieces_of(self._checked_systems(params), params)

    def _check(self, params: Parameters) -> None:
        self._checked_systems(params)

    def _checked_systems(self, params: Parameters) -> list[System]:
        limits.require(len(params), limits.DENSE_PARAMETERS, "parameters", f"In {params}: the set")
        params.nominal()
        return self._systems(params)


class Polytope(Constrained):
    """The points with A w ≤ b, and A_eq w = b_eq if those are given. They must be bounded."""

    def __init__(self, params: Any, A: Any, b: Any, *, A_eq: Any = None, b_eq: Any = None) -> None:
        super().__init__(params)
        if (A_eq is None) != (b_eq is None):
            raise RobustModelError(f"{self!r} has half an equality. Give both `A_eq` and `b_eq`")
        self.A, self.b, self.A_eq, self.b_eq = kept(A), kept(b), kept(A_eq), kept(b_eq)
        self._check_early()

    def _systems(self, params: Parameters) -> list[System]:
        A = matrix(self.A, params, "A")
        b = column(_in_order_of(self.A, self.b), len(A), params, "b")
        system = free(params.items).with_rows(A, b)
        if self.A_eq is None:
            return [system]
        E = matrix(self.A_eq, params, "A_eq")
        e = column(_in_order_of(self.A_eq, self.b_eq), len(E), params, "b_eq")
        return [system.with_equalities(E, e)]


class ConvexSet(Constrained):
    """The points with g(w) ≤ 0 for smooth convex g, and linear equalities. They must be bounded.

    `constraints` is a list of Pyomo relations in the parameters, or a function that is given the
    list of parameters and returns one. Any other Params in them are read as numbers.
    """

    def __init__(self, params: Any, constraints: Any) -> None:
        super().__init__(params)
        is_rule = callable(constraints) and not hasattr(constraints, "is_expression_type")
        self.constraints = constraints if is_rule else _listed(constraints)
        self._check_early()

    def _systems(self, params: Parameters) -> list[System]:
        given = self.constraints
        return [system_of(_listed(given(list(params.items))) if callable(given) else given, params)]


def _listed(constraints: Any) -> list[Any]:
    is_collection = isinstance(constraints, Iterable) and not hasattr(constraints, "ctype")
    return list(constraints) if is_collection else [constraints]


def _in_order_of(rows: Any, sides: Any) -> Any:
    """The right-hand sides in the order of the rows, if both have the same labels."""
    if is_pandas(rows):
        labels = list(rows.index)
    elif isinstance(rows, Table):
        labels = rows_of(rows).keys
    else:
        return sides
    if is_pandas(sides) and sides.ndim == 1:
        by_label = dict(sides.items())
    elif isinstance(sides, Table):
        by_label = dict(zip(sides.keys, sides.entries))
    else:
        return sides
    same = len(by_label) == len(labels) and set(by_label) == set(labels)
    return [by_label[label] for label in labels] if same else sides
