"""Bound a row on each cell of a batch. This is a pure function of data that can be pickled."""

from dataclasses import dataclass, fields

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic import jets
from pyomo_robust.bounds.cover import simplex
from pyomo_robust.bounds.cover.boundary import RegionConstraints
from pyomo_robust.bounds.cover.cells import Cells, midpoints
from pyomo_robust.bounds.cover.overestimator import taylor_maximum
from pyomo_robust.bounds.cover.reduced import ReducedRows

# From this many cells on, it pays to close what can be closed without derivatives first.
SIFT = 600


@dataclass(frozen=True, eq=False)
class Batch:
    """Cells, with the bound that would close each, and the best known point of its row."""

    cells: Cells
    goals: np.ndarray
    where: np.ndarray


@dataclass(frozen=True, eq=False)
class Assessment:
    """For each cell, a bound: NaN if the row may be undefined there, -inf outside the region.

    For those above their goal: the part from `lower` to `upper` that holds the maximum, a score for
    splitting each side, and the best point of the region that was tried, with its value.
    """

    bounds: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scores: np.ndarray
    points: np.ndarray
    values: np.ndarray

    @classmethod
    def joined(cls, parts: list["Assessment"]) -> "Assessment":
        """The assessments of several batches as one."""
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


@dataclass(frozen=True, eq=False)
class CellExpansion:
    """A function on each cell: its value and gradient at the anchor, its derivatives all over."""

    value: np.ndarray
    gradient: np.ndarray
    gradients: np.ndarray
    hessians: np.ndarray | None


def assess(reduced: ReducedRows, batch: Batch) -> Assessment:
    """The assessment of one batch."""
    cells, (lower, upper) = batch.cells, batch.cells.box.copy()
    result = Assessment(
        cells.bounds.copy(), lower, upper, 0 * lower, 0 * lower, np.full(len(cells), -np.inf)
    )
    rest = np.arange(len(cells))
    if len(cells) >= SIFT or (reduced.branch and reduced.branch.patches.shape[1] > 1):
        result.bounds[:] = _natural(reduced.rough_ranges(cells), cells)
        rest = rest[~(result.bounds <= batch.goals)]
    if len(rest):
        _examine(reduced, Batch(cells[rest], batch.goals[rest], batch.where[rest]), rest, result)
    return result


def _natural(values: np.ndarray, cells: Cells) -> np.ndarray:
    """The natural bound. A cell inherits its parent's, which also shows that F is defined."""
    inherited = np.where(cells.bounds < np.inf, cells.bounds, np.nan)
    return np.fmin(np.where(iv.is_known(values), values[1], np.nan), inherited)


def _examine(reduced: ReducedRows, batch: Batch, places: np.ndarray, result: Assessment) -> None:
    """Assess with derivatives, and write to these places of the result."""
    cells, dim, boundary = batch.cells, reduced.region.dim, reduced.boundary
    anchors, at, on = reduced.expand(cells, batch.where)
    slopes = np.where(iv.is_known(on[:, 0])[:, None], jets.gradient(on, dim), np.nan)
    hessians = jets.hessian(on, dim) if reduced.order == 2 else None
    expansion = CellExpansion(
        at[:, 0].copy(), jets.gradient(at, dim).copy(), slopes.copy(), hessians
    )
    steps, tied = iv.sub(cells.box, iv.point(anchors)), boundary.tied(cells.box)
    uphill = np.nan_to_num(midpoints(slopes))
    step = np.where(uphill > 0, steps[1], steps[0])
    crossed = np.flatnonzero(tied.any(axis=1))
    if len(crossed):
        step[crossed] = _relax(
            expansion, crossed, boundary, cells.box[:, crossed], anchors[crossed]
        )
    bounds, peak = _taylor(expansion, steps, batch.goals)
    bounds = np.fmin(_natural(on[:, 0], cells), np.where(iv.is_known(on[:, 0]), bounds, np.nan))
    result.bounds[places] = bounds
    rest = np.flatnonzero(~(bounds <= batch.goals))
    if len(rest):
        cells, places, slopes, tied = cells[rest], places[rest], slopes[:, rest], tied[rest]
        box = _collapse(cells.box, slopes, tied)
        result.lower[places], result.upper[places] = box
        result.scores[places] = _scores(box, slopes, tied)
        trials = np.array([midpoints(cells.box), (anchors + step)[rest], (anchors + peak)[rest]])
        result.points[places], result.values[places] = probe(reduced, cells, trials)


