"""`robust.overestimate`: the paper's lower-level concave problems."""

from typing import Any

from pyomo.core.base.transformation import TransformationFactory

from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.formulation.reader import formulate
from pyomo_robust.transforms._base import RobustTransformation


@TransformationFactory.register("robust.overestimate", doc="Show the lower-level concave problems.")
class Overestimate(RobustTransformation):
    """Builds the lower-level concave problems."""

    name = "robust.overestimate"
    options = ("lambda_bar",)

    def lower_levels(self, model: Any) -> Formulation:
        """The lower-level problems, one for each robust row and piece, not attached to the model."""
        return formulate(model)
