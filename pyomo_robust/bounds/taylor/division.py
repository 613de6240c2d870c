"""Gather the cells that a model has left into smaller patches."""

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds.cover.cells import Cells
from pyomo_robust.bounds.taylor.elements import Elements
from pyomo_robust.bounds.taylor.expansion import Residuals
from pyomo_robust.bounds.taylor.patch import FINEST, Patch

SMALL_ENOUGH = 0.6  # a patch of this share of the size of its parent is not divided
LEAST_WEIGHT = 0.02  # a side that seems not to matter is divided later, not never


def side_weights(elements: Elements, found: Residuals, blame: np.ndarray | None) -> np.ndarray:
    """How much of the error is due to each side of the patch. `blame` is that of each element."""
    phi = found.elements
    variation = phi.spread()
    if blame is None or not np.isfinite(blame).all() or not blame.any():
        blame = np.nan_to_num(phi.tail / (variation + phi.tail + 1e-6 * phi.norms[0]), nan=1.0)
    # An element whose model says little is judged by its inputs.
    shares = np.where(
        (phi.tail < variation / 10)[:, None], _shares(phi), elements.gather(_shares(found.inputs))
    )
    weights = blame @ (shares / (shares.max(axis=1, keepdims=True, initial=0) + iv.TINY))
    return np.fmax(weights / weights.max(initial=0), LEAST_WEIGHT)


def _shares(model: TaylorModel) -> np.ndarray:
    moves = np.nan_to_num(np.abs(model.coefficients), posinf=0.0) @ model.space.exponents
    return moves / (moves.max(axis=1, keepdims=True) + 1e-12 * model.norms[0, :, None] + iv.TINY)


def divided(
    cells: Cells, patch: Patch, weights: np.ndarray, cuts: int = 1
) -> list[tuple[Patch, Cells]]:
    """Patches that cover the cells, each with its parts of them.

    A gap between cells is always used, and up to `cuts` times in a row cells are cut.
    """
    if not len(cells):
        return []
    own = Patch.around(np.array([cells.box[0].min(axis=0), cells.box[1].max(axis=0)]))
    sizes = weights * own.scale / patch.scale
    side = int(np.where(own.scale > FINEST, sizes, 0.0).argmax())
    middle = own.center[side]
    is_below, is_above = cells.box[0, :, side] < middle, cells.box[1, :, side] > middle
    is_gap = not (is_below & is_above).any() and np.abs(cells.box[..., side] - middle).min() > 0
    if (
        sizes.sum() <= SMALL_ENOUGH * weights.sum()
        or not (cuts or is_gap)
        or own.scale[side] <= FINEST
    ):
        return [(own, cells)]
    below, above = cells[is_below | ~is_above], cells[is_above]
    below.box[1, :, side] = np.minimum(below.box[1, :, side], middle)
    above.box[0, :, side] = np.maximum(above.box[0, :, side], middle)
    return [
        p for half in (below, above) for p in divided(half, patch, weights, cuts - (not is_gap))
    ]
