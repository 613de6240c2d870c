"""The lower-level problems of a formulation: max over t of H, for each row and piece of its set."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from pyomo.core import Var
from pyomo.core.expr import replace_expressions, value
from pyomo.core.expr.numvalue import NumericValue

from pyomo_robust import geometry
from pyomo_robust.errors import RobustModelError
from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.families.overestimator import overestimator
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.geometry.region import Piece, Region
from pyomo_robust.limits import MOST_OVERESTIMATOR_TERMS

Expression: TypeAlias = NumericValue | float
_NONE = np.zeros(0, dtype=int)


@dataclass(eq=False)
class Level:
    """Some rows on some pieces of their set. Without `regions`, they hold at the nominal point.

    Attributes:
        params: The slots that H varies with: a point of a region and, for an overestimator, then
            its t and each λ̄ that is "interval".
        F, H, lambda_bar: For each row, its output in the program of all levels.
        intervals: The rows whose λ̄ is "interval", as positions in `rows`.
        motion: For a set that moves with the decisions, the outputs of its shift and its stretch.
            `params` are then a point of the unmoved region.
        equations: For such a set, the outputs of the equations in terms of that point.
    """

    rows: np.ndarray
    regions: list[Region]
    params: np.ndarray
    F: np.ndarray
    H: np.ndarray
    lambda_bar: np.ndarray | None = None
    intervals: np.ndarray = field(default_factory=_NONE.copy)
    motion: np.ndarray | None = None
    equations: np.ndarray | None = None


class Levels:
    """`program` computes what `levels` refer to. It begins with the formulation's own rows.

    With `plain`, every set stands where the decisions now put it, and H is F.
    """

    def __init__(self, formulation: Formulation, plain: bool = False) -> None:
        self.formulation, self.plain = formulation, plain
        self._expressions: list[tuple[Expression, float]] = []
        self._owners: list[Var] = []  # variables refer to their component only weakly
        by_set: dict[int, list[int]] = {}
        for k, row in enumerate(formulation.rows):
            by_set.setdefault(id(row.pieces), []).append(k)
        self.levels = [level for rows in by_set.values() for level in self._on_set(rows)]
        self.program: Program = formulation.row_program
        if self._expressions:
            self.program += formulation.walker.compile(self._expressions)

    def users_params(self, level: Level, values: np.ndarray, params: np.ndarray) -> np.ndarray:
        """The values of the set's own parameters, for a value vector and the level's `params`."""
        params = params[: len(level.regions[0].center)] if level.regions else params
        if level.motion is None:
            return params
        shift, stretch = self.motion(level, values)
        return shift + stretch * params

    def motion(self, level: Level, values: np.ndarray) -> list[np.ndarray]:
        """The shift and the stretch of a set that moves."""
        assert level.motion is not None
        return np.split(Functions(self.program.select(level.motion))(values), 2)

    def _on_set(self, rows: list[int]) -> list[Level]:
        """One level for all pieces that need nothing but F, and one for each other piece."""
        given, index = self.formulation.rows, np.array(rows)
        if (pieces := given[rows[0]].pieces) is None:
            return [Level(index, [], _NONE, index, index)]
        exact = self.plain or all(given[k].lambda_bar is None for k in rows)
        level = Level(index, [], self.formulation.walker.slots_of(pieces[0].params), index, index)
        others = []
        for piece in pieces:
            if self.plain or (piece.shift is None and (exact or not piece.region.dim)):
                level.regions.append(_as_it_stands(piece))
            else:
                others.append(self._on_piece(replace(level, regions=[piece.region]), piece, exact))
        return [level, *others] if level.regions else others

    def _on_piece(self, level: Level, piece: Piece, exact: bool) -> Level:
        rows = [self.formulation.rows[k] for k in level.rows]
        F = [row.expr for row in rows]
        if piece.shift is not None and piece.stretch is not None:
            point, level.params = self._variables(piece.region.center)
            moved = zip(piece.params, piece.shift, piece.stretch, point)
            swaps = {id(param): shift + stretch * v for param, shift, stretch, v in moved}
            F = [replace_expressions(each, swaps) for each in F]
            level.F = level.H = self._outputs(F)
            level.motion = self._outputs([*piece.shift, *piece.stretch])
            if self._reads_states[level.rows].any():
                equations = (row.expr for row in self.formulation.equations)
                level.equations = self._outputs(replace_expressions(h, swaps) for h in equations)
        if exact or not piece.region.dim:
            return level
        if len(rows) * piece.region.dim > MOST_OVERESTIMATOR_TERMS:
            raise RobustModelError(
                f"'{rows[0].name}' is one of {len(rows):,} rows on a set of {piece.region.dim:,} "
                "coordinates, with a lambda_bar. The limit for that product is "
                f"{MOST_OVERESTIMATOR_TERMS:,}. Leave lambda_bar out, or give each row a set of "
                "only the parameters that it reads."
            )
        level.intervals = np.flatnonzero([isinstance(row.lambda_bar, str) for row in rows])
        more, slots = self._variables(np.zeros(piece.region.dim + len(level.intervals)))
        t, unknown = more[: piece.region.dim], iter(more[piece.region.dim :])
        given = (0.0 if row.lambda_bar is None else row.lambda_bar for row in rows)
        lambdas = [next(unknown) if isinstance(each, str) else each for each in given]
        level.H = self._outputs(overestimator(*pair, piece.region, t) for pair in zip(F, lambdas))
        level.lambda_bar, level.params = self._outputs(lambdas), np.append(level.params, slots)
        return level

    @cached_property
    def _reads_states(self) -> np.ndarray:
        return reading(self.formulation.row_program, self.formulation.dependence.states)

    def _variables(self, start: np.ndarray) -> tuple[Sequence[NumericValue], np.ndarray]:
        """New variables that belong to no model, and their slots."""
        self._owners.append(owner := Var(range(len(start)), initialize=dict(enumerate(start))))
        owner.construct()
        variables = list(owner.values())
        return variables, np.array([self.formulation.walker.slot(v) for v in variables], dtype=int)

    def _outputs(self, expressions: Iterable[Expression]) -> np.ndarray:
        first = len(self._expressions)
        self._expressions += ((expression, 0.0) for expression in expressions)
        return len(self.formulation.rows) + np.arange(first, len(self._expressions))


class LowerLevels(Formulation):
    """A formulation with its lower-level problems: what `robust.overestimate` gives the solver."""

    @classmethod
    def of(cls, formulation: Formulation) -> "LowerLevels":
        return formulation if isinstance(formulation, cls) else cls(**_fields(formulation))

    @cached_property
    def levels(self) -> Levels:
        return Levels(self)


def _fields(formulation: Formulation) -> dict:
    return {name: getattr(formulation, name) for name in formulation.__dataclass_fields__}


def reading(program: Program, slots: np.ndarray) -> np.ndarray:
    """A mask of the outputs that read one of these slots."""
    mask = np.zeros(program.size, dtype=bool)
    if len(slots):
        rows, read = program.incidence()
        mask[rows[np.isin(read, slots)]] = True
    return mask


def _as_it_stands(piece: Piece) -> Region:
    if piece.shift is None or piece.stretch is None:
        return piece.region
    shift, stretch = (np.array([value(e) for e in part]) for part in (piece.shift, piece.stretch))
    return geometry.placed(piece.region, shift, stretch)
