"""Integer decisions in nonlinear models, against enumeration and closed forms."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import near, printed, proved, solve

import pyomo_robust as ro
from pyomo_robust.subsolvers import choice

ERRORS = np.linspace(-1, 1, 2001)


class Sizing:
    """Three integers and a continuous reserve x, which covers a need with an interior worst case.

    The cost rises with x, so the best x for given integers is the largest need.
    """

    def __init__(self, seed, most, convex):
        rng = np.random.default_rng(seed)
        self.most, self.convex = most, convex
        self.price, self.yields = rng.uniform(0.2, 1, 3), rng.uniform(0.3, 1, 3) * 2 / most
        self.swing, self.room = rng.uniform(-0.25, 0.25, 3), rng.uniform(1.2, 2.2) * most

    def need(self, z, w, lib):
        supply = sum(a * (1 + b * w) * n for a, b, n in zip(self.yields, self.swing, z))
        if not self.convex:
            supply = supply + 0.3 * z[0] * z[1] / self.most**2
        return 12 * lib.exp(-0.5 * supply) + w - 1.5 * w**2

    def cost(self, z, x):
        units = sum(
            p * (n**2 / self.most if self.convex else (n + 0.5) ** 0.6)
            for p, n in zip(self.price, z)
        )
        return units + 0.6 * x

    def load(self, z, w):
        return z[0] * (1 + 0.2 * w) + z[1] + z[2] * (1 - 0.1 * w)

    def optimum(self):
        choices = itertools.product(range(self.most + 1), repeat=3)
        feasible = (z for z in choices if self.load(z, ERRORS).max() <= self.room)
        return min(self.cost(z, self.need(z, ERRORS, np).max()) for z in feasible)

    def model(self, with_state):
        m = pyo.ConcreteModel()
        m.z = pyo.Var(range(3), within=pyo.Integers, bounds=(0, self.most))
        m.x, m.w = pyo.Var(bounds=(0, 20)), pyo.Param(initialize=0, mutable=True)
        z = list(m.z.values())
        need = self.need(z, m.w, pyo)
        if with_state:
            m.need = pyo.Var(initialize=1)
            m.balance = pyo.Constraint(expr=m.need == need)
        m.covered = pyo.Constraint(expr=(m.need if with_state else need) <= m.x)
        m.fits = pyo.Constraint(expr=self.load(z, m.w) <= self.room)
        m.cost = pyo.Objective(expr=self.cost(z, m.x))
        return ro.robustify(m, ro.Box(m.w, -1, 1), decisions=[m.z, m.x])


@pytest.mark.parametrize("seed", range(12))
def test_random_models_against_enumeration(seed):
    convex, with_state = seed % 2 == 0, seed % 4 >= 2
    sizing = Sizing(seed, most=(1, 2, 6)[seed % 3], convex=convex)
    results = solve(m := sizing.model(with_state))
    z = [v.value for v in m.z.values()]
    assert m.cost() == near(sizing.optimum()) and z == [round(n) for n in z]
    assert sizing.need(z, ERRORS, np).max() <= m.x.value + 1e-6 and proved(results)
    is_global = "The optimum is global" in results.solver.message
    assert is_global != ("may not be the global" in results.solver.message)
    assert is_global or with_state or not convex
    assert results.problem.lower_bound == (near(m.cost()) if is_global else -math.inf)


def test_products_of_integers_are_searched_exactly():
    """Cut two patterns from rolls of width 10. A tenth of the pieces may be spoilt."""
    widths, wanted = (3, 4), (11, 7)
    m = pyo.ConcreteModel()
    m.rolls = pyo.Var([0, 1], within=pyo.Integers, bounds=(0, 12))
    m.cuts = pyo.Var([0, 1], [0, 1], within=pyo.Integers, bounds=(0, 3))
    m.good = pyo.Param(initialize=1, mutable=True)
    m.fits = pyo.Constraint([0, 1], rule=lambda m, j: 3 * m.cuts[0, j] + 4 * m.cuts[1, j] <= 10)
    m.enough = pyo.Constraint(
        [0, 1],
        rule=lambda m, i: m.good * sum(m.rolls[j] * m.cuts[i, j] for j in (0, 1)) >= wanted[i],
    )
    m.cost = pyo.Objective(expr=m.rolls[0] + 1.1 * m.rolls[1])
    results = solve(ro.robustify(m, ro.Box(m.good, 0.9, 1)))
    patterns = [
        np.array(p) for p in itertools.product(range(4), repeat=2) if np.dot(p, widths) <= 10
    ]
    plans = itertools.product(patterns, patterns, range(13), range(13))
    best = min(a + 1.1 * b for p, q, a, b in plans if (0.9 * (a * p + b * q) >= wanted).all())
    assert m.cost() == near(best) and "The optimum is global" in results.solver.message


def pumps(demand=3.0):
    """The small pump cannot give the worst demand, so the large one runs at (3.3 / 1.8)²."""
    m = pyo.ConcreteModel()
    m.demand, m.gain = (pyo.Param(initialize=v, mutable=True) for v in (demand, 2.0))
    m.large, m.power = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, 10), initialize=1)
    m.enough = pyo.Constraint(expr=m.gain * pyo.sqrt(m.power) >= m.demand)
    m.rating = pyo.Constraint(expr=m.power <= 2.5 + 7.5 * m.large)
    m.cost = pyo.Objective(expr=5 * m.large + m.power)
    return ro.robustify(m, ro.Box([m.demand, m.gain], relative=0.1))


def test_the_robust_choice_differs_from_the_nominal_one():
    results = solve(m := pumps())
    assert (m.large.value, m.power.value) == (1, near((3.3 / 1.8) ** 2))
    assert results.robust[m.enough].worst_case[m.gain] == near(1.8)
    assert results.history[-1].objective == near(m.cost())


@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize("part", ["cost", "enough"])
def test_units_do_not_change_the_choice(part, factor):
    m = pumps()
    if part == "cost":
        m.cost.expr = factor * m.cost.expr
    else:
        m.enough.set_value(factor * m.gain * pyo.sqrt(m.power) >= factor * m.demand)
    solve(m)
    assert (m.large.value, m.power.value) == (1, near((3.3 / 1.8) ** 2))


def test_no_feasible_choice_leaves_the_model_alone():
    before = printed(m := pumps(demand=5.5))
    results = pyo.SolverFactory("scbp").solve(m)
    assert str(results.solver.termination_condition) == "infeasible" and printed(m) == before


def test_an_unbounded_choice_is_reported():
    m = pumps()
    m.spare = pyo.Var(initialize=0)
    m.cost.expr = m.cost.expr - m.spare
    assert str(pyo.SolverFactory("scbp").solve(m).solver.termination_condition) == "unbounded"


def test_only_integers_and_a_worst_case_objective():
    m = pyo.ConcreteModel()
    m.n, m.w = pyo.Var(within=pyo.Integers), pyo.Param(initialize=0, mutable=True)
    m.gain = ro.RobustObjective(
        expr=-((m.n - 40.2 - m.w) ** 4), sense=pyo.maximize, uncertainty=ro.Box(m.w, -1, 4)
    )
    results = solve(m)
    assert m.n.value == 42 and results.robust[m.gain].value == near(-(2.8**4))
    assert results.problem.upper_bound == near(-(2.8**4))


def test_a_cost_near_zero_is_still_minimised():
    """Two gears whose ratio should be 0.1443 ± 0.001: the best miss is little more than that."""
    m = pyo.ConcreteModel()
    m.teeth = pyo.Var([0, 1], within=pyo.Integers, bounds=(1, 120), initialize=24)
    m.ratio = pyo.Param(initialize=0.1443, mutable=True)
    miss = (m.ratio - m.teeth[0] / m.teeth[1]) ** 2
    m.cost = ro.RobustObjective(expr=miss, uncertainty=ro.Box(m.ratio, half_width=1e-3))
    teeth = np.arange(1, 121)
    best = (np.abs(0.1443 - teeth[:, None] / teeth).min() + 1e-3) ** 2
    assert solve(m).robust[m.cost].value == pytest.approx(best, abs=5e-8)


def test_cones_with_integers_need_no_extra(monkeypatch):
    monkeypatch.setattr(choice, "find_spec", lambda _: None)
    m = pyo.ConcreteModel()
    m.n = pyo.Var([0, 1], within=pyo.Integers, bounds=(0, 9))
    m.a = pyo.Param([0, 1], initialize={0: 2, 1: 3}, mutable=True)
    m.fits = ro.RobustConstraint(
        expr=pyo.sum_product(m.a, m.n) <= 20, uncertainty=ro.Ball(m.a, radius=1)
    )
    m.worth = pyo.Objective(expr=3 * m.n[0] + 4 * m.n[1], sense=pyo.maximize)
    results = solve(m)
    pairs = itertools.product(range(10), repeat=2)
    best = max(3 * i + 4 * j for i, j in pairs if 2 * i + 3 * j + math.hypot(i, j) <= 20)
    assert m.worth() == near(best) and "The optimum is global" in results.solver.message


def test_a_set_that_a_binary_shrinks():
    """A better gauge costs 1, and cuts the error from 1 to 0.2: then x = 1.2² and not 2²."""
    m = pyo.ConcreteModel()
    m.gauge, m.x = pyo.Var(within=pyo.Binary), pyo.Var()
    m.w = pyo.Param(initialize=1, mutable=True)
    errors = ro.Box(m.w, half_width=1 - 0.8 * m.gauge)
    m.above = ro.RobustConstraint(expr=m.x >= m.w**2, uncertainty=errors)
    m.cost = pyo.Objective(expr=m.gauge + m.x)
    solve(m)
    assert (m.gauge.value, m.x.value) == (1, near(1.44))


def test_a_given_lambda_bar_holds_for_each_choice():
    """With λ̄ = 1, w + λ̄ (1 - w²) peaks at 1.25, which x or the binary must cover."""
    m = pyo.ConcreteModel()
    m.on, m.x = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, 1.1))
    m.w = pyo.Param(initialize=0, mutable=True)
    m.above = ro.RobustConstraint(
        expr=m.w <= m.x + m.on, uncertainty=ro.Ball(m.w, radius=1), lambda_bar=1
    )
    m.cost = pyo.Objective(expr=3 * m.on + m.x**2)
    solve(m)
    assert (m.on.value, m.x.value) == (1, near(0.25))
