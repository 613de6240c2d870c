"""Decision rules, against the best polynomial approximations that Chebyshev's theorem gives."""

import math

import pyomo.environ as pyo
import pytest
from modelling import near, printed, proved, routes, solve
from pyomo.dae import ContinuousSet

import pyomo_robust as ro


def fit(target, **options):
    """The rule u(a, b) that stays nearest to the target, for a in [-1, 1] and b in [8, 12]."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Param(initialize=0, mutable=True), pyo.Param(initialize=10, mutable=True)
    m.u, m.error = pyo.Var(), pyo.Var()
    m.least = pyo.Objective(expr=m.error)
    m.U = ro.Box([m.a, m.b], half_width=[1, 2])
    m.close = ro.RobustConstraint(expr=abs(m.u - target(m.a, m.b)) <= m.error, uncertainty=m.U)
    on = [m.component(name) for name in options.pop("on")] if "on" in options else None
    m.later = ro.Adjustable(m.u, on=on, **options)
    return m


@routes
@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"order": 0}, 7),
        ({"order": 1}, 0),
        ({"on": "a"}, 4),
        ({"on": "b"}, 3),
        ({"on": ""}, 7),
        ({"order": 2, "on": "b"}, 3),
    ],
)
def test_a_rule_reads_only_what_it_is_given(options, error, counterpart):
    m = fit(lambda a, b: 3 * a + 2 * b, **options)
    assert proved(solve(m, counterpart))
    assert (m.error.value, m.u.value) == near((error, 20))


@pytest.mark.parametrize(("order", "error"), [(0, 1), (1, 0.25), (2, 0.25)])
def test_best_approximation_of_a_cube(order, error):
    m = fit(lambda a, b: a**3, order=order, on="a")
    assert proved(solve(m))
    assert m.error.value == near(error)
    assert m.later[m.u].linear.get(m.a, 0) == near(0.75 if order else 0, 1e-4)


def test_best_line_through_an_exponential():
    m = fit(lambda a, b: pyo.exp(a), on="a")
    solve(m)
    slope = math.sinh(1)
    assert m.error.value == near((math.cosh(1) - slope + slope * math.log(slope)) / 2)
    assert m.later[m.u].linear[m.a] == near(slope)


def test_a_quadratic_rule_is_read_and_evaluated():
    m = fit(lambda a, b: 1 + a * b - b**2 / 10, order=2)
    results = solve(m)
    rule = ro.decision_rule(m.u)
    assert rule is m.later[m.u] is results.rules[m.u]
    assert rule.constant == near(-9) == m.u.value
    assert rule.coefficients == near(
        {(): -9, (0,): 10, (1,): -2, (0, 0): 0, (0, 1): 1, (1, 1): -0.1}
    )
    for point in ([1, 9], {"a": 1, "b": 9}, pyo.ComponentMap([(m.b, 9), (m.a, 1)])):
        assert rule(point) == near(1.9)
    m.a = 0.5
    assert rule() == near(-4) == pyo.value(rule.expr)
    assert str(rule).startswith("u = ")
    for wrong in ([1], {"c": 1}, {0: 1}):
        with pytest.raises(ro.RobustModelError, match="'a', 'b'"):
            rule(wrong)


def test_there_is_no_rule_before_a_solve_or_after_fixing():
    m = fit(lambda a, b: a)
    with pytest.raises(ro.RobustModelError, match="'u' has no decision rule"):
        ro.decision_rule(m.u)
    solve(m)
    m.u.fix(0.5)
    solve(m)
    assert m.error.value == near(1.5)
    with pytest.raises(KeyError, match="no rule"):
        m.later[m.u]


def test_analyze_follows_the_rule_after_the_nominal_point_moves():
    m = fit(lambda a, b: a**3, on="a")
    solve(m)
    m.a = 1
    before = printed(m)
    result = ro.analyze(m)[m.close]
    assert result.value == near(8 - 1.5 - 0.25, 1e-4)
    with result.at_worst_case():
        assert (m.a.value, m.u.value) == near((2, 1.5), 1e-4)
    assert printed(m) == before
    solve(m)
    assert m.error.value == near(4 * (4 / 3) ** 0.5 * 2 / 3 / 2)


@routes
def test_bounds_of_an_adjustable_variable_hold_on_the_set(counterpart):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=5, mutable=True)
    m.base, m.peak, m.surplus = pyo.Var(), pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.base + 2 * m.peak)
    m.balance = pyo.Constraint(expr=m.surplus == m.base + m.peak - m.demand)
    ro.robustify(m, ro.Ball(m.demand, radius=2), m.base, m.peak, objective="worst_case")
    results = solve(m, counterpart)
    assert (m.base.value, results.robust[m.cost].value) == near((4, 10))
    assert [ro.decision_rule(m.peak)(demand) for demand in (3, 7)] == near([0, 3])


@routes
def test_an_equality_may_restrict_a_rule_of_order_zero(counterpart):
    m = fit(lambda a, b: a, order=0)
    m.tie = pyo.Constraint(expr=m.u + 2 * m.error == 5)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, counterpart)
    assert (m.u.value, m.error.value, m.dual[m.tie]) == near((1, 2, 1 / 3))


@routes
def test_rules_on_a_time_grid_that_is_discretised_later(counterpart):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.w = pyo.Param(initialize=1, mutable=True)
    m.u, m.error = pyo.Var(m.t), pyo.Var()
    m.least = pyo.Objective(expr=m.error)
    m.close = pyo.Constraint(m.t, rule=lambda m, t: abs(m.u[t] - t * m.w) <= m.error)
    ro.robustify(m, ro.Ball(m.w), adjustable=m.u)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    solve(m, counterpart)
    assert [ro.decision_rule(m.u[t]).linear[m.w] for t in m.t] == near(list(m.t))
