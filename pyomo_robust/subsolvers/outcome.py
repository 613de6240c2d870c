"""How a subsolver's run ended, in the same words for every solver."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pyomo.common.collections import ComponentMap
from pyomo.core.base.var import VarData

from pyomo_robust.numerics.endings import USABLE, Status

if TYPE_CHECKING:
    import numpy as np


@dataclass(frozen=True)
class SubsolverOutcome:
    """The result of one solve.

    Attributes:
        status: "inaccurate" stands for a usable point of reduced accuracy.
        message: The solver's own account.
        values: Pairs of a variable and its value; empty unless the outcome is `usable`.
        duals: For each constraint, the derivative of the optimal value by its active bound, as
            Ipopt has it. None if the solver gives no duals.
        reduced_costs: The same for the bounds of each of `values`, from the embedded solvers.
        x, multipliers: For a model that is backed by arrays, the values of its columns and the
            multipliers of its rows. A solver that read the arrays gives only these.
    """

    status: Status
    message: str
    values: list[tuple[VarData, float]] = field(default_factory=list, repr=False)
    duals: ComponentMap | None = field(default=None, repr=False)
    reduced_costs: list[float] | None = field(default=None, repr=False)
    objective: float | None = None
    x: "np.ndarray | None" = field(default=None, repr=False)
    multipliers: "np.ndarray | None" = field(default=None, repr=False)

    @property
    def usable(self) -> bool:
        """Whether there is a solution."""
        return self.status in USABLE
