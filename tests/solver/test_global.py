"""`optimality="global"`."""

import io
import math
from importlib.util import find_spec

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import bare, near, parabola, proved, solve, tank
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.gdp import Disjunction

import pyomo_robust as ro
from pyomo_robust.solver.bracket import solvers

needs_scip = pytest.mark.skipif(not find_spec("pyscipopt"), reason="needs the extra 'scip'")
needs_gurobi = pytest.mark.skipif(not find_spec("gurobipy"), reason="needs the extra 'gurobi'")


def waves(sense=pyo.minimize):
    """The height above a wavy floor that is shifted by w. The start lies in a poor trough."""
    m = pyo.ConcreteModel()
    m.x, m.height = pyo.Var(bounds=(-6, 6), initialize=5), pyo.Var(bounds=(-9, 9))
    m.w = pyo.Param(initialize=0, mutable=True)
    floor = pyo.sin(3 * (m.x + m.w)) + 0.05 * (m.x + 2) ** 2
    m.above = ro.RobustConstraint(expr=floor <= m.height, uncertainty=ro.Box(m.w, -0.2, 0.2))
    m.goal = pyo.Objective(expr=sense * m.height, sense=sense)
    return m


def lowest_height():
    x, w = np.linspace(-6, 6, 240001), np.linspace(-0.2, 0.2, 5)[:, None]
    return (np.sin(3 * (x + w)).max(axis=0) + 0.05 * (x + 2) ** 2).min()


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    "solver", [pytest.param(None, marks=needs_scip), pytest.param("gurobi", marks=needs_gurobi)]
)
def test_the_bounds_bracket_the_optimum(solver, sense):
    log, best = io.StringIO(), sense * lowest_height()
    results = solve(m := waves(sense), optimality="global", global_solver=solver, tee=log)
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    assert m.goal() == near(best, 1e-4) and proved(results)
    assert lower - 1e-4 <= best <= upper + 1e-4 and 0 <= upper - lower <= 1e-4
    assert f"lower bound {lower:.7g} and the upper bound {upper:.7g}" in log.getvalue()


def test_a_local_optimum_has_no_far_bound():
    results = solve(m := waves(), start="given")
    assert m.goal() > lowest_height() + 0.01
    assert (results.problem.lower_bound, results.problem.upper_bound) == (-math.inf, near(m.goal()))


@needs_scip
@pytest.mark.parametrize("solver", ["scip_direct", pyo.SolverFactory, SolverFactory])
def test_a_solver_by_name_or_as_an_object(solver):
    solver = solver if isinstance(solver, str) else solver("scip_direct")
    results = solve(parabola(), optimality="global", global_solver=solver, gap=1e-5)
    assert 1.25 - 2e-5 <= results.problem.lower_bound <= 1.25 + 1e-7


@needs_scip
@pytest.mark.parametrize(
    "name", ["tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "atanh", "log10"]
)
def test_each_function_reaches_the_global_solver(name):
    m = bare()
    m.x.bounds, m.x.value = (0.05, 0.3), 0.1
    function, sign = getattr(pyo, name), -1 if name == "acos" else 1
    m.limit = pyo.Constraint(expr=sign * function(m.p * m.x) <= sign * function(0.6))
    results = solve(ro.robustify(m, m.U), optimality="global")
    assert m.x.value == near(0.2) and results.problem.upper_bound == near(0.2, 1e-4)


@needs_scip
def test_states_integers_and_disjunctions():
    m = tank()
    m.n = pyo.Var(within=pyo.Integers, bounds=(0, 5))
    m.limit.set_value(m.y <= 6 + m.n**2)
    m.z = pyo.Var(initialize=1)
    m.choice = Disjunction(expr=[[m.z == m.y], [m.z == 0.5 * m.y]])
    m.cap = pyo.Constraint(expr=m.z <= 12)
    m.gain.expr = m.x - m.n
    results = solve(ro.robustify(m, m.U, decisions=[m.x, m.n]), optimality="global")
    assert (m.n.value, m.x.value) == (4, near(22 / 3)) and m.z.value == near(22 / 3)
    assert results.problem.upper_bound == near(10 / 3, 1e-4)


@needs_scip
def test_a_time_limit_still_reports_both_bounds():
    """Spreading 10 points in a square is far too hard to prove in seconds."""
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    m.x = pyo.Var(range(10), range(2), bounds=(0, 1), initialize=lambda *_: rng.uniform())
    m.d, m.w = pyo.Var(bounds=(0, 2), initialize=0), pyo.Param(initialize=1, mutable=True)
    m.apart = pyo.ConstraintList()
    for i, j in zip(*np.triu_indices(10, 1)):
        m.apart.add(sum((m.x[i, k] - m.x[j, k]) ** 2 for k in (0, 1)) >= m.w * m.d)
    m.most = pyo.Objective(expr=m.d, sense=pyo.maximize)
    ro.robustify(m, ro.Box(m.w, half_width=0.1))
    solver = pyo.SolverFactory("scbp", start="given")
    limit = 1 + 2 * solver.solve(m).solver.time
    design = m.d.value
    results = solver.solve(m, optimality="global", time_limit=limit)
    assert str(results.solver.termination_condition) == "maxTimeLimit" and m.d.value == design
    assert design - 1e-6 <= results.problem.lower_bound < results.problem.upper_bound <= 2
    assert "upper bound" in results.solver.message


@needs_scip
def test_infeasibility_is_proved():
    m = waves()
    m.height.setub(-0.95)
    results = SolverFactory("scbp").solve(
        m, optimality="global", raise_exception_on_nonoptimal_result=False
    )
    assert results.termination_condition.name == "provenInfeasible"


@needs_scip
def test_another_branch_of_the_states_keeps_the_gap_open():
    m = bare()
    m.y = pyo.Var(initialize=-2, bounds=(-9, 9))
    m.root = pyo.Constraint(expr=m.y**2 == m.x + m.p)
    m.gain.expr = m.y
    results = pyo.SolverFactory("scbp").solve(
        ro.robustify(m, m.U, decisions=m.x), optimality="global"
    )
    assert not pyo.check_optimal_termination(results) and "bound them" in results.solver.message
    assert results.problem.lower_bound == near(-math.sqrt(2))
    m.y.setub(0)
    solve(m, optimality="global")
    assert m.y.value == near(-math.sqrt(2))


def test_a_local_solver_gives_no_bound():
    results = pyo.SolverFactory("scbp").solve(waves(), optimality="global", global_solver="ipopt")
    assert not pyo.check_optimal_termination(results) and "no bound" in results.solver.message


def test_what_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="global_solver='none such' is not an available"):
        solve(waves(), optimality="global", global_solver="none such")
    m = parabola()
    m.above.lambda_bar = 2
    with pytest.raises(ro.RobustModelError, match="'above' has a lambda_bar"):
        solve(m, optimality="global")
    monkeypatch.setattr(solvers, "find_spec", lambda _: None)
    with pytest.raises(ro.RobustModelError, match=r"pyomo-robust\[scip\]"):
        solve(waves(), optimality="global")
    results = solve(ro.robustify(m := tank(), m.U, decisions=m.x), optimality="global")
    assert results.problem.upper_bound == near(2)
