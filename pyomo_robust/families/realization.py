"""A realization: one value of the uncertain parameters, with the states solved there."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.states import finite
from pyomo_robust.evaluation.system import Point
from pyomo_robust.families.domain import Domain
from pyomo_robust.families.family import Family, Undefined
from pyomo_robust.numerics.triplets import sums
from pyomo_robust.status import time_left

MOST_PARAM_SHARE = 1e3  # a root's slope at the edge of a set says nothing of its size


def term_sizes(H: np.ndarray, of_params: np.ndarray, of_others: np.ndarray) -> np.ndarray:
    """The size of the terms in each row, from the sums of |slope · value| over its inputs."""
    rest = np.abs(H) + of_others
    return rest + np.minimum(of_params, MOST_PARAM_SHARE * rest)


def row_sizes(point: Point, params: np.ndarray) -> np.ndarray:
    """The size of the terms in each row, of a point whose parameters are in these slots."""
    system = point.system
    terms = finite(np.abs(point.F_entries * point.values[system.read]))
    is_param = np.zeros(system.size, dtype=bool)
    is_param[params] = True
    shares = (terms * mask[system.read] for mask in (is_param, ~is_param))
    return term_sizes(point.F, *(sums(system.rows, each, len(point.F)) for each in shares))


def sizes_behind(point: Point) -> np.ndarray:
    """How far each row moves if the equations are off by the size of their terms."""
    if not (system := point.system).states:
        return np.zeros(len(point.F))
    terms = point.equation_terms
    # Errors of one sign may cancel, so a second pattern of signs is tried too.
    signs = np.sign(np.sin(1.0 + np.arange(len(terms)) ** 2))
    moves = np.zeros(system.size)
    with suppress(EvaluationError):
        errors = point.lu.solve(np.column_stack([terms, signs * terms]))
        moves[system.state_slots] = np.abs(errors).max(axis=1)
    return sums(system.rows, finite(np.abs(point.F_entries) * moves[system.read]), len(point.F))


class Realization:
    """All rows of a family at one point, with solved states, and what is worked out there."""

    def __init__(self, family: Family, point: Point) -> None:
        self.family, self.point = family, point
        self.x, self.params = point.values[family.x_slots], point.values[family.params]
        self._hessians: dict[int, np.ndarray] = {}

    def moved(self, x: np.ndarray, params: np.ndarray) -> "Realization":
        """Another realization, with the states followed from this one. Raises `Undefined`."""
        if np.array_equal(x, self.x) and np.array_equal(params, self.params):
            return self
        time_left()
        try:
            return Realization(self.family, self.point.moved(np.concatenate([x, params])))
        except EvaluationError as error:
            family, values = self.family, self.point.values.copy()
            values[family.x_slots] = x
            if not family.level:  # the rows of a fold have no point in common
                raise
            where = family.levels.users_params(family.level, values, params)
            raise Undefined(family.rows[0], where, error, in_states=True) from None

    def middle(self, domain: Domain, piece: int = 0, x: np.ndarray | None = None) -> "Realization":
        """The realization well inside a domain, or at one of its single points."""
        params = domain.params(np.array([piece]), domain.middle()[1])[0]
        return self.moved(self.x if x is None else x, params)

    def inputs(self, params: np.ndarray) -> np.ndarray:
        """Rows of the system's inputs, for rows of parameter values."""
        return np.concatenate([self.x[None].repeat(len(params), axis=0), params], axis=1)

    def sample(
        self, params: np.ndarray, tolerance: float = 1e-9, glancing: bool = False
    ) -> np.ndarray:
        """The rows' values at each row of parameter values; NaN where there is none."""
        look = self.point.glance if glancing else self.point.sample
        return look(self.inputs(params), tolerance)

    @cached_property
    def gradient(self) -> np.ndarray:
        """Of all rows, in the decisions and the parameters; NaN if the equations are singular."""
        time_left()
        try:
            return self.point.gradient
        except EvaluationError:
            return np.full((len(self.point.F), len(self.point.system.inputs)), np.nan)

    def hessian(self, local: int) -> np.ndarray:
        """Of one row, in the decisions and the parameters."""
        if local not in self._hessians:
            self._hessians[local] = self._weighted((np.arange(len(self.point.F)) == local) * 1.0)
        return self._hessians[local]

    def weighted_hessian(self, weights: np.ndarray) -> np.ndarray:
        used = np.flatnonzero(weights).tolist()
        if all(local in self._hessians for local in used):
            return np.asarray(sum(weights[local] * self._hessians[local] for local in used))
        return self._weighted(weights)

    def _weighted(self, weights: np.ndarray) -> np.ndarray:
        time_left()
        return finite(self.point.hessian(weights))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The size of the terms in each row."""
        return row_sizes(self.point, self.family.params)

    @cached_property
    def behind(self) -> np.ndarray:
        return sizes_behind(self.point)
