"""A function of one affine form g(aᵀw), such as a logistic loss, needs cells in one dimension.

The support function gives the range of the form, and two points of the region that attain its ends.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.bounds.budget import Budget
from pyomo_robust.bounds.claim import Claim, Verdict
from pyomo_robust.bounds.closed_forms import polynomials, support
from pyomo_robust.bounds.closed_forms.low_degree import judge
from pyomo_robust.bounds.cover.reduced import ReducedRows
from pyomo_robust.bounds.cover.search import Cover, Limits
from pyomo_robust.bounds.expressions.blocks import Block, node_degrees
from pyomo_robust.bounds.expressions.coordinates import Coordinates
from pyomo_robust.bounds.expressions.terms import BlockSum
from pyomo_robust.geometry.simple import box_region

MIN_INPUTS = 2  # the cover splits a function of one parameter along one side anyway


def settle(
    reduced: ReducedRows, claim: Claim, rows: np.ndarray, budget: Budget
) -> dict[int, Verdict]:
    """The verdicts of those rows that are such functions, unless the range is too coarse."""
    region, blocks, size = claim.region, reduced.terms.blocks, reduced.terms.size
    moving = [block for block in blocks if block.inputs]
    if region.dim < 2 or not moving:
        return {}
    is_ridge, forms, outer = split_ridges(moving, size, MIN_INPUTS)
    rows = rows[is_ridge[rows]]
    if not len(rows):
        return {}
    form = polynomials.tangents(BlockSum(forms, size), reduced.coordinates, rows)
    up, down = (support.explicit_support(region, sign * form.slopes) for sign in (1, -1))
    ends = iv.add(iv.around(form.value, form.error), np.array([-down.bounds, up.bounds]))
    middle, half = np.zeros((2, size))
    middle[rows], half[rows] = iv.center_radius(ends)
    # The form of row r is value r of a line.
    far = np.full(size, np.inf)
    line = Coordinates(middle, sparse.csr_array(half[:, None]), np.zeros(size), -far, far, size)
    terms = BlockSum(outer + [block for block in blocks if not block.inputs], size)
    along = ReducedRows(terms, line, box_region(-np.ones(1), np.ones(1)))
    where = np.zeros((size, 1))
    where[rows, 0] = form.value + form.slopes.multiply(claim.where[rows]).sum(axis=1) - middle[rows]
    where = np.clip(np.nan_to_num(where / half[:, None]), -1.0, 1.0)
    # A maximiser at an end is missed by rounding.
    where = np.where(np.abs(where) > 1 - 1e-9, np.sign(where), where)
    found = Cover(along, Limits(claim.targets, claim.seen, where), budget).run(rows)
    bounds, places = np.array([verdict.bound for verdict in found]), np.zeros(len(rows))
    for k in np.flatnonzero(~(bounds <= claim.targets[rows])).tolist():
        point = found[k].undefined if found[k].violation is None else found[k].violation
        places[k] = where[rows[k], 0] if point is None else point[0]
    share = sparse.diags_array((1 + places) / 2)
    points = sparse.csr_array(down.points + share @ (up.points - down.points))
    return judge(reduced, claim, rows, bounds, points, False)


def split_ridges(
    blocks: list[Block], size: int, min_inputs: int = 1
) -> tuple[np.ndarray, list[Block], list[Block]]:
    """A mask of the rows in which these blocks are one ridge; the forms; and their functions."""
    uses = np.zeros(size, dtype=int)
    is_ridge, forms, functions = np.zeros(size, dtype=bool), [], []
    for block in blocks:
        uses += np.bincount(block.rows, minlength=size)
        if len(block.inputs) >= min_inputs and (parts := _taken_apart(block)):
            is_ridge[block.rows] = True
            forms.append(parts[0])
            functions.append(parts[1])
    return is_ridge & (uses == 1), forms, functions


def _taken_apart(block: Block) -> tuple[Block, Block] | None:
    """The affine form, and the function of it, if only one affine node enters the rest."""
    degrees = node_degrees(block.inputs, block.steps)
    outer = [step for step in block.steps if degrees[step.result] > 1]
    joints = {k for step in outer for k in step.arguments if degrees.get(k) == 1}
    if len(joints) != 1:
        return None
    inner, joint = [step for step in block.steps if degrees[step.result] == 1], joints.pop()
    function = replace(block, inputs=[joint], variables=block.rows[None], steps=outer)
    return replace(block, steps=inner, output=joint, degree=1), function
