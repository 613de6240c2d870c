"""Start a solve from the worst cases of the one before, if it starts from that one's solution."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.system import Point
from pyomo_robust.lower.case import Case
from pyomo_robust.lower.domain import Site
from pyomo_robust.lower.family import Family
from pyomo_robust.lower.problem import Problem
from pyomo_robust.scbp.iterate import Iterate, roughly, settle

MOST_KEPT = 2_000_000  # sensitivities of one point


@dataclass(frozen=True)
class _Kept:
    """One case of an earlier solve."""

    row: int
    piece: int
    t: np.ndarray
    point: Point
    chi: float
    is_cut: bool


def _signature(problem: Problem, x: np.ndarray) -> tuple[Any, ...]:
    rows = tuple(id(row.source) for row in problem.formulation.rows)
    families = tuple(
        (f.rows.tobytes(), f.system.state_slots.tobytes(), *(d.region.dim for d in f.domains))
        for f in problem.families
    )
    kinds = tuple((row.is_objective, row.is_equality) for row in problem.formulation.rows)
    return rows, kinds, families, x.tobytes()


def keep_for_next_solve(problem: Problem, iterate: Iterate) -> None:
    """Note the worst cases and multipliers, for a solve that starts from this solution."""
    kept = []
    for case in iterate.cases:
        piece, point = case.family.domains.index(case.site.domain), _light(case.site.point)
        kept.append(_Kept(case.row, piece, case.t, point, case.chi, case.is_cut))
    anchors = [_light(site.point) for site in iterate.sites.values()]
    problem.formulation.kept["cases"] = (_signature(problem, iterate.x), kept, anchors)


def _light(point: Point) -> Point:
    """The point, without factors and sensitivities that are too large to keep."""
    size = len(point.system.state_slots) * len(point.system.inputs)
    return point if size <= MOST_KEPT else Point(point.system, point.values)


def recalled(problem: Problem, family: Family, site: Site) -> list[Case]:
    """The family's cases from the last solve; none if they do not fit, or cannot be evaluated."""
    signature, kept, anchors = problem.formulation.kept.get("cases", (None, (), ()))
    if signature is None or signature != _signature(problem, site.x):
        return []
    for anchor in anchors:
        site.point.adopt(anchor)
    local_of = {row: k for k, row in enumerate(family.rows)}
    try:
        return [_revived(family, local_of[k.row], site, k) for k in kept if k.row in local_of]
    except EvaluationError:
        return []


def _revived(family: Family, local: int, site: Site, kept: _Kept) -> Case:
    if not family.is_nominal:
        domain = family.domains[kept.piece]
        t = domain.projected(kept.t)
        q = np.concatenate([site.x, domain.params(site.x, t)])
        point = site.point.resumed(q, kept.point)
        # The old states may lie on a branch that the new nominal ones do not continue.
        follows = site.point.foresees(point.values)
        site = Site(domain, site.x, t, point) if follows else site.moved(site.x, t, domain)
    return settle(Case(family, local, site, kept.is_cut, kept.chi).differentiated(), roughly)
