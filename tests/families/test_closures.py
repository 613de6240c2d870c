"""Many rows with a few states each, against closed forms and against shared states."""

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import near, proved, solve

import pyomo_robust as ro
from pyomo_robust.families import size
from pyomo_robust.families.problem import Problem
from pyomo_robust.formulation.reader import formulate
from pyomo_robust.lower.cases import cases_at

COUNT = 48
LIMITS = np.linspace(1.0, 1.3, COUNT)


def units(params=2 * COUNT, count=COUNT):
    """Unit i has y + x y³ = feed, and its feed is 3 + 0.3 w_a + 0.4 w_b. So y falls with x."""
    m = pyo.ConcreteModel()
    m.I = pyo.RangeSet(0, count - 1)
    m.w = pyo.Param(range(params), initialize=0, mutable=True)
    m.x = pyo.Var(m.I, bounds=(0.01, 10), initialize=1)
    m.y, m.feed = pyo.Var(m.I, initialize=1), pyo.Var(m.I, initialize=3)

    @m.Constraint(m.I)
    def supply(m, i):
        return m.feed[i] == 3 + 0.3 * m.w[2 * i % params] + 0.4 * m.w[(2 * i + 1) % params]

    m.balance = pyo.Constraint(m.I, rule=lambda m, i: m.y[i] + m.x[i] * m.y[i] ** 3 == m.feed[i])
    m.limit = pyo.Constraint(m.I, rule=lambda m, i: m.y[i] <= float(LIMITS[i]))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m


def robust_families(problem):
    return [family for family in problem.families if not family.is_nominal]


# Each set, and the most feed on it. The first kinds have shadows of their own kind.
SETS = {
    "box": (lambda w: ro.Box(w, half_width=1), 3.7),
    "ball": (lambda w: ro.Ball(w, radius=1), 3.5),
    "budget": (lambda w: ro.Budget(w, half_width=1, gamma=1.5), 3.55),
}
ALL_SETS = SETS | {
    "intersection": (lambda w: ro.Ball(w, radius=1) & ro.Box(w, half_width=0.7), 3.49),
    "scenarios": (lambda w: ro.Scenarios(w, points=[[-1, 1], [0.5, 0.5], [1, 0]]), 3.35),
    "union": (lambda w: ro.Ball(w, radius=1) | ro.Box(w, half_width=0.8), 3.56),
}


@pytest.mark.parametrize(("region", "feed"), ALL_SETS.values(), ids=ALL_SETS)
def test_each_unit_is_sized_for_its_worst_feed(region, feed):
    check_sizes(region, feed, params=2)


@pytest.mark.parametrize(("region", "feed"), SETS.values(), ids=SETS)
def test_the_same_with_parameters_of_its_own(region, feed):
    check_sizes(region, feed, params=2 * COUNT)


def check_sizes(region, feed, params):
    m = units(params)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    ro.robustify(m, region(m.w), decisions=[m.x])
    assert all(family.closures for family in robust_families(Problem(formulate(m))))
    results = solve(m, start="given")
    assert [x.value for x in m.x.values()] == near((feed - LIMITS) / LIMITS**3)
    assert proved(results)
    assert [m.dual[c] for c in m.limit.values()] == near(2 / LIMITS**3 - 3 * feed / LIMITS**4)
    assert [m.dual[c] for c in m.balance.values()] == near(1 / LIMITS**3)
    assert m.feed[7].value == near(3)
    with results.robust[m.limit[7]].at_worst_case():
        assert (m.feed[7].value, m.y[7].value) == near((feed, LIMITS[7]))
        assert all(abs(c.slack()) < 1e-8 for c in m.balance.values())


def test_the_derivatives_are_those_of_the_shared_states():
    m, random = units(params=2), np.random.default_rng(0)
    for i in m.I:  # so that every block of the Hessian has entries, also across two decisions
        m.limit[i] = m.y[i] ** 2 * m.x[(i + 1) % COUNT] + pyo.sin(m.w[0] * m.feed[i]) <= 9
        m.x[i] = random.uniform(0.5, 2)
    ro.robustify(m, ro.Ball(m.w, radius=1), decisions=[m.x])
    local, t, found = random.integers(COUNT, size=20), random.uniform(-0.7, 0.7, (20, 2)), []
    weights = random.random(20)
    for plain in (False, True):
        problem = Problem(formulate(m), plain=plain)
        (family,) = robust_families(problem)
        assert family.shares_states is plain
        anchor = problem.anchor(family, problem.started(problem.values))
        cases = cases_at(anchor, family.domains[0], local, np.zeros(20, dtype=int), t)
        matrices = cases.gradient[0], *cases.curvature, cases.at.hessian(weights)
        found.append([cases.H, cases.gradient[1], *(each.dense() for each in matrices)])
    for own, shared in zip(*found):
        assert shared.any()
        np.testing.assert_allclose(own, shared, atol=1e-9)


