"""One λ̄ that is proved for a whole piece, and for all decisions within their bounds.

The decisions that the curvature depends on become further box coordinates, so that the same cells
and the same enclosure of the states serve as in the proof of feasibility.
"""

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
from pyomo.core.base import Block, Var
from pyomo.core.base.var import VarData
from scipy import sparse

from pyomo_robust.arithmetic import jets
from pyomo_robust.bounds.budget import Budget
from pyomo_robust.bounds.claim import Claim
from pyomo_robust.bounds.cover.cells import Cells
from pyomo_robust.bounds.cover.reduced import ReducedRows
from pyomo_robust.bounds.curvature import bound_by_cells, curvature_bound
from pyomo_robust.bounds.states.elimination import reductions
from pyomo_robust.errors import EvaluationError, RobustModelError, names
from pyomo_robust.evaluation.startup import guesses, start_states
from pyomo_robust.evaluation.states import StateSystem
from pyomo_robust.evaluation.walker import Walker
from pyomo_robust.geometry.region import Region
from pyomo_robust.transforms._influence import influential
from pyomo_robust.transforms._places import Place


def proved_lambda_bar(place: Place) -> float:
    """The λ̄ of a place with one row."""
    claim = _claim(place)
    dim = place.piece.region.dim
    with np.errstate(all="ignore"):
        bound = curvature_bound(claim)[0] if claim.region.dim == dim else _partial_bound(claim, dim)
    if not np.isfinite(bound):
        _refuse(
            place,
            "interval arithmetic finds no bound on its curvature: that is infinite, or its states "
            "cannot be enclosed. Tighten the bounds of the decisions",
        )
    return float(bound)


def _refuse(place: Place, cause: str) -> NoReturn:
    raise RobustModelError(
        f"'{place.F.rows[0].name}' needs one lambda_bar for all decisions, but {cause}, or give "
        "lambda_bar as a number or an expression."
    )


def _claim(place: Place) -> Claim:
    formulation, region = place.formulation, place.piece.region
    scratch = Block(concrete=True)
    scratch.t = Var(range(region.dim), initialize=dict(enumerate(region.inside.tolist())))
    leaves = place.leaves_at(t := list(scratch.t.values()), formulation.walker.leaves)
    walker = Walker(t)
    F, h = (walker.compile([(e, 0) for e in of.expressions(leaves)]) for of in (place.F, place.h))
    originals: list[VarData] = [leaves[slot] for slot in place.states]
    states = np.array([walker.slot(state) for state in originals], dtype=int)
    read = np.flatnonzero([id(v) in walker.slots for v in formulation.decisions])
    decisions = walker.slots_of(formulation.decisions[k] for k in read)
    lower, upper = formulation.lower[read], formulation.upper[read]

    moving = np.isin(place.states, place.moved_by(place.varying).states)
    matters = influential(F, h, region.dim, decisions, states, moving)
    if unbounded := [formulation.decisions[k] for k in read[matters & np.isinf(upper - lower)]]:
        _refuse(place, f"its curvature depends on {names(unbounded)}. Give each two finite bounds")

    values = walker.values()
    start = np.where(
        np.isnan(values[decisions]) | (not originals),
        next(guesses(lower, upper)),
        values[decisions],
    )
    values[decisions] = np.clip(start, lower, upper)
    if originals:
        limits = np.array([state.bounds for state in originals], dtype=float)
        limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits)
        try:
            values = start_states(StateSystem(h, states, len(values)), values, *limits.T)
        except EvaluationError as error:
            _refuse(place, f"its states cannot be found ({error}). Give better start values")
    matters &= lower < upper
    joint = _with_box(region, lower[matters], upper[matters], values[decisions[matters]])
    slots = np.r_[np.arange(region.dim), decisions[matters]]
    return Claim(F, h, values, slots, states, joint, np.zeros(1), np.zeros(1), joint.inside[None])


def _with_box(region: Region, lower: np.ndarray, upper: np.ndarray, start: np.ndarray) -> Region:
    """The region's t times a box. Its smooth constraints are left out, which makes it larger."""
    ones, middle, half = np.ones(region.dim), (lower + upper) / 2, (upper - lower) / 2

    def padded(matrix: np.ndarray) -> np.ndarray:
        return np.pad(matrix, [(0, 0), (0, region.dim + len(half) - matrix.shape[1])])

    return Region(
        center=np.r_[0 * ones, middle],
        matrix=sparse.diags_array(np.r_[ones, half], format="csr"),
        lower=np.r_[-ones, lower],
        upper=np.r_[ones, upper],
        inside=np.r_[region.inside, np.clip((start - middle) / half, -1, 1)],
        balls=region.balls,
        A=padded(region.A),
        b=region.b,
        norms=tuple(
            replace(n, matrix=sparse.csr_array(padded(n.matrix.toarray()))) for n in region.norms
        ),
    )


@dataclass(frozen=True, eq=False)
class _Partial(ReducedRows):
    """Rows that show their curvature in the first `dim` coordinates only."""

    dim: int = 0

    def expand(self, cells: Cells, where: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        anchors, at, on = super().expand(cells, where)
        hessian = on[:, 1 + self.region.dim :]
        hessian[:, jets.triangle(self.region.dim)[1] >= self.dim] = 0
        return anchors, at, on


def _partial_bound(claim: Claim, dim: int) -> float:
    ((rows, found),) = reductions(claim, Budget())
    if not isinstance(found, ReducedRows):
        return np.inf
    partial = _Partial(found.terms, found.coordinates, found.region, found.branch, dim)
    return float(np.maximum(bound_by_cells(partial, rows)[0], 0.0)) / 2
