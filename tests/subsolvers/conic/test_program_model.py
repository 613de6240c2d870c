"""A model that is backed by arrays is a Pyomo model to whoever reads it, in whatever way."""

import copy
import io
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from executables import link_ipopt
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.core.expr import identify_variables
from pyomo.repn import generate_standard_repn

from pyomo_robust.subsolvers import choose
from pyomo_robust.subsolvers.conic.model import ProgramModel
from pyomo_robust.subsolvers.conic.program import ONE, ConicProgram, Kind


def parabola(slope=3.0):
    """The least t + slope x with x²/2 ≤ t and y = x + 1 is −slope²/2, at x = −slope."""
    program = ConicProgram()
    x, y = program.add_columns("x", 2, -10, 10)
    t = program.add_columns("t", 1)
    goal = program.add_rows("objective", 1, Kind.FREE)
    limit, link = program.add_rows("c", 2, [Kind.INEQUALITY, Kind.EQUALITY])
    program.add(goal, [x, *t], [slope, 1])
    program.add(limit, x, 0.5, x)
    program.add(limit, t, -1)
    program.add(link, [y, x, ONE], [1, -1, -1])
    return program


def unread():
    return ProgramModel.of("parabola", parabola())


def ordinary():
    m = pyo.ConcreteModel("parabola")
    m.x, m.t = pyo.Var(range(2), bounds=(-10.0, 10.0)), pyo.Var([0])
    m.c = pyo.Constraint(range(2))
    m.c[0] = -1.0 * m.t[0] + 0.5 * m.x[0] ** 2 <= 0
    m.c[1] = -1.0 * m.x[0] + m.x[1] == 1.0
    m.objective = pyo.Objective(expr=3.0 * m.x[0] + m.t[0])
    return m


def printed(m):
    m.pprint(ostream=(text := io.StringIO()))
    return [line.split(":")[0] for line in text.getvalue().splitlines()]


def names(components):
    return [each.name for each in components]


FIRST_READS = {
    "len": lambda m: len(m.x),
    "keys": lambda m: list(m.c),
    "in": lambda m: (1 in m.c, 2 in m.c),
    "element": lambda m: m.x[1].bounds,
    "slice": lambda m: names(m.x[:]),
    "find": lambda m: m.find_component("c[1]").upper,
    "all": lambda m: names(m.component_data_objects()),
    "sorted": lambda m: names(m.component_data_objects(active=True, sort=True)),
    "counts": lambda m: (m.nconstraints(), m.nvariables(), m.nobjectives()),
    "objective": lambda m: str(m.objective.expr),
    "degree": lambda m: m.objective.polynomial_degree(),
    "walker": lambda m: names(identify_variables(2 * m.objective)),
    "repn": lambda m: generate_standard_repn(m.objective).linear_coefs,
    "pprint": printed,
}


@pytest.mark.parametrize("read", FIRST_READS)
def test_any_first_read_sees_an_ordinary_model(read):
    assert FIRST_READS[read](unread()) == FIRST_READS[read](ordinary())


@pytest.mark.parametrize("ending", ["nl", "lp", "mps", "gms", "bar"])
def test_each_writer_writes_the_file_of_the_ordinary_model(ending, tmp_path):
    def numbers_alike(m, path):
        m.write(str(path), io_options={"symbolic_solver_labels": True})
        return sorted(path.read_text().replace(".0", "").split())

    path = tmp_path / f"model.{ending}"
    assert numbers_alike(unread(), path) == numbers_alike(ordinary(), path)


@pytest.mark.parametrize("name", ["scbp_clarabel", "scbp_ipopt", "ipopt"])
@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewSolverFactory])
def test_each_solver_reads_it(factory, name, tmp_path):
    m, where = unread(), {"executable": link_ipopt(tmp_path)} if name == "ipopt" else {}
    factory(name, **where).solve(m)
    assert pyo.value(m.objective) == pytest.approx(-4.5, abs=1e-5)


