"""A nonlinear program on tapes, which local, linear and global solvers all read."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_robust.evaluation.degree import degrees
from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.numerics.triplets import Triplets
from pyomo_robust.subsolvers.nonlinear import generic

WHOLE = 1e-6  # a number this close to an integer counts as one
SLACK, ROUNDING = 1e-6, 1e-12  # what a constraint may be missed by: plainly, and of its terms
TIE = 1e-6  # two costs that differ by less, relatively, are the same
SMALL = 1e-2  # an output whose terms are smaller is scaled up, since solvers' tolerances are fixed


@dataclass(frozen=True, eq=False)
class FiniteProgram:
    """Minimise output 0 of `program`, with each other output ≤ 0, or = 0 where `is_equality`.

    The variables x are the `slots` of `values`, which also holds their start; NaN stands for none.
    """

    program: Program
    values: np.ndarray
    slots: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_integer: np.ndarray
    is_equality: np.ndarray

    @cached_property
    def functions(self) -> Functions:
        return Functions(self.program)

    @cached_property
    def degrees(self) -> np.ndarray:
        """Each output's degree in the variables."""
        return degrees(self.program, self.slots, len(self.values))

    @cached_property
    def columns(self) -> np.ndarray:
        """For each slot, its place in x, or -1."""
        columns = np.full(len(self.values), -1)
        columns[self.slots] = np.arange(len(self.slots))
        return columns

    @cached_property
    def reads(self) -> Triplets:
        """How often each output reads each variable."""
        rows, slots = self.program.incidence()
        return self._matrix(np.ones(len(rows)), rows, slots)

    @cached_property
    def scales(self) -> np.ndarray:
        """For each output, a factor that makes its terms no smaller than about 1."""
        points = (self.start(), generic(self.lower, self.upper))
        return scales_for(self.functions, *map(self.at, points))

    @cached_property
    def linear(self) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
        """The linear constraints: their outputs, and A and b in A x + b."""
        rows = 1 + np.flatnonzero(self.degrees[1:] <= 1)
        constants, slopes = self.linearised(np.zeros(len(self.slots)))
        return rows, slopes[rows], constants[rows]

    def at(self, x: np.ndarray) -> np.ndarray:
        """The value vector at x."""
        values = self.values.copy()
        values[self.slots] = x
        return values

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """The outputs at x, and their Jacobian."""
        values, functions = self.at(x), self.functions
        slopes = self._matrix(functions.jacobian(values), *functions.jacobian_pattern())
        return functions(values), slopes.csr()

    def cutoff(self, cost: float, finest: float = 1.0) -> float:
        """What a design must cost less than, to be better than one with this cost.

        Near zero, a cost counts as `finest` times the objective's usual size.
        """
        return cost - TIE * max(abs(cost), finest / self.scales[0]) if np.isfinite(cost) else cost

    def violated(self, x: np.ndarray) -> np.ndarray:
        """A mask of the constraints that fail at x, or are undefined there."""
        values = self.at(x)
        outputs = self.functions(values)
        allowed = SLACK / self.scales + ROUNDING * self.functions.magnitudes(values)
        failing = ~(np.where(self.is_equality, np.abs(outputs), outputs) <= allowed)
        failing[0] = False
        return failing

    def start(self, x: np.ndarray | None = None) -> np.ndarray:
        """x, or the program's own start, within the bounds and with its gaps filled."""
        x = self.values[self.slots] if x is None else x
        filled = np.where(np.isnan(x), generic(self.lower, self.upper), x)
        return np.clip(filled, self.lower, self.upper)

    def with_bounds_for_rows(self) -> "FiniteProgram":
        """The same program, in which each linear inequality in one variable is a bound.

        Solvers keep to bounds at every step, and so to where the functions are defined.
        """
        if not ((self.degrees <= 1) & ~self.is_equality)[1:].any():
            return self
        rows, slopes, constants = self.linear
        slopes = slopes.copy()
        slopes.eliminate_zeros()
        single = (np.diff(slopes.indptr) == 1) & ~self.is_equality[rows] & np.isfinite(constants)
        first = slopes.indptr[:-1][single]
        columns, factors = slopes.indices[first], slopes.data[first]
        limits = -constants[single] / factors
        lower, upper = self.lower.copy(), self.upper.copy()
        np.maximum.at(lower, columns[factors < 0], limits[factors < 0])
        np.minimum.at(upper, columns[factors > 0], limits[factors > 0])
        lower, upper = rounded_inward(lower, upper, self.is_integer)
        crossed = lower > upper  # the rows stay, for a solver to judge
        kept = np.delete(np.arange(self.program.size), rows[single][~crossed[columns]])
        return replace(
            self,
            program=self.program.select(kept),
            is_equality=self.is_equality[kept],
            lower=np.where(crossed, self.lower, lower),
            upper=np.where(crossed, self.upper, upper),
        )

    def _matrix(self, entries: np.ndarray, rows: np.ndarray, slots: np.ndarray) -> Triplets:
        columns, shape = self.columns[slots], (self.program.size, len(self.slots))
        return Triplets(rows, columns, entries, shape).where(columns >= 0)


def rounded_inward(
    lower: np.ndarray | float, upper: np.ndarray | float, is_integer: np.ndarray | bool
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, with those of the integers whole."""
    return (
        np.where(is_integer, np.ceil(lower - WHOLE), lower),
        np.where(is_integer, np.floor(upper + WHOLE), upper),
    )


def scales_for(functions: Functions, *points: np.ndarray) -> np.ndarray:
    """For each output, 1, or the reciprocal of its terms' size if that is small at all points."""
    sizes = np.max([functions.magnitudes(values) for values in points], axis=0)
    return 1 / np.where((sizes > 0) & (sizes < SMALL), sizes, 1.0)
