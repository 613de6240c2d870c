"""One lower-level problem in Pyomo's terms: max H over w, with B ≤ 0 and h = 0."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.base import Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_robust.families.overestimator import overestimator
from pyomo_robust.formulation.relations import leaves_of
from pyomo_robust.geometry.region import Region
from pyomo_robust.modeling.annotations import Expr, LambdaBar
from pyomo_robust.transforms._places import Place
from pyomo_robust.transforms._symbolic import expressions, times, total


@dataclass(frozen=True, eq=False)
class LowerLevel:
    """The functions of one problem, and the variables over which it is solved."""

    F: Expr
    H: Expr
    B: list[Expr]
    h: list[Expr]
    variables: list[VarData]


def lower_level(
    block: BlockData, place: Place, leaves: list[Expr], lambda_bar: LambdaBar
) -> LowerLevel:
    """The problem of a place with one row. The block gains `w`, and the states `y` with `h`."""
    region = place.piece.region
    block.w = Var(range(region.dim), initialize=dict(enumerate(region.inside.tolist())))
    t = list(block.w.values())
    leaves = place.leaves_at(t, leaves)
    h = place.copy_states(block, leaves)
    (F,) = place.F.expressions(leaves)
    B = [total([t[k] ** 2 for k in ball]) - 1 for ball in region.balls]
    B += [side for k in region.box for side in (t[k] - 1, -1 - t[k])]
    B += _restrictions(block, region, t)
    variables = list(block.component_data_objects(Var))
    return LowerLevel(F, overestimator(F, lambda_bar, region, t), B, h, variables)


def _restrictions(block: BlockData, region: Region, t: list[Expr]) -> list[Expr]:
    B = _affine(region.A, -region.b, t)
    sums = [norm for norm in region.norms if norm.order == 1]
    if sums:  # ‖v‖₁ ≤ 1 is not smooth, but |v| ≤ u with Σu ≤ 1 is.
        block.u = Var([(i, k) for i, n in enumerate(sums) for k in range(len(n.offset))])
    for norm in region.norms:
        v = _affine(norm.matrix.toarray(), norm.offset, t)
        if norm.order == 2:
            B.append(total([entry**2 for entry in v]) - 1)
            continue
        u = [block.u[sums.index(norm), k] for k in range(len(v))]
        for bound, start in zip(u, abs(norm.matrix @ region.inside + norm.offset).tolist()):
            bound.set_value(start)
        B += [side - bound for entry, bound in zip(v, u) for side in (entry, -entry)]
        B.append(total(u) - 1)
    for convex in region.convex:
        leaves = convex.values.tolist()
        for slot, entry in zip(convex.slots, _affine(region.matrix.toarray(), region.center, t)):
            leaves[slot] = entry
        B += expressions(convex.program, leaves)
    return B


def _affine(matrix: np.ndarray, offset: np.ndarray, t: list[Expr]) -> list[Expr]:
    return [
        total([*(times(float(line[k]), t[k]) for k in np.flatnonzero(line)), constant])
        for line, constant in zip(matrix, offset.tolist())
    ]


def outer_variables(functions: Iterable[Expr], inner: Iterable[VarData]) -> list[VarData]:
    """The unfixed variables in these functions, other than the inner ones."""
    found = ComponentSet(leaf for function in functions for leaf in leaves_of(function))
    return [v for v in found - ComponentSet(inner) if v.is_variable_type() and not v.fixed]


@contextmanager
def held(variables: list[VarData]) -> Iterator[None]:
    """Fix these variables for a while, and then put their values back."""
    values = [variable.value for variable in variables]
    try:
        for variable in variables:
            variable.fixed = True
        yield
    finally:
        for variable, number in zip(variables, values):
            variable.fixed = False
            variable.set_value(number, skip_validation=True)
