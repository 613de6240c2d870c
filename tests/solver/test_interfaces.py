"""Both of Pyomo's solver interfaces, the command line, options and duals."""

import io
import json
import logging
import math
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyomo.environ as pyo
import pytest
from modelling import near, parabola, printed, routes, solve, tank
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError

import pyomo_robust as ro
from pyomo_robust.subsolvers.clarabel import Clarabel

interfaces = pytest.mark.parametrize(
    "factory", [pyo.SolverFactory, NewSolverFactory], ids=["legacy", "new"]
)
LENIENT = {"raise_exception_on_nonoptimal_result": False}


@interfaces
def test_the_first_example(factory):
    m, solver = parabola(), factory("scbp")
    assert solver.available() and solver.name == "scbp"
    assert ".".join(map(str, solver.version())) == ro.__version__
    results = solver.solve(m)
    pyo.assert_optimal_termination(results)
    assert pyo.value(m.height) == near(1.25)
    assert results.robust[m.above].guarantee == "proved"
    assert "proved" in results.solver.message
    last = results.history[-1]
    assert last.objective == near(1.25) and last.kkt < 1e-6 and 0 < last.step_length <= 1
    assert [w.value for w in m.w.values()] == [0, 0]
    assert not m.x[1].stale


def by_attribute(factory, name, value):
    solver = factory("scbp")
    solver.options[name] = value
    return solver, {}


def by_config(factory, name, value):
    solver = factory("scbp")
    solver.config[name] = value
    return solver, {}


PLACES = {
    "factory": lambda f, name, value: (f("scbp", **{name: value}), {}),
    "factory-options": lambda f, name, value: (f("scbp", options={name: value}), {}),
    "solve": lambda f, name, value: (f("scbp"), {name: value}),
    "solve-options": lambda f, name, value: (f("scbp"), {"options": {name: value}}),
    "solver_options": lambda f, name, value: (f("scbp"), {"solver_options": {name: value}}),
    "attribute": by_attribute,
    "config": by_config,
}
places = pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)


@interfaces
@places
def test_an_option_means_the_same_everywhere(factory, place):
    m = parabola()
    before = printed(m)
    solver, options = place(factory, "max_iter", 1)
    results = solver.solve(m, **options, **LENIENT)
    assert len(results.history) == 1 and "max_iter" in results.solver.message
    assert not pyo.check_optimal_termination(results)
    assert printed(m) == before
    solver, options = place(factory, "load_solutions", False)
    pyo.assert_optimal_termination(solver.solve(m, **options))
    assert printed(m) == before


@interfaces
def test_the_call_overrides_the_factory_and_nothing_sticks(factory):
    solver = factory("scbp", max_iter=1)
    pyo.assert_optimal_termination(solver.solve(parabola(), options={"max_iter": 50}))
    assert len(solver.solve(parabola(), **LENIENT).history) == 1
    solver, stream = factory("scbp"), io.StringIO()
    solver.solve(parabola(), timelimit=0, tee=stream, options={"load_solutions": False}, **LENIENT)
    assert "time limit" in (log := stream.getvalue())
    solver.solve(m := parabola(), max_iter=None)
    assert m.x[2].value == near(1.25) and stream.getvalue() == log


@interfaces
@pytest.mark.parametrize("place", [place for place in PLACES if place != "config"])
def test_an_unknown_option_is_an_error(factory, place):
    with pytest.raises(ValueError, match="no option 'max_iters'.*max_iter"):
        solver, options = PLACES[place](factory, "max_iters", 3)
        solver.solve(parabola(), **options)


@interfaces
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("max_iter", -1),
        ("max_iter", 2.5),
        ("tol", 0),
        ("feasibility_tol", math.nan),
        ("time_limit", -1),
        ("time_limit", math.nan),
        ("hessian", "newton"),
        ("executor", 4),
        ("seed", "a"),
        ("subsolver", "no_such_solver"),
        ("subsolver", 3),
    ],
)
def test_a_bad_value_is_an_error(factory, name, value):
    with pytest.raises(ValueError, match=name):
        factory("scbp").solve(parabola(), **{name: value})


