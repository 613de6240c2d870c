"""A second opinion on stationarity, for a point at which the iteration is stuck.

At a kink in x, or with a continuum of worst cases, a minimum is stationary only for a mix of
gradients that the subproblem does not have. So gather more of them: from other points of the sets
that are just as bad, and from decisions a hair away. If some mix vanishes, the point is stationary.
"""

from dataclasses import replace

import numpy as np

from pyomo_robust.lower.cases import Cases, cases_at, of_family, realizations_of
from pyomo_robust.numerics.triplets import positions, sums
from pyomo_robust.scbp.accept.control import Control
from pyomo_robust.scbp.iterate import Iterate
from pyomo_robust.scbp.propose.step import Step
from pyomo_robust.scbp.propose.terms import Terms
from pyomo_robust.scbp.tracking import started
from pyomo_robust.search.scan import QUICK, Scan

HAIR, ACTIVE = 1e-7, 1e-6  # of a decision's size; and of a row's scale, from its limit
MOST_DIRECTIONS, MOST_STARTS = 32, 32
MOST_CASES, SCATTERED = 33_000, 4  # of each of the three kinds; and directions for each decision


def bundle_error(step: Step, control: Control) -> tuple[float, np.ndarray]:
    """The KKT error for the best mix, and the multipliers that it gives the iterate's cases."""
    iterate, optimality = step.data.terms.iterate, control.optimality
    is_active = optimality.is_active(iterate, ACTIVE, iterate.objective)
    if not is_active.any() or not iterate.is_cheap:
        return np.inf, step.chi
    active = iterate.where(is_active).batches
    most = max(MOST_CASES // int(is_active.sum()), 1)
    more = _elsewhere(iterate, active, control, most) + _crossed(iterate, active, most)
    more += _nearby(iterate, active, control, most)
    bundle = replace(iterate, batches=[cases.as_cuts() for cases in (*active, *more)])
    data = control.proposer.data(Terms(bundle, control.scales.x))
    mask = optimality.is_active(bundle, ACTIVE, iterate.objective)
    error, chi = optimality.fitted_error(replace(step, data=data), mask)
    case_of = np.flatnonzero(is_active)[positions(iterate.rows[is_active], len(iterate.margins))]
    return error, sums(case_of[bundle.rows], chi, len(step.chi))


def _elsewhere(iterate: Iterate, active: list[Cases], control: Control, most: int) -> list[Cases]:
    found = []
    for cases in (cases for cases in active if cases.domain.dim):
        scan = Scan(iterate.anchors[cases.family], QUICK, iterate.problem.seed)
        local = np.unique(cases.local)
        points = np.argsort(-scan.H[:, local], axis=0)[: min(most, MOST_STARTS)]
        starts = scan.cases(np.tile(local, len(points)), points.ravel())
        # On a plateau every start is a worst case, and climbing would gather them in one place.
        found += [own for each in starts for own in each.where(each.is_usable)]
        found += started(iterate, starts, control.optimality.finest)
    return found


def _crossed(iterate: Iterate, active: list[Cases], most: int) -> list[Cases]:
    """Each active row at the worst points of the others, where its pull can balance theirs."""
    found = []
    for cases in (cases for cases in active if cases.domain.dim):
        own = of_family(active, cases.family)
        rows = np.unique(np.concatenate([each.local for each in own]))
        points = np.repeat(np.arange(min(len(cases), most)), len(rows))
        where = np.resize(rows, len(points)), cases.at.piece[points], cases.t[points]
        new = cases_at(
            iterate.anchors[cases.family], cases.domain, *where, known=realizations_of(own)
        )
        found += new.where(new.is_usable)
    return found


def _nearby(iterate: Iterate, active: list[Cases], control: Control, most: int) -> list[Cases]:
    problem, n, count = iterate.problem, len(iterate.x), min(most, MOST_DIRECTIONS)
    scattered = np.random.default_rng(0).uniform(-1, 1, (min(SCATTERED * n, count), n))
    directions = np.vstack([np.eye(n if n < count else 0, n), scattered])[:count]
    found = []
    for direction in (*directions, *-directions):
        near = problem.within_bounds(iterate.x + HAIR * direction * control.scales.x)
        for moved in (cases.moved(near) for cases in active):
            if moved.is_usable.all():
                found.append(moved)
    return found
