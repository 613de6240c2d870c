"""The rows of a formulation, by the convex piece on which they hold, as Pyomo expressions."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from pyomo.core.base import Constraint, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_robust.errors import RobustModelError
from pyomo_robust.evaluation.degree import degrees
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.formulation.problem import Formulation, Row
from pyomo_robust.geometry.region import Piece
from pyomo_robust.modeling.annotations import Expr
from pyomo_robust.transforms import _symbolic as symbolic

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class CompiledRows:
    """Some rows or equations, and their program."""

    rows: list[Row]
    program: Program

    def select(self, positions: Sequence[int] | np.ndarray) -> "CompiledRows":
        """Only these."""
        return CompiledRows([self.rows[k] for k in positions], self.program.select(positions))

    def expressions(self, leaves: Sequence[Expr]) -> list[Expr]:
        """The functions, with these leaves in the slots."""
        return self._named(symbolic.expressions, leaves)

    def gradients(self, leaves: Sequence[Expr], by: np.ndarray) -> list[symbolic.Gradient]:
        """Their derivatives by some slots."""
        return self._named(symbolic.gradients, leaves, by)

    def _named(self, build: Callable[..., list[T]], *arguments: object) -> list[T]:
        try:
            return build(self.program, *arguments)
        except symbolic.UndefinedRow as error:
            raise RobustModelError(
                f"'{self.rows[error.row].name}' or its derivative is undefined at a point of its "
                "uncertainty set (the centre, or a scenario). Move the set, or rewrite it."
            ) from None


@dataclass(frozen=True, eq=False)
class Place:
    """Rows F on one piece, whose parameters have the slots `params`.

    Equation k of h gives the state in slot `states[k]`. They are those that F needs.
    """

    formulation: Formulation
    piece: Piece
    params: np.ndarray
    F: CompiledRows
    h: CompiledRows
    states: np.ndarray

    def keeping(self, states: np.ndarray) -> "Place":
        """The same with only the states in this mask over the formulation's."""
        keep = np.isin(self.states, self.formulation.dependence.states[states])
        return replace(self, h=self.h.select(np.flatnonzero(keep)), states=self.states[keep])

    def moved_by(self, slots: np.ndarray) -> "Place":
        """The same with only the states that depend on these slots."""
        return self.keeping(self.formulation.dependence.moving(slots)) if self.h.rows else self

    def single(self, k: int) -> "Place":
        """Row k, with the states that it needs."""
        one = replace(self, F=self.F.select([k]))
        return (
            one.keeping(self.formulation.dependence.needed(one.F.program)) if self.h.rows else one
        )

    @property
    def varying(self) -> np.ndarray:
        """The slots of the parameters in which the piece is not flat."""
        return self.params[np.diff(self.piece.region.matrix.indptr) > 0]

    def affine(self) -> np.ndarray:
        """A mask of the rows that are affine in the unit coordinates, through the states too."""
        moved = self.moved_by(self.varying)
        mask = ~moved._curved(moved.F)
        if moved.h.rows and len(curved := moved.states[moved._curved(moved.h)]):
            mask &= ~self.formulation.dependence.depending(self.F.program, curved)
        return mask

    def curved_equations(self) -> list[Row]:
        """The equations that are not affine in the coordinates and the states that they move."""
        moved = self.moved_by(self.varying)
        return [row for row, curved in zip(moved.h.rows, moved._curved(moved.h)) if curved]

    def _curved(self, rows: CompiledRows) -> np.ndarray:
        size = len(self.formulation.walker.leaves)
        return degrees(rows.program, np.r_[self.varying, self.states], size) > 1

    def point(self, t: Sequence[Expr]) -> list[Expr]:
        """The parameters at unit coordinates t, which are numbers or variables."""
        piece, matrix = self.piece, self.piece.region.matrix
        terms = [symbolic.times(c, t[k]) for c, k in zip(matrix.data.tolist(), matrix.indices)]
        spans = zip(piece.region.center.tolist(), matrix.indptr, matrix.indptr[1:])
        w = [symbolic.total([center, *terms[low:high]]) for center, low, high in spans]
        if piece.shift is None or piece.stretch is None:
            return w
        parts = zip(piece.shift, piece.stretch, w)
        return [symbolic.total([a, symbolic.times(b, entry)]) for a, b, entry in parts]

    def leaves_at(self, t: Sequence[Expr], leaves: list[Expr]) -> list[Expr]:
        """These leaves, with the parameters at t."""
        leaves = leaves.copy()
        for slot, entry in zip(self.params.tolist(), self.point(t)):
            leaves[slot] = entry
        return leaves

    def copy_states(self, block: BlockData, leaves: list[Expr]) -> list[Expr]:
        """Give the block states `y` and equations `h`, and put them in `leaves`. Returns h."""
        if not self.h.rows:
            return []
        originals: list[VarData] = [leaves[slot] for slot in self.states]
        names = [state.name for state in originals]
        block.y = Var(names, initialize={n: state.value for n, state in zip(names, originals)})
        for slot, name in zip(self.states.tolist(), names):
            leaves[slot] = block.y[name]
        h = self.h.expressions(leaves)
        add_equations(block, "h", h)
        return h


def places(formulation: Formulation) -> Iterator[Place]:
    """Each piece of each set, with the rows that hold on it."""
    sets: dict[int, list[int]] = {}
    for k, row in enumerate(formulation.rows):
        if row.pieces is not None:
            sets.setdefault(id(row.pieces), []).append(k)
    rows = CompiledRows(formulation.rows, formulation.row_program)
    equations = CompiledRows(formulation.equations, formulation.equation_program)
    for members in sets.values():
        F = rows.select(members)
        needed = np.zeros(0, dtype=int)
        if formulation.states:
            needed = np.flatnonzero(formulation.dependence.needed(F.program))
        h, states = equations.select(needed), formulation.dependence.states[needed]
        for piece in F.rows[0].pieces or ():
            yield Place(formulation, piece, formulation.walker.slots_of(piece.params), F, h, states)


def relation(body: Expr, is_equality: bool = False) -> RelationalExpression:
    """`body <= 0` or `body == 0`, also where the body is a number."""
    if symbolic.is_number(body):
        holds = (abs(body) if is_equality else body) <= 1e-9
        return Constraint.Feasible if holds else Constraint.Infeasible
    return body == 0 if is_equality else body <= 0


def add_equations(block: BlockData, name: str, bodies: list[Expr]) -> None:
    """Add the indexed constraint `bodies[k] == 0`."""
    block.add_component(name, equations := Constraint(range(len(bodies))))
    for k, body in enumerate(bodies):
        equations.add(k, relation(body, is_equality=True))
