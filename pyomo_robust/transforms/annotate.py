"""`robust.annotate`: `robustify` as a plugin."""

from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.transformation import TransformationFactory

from pyomo_robust.formulation.inventory import marks_of
from pyomo_robust.formulation.robustify import robustify
from pyomo_robust.transforms._base import RobustTransformation


@TransformationFactory.register("robust.annotate", doc="Mark all that depends on the uncertainty.")
class Annotate(RobustTransformation):
    """Marks an ordinary model as robust. The options are the arguments of `robustify`.

    The model gains the block `robust`, whose `marks.components` lists what it covers.
    """

    name = "robust.annotate"
    options = ("uncertainty", "decisions", "adjustable", "order", "objective", "lambda_bar")

    def _apply_to(self, model: BlockData, **options: Any) -> BlockData:
        (marks,) = marks_of(robustify(model, options.pop("uncertainty", None), **options))
        return marks.parent_block()
