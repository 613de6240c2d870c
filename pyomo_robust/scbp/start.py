"""The first iterate: decisions at which the model can be evaluated, and first worst cases."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, ConstraintList

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.startup import guesses
from pyomo_robust.lower.case import Case, Undefined, first_case
from pyomo_robust.lower.curvature import set_interval_lambdas
from pyomo_robust.lower.domain import Site
from pyomo_robust.lower.family import Family
from pyomo_robust.lower.problem import Problem
from pyomo_robust.lower.search import QUICK, scan
from pyomo_robust.modeling.values import keeping_values
from pyomo_robust.parallel import Pool
from pyomo_robust.scbp.iterate import (
    AT_ONCE,
    Iterate,
    attempt,
    kind,
    roughly,
    settle,
    widen,
)
from pyomo_robust.scbp.warm import recalled
from pyomo_robust.status import Clock, Condition, Stop
from pyomo_robust.subsolvers import choose

FIRST_PEAKS = 4
POLE = 1e9
ESCAPES = (-0.1, 0.1, -0.7, 0.7, -4.0, 4.0, -30.0, 30.0)  # in units of the decisions' sizes


def start(problem: Problem, clock: Clock) -> Iterate:
    """The iterate at the model's values or, if it is undefined there, at the next best guess."""
    first_error: EvaluationError | None = None
    made_up = np.isnan(problem.values[problem.decisions]).any()
    fallback, spare = None, 6 if made_up else 2  # usable starts to try for a better one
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


def _first_cases(problem: Problem, x: np.ndarray, sites: dict[Family, Site]) -> Iterate:
    cases = []
    for family, site in sites.items():
        set_interval_lambdas(problem, family, site)
        for local in np.flatnonzero(~np.isfinite(site.point.F)).tolist():
            Case(family, local, site)  # raises, with the row's name
        cases += recalled(problem, family, site) or _found(family, site)
    iterate = widen(Iterate(x, cases, sites), roughly).plus([])
    for case in iterate.cases:
        # An ascent that runs up a pole ends at a value out of all proportion.
        if case.H > POLE * (1 + abs(sites[case.family].point.F[case.local])):
            return replace(
                iterate, hole=Undefined(case.family, case.row, case.params, "has a pole")
            )
    return iterate


def _found(family: Family, site: Site) -> list[Case]:
    few = len(family.rows) <= AT_ONCE[kind(family)]
    rows = np.flatnonzero(family.is_objective | family.is_equality | few)
    estimates = family.linear_worst(site)
    sample = None
    if kind(family) == "cheap" and not family.is_affine:
        sample = scan(family, site, QUICK, Pool())
    cases = []
    for local in rows.tolist():
        own = attempt(roughly, first_case, family, site, local, estimates[local])
        if sample:
            for k in sample.peaks(local, own, FIRST_PEAKS):
                own += attempt(roughly, sample.case, local, k)
        cases += own or [settle(Case(family, local, site), roughly)]
        cases[-1].differentiated()
    if objectives := [case for case in cases if case.is_objective]:
        max(objectives, key=lambda case: case.H).chi = 1.0
    return cases
