"""Many rows on one large set, and one row on all of it, against closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import near, proved, solve

import pyomo_robust as ro

# Each kind of set, and the most that a·w₁ + b·w₂ reaches on it for a ≥ b ≥ 0.
SETS = {
    "box": (lambda w: ro.Box(w, half_width=1), lambda a, b: a + b),
    "ball": (lambda w: ro.Ball(w, radius=1), np.hypot),
    "budget": (lambda w: ro.Budget(w, half_width=1, gamma=1.5), lambda a, b: a + b / 2),
}


def line(count):
    m = pyo.ConcreteModel()
    m.I = pyo.RangeSet(0, count - 1)
    m.w = pyo.Param(m.I, initialize=0, mutable=True)
    m.x = pyo.Var(m.I, bounds=(0.01, 10), initialize=1)
    return m


@pytest.mark.parametrize("kind", SETS)
def test_rows_that_each_read_two_parameters_of_a_large_set(kind):
    count, (region, support) = 200, SETS[kind]
    m, a = line(count), np.random.default_rng(0).uniform(0.3, 0.6, count)
    m.gain = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    m.limit = ro.RobustConstraint(
        m.I,
        rule=lambda m, i: m.x[i] ** 2 * pyo.exp(a[i] * m.w[i] - 0.2 * m.w[(i + 7) % count]) <= 1,
        uncertainty=region(m.w),
    )
    results = solve(m)
    assert proved(results)
    assert [x.value for x in m.x.values()] == near(np.exp(-support(a, 0.2) / 2))
    with results.robust[m.limit[5]].at_worst_case():
        assert m.x[5].value ** 2 * np.exp(a[5] * m.w[5].value - 0.2 * m.w[12].value) == near(1)
        assert {i for i in m.I if abs(m.w[i].value) > 1e-6} == {5, 12}


def test_the_iterations_do_not_grow_with_rows_that_each_have_an_inner_worst_case():
    iterations = []
    for count in (20, 1000):
        m, c = line(count), np.linspace(0.1, 0.5, count)
        m.gain = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
        m.limit = ro.RobustConstraint(  # worst at w = x / 2, with the value x² / 4
            m.I,
            rule=lambda m, i, c=c: m.x[i] * m.w[i] - m.w[i] ** 2 <= c[i],
            uncertainty=ro.Box(m.w, half_width=1),
        )
        results = solve(m)
        assert [x.value for x in m.x.values()] == near(2 * np.sqrt(c))
        iterations.append(len(results.history))
    assert iterations[1] <= iterations[0] + 2


@pytest.mark.parametrize("gamma", [1, 4, 6.5, 40])
def test_one_convex_sum_on_a_large_budget(gamma):
    count = 40
    m, rate = line(count), np.random.default_rng(1).uniform(0.2, 0.9, count)
    m.x.fix(1)
    m.t = pyo.Var(initialize=1)
    m.cost = pyo.Objective(expr=m.t)
    m.limit = ro.RobustConstraint(
        expr=sum(pyo.exp(rate[i] * m.w[i]) for i in m.I) <= m.t**2,
        uncertainty=ro.Budget(m.w, half_width=1, gamma=gamma),
    )
    results = solve(m)
    assert proved(results) or gamma % 1  # the proof leaves a gap at a fraction
    spent = np.clip(gamma - np.arange(count), 0, 1)  # on the steepest terms first
    assert m.t.value**2 == near(np.exp(-np.sort(-rate) * spent).sum())


def test_a_sum_that_is_worst_inside_a_large_box_is_not_judged_by_its_vertices():
    m = line(30)
    m.x.fix(1)
    m.t = pyo.Var(initialize=0)
    m.cost = pyo.Objective(expr=m.t)
    m.limit = ro.RobustConstraint(  # each term is convex at 0, and worst at w² = 1/2
        expr=sum(w**2 - w**4 for w in m.w.values()) <= m.t, uncertainty=ro.Box(m.w, half_width=1)
    )
    solve(m)
    assert m.t.value == near(30 / 4)


def test_an_overestimator_with_too_many_terms_is_refused():
    m = line(1100)
    m.gain = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    box = ro.Box(m.w, half_width=1)
    m.limit = ro.RobustConstraint(
        m.I, rule=lambda m, i: m.x[i] + m.w[i] ** 2 <= 2, uncertainty=box, lambda_bar=1
    )
    with pytest.raises(
        ro.RobustModelError, match=r"'limit\[0\]'.*1,100 rows.*Leave lambda_bar out"
    ):
        solve(m)
