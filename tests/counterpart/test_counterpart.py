"""The exact counterpart, by the solver's route and by the transformation, against references."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog, minimize

import pyomo_robust as ro
from pyomo_robust.counterpart.route import solve_directly
from pyomo_robust.examples import knapsack, portfolio
from pyomo_robust.formulation.reader import formulate


def by_route(m):
    formulation = formulate(m)
    direct = solve_directly(formulation)
    assert direct.status == "optimal", direct.message
    for variable, number in zip(formulation.decisions, direct.x):
        variable.set_value(float(number), skip_validation=True)


def by_transformation(m, solver=None):
    pyo.TransformationFactory("robust.counterpart").apply_to(m)
    integer = any(v.is_integer() for v in m.component_data_objects(pyo.Var))
    solver = pyo.SolverFactory(solver or ("highs" if integer else "scbp_clarabel"))
    pyo.assert_optimal_termination(solver.solve(m))


both = pytest.mark.parametrize("solve", [by_route, by_transformation])


def values(variable):
    return np.array([v.value for v in variable.values()])


def dot(numbers, components):
    return sum(float(a) * v for a, v in zip(numbers, components.values()))


def norm(w, order=2):
    return np.linalg.norm(w, order)


SHAPE = np.array([[2.0, 0.6, 0.0], [0.6, 1.0, -0.3], [0.0, -0.3, 0.5]])
SIMPLEX = np.vstack([-np.eye(3), np.ones(3)])
SIGNS = np.array(list(itertools.product([-1, 1], repeat=3)))


def _ball(m, center=0.0, radius=1.0):
    return ro.Ball(m.w, center=center, radius=radius)


# Each set, and its convex pieces as functions that are ≥ 0 inside.
SETS = {
    "ball": (lambda m: _ball(m, [1, 0, -1], 0.5), [lambda w: 0.25 - norm(w - [1, 0, -1]) ** 2]),
    "box": (
        lambda m: ro.Box(m.w, lower=[-1, 0, 2], upper=[2, 1, 2]),
        [lambda w: np.r_[w - [-1, 0, 2], [2, 1, 2] - w]],
    ),
    "ellipsoid": (
        lambda m: ro.Ellipsoid(m.w, covariance=SHAPE),
        [lambda w: 1 - w @ np.linalg.solve(SHAPE, w)],
    ),
    "budget": (
        lambda m: ro.Budget(m.w, half_width=[1, 2, 3], gamma=1.5),
        [lambda w: np.r_[[1, 2, 3] - w, [1, 2, 3] + w, 1.5 - SIGNS @ (w / [1, 2, 3])]],
    ),
    "polytope": (
        lambda m: ro.Polytope(m.w, A=SIMPLEX, b=[0, 0, 0, 1]),
        [lambda w: [0, 0, 0, 1] - SIMPLEX @ w],
    ),
    "product": (
        lambda m: ro.Ball([m.w[0], m.w[2]], radius=2) * ro.Box(m.w[1], half_width=1),
        [lambda w: np.r_[4 - w[0] ** 2 - w[2] ** 2, 1 - w[1], 1 + w[1]]],
    ),
    "ball and box": (
        lambda m: _ball(m) & ro.Box(m.w, half_width=0.7),
        [lambda w: np.r_[1 - w @ w, 0.7 - w, 0.7 + w]],
    ),
    "lens": (
        lambda m: _ball(m) & _ball(m, [1, 0, 0]),
        [lambda w: np.r_[1 - w @ w, 1 - norm(w - [1, 0, 0]) ** 2]],
    ),
    "ball and budget": (
        lambda m: _ball(m, [0.2, 0, 0]) & ro.Budget(m.w, half_width=1, gamma=1.3),
        [lambda w: np.r_[1 - norm(w - [0.2, 0, 0]) ** 2, 1 - w, 1 + w, 1.3 - SIGNS @ w]],
    ),
    "union": (
        lambda m: _ball(m) | ro.Box(m.w, half_width=0.7),
        [lambda w: 1 - w @ w, lambda w: np.r_[0.7 - w, 0.7 + w]],
    ),
    "paraboloid": (
        lambda m: ro.ConvexSet(
            m.w, constraints=[m.w[0] ** 2 + m.w[1] ** 2 <= m.w[2], m.w[2] + 0.5 * m.w[0] <= 1]
        ),
        [lambda w: np.r_[w[2] - w[0] ** 2 - w[1] ** 2, 1 - w[2] - 0.5 * w[0]]],
    ),
}


def support(a, pieces):
    options = {"method": "SLSQP", "jac": lambda w: -a, "options": {"ftol": 1e-11, "maxiter": 300}}
    regions = [{"type": "ineq", "fun": inside} for inside in pieces]
    start = np.full(3, 0.1)
    return max(-minimize(lambda w: -a @ w, start, constraints=c, **options).fun for c in regions)


@both
@pytest.mark.parametrize("name", SETS)
def test_each_set_has_its_support_function(solve, name):
    make, pieces = SETS[name]
    slopes = np.random.default_rng(1).normal(size=(6, 3))
    slopes[0, 1] = slopes[1, :2] = 0
    m = pyo.ConcreteModel()
    m.w = pyo.Param(range(3), initialize=0.0, mutable=True)
    m.x = pyo.Var(range(2))
    m.t = pyo.Var(range(6))
    m.pinned = pyo.Constraint(range(2), rule=lambda m, k: m.x[k] == 1)
    factors = [m.x[0], 1, 3 * m.x[1] - m.x[0] - 1]  # each is 1, in three forms

    def rule(m, i):
        terms = [(k, float(a)) for k, a in enumerate(slopes[i]) if a]
        return sum(a * (factors[k] if i < 5 else 1) * m.w[k] for k, a in terms) <= m.t[i]

    m.above = ro.RobustConstraint(range(6), rule=rule, uncertainty=make(m))
    m.cost = pyo.Objective(expr=sum(m.t.values()))
    solve(m)
    assert values(m.t) == pytest.approx([support(a, pieces) for a in slopes], abs=2e-6)


def worst_return(m, kind):
    n, x = len(m.x), values(m.x)
    mean = np.array([portfolio.mean(i, n) for i in m.x])
    risks = x * [portfolio.spread(i, n) for i in m.x]
    return mean @ x - (1.5 * norm(risks) if kind == "ball" else np.sort(risks)[-5:].sum())


@pytest.mark.parametrize(
    ("solve", "n", "kind", "optimum"),
    [
        (by_route, 1000, "ball", 1.15),
        (by_route, 1000, "budget", 1.1813804),
        (by_route, 150, "budget", 1.1708896),
        (by_transformation, 150, "ball", 1.15),
        (by_transformation, 150, "budget", 1.1708896),
    ],
)
def test_portfolios(solve, n, kind, optimum):
    solve(m := portfolio.build(n, kind))
    assert worst_return(m, kind) == pytest.approx(optimum, abs=1e-7)
    assert values(m.x).sum() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("solver", "package", "kind"),
    [
        ("highs", "highspy", "budget"),
        ("scbp_ipopt", "casadi", "ball"),
        ("gurobi_direct", "gurobipy", "ball"),
        ("scip_direct", "pyscipopt", "ball"),
    ],
)
def test_other_solvers_read_the_transformed_model(solver, package, kind):
    pytest.importorskip(package)
    by_route(reference := portfolio.build(12, kind))
    by_transformation(m := portfolio.build(12, kind), solver)
    assert worst_return(m, kind) == pytest.approx(worst_return(reference, kind), abs=1e-4)
    assert pyo.value(m.robust_counterpart.objective) == pytest.approx(worst_return(m, kind), 1e-4)


def best_packing(extra):
    x = np.array(list(itertools.product([0, 1], repeat=len(knapsack.VALUES))))
    fits = x @ knapsack.WEIGHTS + extra(x * knapsack.DEVIATIONS) <= knapsack.CAPACITY
    return (x @ knapsack.VALUES)[fits].max()


@both
@pytest.mark.parametrize("gamma", [0, 1, 2.5, 12])
def test_budget_knapsack_by_enumeration(solve, gamma):
    shares = np.clip(gamma - np.arange(12), 0, 1)
    solve(m := knapsack.build(gamma))
    assert pyo.value(m.worth) == pytest.approx(best_packing(lambda d: -np.sort(-d) @ shares))


@pytest.mark.parametrize(("subsolver", "package"), [(None, "pyscipopt"), ("gurobi", "gurobipy")])
def test_conic_knapsack_by_enumeration(subsolver, package):
    pytest.importorskip(package)
    m = knapsack.nominal_model()
    ro.robustify(m, ro.Ellipsoid(m.weight, half_axes=knapsack.DEVIATIONS))
    direct = solve_directly(formulation := formulate(m), subsolver)
    worth = sum(knapsack.VALUES[v.index()] * x for v, x in zip(formulation.decisions, direct.x))
    assert worth == best_packing(lambda d: np.linalg.norm(d, axis=1))


def random_lp(seed, units=0):
    """min cᵀx with (A + Σ wₖDₖ) x ≤ b on a box, in units up to 10^±units; and its optimum."""
    random = np.random.default_rng(seed)
    n, rows = 5, 6
    A, b, c = random.normal(size=(rows, n)), random.uniform(1, 2, rows), random.normal(size=n)
    D = 0.2 * random.normal(size=(3, rows, n)) * (random.random((3, rows, n)) < 0.4)
    lower = random.choice([0, -3], n)
    vertices = np.vstack([A + np.tensordot(w, D, 1) for w in SIGNS])
    optimum = linprog(c, vertices, np.tile(b, 8), bounds=[(low, 4) for low in lower]).fun

    column, row, param, cost = (10 ** random.uniform(-units, units, k) for k in (n, rows, 3, 1))
    m = pyo.ConcreteModel()
    m.w = pyo.Param(range(3), initialize=0.0, mutable=True)
    m.x = pyo.Var(range(n), bounds=lambda m, j: (lower[j] * column[j], 4 * column[j]))

    def rule(m, i):
        bends = [m.w[k] * dot(row[i] * D[k, i] / column / param[k], m.x) for k in range(3)]
        return dot(row[i] * A[i] / column, m.x) + sum(bends) <= row[i] * b[i]

    m.limit = ro.RobustConstraint(range(rows), rule=rule, uncertainty=ro.Box(m.w, half_width=param))
    m.cost = pyo.Objective(expr=dot(cost * c / column, m.x))

    def check():
        x = values(m.x) / column
        assert c @ x == pytest.approx(optimum, abs=1e-7)
        excess = vertices @ x - np.tile(b, 8)
        assert excess.max() <= 1e-8 and (excess * np.tile(row, 8)).max() <= 1e-6

    return m, check


@both
@pytest.mark.parametrize("seed", range(6))
def test_random_lps_against_all_vertices(solve, seed):
    m, check = random_lp(seed)
    solve(m)
    check()


@pytest.mark.parametrize("seed", range(20))
def test_the_route_does_not_depend_on_units(seed):
    m, check = random_lp(seed, units=9)
    by_route(m)
    check()


def inventory(order):
    """Meet the demands of four periods; an order may read the demands before it."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(4), initialize=10.0, mutable=True)
    m.order = pyo.Var(range(4), bounds=(0, 14))
    m.stock = pyo.Var(range(4), bounds=(0, 25))
    m.cost = pyo.Var()
    m.balance = pyo.Constraint(
        range(4),
        rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t else 2) + m.order[t] - m.demand[t],
    )
    m.bill = pyo.Constraint(expr=dot([1, 3, 2, 4], m.order) + 0.5 * sum(m.stock.values()) <= m.cost)
    m.objective = pyo.Objective(expr=m.cost)
    m.first = ro.Decisions(m.order[0], m.cost)
    for t in range(1, 4):
        seen = [m.demand[k] for k in range(t)]
        m.add_component(f"rule{t}", ro.Adjustable(m.order[t], order=order, on=seen))
    return ro.robustify(m, ro.Box(m.demand, lower=7, upper=[13, 13, 12, 14]))


