"""A change of units changes neither the design of an affine model nor its verdict."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

import pyomo_robust as ro

SETS = ["box", "ellipsoid", "budget", "polytope", "scenarios"]
SCALED = ["row", "objective", "variable", "parameter", "everything"]
VERDICTS = ["optimal", "infeasible", "unbounded"]
CORNERS = np.array(list(itertools.product([-1.0, 1], repeat=2)))
DIAMOND = np.vstack([np.eye(2), -np.eye(2)])
POINTS = {"box": CORNERS, "budget": DIAMOND, "polytope": DIAMOND, "scenarios": DIAMOND[:3]}


class Plan:
    """max c·x over x ≥ 0, with (A + B w) x ≤ b + D w for all w, in units near 1."""

    def __init__(self, kind, verdict, is_integer, rng):
        self.kind, self.is_integer = kind, is_integer
        self.A, self.B = rng.uniform(0.5, 2, (4, 3)), rng.uniform(-0.2, 0.2, (4, 3, 2))
        self.b, self.D = rng.uniform(8, 12, 4), rng.uniform(-1, 1, (4, 2))
        # A bound that is far from the optimum must not change it.
        self.far = rng.spawn(1)[0].choice([np.inf, 1e6, 1e15]) if verdict != "unbounded" else np.inf
        self.c = rng.uniform(1, 2, 3)
        if verdict == "infeasible":  # Row 0 asks for a little more than row 1 allows.
            self.A[0], self.B[0], self.b[0] = -self.A[1], 0, -1.01 * self.b[1]
        if verdict == "unbounded":
            self.A[:, 0] *= -1

    def model(self, rows, cost, variables, parameters):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3), bounds=lambda _, j: (0, self.far * variables[j]), initialize=0)
        if self.is_integer:
            m.x[2].domain = pyo.Integers
        m.w = pyo.Param(range(2), initialize=0, mutable=True)
        x = np.array([m.x[j] / variables[j] for j in range(3)])
        w = np.array([m.w[k] / parameters[k] for k in range(2)])
        U = {
            "box": lambda: ro.Box(m.w, half_width=parameters),
            "ellipsoid": lambda: ro.Ellipsoid(m.w, half_axes=parameters),
            "budget": lambda: ro.Budget(m.w, parameters, 1),
            "polytope": lambda: ro.Polytope(m.w, CORNERS / parameters, 1),
            "scenarios": lambda: ro.Scenarios(m.w, POINTS["scenarios"] * parameters),
        }[self.kind]()
        left, right = (self.A + self.B @ w) @ x, self.b + self.D @ w
        m.c = ro.RobustConstraint(
            range(4), rule=lambda m, i: rows[i] * left[i] <= rows[i] * right[i], uncertainty=U
        )
        m.gain = pyo.Objective(expr=cost * (self.c @ x), sense=pyo.maximize)
        return m

    def best(self):
        """By SciPy, on the vertices of the set. A fine polygon stands for a disc."""
        angles = np.linspace(0, 2 * np.pi, 1000)
        points = POINTS.get(self.kind, np.c_[np.cos(angles), np.sin(angles)])
        A = np.vstack([self.A + self.B @ w for w in points])
        b = np.concatenate([self.b + self.D @ w for w in points])
        found = optimize.linprog(-self.c, A, b, integrality=[0, 0, self.is_integer])
        return {0: "optimal", 2: "infeasible"}.get(found.status, "unbounded"), found.x


def units(scaled, factor, is_integer, rng):
    """Of the rows, the objective, the variables and the parameters."""
    found = {"row": np.ones(4), "objective": np.ones(1), "variable": np.ones(3)}
    found["parameter"] = np.ones(2)
    for name, each in found.items():
        if scaled == "everything":
            each[:] = rng.choice([1 / factor, 1, factor], len(each))
        elif scaled == name:
            each[rng.integers(min(len(each), 2))] = factor
    if is_integer:
        found["variable"][2] = 1
    return found["row"], found["objective"][0], found["variable"], found["parameter"]


def check(seed, verdict, scaled, factor, is_integer):
    rng = np.random.default_rng(seed)
    kind = SETS[seed % len(SETS)]
    plan = Plan(kind, verdict, is_integer and kind != "ellipsoid", rng)
    scales = units(scaled, factor, plan.is_integer, rng)
    m, (expected, x) = plan.model(*scales), plan.best()
    results = pyo.SolverFactory("scbp").solve(m)
    assert str(results.solver.termination_condition) == expected, results.solver.message
    if expected == "optimal":
        assert "exact counterpart" in results.solver.message
        design = np.array([v.value for v in m.x.values()]) / scales[2]
        assert plan.c @ design == pytest.approx(plan.c @ x, rel=1e-5)
        assert design == pytest.approx(x, abs=0.02 if kind == "ellipsoid" else 1e-6)
        assert {each.guarantee for each in results.robust.values()} == {"proved"}


CASES = list(itertools.product(VERDICTS, SCALED, [1e-9, 1e9], [False, True]))


@pytest.mark.parametrize("seed", range(len(CASES)))
def test_units_change_nothing(seed):
    check(seed, *CASES[seed])


def test_a_false_optimum_in_the_model_s_own_units_is_not_believed():
    check(511, "unbounded", "row", 1e9, False)


@pytest.mark.parametrize("size", [1e-13, 1e13, 1e16])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("kind", [ro.Ball, ro.Box])
def test_models_of_any_size(size, sense, kind):
    m = pyo.ConcreteModel()
    m.w = pyo.Param([0, 1], initialize=0, mutable=True)
    m.x = pyo.Var(bounds=(0, None), initialize=1)
    m.cost = pyo.Objective(expr=m.x, sense=sense)
    U = ro.Ball(m.w, radius=0.1) if kind is ro.Ball else ro.Box(m.w, half_width=0.1)
    load = m.x * (1 + 0.6 * m.w[0] + 0.8 * m.w[1])
    m.c = ro.RobustConstraint(expr=int(sense) * (size - load) <= 0, uncertainty=U)
    results = pyo.SolverFactory("scbp").solve(m)
    reach = 0.1 if kind is ro.Ball else 0.14
    assert "exact counterpart" in results.solver.message
    assert m.x.value / size == pytest.approx(1 / (1 - int(sense) * reach), rel=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_a_row_that_no_decision_changes_fails_in_any_units(unit, domain):
    m = pyo.ConcreteModel()
    m.w, m.x = pyo.Param(initialize=0, mutable=True), pyo.Var(bounds=(0, 3), within=domain)
    m.cost = pyo.Objective(expr=m.x)
    m.c = ro.RobustConstraint(expr=unit * m.w <= unit * 0.9, uncertainty=ro.Box(m.w, -1, 1))
    assert str(pyo.SolverFactory("scbp").solve(m).solver.termination_condition) == "infeasible"


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_row_of_binaries_holds_in_any_units(unit):
    """Items 0 and 1 together are too heavy by a millionth."""
    m = pyo.ConcreteModel()
    m.w, m.x = pyo.Param(initialize=0, mutable=True), pyo.Var(range(3), within=pyo.Binary)
    m.gain = pyo.Objective(expr=5 * m.x[0] + 4 * m.x[1] + m.x[2], sense=pyo.maximize)
    weight = (5 + m.w) * m.x[0] + 4 * m.x[1] + 2 * m.x[2]
    U = ro.Box(m.w, half_width=1.00001)
    m.c = ro.RobustConstraint(expr=unit * weight <= unit * 10, uncertainty=U)
    pyo.SolverFactory("scbp").solve(m)
    assert [x.value for x in m.x.values()] == [1, 0, 1]


def store(kind, is_quadratic, units):
    """Three periods of a store, whose levels are states. Also gives the orders in units near 1."""
    order, level, demand, balance, limit, cost = units
    m = pyo.ConcreteModel()
    m.d = pyo.Param(range(3), initialize=lambda _, t: (4 + t) * demand[t], mutable=True)
    m.x, m.y = pyo.Var(range(3), bounds=(0, None), initialize=0), pyo.Var(range(3), initialize=0)
    x, y, d = (
        [v[t] / u[t] for t in range(3)] for v, u in ((m.x, order), (m.y, level), (m.d, demand))
    )
    m.balance = pyo.Constraint(
        range(3), rule=lambda _, t: balance[t] * (y[t] - (t and y[t - 1]) - x[t] + d[t]) == 0
    )
    m.enough = pyo.Constraint(range(3), rule=lambda _, t: limit[t] * y[t] >= 0)
    spent = sum((1 + t) * x[t] + 2 * y[t] + int(is_quadratic) * x[t] ** 2 / 10 for t in range(3))
    m.cost = pyo.Objective(expr=cost[0] * spent)
    U = ro.Box(m.d, half_width=demand) if kind == "box" else ro.Ellipsoid(m.d, half_axes=demand)
    return ro.robustify(m, U, decisions=[m.x], objective="worst_case"), x


@pytest.mark.parametrize("seed", range(12))
def test_units_of_states_and_their_equations_change_nothing(seed):
    """Ordering early costs more than it saves, so each level just covers the worst demand."""
    kind, units = SETS[seed % 2], np.random.default_rng(seed).choice([1e-9, 1, 1e9], (6, 3))
    m, orders = store(kind, seed % 4 > 1, units)
    results = pyo.SolverFactory("scbp").solve(m)
    assert "exact counterpart" in results.solver.message
    reserve = np.arange(4.0) if kind == "box" else np.sqrt(np.arange(4))
    assert list(map(pyo.value, orders)) == pytest.approx([4, 5, 6] + np.diff(reserve), abs=1e-6)
