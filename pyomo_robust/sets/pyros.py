"""Take over the sets of PyROS."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from pyomo_robust.errors import RobustModelError
from pyomo_robust.geometry.region import Piece
from pyomo_robust.sets.arguments import Argument
from pyomo_robust.sets.base import UncertaintySet
from pyomo_robust.sets.boxes import Box, Budget
from pyomo_robust.sets.constrained import Polytope
from pyomo_robust.sets.ellipsoids import Ellipsoid
from pyomo_robust.sets.reading import parameters
from pyomo_robust.sets.reading.parameters import Parameters
from pyomo_robust.sets.reducing.reduction import pieces_of
from pyomo_robust.sets.reducing.system import free
from pyomo_robust.sets.scenarios import Scenarios

if TYPE_CHECKING:
    from pyomo.contrib.pyros import UncertaintySet as PyrosSet


class FactorModel(UncertaintySet):
    """The points w = origin + loadings z, with lower ≤ z ≤ 1 and low ≤ Σ z ≤ high."""

    def __init__(
        self,
        params: Argument,
        origin: Argument,
        loadings: Argument,
        lower: float,
        total: tuple[float, float],
    ) -> None:
        super().__init__(params)
        self.origin, self.loadings = np.array(origin, dtype=float), np.array(loadings, dtype=float)
        self.lower, self.total = lower, total
        self._check_early()

    def _check(self, params: Parameters) -> None:
        if len(self.origin) != len(params):
            raise params.error(f"it has {len(self.origin)} dimensions. Give as many parameters")

    def _pieces(self, params: Parameters) -> tuple[Piece, ...]:
        self._check(params)
        ones = np.ones(self.loadings.shape[1])
        system = replace(
            free(params.items, len(ones) - len(params)),
            center=self.origin,
            matrix=self.loadings,
            lower=self.lower * ones,
            upper=ones,
        )
        low, high = self.total
        return pieces_of(
            [system.with_rows(np.array([ones, -ones]), np.array([high, -low]))], params
        )


def from_pyros(params: Argument, uncertainty_set: "PyrosSet") -> UncertaintySet:
    """The set that a PyROS `uncertainty_set` describes, on PyROS's `uncertain_params`."""
    kind = type(uncertainty_set)
    # A subclass may describe any set at all, so only PyROS's own classes are trusted.
    if kind.__name__ not in _READERS or not kind.__module__.startswith("pyomo.contrib.pyros"):
        raise RobustModelError(
            f"from_pyros cannot represent a {kind.__name__}, which is none of PyROS's own sets "
            f"({', '.join(_READERS)}). Write its constraints as a ConvexSet, or a union of them"
        )
    return _READERS[kind.__name__](parameters.sources(params, kind.__name__), uncertainty_set)


def _cardinality(params: list[parameters.Source], given: "PyrosSet") -> UncertaintySet:
    up = np.array(given.positive_deviation, dtype=float)
    down = getattr(given, "negative_deviation", None)
    down = 0 * up if down is None else np.array(down, dtype=float)
    if (up == down).all():
        return Budget(params, up, given.gamma, center=given.origin)
    loadings = np.hstack([np.diag(up)[:, up != 0], -np.diag(down)[:, down != 0]])
    return FactorModel(params, given.origin, loadings, 0.0, (0.0, float(given.gamma)))


def _factor_model(params: list[parameters.Source], given: "PyrosSet") -> UncertaintySet:
    limit = float(given.beta * given.number_of_factors)
    return FactorModel(params, given.origin, given.psi_mat, -1.0, (-limit, limit))


def _product(params: list[parameters.Source], given: "PyrosSet") -> UncertaintySet:
    read = parameters.read(params, "CartesianProductSet")
    if len(read) != given.dim:
        raise read.error(f"it has {given.dim} dimensions. Give as many parameters")
    factors = given._all_sets  # PyROS has no public name for them
    ends = np.cumsum([factor.dim for factor in factors])
    parts = [from_pyros(read.items[end - f.dim : end], f) for f, end in zip(factors, ends)]
    return reduce(operator.mul, parts)


def _polytope(params: list[parameters.Source], given: "PyrosSet") -> UncertaintySet:
    return Polytope(params, given.coefficients_mat, given.rhs_vec)


_READERS: dict[str, Callable[[list[parameters.Source], "PyrosSet"], UncertaintySet]] = {
    "AxisAlignedEllipsoidalSet": lambda w, s: Ellipsoid(w, s.center, half_axes=s.half_lengths),
    "BoxSet": lambda w, s: Box(w, *np.array(s.bounds, dtype=float).T),
    "BudgetSet": _polytope,
    "CardinalitySet": _cardinality,
    "CartesianProductSet": _product,
    "DiscreteScenarioSet": lambda w, s: Scenarios(w, s.scenarios),
    "EllipsoidalSet": lambda w, s: Ellipsoid(
        w, s.center, covariance=s.shape_matrix, radius=s.scale**0.5
    ),
    "FactorModelSet": _factor_model,
    "IntersectionSet": lambda w, s: reduce(operator.and_, (from_pyros(w, x) for x in s.all_sets)),
    "PolyhedralSet": _polytope,
}