class CountingSolver(Clarabel):
    calls = 0

    def run(self, *arguments):
        self.calls += 1
        return super().run(*arguments)


@interfaces
@places
def test_live_objects_are_used_and_not_copied(factory, place):
    subsolver, m = CountingSolver(), tank()
    ro.robustify(m, m.U, decisions=m.x)
    solver, options = place(factory, "subsolver", subsolver)
    solver.solve(m, **options)
    assert subsolver.calls > 0
    with ThreadPoolExecutor(1) as executor:  # its locks cannot be copied
        solver, options = place(factory, "executor", executor)
        pyo.assert_optimal_termination(solver.solve(m, **options))
        assert executor.submit(abs, -1).result() == 1


@interfaces
def test_tee(factory, capsys, caplog):
    factory("scbp").solve(parabola())
    assert capsys.readouterr().out == ""
    factory("scbp").solve(parabola(), tee=True)
    log = capsys.readouterr().out
    assert "objective" in log and "above" in log and "proved" in log
    stream = io.StringIO()
    with caplog.at_level(logging.INFO, "study"):
        factory("scbp", tee=[stream, logging.getLogger("study")]).solve(parabola())
    assert "proved" in stream.getvalue() and "proved" in caplog.text


def test_failure_on_each_interface():
    m = parabola()
    legacy = pyo.SolverFactory("scbp").solve(m, max_iter=1)
    assert legacy.solver.termination_condition == pyo.TerminationCondition.maxIterations
    with pytest.raises(RuntimeError):
        pyo.assert_optimal_termination(legacy)
    with pytest.raises(NoOptimalSolutionError, match="max_iter"):
        NewSolverFactory("scbp").solve(m, max_iter=1)
    new = NewSolverFactory("scbp").solve(m, max_iter=1, **LENIENT)
    assert new.termination_condition is TerminationCondition.iterationLimit
    assert new.solution_status is SolutionStatus.noSolution and not new.robust
    with pytest.raises(NoSolutionError):
        new.solution_loader.load_vars()


def tracking():
    m = tank()
    m.u = pyo.Var(initialize=0)
    m.follow = pyo.Constraint(expr=(0, m.u - m.y, 0.001))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return ro.robustify(m, m.U, decisions=m.x, adjustable=m.u)


@interfaces
def test_loading_later_from_the_loader(factory):
    m = tracking()
    results = factory("scbp").solve(m, load_solutions=False)
    assert (m.x.value, len(m.dual), m.robust.adjustable.rules) == (1, 0, [])
    assert results.solution_loader.get_vars([m.x])[m.x] == near(2)
    results.solution_loader.load_vars([m.x])
    assert (m.x.value, m.y.value) == near((2, 1))
    results.solution_loader.load_solution()
    assert (m.y.value, m.dual[m.limit]) == near((4, 1 / 3))
    assert ro.decision_rule(m.u)([3]) == near(6, 1e-3)


def test_loading_later_from_legacy_results():
    m = tracking()
    results = pyo.SolverFactory("scbp").solve(m, load_solutions=False)
    m.solutions.load_from(results)
    assert (m.x.value, m.y.value, m.dual[m.limit]) == near((2, 4, 1 / 3))
    assert results.rules[m.u]([3]) == near(6, 1e-3)


@pytest.mark.parametrize("options", [{}, {"max_iter": 1}, {"load_solutions": False}])
def test_results_can_be_written_and_pickled(options):
    results = pyo.SolverFactory("scbp").solve(parabola(), **options)
    results.write(ostream=(stream := io.StringIO()))
    assert "Termination condition" in stream.getvalue() and "scbp" in str(results)
    results.write(ostream=(stream := io.StringIO()), format="json")
    assert json.loads(stream.getvalue())["Solver"][0]["Name"] == "scbp"
    copy = pickle.loads(pickle.dumps(results))
    assert copy.solver.termination_condition == results.solver.termination_condition
    assert [each.kkt for each in copy.history] == [each.kkt for each in results.history]


