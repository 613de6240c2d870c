"""A decision rule that a solve has found."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from math import prod

from pyomo.common.collections import ComponentMap
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

from pyomo_robust.errors import RobustModelError, names
from pyomo_robust.modeling.annotations import Expr, Leaf

NOISE = 1e-10  # of the constant; a smaller term is not printed


@dataclass(eq=False)
class DecisionRule:
    """A polynomial in the deviations d = params - center, for one adjustable variable.

    `coefficients` maps a tuple of positions in `params` to the factor of that product of
    deviations: `()` is the constant, `(0,)` goes with d₀ and `(0, 1)` with d₀d₁.
    """

    variable: VarData
    params: tuple[Leaf, ...]
    center: tuple[float, ...]
    coefficients: dict[tuple[int, ...], float]

    @property
    def constant(self) -> float:
        """The value at the nominal point."""
        return self.coefficients[()]

    @property
    def linear(self) -> ComponentMap:
        """The slope in each parameter at the nominal point."""
        return ComponentMap(
            (param, self.coefficients.get((k,), 0.0)) for k, param in enumerate(self.params)
        )

    @property
    def expr(self) -> Expr:
        """The rule as a Pyomo expression in the parameters."""
        return self._at(self.params)

    def __call__(
        self, point: Mapping[Leaf | str, float] | Collection[float] | float | None = None
    ) -> float:
        """The variable's value at a point.

        Args:
            point: A mapping from parameter (or its name) to value, such as a `worst_case`, or
                values in the order of `params`. A parameter that is left out has its current value.
        """
        if point is None or isinstance(point, Mapping):
            given = ComponentMap((self._param(key), entry) for key, entry in (point or {}).items())
            point = [given.get(param, param.value) for param in self.params]
        point = list(point) if isinstance(point, Collection) else [point]
        if len(point) != len(self.params):
            raise RobustModelError(
                f"The rule of '{self.variable.name}' reads {names(self.params) or 'no parameter'}, "
                f"but the point has the length {len(point)}. Give one for each, or a mapping."
            )
        return self._at(point)

    def _param(self, key: object) -> Leaf:
        param = self.variable.model().find_component(key) if isinstance(key, str) else key
        if not isinstance(param, NumericValue):
            raise RobustModelError(
                f"The rule of '{self.variable.name}' was given a value for '{key}', which is not "
                f"one parameter. Use {names(self.params)}, or their names."
            )
        return param

    def _at(self, point: Iterable[Expr]) -> Expr:
        deviation = [entry - center for entry, center in zip(point, self.center)]
        return sum(c * prod(deviation[k] for k in term) for term, c in self.coefficients.items())

    def __str__(self) -> str:
        """The rule to six digits. `expr` has them all."""
        text = f"{self.variable.name} = {self.constant + 0.0:.6g}"
        for term, c in self.coefficients.items():
            # A parameter's own size stands in for its range, where it has one.
            size = prod(abs(self.center[k]) for k in term)
            is_noise = size and abs(c) * size <= NOISE * abs(self.constant)
            if term and c and not is_noise:
                text += f" {_signed(c)}" + "".join(f"*{self._deviation(k)}" for k in term)
        return text

    def _deviation(self, k: int) -> str:
        name, center = self.params[k].name, self.center[k]
        return f"({name} {_signed(-center)})" if center else name


def _signed(number: float) -> str:
    return f"{'-' if number < 0 else '+'} {abs(number):.6g}"
