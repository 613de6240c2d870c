"""Ordinary models of many kinds give the right answer.

Each test runs three ways: by the exact counterpart, by the iteration, and in a nonlinear variant.
There `bend` disguises a term as a nonlinear one of the same value, so the answer is the same.
"""

import math
from operator import mul

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import bare, near, proved, solve, tank
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunction

import pyomo_robust as ro


class Way:
    def __init__(self, name):
        self.name = name

    def bend(self, term):
        return pyo.sinh(pyo.asinh(term)) if self.name == "curved" else term

    def solve(self, model, **options):
        results = solve(model, self.name != "iterated", **options)
        assert not results.robust or proved(results), results.solver.message
        return results


@pytest.fixture(params=["direct", "iterated", "curved"])
def way(request):
    return Way(request.param)


def test_the_parameter_is_a_fixed_variable(way):
    m = bare()
    m.k = pyo.Var([1, 2], within=pyo.NonNegativeReals)
    m.k.fix(2)
    m.c = pyo.Constraint(expr=way.bend(m.k[1]) * m.x + m.k[2] <= 8)
    results = way.solve(ro.robustify(m, ro.Box(m.k[1], half_width=1)))
    assert m.x.value == near(2) and results.robust[m.c].worst_case[m.k[1]] == near(3)
    assert m.k[1].fixed and m.k[1].value == 2


def test_the_parameter_is_indexed_with_a_default(way):
    m = bare()
    m.q = pyo.Param(["a", "b"], [1, 2], default=1, mutable=True)
    m.c = pyo.Constraint(expr=sum(way.bend(m.q[i]) for i in m.q) * m.x <= 12)
    way.solve(ro.robustify(m, ro.Ball(m.q, radius=1)))
    assert m.x.value == near(2)


@pytest.mark.parametrize("early", [True, False], ids=["before", "after"])
def test_the_parameter_lies_on_a_time_grid(way, early):
    m = bare()
    m.t = ContinuousSet(bounds=(0, 1))
    m.rain = pyo.Param(m.t, initialize=1, default=1, mutable=True)
    m.level = pyo.Var(m.t, bounds=(None, 3))
    m.rate = DerivativeVar(m.level)
    m.level[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == way.bend(m.rain[t]) * m.x)
    steps = [
        lambda: ro.robustify(m, ro.Ball(m.rain, radius=1), decisions=m.x),
        lambda: pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4),
    ]
    for step in steps if early else reversed(steps):
        step()
    results = solve(m, way.name != "iterated")
    assert m.x.value == near(3 / (1 + math.sqrt(4) / 4))
    assert len(results.robust[m.level[1]].worst_case) == 5


def test_blocks_and_derivative_bounds_that_discretisation_adds(way):
    m = bare()
    m.t = ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.t)
    m.rate = DerivativeVar(m.level, bounds=(None, 24))
    m.level[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == way.bend(m.p) * m.x)

    @m.Block(m.t)
    def stage(b, t):
        b.c = pyo.Constraint(expr=m.p * m.x <= 6 + 99 * abs(t - 0.5))

    ro.robustify(m, m.U, decisions=m.x)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    way.solve(m)
    assert m.x.value == near(2)
    m.stage[0.5].deactivate()
    way.solve(m)
    assert m.x.value == near(8)


def test_a_control_that_is_constant_on_each_element(way):
    m = bare()
    m.t = ContinuousSet(bounds=(0, 1))
    m.u, m.level = pyo.Var(m.t, bounds=(0, 9)), pyo.Var(m.t, bounds=(None, 6))
    m.rate = DerivativeVar(m.level)
    m.level[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == way.bend(m.p) * m.u[t])
    m.gain.set_value(m.level[1])
    collocation = pyo.TransformationFactory("dae.collocation")
    collocation.apply_to(m, nfe=2, ncp=3)
    collocation.reduce_collocation_points(m, var=m.u, ncp=1, contset=m.t)
    way.solve(ro.robustify(m, m.U, decisions=m.u))
    assert (m.level[1].value, m.u[0.5].value + m.u[1].value) == near((4, 4))


