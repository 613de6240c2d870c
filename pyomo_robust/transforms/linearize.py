"""`robust.linearize`: the paper's linearised counterpart, (7) and (8)."""

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.transformation import TransformationFactory

from pyomo_robust.formulation.reader import formulate
from pyomo_robust.geometry import contains
from pyomo_robust.geometry.region import Region
from pyomo_robust.modeling.annotations import LambdaBar
from pyomo_robust.transforms._base import RobustTransformation
from pyomo_robust.transforms._curvature import check_default, lambda_bars
from pyomo_robust.transforms._expansion import expand
from pyomo_robust.transforms._places import places
from pyomo_robust.transforms._rewriting import Rewriting
from pyomo_robust.transforms._symbolic import times


@TransformationFactory.register("robust.linearize", doc="The conservative linearised counterpart.")
class Linearize(RobustTransformation):
    """Replaces F(x, w) ≤ 0 on a ball by F(x, centre) + ‖∇F‖ + λ̄ ≤ 0, in unit coordinates.

    On other sets the norm is the set's support function, and λ̄ counts once for each ball and for
    each box coordinate. The model gains the block `robust_linearize`.

    The option `lambda_bar` is for the components that have none. Its default is "interval".
    """

    name = "robust.linearize"
    options = ("lambda_bar",)

    def _apply_to(self, model: BlockData, lambda_bar: LambdaBar = None) -> BlockData:
        rewriting = Rewriting(formulate(model))
        default = check_default(lambda_bar, rewriting.formulation, self.name)
        for place in places(rewriting.formulation):
            region = place.piece.region
            # λ̄ holds on the set only, so the expansion must start from a point of it.
            t = np.zeros(region.dim)
            if not (region.is_simple or contains(region, t)):
                t = region.inside
            margins = [times(each, _reach(region, t)) for each in lambda_bars(place, default)]
            expand(rewriting, place, t, margins, adjoints=True)
        return rewriting.commit("robust_linearize")


def _reach(region: Region, t: np.ndarray) -> float:
    """The largest squared distance from t within the region's balls and intervals."""
    boxed = np.delete(t, np.concatenate([np.zeros(0, int), *region.balls]))
    distances = np.r_[abs(boxed), [np.linalg.norm(t[ball]) for ball in region.balls]]
    return float(((1 + distances) ** 2).sum())
