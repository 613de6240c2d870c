"""A second opinion on stationarity, for a point at which the iteration is stuck.

At a kink in x, or with a continuum of worst cases, a minimum is stationary only for a mix of
gradients that the subproblem does not have. So gather more of them: from other points of the sets
that are just as bad, and from decisions a hair away. If some mix vanishes, the point is stationary.
"""

from dataclasses import replace

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.lower.case import Case
from pyomo_robust.lower.search import QUICK, scan
from pyomo_robust.parallel import Pool
from pyomo_robust.scbp.control import Control
from pyomo_robust.scbp.iterate import Iterate, attempt
from pyomo_robust.scbp.step import Step
from pyomo_robust.scbp.term import Term

HAIR = 1e-7  # of a decision's size
MOST_DIRECTIONS = 64
MOST_STARTS = 32


def bundle_error(iterate: Iterate, step: Step, control: Control) -> tuple[float, np.ndarray]:
    """The KKT error for the best mix, and the multipliers that it gives the iterate's cases."""
    active = [case for case in iterate.cases if control.is_active(iterate, case, 10 * HAIR)]
    if not active or not all(family.is_cheap for family in iterate.sites):
        return np.inf, step.chi
    more = [*_elsewhere(active, control), *_nearby(active, iterate.x, control)]
    cases = active + [case for case in more if control.is_active(iterate, case, 10 * HAIR)]
    terms = [Term.of(replace(case, is_cut=True), control.scales.x) for case in cases]
    data = control.proposer.data(iterate, terms)
    chi = np.ones(len(terms))
    error, chi = control.fitted_error(iterate, replace(step, data=data, chi=chi))
    first = {case.row: k for k, case in reversed(list(enumerate(iterate.cases))) if case in active}
    return error, np.bincount([first[case.row] for case in cases], chi, len(iterate.cases))


def _elsewhere(active: list[Case], control: Control) -> list[Case]:
    found = []
    for case in {case.row: case for case in active if len(case.t)}.values():
        sample = scan(case.family, case.site, QUICK, Pool())
        for k in np.argsort(-sample.H[:, case.local])[:MOST_STARTS]:
            found += attempt(control.finest, sample.case, case.local, k)
    return found


def _nearby(active: list[Case], x: np.ndarray, control: Control) -> list[Case]:
    proposer, n = control.proposer, len(x)
    scattered = np.random.default_rng(0).uniform(-1, 1, (4 * n, n))
    directions = np.vstack([np.eye(n), scattered])[: MOST_DIRECTIONS // 2]
    found = []
    for direction in (*directions, *-directions):
        near = np.clip(x + HAIR * direction * control.scales.x, proposer.lower, proposer.upper)
        for case in active:
            try:
                found.append(case.moved(near).differentiated())
            except EvaluationError:
                continue
    return found
