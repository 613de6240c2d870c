"""A `Disjunction` as it stands."""

import itertools
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import bare, near, printed, proved, solve
from pyomo.gdp import Disjunct, Disjunction

import pyomo_robust as ro


def either(m, *limits, xor=True):
    m.way = Disjunct(range(len(limits)))
    for way, limit in zip(m.way.values(), limits):
        way.limit = limit if hasattr(limit, "construct") else pyo.Constraint(expr=limit)
    m.choice = Disjunction(expr=list(m.way.values()), xor=xor)
    return m


def chosen(m):
    return [k for k, way in m.way.items() if way.indicator_var.value]


def test_robust_constraints_in_disjuncts():
    m = bare()
    limits = (m.p * m.x <= 12, m.x + m.p <= 8)
    either(m, *(ro.RobustConstraint(expr=limit, uncertainty=m.U) for limit in limits))
    results = solve(m)
    assert m.x.value == near(5) and chosen(m) == [1] and not m.way[1].indicator_var.fixed
    assert list(results.robust) == [m.way[1].limit] and proved(results)
    assert results.robust[m.way[1].limit].worst_case[m.p] == near(3)
    assert "The optimum is global" in results.solver.message
    assert pickle.loads(pickle.dumps(results)).problem.lower_bound == near(5)


@pytest.mark.parametrize("upper", [10, 1e12, None], ids=["big M", "huge bound", "no bound"])
def test_the_m_is_valid_on_the_whole_set(upper):
    """An M from the nominal point would let the first limit cut x = 10 off."""
    m = bare()
    m.x.setub(upper)
    ro.robustify(either(m, m.p**2 * m.x <= 12, (m.p, m.x, 10)), m.U)
    solve(m)
    assert m.x.value == near(10) and chosen(m) == [1]


def test_a_disjunct_may_be_undefined_where_it_is_not_chosen():
    m = bare()
    ro.robustify(either(m, pyo.sqrt(6 - m.x) >= m.p / 3, m.p * m.x <= 24), m.U)
    solve(m)
    assert m.x.value == near(8) and chosen(m) == [1]


def units(prices):
    """Each unit has its own law for the state y ≥ 4. At p = 1 they need x = 4 and x = 2 ln 5."""
    m = bare()
    m.y = pyo.Var(bounds=(4, None), initialize=5)
    either(m, m.y == m.p * m.x, m.y + 1 == pyo.exp(m.p * m.x / 2))
    fixed = sum(price * way.binary_indicator_var for price, way in zip(prices, m.way.values()))
    m.gain.expr = -m.x - fixed
    return ro.robustify(m, m.U, decisions=m.x)


@pytest.mark.parametrize(
    ("prices", "way", "x"), [((0, 0.5), 1, 2 * math.log(5)), ((0, 1), 0, 4)], ids=["exp", "linear"]
)
def test_each_disjunct_gives_the_state_its_own_equation(prices, way, x):
    results = solve(m := units(prices))
    assert m.x.value == near(x) and chosen(m) == [way] and m.y.value == near((8, 24)[way])
    assert proved(results) and "2 cases" in results.solver.message
    assert ro.analyze(m)[m.y].value == near(0) and ro.validate(m, 50).max_violation <= 1e-6


def test_fixed_deactivated_and_logically_excluded_disjuncts():
    changes = (
        lambda m: m.way[0].indicator_var.fix(True),
        lambda m: m.way[1].deactivate(),
        lambda m: m.add_component("no", pyo.Constraint(expr=m.way[1].binary_indicator_var <= 0)),
    )
    for change in changes:
        change(m := units((0, 0.5)))
        solve(m)
        assert m.x.value == near(4) and chosen(m) == [0]
    m.way[0].indicator_var.fix(False)
    with pytest.raises(ro.RobustModelError, match=r"No choice among 'way\[0\]'"):
        solve(m)


@pytest.mark.parametrize("outer", [4, 7])
def test_nested_disjunctions(outer):
    m = bare()
    either(m, m.x <= outer, m.x <= 9)
    inner = either(m.way[1], m.p * m.x <= 15, m.x + m.p**2 <= 15)
    solve(ro.robustify(m, m.U))
    assert m.x.value == near(max(outer, 6))
    assert (chosen(m), chosen(inner)) == (([0], []) if outer == 7 else ([1], [1]))


def test_an_inclusive_disjunction_and_an_equality_among_decisions():
    m = bare()
    either(m, m.x == 2, m.p * m.x <= 9, xor=False)
    m.gain.expr = m.x + 2 * sum(way.binary_indicator_var for way in m.way.values())
    solve(ro.robustify(m, m.U))
    assert m.x.value == near(2) and chosen(m) == [0, 1]


@pytest.mark.parametrize("seed", range(3))
def test_random_schedules_against_enumeration(seed):
    """Three jobs of uncertain length, one after another; the cost is convex in their starts."""
    rng = np.random.default_rng(seed)
    lengths, weights = rng.uniform(1, 3, (2, 3))
    m = pyo.ConcreteModel()
    m.start = pyo.Var(range(3), bounds=(0, 30))
    m.slow = pyo.Param(range(3), initialize=0, mutable=True)

    def before(i, j):
        return [m.start[i] + lengths[i] * pyo.exp(m.slow[i]) <= m.start[j]]

    pairs = list(itertools.combinations(range(3), 2))
    m.order = Disjunction(pairs, rule=lambda m, i, j: [before(i, j), before(j, i)])
    m.cost = pyo.Objective(expr=sum(w * (1 + s) ** 2 for w, s in zip(weights, m.start.values())))
    solve(ro.robustify(m, ro.Box(m.slow, half_width=0.2)))

    def cost(order):
        starts = np.cumsum([0, *lengths[order][:-1]]) * math.exp(0.2)
        return weights[order] @ (1 + starts) ** 2

    assert m.cost() == near(min(cost(list(order)) for order in itertools.permutations(range(3))))


def test_a_failed_or_abandoned_solve_leaves_the_model_alone():
    m = units((0, 0))
    m.x.setub(3)
    before = printed(m)
    results = pyo.SolverFactory("scbp").solve(m)
    assert str(results.solver.termination_condition) == "infeasible" and printed(m) == before
    steps = ro.iterations(m)
    next(steps)
    steps.close()
    assert printed(m) == before


def test_a_sweep_may_change_the_choice():
    m = bare()
    ro.robustify(either(m, m.p * m.x <= 14, m.x + m.p <= 8), m.U)
    sweep = ro.sweep(m, [0, 1])
    assert list(sweep.objectives) == near([7, 5])
    sweep.load(0)
    assert m.x.value == near(7) and chosen(m) == [0]


def test_an_objective_inside_a_disjunct_is_refused():
    m = units((0, 0))
    m.way[0].own = pyo.Objective(expr=m.x)
    with pytest.raises(ro.RobustModelError, match=r"'way\[0\].own' is inside a Disjunct"):
        solve(m)