def test_the_one_unit_whose_states_end_is_named():
    m = units()
    m.balance[29] = m.y[29] ** 2 == m.feed[29] - 2.5
    m.limit[29] = m.y[29] >= 0.1 * m.x[29]
    ro.robustify(m, ro.Box(m.w, half_width=1), decisions=[m.x])
    results = pyo.SolverFactory("scbp").solve(m, start="given")
    assert not pyo.check_optimal_termination(results)
    assert "limit[29]" in results.solver.message


def test_rows_that_need_many_states_keep_sharing_them():
    m = units()
    m.total = pyo.Constraint(expr=sum(m.y.values()) <= 52)
    ro.robustify(m, ro.Box(m.w, half_width=1), decisions=[m.x])
    shared = [f for f in robust_families(Problem(formulate(m))) if f.shares_states]
    assert [len(family.rows) for family in shared] == [1]
    solve(m, start="given")
    y = [max(np.roots([x.value, 0, 1, -3.7]).real) for x in m.x.values()]
    assert sum(y) == near(52) and (y <= LIMITS + 1e-6).all()


def test_too_many_points_with_shared_states_are_refused(monkeypatch):
    monkeypatch.setattr(size, "MOST_CASE_SENSITIVITIES", 50_000)
    m = units(params=40, count=20)
    ro.robustify(m, ro.Ball(m.w, radius=1), decisions=[m.x])
    with pytest.raises(ro.RobustModelError, match=r"'limit\[0\]' is one of 20 rows.*Mark fewer"):
        solve(m)
    assert m.x[0].value == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_spike_in_one_unit_is_not_proved_away(seed):
    m, random = units(), np.random.default_rng(seed)
    unit, place = int(random.integers(COUNT)), random.uniform(-0.8, 0.8)
    spike = 2 * pyo.exp(-(((m.w[2 * unit] - place) / 1e-3) ** 2))
    m.supply[unit] = m.feed[unit] == 3 + 0.4 * m.w[2 * unit + 1] + spike
    ro.robustify(m, ro.Box(m.w, half_width=1), decisions=[m.x])
    results = solve(m, start="given")
    is_safe = m.x[unit].value >= (5.4 - LIMITS[unit]) / LIMITS[unit] ** 3 - 1e-5
    assert is_safe or results.robust[m.limit[unit]].guarantee == "sampled"


def test_units_with_three_steady_states_each_keep_to_their_own():
    """y³ - 3y = x + w has a low and a high branch. The units start on each in turn."""
    m = pyo.ConcreteModel()
    m.I = pyo.RangeSet(0, COUNT - 1)
    m.w = pyo.Param(m.I, initialize=0, mutable=True)
    m.x = pyo.Var(m.I, bounds=(-1.5, 1.5), initialize=0)
    m.y = pyo.Var(m.I, initialize=lambda _, i: (-1) ** i * 3**0.5)
    m.steady = pyo.Constraint(m.I, rule=lambda m, i: m.y[i] ** 3 - 3 * m.y[i] == m.x[i] + m.w[i])
    m.limit = pyo.Constraint(m.I, rule=lambda m, i: m.y[i] <= (-1.5 if i % 2 else 1.9))
    m.gain = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    ro.robustify(m, ro.Box(m.w, half_width=0.3), decisions=[m.x])
    assert proved(solve(m))
    tops = np.resize([1.9, -1.5], COUNT)
    assert [x.value for x in m.x.values()] == near(tops**3 - 3 * tops - 0.3)
    assert [np.sign(y.value) for y in m.y.values()] == np.sign(tops).tolist()


def test_a_second_solve_and_an_analysis_follow_a_changed_limit():
    m = units()
    ro.robustify(m, ro.Ball(m.w, radius=1), decisions=[m.x])
    solve(m, start="given")
    m.limit[3] = m.y[3] <= 0.9
    assert ro.analyze(m)[m.limit[3]].value == near(LIMITS[3] - 0.9)
    solve(m, start="given")
    assert m.x[3].value == near(2.6 / 0.9**3)
