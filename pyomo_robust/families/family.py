"""A family: the lower-level problems of some rows, in numbers. One evaluation serves them all."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.degree import degrees
from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.evaluation.system import System
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.families.closures import Closures
from pyomo_robust.families.domain import Domain
from pyomo_robust.families.folding import Fold
from pyomo_robust.families.levels import Level, Levels
from pyomo_robust.families.spending import CHEAP, CHEAP_WORK, COSTLY, Spending


@dataclass(eq=False)
class Family:
    """max over t in the domains of H(x, t), for each of `rows`. The nominal rows are one too.

    `system` computes H from the decisions and then `params`, and `F` is the same without the
    overestimator's term. `local` always means a position in `rows`.

    Attributes:
        origin: Where the rows come from.
        has_chords: Marks the rows that need no case as long as their chords hold.
        closures: The few states of each row, if every case gets copies of those.
    """

    rows: np.ndarray
    F: Program
    system: System
    params: np.ndarray
    domains: list[Domain]
    levels: Levels
    origin: Level | Fold
    has_chords: np.ndarray
    closures: Closures | None = None
    cache: dict = field(default_factory=dict)

    @property
    def is_nominal(self) -> bool:
        return self.domains[0].is_nominal

    @property
    def shares_states(self) -> bool:
        """Whether each point of the set takes a solve of the states of all rows."""
        return bool(self.system.states) and not self.closures

    @property
    def state_sources(self) -> np.ndarray:
        """For each state of `system`, the slot of the model's state that it stands for."""
        return self.closures.sources if self.closures else self.system.state_slots

    @property
    def is_cheap(self) -> bool:
        """Whether a row can have a case, and the set a quick sample, without much thought."""
        return not self.shares_states or self.system.work <= CHEAP_WORK

    @property
    def spending(self) -> Spending:
        return CHEAP if self.is_cheap else COSTLY

    @property
    def level(self) -> Level | None:
        return self.origin if isinstance(self.origin, Level) else None

    @cached_property
    def x_slots(self) -> np.ndarray:
        return self.system.inputs[: len(self.system.inputs) - len(self.params)]

    @cached_property
    def is_affine(self) -> bool:
        """Whether every H is affine in the parameters."""
        program = self.system.functions.program
        return not self.system.states and degrees(program, self.params, self.system.size).max() <= 1

    def lambda_bars(self, values: np.ndarray) -> np.ndarray:
        """Each row's λ̄ at the decisions in a value vector; 0 for the exact problem."""
        if not self.level or self.level.lambda_bar is None:
            return np.zeros(len(self.rows))
        values = values.copy()
        values[self.params] = self.domains[0].centers[0]
        return Functions(self.levels.program.select(self.level.lambda_bar))(values)

    @property
    def interval_lambdas(self) -> np.ndarray:
        """The λ̄ of the rows `level.intervals`, as a view that can be set."""
        domain = self.domains[0]
        return domain.centers[0, len(domain.given.center) + domain.dim :]

    def users_params(
        self, local: int, values: np.ndarray, domain: Domain, piece: int, t: np.ndarray
    ) -> np.ndarray:
        """The values of the parameters in one row's set, as the user wrote it."""
        if isinstance(self.origin, Fold):
            level, params = self.origin.unfolded(local, t)
        else:
            level, params = self.origin, domain.params(np.array([piece]), t[None])[0]
        return self.levels.users_params(level, values, params)


class Undefined(EvaluationError):
    """A row or, if `in_states`, one of its states has no value or no derivatives here."""

    def __init__(self, row: int, params: np.ndarray, why: object, in_states: bool = False) -> None:
        super().__init__(row, params, str(why), in_states)
        self.row, self.params, self.why, self.in_states = row, params, str(why), in_states

    def __str__(self) -> str:
        return self.why
