"""Start a solve from the worst cases of the one before, if it starts from that one's solution."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.system import Point
from pyomo_robust.families.problem import Problem
from pyomo_robust.families.realization import Realization
from pyomo_robust.lower.cases import Cases, cases_at, realizations_of
from pyomo_robust.lower.implicit import Implicit
from pyomo_robust.scbp.iterate import Iterate

MOST_KEPT = 2_000_000  # sensitivities of all points together


@dataclass(frozen=True)
class _Kept:
    """One batch of an earlier solve. With states, `points` has one for each case."""

    family: int
    domain: int
    local: np.ndarray
    piece: np.ndarray
    t: np.ndarray
    is_cut: np.ndarray
    chi: np.ndarray
    points: list[Point]


def _signature(problem: Problem, x: np.ndarray) -> tuple:
    families = tuple(
        (f.rows.tobytes(), f.system.state_slots.tobytes(), f.system.size)
        + tuple((d.region.dim, len(d.centers)) for d in f.domains)
        for f in problem.families
    )
    sources = tuple(id(row.source) for row in problem.formulation.rows)
    kinds = problem.is_objective.tobytes(), problem.is_equality.tobytes()
    return sources, kinds, families, x[: len(problem.decisions)].tobytes()


def keep_for_next_solve(iterate: Iterate) -> None:
    """Note the worst cases and multipliers, for a solve that starts from this solution."""
    problem, kept = iterate.problem, []
    anchors = [
        realization for realization in iterate.anchors.values() if realization.family.shares_states
    ]
    realizations = [*anchors, *realizations_of(iterate.batches)]
    size = sum(len(s.family.system.state_slots) * len(s.family.system.inputs) for s in realizations)
    points = {
        s: s.point if size <= MOST_KEPT else Point(s.point.system, s.point.values)
        for s in realizations
    }
    for cases in iterate.batches:
        at, family = cases.at, cases.family
        own = (
            [points[realization] for realization in at.realizations]
            if isinstance(at, Implicit)
            else []
        )
        where = problem.families.index(family), family.domains.index(cases.domain)
        kept.append(_Kept(*where, at.local, at.piece, at.t, cases.is_cut, cases.chi, own))
    problem.formulation.kept["cases"] = (
        _signature(problem, iterate.x),
        kept,
        [points[s] for s in anchors],
    )


def recalled(problem: Problem, realizations: list[Realization]) -> list[Cases]:
    """The cases of the last solve; none if they do not fit, or cannot be evaluated."""
    signature, kept, anchors = problem.formulation.kept.get("cases", (None, (), ()))
    if signature is None or not realizations or signature != _signature(problem, realizations[0].x):
        return []
    for realization in realizations:
        any(realization.point.adopt(anchor) for anchor in anchors)
    try:
        return [_revived(realizations[each.family], each) for each in kept]
    except EvaluationError:
        return []


def _revived(anchor: Realization, kept: _Kept) -> Cases:
    domain = anchor.family.domains[kept.domain]
    t, resumed = domain.projected(kept.t), {}
    for point, params in zip(kept.points, domain.params(kept.piece, t) if kept.points else ()):
        if point not in resumed and not np.array_equal(params, anchor.params):
            resumed[point] = anchor.point.resumed(np.append(anchor.x, params), point)
    known = [Realization(anchor.family, point) for point in resumed.values()]
    cases = cases_at(anchor, domain, kept.local, kept.piece, t, strict=True, known=known)
    return replace(cases, is_cut=kept.is_cut | domain.is_wide, chi=kept.chi).checked()