def test_the_parameter_has_units(way):
    pytest.importorskip("pint")
    u, m = pyo.units, pyo.ConcreteModel()
    m.time = pyo.Var(units=u.s, bounds=(0 * u.s, 1 * u.min))
    m.speed = pyo.Param(initialize=2, units=u.m / u.s)
    m.longest = pyo.Objective(expr=m.time, sense=pyo.maximize)
    m.c = pyo.Constraint(expr=u.convert(m.speed * m.time, u.km) <= 0.006 * u.km)
    m.d = pyo.Constraint(expr=way.bend(m.speed * u.s / u.m) * m.time <= 7 * u.s)
    way.solve(ro.robustify(m, ro.Box(m.speed, half_width=100 * u.cm / u.s)))
    assert m.time.value == near(2, 1e-4)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.NonNegativeReals])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_parameter_is_only_in_a_bound(way, sense, domain):
    m = bare()
    m.gain.sense, m.x.domain = sense, domain
    m.x.bounds = (way.bend(m.p) - 2, way.bend(m.p) + 4)
    results = way.solve(ro.robustify(m, m.U))
    assert m.x.value == near(1 if sense == pyo.minimize else 5)
    assert results.robust[m.x].value == near(0)


def test_a_variable_that_is_in_nothing_but_its_bounds(way):
    m = bare()
    m.z = pyo.Var(bounds=(way.bend(m.p), 5), initialize=2)
    way.solve(ro.robustify(m, m.U))
    assert 3 - 1e-6 <= m.z.value <= 5


def test_zeros_in_a_matrix_are_no_dependence(way):
    m = bare()
    m.y, m.z = pyo.Var(bounds=(None, 6)), pyo.Var()
    columns, A, b = [m.x, m.y, m.z, way.bend(m.p)], [[1, -1, 0, 1], [1, 0, 1, 0]], [0, 4]
    m.c = pyo.Constraint([0, 1], rule=lambda m, i: sum(map(mul, A[i], columns)) == b[i])
    way.solve(ro.robustify(m, m.U, decisions=[m.x, m.z]))
    assert (m.x.value, m.y.value, m.z.value) == near((3, 5, 1))


def test_a_bound_that_is_undefined_at_the_nominal_point(way, caplog):
    m = bare()
    m.p = 0
    m.x.setub(6 / way.bend(m.p))
    way.solve(ro.robustify(m, ro.Box(m.p, lower=1, upper=3)))
    assert m.x.value == near(2) and not caplog.records


def test_the_domain_of_a_state_is_robust(way):
    m = bare()
    m.left = pyo.Var(within=pyo.NonNegativeReals)
    m.balance = pyo.Constraint(expr=m.left == 6 - way.bend(m.p) * m.x)
    results = way.solve(ro.robustify(m, m.U, decisions=m.x))
    assert (m.x.value, m.left.value, results.robust[m.left].value) == near((2, 2, 0))


def test_no_objective(way):
    m = bare()
    m.del_component(m.gain)
    m.c = pyo.Constraint(expr=(4, way.bend(m.p) * m.x, 15))
    way.solve(ro.robustify(m, m.U, objective="worst_case"))
    assert 4 - 1e-6 <= m.x.value <= 5 + 1e-6


def test_inactive_parts_are_left_out(way):
    m = tank()
    m.balance.set_value(m.y == way.bend(m.p) * m.x)
    m.other = pyo.Objective(expr=m.x)
    m.off = pyo.Block()
    m.off.v = pyo.Var(within=pyo.Binary)
    m.off.c = pyo.Constraint(expr=pyo.floor(m.p) * m.x == m.off.v)
    m.off.design = ro.Decisions(m.y)
    m.off.r = ro.RobustConstraint(expr=m.y <= 1, uncertainty=m.U)
    m.other.deactivate()
    m.off.deactivate()
    way.solve(ro.robustify(m, m.U, decisions=m.x))
    assert m.x.value == near(2) and m.off.v.value is None


def test_named_expressions_and_references(way):
    m = bare()
    m.b = pyo.Block([1, 2])
    for i, b in m.b.items():
        b.k, b.y = pyo.Param(initialize=i, mutable=True), pyo.Var(bounds=(0, 9))
        b.flow = pyo.Expression(expr=way.bend(b.k) * m.x)
        b.balance = pyo.Constraint(expr=b.y == b.flow)
    m.k, m.y, m.balance = (pyo.Reference(s) for s in (m.b[:].k, m.b[:].y, m.b[:].balance))
    m.total, m.cap = pyo.Expression(expr=m.y[1] + m.y[2]), pyo.Expression(expr=10)
    m.c = pyo.Constraint(expr=m.total <= m.cap)
    results = way.solve(ro.robustify(m, ro.Box(m.k, half_width=1), decisions=pyo.Reference(m.x)))
    assert m.x.value == near(2) and results.robust[m.y].value == near(0)


