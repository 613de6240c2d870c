"""The component that `robustify` leaves on a model."""

from typing import TextIO

from pyomo.core.base.component import Component
from pyomo.core.base.constraint import Constraint
from pyomo.core.base.objective import Objective

from pyomo_robust.modeling.constraint import ScalarRobustConstraint


class Marks(ScalarRobustConstraint):
    """Makes robust those inequalities, bounds and objectives of `components` that are uncertain.

    The user's components stay as they are, and are read at each solve. This one is itself a robust
    constraint, always true, so that other solvers refuse the model.
    """

    _has_objective = False  # in a pickle of the first release, only `components` tells

    def __init__(
        self, components: list[Component], has_objective: bool = False, **options: object
    ) -> None:
        super().__init__(expr=Constraint.Feasible, **options)
        self.components = components
        self._has_objective = has_objective

    @property
    def has_objective(self) -> bool:
        """Whether the worst case of the objective was asked for."""
        return self._has_objective or any(c.ctype is Objective for c in self.components)

    def _pprint(self) -> tuple[object, ...]:
        header = [("Uncertainty", self.uncertainty), ("Active", self.active)]
        return header, enumerate(self.components, 1), ("Marked",), lambda _, item: [item.name]

    def display(self, prefix: str = "", ostream: TextIO | None = None) -> None:
        """Print nothing: marks have no values."""
