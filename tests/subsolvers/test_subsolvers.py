"""Every route to a subsolver gives the same answers, signs and statuses."""

import logging
import math
import os
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from executables import link_ipopt
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import IncompatibleModelError, NoOptimalSolutionError

from pyomo_robust.subsolvers import choose, choose_integer
from pyomo_robust.subsolvers.casadi_ipopt import CasadiIpopt

EMBEDDED = ["scbp_clarabel", "scbp_ipopt"]
CURVED = ["clarabel", "scbp_ipopt", "executable", "gurobi", "gurobi_direct", "appsi_gurobi"]
ALL = [*CURVED, "gurobi_persistent", "highs", "appsi_highs"]


@pytest.fixture
def route(request, tmp_path, monkeypatch):
    name = request.param
    if name == "executable":
        link_ipopt(tmp_path)
        monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
        return choose("ipopt")
    for word, package in (("gurobi", "gurobipy"), ("scip", "pyscipopt")):
        if word in name:
            pytest.importorskip(package)
    return choose(name)


def routes(names):
    return pytest.mark.parametrize("route", names, indirect=True)


def values(variable):
    return [entry.value for entry in variable.values()]


def linear(sense=pyo.minimize):
    """Each variable rests on another kind of bound: x = (1, 2, 3, 4, 5, 6)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6))
    m.x[5].setlb(6)
    m.lower = pyo.Constraint(expr=2 * m.x[0] >= 2)
    m.upper = pyo.Constraint(expr=m.x[1] <= 2)
    m.equal = pyo.Constraint(expr=m.x[2] == 3)
    m.bottom = pyo.Constraint(expr=(4, m.x[3], 9))
    m.top = pyo.Constraint(expr=(0, m.x[4], 5))
    m.slack = pyo.Constraint(expr=m.x[0] + m.x[5] <= 50)
    cost = sum(c * x for c, x in zip([1, -2, 3, 4, -5, 6], m.x.values()))
    m.cost = pyo.Objective(expr=sense * cost, sense=sense)
    return m


def paraboloid(scale=1.0):
    """x = (−3, −4) scale, t = 12.5 scale², and the constraint's dual is −1."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.t = pyo.Var()
    m.c = pyo.Constraint(expr=-m.t + 0.5 * sum(x**2 for x in m.x.values()) <= 0)
    m.cost = pyo.Objective(expr=m.t + scale * (3 * m.x[0] + 4 * m.x[1]))
    return m


def random_qcqp(seed):
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=(-1, 1))

    def affine():
        return sum(c * x for c, x in zip(rng.normal(size=5).tolist(), m.x.values()))

    m.cost = pyo.Objective(expr=3 * affine() + affine() ** 2 + sum(x**2 for x in m.x.values()))
    m.c = pyo.ConstraintList()
    m.c.add(affine() == 0.01)
    m.c.add(affine() + 0.5 * sum(x**2 for x in m.x.values()) <= 0.2)
    m.c.add(affine() - affine() ** 2 - affine() ** 2 >= -0.3)
    return m


@routes(ALL)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_derivatives_of_the_optimum_by_the_bound(route, sense):
    m = linear(sense)
    outcome = route.solve(m)
    assert outcome.status == "optimal"
    assert values(m.x) == pytest.approx([1, 2, 3, 4, 5, 6], abs=1e-6)
    duals = [sense * outcome.duals[c] for c in m.component_data_objects(pyo.Constraint)]
    assert duals == pytest.approx([0.5, -2, 3, 4, -5, 0], abs=1e-6)


@routes(CURVED)
def test_a_quadratic_constraint_has_its_closed_form(route):
    m = paraboloid()
    outcome = route.solve(m)
    assert values(m.x) == pytest.approx([-3, -4], abs=1e-4)
    assert outcome.duals[m.c] == pytest.approx(-1, abs=1e-4)


@routes(CURVED)
def test_a_cone_has_its_closed_form(route):
    m = pyo.ConcreteModel()
    m.z = pyo.Var(range(2), initialize=0.1)
    m.s = pyo.Var(bounds=(0, 2), initialize=1)
    m.c = pyo.Constraint(expr=m.z[0] ** 2 + 4 * m.z[1] ** 2 <= m.s**2)
    m.gain = pyo.Objective(expr=3 * m.z[0] + 8 * m.z[1] - m.s, sense=pyo.maximize)
    outcome = route.solve(m)
    assert values(m.z) == pytest.approx([1.2, 0.8], abs=1e-4)
    assert outcome.duals[m.c] == pytest.approx(1.25, abs=1e-4)


