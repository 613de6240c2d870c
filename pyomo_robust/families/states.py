"""All states of a formulation: which a row needs, and how to get those that no row needs."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.startup import start_states
from pyomo_robust.evaluation.states import StateSystem
from pyomo_robust.evaluation.system import Point, System
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.evaluation.walker import number_of
from pyomo_robust.formulation.problem import Formulation

# In a model of more states than this, a few spare ones cost less than a second system.
LARGE, NEARLY_ALL = 500, 0.7


class States:
    """The states in a value vector of this size."""

    def __init__(self, formulation: Formulation, size: int) -> None:
        self.formulation, self.size = formulation, size
        self.slots = formulation.dependence.states

    @cached_property
    def system(self) -> StateSystem:
        """All states. It is kept for later solves, with the analysis of its pattern."""
        formulation, kept = self.formulation, self.formulation.kept
        key = (self.slots.tobytes(), self.size)
        if formulation.rules or kept.get("states", (None,))[0] != key:
            system = StateSystem(formulation.equation_program, self.slots, self.size)
            if formulation.rules:
                return system
            kept["states"] = (key, system)
        return kept["states"][1]

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of the states at the nominal point."""
        position = {id(variable): k for k, variable in enumerate(self.formulation.states)}
        lower, upper = np.full(len(position), -np.inf), np.full(len(position), np.inf)
        for row in self.formulation.rows:
            if (k := position.get(id(row.source))) is None:
                continue
            if row.right is row.source:
                lower[k] = np.fmax(lower[k], number_of(row.left))
            elif row.left is row.source:
                upper[k] = np.fmin(upper[k], number_of(row.right))
        return lower, upper

    def needed_by(self, rows: np.ndarray) -> np.ndarray:
        """The slots of the states that these rows depend on."""
        program = self.formulation.row_program.select(rows)
        return self.slots[self.formulation.dependence.needed(program)]

    def system_for(self, rows: np.ndarray, equations: Program | None = None) -> StateSystem | None:
        """The states that some rows need. `equations` may stand in for the formulation's."""
        needed = np.flatnonzero(np.isin(self.slots, self.needed_by(rows)))
        if not len(needed):
            return None
        share = NEARLY_ALL if len(needed) > LARGE else 1.0
        if equations is None and len(needed) >= share * len(self.slots):
            return self.system
        equations = equations or self.formulation.equation_program
        return StateSystem(equations.select(needed), self.slots[needed], self.size)

    def solved(self, values: np.ndarray) -> np.ndarray:
        """The value vector with all states solved, from those in it."""
        return start_states(self.system, values, *self.bounds) if len(self.slots) else values

    def point(self, values: np.ndarray, inputs: np.ndarray) -> Point:
        """All states as functions of some slots, at a solved value vector. It has one output."""
        first = self.formulation.equation_program.select([0])
        return Point(System(first, self.system, inputs, self.size), values)

    def completed(self, values: np.ndarray, known: np.ndarray, solved: np.ndarray) -> np.ndarray:
        """The value vector with all states solved, of which those in the slots `known` are.

        The others are followed from the value vector `solved`, so that they keep its branch.
        """
        if len(known) == len(self.slots):
            return values
        differs = values != solved
        differs[self.slots] = False
        inputs, values = np.flatnonzero(differs & ~np.isnan(values)), values.copy()
        others = np.setdiff1d(self.slots, known)
        values[others] = solved[others]
        with suppress(EvaluationError):
            values[others] = self.point(solved, inputs).moved(values[inputs]).values[others]
        return self.solved(values)