@pytest.mark.parametrize(("sense", "expected"), [(pyo.minimize, 2), (pyo.maximize, 4)])
def test_ranged_constraints_without_start_values(way, sense, expected):
    m = tank()
    m.x.value = m.y.value = None
    m.x.bounds, m.gain.sense = (None, None), sense
    m.balance.set_value(m.y == way.bend(m.p) * m.x)
    m.limit.set_value((2, m.y, 12))
    way.solve(ro.robustify(m, m.U, decisions=m.x))
    assert (m.x.value, m.y.value) == near((expected, 2 * expected))


def series(values):
    return pytest.importorskip("pandas").Series(values)


# Each set is in q = (1, 2), with the largest q[a] + 2 q[b] on it.
SETS = {
    "point-ball": (lambda q: ro.Ball(q, radius=0), 5),
    "point-box": (lambda q: ro.Box(q, lower=[2, 2], upper=[2, 2]), 6),
    "point-scenario": (lambda q: ro.Scenarios(q, points=[[3, 1]]), 5),
    "flat-box": (lambda q: ro.Box(q, half_width=[0, 1]), 7),
    "flat-ellipsoid": (lambda q: ro.Ellipsoid(q, covariance=[[1, 1], [1, 1]]), 8),
    "small": (lambda q: ro.Ball(q, radius=0.01), 5 + 0.01 * math.sqrt(5)),
    "numpy": (lambda q: ro.Ball(q, center=np.array([2, 3]), radius=np.float32(0.5)), 8 + 1.25**0.5),
    "pandas": (lambda q: ro.Box(q, half_width=series({"b": 1.0, "a": 0.5})), 7.5),
    "edge": (lambda q: ro.Box(q, lower=[0, 1], upper=[1, 2]), 5),
    "ball-edge": (lambda q: ro.Ball(q, center=[2, 2]), 6 + math.sqrt(5)),
    "outside": (lambda q: ro.Box(q, lower=[0, 0.5], upper=[0.5, 1]), 2.5),
}


@pytest.mark.parametrize("name", SETS)
def test_odd_sets(way, name):
    make, largest = SETS[name]
    m = tank()
    m.q = pyo.Param(["a", "b"], initialize={"a": 1, "b": 2}, mutable=True)
    m.balance.set_value(m.y == way.bend(m.q["a"] + 2 * m.q["b"]) * m.x)
    way.solve(ro.robustify(m, make(m.q), decisions=m.x))
    assert (m.x.value, m.y.value) == near((6 / largest, 30 / largest))


def test_two_constraints_with_different_sets(way):
    m = bare()
    m.z, m.q = pyo.Var(), pyo.Param(initialize=1, mutable=True)
    m.gain.set_value(m.x + m.z)
    m.c = ro.RobustConstraint(expr=way.bend(m.p) * m.x <= 6 * m.q, uncertainty=m.U)
    wider = ro.Ball(m.p, radius=2) * ro.Box(m.q, relative=0.5)
    m.d = ro.RobustConstraint(expr=way.bend(m.p) * m.z <= 8 * m.q, uncertainty=wider)
    results = way.solve(m)
    assert (m.x.value, m.z.value) == near((2, 1))
    assert m.q not in results.robust[m.c].worst_case


@pytest.mark.parametrize("scale", [1e-9, 1e-4, 1e4, 1e9])
@pytest.mark.parametrize("scaled", ["parameter", "decision", "state", "objective", "constraint"])
def test_magnitudes(way, scaled, scale):
    p, x, y, gain, c = (
        scale if scaled == name else 1
        for name in ("parameter", "decision", "state", "objective", "constraint")
    )
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=2 * p, mutable=True)
    m.x, m.y = pyo.Var(bounds=(0, 10 * x), initialize=x), pyo.Var(initialize=y)
    m.gain = pyo.Objective(expr=gain * m.x / x, sense=pyo.maximize)
    m.balance = pyo.Constraint(expr=m.y == y * way.bend(m.p / p) * m.x / x)
    m.limit = pyo.Constraint(expr=c * m.y <= 6 * c * y)
    solve(ro.robustify(m, ro.Box(m.p, relative=0.5), decisions=m.x), way.name != "iterated")
    assert (m.x.value / x, m.y.value / y) == near((2, 4))


