"""The log, its file, the line of progress, and what a result holds on to."""

import io
import pickle
import pickletools
import re
import sys

import pyomo.environ as pyo
import pytest
from modelling import near, parabola, routes, solve, tank
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_robust as ro
from pyomo_robust import status
from pyomo_robust.examples import reactor
from pyomo_robust.solver import progress, run


class Terminal(io.StringIO):
    def isatty(self):
        return True


def robust_tank():
    return ro.robustify(m := tank(), m.U, decisions=m.x)


def test_the_file_gets_what_the_screen_gets(tmp_path):
    screen, path = io.StringIO(), tmp_path / "solve.log"
    path.write_text("an earlier solve")
    solve(parabola(), tee=screen, logfile=path)
    assert path.read_text("utf-8") == screen.getvalue() and "proved" in screen.getvalue()
    pyo.SolverFactory("scbp", logfile=str(path)).solve(robust_tank())
    assert "1 decision, 1 state, 1 uncertain parameter, 1 robust component\n" in path.read_text()


def test_a_file_that_cannot_be_written(tmp_path):
    with pytest.raises(ValueError, match="logfile=.*cannot be written"):
        solve(parabola(), logfile=tmp_path / "missing" / "solve.log")


def test_the_columns_hold_no_rounding_noise():
    solve(parabola(), tee=(log := io.StringIO()))
    steps = re.findall(r"^ +\d+ .*$", log.getvalue(), re.MULTILINE)
    assert len(steps) > 1 and not re.search(r"e-(1[5-9]|[2-9]\d)|-0\.0+e", "".join(steps))


@pytest.mark.parametrize(
    ("stream", "patience", "options", "shows"),
    [
        (Terminal, 0, {}, True),
        (Terminal, 60, {}, False),
        (Terminal, 0, {"tee": io.StringIO()}, False),
        (Terminal, 0, {"progress": False}, False),
        (io.StringIO, 0, {}, False),
        (io.StringIO, 60, {"progress": True}, True),
    ],
)
def test_progress_shows_on_a_terminal_in_a_long_solve(
    monkeypatch, stream, patience, options, shows
):
    monkeypatch.setattr(sys, "stderr", screen := stream())
    monkeypatch.setattr(progress, "PATIENCE", patience)
    solve(parabola(), **options)
    assert ("scbp, " in screen.getvalue()) == shows
    assert not screen.getvalue().rstrip("\r").rpartition("\r")[2].strip()


@pytest.mark.parametrize("discrete", [False, True])
@routes
def test_a_time_limit_within_the_proof_loads_nothing(monkeypatch, counterpart, discrete):
    def late(solution, clock, check=run.check_in_time):
        clock.started -= 1e6
        check(solution, clock)

    for module in ("run", "check"):
        monkeypatch.setattr(f"pyomo_robust.solver.{module}.check_in_time", late)
    m = robust_tank()
    m.x.domain = pyo.Integers if discrete else pyo.Reals
    results = pyo.SolverFactory("scbp").solve(m, time_limit=1e5, counterpart=counterpart)
    assert str(results.solver.termination_condition) == "maxTimeLimit" and m.x.value == 1
    assert status.time_left() is None


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_pickled_results_are_plain_data(factory):
    m = reactor.build(order=1)
    m.unpicklable = lambda: None
    results = factory("scbp").solve(m)
    packed = pickle.dumps(results)
    words = {word for _, word, _ in pickletools.genops(packed) if isinstance(word, str)}
    assert not [w for w in words if re.match(r"pyomo_robust\.(lower|formulation)|pyomo.core.b", w)]
    copy, other = pickle.loads(packed), reactor.nominal_model()
    copy.solution_loader.load_vars(other.component_data_objects(pyo.Var))
    assert other.cost() == near(9855.95) and copy.solution_loader.get_duals()[m.capacity] < 0
    point = results.robust[m.capacity].worst_case
    assert copy.rules[other.F1](point) == results.rules[m.F1](point)
    assert copy.rules["F1"].linear["k"] == results.rules[m.F1].linear[m.k]
    with pytest.raises(ro.RobustModelError, match="Name the variables"):
        copy.solution_loader.load_vars()
    assert len(packed) < 40_000
