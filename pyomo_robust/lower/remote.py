"""Move lower-level problems to new decisions, here or on workers.

A worker holds the family, which is shipped once. A task is a predicted value vector, and its
result is the settled point with the derivatives that the next subproblem needs.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.system import Point
from pyomo_robust.lower.case import Case, ascend
from pyomo_robust.lower.domain import Site
from pyomo_robust.lower.family import Family
from pyomo_robust.numerics.context import numerics
from pyomo_robust.parallel import Pool

_OF_POINT = ("values", "F", "F_entries", "sensitivity", "gradient")
_OF_CASE = ("is_cut", "adjoint", "magnitude", "gradient", "hessian")


@dataclass(frozen=True)
class _Task:
    local: int
    piece: int
    x: np.ndarray
    t: np.ndarray
    values: np.ndarray
    tolerance: float
    offsets: np.ndarray
    fixed_lambda: np.ndarray


def follow(
    cases: Sequence[Case],
    x: np.ndarray,
    dts: Sequence[np.ndarray | None],
    tolerances: Sequence[float],
    pool: Pool,
) -> list[Case]:
    """Each case at x: t takes its step Δt, and then climbs until it is within its tolerance."""
    done: dict[int, Case] = {}
    for family in dict.fromkeys(c.family for c in cases if pool and not c.family.is_cheap):
        own = [k for k, case in enumerate(cases) if case.family is family]
        if len(own) > 1:
            tasks = [_task(cases[k], x, dts[k], tolerances[k]) for k in own]
            results = zip(own, pool.map(_work, family, tasks))
            done.update((k, _received(cases[k], x, *result)) for k, result in results if result)
    # What a worker could not evaluate is tried here, where the states can be followed in steps.
    return [
        done.get(k) or ascend(case.moved(x, dts[k]), tolerances[k], case.level)
        for k, case in enumerate(cases)
    ]


def _task(case: Case, x: np.ndarray, dt: np.ndarray | None, tolerance: float) -> _Task:
    family, domain = case.family, case.site.domain
    t = case.t if dt is None else domain.projected(case.t + dt)
    values = case.site.point.predicted(np.concatenate([x, domain.params(x, t)]))
    piece = family.domains.index(domain)
    return _Task(case.local, piece, x, t, values, tolerance, family.offsets, family.fixed_lambda)


def _work(family: Family, task: _Task) -> tuple[Any, ...] | None:
    family = copy(family)
    family.offsets, family.fixed_lambda = task.offsets, task.fixed_lambda
    system = family.system
    try:
        with numerics():
            values = system.states.solve(task.values, None, 6) if system.states else task.values
            site = Site(family.domains[task.piece], task.x, task.t, Point(system, values))
            case = Case(family, task.local, site)
            case = ascend(case, task.tolerance, case.level)
            of_case = {name: getattr(case, name) for name in _OF_CASE}
    except EvaluationError:
        return None
    known = vars(case.site.point)
    return case.t, {name: known[name] for name in _OF_POINT if name in known}, of_case


def _received(
    before: Case, x: np.ndarray, t: np.ndarray, of_point: dict[str, Any], of_case: dict[str, Any]
) -> Case:
    point = Point(before.family.system, of_point["values"])
    vars(point).update(of_point)
    case = before.at(Site(before.site.domain, x, t, point))
    vars(case).update(of_case)
    return case
