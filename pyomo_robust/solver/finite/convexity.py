"""Whether a program is evidently convex, so that its local optima are global."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_robust.evaluation.degree import degrees
from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.solver.finite.program import FiniteProgram
from pyomo_robust.solver.finite.shapes import shapes

MOST_IN_A_FORM = 500  # variables of a quadratic form whose eigenvalues are computed
FLAT = 1e-12  # an eigenvalue of a form with a unit diagonal that is zero but for rounding


@dataclass(frozen=True, eq=False)
class Convexity:
    """The curvature of each output, for all values of the constants between `low` and `high`."""

    program: FiniteProgram
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, program: FiniteProgram) -> "Convexity":
        """With the constants as they are."""
        return cls(program, program.values, program.values)

    @cached_property
    def sides(self) -> np.ndarray:
        """Two masks: the outputs that are convex, and those that are concave."""
        program, low, high = self.program, self.low.copy(), self.high.copy()
        low[program.slots], high[program.slots] = program.lower, program.upper
        shape = shapes(program.program, low, high, program.slots)
        sides = np.array([shape.is_convex, shape.is_concave])
        if len(unknown := np.flatnonzero(~sides.any(axis=0))):
            varying = np.union1d(program.slots, np.flatnonzero(low < high))
            is_quadratic = degrees(program.program.select(unknown), varying, len(low)) <= 2
            sides[:, unknown[is_quadratic]] = self._of_forms(unknown[is_quadratic])
        return sides

    @cached_property
    def needed(self) -> np.ndarray:
        """Two masks: the outputs of which the side g ≤ 0 matters, and those of which g ≥ 0 does.

        An equality that only defines a part of the cost is pressed against from one side.
        """
        program = self.program
        needed = np.array([np.ones_like(program.is_equality), program.is_equality])
        if (program.is_equality & ~self.sides.all(axis=0)).any():
            uses = program.reads.csc()
            for column in np.flatnonzero(
                (np.diff(uses.indptr) == 2) & ~program.is_integer
            ).tolist():
                goal, row = sorted(uses.indices[uses.indptr[column] :][:2])
                if goal == 0 and needed[:, row].all() and (push := self._push(row, column)):
                    needed[int(push < 0), row] = False
        return needed

    @property
    def is_convex(self) -> bool:
        """Whether the program is convex, once its integers are relaxed."""
        return bool((self.sides | ~self.needed).all())

    def _push(self, row: int, column: int) -> float:
        """The sign of the cost's slope in g, through a variable that is linear in both; or 0."""
        program = self.program
        pair, slot = program.program.select([0, row]), program.slots[column]
        functions = Functions(pair)
        first = functions.hessian_pattern()[1]
        if slot in first or degrees(pair, np.array([slot]), len(program.values)).max() > 1:
            return 0.0
        outputs, slots = functions.jacobian_pattern()
        entries, own = functions.jacobian(program.at(program.start())), slots == slot
        cost, slope = np.bincount(outputs[own], entries[own], 2)
        is_free = np.isinf(program.lower[column] if cost > 0 else program.upper[column])
        return float(np.nan_to_num(np.sign(cost * slope))) if is_free else 0.0

    def _of_forms(self, rows: np.ndarray) -> np.ndarray:
        """`sides` for quadratic outputs, from the eigenvalues of their constant Hessians."""
        program, sides = self.program, np.zeros((2, len(rows)), dtype=bool)
        functions = Functions(program.program.select(rows))
        outputs, *pair = functions.hessian_pattern()
        entries, columns = functions.hessian(program.at(program.start())), program.columns[pair]
        for k in range(len(rows)):
            own = (outputs == k) & (columns >= 0).all(axis=0)
            used, places = np.unique(columns[:, own], return_inverse=True)
            if len(used) <= MOST_IN_A_FORM and np.isfinite(entries[own]).all():
                hessian = np.zeros((len(used), len(used)))
                np.add.at(hessian, tuple(places.reshape(2, -1)), entries[own])
                sides[:, k] = _is_semidefinite(hessian), _is_semidefinite(-hessian)
        return sides


def _is_semidefinite(matrix: np.ndarray) -> bool:
    curved = np.diag(matrix) > 0
    if matrix[~curved].any():
        return False
    units = np.sqrt(np.diag(matrix)[curved])
    scaled = matrix[np.ix_(curved, curved)] / np.outer(units, units)
    return not curved.any() or bool(np.linalg.eigvalsh(scaled)[0] >= -FLAT)
