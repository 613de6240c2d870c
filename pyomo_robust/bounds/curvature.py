"""The paper's λ̄ for a whole region, proved in interval arithmetic."""

from dataclasses import replace

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic import jets
from pyomo_robust.bounds import budget as work
from pyomo_robust.bounds.claim import Claim
from pyomo_robust.bounds.closed_forms import low_degree, polynomials
from pyomo_robust.bounds.cover.cells import Cells, midpoints
from pyomo_robust.bounds.cover.overestimator import gershgorin, largest_eigenvalue
from pyomo_robust.bounds.cover.reduced import ReducedRows
from pyomo_robust.bounds.states.elimination import reductions

TOLERANCE = 0.05  # how far above the largest curvature seen a cell's bound may stay
WORK = 4e6  # for refining bounds that are already finite
MAX_LEVELS = 16


def curvature_bound(claim: Claim) -> np.ndarray:
    """For each row a λ̄ ≥ 0 such that no eigenvalue of ∂²F/∂t² on the region exceeds 2λ̄.

    The derivative is the total one, through the states. λ̄ is infinite where none can be proved.
    """
    eigenvalues = np.full(claim.rows.size, np.inf if claim.region.dim else 0.0)
    with np.errstate(all="ignore"):
        for rows, reduced in reductions(claim, work.Budget()) if claim.region.dim else ():
            if not isinstance(reduced, ReducedRows):
                continue
            degrees = reduced.terms.degrees[rows] + 3 * (reduced.branch is not None)
            eigenvalues[rows[degrees <= 1]] = 0.0
            for part, bound in (
                (rows[degrees == 2], _quadratic),
                (rows[degrees > 2], bound_by_cells),
            ):
                if len(part):
                    eigenvalues[part] = bound(reduced, part)
    return np.where(eigenvalues <= 0, 0.0, 0.5 * np.fmin(eigenvalues, np.inf) + iv.TINY)


def _quadratic(reduced: ReducedRows, rows: np.ndarray) -> np.ndarray:
    result, costs = np.full(len(rows), np.inf), low_degree.quadratic_costs(reduced, rows)
    places = np.flatnonzero(costs < np.inf)
    for chunk in work.chunks(costs[places]) if len(places) else ():
        Q, error = polynomials.hessians(reduced.terms, reduced.coordinates, rows[places[chunk]])
        result[places[chunk]] = iv.add(iv.point(_largest(iv.point(Q))), 2 * error)[1]
    return result


def _largest(H: np.ndarray) -> np.ndarray:
    """An upper bound on the eigenvalues of every symmetric matrix in each interval."""
    dim = H.shape[2]
    # Only the upper end of the diagonal counts; the other may be infinite.
    H = np.where(np.eye(dim, dtype=bool), H[1], H)
    middle, radius = iv.center_radius(H)
    size = iv.magnitude(H).sum(axis=2).max(axis=1)
    result = np.full(len(middle), np.inf)
    finite = size < 1e150
    middle, spread = middle[finite], radius[finite].sum(axis=2)
    by_rows = (gershgorin(middle) + spread).max(axis=1)
    result[finite] = np.minimum(by_rows, largest_eigenvalue(middle) + spread.max(axis=1))
    return np.where(finite, result + iv.allowance(size, dim + 4), np.inf)


def _on_cells(reduced: ReducedRows, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The bound on each cell, and a score for splitting each side."""
    dim = reduced.region.dim
    on = reduced.expand(cells, midpoints(cells.box))[2]
    H = jets.hessian(on, dim)
    scores = np.nan_to_num(iv.magnitude(H).sum(axis=2), nan=1e100, posinf=1e100)
    scores = (scores + 1e-3 * scores.max(axis=1, keepdims=True)) * cells.widths**2
    return np.where(iv.is_known(on[:, 0]), _largest(H), np.inf), scores


def _in_batches(reduced: ReducedRows, cells: Cells) -> tuple[Cells, np.ndarray, float]:
    """The cells with their bounds, their scores, and the work that it took."""
    cells, costs = reduced.ordered(cells)
    bounds, scores = zip(*(_on_cells(reduced, cells[chunk]) for chunk in work.chunks(costs)))
    cells = replace(cells, bounds=np.minimum(cells.bounds, np.concatenate(bounds)))
    return cells, np.concatenate(scores), costs.sum() + reduced.overhead


def bound_by_cells(reduced: ReducedRows, rows: np.ndarray) -> np.ndarray:
    """Split the cells whose bound is well above the largest curvature seen at a point."""
    result, seen = np.zeros(reduced.terms.size), np.zeros(reduced.terms.size)
    if reduced.order < 2 or not reduced.fits(rows).all():
        return np.full(len(rows), np.inf)
    cells, spent = reduced.root(rows), 0.0
    for _ in range(MAX_LEVELS):
        if spent + reduced.ordered(cells)[1].sum() > work.WORK:
            break
        cells, scores, cost = _in_batches(reduced, cells)
        spent += cost
        top = cells[cells.best(cells.bounds, 8)]
        points = _in_batches(reduced, replace(top, box=iv.point(midpoints(top.box))))[0]
        points = points[np.isfinite(points.bounds) & reduced.boundary.contain(points.box[0])]
        np.maximum.at(seen, points.rows, points.bounds)
        is_open = (cells.bounds > (1 + TOLERANCE) * seen[cells.rows] + 1e-200) & cells.splittable
        needed = cost * is_open.mean()
        if spent + 2 * needed > WORK:  # from here on, only an infinite bound is worth more work
            is_open &= (cells.bounds == np.inf) & (spent + 2 * needed < work.WORK / 4)
        np.maximum.at(result, cells.rows[~is_open], cells.bounds[~is_open])
        cells = cells[is_open]
        if len(cells):
            cells = cells.split(scores[is_open], work.halvings(needed, 2 * reduced.overhead))
            cells = cells[~reduced.boundary.exclude(cells.box)]
        if not len(cells):
            break
    np.maximum.at(result, cells.rows, cells.bounds)
    return result[rows]
