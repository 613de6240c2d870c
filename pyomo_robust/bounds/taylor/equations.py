"""A claim's rows and state equations in the form that the theorems need.

With x = (1, coordinates, states), the inputs are s = C x, and the elements φ(s) are the atoms that
an equation or a row reads. Then h = A x + B φ(s), and F = f x + b φ(s).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic.matrices import IntervalMatrix
from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds.budget import CALL
from pyomo_robust.bounds.expressions.coordinates import Coordinates
from pyomo_robust.bounds.expressions.terms import BlockSum
from pyomo_robust.bounds.taylor.elements import PIECE, Elements
from pyomo_robust.bounds.taylor.graph import Graph, graph_of

SUBSTITUTION_ROUNDS = 8
MAX_FILL = 3  # substitution stops before the entries have grown by this factor


@dataclass(frozen=True, eq=False)
class Outputs:
    """The functions `linear` x + `nonlinear` φ."""

    linear: IntervalMatrix
    nonlinear: IntervalMatrix

    def take(self, rows: np.ndarray) -> "Outputs":
        """These functions alone."""
        return Outputs(self.linear.take_rows(rows), self.nonlinear.take_rows(rows))

    def __call__(self, x: TaylorModel, phi: TaylorModel) -> TaylorModel:
        return x.mapped(self.linear) + phi.mapped(self.nonlinear)

    def sizes(self, x: TaylorModel, phi: TaylorModel) -> tuple[np.ndarray, np.ndarray]:
        """A bound on each function's polynomial, and on the noise in that."""
        A, B, space = self.linear, self.nonlinear, x.space
        noise = sum(
            M.size @ (model.noise + iv.EPS * model.spread(0)) + M.error @ model.spread(0)
            for M, model in ((A, x), (B, phi))
        )
        step, norms = 1 + PIECE // space.size, []
        for rows in (slice(start, start + step) for start in range(0, A.shape[0], step)):
            a, b = (M.middle if step >= A.shape[0] else M.middle[rows] for M in (A, B))
            total = a @ x.coefficients
            total += b @ phi.coefficients
            norms.append(space.norms(total).sum(axis=0))
        noise = iv.above(noise, 4)
        return iv.above(np.concatenate(norms) + noise, space.order + 1), noise


