"""The robust problem that a marked model stands for, still in Pyomo's terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import Var, VarData

from pyomo_robust.evaluation.tape import Program
from pyomo_robust.evaluation.walker import Walker
from pyomo_robust.formulation.structure import Dependence
from pyomo_robust.geometry.region import Piece
from pyomo_robust.modeling.annotations import Expr, LambdaBar, Leaf, Source
from pyomo_robust.modeling.stages import Adjustable

Pieces = tuple[Piece, ...]


@dataclass(slots=True, eq=False)
class Row:
    """The function F = left - right: to be kept ≤ 0, kept = 0, or minimised.

    `source` is the user's constraint, objective, or variable (for a bound, or the decision rule of
    an adjustable one). A source can have several rows: two sides, or both signs of an `abs`. The
    objective is the largest of its rows; a maximised one is negated. `pieces` is the set on which
    the row holds, shared between rows as the same tuple; None means the nominal point.
    `dual_sign` turns the row's multiplier (≥ 0 for an inequality) into the source's dual.
    """

    source: Source
    left: Expr
    right: Expr
    pieces: Pieces | None = None
    lambda_bar: LambdaBar = None
    is_objective: bool = False
    is_equality: bool = False
    dual_sign: float = -1.0

    @property
    def expr(self) -> Expr:
        """F as a Pyomo expression."""
        return self.left - self.right

    @property
    def params(self) -> Sequence[Leaf]:
        """The uncertain parameters of the row's set."""
        return self.pieces[0].params if self.pieces else ()

    @property
    def name(self) -> str:
        """The name of the source."""
        return self.source.name


@dataclass(frozen=True, eq=False)
class Rule:
    """A decision rule: variable = Σ coefficient · monomial, and its row among the equations.

    A monomial is a tuple of indices k, and stands for Π (params[k] - center[k]) / scale[k]. The
    coefficients are decisions. They are Pyomo variables that belong to no model.
    """

    component: Adjustable
    variable: VarData
    params: tuple[Leaf, ...]
    center: np.ndarray
    scale: np.ndarray
    monomials: tuple[tuple[int, ...], ...]
    coefficients: tuple[VarData, ...]
    equation: Row
    owner: Var  # of the coefficients, which refer to it only weakly


@dataclass(frozen=True, eq=False)
class Epigraph:
    """A decision s that stands for |e|, with the rows e - s and -e - s (`dual_sign` 0)."""

    variable: VarData
    rows: tuple[Row, Row]


@dataclass(frozen=True, eq=False)
class Formulation:
    """min over x of the objective rows, with F(x, y, w) ≤ 0 on each row's set, h(x, y, w) = 0.

    `equations` is h, and its k-th gives `states[k]` (which include adjustable variables). `rows`
    has the rest: objective, inequalities, bounds of states, and equalities among decisions.
    The decisions keep their own bounds and domains; those that hold an uncertain parameter are
    rows, and `lower` and `upper` are the rest. Parameters outside a row's set stay nominal.
    Some decisions (rule coefficients, epigraph variables) belong to no model.

    `sense` is 1 to minimise and -1 to maximise. The programs compute `rows` and `equations` over
    the value vector of `walker`, whose first slots are `params`. `uncertain` says for each row
    whether it depends on any uncertain parameter, directly or through a state.

    An equality that holds on a whole set is in `rows` as its coefficients, which are nominal
    equalities. To look at it on the set, use `for_checking`.
    """

    model: BlockData
    objective: ObjectiveData | None
    sense: int
    decisions: list[VarData]
    lower: np.ndarray
    upper: np.ndarray
    states: list[VarData]
    params: list[Leaf]
    rows: list[Row]
    equations: list[Row]
    rules: list[Rule]
    uncertain: np.ndarray
    walker: Walker
    row_program: Program
    equation_program: Program
    epigraphs: list[Epigraph]
    dependence: Dependence
    kept: dict[str, Any]  # for later solves; emptied when the model's equalities change
    identity_sides: list[Row]  # F ≤ 0 and -F ≤ 0, for each equality that holds on a whole set
    identity_program: Program
    warnings: list[str]

    def for_checking(self) -> "Formulation":
        """The same, with two robust rows for each equality that must hold on a whole set.

        They are zero all over the set at any solution, so they are no use for finding one.
        """
        if not self.identity_sides:
            return self
        return replace(
            self,
            rows=self.rows + self.identity_sides,
            row_program=self.row_program + self.identity_program,
            uncertain=np.r_[self.uncertain, np.ones(len(self.identity_sides), dtype=bool)],
        )
