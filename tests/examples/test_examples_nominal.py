"""Each example is a sound ordinary model, and the tools that check robust answers are right."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from search import worst_objective, worst_violation

import pyomo_robust as ro
from pyomo_robust.examples import flowsheet, knapsack, paper, portfolio, pyomo_dae, reactor, rope
from pyomo_robust.examples.sip import PROBLEMS
from pyomo_robust.examples.sip.problem import numbered
from pyomo_robust.subsolvers import choose, choose_integer


def solved(m, subsolver="scbp_ipopt"):
    outcome = choose(subsolver).solve(m)
    assert outcome.status == "optimal", outcome.message
    return m


def controls(m):
    return [u.value for u in m.u.values()]


@pytest.fixture(scope="module")
def nominal_rope():
    return solved(rope.nominal_model())


def test_the_rope_has_its_nominal_optimum(nominal_rope):
    assert pyo.value(nominal_rope.cost) == pytest.approx(0.0740621, rel=1e-6)


def test_the_integrator_agrees_with_the_collocation(nominal_rope):
    path = rope.simulate(controls(nominal_rope))
    assert (path.reach, path.speed) == pytest.approx((5, 1), abs=5e-4)
    assert path.velocities[:, -1, 0].max() == pytest.approx(1.088, abs=1e-3)


def test_the_integrator_agrees_for_other_springs_masses_and_grids():
    w, u = [0.5, -0.6, 0.3], np.linspace(0.2, -0.1, 10)
    m = rope.nominal_model(springs=3, elements=35, mass=2)
    m.w.store_values(numbered(w))
    for second, control in enumerate(u):
        m.u[second].fix(control)
    m.reach.deactivate()
    m.speed.deactivate()
    end = [solved(m).position[10, 3, axis].value for axis in "xy"]
    assert end == pytest.approx(rope.simulate(u, w, mass=2).positions[-1, -1], abs=1e-4)


@pytest.mark.parametrize("springs", [1, 10, 100])
def test_the_rope_starts_in_equilibrium(springs):
    m = rope.nominal_model(springs, elements=10, points=1)
    assert max(abs(pyo.value(c.body - c.upper)) for c in m.newton.values()) < 1e-7


def test_the_path_limit_binds_with_finite_differences():
    m = solved(rope.nominal_model(2, scheme="finite_difference", path_limit=0.7))
    assert max(m.velocity[t, 2, "x"].value for t in m.t) == pytest.approx(0.7, abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"elements": 5}, "10 elements"), ({"scheme": "euler"}, "euler"), ({"mass": 0}, "mass")],
)
def test_the_rope_refuses_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        rope.nominal_model(**arguments)


def test_the_robust_rope_has_a_path_limit_at_every_point():
    m = rope.build(springs=2, path_limit=1.05)
    assert isinstance(m.path, ro.RobustConstraint)
    assert sorted(m.path) == list(m.t)[1:]


def test_the_reactor_has_its_nominal_optimum():
    assert pyo.value(solved(reactor.nominal_model()).cost) == pytest.approx(9774.58, abs=0.01)


def test_the_nominal_portfolio_takes_the_last_asset():
    m = solved(portfolio.nominal_model(20), "clarabel")
    assert (pyo.value(m.total_return), m.x[20].value) == pytest.approx((1.2, 1))


def test_the_nominal_knapsack_is_the_best_of_all_and_is_not_robust():
    m = solved(knapsack.nominal_model(), choose_integer(conic=False))
    packings = np.array(list(itertools.product([0, 1], repeat=len(m.goods))))
    fitting = packings[packings @ knapsack.WEIGHTS <= knapsack.CAPACITY]
    assert pyo.value(m.worth) == pytest.approx(max(fitting @ knapsack.VALUES))
    gain = max(knapsack.DEVIATIONS[i] * m.x[i].value for i in m.goods)
    assert pyo.value(m.capacity.body) + gain > knapsack.CAPACITY


def test_the_controller_has_its_analytic_optimum_on_its_bound():
    m = solved(pyomo_dae.nominal_model())
    gramian = (1 - math.exp(-6)) / 0.4
    effort = (5 * math.exp(-3) - 0.05) ** 2 / gramian / 4
    assert m.x[m.T].value == pytest.approx(0.05, abs=1e-5)
    assert pyo.value(m.J) == pytest.approx(0.05**2 / 4 + effort, rel=1e-3)


def test_the_flowsheet_just_meets_its_conversion():
    pytest.importorskip("idaes")
    m = solved(flowsheet.nominal_model())
    assert pyo.value(m.fs.conversion.body) == pytest.approx(flowsheet.CONVERSION, abs=1e-6)
    assert all(1.5 * v.lb < v.value < v.ub / 1.5 for v in flowsheet.decisions(m))


@pytest.mark.parametrize(
    "build",
    [
        paper.example_104,
        paper.parabola,
        paper.wave,
        reactor.build,
        lambda: reactor.build(order=2),
        lambda: portfolio.build(5, "ball"),
        lambda: portfolio.build(5, "budget"),
        knapsack.build,
        pyomo_dae.build,
        lambda: pytest.importorskip("idaes") and flowsheet.build(),
    ],
)
def test_a_robust_example_is_not_solved_as_nominal(build):
    outcome = choose("scbp_ipopt").solve(build())
    assert outcome.status == "failed"
    assert "scbp" in outcome.message.removeprefix("scbp_ipopt")


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_reference_solution_is_feasible_and_has_the_optimal_value(name):
    problem = PROBLEMS[name]
    assert worst_violation(problem, problem.solution) < 1e-8
    assert worst_objective(problem, problem.solution) == pytest.approx(problem.optimum, abs=1e-8)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_reference_model_holds_its_problem(name):
    problem = PROBLEMS[name]
    m = problem.build()
    assert [x.value for x in m.x.values()] == list(problem.start)
    assert [w.value for w in m.w.values()] == problem.nominal
    assert isinstance(m.objective, ro.RobustObjective) == problem.worst_case
    assert len(getattr(m, "robust", ())) == len(problem.robust)


def test_the_search_finds_the_highest_of_many_peaks():
    problem = PROBLEMS["price_coope_U"]
    x = np.add(problem.solution, [0.01, -0.02, 0.005, 0.01])
    # The constraint grows with w₃ to w₆, which leaves a square that a fine grid can cover.
    w = numbered([*np.meshgrid(*[np.linspace(-1, 1, 1001)] * 2), 1, 1, 1, 1])
    highest = problem.robust[0](numbered(x), w, None, np).max()
    assert highest - 1e-9 <= worst_violation(problem, x) <= highest + 1e-4


def test_the_search_has_the_closed_form_on_a_ball():
    assert worst_violation(PROBLEMS["houska_parabola"], [0, 1]) == pytest.approx(0.25, abs=1e-10)