@dataclass(frozen=True, eq=False)
class Equations:
    """The first `coupled` elements are those of the equations; the others serve only rows.

    State k is the claim's number `kept[k]` among the nonlinear ones, or its logarithm where
    `logarithmic[k]`. The others have been substituted.
    """

    h: Outputs
    F: Outputs
    C: IntervalMatrix
    elements: Elements
    coupled: int
    coordinates: Coordinates
    kept: np.ndarray
    logarithmic: np.ndarray

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.kept)

    @cached_property
    def states(self) -> np.ndarray:
        """The places of the states in x."""
        return 1 + len(self.coordinates.center) + np.arange(self.size)

    @cached_property
    def A_y(self) -> IntervalMatrix:
        """The columns of A for the states."""
        return self.h.linear.take_columns(self.states)

    @cached_property
    def C_y(self) -> IntervalMatrix:
        """The columns of C for the states."""
        return self.C.take_columns(self.states)

    @cached_property
    def deciding(self) -> np.ndarray:
        """The inputs through which the states enter the equations nonlinearly."""
        elements, inputs = self.elements.pattern
        return np.unique(inputs[elements < self.coupled])

    @cached_property
    def point_work(self) -> float:
        """The work of one step of Newton's method."""
        entries = len(self.h.linear.rows) + len(self.C.rows) + self.elements.whole.size
        return 10 * entries + 3 * CALL * (len(self.elements.whole.layers) + 6)

    def inside_logarithms(self) -> np.ndarray:
        """A mask of the states that are a factor in the argument of a logarithm."""
        atoms, mask = self.elements.atoms, np.zeros(self.size, dtype=bool)
        rows, first = np.flatnonzero(atoms.names == "log"), 1 + atoms.inputs
        while len(rows):
            nodes = np.concatenate([matrix.lone_columns(rows) for matrix in atoms.arguments])
            variables = (
                self.C.lone_columns(nodes[(nodes > 0) & (nodes < first)] - 1) - self.states[0]
            )
            mask[variables[variables >= 0]] = True
            rows = np.unique(nodes[nodes >= first] - first)
            rows = rows[atoms.names[rows] == "mul"]
        return mask

    def inputs_at(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Intervals that hold the inputs at one point."""
        known = self.coordinates.box(iv.point(t[None]))[:, :, 0]
        return self.C.times(np.hstack([np.ones((2, 1)), known, iv.point(y)]))

    def slope_matrix(self, slopes: np.ndarray) -> IntervalMatrix:
        """∂φ/∂s, from an interval for each of the elements' slopes."""
        elements, inputs = self.elements.pattern
        return IntervalMatrix(elements, inputs, slopes, (self.elements.size, self.C.shape[0]))

    def jacobian(self, outputs: Outputs, slopes: np.ndarray) -> IntervalMatrix:
        """The derivatives of h or F by the states."""
        through_elements = outputs.nonlinear @ (self.slope_matrix(slopes) @ self.C_y)
        return outputs.linear.take_columns(self.states) + through_elements


def equations_of(
    equations: BlockSum, rows: BlockSum, coordinates: Coordinates, logarithmic: np.ndarray
) -> Equations:
    """The terms' variables are the coordinates and then the states. See `graph_of`."""
    known, size = len(coordinates.center), equations.size
    mask = np.append(np.zeros(known, dtype=bool), logarithmic)
    graph = graph_of([equations, rows], known + size, mask)
    outputs, kept = _substituted(graph, known, size)
    variables = np.concatenate([np.arange(known), known + kept])
    linear = outputs.take_columns(np.append(0, 1 + variables))
    atoms = outputs.take_columns(np.arange(1 + known + size, outputs.shape[1]))
    coupled = np.unique(atoms.columns[atoms.rows < len(kept)])
    read = np.append(coupled, np.setdiff1d(atoms.columns, coupled))
    both = Outputs(linear, atoms.take_columns(read))
    C = graph.inputs.take_columns(variables)
    C = IntervalMatrix(C.rows, 1 + C.columns, C.values, (C.shape[0], 1 + len(variables)))
    moves = np.bincount(C.rows[C.columns > known], minlength=C.shape[0]) > 0
    h, F = both.take(np.arange(len(kept))), both.take(np.arange(len(kept), outputs.shape[0]))
    elements = Elements(graph.atoms, read, moves)
    return Equations(h, F, C, elements, len(coupled), coordinates, kept, logarithmic[kept])


def _substituted(graph: Graph, known: int, size: int) -> tuple[IntervalMatrix, np.ndarray]:
    """The outputs without the states that no atom reads and an equation defines, and the others.

    Rates, flows and ports are such states. They cost nothing from here on.
    """
    outputs, is_kept = graph.outputs, np.ones(size, dtype=bool)
    is_free = np.zeros(outputs.shape[1], dtype=bool)
    is_free[1 + known : 1 + known + size] = True
    is_free[1 + graph.inputs.columns] = False
    for _ in range(SUBSTITUTION_ROUNDS):
        free = is_free[outputs.columns] & (outputs.rows < is_kept.sum())
        is_alone = np.bincount(outputs.rows[free], minlength=outputs.shape[0]) == 1
        pivots = np.flatnonzero(free & is_alone[outputs.rows] & iv.excludes_zero(outputs.values))
        pivots = pivots[np.argsort(np.diff(outputs.starts)[outputs.rows[pivots]], kind="stable")]
        pivots = pivots[np.unique(outputs.columns[pivots], return_index=True)[1]]
        pivots = pivots[: is_kept.sum() - 1]  # one state stays, so that no matrix is empty
        readers = np.bincount(outputs.columns)[outputs.columns[pivots]] - 1
        fill = readers @ np.diff(outputs.starts)[outputs.rows[pivots]]
        if not len(pivots) or len(outputs.rows) + fill > MAX_FILL * len(graph.outputs.rows) + 1000:
            break
        columns = outputs.columns[pivots]
        outputs = _eliminated(outputs, pivots)
        is_kept[columns - 1 - known] = is_free[columns] = False
    return outputs, np.flatnonzero(is_kept)


def _eliminated(matrix: IntervalMatrix, pivots: np.ndarray) -> IntervalMatrix:
    """Gauss's step on these entries, of which no row has more than one in their columns."""
    rows, columns = matrix.rows[pivots], matrix.columns[pivots]
    others = matrix.take_rows(np.setdiff1d(np.arange(matrix.shape[0]), rows))
    definitions = matrix.take_rows(rows)
    factors = iv.neg(iv.reciprocal(matrix.values[:, pivots]))[:, definitions.rows]
    scaled = iv.mul(definitions.values, factors)
    definitions = IntervalMatrix(definitions.rows, definitions.columns, scaled, definitions.shape)
    total = others + others.take_columns(columns) @ definitions
    keep = ~np.isin(total.columns, columns)
    return IntervalMatrix(total.rows[keep], total.columns[keep], total.values[:, keep], total.shape)
