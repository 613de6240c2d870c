"""The first iterate: decisions at which the model can be evaluated, and first worst cases."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, ConstraintList

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.startup import guesses
from pyomo_robust.evaluation.system import Point
from pyomo_robust.lower.case import Case, Undefined, first_case
from pyomo_robust.lower.curvature import set_interval_lambdas
from pyomo_robust.lower.domain import Site
from pyomo_robust.lower.family import Family
from pyomo_robust.lower.problem import Problem
from pyomo_robust.lower.search import QUICK, scan
from pyomo_robust.modeling.values import keeping_values
from pyomo_robust.parallel import Pool
from pyomo_robust.scbp.iterate import AT_ONCE, Accuracy, Iterate, attempt, kind, settle, widen
from pyomo_robust.scbp.status import Clock, Condition, Stop
from pyomo_robust.subsolvers import choose

FIRST_PEAKS = 4
POLE = 1e9
MOST_KEPT = 2_000_000  # sensitivities of one point
ESCAPES = (-0.1, 0.1, -0.7, 0.7, -4.0, 4.0, -30.0, 30.0)  # in units of the decisions' sizes


def start(problem: Problem, clock: Clock) -> Iterate:
    """The iterate at the model's values or, if it is undefined there, at the next best guess."""
    first_error: EvaluationError | None = None
    fallback, spare = None, 6 if np.isnan(problem.values[problem.decisions]).any() else 2
    made_up = np.isnan(problem.values[problem.decisions]).any()
    for values in _candidates(problem, clock):
        clock.left()
        try:
            values, iterate = _begin(problem, values)
        except EvaluationError as error:
            first_error = first_error or error
            continue
        lower, upper = problem.state_bounds if made_up else (-np.inf, np.inf)
        states = values[problem.state_slots]
        sensible = ((states >= lower - 1e-6) & (states <= upper + 1e-6)).all()
        if sensible and all(site.smooth is site.point for site in iterate.sites.values()):
            return _out_of_hole(problem, values, iterate, clock) if iterate.hole else iterate
        fallback, spare = fallback or iterate, spare - 1
        if not spare:
            break
    if fallback:
        return fallback
    assert first_error
    raise Stop(
        Condition.error,
        f"The model cannot be evaluated at its start: {problem.explain(first_error)}. "
        "Give start values, or bounds that keep it defined.",
    )


def _begin(problem: Problem, values: np.ndarray) -> tuple[np.ndarray, Iterate]:
    values = problem.tightened(problem.with_states(values))
    sites = {family: problem.anchor(family, values) for family in problem.families}
    return values, _first_cases(problem, values[problem.decisions], sites)


def _out_of_hole(problem: Problem, values: np.ndarray, iterate: Iterate, clock: Clock) -> Iterate:
    """A start nearby at which the rows are defined on their whole sets, or else this one.

    A function is steepest towards where it ends, so its gradient is the way to try.
    """
    assert iterate.hole
    x, family, formulation = iterate.x, iterate.hole.family, problem.formulation
    rows = slice(None) if iterate.hole.row is None else family.rows == iterate.hole.row
    size = np.maximum(np.abs(x), 1.0)
    way = np.nan_to_num(iterate.sites[family].gradient(rows)[0].sum(axis=0)) * size
    for length in ESCAPES if way.any() else ():
        clock.left()
        moved, step = values.copy(), length * size * way / np.abs(way).max()
        moved[problem.decisions] = np.clip(x + step, formulation.lower, formulation.upper)
        with suppress(EvaluationError):
            if not (other := _begin(problem, moved)[1]).hole:
                return other
    return iterate


