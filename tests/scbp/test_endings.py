"""Optimal means optimal, and everything else ends in the right status with the model untouched."""

import math
import re
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import solve
from pyomo.opt import TerminationCondition as Condition

import pyomo_robust as ro
from pyomo_robust.evaluation.system import Point
from pyomo_robust.examples import paper, rope
from pyomo_robust.families.problem import Problem
from pyomo_robust.families.realization import Realization
from pyomo_robust.formulation.reader import formulate
from pyomo_robust.lower.implicit import Implicit
from pyomo_robust.numerics.context import numerics
from pyomo_robust.scbp.finish.branches import on_one_branch
from pyomo_robust.solver.first.iterate import start


def model(limit, start=1.0, bounds=(None, None), params=1, lambda_bar=None, cost=lambda x: x):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=start, bounds=bounds)
    m.w = pyo.Param(range(params), initialize=0, mutable=True)
    m.cost = pyo.Objective(expr=cost(m.x))
    box = ro.Box(m.w, half_width=1)
    m.limit = ro.RobustConstraint(expr=limit(m, m.x, m.w), uncertainty=box, lambda_bar=lambda_bar)
    return m


def fails(m, condition, words, **options):
    def values():
        return [data.value for data in m.component_data_objects(pyo.Var)], m.w.extract_values()

    before = values()
    results = pyo.SolverFactory("scbp").solve(m, **options)
    assert results.solver.termination_condition == condition, results.solver.message
    assert re.search(words, results.solver.message), results.solver.message
    assert values() == before and not results.robust
    return results


def solves(m, **options):
    return solve(m, **options).robust[m.limit]


@pytest.mark.parametrize(
    "limit",
    [
        lambda m, x, w: (x + w[0]) ** 2 <= 0.5,
        lambda m, x, w: (-0.5, x + w[0], 0.5),
        lambda m, x, w: pyo.exp(x * w[0]) <= 0.999,
        lambda m, x, w: pyo.sin(w[0]) <= 0.5,
    ],
)
def test_infeasible(limit):
    fails(model(limit), Condition.infeasible, "'limit'")


def test_infeasible_only_by_the_overestimator():
    def limit(m, x, w):
        return (x + w[0]) ** 2 <= 1.5

    assert solves(model(limit)).guarantee == "proved"
    fails(model(limit, lambda_bar=2), Condition.infeasible, "smaller lambda_bar")


def test_crossed_bounds():
    fails(model(lambda m, x, w: x >= w[0] ** 2, bounds=(2, 1)), Condition.infeasible, "'x'")


@pytest.mark.parametrize("cost", [lambda x: x, lambda x: -(x**2), lambda x: -pyo.exp(-x)])
def test_unbounded(cost):
    m = model(lambda m, x, w: x * (2 + pyo.sin(w[0])) <= 1, start=-1, cost=cost)
    fails(m, Condition.unbounded, "'x'")


def test_a_model_that_only_a_spike_bounds_is_not_unbounded():
    m = model(lambda m, x, w: -x * pyo.exp(-(((w[0] - 0.31234) / 1e-5) ** 2)) <= 1)
    solves(m)
    assert m.x.value == pytest.approx(-1)


@pytest.mark.parametrize("most", [0, 1, 2])
def test_iteration_limit(most):
    results = fails(paper.parabola(), Condition.maxIterations, "max_iter", max_iter=most)
    assert len(results.history) == most


def test_time_limit():
    fails(rope.build(springs=3), Condition.maxTimeLimit, "time_limit", time_limit=1e-4)


def test_undefined_everywhere():
    m = model(lambda m, x, w: pyo.log(-1 - x * x) >= w[0] ** 2)
    fails(m, Condition.error, "'limit' is undefined")


@pytest.mark.parametrize("start", [3, 0.7, -2], ids=["defined", "partly defined", "undefined"])
def test_the_iterates_keep_out_of_an_undefined_region(start):
    m = model(lambda m, x, w: pyo.log(x + w[0]) >= -5, start=start)
    solves(m)
    assert m.x.value == pytest.approx(1 + math.exp(-5))


