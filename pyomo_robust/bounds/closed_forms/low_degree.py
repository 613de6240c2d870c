"""The verdicts that need no cells: rows that are affine or quadratic in t."""

import numpy as np
from scipy import sparse

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.bounds import budget as work
from pyomo_robust.bounds.claim import Claim, Verdict
from pyomo_robust.bounds.closed_forms import polynomials, quadratics, support
from pyomo_robust.bounds.cover.reduced import ReducedRows
from pyomo_robust.bounds.cover.search import ROUNDING

# Up to this much work, rows that the enclosing box proves get their exact bound all the same.
SPARE_WORK = 1e5
MAX_QUADRATIC = 2000  # dimensions


def affine(
    reduced: ReducedRows, claim: Claim, rows: np.ndarray, budget: work.Budget
) -> dict[int, Verdict]:
    """The verdicts of those affine rows that the support function settles."""
    region = claim.region
    model = polynomials.tangents(reduced.terms, reduced.coordinates, rows)
    found = support.explicit_support(region, model.slopes)
    bounds, is_exact = _sum(model.value, model.error, found.bounds), support.is_explicit(region)
    if is_exact or not (len(region.b) or region.norms):
        return judge(reduced, claim, rows, bounds, found.points, is_exact)
    each = support.dual_cost(region)
    wanted = np.isfinite(bounds) & (
        (bounds > claim.targets[rows]) | (each * len(rows) < SPARE_WORK)
    )
    verdicts = judge(reduced, claim, rows[~wanted], bounds[~wanted], found.points[~wanted], False)
    for chunk in work.chunks(np.full(wanted.sum(), each)) if wanted.any() else ():
        k = np.flatnonzero(wanted)[chunk]
        if budget.is_late or budget.left < 0:
            break
        budget.spend(each * len(k))
        found = support.dual_support(region, model.slopes[k].toarray())
        better = np.fmin(bounds[k], _sum(model.value[k], model.error[k], found.bounds))
        verdicts |= judge(reduced, claim, rows[k], better, found.points, False)
    return verdicts


def quadratic_costs(reduced: ReducedRows, rows: np.ndarray) -> np.ndarray:
    """The work of the dense matrices of each row."""
    terms, dim = reduced.terms, reduced.region.dim
    width = np.maximum(terms.operations[rows].clip(max=len(reduced.coordinates.center)), dim)
    jets = terms.local_work[1:, rows].sum(axis=0)
    return np.where(width <= MAX_QUADRATIC, 50 + jets + 2 * width**2 + width**3 / 200, np.inf)


def quadratic(
    reduced: ReducedRows, claim: Claim, rows: np.ndarray, budget: work.Budget
) -> dict[int, Verdict]:
    """The verdicts of those quadratic rows that one concave overestimator settles."""
    verdicts: dict[int, Verdict] = {}
    costs = quadratic_costs(reduced, rows)
    affordable = np.where(costs <= budget.left, costs, 0).cumsum().clip(min=costs) <= budget.left
    rows, costs = rows[affordable], costs[affordable]
    for chunk in work.chunks(costs) if len(rows) else ():
        if not budget.is_late:
            budget.spend(costs[chunk].sum())
            verdicts |= _quadratic_batch(reduced, claim, rows[chunk])
    return verdicts


def _quadratic_batch(reduced: ReducedRows, claim: Claim, rows: np.ndarray) -> dict[int, Verdict]:
    model = polynomials.tangents(reduced.terms, reduced.coordinates, rows)
    Q, error = polynomials.hessians(reduced.terms, reduced.coordinates, rows)
    g, error = model.slopes.toarray(), iv.above(model.error + error, 1)
    finite = np.abs(g).sum(axis=1) + np.abs(Q).sum(axis=(1, 2)) + error < 1e150
    if not finite.any():
        return {}
    rows, g, Q, is_exact = rows[finite], g[finite], Q[finite], quadratics.is_ball(claim.region)
    if is_exact:
        rise, t = quadratics.on_ball(g, Q)
    else:
        where = np.clip(np.nan_to_num(claim.where[rows]), -1.0, 1.0)
        rise, t = quadratics.on_region(g, Q, claim.region, where)
    bounds = _sum(model.value[finite], error[finite], rise)
    return judge(reduced, claim, rows, bounds, t, is_exact)


def _sum(value: np.ndarray, error: np.ndarray, rise: np.ndarray) -> np.ndarray:
    return value + error + rise + iv.allowance(np.abs(value) + error + np.abs(rise), 2)


def judge(
    reduced: ReducedRows,
    claim: Claim,
    rows: np.ndarray,
    bounds: np.ndarray,
    points: np.ndarray | sparse.csr_array,
    is_exact: bool,
) -> dict[int, Verdict]:
    """A row is proved by its bound, or refuted at its point. If the bound is exact, that is all."""
    proved = (bounds <= claim.targets[rows]) & np.isfinite(bounds)
    verdicts = dict(zip(rows[proved].tolist(), map(Verdict, bounds[proved].tolist())))
    rest = np.flatnonzero(~proved)
    each = reduced.width + claim.region.dim + 1.0
    for chunk in work.chunks(np.full(len(rest), each)) if len(rest) else ():
        k = rest[chunk]
        t = points[k] if isinstance(points, np.ndarray) else points[k].toarray()
        t = _pull_in(reduced, np.nan_to_num(t))
        values = reduced.floats(rows[k], t, k)
        for row, bound, point, value in zip(rows[k].tolist(), bounds[k].tolist(), t, values):
            if not np.isfinite(value):
                verdicts[row] = Verdict(np.inf, undefined=point)
            elif value > claim.targets[row]:
                verdicts[row] = Verdict(np.fmin(bound, np.inf), violation=point)
            elif is_exact and np.isfinite(bound):
                verdicts[row] = Verdict(bound, reason=ROUNDING)
    return verdicts


def _pull_in(reduced: ReducedRows, t: np.ndarray) -> np.ndarray:
    """Into the region. A budget's points are there up to rounding, and need no dense boundary."""
    region = reduced.region
    if region.norms and support.is_explicit(region):
        return t * (1 - 1e-10)
    return reduced.boundary.pull_in(t)