def _candidates(problem: Problem, clock: Clock) -> Iterator[np.ndarray]:
    lower, upper = problem.formulation.lower, problem.formulation.upper
    given = problem.values[problem.decisions]
    missing = np.isnan(given)

    def at(x: np.ndarray) -> np.ndarray:
        values = problem.values.copy()
        values[problem.decisions] = x
        return values

    plain = np.clip(np.where(missing, 0.0, given), lower, upper)
    push = 1e-2 * np.minimum(np.maximum(np.abs(plain), 1), upper - lower)
    inside = np.where(plain == lower, plain + push, np.where(plain == upper, plain - push, plain))
    yield at(np.where(missing, inside, plain))
    if not np.array_equal(inside[~missing], plain[~missing]):
        yield at(inside)
    if len(problem.state_slots):
        yield from _nominally_feasible(problem, clock)
    # Start values that were given are the last to be given up.
    for chosen in dict.fromkeys([tuple(missing | (given == 0)), (True,) * len(given)]):
        for guess in islice(guesses(lower, upper), 6 if any(chosen) else 0):
            yield at(np.where(chosen, guess, inside))


def _nominally_feasible(problem: Problem, clock: Clock) -> Iterator[np.ndarray]:
    """A point of the nominal model, from Ipopt, which can move decisions and states together."""
    formulation = problem.formulation
    model = ConcreteModel()
    model.rows = ConstraintList()
    for row in (*formulation.rows, *formulation.equations):
        if not row.is_objective and getattr(row.expr, "is_potentially_variable", bool)():
            model.rows.add(row.expr == 0 if row.is_equality else row.expr <= 0)
    variables: list[Any] = [*formulation.decisions, *formulation.states]
    with keeping_values(variables):
        usable = choose("scbp_ipopt").solve(model, clock.left()).usable
        found = np.array([variable.value for variable in variables], dtype=float)
    if usable:
        values = problem.values.copy()
        values[np.concatenate([problem.decisions, problem.state_slots])] = found
        x = np.nan_to_num(values[problem.decisions])
        values[problem.decisions] = np.clip(x, formulation.lower, formulation.upper)
        yield values


def _roughly(case: Case) -> float:
    swing = float(np.abs(case.gradient[1]).sum())
    return 1e-3 * swing + 1e-7 * case.magnitude


def _first_cases(problem: Problem, x: np.ndarray, sites: dict[Family, Site]) -> Iterate:
    cases = []
    for family, site in sites.items():
        set_interval_lambdas(problem, family, site)
        for local in np.flatnonzero(~np.isfinite(site.point.F)).tolist():
            Case(family, local, site)  # raises, with the row's name
        cases += _recalled(problem, family, site) or _found(family, site, _roughly)
    iterate = widen(Iterate(x, cases, sites), _roughly).plus([])
    for case in iterate.cases:
        # An ascent that runs up a pole ends at a value out of all proportion.
        if case.H > POLE * (1 + abs(sites[case.family].point.F[case.local])):
            return replace(
                iterate, hole=Undefined(case.family, case.row, case.params, "has a pole")
            )
    return iterate


def _found(family: Family, site: Site, accuracy: Accuracy) -> list[Case]:
    few = len(family.rows) <= AT_ONCE[kind(family)]
    rows = np.flatnonzero(family.is_objective | family.is_equality | few)
    estimates = family.linear_worst(site)
    sample = None
    if kind(family) == "cheap" and not family.is_affine:
        sample = scan(family, site, QUICK, Pool())
    cases = []
    for local in rows.tolist():
        own = attempt(accuracy, first_case, family, site, local, estimates[local])
        if sample:
            for k in sample.peaks(local, own, FIRST_PEAKS):
                own += attempt(accuracy, sample.case, local, k)
        cases += own or [settle(Case(family, local, site), accuracy)]
        cases[-1].differentiated()
    if objectives := [case for case in cases if case.is_objective]:
        max(objectives, key=lambda case: case.H).chi = 1.0
    return cases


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


def _recalled(problem: Problem, family: Family, site: Site) -> list[Case]:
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
    return settle(Case(family, local, site, kept.is_cut, kept.chi).differentiated(), _roughly)