@routes(CURVED[1:])
@pytest.mark.parametrize("seed", range(3))
def test_routes_agree_with_clarabel(route, seed):
    m, reference = random_qcqp(seed), random_qcqp(seed)
    outcome, expected = route.solve(m), choose("clarabel").solve(reference)
    assert values(m.x) == pytest.approx(values(reference.x), abs=1e-4)
    duals = [expected.duals[c] for c in reference.c.values()]
    assert [outcome.duals[c] for c in m.c.values()] == pytest.approx(duals, abs=1e-3)


@routes([*ALL, "scip_direct"])
def test_a_failure_is_a_status_and_leaves_no_trace(route, capfd, caplog):
    m = linear()
    m.x.set_values(dict.fromkeys(m.x, 7))
    m.clash = pyo.Constraint(expr=m.x[0] + m.x[2] <= 0)
    before = list(m.component_map())
    capfd.readouterr()
    caplog.clear()
    with caplog.at_level(logging.WARNING):
        assert route.solve(m).status == "infeasible"
        m.clash.deactivate()
        m.upper.deactivate()
        assert route.solve(m).status == "unbounded"
    assert values(m.x) == [7] * 6
    assert list(m.component_map()) == before and m.cost.active
    assert capfd.readouterr() == ("", "") and not caplog.records


@routes([*ALL, "scip_direct"])
def test_foreign_variables_parameters_and_fixed_variables(route):
    other = pyo.ConcreteModel()
    other.x = pyo.Var(bounds=(0, None))
    other.fixed = pyo.Var(initialize=3)
    other.fixed.fix()
    free = pyo.Var(bounds=(0, 1))
    free.construct()
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=2, mutable=True)
    m.c = pyo.Constraint(expr=m.p * other.x + other.fixed * free >= m.p + 3)
    m.constant = pyo.Constraint(expr=other.fixed <= 4)
    m.cost = pyo.Objective(expr=4 * other.x + free)
    for p in (2, 5):
        m.p = p
        outcome = route.solve(m, time_limit=60)
        assert outcome.status == "optimal", outcome.message
        assert (other.x.value, free.value) == pytest.approx((1, 1), abs=1e-6)
        if outcome.duals is not None:
            assert outcome.duals[m.c] == pytest.approx(4 / p, abs=1e-6)
            assert outcome.duals[m.constant] == pytest.approx(0, abs=1e-6)


@routes(["clarabel", "scbp_ipopt", "gurobi"])
@pytest.mark.parametrize("limit", [0, 1e-9])
def test_the_time_limit(route, limit):
    if limit and route.name == "gurobi":
        pytest.skip("Gurobi may finish a small model before it reads its clock")
    m = random_qcqp(0)
    assert route.solve(m, time_limit=limit).status == "time_limit"
    assert values(m.x) == [None] * 5


@routes(["scip_direct"])
def test_scip_gives_no_duals(route):
    m = paraboloid()
    outcome = route.solve(m)
    assert outcome.duals is None
    assert pyo.value(m.cost) == pytest.approx(-12.5, abs=1e-5)


