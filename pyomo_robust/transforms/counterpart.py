"""`robust.counterpart`: the exact linear or conic form of rows that are affine in w."""

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.transformation import TransformationFactory

from pyomo_robust.errors import RobustModelError
from pyomo_robust.formulation.reader import formulate
from pyomo_robust.transforms._base import RobustTransformation
from pyomo_robust.transforms._expansion import expand
from pyomo_robust.transforms._places import Place, places
from pyomo_robust.transforms._rewriting import Rewriting


@TransformationFactory.register("robust.counterpart", doc="The exact counterpart of affine rows.")
class ExactCounterpart(RobustTransformation):
    """Replaces F(x, w) ≤ 0 on a set by F(x, centre) + σ(∇F) ≤ 0, with σ the support function.

    That is exact where F is affine in the uncertainty, and on scenarios. The model gains the block
    `robust_counterpart`, and any solver can then read it.
    """

    name = "robust.counterpart"

    def _apply_to(self, model: BlockData) -> BlockData:
        rewriting = Rewriting(formulate(model))
        for place in places(rewriting.formulation):
            _check_affine(place)
            center = np.zeros(place.piece.region.dim)
            expand(rewriting, place, center, [0] * len(place.F.rows), adjoints=False)
        return rewriting.commit("robust_counterpart")


def _check_affine(place: Place) -> None:
    for k in np.flatnonzero(~place.affine())[:1]:
        culprits = place.single(k).curved_equations()
        cause = (
            f", because the equation '{culprits[0].name}' of its states is not" if culprits else ""
        )
        raise RobustModelError(
            f"'{place.F.rows[k].name}' is not affine in the uncertainty{cause}. So it has no exact "
            "counterpart. Solve the model with SolverFactory('scbp'), or apply 'robust.linearize' "
            "for a conservative one."
        )
