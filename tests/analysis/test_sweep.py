"""`sweep`, against optima that are known for every size of the set."""

import io
import math
import multiprocessing
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import printed

import pyomo_robust as ro
from pyomo_robust.examples import knapsack, paper, pyomo_dae

SCALES = [0, 0.25, 1, 2]


def with_local_rules():
    """The optimum is exp(s) + exp(2s). Plain pickle refuses each of this model's functions."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], initialize=lambda m, i: i)
    m.w = pyo.Param([1, 2], default=lambda m, i: 0.0, mutable=True)
    m.cost = pyo.Objective(rule=lambda m: m.x[1] + m.x[2])

    def interval(_, i):
        return ro.ConvexSet(m.w[i], lambda w: [w[0] ** 2 <= i**2])

    m.c = ro.RobustConstraint(
        [1, 2], rule=lambda m, i: pyo.exp(m.w[i]) <= m.x[i], uncertainty=interval
    )
    return m


def tracking():
    """y follows w with a slope of at most 1/s, so the error is max(0, s - 1)."""
    m = pyo.ConcreteModel()
    m.error = pyo.Var(initialize=3)
    m.y = pyo.Var(bounds=(-1, 1), initialize=0)
    m.w = pyo.Param(initialize=0.0, mutable=True)
    m.track = pyo.Constraint(expr=abs(m.y - m.w) <= m.error)
    m.cost = pyo.Objective(expr=m.error)
    return ro.robustify(m, ro.Box(m.w, half_width=1), decisions=m.error, adjustable=m.y)


def assert_same(first, second):
    assert first.statuses == second.statuses == ["optimal"] * len(first.scales)
    assert first.to_dataframe().equals(second.to_dataframe())


def test_a_disc_of_any_radius_in_the_parabola():
    m = paper.parabola()
    before, result = printed(m), ro.sweep(m, SCALES)
    heights = [0, 0.25, 1.25, 4.25]  # r up to the radius 1/2 of the vertex, and r² + 1/4 beyond
    assert result.objectives == pytest.approx(heights, abs=1e-5)
    assert [design[m.x[2]] for design in result.decisions] == pytest.approx(heights, abs=1e-5)
    assert printed(m) == before


def test_a_given_lambda_bar_goes_with_the_square_of_the_scale():
    result = ro.sweep(paper.parabola(lambda_bar=2), [1, 2])
    assert result.objectives == pytest.approx([2 + 1 / 8, 8 + 4 / 32], abs=1e-5)


def test_a_marked_objective_gives_its_worst_case_about_the_centre():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2))
    m.price = pyo.Param(initialize=100, mutable=True)
    box = ro.Box(m.price, lower=2, upper=4)
    m.gain = ro.RobustObjective(expr=m.price * m.x, sense=pyo.maximize, uncertainty=box)
    assert ro.sweep(m, np.array([4, 0, 1])).objectives == pytest.approx([0, 6, 4], abs=1e-6)
    assert m.x.value is None


def test_a_scale_without_a_solution_is_nan_and_reported(caplog):
    m = paper.parabola()
    m.x[2].setub(2)
    result = ro.sweep(m, [2, 1])
    assert result.statuses == ["infeasible", "optimal"]
    assert math.isnan(result.objectives[0]) and math.isnan(result.decisions[0][m.x[1]])
    assert result.objectives[1] == pytest.approx(1.25, abs=1e-5)
    assert result.messages[0] in caplog.text and result.messages[0] in result.summary()
    with pytest.raises(ro.RobustModelError, match="no solution to load"):
        result.load(2)
    with pytest.raises(ro.RobustModelError, match="no scale 3"):
        result.load(3)


def test_a_loaded_design_brings_its_rules_and_faces_the_full_set():
    m = tracking()
    result = ro.sweep(m, [0, 1, 2])
    assert result.objectives == pytest.approx([0, 0, 1], abs=1e-6)
    result.load(1)
    assert ro.decision_rule(m.y)(0.5) == pytest.approx(0.5, abs=1e-6)
    assert ro.validate(m).violation_rate == 0
    result.load(0)
    assert ro.validate(m).violation_rate > 0.99


def test_solver_options_are_passed_on():
    assert ro.sweep(paper.parabola(), [1], max_iter=1).statuses == ["maxIterations"]


def test_ctrl_c_leaves_the_model_as_it_was():
    class Interrupting(io.StringIO):
        def write(self, text):
            raise KeyboardInterrupt

    m = paper.parabola(lambda_bar=2)
    before, ball = printed(m), m.above.uncertainty
    with pytest.raises(KeyboardInterrupt):
        ro.sweep(m, [2, 3], tee=Interrupting())
    assert printed(m) == before
    assert m.above.uncertainty is ball and m.above.lambda_bar == 2


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_an_executor_gives_the_serial_answer(kind, caplog):
    local, adjustable, spawn = with_local_rules(), tracking(), multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(2, spawn) as executor:
        shared = [ro.sweep(m, SCALES, executor) for m in (local, adjustable)]
    assert "The workers cannot take the model" not in caplog.text
    assert shared[0].objectives == pytest.approx(np.exp(SCALES) + np.exp(SCALES) ** 2, rel=1e-5)
    assert_same(shared[0], ro.sweep(local, SCALES))
    assert_same(shared[1], ro.sweep(adjustable, SCALES))
    shared[1].load(1)
    assert ro.decision_rule(adjustable.y).linear[adjustable.w] == pytest.approx(1, abs=1e-6)


def test_a_dask_cluster_gives_the_serial_answer(caplog):
    distributed = pytest.importorskip("distributed")
    m = with_local_rules()
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster:
        with distributed.Client(cluster) as client:
            with pytest.raises(ValueError, match="get_executor"):
                ro.sweep(m, SCALES, client)
            shared = ro.sweep(m, SCALES, client.get_executor())
            shared.load(0)
            sampled = ro.validate(m, 25_000, executor=client.get_executor())
    assert "The workers cannot take the model" not in caplog.text
    assert np.array_equal(sampled.excesses, ro.validate(m, 25_000).excesses)
    assert_same(shared, ro.sweep(with_local_rules(), SCALES))


@pytest.mark.skipif(sys.platform != "linux", reason="fork is safe on Linux only")
def test_a_forked_worker_can_use_highs_after_its_parent(caplog):
    m = knapsack.build()
    serial = ro.sweep(m, [0, 1])
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        assert_same(ro.sweep(m, [0, 1], executor), serial)
    assert "The workers cannot take the model" not in caplog.text


def test_a_dae_model_travels(caplog):
    m = pyomo_dae.build(elements=3)
    with ThreadPoolExecutor(2) as executor:
        shared = ro.sweep(m, [0, 0.5], executor)
    assert "The workers cannot take the model" not in caplog.text
    assert_same(shared, ro.sweep(m, [0, 0.5]))


def test_a_model_that_cannot_travel_is_solved_here(caplog):
    m = paper.parabola()
    m.lock = threading.Lock()
    with ThreadPoolExecutor(2) as executor:
        result = ro.sweep(m, [0, 1], executor)
    assert result.objectives == pytest.approx([0, 1.25], abs=1e-5)
    assert "The workers cannot take the model" in caplog.text


def test_the_tables_agree_and_names_stay_text(capsys):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["<b>"])
    m.w = pyo.Param(initialize=1, mutable=True)
    m.cost = pyo.Objective(expr=m.x["<b>"])
    m.c = ro.RobustConstraint(expr=m.w <= m.x["<b>"], uncertainty=ro.Ball(m.w))
    result = ro.sweep(m, [0, 2], progress=True)
    assert "sweep: 100%" in capsys.readouterr().err
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()
    assert result.to_dataframe().loc[2, m.x["<b>"].name] == pytest.approx(3, abs=1e-6)


@pytest.mark.parametrize("scales", [[], [-1], [math.nan], [math.inf], 2, "12", [None]])
def test_bad_scales_are_refused(scales):
    with pytest.raises(ro.RobustModelError, match="finite numbers ≥ 0"):
        ro.sweep(paper.parabola(), scales)


def test_an_unknown_option_or_an_unmarked_model_is_refused():
    with pytest.raises(ValueError, match="no option 'tolerance'"):
        ro.sweep(paper.parabola(), [1], tolerance=1)
    nominal = pyo.TransformationFactory("robust.nominal").create_using(paper.parabola())
    with pytest.raises(ro.RobustModelError, match="no uncertainty set"):
        ro.sweep(nominal, [1])