def _relax(
    F: CellExpansion,
    index: np.ndarray,
    boundary: RegionConstraints,
    box: np.ndarray,
    anchors: np.ndarray,
) -> np.ndarray:
    """On these cells, turn F into the Lagrangian F + μᵀ(room - cuts), which is ≥ F in the region.

    μ is best for the linear parts. The step to the maximiser of those is returned.
    """
    steps = box - anchors
    scale = iv.magnitude(steps)
    g = np.nan_to_num(midpoints(F.gradient[:, index]), posinf=0.0, neginf=0.0)
    cuts = boundary.cuts(box, anchors, g)
    unit_box = np.where(scale > 0, steps / scale, 0.0)
    mu, x = simplex.maximize(g * scale, cuts.normals * scale[:, None], cuts.room, unit_box)
    # One product gives μᵀ room, μᵀ normals and μᵀ bends.
    bends = np.broadcast_to(cuts.bends, cuts.normals.shape)
    table = np.concatenate([cuts.room[:, :, None], cuts.normals, 2 * bends], axis=2)
    error = iv.allowance((mu[:, None] @ np.abs(table))[:, 0], mu.shape[1])
    sums = iv.around((mu[:, None] @ table)[:, 0], error)
    room, normal, bend = np.split(sums, [1, 1 + g.shape[1]], axis=2)
    F.value[:, index] = iv.add(F.value[:, index], room[:, :, 0])
    F.gradient[:, index] = iv.sub(F.gradient[:, index], normal)
    F.gradients[:, index] = iv.sub(F.gradients[:, index], normal)  # the bends only lower it
    if F.hessians is not None:
        diagonal = np.einsum("epii->epi", F.hessians)
        diagonal[:, index] = iv.sub(diagonal[:, index], bend)
    return x * scale


def _taylor(
    F: CellExpansion, steps: np.ndarray, goals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The better of the mean-value and the second-order bound, and the step to the model's peak."""
    rise = iv.total(np.where(steps.any(axis=0), iv.mul(F.gradients, steps), 0.0))[1]
    peak = np.full(steps.shape[1:], np.nan)
    if F.hessians is not None:
        enough = np.where(F.value[1] + rise <= goals, np.inf, goals - F.value[1])
        second, peak = taylor_maximum(F.gradient, F.hessians, steps, enough)
        rise = np.fmin(rise, second)
    return iv.add(F.value, rise)[1], peak


def _collapse(box: np.ndarray, slopes: np.ndarray, tied: np.ndarray) -> np.ndarray:
    """Where F is monotone along a side that no constraint ties, the maximum is on one face."""
    box = np.where((slopes[0] >= 0) & ~tied, box[1], box)
    return np.where((slopes[1] <= 0) & ~tied, box[0], box)


def _scores(box: np.ndarray, slopes: np.ndarray, tied: np.ndarray) -> np.ndarray:
    """How much of the overestimate is due to each side: by F's curvature, and by the set's."""
    widths = box[1] - box[0]
    sizes = iv.magnitude(slopes)
    steepest = np.where(tied, sizes, 0.0).max(axis=1, keepdims=True, initial=0.0)
    scores = widths * (slopes[1] - slopes[0]) + tied * widths**2 * steepest
    scores = np.where(widths > 0, scores, 0.0)
    wild = ~np.isfinite(scores)
    # Beside an infinite slope only the natural bound works, and every side that moves F counts.
    weights = np.where(wild, 16.0, np.where(sizes > 1e-200, 1.0, 1e-6))
    return np.where(wild.any(axis=1, keepdims=True), widths**2 * weights, scores)


def probe(reduced: ReducedRows, cells: Cells, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of several trial points for each cell, moved into the region, the worst and its value.

    The value is NaN if there is none.
    """
    tries, count, dim = trials.shape
    t = np.fmin(np.fmax(trials, cells.box[0]), cells.box[1]).reshape(tries * count, dim)
    t = reduced.boundary.pull_in(t)
    values = reduced.floats(np.tile(cells.rows, tries), t, np.tile(cells.patches, tries))
    values = np.where(np.isfinite(values), values, np.nan)
    best = values.reshape(tries, count).argmax(axis=0) * count + np.arange(count)
    return t[best], values[best]