@pytest.mark.parametrize(
    "copied", [ProgramModel.clone, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_copy_is_a_model_of_its_own(copied):
    other = copied(m := unread())
    other.x[0].setlb(-1)
    assert choose().solve(other).usable and choose().solve(m).usable
    assert (other.x[0].value, m.x[0].value) == pytest.approx((-1, -3))


def test_clarabel_reads_the_arrays_of_each_program_in_turn():
    m = unread()
    for slope in (3.0, 2.0):
        m.hold(program := parabola(slope))
        outcome = m.solved_by(choose(), None)
        assert outcome.x == pytest.approx([1, -slope, 1 - slope, slope**2 / 2])
        assert m.arrays() is program
    assert (m.x[0].value, pyo.value(m.objective)) == pytest.approx((-2, -2))
    with pytest.raises(RuntimeError, match="has been read"):
        m.hold(parabola())


@pytest.mark.parametrize(
    ("change", "optimum"),
    [
        (lambda m: m.x.fix(0.5), None),
        (lambda m: m.x.setlb(-1), -2.5),
        (lambda m: m.c.deactivate(), None),
        (lambda m: m.add_component("second", pyo.Objective(expr=0)), None),
        (lambda m: m.del_component("c"), None),
        (lambda m: m.objective.set_value(m.t[0] + 1), 1),
    ],
)
def test_clarabel_sees_a_change_to_the_model(change, optimum):
    change(m := unread())
    outcome = choose().solve(m)
    assert outcome.objective == (None if optimum is None else pytest.approx(optimum, abs=1e-8))
    assert outcome.usable == (optimum is not None)


def every_kind_of_row(seed):
    """Paraboloids and balls, with and without coupled columns, and a cone with a head."""
    rng, program = np.random.default_rng(seed), ConicProgram()
    x = program.add_columns("x", 5, [-1, -1, -1, -np.inf, 0.1], [1, 1, np.inf, 1, 0.1])
    head = program.add_columns("head", 1, 0.0)
    kinds = [Kind.INEQUALITY] * 4 + [Kind.FREE, Kind.CONE, Kind.EQUALITY]
    rows = program.add_rows("c", len(kinds), kinds)
    for row in rows[[3, 0, 4]]:
        F = rng.normal(size=(2, 3))
        program.add(row, x[:3, None], F.T @ F, x[None, :3])
    program.add(rows[:6, None], x, rng.uniform(0.1, 1, (6, 5)), x)
    program.add(rows[[0, 1, 4, 6], None], x, rng.normal(size=(4, 5)) * [[1], [1], [9], [1]])
    program.add(rows[:6], ONE, [-0.7, -0.7, -0.4, -0.6, 0, 0.5])
    program.add(rows[5], head, -4, head)
    program.add(rows[4], head, 1)
    return program


@pytest.mark.parametrize("seed", range(8))
def test_the_cones_agree_with_ipopt_on_the_expressions(seed):
    program = every_kind_of_row(seed)
    ours = ProgramModel.of("arrays", program).solved_by(choose(), None)
    m = ProgramModel.of("expressions", program)
    m.head[0].value = 2
    theirs = m.solved_by(choose("scbp_ipopt"), None)
    is_bound = np.flatnonzero(program.kinds != Kind.FREE)
    assert ours.x == pytest.approx(theirs.x, abs=1e-6)
    assert ours.multipliers[is_bound] == pytest.approx(theirs.multipliers[is_bound], abs=1e-5)


@pytest.mark.parametrize("name", ["clarabel", "scbp_ipopt"])
def test_a_term_that_is_no_number_is_not_dropped(name):
    program = parabola()
    program.add(1, 2, np.nan)
    assert ProgramModel.of("spoilt", program).solved_by(choose(name), None).status == "failed"


def test_clarabel_does_not_relax_the_integers_of_the_arrays():
    program = parabola().changed(integer=np.array([False, True, False, False]))
    outcome = ProgramModel.of("whole", program).solved_by(choose(), None)
    assert outcome.status == "failed" and "'x[0]' is not continuous" in outcome.message
