"""Sets that are given by their constraints."""

from collections.abc import Iterable

from pyomo_robust.errors import RobustModelError
from pyomo_robust.geometry.region import Piece
from pyomo_robust.sets import limits
from pyomo_robust.sets.arguments import Argument, kept, linear_rows
from pyomo_robust.sets.base import UncertaintySet
from pyomo_robust.sets.reading.parameters import Parameters
from pyomo_robust.sets.reducing.classify import system_of
from pyomo_robust.sets.reducing.reduction import pieces_of
from pyomo_robust.sets.reducing.system import SetSystem, free


class Constrained(UncertaintySet):
    """A set whose pieces are worked out from systems of constraints.

    Only then must it be bounded, so it may be a half-space inside an intersection.
    """

    def _systems(self, params: Parameters) -> list[SetSystem]:
        raise NotImplementedError("Constrained is a base class. Use one of its subclasses")

    def systems(self) -> list[SetSystem]:
        """The systems whose union is this set, at the model's current values."""
        return self._checked_systems(self._read())

    def _pieces(self, params: Parameters) -> tuple[Piece, ...]:
        return pieces_of(self._checked_systems(params), params)

    def _check(self, params: Parameters) -> None:
        self._checked_systems(params)

    def _checked_systems(self, params: Parameters) -> list[SetSystem]:
        limits.require(len(params), limits.DENSE_PARAMETERS, "parameters", f"In {params}: the set")
        params.nominal()
        return self._systems(params)


class Polytope(Constrained):
    """The points with A w ≤ b, and A_eq w = b_eq if those are given. They must be bounded."""

    def __init__(
        self,
        params: Argument,
        A: Argument,
        b: Argument,
        *,
        A_eq: Argument = None,
        b_eq: Argument = None,
    ) -> None:
        super().__init__(params)
        if (A_eq is None) != (b_eq is None):
            raise RobustModelError(f"{self!r} has half an equality. Give both `A_eq` and `b_eq`")
        self.A, self.b, self.A_eq, self.b_eq = kept(A), kept(b), kept(A_eq), kept(b_eq)
        self._check_early()

    def _systems(self, params: Parameters) -> list[SetSystem]:
        system = free(params.items).with_rows(*linear_rows(self.A, self.b, params, ("A", "b")))
        if self.A_eq is None:
            return [system]
        equalities = linear_rows(self.A_eq, self.b_eq, params, ("A_eq", "b_eq"))
        return [system.with_equalities(*equalities)]


class ConvexSet(Constrained):
    """The points with g(w) ≤ 0 for smooth convex g, and linear equalities. They must be bounded.

    `constraints` is a list of Pyomo relations in the parameters, or a function that is given the
    list of parameters and returns one. Any other Params in them are read as numbers.
    """

    def __init__(self, params: Argument, constraints: Argument) -> None:
        super().__init__(params)
        is_rule = callable(constraints) and not hasattr(constraints, "is_expression_type")
        self.constraints = constraints if is_rule else _listed(constraints)
        self._check_early()

    def _systems(self, params: Parameters) -> list[SetSystem]:
        given = self.constraints
        return [system_of(_listed(given(list(params.items))) if callable(given) else given, params)]


def _listed(constraints: Argument) -> list[object]:
    is_collection = isinstance(constraints, Iterable) and not hasattr(constraints, "ctype")
    return list(constraints) if is_collection else [constraints]
