"""What `solve_directly` takes, what it reports, and how it copes with awkward numbers."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import printed

import pyomo_robust as ro
from pyomo_robust.counterpart.route import solve_directly
from pyomo_robust.examples import knapsack, paper, portfolio, rope
from pyomo_robust.formulation.reader import formulate


def direct(m, *arguments):
    return solve_directly(formulate(m), *arguments)


def solution(m, *arguments):
    found = solve_directly(formulation := formulate(m), *arguments)
    assert found.status == "optimal", found.message
    return {v.name: x for v, x in zip(formulation.decisions, found.x)}


def plane(rule, objective=lambda m: -m.x - m.y, shape=ro.Ball, **options):
    m = pyo.ConcreteModel()
    m.w = pyo.Param(range(2), initialize=0.0, mutable=True)
    m.x, m.y = pyo.Var(), pyo.Var()
    size = {"radius" if shape is ro.Ball else "half_width": 0.5}
    m.limit = ro.RobustConstraint(expr=rule(m), uncertainty=shape(m.w, **size), **options)
    m.cost = pyo.Objective(rule=objective)
    return m


def tilted(m, bound=1.0):
    return (1 + m.w[0]) * m.x + (1 + m.w[1]) * m.y <= bound


TILTED = 1 / (2 + 0.5 * 2**0.5)


@pytest.mark.parametrize(
    "build",
    [
        lambda: rope.build(springs=2, elements=10, points=1),
        paper.parabola,
        paper.wave,
        lambda: plane(tilted, lambda_bar=0.0),
        lambda: plane(tilted, objective=lambda m: -(m.x**2)),
        lambda: plane(tilted, objective=lambda m: m.x * m.y),
        lambda: plane(lambda m: m.w[0] * m.x**2 <= 1),
        lambda: plane(lambda m: m.w[0] * m.w[1] <= m.x),
    ],
)
def test_other_models_are_left_to_the_iteration(build):
    assert direct(build()) is None


@pytest.mark.parametrize(
    "equation",
    [
        lambda m: (2 + m.w[0]) * m.y == m.x,
        lambda m: m.y - m.y == m.x + m.w[0],
        lambda m: m.y == m.x**2 + m.w[0],
    ],
)
def test_states_must_be_linear_and_determined(equation):
    m = plane(lambda m: m.y <= 1)
    m.decisions, m.state = ro.Decisions(m.x), pyo.Constraint(rule=equation)
    assert direct(m) is None


def test_cones_go_only_to_solvers_that_are_good_at_them():
    assert direct(plane(tilted), "ipopt") is direct(plane(tilted), "highs") is None
    for name in ("ipopt", "highs"):
        found = solution(plane(tilted, shape=ro.Box), name)
        assert found["x"] + found["y"] == pytest.approx(2 / 3, abs=1e-8)


def test_a_cone_that_the_user_wrote():
    m = plane(lambda m: m.w[0] + 1 <= m.x, objective=lambda m: m.y)
    m.y.setlb(0)
    m.cone = pyo.Constraint(expr=m.x**2 + 4 <= m.y**2)
    assert solution(m) == pytest.approx({"x": 1.5, "y": 2.5})


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_infeasible_is_told_from_unbounded(domain):
    m = plane(lambda m: m.w[0] <= m.x, objective=lambda m: -m.y)
    m.x.domain = domain
    assert direct(m).status == "unbounded"
    m.cap = pyo.Constraint(expr=m.x <= 0.4)
    assert direct(m).status == "infeasible"
    assert np.isnan(direct(m).x).all()


def test_rows_without_decisions_and_decisions_without_rows():
    m = plane(lambda m: m.w[0] + 0 * m.x <= 0.5, objective=lambda m: 3)
    m.x.set_value(7)
    assert solution(m) == {"x": 7}
    assert direct(plane(lambda m: m.w[0] <= 0.49)).status == "infeasible"


def test_no_time_left():
    assert direct(plane(tilted), None, 0).status == "time_limit"


def test_the_model_is_not_touched():
    m = portfolio.build(5)
    before = printed(m)
    assert direct(m).status == "optimal"
    assert printed(m) == before


def test_multipliers_are_the_slopes_of_the_optimal_value():
    def build(shifts):
        m = plane(tilted, objective=lambda m: (m.x - 3) ** 2 - m.y)
        m.s, m.v = pyo.Var(), pyo.Var()
        m.limit.set_value(m.s + shifts[0] <= 1e3)
        m.decisions = ro.Decisions(m.x, m.y, m.v)
        m.state = pyo.Constraint(expr=2e-3 * m.s + shifts[1] == tilted(m).arg(0) + m.v)
        m.tie = pyo.Constraint(expr=m.v + shifts[2] == 0.1 * m.x)
        return m

    def optimum(shifts):
        found = solution(build(shifts))
        return (found["x"] - 3) ** 2 - found["y"]

    slopes = [(optimum(step) - optimum(-step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    found = direct(build([0, 0, 0]))
    assert found.multipliers == pytest.approx([1, slopes[0], slopes[2]], rel=1e-4)
    assert found.equation_multipliers == pytest.approx([slopes[1]], rel=1e-4)


@pytest.mark.parametrize("size", [1e-9, 1e-4, 1, 1e9])
@pytest.mark.parametrize("cost", [1e-9, 1e9])
@pytest.mark.parametrize("bound", [None, 1e12])
def test_magnitudes_and_loose_bounds(size, cost, bound):
    m = plane(lambda m: tilted(m, size), objective=lambda m: -cost * (m.x + m.y))
    if bound:
        m.x.bounds = m.y.bounds = (-bound, bound)
    x, y = solution(m).values()
    assert (x + y) / size == pytest.approx(2 * TILTED, rel=1e-8)
    assert x + y + 0.5 * np.hypot(x, y) - size <= min(1e-6, 1e-8 * size)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_a_narrow_miss_is_infeasible_in_any_units(size):
    m = plane(lambda m: tilted(m, size))
    m.x.bounds = m.y.bounds = (1.001 * TILTED * size, None)
    assert direct(m).status == "infeasible"


def test_a_large_penalty_does_not_hide_a_small_cost():
    m = plane(tilted)
    m.p = pyo.Var(bounds=(0, None))
    m.limit.set_value(tilted(m, 1 + m.p))
    m.cost.set_value(1e9 * m.p - 1e-6 * (m.x + m.y))
    assert solution(m) == pytest.approx({"x": TILTED, "y": TILTED, "p": 0}, abs=1e-5)


@pytest.mark.parametrize("shared", [True, False])
def test_a_thousand_robust_rows(shared):
    n = 1000
    m = pyo.ConcreteModel()
    m.w = pyo.Param(range(n), initialize=1.0, mutable=True)
    m.x = pyo.Var(range(n))
    m.limit = ro.RobustConstraint(
        range(n),
        rule=lambda m, i: m.w[i] * m.x[i] <= i + 1,
        uncertainty=ro.Budget(m.w, half_width=0.5, gamma=0.5)
        if shared
        else lambda m, i: ro.Box(m.w[i], half_width=0.25),
    )
    m.gain = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    assert solution(m) == pytest.approx({f"x[{i}]": (i + 1) / 1.25 for i in range(n)})


@pytest.mark.parametrize("subsolver", ["ipopt", "clarabel"])
def test_integers_are_never_relaxed(subsolver):
    found = direct(knapsack.build(), subsolver)
    assert found.solver == "highs" and set(found.x) == {0, 1} and found.multipliers is None


@pytest.mark.parametrize("big", [1e2, 1e9])
def test_a_big_m_does_not_let_an_integer_leak(big):
    opening, unit = [5, 9, 30], [3, 2, 0.1]
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=5.0, mutable=True)
    m.open, m.make = pyo.Var(range(3), within=pyo.Binary), pyo.Var(range(3), bounds=(0, None))
    m.link = pyo.Constraint(range(3), rule=lambda m, i: m.make[i] <= big * m.open[i])
    m.meet = pyo.Constraint(expr=sum(m.make.values()) >= m.demand)
    m.cost = pyo.Objective(expr=sum(opening[i] * m.open[i] + unit[i] * m.make[i] for i in range(3)))
    found = solution(ro.robustify(m, ro.Box(m.demand, half_width=1)))
    assert {name: x for name, x in found.items() if x} == pytest.approx(
        {"open[1]": 1, "make[1]": 6}
    )


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
@pytest.mark.parametrize("shape", [ro.Box, ro.Ball])
def test_general_integers_in_any_units(size, shape):
    if shape is ro.Ball:
        pytest.importorskip("pyscipopt")
    m = plane(
        lambda m: size * tilted(m).arg(0) <= size * 17.3,
        objective=lambda m: -(5 * m.x + 4 * m.y) / size,
        shape=shape,
    )
    m.x.domain = m.y.domain = pyo.NonNegativeIntegers
    order = 1 if shape is ro.Box else 2
    grid = np.array(list(itertools.product(range(18), repeat=2)))
    fits = grid.sum(axis=1) + 0.5 * np.linalg.norm(grid, order, axis=1) <= 17.3
    found = solution(m)
    assert 5 * found["x"] + 4 * found["y"] == (grid[fits] @ [5, 4]).max()


def test_a_packing_that_misses_by_the_solvers_tolerance_is_cut_off():
    m = pyo.ConcreteModel()
    m.weight = pyo.Param(range(3), initialize=1e4, mutable=True)
    m.x = pyo.Var(range(3), within=pyo.Binary)
    m.fits = pyo.Constraint(expr=sum(m.weight[i] * m.x[i] for i in range(3)) <= 2e4 + 1 - 1e-5)
    m.worth = pyo.Objective(expr=3 * m.x[0] + 4 * m.x[1] + 5 * m.x[2], sense=pyo.maximize)
    found = solution(ro.robustify(m, ro.Budget(m.weight, half_width=1, gamma=1)))
    assert found == {"x[0]": 0, "x[1]": 0, "x[2]": 1}


def test_clarabel_needs_no_expressions(monkeypatch):
    monkeypatch.delattr("pyomo_robust.subsolvers.conic.model.write")
    results = pyo.SolverFactory("scbp").solve(portfolio.build(30))
    assert [(step.kind, step.subproblem) for step in results.history] == [("counterpart", None)]


@pytest.mark.parametrize("shape", ["ball", "budget"])
def test_the_subproblem_is_the_solved_counterpart(shape):
    (step,) = ro.iterations(portfolio.build(30, shape), counterpart=True)
    model = step.subproblem
    assert step.subproblem is model
    found = pyo.value(model.objective)
    pyo.assert_optimal_termination(pyo.SolverFactory("scbp_clarabel").solve(model))
    assert pyo.value(model.objective) == pytest.approx(found, abs=1e-8)


@pytest.mark.parametrize("bounds", [(None, None), (0.2, 0.2), (None, 0.1), (0.7, 500)])
def test_arrays_and_expressions_give_the_same(bounds, monkeypatch):
    m = plane(
        lambda m: (1 + m.w[0]) * m.x + (1 + m.w[1]) * m.y <= 2,
        lambda m: m.x**2 + m.x * m.y + m.y**2 - 5 * m.x - 4 * m.y,
    )
    m.x.bounds = bounds
    arrays = direct(m)
    monkeypatch.setattr("pyomo_robust.subsolvers.conic.model.ProgramModel.arrays", lambda _: None)
    written = direct(m)
    assert arrays.status == written.status == "optimal"
    assert arrays.x == pytest.approx(written.x, abs=1e-8)
    assert arrays.multipliers == pytest.approx(written.multipliers, abs=1e-7)