@pytest.mark.parametrize("named", [False, True])
def test_an_expression_thousands_of_levels_deep(way, named):
    m, depth = bare(), 3000
    m.e = pyo.Expression(range(depth))
    load = way.bend(m.p) * m.x
    for k in range(depth):
        load = m.e.add(k, 0.9999 * load + 1e-4) if named else 0.9999 * load + 1e-4
    m.c = pyo.Constraint(expr=load <= 6)
    solve(ro.robustify(m, m.U), way.name != "iterated")
    assert m.x.value == near((5 / 0.9999**depth + 1) / 3)


def test_constraints_without_decisions_or_without_uncertainty(way):
    m = bare()
    m.limit = pyo.Param(initialize=4, mutable=True)
    m.given = ro.RobustConstraint(expr=way.bend(m.p) <= m.limit, uncertainty=m.U)
    m.certain = ro.RobustConstraint(expr=way.bend(m.x) <= 7, uncertainty=m.U)
    results = way.solve(m)
    assert (m.x.value, results.robust[m.given].value) == near((7, -1))
    assert results.robust[m.certain].value == near(0)
    m.limit = 2.5
    results = pyo.SolverFactory("scbp").solve(m, counterpart=way.name != "iterated")
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "'given'" in results.solver.message


def test_no_decisions_at_all(way):
    m = tank()
    m.x.fix(1.5)
    m.balance.set_value(m.y == way.bend(m.p) * m.x)
    results = way.solve(ro.robustify(m, m.U, decisions=[]))
    assert (m.y.value, results.robust[m.limit].value) == near((3, -1.5))


@pytest.mark.parametrize("why", ["always", "at the optimum"])
def test_a_state_on_its_bound_for_the_whole_set(way, why):
    m = tank()
    m.leak = pyo.Var(within=pyo.NonNegativeReals, initialize=1)
    m.valve = pyo.Var(bounds=(-1, 1), initialize=0.5)
    m.gain.set_value(m.x - m.valve)
    m.leaking = pyo.Constraint(expr=m.leak == way.bend(m.p) * m.valve)
    if why == "always":
        m.valve.fix(0)
    way.solve(ro.robustify(m, m.U, decisions=[m.x, m.valve]))
    assert (m.x.value, m.leak.value) == near((2, 0))


@pytest.mark.parametrize("terms", [1, 4])
def test_abs_below_a_variable(way, terms):
    m = bare()
    m.t = pyo.Var()
    m.gain.set_value(-m.t)
    error = sum(abs(m.x - way.bend(m.p) - k / 10) for k in range(terms))
    m.c = pyo.Constraint(expr=error / terms <= m.t)
    results = way.solve(ro.robustify(m, m.U))
    assert (m.x.value, m.t.value) == near((2 + (terms - 1) / 20, 1))
    assert sorted(point[m.p] for point in results.robust[m.c].worst_cases) == near([1, 3])


def test_a_sum_of_abs_in_the_objective(way):
    m = bare()
    m.z = pyo.Var(range(4))
    m.gain.set_value(-sum((k + 1) * abs(m.z[k] - 1) for k in m.z))
    m.c = pyo.Constraint(expr=way.bend(m.p) * sum(m.z.values()) <= 6)
    way.solve(ro.robustify(m, m.U))
    assert [z.value for z in m.z.values()] == near([-1, 1, 1, 1])


def test_a_condition_or_a_function_of_constants(way):
    m = tank()
    m.mode = pyo.Param(initialize=1.5, mutable=True)
    m.double = pyo.ExternalFunction(lambda a: 2 * a)
    factor = pyo.Expr_if(m.mode >= 1, way.bend(m.p), 2 * way.bend(m.p))
    m.balance.set_value(m.y == factor * m.x * pyo.ceil(m.mode) / m.double(m.mode))
    way.solve(ro.robustify(m, m.U, decisions=m.x))
    assert m.x.value == near(3)
    m.mode = 0.5
    way.solve(m)
    assert m.x.value == near(1)


def test_a_mutable_exponent_with_a_negative_base():
    m = bare()
    m.n = pyo.Param(initialize=2, mutable=True)
    m.c = pyo.Constraint(expr=(m.x - 4 * m.p) ** m.n <= 25)
    assert proved(solve(ro.robustify(m, m.U)))
    assert m.x.value == near(9)


def test_a_disjunction_after_big_m():
    m = bare()
    m.choice = Disjunction(expr=[[m.p * m.x <= 6], [m.x <= 2 * m.p + 0.5]])
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=100)
    solve(ro.robustify(m, m.U))
    assert m.x.value == near(2.5)
    assert m.choice.disjuncts[1].indicator_var.value
