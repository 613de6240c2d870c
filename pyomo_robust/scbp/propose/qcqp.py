"""Hand each subproblem to the subsolver, as a Pyomo model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_robust.numerics.conic import TOLERANCES
from pyomo_robust.status import Condition, Stop, time_left
from pyomo_robust.subsolvers import choose
from pyomo_robust.subsolvers.conic.model import ProgramModel
from pyomo_robust.subsolvers.conic.program import ConicProgram
from pyomo_robust.subsolvers.external import PyomoSolver

# The components of the model, each with the index of its first element.
VARIABLES = {"d": 0, "z": 1, "multiplier": 1, "slack": 1, "worst": 1}
CONSTRAINTS = {"limit": 1, "lower_level": 1}
# Clarabel's settings. `newton.py` refines the step, so Clarabel need not. A rough step is better
# than none, since the line search and the KKT test judge it anyway.
_ROUGH = {"static_regularization_constant": 1e-6, "equilibrate_enable": False}
ATTEMPTS = ({"polish": False}, {"polish": False, **dict.fromkeys(TOLERANCES, 1e-6), **_ROUGH})


class Unsolved(Stop):
    """The subsolver failed."""


@dataclass(frozen=True, eq=False)
class SolvedQCQP:
    """The optimal columns, and the multipliers of the rows if the subsolver gives them."""

    program: ConicProgram
    x: np.ndarray
    multipliers: np.ndarray | None

    @cached_property
    def model(self) -> ProgramModel:
        """A model of its own, which no later subproblem changes. It holds the optimum."""
        model = _new_model()
        model.hold(self.program)
        model.set_columns(self.x)
        model.spell_out()
        return model


class QCQPSolver:
    """The subsolver of one solve, and the one model that holds each subproblem in turn."""

    def __init__(self, subsolver: str | PyomoSolver | None) -> None:
        self._attempts = choose("clarabel" if subsolver is None else subsolver).attempts(ATTEMPTS)
        self._model = _new_model()

    def solve(self, program: ConicProgram) -> SolvedQCQP:
        """Raises `Unsolved` if the subsolver finds no optimum."""
        if self._model.arrays() is None:  # a subsolver has read its expressions, and may keep them
            self._model = _new_model()
        self._model.hold(program)
        for subsolver in self._attempts:
            outcome = self._model.solved_by(subsolver, time_left())
            if outcome.usable and outcome.x is not None:
                return SolvedQCQP(program, outcome.x, outcome.multipliers)
        time_left()
        raise Unsolved(
            Condition.error,
            f"The subsolver '{subsolver.name}' failed on a subproblem, which is a convex QCQP "
            f"({outcome.message}). Try another subsolver.",
        )


def _new_model() -> ProgramModel:
    return ProgramModel("subproblem", VARIABLES, CONSTRAINTS)