def inventory_by_vertices(order):
    """The same as an LP in (cost, constants, slopes), with one copy for each vertex."""
    rows, limits = [], []
    for demand in itertools.product(*[(7, high) for high in (13, 13, 12, 14)]):
        slopes = [np.kron(np.eye(4)[t], (np.arange(4) < t * order) * demand) for t in range(4)]
        orders = np.hstack([np.zeros((4, 1)), np.eye(4), slopes])
        stocks, offsets = orders.cumsum(axis=0), 2 - np.cumsum(demand)
        bill = [1, 3, 2, 4] @ orders + 0.5 * stocks.sum(axis=0) - np.eye(21)[0]
        rows += [*orders, *-orders, *stocks, *-stocks, bill]
        limits += [*[14] * 4, *[0] * 4, *(25 - offsets), *offsets, -0.5 * offsets.sum()]
    return linprog(np.eye(21)[0], rows, limits, bounds=(None, None)).fun


@pytest.mark.parametrize("solve", [by_route, lambda m: by_transformation(m, "highs")])
@pytest.mark.parametrize("order", [0, 1])
def test_inventory_with_states_and_decision_rules(solve, order):
    solve(m := inventory(order))
    assert m.cost.value == pytest.approx(inventory_by_vertices(order), abs=1e-6)


