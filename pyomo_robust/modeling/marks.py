"""The component that `robustify` leaves on a model."""

from typing import Any

from pyomo.core.base.constraint import Constraint

from pyomo_robust.modeling.constraint import ScalarRobustConstraint


class Marks(ScalarRobustConstraint):
    """Makes robust those inequalities, bounds and objectives of `components` that are uncertain.

    The user's components stay as they are, and are read at each solve. This one is itself a robust
    constraint, always true, so that other solvers refuse the model.
    """

    def __init__(self, components: list[Any], **options: Any) -> None:
        super().__init__(expr=Constraint.Feasible, **options)
        self.components = components

    def _pprint(self) -> tuple[Any, ...]:
        header = [("Uncertainty", self.uncertainty), ("Active", self.active)]
        return header, enumerate(self.components, 1), ("Marked",), lambda _, item: [item.name]

    def display(self, prefix: str = "", ostream: Any = None) -> None:
        """Print nothing: marks have no values."""
