"""Every subsolver gets each subproblem as a Pyomo model, and each iteration keeps its own."""

import io

import pyomo.environ as pyo
import pytest
from executables import link_ipopt

import pyomo_robust as ro
from pyomo_robust.subsolvers import Subsolver


def links(n):
    """Each row is nonlinear in two decisions, and in two parameters on a disc."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n + 1), initialize=0.5, bounds=(0, 3))
    m.w = pyo.Param(range(n + 1), initialize=0, mutable=True)
    m.cost = pyo.Objective(expr=sum((x - 1 - i % 3 / 2) ** 2 for i, x in m.x.items()))
    m.link = ro.RobustConstraint(
        range(n),
        rule=lambda m, i: sum(m.x[k] * pyo.exp(m.w[k]) for k in (i, i + 1)) <= 2,
        uncertainty=ro.Ball(m.w, radius=0.1),
    )
    return m


def optimum_by_ipopt(model, folder):
    """Of a copy, from a start that knows nothing of the solution."""
    copy = model.clone()
    for variable in copy.component_data_objects(pyo.Var):
        variable.value = None
    ipopt = pyo.SolverFactory("ipopt", executable=link_ipopt(folder))
    pyo.assert_optimal_termination(
        ipopt.solve(copy, options={"tol": 1e-11, "bound_relax_factor": 0})
    )
    return pyo.value(copy.objective)


@pytest.mark.parametrize("n", [3, 2000])
def test_each_iteration_keeps_its_own_solved_model(n, tmp_path):
    first, second = [step.subproblem for step in ro.iterations(links(n), start="given")][:2]
    assert len(first.d) == n + 1 and len(second.limit) > n / 2
    first.pprint(ostream=(text := io.StringIO()))
    assert f"d[{n}]" in text.getvalue()
    assert pyo.value(first.objective) != pytest.approx(pyo.value(second.objective), rel=1e-3)
    for k, model in enumerate((first, second)):
        expected = optimum_by_ipopt(model, tmp_path / str(k))
        assert pyo.value(model.objective) == pytest.approx(expected, rel=1e-6, abs=1e-7)


def test_the_default_subsolver_gets_a_model_that_ipopt_could_solve_instead(tmp_path, monkeypatch):
    solve, optima = Subsolver.solve, []

    def solve_twice(subsolver, model, time_limit=None):
        assert subsolver.name == "clarabel" and isinstance(model, pyo.ConcreteModel)
        assert model.arrays() is not None
        outcome = solve(subsolver, model, time_limit)
        theirs = optimum_by_ipopt(model, tmp_path / str(len(optima)))
        optima.append((pyo.value(model.objective), theirs))
        return outcome

    monkeypatch.setattr(Subsolver, "solve", solve_twice)
    steps = list(ro.iterations(links(4), start="given"))
    assert len(optima) >= len(steps) > 1
    ours, theirs = zip(*optima)
    assert ours == pytest.approx(theirs, abs=1e-6)


def test_the_default_subsolver_needs_no_expressions(monkeypatch):
    monkeypatch.delattr("pyomo_robust.subsolvers.conic.model.write")
    pyo.assert_optimal_termination(pyo.SolverFactory("scbp").solve(links(4)))


def test_a_point_that_passes_with_the_last_multipliers_needs_no_subproblem(monkeypatch):
    """min -x - y with (x² + y²) eʷ ≤ 2 for |w| ≤ 0.2 has x = y = 1/√e^0.2, and the dual -x/2."""
    m = pyo.ConcreteModel()
    m.x, m.w = pyo.Var([0, 1], initialize={0: 1, 1: 0.7}), pyo.Param(initialize=0, mutable=True)
    m.cost, m.dual = pyo.Objective(expr=-sum(m.x.values())), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.disc = pyo.Constraint(expr=(m.x[0] ** 2 + m.x[1] ** 2) * pyo.exp(m.w) <= 2)
    ro.robustify(m, ro.Box(m.w, half_width=0.2))
    solve, calls = Subsolver.solve, []
    monkeypatch.setattr(Subsolver, "solve", lambda *given: calls.append(1) or solve(*given))
    counts = [len(calls) for _ in ro.iterations(m, start="given")]
    assert counts[-1] == counts[-2]
    results = pyo.SolverFactory("scbp").solve(m)
    x = pyo.exp(-0.1)
    assert [m.x[0].value, m.x[1].value, m.dual[m.disc]] == pytest.approx([x, x, -x / 2], rel=1e-6)
    assert results.history[-1].kkt <= 1e-7
