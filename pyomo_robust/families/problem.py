"""A formulation in numbers: one value vector, and its rows sorted into families."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_robust.errors import EvaluationError, names
from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.evaluation.startup import NoStates
from pyomo_robust.evaluation.states import StateSystem
from pyomo_robust.evaluation.system import Point, System
from pyomo_robust.evaluation.tape import Group, Program, Tape
from pyomo_robust.families.chords import LARGE_SET, Chords, chords
from pyomo_robust.families.closures import FEWEST_ROWS, Closures, small_closures
from pyomo_robust.families.domain import NOMINAL, Domain
from pyomo_robust.families.family import Family, Undefined
from pyomo_robust.families.folding import Fold, can_fold, folds, worth_folding
from pyomo_robust.families.levels import Level, Levels, LowerLevels, reading
from pyomo_robust.families.realization import Realization
from pyomo_robust.families.size import check_size
from pyomo_robust.families.states import States
from pyomo_robust.formulation.problem import Formulation

FEW_ROWS = 16  # of one set, which stay together even if only some of them read states
SHOWN = 20  # parameters in a message


class Problem:
    """The numbers behind a formulation. Without `free`, the decisions are constants and x is empty.

    With `plain`, each set has one family, in the user's own parameters and without λ̄.

    `values` is the value vector as the model stood, with the nominal parameters. Chords add
    decisions and rows to the formulation's; `source` has the formulation's row behind each row.
    """

    def __init__(
        self, formulation: Formulation, seed: int = 0, free: bool = True, plain: bool = False
    ) -> None:
        self.formulation, self.seed = formulation, seed
        self.decisions = formulation.walker.slots_of(formulation.decisions)
        self.state_slots = formulation.dependence.states
        self.levels = Levels(formulation, True) if plain else LowerLevels.of(formulation).levels
        self.values = formulation.walker.values()
        self._parts: list[Level | Fold] = list(self.levels.levels)
        self._chords: list[tuple[int, Chords]] = []
        self._closures: dict[Level, Closures | None] = {}
        if not plain:
            self._rearrange(free)
        more = np.concatenate([self.decisions[:0], *(own.decisions for _, own in self._chords)])
        self.x_slots = np.append(self.decisions, more) if free else self.decisions[:0]
        self.lower = np.append(formulation.lower, np.zeros(len(more)))
        self.upper = np.append(formulation.upper, np.full(len(more), np.inf))
        rows, extra = formulation.rows, [[k] * (own.program.size - 1) for k, own in self._chords]
        self.source = np.concatenate([np.arange(len(rows)), *extra]).astype(int)
        self.is_objective, self.is_equality = np.zeros((2, len(self.source)), dtype=bool)
        self.is_objective[: len(rows)] = [row.is_objective for row in rows]
        self.is_equality[: len(rows)] = [row.is_equality for row in rows]
        self.states = States(formulation, len(self.values))
        check_size(formulation, self.levels.program, self._parts, self._closures, len(self.x_slots))

    @cached_property
    def families(self) -> list[Family]:
        return [*map(self._family, self._parts), *self._chord_families()]

    def within_bounds(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def with_states(self, values: np.ndarray) -> np.ndarray:
        """The value vector with all states solved, from those in it."""
        return self.states.solved(values)

    def anchor(self, family: Family, values: np.ndarray) -> Realization:
        """The family at the middle of its set, reached from a value vector with solved states."""
        level, states = family.level, family.system.states
        if level and level.motion is not None and states:
            # The point of the unmoved region that the motion takes to the nominal point.
            given = self.formulation.rows[level.rows[0]].params
            nominal = values[self.formulation.walker.slots_of(given)]
            (shift, stretch), values = self.levels.motion(level, values), values.copy()
            values[level.params[: len(shift)]] = np.where(stretch, (nominal - shift) / stretch, 0)
            values = states.solve(values)
        if isinstance(fold := family.origin, Fold) and fold.closures:
            values = values.copy()
            values[family.params] = values[fold.sources]
            values[fold.closures.slots] = values[fold.closures.sources]
        return Realization(family, Point(family.system, values)).middle(family.domains[0])

    def tightened(self, values: np.ndarray) -> np.ndarray:
        """The value vector with each decision that stands for an |e| set to that."""
        formulation, values = self.formulation, values.copy()
        if formulation.epigraphs:
            position = {id(row): k for k, row in enumerate(formulation.rows)}
            rows = [position[id(row)] for each in formulation.epigraphs for row in each.rows]
            slots = formulation.walker.slots_of(e.variable for e in formulation.epigraphs)
            excess = Functions(formulation.row_program.select(rows))(values)
            values[slots] += excess.reshape(-1, 2).max(axis=1)
        return values

    def started(self, values: np.ndarray) -> np.ndarray:
        """The value vector with all that follows from the formulation's decisions."""
        values = self.tightened(self.with_states(values))
        for _, own in self._chords:
            own.tighten(values)
        return values

    def name(self, row: int) -> str:
        """The name of the user's component behind a row."""
        return self.formulation.rows[self.source[row]].name

    def explain(self, error: EvaluationError) -> str:
        """A failed evaluation, with the names of the component and of the point."""
        if isinstance(error, NoStates):
            equations = names([self.formulation.equations[k].source for k in error.positions])
            states = names([self.formulation.states[k] for k in error.positions])
            return f"the equations {equations} were not solved for the states {states} ({error})"
        if not isinstance(error, Undefined):
            return str(error)
        name, where = self.name(error.row), self.where(error.row, error.params)
        if error.in_states:
            return f"the states of '{name}' fail {where}: {error.why}"
        return f"'{name}' {error.why} {where}"

    def where(self, row: int, params: np.ndarray) -> str:
        """A point of a row's set, in words."""
        pieces = self.formulation.rows[self.source[row]].pieces
        if not pieces:
            return "at the nominal point"
        pairs = [f"{p.name} = {v:.9g}" for p, v in zip(pieces[0].params[:SHOWN], params)]
        return (
            "at " + ", ".join(pairs) + ", ..." * (len(params) > SHOWN) if pairs else "at a vertex"
        )

    def _rearrange(self, free: bool) -> None:
        """Part the rows without states from the others, and give them chords or small regions."""
        program = self.levels.program
        has_states, explicit, implicit = reading(program, self.state_slots), [], []
        for level in self.levels.levels:
            mask = has_states[level.F]
            if not mask.any():
                explicit.append(level)
            elif mask.all() or len(mask) <= FEW_ROWS or level.lambda_bar is not None:
                implicit.append(level)
            else:
                implicit.append(_some(level, mask))
                explicit.append(replace(_some(level, ~mask), equations=None))
        implicit, separate, closures = self._separated(implicit)
        small = worth_folding(explicit, program)
        self._parts = [*implicit, *_without(explicit, small)]
        self._add_folds(small)
        chorded = self._parts[len(implicit) :] if free else ()
        self._add_folds([level for level in separate if can_fold(level)], closures)
        self._closures = {level: closures for level in separate if not can_fold(level)}
        self._parts += self._closures
        for part in chorded:
            self._add_chords(part)

    def _separated(self, levels: list[Level]) -> tuple[list[Level], list[Level], Closures | None]:
        """The rows that share their states, those that get copies, and the closures of those."""
        plain = [v for v in levels if v.regions and v.motion is None and v.lambda_bar is None]
        able = [level for level in plain if can_fold(level) or len(level.rows) >= FEWEST_ROWS]
        rows = np.concatenate([self.decisions[:0], *(level.F for level in able)])
        closures = small_closures(
            self.levels.program, rows, self.formulation.dependence, len(self.values)
        )
        if closures is None:
            return levels, [], None
        is_small = np.diff(closures.starts) > 0
        masks = [(level, is_small[level.F]) for level in able]
        shared = [_some(level, ~mask) for level, mask in masks if not mask.all()]
        separate = [_some(level, mask) for level, mask in masks if mask.any()]
        return _without(levels, able) + shared, separate, closures

    def _add_folds(self, levels: list[Level], closures: Closures | None = None) -> None:
        found = list(folds(levels, self.levels.program, self.values, closures))
        self.values = np.concatenate([self.values, *(fold.spare for fold in found)])
        self._parts += found

    def _add_chords(self, part: Level | Fold) -> None:
        regions = part.regions
        if len(regions) != 1 or regions[0].dim <= LARGE_SET:
            return
        F, H, params = self._programs(part)
        for local, row in enumerate(part.rows.tolist() if F is H else ()):
            if own := chords(F.select([local]), params, regions[0], self.values):
                self._chords.append((row, own))
                self.values = np.append(self.values, own.spare)

    def _programs(self, part: Level | Fold) -> tuple[Program, Program, np.ndarray]:
        """F, H, and the slots of their parameters."""
        if isinstance(part, Fold):
            return part.program, part.program, part.first_slot + np.arange(len(part.region.center))
        F = self.levels.program.select(part.F)
        return F, F if part.lambda_bar is None else self.levels.program.select(part.H), part.params

    def _family(self, part: Level | Fold) -> Family:
        (F, H, params), states, closures = self._programs(part), None, None
        if isinstance(part, Fold):
            domains = [Domain(part.region)]
        elif part.lambda_bar is not None:
            domains = [Domain(part.regions[0], lambda_bars=len(part.intervals))]
        else:
            domains = Domain.covering(part.regions or [NOMINAL])
        if isinstance(part, Level) and len(self.state_slots):
            states = self._states_of(part)
            if states and (closures := self._closures.get(part)):
                closures = closures.restricted(part.F, states)
        elif isinstance(part, Fold) and (closures := part.closures):
            states = StateSystem(closures.split()[1], closures.slots, len(self.values))
        system = System(H, states, np.append(self.x_slots, params), len(self.values))
        has_chords = (
            np.isin(part.rows, [k for k, _ in self._chords]) if self._chords else part.rows < 0
        )
        return Family(
            part.rows, F, system, params, domains, self.levels, part, has_chords, closures
        )

    def _states_of(self, level: Level) -> StateSystem | None:
        own = None if level.equations is None else self.levels.program.select(level.equations)
        return self.states.system_for(level.rows, own)

    def _chord_families(self) -> Iterator[Family]:
        if not self._chords:
            return
        program, rows, first = Program((), 0), [], len(self.formulation.rows)
        for row, own in self._chords:
            program += own.program
            rows += [row, *range(first, first := first + own.program.size - 1)]
        index, none = np.array(rows), self.decisions[:0]
        system = System(_merged(program), None, self.x_slots, len(self.values))
        level = Level(index, [], none, index, index)
        yield Family(index, program, system, none, [Domain(NOMINAL)], self.levels, level, index < 0)


def _some(level: Level, mask: np.ndarray) -> Level:
    return replace(level, rows=level.rows[mask], F=level.F[mask], H=level.H[mask])


def _without(levels: list[Level], others: list[Level]) -> list[Level]:
    gone = set(others)
    return [level for level in levels if level not in gone]


def _merged(program: Program) -> Program:
    """The same program with one group for each tape."""
    by_tape: dict[Tape, list[Group]] = {}
    for group in program.groups:
        by_tape.setdefault(group.tape, []).append(group)
    groups = (
        Group(tape, np.vstack([g.slots for g in own]), np.concatenate([g.rows for g in own]))
        for tape, own in by_tape.items()
    )
    return Program(tuple(groups), program.size)