@pytest.mark.parametrize("scale", [1e-6, 1e-3, 1, 1e2, 1e4])
def test_clarabel_is_accurate_at_any_scale(scale):
    m = paraboloid(scale)
    outcome = choose("clarabel").solve(m)
    assert outcome.status == "optimal"
    assert values(m.x) == pytest.approx([-3 * scale, -4 * scale], rel=1e-9)
    assert outcome.duals[m.c] == pytest.approx(-1, rel=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_clarabel_does_not_take_a_large_cost_for_an_unbounded_one(seed):
    m = random_qcqp(seed)
    m.cost.expr = 1e9 * (m.x[0] - m.x[1]) + m.x[2] ** 2
    m.c[2].set_value(m.c[2].body <= 1e9)
    assert choose("clarabel").solve(m).status == "optimal"


@pytest.mark.parametrize("size", [3, 1000])
def test_clarabel_finds_the_shortest_vector_of_a_given_sum(size):
    m = pyo.ConcreteModel()
    m.z = pyo.Var(range(size))
    m.s = pyo.Var(within=pyo.NonNegativeReals)
    m.cone = pyo.Constraint(expr=sum(z**2 for z in m.z.values()) <= m.s**2)
    m.total = pyo.Constraint(expr=sum(m.z.values()) == size)
    m.length = pyo.Objective(expr=m.s)
    outcome = choose("clarabel").solve(m)
    assert values(m.z) == pytest.approx([1] * size, rel=1e-10)
    assert outcome.duals[m.total] == pytest.approx(size**-0.5, rel=1e-10)


def test_clarabel_stops_at_the_tip_of_a_cone():
    m = pyo.ConcreteModel()
    m.z = pyo.Var()
    m.s = pyo.Var(within=pyo.NonNegativeReals)
    m.cone = pyo.Constraint(expr=m.z**2 <= m.s**2)
    m.cost = pyo.Objective(expr=m.s + 0.5 * m.z)
    assert choose("clarabel").solve(m).status == "optimal"
    assert (m.z.value, m.s.value) == pytest.approx((0, 0), abs=1e-9)


def test_clarabel_flags_reduced_accuracy():
    m = pyo.ConcreteModel()
    m.z = pyo.Var()
    m.s = pyo.Var(within=pyo.NonNegativeReals)
    m.cone = pyo.Constraint(expr=m.z**2 <= m.s**2)  # at its tip, where polishing cannot help
    m.cost = pyo.Objective(expr=m.s + 0.5 * m.z)
    solver = NewSolverFactory("scbp_clarabel", solver_options={"max_iter": 4})
    assert choose(solver).solve(m).status == "inaccurate"
    assert solver.solve(m).solution_status is SolutionStatus.feasible


@pytest.mark.parametrize(
    ("relation", "cause"),
    [
        (lambda x: x[0] ** 2 + x[1] ** 2 >= 1, "not convex"),
        (lambda x: x[0] ** 2 == 1, "not convex"),
        (lambda x: x[0] * x[1] <= 1, "not convex"),
        (lambda x: x[0] ** 2 + 3 * x[0] * x[1] + x[1] ** 2 <= 1, "not convex"),
        (lambda x: x[0] ** 2 <= x[1] ** 2, "lower bound"),
        (lambda x: x[0] ** 2 <= x[5] ** 2 + 1, "not convex"),
        (lambda x: pyo.exp(x[0]) <= 1, "neither linear nor quadratic"),
        (lambda x: math.nan * x[0] <= 1, "not finite"),
    ],
)
def test_clarabel_refuses_by_name(relation, cause):
    m = linear()
    m.bad = pyo.Constraint(expr=relation(m.x))
    with pytest.raises(IncompatibleModelError, match=f"'bad'.*{cause}"):
        pyo.SolverFactory("scbp_clarabel").solve(m)
    assert choose("clarabel").solve(m).status == "failed"


def test_clarabel_refuses_a_concave_objective():
    m = linear()
    m.cost.expr -= m.x[0] ** 2
    assert "'cost' is not convex" in choose("clarabel").solve(m).message


@pytest.mark.parametrize("name", EMBEDDED)
class TestEmbedded:
    def test_the_legacy_interface_loads_suffixes(self, name):
        m = linear()
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        pyo.assert_optimal_termination(pyo.SolverFactory(name).solve(m))
        assert (m.x[1].value, m.dual[m.upper], m.rc[m.x[5]]) == pytest.approx((2, -2, 6))

    def test_the_new_interface_loads_on_request(self, name):
        m = paraboloid()
        results = NewSolverFactory(name).solve(m, load_solutions=False)
        assert results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
        assert results.incumbent_objective == pytest.approx(-12.5)
        assert m.t.value is None
        results.solution_loader.load_vars()
        assert m.t.value == pytest.approx(12.5)

    def test_an_infeasible_model_ends_as_each_interface_expects(self, name):
        m = linear()
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        m.x[5].setub(0)
        assert pyo.SolverFactory(name).solve(m).solver.termination_condition == "infeasible"
        with pytest.raises(NoOptimalSolutionError):
            NewSolverFactory(name).solve(m)

    def test_tee_shows_the_log(self, name, capfd):
        pyo.SolverFactory(name).solve(linear(), tee=True)
        assert name.removeprefix("scbp_") in capfd.readouterr().out.lower()

    def test_integers_and_unknown_components_are_refused(self, name):
        m = linear()
        m.x[0].domain = pyo.Integers
        assert "'x[0]' is not continuous" in choose(name).solve(m).message
        m.x[0].fix(1)
        assert choose(name).solve(m).status == "optimal"
        m.sos = pyo.SOSConstraint(var=m.x, sos=1)
        assert "'sos' is a SOSConstraint" in choose(name).solve(m).message

    @pytest.mark.parametrize(("limit", "status"), [(2, "optimal"), (0, "infeasible")])
    def test_a_model_without_free_variables(self, name, limit, status):
        m = pyo.ConcreteModel()
        m.x = pyo.Var()
        m.x.fix(1)
        m.c = pyo.Constraint(expr=m.x <= limit)
        assert choose(name).solve(m).status == status

    def test_a_model_without_constraints_and_with_an_inactive_block(self, name):
        m = pyo.ConcreteModel()
        m.x = pyo.Var()
        m.square = pyo.Expression(expr=(m.x - 3) ** 2)
        m.cost = pyo.Objective(expr=m.square / 2)
        m.b = pyo.Block()
        m.b.c = pyo.Constraint(expr=m.x <= 0)
        m.b.deactivate()
        assert choose(name).solve(m).status == "optimal"
        assert m.x.value == pytest.approx(3)


def test_casadi_ipopt_starts_where_logarithms_exist():
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(40))  # enough for the sums to be split into their terms
    m.total = pyo.Constraint(expr=sum(m.p.values()) == 1)
    m.entropy = pyo.Objective(expr=-sum(p * pyo.log(p) for p in m.p.values()), sense=pyo.maximize)
    outcome = choose("scbp_ipopt").solve(m)
    assert values(m.p) == pytest.approx([1 / 40] * 40)
    assert outcome.duals[m.total] == pytest.approx(math.log(40) - 1)