@pytest.mark.parametrize(
    "term, low, high",
    [
        (lambda w: pyo.sqrt(w + 0.5), -1, -0.5),
        (lambda w: pyo.sqrt((w - 0.31234) ** 2 - 1e-12), 0.31233, 0.31235),
        (lambda w: -1 / (w - 0.31234) ** 2, 0.31233, 0.31235),
    ],
)
def test_undefined_somewhere_in_the_set(term, low, high):
    results = fails(model(lambda m, x, w: term(w[0]) <= x), Condition.error, "'limit' is undefined")
    assert low <= float(re.search(r"w\[0\] = ([-\d.e]*\d)", results.solver.message)[1]) <= high


def test_states_that_do_not_exist_on_the_whole_set():
    def limit(m, x, w):
        m.y, m.decisions = pyo.Var(initialize=1), ro.Decisions(x)
        m.root = pyo.Constraint(expr=m.y**2 == 0.5 + w[0])
        return m.y <= x

    fails(model(limit), Condition.error, r"states of 'limit' fail at w\[0\] = -")


def test_states_that_do_not_exist_at_all():
    def limit(m, x, w):
        m.y, m.decisions = pyo.Var(initialize=1), ro.Decisions(x)
        m.root = pyo.Constraint(expr=m.y**2 == -2 + w[0])
        return m.y <= x

    fails(model(limit), Condition.error, "'root' were not solved for the states 'y'")


@pytest.mark.parametrize("lambda_bar", [0, 0.5])
def test_a_lambda_bar_that_is_too_small(lambda_bar):
    fails(paper.parabola(lambda_bar), Condition.error, "'above' is too small: a curvature of 2 ")


def test_lambda_bar_as_an_expression():
    m = model(lambda m, x, w: x * w[0] ** 2 + w[0] <= 3, bounds=(0, 9), cost=lambda x: -x)
    m.limit.lambda_bar = 2 * m.x  # the worst H is then 2x + 1/(4x)
    result = solves(m)
    assert m.x.value == pytest.approx((3 + math.sqrt(7)) / 4)
    assert (result.lambda_bar, result.guarantee) == (pytest.approx(2 * m.x.value), "assumed")


def test_interval_follows_the_decisions():
    m = model(lambda m, x, w: x * pyo.sin(2 * w[0]) <= 3, cost=lambda x: -x, lambda_bar="interval")
    result = solves(m)
    assert 2 * m.x.value <= result.lambda_bar <= 2.2 * m.x.value
    assert result.guarantee == "proved" and m.x.value == pytest.approx(3 / 2.4005, rel=0.1)


def spike(w, center):
    return pyo.exp(-sum(((w[k] - c) / 1e-5) ** 2 for k, c in enumerate(center)))


@pytest.mark.parametrize("center", [(0.31234,), (0.31234, -0.57721)])
@pytest.mark.parametrize("through_state", [False, True])
def test_a_spike_that_sampling_misses(center, through_state):
    def limit(m, x, w):
        if not through_state:
            return 2 * spike(w, center) + 0.1 * w[0] <= x
        m.y, m.decisions = pyo.Var(initialize=0), ro.Decisions(x)
        m.state = pyo.Constraint(expr=m.y + m.y**3 == 10 * spike(w, center))
        return m.y + 0.1 * w[0] <= x

    m = model(limit, params=len(center))
    result = solves(m)
    assert m.x.value == pytest.approx(2 + 0.1 * center[0], abs=1e-6)
    assert list(result.worst_case.values()) == pytest.approx(center, abs=1e-7)
    assert result.guarantee == "proved"


SIGNS = [1, -1, -1, 1, 1, 1, -1, 1, -1, -1, 1, -1]


