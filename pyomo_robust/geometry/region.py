"""A convex set in unit coordinates: the one form in which the package sees every set."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import TypeVar

import numpy as np
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

from pyomo_robust.evaluation.tape import Program

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Norm:
    """The constraint ‖matrix t + offset‖ ≤ 1, in the norm of this order (1 or 2)."""

    matrix: sparse.csr_array
    offset: np.ndarray
    order: int


@dataclass(frozen=True, eq=False)
class Convex:
    """Smooth convex constraints g(w) ≤ 0: `program` at `values`, with w in the slots `slots`."""

    program: Program
    values: np.ndarray
    slots: np.ndarray


@dataclass(frozen=True, eq=False)
class Region:
    """The points w = center + matrix t, for t in a convex part of [-1, 1]^dim with an interior.

    Each of the disjoint index arrays in `balls` has ‖t[ball]‖₂ ≤ 1; the other coordinates are box
    coordinates. Further, `A t ≤ b`, and `norms` and `convex` hold. A single point has dim 0.
    Every point has `lower ≤ w ≤ upper`, exactly so for a box. `inside` is a t well inside.
    """

    center: np.ndarray
    matrix: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    inside: np.ndarray
    balls: tuple[np.ndarray, ...] = ()
    A: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    b: np.ndarray = field(default_factory=lambda: np.zeros(0))
    norms: tuple[Norm, ...] = ()
    convex: tuple[Convex, ...] = ()

    @property
    def dim(self) -> int:
        """The number of unit coordinates."""
        return self.matrix.shape[1]

    @property
    def is_simple(self) -> bool:
        """Whether this is just a product of balls and intervals."""
        return not (len(self.b) or self.norms or self.convex)

    @cached_property
    def is_curved(self) -> bool:
        """Whether any constraint is a ball, a 2-norm or a convex row."""
        return bool(self.balls or self.convex) or any(norm.order == 2 for norm in self.norms)

    @cached_property
    def box(self) -> np.ndarray:
        """The coordinates that belong to no ball."""
        free = np.ones(self.dim, dtype=bool)
        for ball in self.balls:
            free[ball] = False
        return np.flatnonzero(free)

    @cached_property
    def dense(self) -> np.ndarray:
        """`matrix` as an array."""
        return self.matrix.toarray()

    def __getstate__(self) -> dict[str, object]:
        # What the geometry has cached is large or not picklable, and is rebuilt on demand.
        return {name: self.__dict__[name] for name in self.__dataclass_fields__}


@dataclass(frozen=True, eq=False)
class Piece:
    """One convex piece of an uncertainty set, tied to the model's parameters.

    If the set depends on the decisions, `shift` and `stretch` hold one Pyomo expression or number
    for each parameter, and the piece is `shift + stretch * w` for w in `region`. `constraints` are
    the Pyomo expressions g(params) behind `region.convex`.
    """

    params: tuple[ParamData | VarData, ...]
    region: Region
    shift: tuple[NumericValue | float, ...] | None = None
    stretch: tuple[NumericValue | float, ...] | None = None
    constraints: tuple[NumericValue | float, ...] = ()


def per_region(function: Callable[[Region], T]) -> Callable[[Region], T]:
    """Compute a function of a region once, and keep the result with the region."""
    key = f"{function.__module__}.{function.__name__}"

    @wraps(function)
    def cached(region: Region) -> T:
        store = region.__dict__
        if key not in store:
            store[key] = function(region)
        return store[key]

    return cached
