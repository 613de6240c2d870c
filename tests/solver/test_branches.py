"""Whole solves in which the states are hard to follow."""

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import near, proved, solve

import pyomo_robust as ro


def wave(shift, start=0.0):
    """sin(y - shift) = 0. Its roots lie π apart, and each moves as fast as the shift."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=0, mutable=True)
    m.x = pyo.Var(bounds=(-50, 50), initialize=0)
    m.y = pyo.Var(initialize=start)
    m.balance = pyo.Constraint(expr=pyo.sin(m.y - shift(m)) == 0)
    return m


SETS = {
    "scenarios": lambda p: ro.Scenarios([p], [[0], [3]]),
    "union": lambda p: ro.Box(p, half_width=0.1) | ro.Box(p, lower=2.8, upper=3),
    "box": lambda p: ro.Box(p, lower=0, upper=3),
}


@pytest.mark.parametrize("start", [0, np.pi])
@pytest.mark.parametrize("kind", SETS)
def test_the_branch_is_kept_on_the_way_to_a_far_point(kind, start):
    m = wave(lambda m: m.p**2, start)
    m.limit = pyo.Constraint(expr=m.y <= m.x)
    m.cost = pyo.Objective(expr=m.x)
    ro.robustify(m, SETS[kind](m.p), decisions=[m.x])
    solve(m)
    assert (m.x.value, m.y.value) == near((start + 9, start))
    assert ro.validate(m).violation_rate == 0
    m.x.set_value(start + 7)  # which only another branch would satisfy
    assert ro.validate(m).violation_rate > 0


def test_the_branch_is_kept_within_a_long_step():
    m = wave(lambda m: m.x**3 + m.x + m.p)
    m.limit = pyo.Constraint(expr=m.y <= 30.5)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    ro.robustify(m, ro.Box(m.p, half_width=0.5), decisions=[m.x])
    assert proved(solve(m))
    assert (m.x.value, m.y.value) == near((3, 30))


def test_a_scenario_beyond_a_fold_is_not_proved():
    """y³ - 3y = p from y = -√3: the branch ends at p = 2, and only another has a root at p = 3."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=0, mutable=True)
    m.x, m.y = pyo.Var(initialize=0), pyo.Var(initialize=-1.7)
    m.balance = pyo.Constraint(expr=m.y**3 - 3 * m.y == m.p)
    m.limit = pyo.Constraint(expr=m.y <= m.x)
    m.cost = pyo.Objective(expr=m.x)
    ro.robustify(m, ro.Scenarios([m.p], [[0], [3]]), decisions=[m.x])
    results = pyo.SolverFactory("scbp").solve(m)
    assert not pyo.check_optimal_termination(results)
    assert "ends at a fold" in results.solver.message and m.x.value == 0


@pytest.mark.parametrize("trace", [1e-4, 1e-12, 1e-25])
def test_a_trace_state_under_a_logarithm(trace):
    """log y = log(trace) - x p. A tangent leaves the domain as soon as x p rises by 1."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=2, mutable=True)
    m.x, m.y = pyo.Var(bounds=(0, 20), initialize=0.1), pyo.Var(initialize=trace)
    m.balance = pyo.Constraint(expr=pyo.log(m.y) == np.log(trace) - m.x * m.p)
    m.limit = pyo.Constraint(expr=m.y / trace <= 0.01)
    m.cost = pyo.Objective(expr=m.x)
    ro.robustify(m, ro.Box(m.p, half_width=1), decisions=[m.x])
    assert proved(solve(m))
    assert m.x.value == near(np.log(100), 1e-4)
    assert m.y.value / trace == pytest.approx(1e-4, rel=1e-3)


def test_a_start_beside_a_fold():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=1, mutable=True)
    m.x, m.y = pyo.Var(bounds=(0, 10), initialize=1 + 1e-8), pyo.Var(initialize=1e-4)
    m.balance = pyo.Constraint(expr=m.y**2 == m.x - m.p)
    m.limit = pyo.Constraint(expr=m.y >= 0.5)
    m.cost = pyo.Objective(expr=m.x)
    ro.robustify(m, ro.Box(m.p, half_width=0.2), decisions=[m.x])
    assert proved(solve(m))
    assert m.x.value == near(1.45)