@pytest.mark.parametrize(
    "bump",
    [
        lambda w: pyo.exp(40 * sum(s * w[k] - 1 for k, s in enumerate(SIGNS))),
        lambda w: math.prod((1 + s * w[k]) / 2 for k, s in enumerate(SIGNS)) ** 8,
    ],
)
def test_a_violation_in_one_corner_of_twelve_dimensions(bump):
    m = model(
        lambda m, x, w: bump(w) - 0.01 * sum(s * w[k] for k, s in enumerate(SIGNS)) <= x, params=12
    )
    result = solves(m)
    assert m.x.value == pytest.approx(0.88, abs=1e-6)
    assert list(result.worst_case.values()) == pytest.approx(SIGNS)


def test_a_spike_exposes_a_given_lambda_bar():
    m = model(lambda m, x, w: 2 * spike(w, [0.31234]) <= x, lambda_bar=0.1)
    results = pyo.SolverFactory("scbp").solve(m)
    assert not pyo.check_optimal_termination(results)
    assert "'limit' is too small" in results.solver.message


def test_an_empty_model():
    m = pyo.ConcreteModel()
    assert pyo.check_optimal_termination(pyo.SolverFactory("scbp").solve(m, counterpart=False))


def test_a_start_with_a_pole_in_the_set():
    m = model(lambda m, x, w: 1 / (x - w[0]) ** 2 <= 1, start=0.3, bounds=(0, 10))
    solves(m)
    assert m.x.value == pytest.approx(2)


def test_a_large_offset_costs_little_accuracy():
    m = model(lambda m, x, w: (x - 1e9 + 0.1 * w[0]) ** 2 <= 1, start=1e9, cost=lambda x: x - 1e9)
    assert solves(m).bound <= 1e-6
    assert m.x.value - 1e9 == pytest.approx(-0.9, abs=1e-4)


def test_the_tip_of_a_cone_under_uncertainty():
    m = pyo.ConcreteModel()
    m.x, m.w = pyo.Var(range(3), initialize=1), pyo.Param(initialize=0, mutable=True)
    cone = 2 * pyo.sqrt(sum((x - 0.7) ** 2 for x in m.x.values()))
    tilt = sum(0.3 * (m.x[i] - 0.7) * pyo.cos(m.w + i) for i in m.x)
    m.cost = ro.RobustObjective(expr=cone + tilt + 1, uncertainty=ro.Box(m.w, half_width=0.5))
    assert solve(m).robust[m.cost].value == pytest.approx(1)


def test_states_on_two_branches_are_not_a_solution():
    """A reactor with three steady states, of which only the cold one is feasible."""
    m = pyo.ConcreteModel()
    m.u, m.heat = (
        pyo.Var(bounds=(0.01, 0.2), initialize=0.02),
        pyo.Param(initialize=8, mutable=True),
    )
    m.T, m.c = pyo.Var(initialize=3), pyo.Var(initialize=3 / 8)
    m.rate = pyo.Constraint(expr=m.c == m.u * (1 - m.c) * pyo.exp(m.T))
    m.energy = pyo.Constraint(expr=m.T == m.heat * m.c)
    m.conversion = pyo.Objective(expr=m.c, sense=pyo.maximize)
    m.cool = pyo.Constraint(expr=m.T <= 1)
    ro.robustify(m, ro.Box(m.heat, relative=0.1), decisions=m.u)
    m.T.value, m.c.value = 0.2, 0.025
    solve(m)
    assert m.c.value == pytest.approx(0.0854452)

    problem = Problem(formulate(m))
    with numerics():
        iterate, nominal = start(problem)

        def exactly(cases):
            return np.full(len(cases), 1e-9)

        assert not on_one_branch(iterate, nominal, exactly)[1]
        cold = next(cases for cases in iterate.batches if cases.moves.any())
        at, values = cold.at, cold.at.realizations[0].point.values.copy()
        values[problem.formulation.walker.slots_of([m.T, m.c])] = 8.8, 0.99
        realization = Realization(
            at.family, Point(at.family.system, problem.states.system.solve(values))
        )
        hot = replace(
            cold, at=Implicit(at.family, at.domain, at.local, [realization], at.piece, at.t)
        )
        mended, changed = on_one_branch(replace(iterate, batches=[hot]), nominal, exactly)
    assert hot.H[0] > 5 and changed and mended.H[0] == pytest.approx(0, abs=1e-6)


