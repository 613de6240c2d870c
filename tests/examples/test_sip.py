"""Thirty problems from the literature, each checked by a search of its own."""

from dataclasses import replace

import pyomo.environ as pyo
import pytest
from modelling import solve
from search import worst_objective, worst_violation

from pyomo_robust.examples.sip import PROBLEMS


def check(problem, x):
    assert worst_violation(problem, x) <= 1e-6
    margin = problem.tolerance * max(1, abs(problem.optimum))
    assert worst_objective(problem, x) == pytest.approx(problem.optimum, abs=margin)


@pytest.mark.parametrize("name", PROBLEMS)
def test_solved_and_proved_with_default_options(name):
    m = PROBLEMS[name].build()
    results = solve(m)
    check(PROBLEMS[name], m.x)
    assert {result.guarantee for result in results.robust.values()} == {"proved"}
    if PROBLEMS[name].worst_case:
        assert worst_objective(PROBLEMS[name], m.x) <= results.robust[m.objective].bound + 1e-12


@pytest.mark.parametrize("name", ["portfolio_ellipsoid_10", "romodel_portfolio"])
def test_affine_problems_by_the_iteration(name):
    m = PROBLEMS[name].build()
    assert solve(m, counterpart=False).history[0].kind != "counterpart"
    check(PROBLEMS[name], m.x)


VARIED = ["watson_3", "oet_2", "minmax_mwp3", "gsip_design_centre_disc", "leyffer_ellipsoid_state"]


@pytest.mark.parametrize("name", VARIED)
@pytest.mark.parametrize(
    "options",
    [{"hessian": "bfgs"}, {"subsolver": "ipopt"}, {"subsolver": "gurobi"}, {"seed": 7}],
    ids=lambda options: str(*options.values()),
)
def test_other_options(name, options):
    m = PROBLEMS[name].build()
    solve(m, **options)
    check(PROBLEMS[name], m.x)


def test_a_subsolver_without_duals():
    m = PROBLEMS["leyffer"].build()
    solve(m, subsolver=pyo.SolverFactory("scip_direct"))
    check(PROBLEMS["leyffer"], m.x)


@pytest.mark.parametrize("name", ["watson_3", "watson_7", "leyffer", "houska_parabola"])
@pytest.mark.parametrize(
    "cost, limit, size", [(1e9, 1, 1), (1e-9, 1e-9, 1), (1, 1e9, 1), (1e-6, 1e4, 1e3), (1, 1, 1e9)]
)
def test_units_do_not_matter(name, cost, limit, size):
    problem = PROBLEMS[name]
    sizes = {k + 1: size ** (-1) ** k for k in range(len(problem.start))}

    def scaled(formula, factor):
        return lambda x, w, y, f: factor * formula({k: x[k] / sizes[k] for k in sizes}, w, y, f)

    m = replace(
        problem,
        start=[value * each for value, each in zip(problem.start, sizes.values())],
        bounds={k: [b and b * sizes[k] for b in pair] for k, pair in problem.bounds.items()},
        objective=scaled(problem.objective, cost),
        robust=[scaled(formula, limit) for formula in problem.robust],
    ).build()
    results = solve(m)
    check(problem, [m.x[k].value / sizes[k] for k in sizes])
    assert results.robust[m.robust].bound <= 1e-6


@pytest.mark.parametrize(
    "name", ["watson_3", "leyffer", "houska_parabola", "leyffer_ellipsoid_state"]
)
def test_without_start_values(name):
    m = PROBLEMS[name].build()
    for variable in (*m.x.values(), *m.y.values()):
        variable.set_value(None)
    solve(m)
    check(PROBLEMS[name], m.x)
