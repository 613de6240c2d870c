"""What all uncertainty sets share."""

from contextlib import suppress
from types import ModuleType

from pyomo_robust.errors import RobustModelError
from pyomo_robust.geometry.region import Piece
from pyomo_robust.sets.arguments import Argument
from pyomo_robust.sets.reading import parameters
from pyomo_robust.sets.reading.parameters import NotReady, Parameter, Parameters

# Checking a product at each `*` takes quadratic time, so a long one is checked when it is read.
EARLY_FACTORS = 20


class UncertaintySet:
    """The values that some uncertain parameters can take.

    `a * b` is the product of two sets, `a & b` their intersection and `a | b` their union. A set
    keeps its arguments as they were given, and reads their values whenever it is used.
    """

    def __init__(self, params: Argument) -> None:
        self._sources = parameters.sources(params, self._name())

    @property
    def params(self) -> list[Parameter]:
        """The single parameters, in the order of the set's vectors."""
        return list(self._read().items)

    def pieces(self) -> tuple[Piece, ...]:
        """The convex pieces whose union is this set, at the model's current values."""
        params = self._read()
        params.nominal()
        return self._pieces(params)

    def scaled(self, factor: Argument) -> "UncertaintySet":
        """This set, scaled about its centre. The factor 0 gives the centre alone.

        The centre of a set without symmetry is its analytic centre, and that of a union or of
        scenarios is the mean of the centres of the pieces.
        """
        return _algebra().Scaled(self, factor)

    def __mul__(self, other: "UncertaintySet") -> "UncertaintySet":
        if not isinstance(other, UncertaintySet):
            return NotImplemented
        product = _algebra().Product(self, other)
        if len(product.operands) <= EARLY_FACTORS:
            product._check_early()
        return product

    def __and__(self, other: "UncertaintySet") -> "UncertaintySet":
        if not isinstance(other, UncertaintySet):
            return NotImplemented
        return _algebra().Intersection(self, other)

    def __or__(self, other: "UncertaintySet") -> "UncertaintySet":
        if not isinstance(other, UncertaintySet):
            return NotImplemented
        return _algebra().Union(self, other)

    def __repr__(self) -> str:
        try:
            shown = [item.name for item in self.params[:4]]
        except RobustModelError:
            shown = []
        if len(shown) in (0, 4):
            shown[3:] = ["..."]
        return f"{self._name()}({', '.join(shown)})"

    def _name(self) -> str:
        return type(self).__name__

    def _read(self) -> Parameters:
        said = self.__dict__.setdefault("_said", set())  # an older pickle has none
        return parameters.read(self._sources, self._name(), said)

    def _pieces(self, params: Parameters) -> tuple[Piece, ...]:
        raise NotImplementedError("UncertaintySet is a base class. Use one of its subclasses")

    def _check(self, params: Parameters) -> None:
        """Raise if the arguments are wrong. A set whose pieces are costly checks less."""
        self._pieces(params)

    def _check_early(self) -> None:
        """Report a mistake on the line that makes it, if the model is complete enough to tell."""
        with suppress(NotReady):
            params = self._read()
            if parameters.is_settled(params):
                self._check(params)


def _algebra() -> ModuleType:
    # Its classes derive from the one above.
    from pyomo_robust.sets import algebra

    return algebra