def test_casadi_ipopt_reports_an_undefined_start_in_silence(capfd):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=-1)
    m.cost = pyo.Objective(expr=m.x - pyo.log(m.x))
    outcome = choose("scbp_ipopt").solve(m)
    assert (outcome.status, outcome.message) == ("failed", "Ipopt: Invalid Number Detected")
    assert capfd.readouterr() == ("", "")


def test_ipopt_is_looked_up_at_each_call(tmp_path, monkeypatch):
    links = [link_ipopt(tmp_path / folder) for folder in (".idaes/bin", "data/bin", "path")]
    for name in ("PATH", "HOME", "IDAES_DATA"):
        monkeypatch.setenv(name, str(tmp_path / "empty"))
    assert isinstance(choose("ipopt").solver, CasadiIpopt)
    for link, name, folder in zip(links, ("HOME", "IDAES_DATA", "PATH"), ("", "data", "path")):
        monkeypatch.setenv(name, str(tmp_path / folder))
        assert choose("ipopt").solver.executable() == link


def test_a_legacy_solver_keeps_its_options_and_they_count(tmp_path):
    solver = pyo.SolverFactory("ipopt", executable=link_ipopt(tmp_path))
    solver.options["max_iter"] = 1
    m = paraboloid()
    m.cost.expr += pyo.exp(m.x[0])
    assert choose(solver).solve(m, time_limit=60).status == "failed"
    assert {k: v for k, v in solver.options.items() if k != "solver"} == {"max_iter": 1}


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewSolverFactory])
@pytest.mark.parametrize("name", ["highs", "scbp_clarabel", "gurobi_direct_minlp"])
def test_a_new_solver_keeps_its_configuration(factory, name):
    solver = factory(name)
    if "gurobi" in name:
        pytest.importorskip("gurobipy")
    before = solver.config.value()
    assert choose(solver).solve(linear(), time_limit=60).status == "optimal"
    assert solver.config.value() == before


def test_an_appsi_solver_keeps_its_configuration():
    from pyomo.contrib.appsi.solvers import Highs

    solver = Highs()
    assert choose(solver).solve(linear(), time_limit=60).status == "optimal"
    assert solver.config.load_solution and solver.config.time_limit is None
    assert solver.highs_options == {}


@pytest.mark.parametrize("subsolver", ["no_such_solver", 3, None, CasadiIpopt])
def test_an_unknown_subsolver_is_refused_with_the_remedy(subsolver, caplog):
    with pytest.raises(ValueError, match="'clarabel'"):
        choose(subsolver)
    assert not caplog.records


@pytest.mark.parametrize("conic", [False, True])
def test_integer_models(conic):
    if conic:
        pytest.importorskip("pyscipopt")
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), within=pyo.NonNegativeIntegers)
    m.s = pyo.Var(bounds=(0, 3.7))
    size = m.x[0] ** 2 + m.x[1] ** 2 <= m.s**2 if conic else m.x[0] + 0.3 * m.x[1] <= m.s
    m.c = pyo.Constraint(expr=size)
    m.d = pyo.Constraint(expr=m.x[1] <= 2.5)
    m.gain = pyo.Objective(expr=2 * m.x[0] + m.x[1], sense=pyo.maximize)
    outcome = choose_integer(conic).solve(m)
    assert (outcome.status, outcome.duals) == ("optimal", None)
    assert values(m.x) == pytest.approx([3, 2])


def test_the_import_loads_no_solver():
    script = "import sys, pyomo_robust.subsolvers; print({'casadi', 'clarabel'} & set(sys.modules))"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "set()"


@pytest.mark.parametrize("name", ["scbp_clarabel", "scbp_ipopt"])
def test_reduced_costs_belong_to_their_variables(name):
    m = pyo.ConcreteModel()
    m.x, m.y, m.rc = (
        pyo.Var(bounds=(0, 1)),
        pyo.Var(bounds=(0, 1)),
        pyo.Suffix(direction=pyo.Suffix.IMPORT),
    )
    m.cost = pyo.Objective(expr=2 * m.x - 3 * m.y)
    pyo.SolverFactory(name).solve(m)
    assert (m.rc[m.x], m.rc[m.y]) == pytest.approx((2, -3), abs=1e-6)