def scalar(nominal=0.0):
    m = pyo.ConcreteModel()
    m.w = pyo.Param(initialize=nominal, mutable=True)
    m.x = pyo.Var(initialize=1.0)
    return m


@both
def test_scenarios_take_rows_and_states_that_are_nonlinear_in_w(solve):
    m = scalar(1.0)
    m.y = pyo.Var()
    m.decisions = ro.Decisions(m.x)
    m.state = pyo.Constraint(expr=pyo.exp(m.w) * m.y == m.x)
    points = ro.Scenarios(m.w, points=[[0.0], [0.5], [2.0]])
    m.limit = ro.RobustConstraint(expr=m.y**2 + pyo.sin(m.w) <= 1, uncertainty=points)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    solve(m)
    best = min(math.exp(w) * math.sqrt(1 - math.sin(w)) for w in (0, 0.5, 2))
    assert m.x.value == pytest.approx(best, abs=1e-7)


@both
def test_a_set_that_grows_with_a_decision(solve):
    m = pyo.ConcreteModel()
    m.w = pyo.Param(range(2), initialize=0.0, mutable=True)
    m.x, m.r = pyo.Var(range(2), initialize=0), pyo.Var(bounds=(0, None), initialize=1)
    sides = [(-1, 0, 0), (0, -1, 0), (3, 4, 12)]
    m.inside = ro.RobustConstraint(
        range(3),
        rule=lambda m, k: dot(sides[k], m.w) <= sides[k][2],
        uncertainty=ro.Ball(m.w, center=[m.x[0], m.x[1]], radius=m.r),
    )
    m.size = pyo.Objective(expr=m.r, sense=pyo.maximize)
    solve(m)  # the incircle of the triangle with sides 3, 4 and 5
    assert [*values(m.x), m.r.value] == pytest.approx([1, 1, 1], abs=1e-7)