def test_a_convex_function_on_a_budget_is_worst_at_the_best_vertex():
    """With 24 parameters, a sample holds few of the vertices."""
    weights = [1 + (7 * k % 24) / 24 for k in range(24)]
    m = pyo.ConcreteModel()
    m.x, m.w = pyo.Var(initialize=1), pyo.Param(range(24), initialize=0, mutable=True)
    load = sum(a * (m.w[k] + 0.1 * (-1) ** k / a**3) ** 4 for k, a in enumerate(weights))
    m.limit = ro.RobustConstraint(
        expr=load <= m.x, uncertainty=ro.Budget(m.w, half_width=1, gamma=3)
    )
    rest = [a * (0.1 / a**3) ** 4 for a in weights]
    gains = sorted(a * (1 + 0.1 / a**3) ** 4 - r for a, r in zip(weights, rest))
    assert ro.analyze(m)[m.limit].value == pytest.approx(sum(rest) + sum(gains[-3:]) - 1)


@pytest.mark.parametrize(
    "height, params",
    [
        (lambda w: 1 - pyo.sqrt(abs(w[0] - 0.3)), 1),
        (lambda w: pyo.exp(-abs(w[0] - 0.3) - abs(w[1] + 0.2) - abs(w[0] + w[2])), 3),
    ],
)
def test_a_worst_case_on_a_kink(height, params):
    m = model(lambda m, x, w: height(w) <= x, params=params)
    assert solves(m).guarantee == "proved"
    assert m.x.value == pytest.approx(1, abs=2e-6)


def test_an_infinite_slope_on_the_whole_edge_of_the_set():
    m = model(lambda m, x, w: w[0] - pyo.sqrt(1 - w[0] ** 2 - w[1] ** 2) <= x, params=2)
    m.limit.uncertainty = ro.Ball(m.w)
    solves(m)
    assert m.x.value == pytest.approx(1, abs=1e-6)


def test_many_hills_in_thirty_dimensions():
    """No proof reaches this, and no sample comes near the top."""
    waves = [(2 + k % 5, k) for k in range(30)]
    grid = np.linspace(-1, 1, 20001)
    top = np.mean([(np.sin(a * grid + b) + 0.3 * grid).max() for a, b in waves])

    def limit(m, x, w):
        return pyo.exp(sum(pyo.sin(a * w[b] + b) + 0.3 * w[b] for a, b in waves) / 30) <= x

    m = model(limit, params=30)
    solves(m)
    assert m.x.value == pytest.approx(math.exp(top), abs=1e-5)


@pytest.mark.parametrize("guard", [lambda x: pyo.sqrt(x) ** 2, lambda x: pyo.exp(pyo.log(x))])
@pytest.mark.parametrize("place", ["constraint", "objective"])
def test_no_optimum_lies_where_an_unmarked_component_is_undefined(guard, place):
    cost = guard if place == "objective" else lambda x: x
    m = model(lambda m, x, w: x <= 3 + w[0] ** 2, start=2, bounds=(-5, 5), cost=cost)
    if place == "constraint":
        m.plain = pyo.Constraint(expr=guard(m.x) <= 4)
    pyo.SolverFactory("scbp").solve(m)
    assert m.x.value >= 0


def test_a_state_that_no_row_reads_is_named_where_it_does_not_exist(caplog):
    m = model(lambda m, x, w: w[0] <= x)
    m.level, m.design = pyo.Var(initialize=0.7), ro.Decisions(m.x)
    m.outflow = pyo.Constraint(expr=m.level**2 == 0.5 + m.w[0])
    solve(m, counterpart=False)
    assert m.x.value == pytest.approx(1)
    assert re.search(r"do not exist at w\[0\] = -.*'level'", caplog.text)