def test_new_results_can_be_displayed():
    results = NewSolverFactory("scbp").solve(parabola())
    results.display(ostream=(stream := io.StringIO()))
    assert "convergenceCriteriaSatisfied" in stream.getvalue()
    assert results.incumbent_objective == near(1.25)


def priced(sense, form, robust, curved):
    """The worst case is p = 3, so the plain model at that value is equivalent."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=2 if robust else 3, mutable=True)
    m.x, m.y = pyo.Var([1, 2, 3], bounds=(0.1, 9), initialize=1), pyo.Var(initialize=1)
    x, load = m.x, (m.p**2 / 3 if curved else m.p) * m.x[1]
    m.cost = pyo.Objective(expr=sense * sum((x[i] - 2 - i) ** 2 for i in x), sense=sense)
    m.state = pyo.Constraint(expr=m.y == load + x[2] if form % 2 else 1 == m.y + 1 - load - x[2])
    m.split = pyo.Constraint(expr=x[2] + x[3] == 6 if form % 2 else x[2] == 6 - x[3])
    m.idle = pyo.Constraint(expr=m.y >= -50)
    m.plain = pyo.Constraint(expr=x[3] <= 4 if form % 2 else -x[3] >= -4)
    forms = [m.y <= 5, -m.y >= -5, (-9, m.y, 5), (-5, -m.y, 9), m.y <= 1 + x[3], 1 + x[3] >= m.y]
    m.limit = pyo.Constraint(expr=forms[form])
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return ro.robustify(m, ro.Box(m.p, half_width=1), decisions=x) if robust else m


@pytest.mark.parametrize("route", ["direct", "iterated", "curved"])
@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("form", range(6))
def test_duals_agree_with_ipopt(form, sense, route):
    pytest.importorskip("pyomo_pounce")
    m, plain = priced(sense, form, True, route == "curved"), priced(sense, form, False, False)
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(plain))
    solve(m, route == "direct")
    assert abs(plain.dual[plain.limit]) > 0.1
    assert {c.name: y for c, y in m.dual.items()} == near(
        {c.name: y for c, y in plain.dual.items()}, 1e-4
    )


@routes
@pytest.mark.parametrize("sense", [1, -1])
def test_duals_are_slopes_of_the_worst_case_objective(sense, counterpart):
    m = tank()
    m.gain.set_value(-sense * m.y)
    m.gain.sense = sense
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    ro.robustify(m, m.U, decisions=m.x, objective="worst_case")
    solve(m, counterpart)
    # With y = p x + a and y ≤ b, the least y is (b - a) / 3 + a.
    assert (m.dual[m.limit], m.dual[m.balance]) == near((-sense / 3, -sense * 2 / 3))


def command_line(folder, *arguments):
    source = "from modelling import parabola\nmodel = parabola()\n"
    (folder / "model.py").write_text(source)
    (folder / "modelling.py").write_text((Path(__file__).parents[1] / "modelling.py").read_text())
    command = [sys.executable, "-m", "pyomo.scripting.pyomo_main", "solve", "--solver=scbp"]
    command += ["--results-format=json", *arguments, "model.py"]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert (folder / "results.json").exists(), run.stdout + run.stderr
    return run.stdout, json.loads((folder / "results.json").read_text())


def test_command_line(tmp_path):
    log, results = command_line(tmp_path, "--stream-solver", "--solver-suffix=dual")
    assert "proved" in log
    solution = results["Solution"][1]
    assert solution["Variable"]["x[2]"]["Value"] == near(1.25)
    assert solution["Objective"]["height"]["Value"] == near(1.25)
    assert solution["Constraint"]["above"]["Dual"] == near(-1)


def test_command_line_options(tmp_path):
    _, results = command_line(tmp_path, "--solver-options=max_iter=1 hessian=bfgs tol=1e-9")
    assert results["Solver"][0]["Termination condition"] == "maxIterations"
