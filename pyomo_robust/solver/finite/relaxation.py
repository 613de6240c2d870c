"""The robust problem with each set replaced by some of its points.

Each point has its own copy of the states that its rows read. Every robust design is feasible here,
so the least cost of this program is a lower bound. Worst cases make the bound tight.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core import Param
from scipy.sparse.linalg import lsqr

from pyomo_robust import geometry
from pyomo_robust.evaluation.tape import Group, Program, Tape
from pyomo_robust.evaluation.walker import number_of
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.geometry.region import Piece, Region
from pyomo_robust.modeling.values import assign, keeping_values
from pyomo_robust.scbp.finish.ending import Solution
from pyomo_robust.solver.finite.program import FiniteProgram
from pyomo_robust.solver.report import RobustResults
from pyomo_robust.solver.run import variable_slots

MOST_NEW_POINTS = 500  # from one design
MOST_NEW_COPIES = 8  # of the states, from one design
DIGITS = 7  # of a set's width: points that agree to these are the same
INSIDE = 1e-9  # how far rounding may put a point outside its set, in unit coordinates

_ITSELF = Tape((True,), ())
_NEGATED = Tape((True,), (("neg", (0,), None),))


@dataclass(eq=False)
class _Family:
    """The rows of one set. `motions` has w - (shift + stretch · place) for pieces that move."""

    pieces: tuple[Piece, ...]
    params: np.ndarray
    rows: list[int] = field(default_factory=list)
    motions: dict[int, Program] = field(default_factory=dict)
    places: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))


class Relaxation:
    """It starts with one point of each set. With `nominal`, that is the nominal point in any case.

    Its variables begin with the decisions and the nominal states. New ones are added at the end.
    """

    def __init__(self, formulation: Formulation, nominal: bool = False) -> None:
        self.formulation, self._walker = formulation, formulation.walker.copy()
        self._families = {} if nominal else self._read_families()
        self._values = self._walker.values().tolist()
        self._size = len(self._values)
        self._slots = variable_slots(formulation).tolist()
        self._origins = list(range(len(self._slots)))  # whose start each variable takes, or -1
        self._groups: dict[Tape, list[Group]] = defaultdict(list)
        self._is_equality = [False]
        self._known: set[tuple[int, int, bytes]] = set()
        self._program: FiniteProgram | None = None
        rows, everything = formulation.rows, np.arange(self._size)
        goals = [row for row in rows if row.is_objective]
        self._height = None  # the variable above all copies of the objective, if there are several
        if len(goals) > 1 or (goals and goals[0].pieces and not nominal):
            (self._height,) = self._add_variables([-1], [np.nan])
            self._add_group(_ITSELF, [[self._height]], [0])
        self._add_rows([k for k, row in enumerate(rows) if nominal or not row.pieces], everything)
        self._add_outputs(formulation.equation_program, everything, True)
        for family in self._families.values():
            w, region = np.array([self._values[k] for k in family.params]), family.pieces[0].region
            if not family.motions and _point_of(region, w) is not None:
                self._add_rows(self._new_rows(family, 0, w, family.rows), everything)
            else:
                self._add_point(family, 0, geometry.point(region, region.inside), family.rows)

    @property
    def program(self) -> FiniteProgram:
        """The same object, until points are added."""
        if self._program is None:
            self._program = self._assembled().with_bounds_for_rows()
        return self._program

    def lifted(self, x: np.ndarray) -> np.ndarray:
        """A start for all variables, from values for the first ones. Copies follow their states."""
        origins = np.array(self._origins[len(x) :], dtype=int)
        own = np.array(self._values)[self._slots[len(x) :]]
        return self.program.start(np.concatenate([x, np.where(origins < 0, own, x[origins])]))

    def point(self, x: np.ndarray) -> np.ndarray:
        """The decisions and the nominal states in x."""
        return x[: len(self.formulation.decisions) + len(self.formulation.states)]

    def add_worst_cases(self, solution: Solution) -> bool:
        """Add the worst cases of a design, feasible or not. False if none of them is new."""
        formulation, before = self.formulation, len(self._is_equality)
        results, copies = RobustResults(solution.verifications), 0
        urgency: dict[int, float] = {}
        for verification in solution.verifications:
            urgency.update(zip(verification.family.rows.tolist(), verification.upper().tolist()))
        urgency.update((k, np.inf) for k in urgency if formulation.rows[k].is_objective)
        of_source: dict[int, list[int]] = defaultdict(list)
        for k in sorted(urgency, key=urgency.__getitem__, reverse=True):
            of_source[id(formulation.rows[k].source)].append(k)
        x = solution.values[self._slots[: len(formulation.decisions)]]
        for rows in list(of_source.values())[:MOST_NEW_POINTS]:
            row = formulation.rows[rows[0]]
            family, has_states = self._families[id(row.pieces)], self._states_of(rows).any()
            if has_states and copies >= MOST_NEW_COPIES:
                continue
            for case in results[row.source].worst_cases:
                w = np.array([case[param] for param in family.pieces[0].params])
                if place := self._place(family, w, x):
                    # Once the states are copied, the other rows of the set come cheap.
                    added = self._add_point(family, *place, family.rows if has_states else rows)
                    copies += bool(added and has_states)
        return len(self._is_equality) > before

    def _read_families(self) -> dict[int, _Family]:
        families: dict[int, _Family] = {}
        for k, row in enumerate(self.formulation.rows):
            if row.pieces:
                if id(row.pieces) not in families:
                    families[id(row.pieces)] = self._family(row.pieces)
                families[id(row.pieces)].rows.append(k)
        return families

    def _family(self, pieces: tuple[Piece, ...]) -> _Family:
        walker, params = self._walker, pieces[0].params
        family = _Family(pieces, walker.slots_of(params))
        for number, piece in enumerate(pieces):
            if piece.shift is None or piece.stretch is None:
                continue
            if not len(family.places):
                places = [Param(initialize=0.0, mutable=True) for _ in params]
                for place in places:
                    place.construct()
                family.places = np.array([walker.slot(place) for place in places])
            terms = zip(params, piece.shift, piece.stretch, places)
            family.motions[number] = walker.compile([(w, a + b * p) for w, a, b, p in terms])
        return family

    def _place(
        self, family: _Family, w: np.ndarray, x: np.ndarray
    ) -> tuple[int, np.ndarray] | None:
        """The piece that holds w at the decisions x, and where w lies in it before it is moved."""
        if not family.motions:
            return 0, w
        decisions = self.formulation.decisions
        for number, piece in enumerate(family.pieces):
            region, place = piece.region, w
            if piece.shift is not None and piece.stretch is not None:
                with keeping_values(decisions):
                    assign(decisions, x.tolist())
                    shift, stretch = (
                        np.array(list(map(number_of, part)))
                        for part in (piece.shift, piece.stretch)
                    )
                place = np.where(stretch != 0, (w - shift) / stretch, region.center)
            if (found := _point_of(region, place)) is not None:
                return number, found
        return None

    def _states_of(self, rows: list[int]) -> np.ndarray:
        """A mask of the states that these rows depend on."""
        if not self.formulation.states:
            return np.zeros(0, dtype=bool)
        return self.formulation.dependence.needed(self.formulation.row_program.select(rows))

    def _add_point(self, family: _Family, piece: int, w: np.ndarray, rows: list[int]) -> bool:
        """Require these rows at one point, unless they are required there already."""
        formulation = self.formulation
        rows = self._new_rows(family, piece, w, rows)
        if not rows:
            return False
        slots = np.arange(self._size)
        constants = np.arange(len(w)) + len(self._values)
        self._values += w.tolist()
        slots[family.params] = constants
        if piece in family.motions:
            slots[family.places] = constants
            nominal = [self._values[slot] for slot in family.params]
            slots[family.params] = self._add_variables([-1] * len(w), nominal)
            self._add_outputs(family.motions[piece], slots, True)
        if len(needed := np.flatnonzero(self._states_of(rows))):
            origins = (len(formulation.decisions) + needed).tolist()
            states = [self._slots[k] for k in origins]
            slots[states] = self._add_variables(origins, [self._values[k] for k in states])
            self._add_outputs(formulation.equation_program.select(needed), slots, True)
        self._add_rows(rows, slots)
        self._program = None
        return True

    def _new_rows(self, family: _Family, piece: int, w: np.ndarray, rows: list[int]) -> list[int]:
        """Those that are new at w. For a row without states, only its own parameters count."""
        region = family.pieces[piece].region
        width = np.where(region.upper > region.lower, region.upper - region.lower, np.abs(w) + 1.0)
        rounded = np.round((w - region.center) / width, DIGITS) + 0.0
        outputs, slots = self.formulation.row_program.select(rows).incidence()
        states, new = self.formulation.dependence.states, []
        for position, k in enumerate(rows):
            read = slots[outputs == position]
            counts = np.isin(family.params, read) | np.isin(read, states).any()
            if (key := (k, piece, rounded[counts].tobytes())) not in self._known:
                self._known.add(key)
                new.append(k)
        return new

    def _add_variables(self, origins: list[int], starts: list[float]) -> list[int]:
        slots = list(range(len(self._values), len(self._values) + len(starts)))
        self._values += starts
        self._slots += slots
        self._origins += origins
        return slots

    def _add_rows(self, rows: list[int], slots: np.ndarray) -> None:
        all_rows, program = self.formulation.rows, self.formulation.row_program
        goals = [k for k in rows if all_rows[k].is_objective]
        for equal in (False, True):
            own = [k for k in rows if all_rows[k].is_equality == equal and k not in goals]
            self._add_outputs(program.select(own), slots, equal)
        if self._height is None:
            for group in program.select(goals).groups:
                self._add_group(group.tape, slots[group.slots], group.rows)
        elif goals:
            outputs = self._add_outputs(program.select(goals), slots, False)
            self._add_group(_NEGATED, [[self._height]] * len(goals), outputs)

    def _add_outputs(self, program: Program, slots: np.ndarray, is_equality: bool) -> np.ndarray:
        """Add a program's outputs as constraints, with each slot k replaced by `slots[k]`."""
        first = len(self._is_equality)
        for group in program.groups:
            self._add_group(group.tape, slots[group.slots], first + group.rows)
        self._is_equality += [is_equality] * program.size
        return first + np.arange(program.size)

    def _add_group(self, tape: Tape, slots: ArrayLike, rows: ArrayLike) -> None:
        self._groups[tape].append(Group(tape, np.asarray(slots), np.asarray(rows)))

    def _assembled(self) -> FiniteProgram:
        formulation = self.formulation
        groups = tuple(
            Group(tape, np.vstack([g.slots for g in own]), np.concatenate([g.rows for g in own]))
            for tape, own in self._groups.items()
        )
        rest = len(self._slots) - len(formulation.decisions)
        is_integer = [not variable.is_continuous() for variable in formulation.decisions]
        return FiniteProgram(
            program=Program(groups, len(self._is_equality)),
            values=np.array(self._values, dtype=float),
            slots=np.array(self._slots, dtype=int),
            lower=np.concatenate([formulation.lower, np.full(rest, -np.inf)]),
            upper=np.concatenate([formulation.upper, np.full(rest, np.inf)]),
            is_integer=np.array(is_integer + [False] * rest, dtype=bool),
            is_equality=np.array(self._is_equality),
        )


def _point_of(region: Region, w: np.ndarray) -> np.ndarray | None:
    """w, cleared of rounding error, if it is evidently in the region."""
    t = lsqr(region.matrix, w - region.center, atol=0, btol=0)[0] if region.dim else np.zeros(0)
    found = geometry.point(region, t)
    is_same = (np.abs(found - w) <= INSIDE * (region.upper - region.lower)).all()
    return found if is_same and (not len(t) or geometry.contains(region, t, INSIDE)) else None
