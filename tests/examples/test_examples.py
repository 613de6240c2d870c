"""The shipped examples, each made robust by one call."""

import itertools

import modelling
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_robust as ro
from pyomo_robust.examples import flowsheet, knapsack, portfolio, pyomo_dae, reactor


def solve(m):
    results = modelling.solve(m)
    assert modelling.proved(results)
    return results


def resimulate(plain, decisions, params, points):
    """At each point: solve the plain model's equalities with Ipopt, and yield the worst excess."""
    for name, value in decisions.items():
        plain.find_component(name).fix(value)
    constraints = plain.component_data_objects(pyo.Constraint, active=True)
    limits = [constraint for constraint in constraints if not constraint.equality]
    for constraint in limits:
        constraint.deactivate()
    states = [v for v in plain.component_data_objects(pyo.Var) if not v.fixed]
    bounds = [(state.lb, state.ub) for state in states]
    for state in states:
        state.domain, state.bounds = pyo.Reals, (None, None)
    for point in points:
        for param, value in zip(params, point):
            param.set_value(float(value))
        pyo.assert_optimal_termination(pyo.SolverFactory("scbp_ipopt").solve(plain))
        excesses = [-constraint.slack() for constraint in limits]
        excesses += [lb - s.value for s, (lb, _) in zip(states, bounds) if lb is not None]
        excesses += [s.value - ub for s, (_, ub) in zip(states, bounds) if ub is not None]
        yield max(excesses)


def points_of(m):
    """The corners of the model's box, and some points inside."""
    region = m.robust.marks.uncertainty.pieces()[0].region
    inside = np.random.default_rng(0).uniform(region.lower, region.upper, (4, len(region.lower)))
    return [*itertools.product(*zip(region.lower, region.upper)), *inside]


def by_name(variables):
    return {variable.name: variable.value for variable in variables}


@pytest.mark.parametrize("order, cost", [(None, 10064.11), (0, 10064.11), (1, 9855.95)])
def test_reactor(order, cost):
    m = reactor.build(order)
    solve(m)
    assert pyo.value(m.cost) == pytest.approx(cost, abs=0.01)
    excesses = []
    for point in points_of(m):
        decisions, plain = by_name([m.V_hat, m.A, m.F1, m.T1]), reactor.nominal_model()
        if order:
            decisions |= {v.name: ro.decision_rule(v)(point) for v in (m.F1, m.T1)}
            assert decisions["T1"] <= 389 + 1e-6
            plain.T1.setub(None)
        excesses += resimulate(plain, decisions, [plain.k, plain.U], [point])
    assert max(excesses) == pytest.approx(0, abs=1e-5)


def test_a_quadratic_rule_is_at_least_as_good():
    m = reactor.build(2)
    modelling.solve(m)  # the rule is not unique, and the proof may not cross a 0/0 in the log-mean
    assert 9774.58 < pyo.value(m.cost) <= 9855.96
    assert ro.validate(m).violation_rate == 0


def test_reactor_without_start_values():
    m = reactor.build()
    for variable in m.component_data_objects(pyo.Var):
        variable.set_value(None)
    solve(m)
    assert pyo.value(m.cost) == pytest.approx(10064.11, abs=0.01)


@pytest.mark.parametrize(
    "n, kind, worst",
    [
        (150, "ball", 1.15),
        (1000, "ball", 1.15),
        (150, "budget", 1.1708896),
        (1000, "budget", 1.1813804),
    ],
)
def test_portfolios(n, kind, worst):
    m = portfolio.build(n, kind)
    assert solve(m).robust[m.total_return].value == pytest.approx(worst, abs=2e-7)


@pytest.mark.parametrize("gamma", [0, 1, 3, 12])
def test_knapsack_by_enumeration(gamma):
    packings = np.array(list(itertools.product([0, 1], repeat=len(knapsack.VALUES))))
    extra = -np.sort(-packings * knapsack.DEVIATIONS)[:, :gamma].sum(axis=1)
    fits = packings @ knapsack.WEIGHTS + extra <= knapsack.CAPACITY
    m = knapsack.build(gamma)
    solve(m)
    assert pyo.value(m.worth) == (packings[fits] @ knapsack.VALUES).max()
    assert [x.value for x in m.x.values()] in packings[fits].tolist()


def test_a_dae_model_from_pyomo():
    m, plain = pyomo_dae.build(), pyomo_dae.nominal_model()
    worst = solve(m).robust[m.J].value
    excesses, costs = [], []
    for excess in resimulate(plain, by_name(m.u.values()), [plain.a, plain.H], points_of(m)):
        excesses.append(excess)
        costs.append(pyo.value(plain.J))
    assert max(excesses) == pytest.approx(0, abs=1e-6)
    assert max(costs) == pytest.approx(worst, abs=1e-7)


def test_an_idaes_flowsheet():
    m, plain = flowsheet.build(), flowsheet.nominal_model()
    solve(m)
    decisions = by_name(flowsheet.decisions(m))
    excesses = list(resimulate(plain, decisions, flowsheet.uncertain(plain), points_of(m)))
    assert max(excesses) == pytest.approx(0, abs=1e-6)
