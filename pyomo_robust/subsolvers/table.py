"""A quadratically constrained program in arrays, with nothing of Pyomo in it."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from pyomo_robust.subsolvers.quadratic import Quadratic, QuadraticProgram


@dataclass(frozen=True, eq=False)
class Table:
    """Minimise row 0, with each other row ≤ 0, or = 0 where `equality` says so. Bounds are rows.

    Attributes:
        rows, columns, coefficients: The linear terms of all rows, in the order of the rows. No
            pair of a row and a column occurs twice.
        constants: Those of all rows.
        curved: In full, each row that has products too.
        nonnegative: A mask of the columns that a bound keeps ≥ 0, as the head of a cone must be.
    """

    rows: np.ndarray
    columns: np.ndarray
    coefficients: np.ndarray
    constants: np.ndarray
    equality: np.ndarray
    curved: dict[int, Quadratic]
    nonnegative: np.ndarray

    @property
    def width(self) -> int:
        """The number of variables."""
        return len(self.nonnegative)

    @property
    def height(self) -> int:
        """The number of rows, with the objective."""
        return len(self.constants)


def tabulate(program: QuadraticProgram) -> Table:
    """The table in which row k + 1 is relation k."""
    bodies = [program.objective, *(relation.body for relation in program.relations)]
    linear = [body.linear for body in bodies]
    return Table(
        np.arange(len(bodies)).repeat(list(map(len, linear))),
        np.fromiter(chain.from_iterable(linear), int),
        np.fromiter(chain.from_iterable(map(dict.values, linear)), float),
        np.array([body.constant for body in bodies], dtype=float),
        np.array([False, *(relation.equality for relation in program.relations)]),
        {row: body for row, body in enumerate(bodies) if body.products},
        np.array(program.nonnegative, dtype=bool),
    )
