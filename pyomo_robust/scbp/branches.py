"""Keep all states on one branch of the equations' solutions.

Each case follows its own states from step to step. Past a fold, Newton's method can land one of
them on another branch, and the iterate then describes no real system.
"""

from dataclasses import replace

import numpy as np

from pyomo_robust.lower.case import Case, visit
from pyomo_robust.lower.domain import Site
from pyomo_robust.lower.problem import Problem
from pyomo_robust.scbp.iterate import Accuracy, Iterate, settle


def on_one_branch(problem: Problem, iterate: Iterate, accuracy: Accuracy) -> tuple[Iterate, bool]:
    """The iterate with every case reached from the nominal states, and whether one has changed."""
    sites = [site for site in iterate.sites.values() if site.point.system.states]
    if not sites:
        return iterate, False
    values = _nominal(problem, sites)
    anchors = {family: problem.anchor(family, values) for family in iterate.sites}
    cases = [_continued(case, anchors[case.family], accuracy) for case in iterate.cases]
    changed = any(new is not old for new, old in zip(cases, iterate.cases))
    return replace(iterate, cases=cases, sites=anchors), changed


def _nominal(problem: Problem, sites: list[Site]) -> np.ndarray:
    """The nominal value vector. The nominal rows' own states come first."""
    values = problem.complete(max(sites, key=lambda site: len(site.point.system.state_slots)), True)
    for site in sites:
        slots = site.point.system.state_slots
        if not len(site.domain.given.center) and not _agree(
            site.point.values[slots], values[slots]
        ):
            values = values.copy()
            values[slots] = site.point.values[slots]
            values = problem.with_states(values)
    return values


def _continued(case: Case, anchor: Site, accuracy: Accuracy) -> Case:
    system = case.family.system
    if not system.states:
        return case
    slots, own = system.state_slots, case.site.point.values
    if _agree(own[slots], anchor.point.values[slots]):
        return case
    if not case.family.is_cheap and anchor.point.foresees(own):
        return case
    site = visit(case.family, anchor, anchor.x, case.t, case.site.domain)
    return case if _agree(own[slots], site.point.values[slots]) else settle(case.at(site), accuracy)


def _agree(these: np.ndarray, those: np.ndarray) -> bool:
    size = np.abs(these) + 1e-2 * min(np.abs(these).max(), 1.0)
    return bool((np.abs(these - those) <= 1e-5 * size + 1e-12).all())
