"""The first iterate: decisions at which the model can be evaluated, and first worst cases."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.families.family import Undefined
from pyomo_robust.families.problem import Problem
from pyomo_robust.families.realization import Realization
from pyomo_robust.lower.cases import Cases, cases_at, highest
from pyomo_robust.lower.linear import Linearised
from pyomo_robust.scbp.iterate import Iterate, check_defined
from pyomo_robust.scbp.tracking import started, tracks_all, widened
from pyomo_robust.search.lambdas import IntervalLambdas
from pyomo_robust.search.scan import QUICK, Scan
from pyomo_robust.solver.first.guesses import candidates
from pyomo_robust.solver.first.warm import recalled
from pyomo_robust.status import Condition, Stop, time_left

FIRST_PEAKS, FEW_ROWS = 4, 16  # peaks of a sample to climb from, for each of so few rows
SPARE_STARTS = {True: 6, False: 2}  # to try for a better one, if values are made up or not
POLE = 1e9  # an ascent that ends this far out of proportion has run up a pole
ESCAPES = (-0.1, 0.1, -0.7, 0.7, -4.0, 4.0, -30.0, 30.0)  # in units of the decisions' sizes

Start = tuple[Iterate, np.ndarray]


def start(problem: Problem) -> Start:
    """The first iterate, and its value vector at the nominal point.

    That is at the model's values or, if it is undefined there, at the next best guess.
    """
    first_error: EvaluationError | None = None
    made_up = bool(np.isnan(problem.values[problem.decisions]).any())
    fallback, spare = None, SPARE_STARTS[made_up]
    for guess in candidates(problem):
        time_left()
        try:
            iterate, values = _begin(problem, guess)
        except EvaluationError as error:
            first_error = first_error or error
            continue
        lower, upper = problem.states.bounds if made_up else (-np.inf, np.inf)
        states = values[problem.state_slots]
        sensible = ((states >= lower - 1e-6) & (states <= upper + 1e-6)).all()
        if sensible and not any(map(_is_steep, iterate.anchors.values())):
            return _defined_nearby(iterate, values) if iterate.undefined else (iterate, values)
        fallback, spare = fallback or (iterate, values), spare - 1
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


def _is_steep(realization: Realization) -> bool:
    slopes = (
        realization.gradient if realization.family.shares_states else realization.point.F_entries
    )
    return not np.isfinite(slopes).all()


def _roughly(cases: Cases) -> np.ndarray:
    """The accuracy for a first iterate, before anything is known of the steps."""
    return 1e-3 * np.abs(cases.gradient[1]).sum(axis=1) + 1e-7 * cases.magnitude


def _begin(problem: Problem, values: np.ndarray) -> Start:
    values = problem.started(values)
    realizations = IntervalLambdas(problem).set(
        [problem.anchor(f, values) for f in problem.families]
    )
    for realization in realizations:
        check_defined(realization)
    by_family, margins = dict(zip(problem.families, realizations)), np.zeros(len(problem.source))
    iterate = Iterate(problem, values[problem.x_slots], [], by_family, margins)
    if kept := recalled(problem, realizations):
        iterate = iterate.plus([iterate.settled(cases, _roughly) for cases in kept])
    else:
        iterate = iterate.plus(
            [cases for realization in realizations for cases in _first_cases(iterate, realization)]
        )
        if iterate.is_objective.any():
            worst = np.where(iterate.is_objective, iterate.H, -np.inf).argmax()
            iterate.note_multipliers(1.0 * (np.arange(len(iterate.H)) == worst))
    iterate = widened(iterate, _roughly).plus()
    for cases in iterate.batches:
        realization = by_family[cases.family]
        size = (np.abs(realization.point.F) + realization.sizes)[cases.local]
        for k in np.flatnonzero(cases.H > POLE * np.maximum(size, 1.0)).tolist():
            return replace(
                iterate, undefined=Undefined(cases.rows[k], cases.params(k), "has a pole")
            ), values
    return iterate, values


def _first_cases(iterate: Iterate, realization: Realization) -> list[Cases]:
    """Cases where the rows' linearisations are worst, and at the peaks of a quick sample."""
    family, problem = realization.family, iterate.problem
    needed = (problem.is_objective | problem.is_equality)[family.rows]
    if not len(local := np.flatnonzero((needed | tracks_all(family)) & ~family.has_chords)):
        return []
    found = started(iterate, Linearised(realization).cases(local), _roughly)
    if (
        family.is_cheap
        and not family.is_nominal
        and len(local) <= FEW_ROWS
        and not family.is_affine
    ):
        scan = Scan(realization, QUICK, problem.seed)
        peaks = scan.peaks(local, np.full(len(local), -np.inf), found, FIRST_PEAKS)
        found += started(iterate, scan.cases(*peaks), _roughly)
    if len(missing := local[np.isinf(highest(found, family)[local])]):
        domain = family.domains[0]
        middle = cases_at(realization, domain, missing, *domain.middle(len(missing)), strict=True)
        found.append(iterate.settled(middle.checked(), _roughly))
    return found


def _defined_nearby(iterate: Iterate, values: np.ndarray) -> Start:
    """A start nearby at which the rows are defined on their whole sets, or else this one.

    A function is steepest towards where it ends, so its gradient is the way to try.
    """
    problem, undefined, x = iterate.problem, iterate.undefined, iterate.x
    assert undefined
    realization = next(
        realization
        for family, realization in iterate.anchors.items()
        if undefined.row in family.rows
    )
    domain, local = (
        realization.family.domains[0],
        np.flatnonzero(undefined.in_states | (realization.family.rows == undefined.row)),
    )
    L_x = cases_at(realization, domain, local, *domain.middle(len(local))).gradient[0]
    size = np.maximum(np.abs(x), 1.0)
    way = np.nan_to_num(L_x.T @ np.ones(len(local))) * size
    for length in ESCAPES if way.any() else ():
        time_left()
        moved, step = values.copy(), length * size * way / np.abs(way).max()
        moved[problem.x_slots] = problem.within_bounds(x + step)
        with suppress(EvaluationError):
            if not (other := _begin(problem, moved))[0].undefined:
                return other
    return iterate, values
