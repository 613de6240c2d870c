"""An uncertain equality that no state absorbs holds on the whole set."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import bare, near, routes, solve, tank
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import linprog

import pyomo_robust as ro


def model(nominal, *variables):
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(len(nominal)), initialize=dict(enumerate(nominal)), mutable=True)
    for name in variables:
        m.add_component(name, pyo.Var(bounds=(-20, 20), initialize=1))
    return m


def nearest_to(m, **targets):
    m.cost = pyo.Objective(expr=sum((m.component(k) - v) ** 2 for k, v in targets.items()))


@routes
def test_a_rule_written_by_hand(counterpart):
    """Stock s and purchases a + b p meet the demand p just if b = 1 and a = -s."""
    m = model([6], "s", "a", "b")
    m.meet = pyo.Constraint(expr=m.s + m.a + m.b * m.p[0] == m.p[0])
    m.no_sales = pyo.Constraint(expr=m.a + m.b * m.p[0] >= 0)
    m.most = pyo.Objective(expr=m.s, sense=pyo.maximize)
    solve(ro.robustify(m, ro.Box(m.p, 4, 9)), counterpart)
    assert [m.s.value, m.a.value, m.b.value] == near([4, -4, 1])


def test_coefficients_that_are_nonlinear_in_the_decisions():
    m = model([1], "x", "y", "z")
    p = m.p[0]
    m.c = ro.RobustConstraint(
        expr=p**2 * (pyo.exp(m.x) - 2) + (p + 1) * m.y**3 == 8 * p + m.z, uncertainty=ro.Ball(p)
    )
    nearest_to(m, x=0, y=0, z=0)
    solve(m)
    assert [m.x.value, m.y.value, m.z.value] == near([math.log(2), 2, 8])


@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_rule_that_the_coefficients_force_to_be_constant(order):
    """(p - x) (y - 2) = 0 needs y = 2 everywhere, and then the second part needs x² = 9."""
    m = model([1], "x", "y")
    p = m.p[0]
    m.c = pyo.Constraint(expr=p * (p - m.x) * (m.y - 2) + m.x**2 == 9)
    nearest_to(m, x=2, y=0)
    ro.robustify(m, ro.Box(p, 0.5, 2), [m.x], m.y, order)
    solve(m)
    rule = ro.decision_rule(m.y)
    assert [m.x.value, rule({p.name: 0.5}), rule({p.name: 2})] == near([3, 2, 2])


def test_an_external_function_of_the_decisions_is_one_factor():
    m = bare()
    m.cube = pyo.ExternalFunction(lambda a: a**3, gradient=lambda a, fixed: [3 * a[0] ** 2])
    m.c = ro.RobustConstraint(expr=m.p * m.cube(m.x) == 8 * m.p, uncertainty=m.U)
    solve(m)
    assert m.x.value == near(2)


def test_a_flat_set_asks_for_less():
    """On the segment p0 + p1 = 1, x p0 + y p1 = z needs only x = y = z."""
    m = model([0.5, 0.5], "x", "y", "z")
    segment = ro.Ellipsoid(m.p, covariance=[[0.1, -0.1], [-0.1, 0.1]])
    m.c = ro.RobustConstraint(expr=m.x * m.p[0] + m.y * m.p[1] == m.z, uncertainty=segment)
    nearest_to(m, x=1, y=2, z=6)
    solve(m)
    assert [m.x.value, m.y.value, m.z.value] == near([3, 3, 3])


def test_any_function_holds_point_by_point_on_scenarios():
    m = model([0.3], "x", "y", "z")
    points = [0.0, 1.0]
    m.c = pyo.Constraint(expr=m.x * pyo.sin(m.p[0]) + m.y == pyo.exp(m.p[0]))
    nearest_to(m, x=0, y=0, z=4)
    solve(ro.robustify(m, ro.Scenarios(m.p, [[p] for p in points]), decisions=[m.x, m.y, m.z]))
    assert [m.x.value, m.y.value] == near([(math.e - 1) / math.sin(1), 1])


def test_any_other_function_is_refused():
    m = model([0.3], "x")
    m.c = pyo.Constraint(expr=pyo.sin(m.p[0] * m.x) == 0)
    with pytest.raises(ro.RobustModelError, match="'c' .* no state can absorb .* not a polynomial"):
        ro.robustify(m, ro.Ball(m.p))


@routes
def test_an_equality_that_cannot_hold_is_infeasible(counterpart, caplog):
    m = bare()
    m.c = pyo.Constraint(expr=m.x == m.p)
    results = pyo.SolverFactory("scbp").solve(ro.robustify(m, m.U), counterpart=counterpart)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "'c' cannot hold on the whole set" in caplog.text


def test_forgotten_decisions_are_warned_of_and_can_be_supplied(caplog):
    m = tank()
    solve(ro.robustify(m, m.U))
    assert m.x.value == near(0) and "'balance'" in caplog.text and "decisions=" in caplog.text
    caplog.clear()
    solve(ro.robustify(m, m.U, decisions=m.x))
    assert m.x.value == near(2) and not caplog.text


def test_a_parameter_that_cannot_move_is_no_uncertainty(caplog):
    m = model([1, 2], "x", "y")
    m.root = pyo.Constraint(expr=pyo.exp(m.p[1] * m.y) == 5)
    m.above = pyo.Constraint(expr=m.x >= m.p[0] * m.y)
    m.cost = pyo.Objective(expr=m.x)
    solve(ro.robustify(m, ro.Box(m.p, [0, 2], [3, 2])))
    assert m.x.value == near(3 * math.log(5) / 2) and not caplog.text


def test_a_condition_on_a_state_that_the_uncertainty_does_not_reach():
    m = tank()
    m.u, m.v = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.square = pyo.Constraint(expr=m.v == m.u**2 + m.x)
    m.target = pyo.Constraint(expr=m.v == 11)
    solve(ro.robustify(m, m.U, decisions=[m.x, m.u]))
    assert [m.x.value, m.u.value] == near([2, 3])


def dispatch(through_a_state):
    m = model([5])
    m.g = pyo.Var([0, 1, 2], bounds=(0, 4))
    m.cost = pyo.Objective(expr=m.g[0] + 2 * m.g[1] + 5 * m.g[2])
    supply = sum(m.g.values())
    if through_a_state:
        m.line = pyo.Var()
        m.feed = pyo.Constraint(expr=2 * m.line == 2 * supply)
        supply = m.line
    m.balance = pyo.Constraint(expr=supply == m.p[0])
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@routes
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("through_a_state", [False, True])
def test_adjustable_variables_meet_a_balance(through_a_state, order, counterpart):
    """At the highest demand, 9, the units cost 4 + 8 + 5, and the last one sets the price."""
    m = dispatch(through_a_state)
    ro.robustify(m, ro.Box(m.p, 3, 9), [], m.g, order, objective="worst_case")
    assert solve(m, counterpart).robust[m.cost].value == near(17)
    for demand in (3, 4.4, 9):
        assert sum(ro.decision_rule(g)([demand]) for g in m.g.values()) == near(demand)
    assert m.dual[m.balance] == near(5, 1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_random_balances_against_a_program_over_the_corners(seed):
    """An affine function is zero, or within bounds, on a box just if it is so at the corners."""
    rng = np.random.default_rng(seed)
    A, B, price = rng.normal(size=(2, 4)), rng.normal(size=(2, 2)), rng.normal(size=4)
    m = model([0, 0])
    m.g = pyo.Var(range(4), bounds=(-9, 9))
    m.balance = pyo.Constraint(
        range(3),  # the third repeats the first
        rule=lambda m, i: A[i % 2] @ list(m.g.values()) == B[i % 2] @ list(m.p.values()),
    )
    m.cost = pyo.Objective(expr=price @ list(m.g.values()))
    solve(ro.robustify(m, ro.Box(m.p, -1, 1), adjustable=m.g))

    corners = [(a, b) for a in (-1, 1) for b in (-1, 1)]
    at = [np.kron([1, *corner], np.eye(4)) for corner in corners]
    reference = linprog(
        np.kron([1, 0, 0], price),
        np.vstack(at + [-g for g in at]),
        np.full(32, 9),
        np.vstack([A @ g for g in at]),
        np.concatenate([B @ corner for corner in corners]),
        bounds=(None, None),
    )
    assert pyo.value(m.cost) == near(reference.fun)


def test_analysis_sees_a_design_that_misses_the_balance():
    m = dispatch(through_a_state=False)
    for g in m.g.values():
        g.value = 5 / 3
    ro.robustify(m, ro.Box(m.p, 3, 9), [], m.g, objective="worst_case")
    assert ro.analyze(m)[m.balance].value == near(4)
    assert ro.validate(m, samples=50).violation_rate == 1
    solve(m)
    assert ro.analyze(m)[m.balance].value == near(0)
    assert ro.validate(m, samples=50).violation_rate == 0


@pytest.mark.parametrize("name", ["robust.counterpart", "robust.linearize"])
def test_transformations_keep_the_balance(name):
    m = dispatch(through_a_state=False)
    ro.robustify(m, ro.Box(m.p, 3, 9), [], m.g, objective="worst_case")
    pyo.TransformationFactory(name).apply_to(m)
    solve(m)
    assert pyo.value(next(m.component_data_objects(pyo.Objective, active=True))) == near(17, 1e-4)


@pytest.mark.parametrize("declared_first", [False, True])
def test_the_one_equation_too_many_is_named(declared_first):
    m = model([1])
    m.t = ContinuousSet(bounds=(0, 1))
    m.thrust, m.speed = pyo.Var(m.t, initialize=1), pyo.Var(m.t, initialize=0)
    m.slope = DerivativeVar(m.speed)
    m.speed[0].fix(0)
    parts = {
        "motion": pyo.Constraint(m.t, rule=lambda m, t: m.slope[t] == m.thrust[t] - m.p[0]),
        "finish": pyo.Constraint(expr=m.speed[1] == 3),
    }
    for name in sorted(parts, reverse=not declared_first):
        m.add_component(name, parts[name])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10, ncp=2)
    with pytest.raises(ro.RobustModelError, match="^The equality 'finish' is one too many"):
        ro.robustify(m, ro.Ball(m.p), decisions=m.thrust)