@both
def test_abs_in_robust_and_plain_rows(solve):
    m = scalar()
    m.v = pyo.Var(range(3))
    m.near = ro.RobustConstraint(
        expr=abs(m.x - m.w) + sum(abs(v - 1) for v in m.v.values()) <= 4,
        uncertainty=ro.Box(m.w, lower=-1, upper=2),
    )
    m.small = pyo.Constraint(expr=abs(m.v[0]) <= 0.5)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    solve(m)
    assert m.x.value == pytest.approx(2.5, abs=1e-7)


@both
def test_an_uncertain_bound_holds_on_the_set_and_not_at_the_nominal_point(solve):
    m = scalar()
    m.x.setub(m.w + 1)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    solve(ro.robustify(m, ro.Box(m.w, lower=2, upper=3)))
    assert m.x.value == pytest.approx(3, abs=1e-7)


@both
def test_a_quadratic_worst_case_objective_on_a_union(solve):
    m = scalar()
    union = ro.Box(m.w, lower=-3, upper=-2) | ro.Box(m.w, lower=0, upper=1)
    m.gain = ro.RobustObjective(
        expr=m.w * m.x - (m.x - 4) ** 2, sense=pyo.maximize, uncertainty=union
    )
    solve(m)
    assert m.x.value == pytest.approx(2.5, abs=1e-6)


def test_the_transformation_keeps_nonlinear_coefficients_and_mutable_params():
    m = scalar()
    m.budget = pyo.Param(initialize=6.0, mutable=True)
    m.limit = ro.RobustConstraint(
        expr=(1 + m.w) * pyo.exp(m.x) <= m.budget, uncertainty=ro.Box(m.w, half_width=0.5)
    )
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    by_transformation(m, "scbp_ipopt")
    assert m.x.value == pytest.approx(math.log(4), abs=1e-6)
    m.budget = 12.0
    pyo.SolverFactory("scbp_ipopt").solve(m)
    assert m.x.value == pytest.approx(math.log(8), abs=1e-6)
