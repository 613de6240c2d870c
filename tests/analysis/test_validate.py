"""`validate`, against violation rates that are known in closed form."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_robust as ro

N = 4000
NOISE = 4 * 0.5 / math.sqrt(N)  # four standard deviations of a rate, at most


def plane(x=0.5):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=x)
    m.w = pyo.Param([1, 2], initialize=0.0, mutable=True)
    return m


def root_of(lower):
    """y² = 1 + w has no solution for w < -1, and y ≤ 1.2 fails for w > 0.44."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.2)
    m.y = pyo.Var(initialize=1.0)
    m.w = pyo.Param(initialize=0.0, mutable=True)
    m.balance = pyo.Constraint(expr=m.y**2 == 1 + m.w)
    m.limit = pyo.Constraint(expr=m.y <= m.x)
    return ro.robustify(m, ro.Box(m.w, lower=lower, upper=1), decisions=m.x)


@pytest.mark.parametrize(
    "make, rate",
    [
        (lambda m: ro.Box(m.w, half_width=1), 1 / 4),
        (lambda m: ro.Ball(m.w), 1 / 3 - math.sqrt(3) / (4 * math.pi)),
        (lambda m: ro.Budget(m.w, half_width=1, gamma=1), 1 / 8),
        (lambda m: ro.Polytope(m.w, A=[[-1, 0], [0, -1], [1, 1]], b=[0, 0, 1]), 1 / 4),
        (lambda m: ro.Scenarios(m.w, [[1, 0], [0.5, 0], [0, 3]]), 1 / 3),
        (lambda m: ro.Box(m.w, half_width=2 * m.x), 1 / 4),
    ],
    ids=["box", "ball", "budget", "polytope", "scenarios", "moving"],
)
def test_the_rate_is_the_share_of_the_set_that_violates(make, rate):
    m = plane()
    m.c = ro.RobustConstraint(expr=m.w[1] <= m.x, uncertainty=make(m))
    report = ro.validate(m, samples=N)
    assert report.violation_rate == pytest.approx(rate, abs=NOISE)
    assert 0.45 < report.max_violation <= 0.5
    assert report.worst_sample[m.w[1]] - 0.5 == pytest.approx(report.max_violation)


def test_a_safe_design_has_no_violation_and_reports_its_margin():
    m = plane(x=1.25)
    m.c = ro.RobustConstraint(expr=m.w[1] <= m.x, uncertainty=ro.Box(m.w, half_width=1))
    report = ro.validate(m)
    assert (report.max_violation, report.violation_rate, report.samples) == (0, 0, 1000)
    assert report.max_excess == pytest.approx(-0.25, abs=0.02)


def test_each_constraint_element_side_and_set_is_counted():
    m = plane()
    box = ro.Box(m.w, half_width=1)
    m.each = ro.RobustConstraint([1, 2], rule=lambda m, i: m.w[i] <= m.x, uncertainty=box)
    m.ranged = ro.RobustConstraint(expr=(0, m.w[1] + m.x, 1), uncertainty=box)
    m.small = ro.RobustConstraint(expr=m.w[1] <= m.x, uncertainty=ro.Ball(m.w, radius=0.4))
    m.plain = pyo.Constraint(expr=m.x <= 1)
    report = ro.validate(m, samples=N)
    rates = [report[c].violation_rate for c in (m.each[1], m.each, m.ranged, m.small)]
    assert rates == pytest.approx([1 / 4, 7 / 16, 1 / 2, 0], abs=NOISE)
    assert report.violation_rate == pytest.approx(5 / 8, abs=NOISE)
    excesses = [own.excesses for own in report.by_constraint.values()]
    assert np.array_equal(report.excesses, np.max(excesses, axis=0))
    with pytest.raises(KeyError, match="'plain' was not sampled"):
        report[m.plain]


def test_samples_without_states_count_as_violations(caplog):
    m = root_of(lower=-1.5)
    report = ro.validate(m, samples=200)
    assert report.failures / 200 == pytest.approx(0.5 / 2.5, abs=0.1)
    assert np.isnan(report.excesses).sum() == report.failures == report[m.limit].failures
    assert report.violated.sum() == report.failures + (report.excesses > 0).sum()
    assert report.max_violation == math.inf
    assert report.max_excess == pytest.approx(math.sqrt(2) - 1.2, abs=0.03)
    assert report.worst_sample[m.w] < -1
    assert f"{report.failures} of 200 samples failed" in report.summary()
    assert "'limit'" in caplog.text


def test_an_undefined_constraint_fails_alone():
    m = plane(x=5)
    box = ro.Box(m.w, half_width=1)
    m.root = ro.RobustConstraint(expr=pyo.sqrt(m.w[1] + 0.5) <= m.x, uncertainty=box)
    m.fine = ro.RobustConstraint(expr=m.w[1] <= m.x, uncertainty=box)
    report = ro.validate(m, samples=N)
    assert report.violation_rate == report.failures / N == pytest.approx(1 / 4, abs=NOISE)
    assert report[m.fine].violation_rate == 0


def test_states_are_solved_for_each_sample_and_the_model_is_unchanged():
    m = root_of(lower=-0.5)
    report = ro.validate(m, samples=N)
    assert report.violation_rate == pytest.approx(0.56 / 1.5, abs=NOISE)
    assert report.max_violation == pytest.approx(math.sqrt(1 + report.worst_sample[m.w]) - 1.2)
    assert (m.x.value, m.y.value, m.w.value) == (1.2, 1.0, 0.0)


def test_adjustable_variables_follow_their_rules():
    m = plane()
    m.y = pyo.Var(initialize=0.0)
    m.track = pyo.Constraint(expr=abs(m.y - 3 * m.w[1]) <= m.x)
    m.cost = pyo.Objective(expr=m.x)
    ro.robustify(m, ro.Box(m.w, half_width=1), decisions=m.x, adjustable=m.y)
    assert ro.validate(m, samples=N).violation_rate == pytest.approx(5 / 6, abs=NOISE)
    pyo.assert_optimal_termination(pyo.SolverFactory("scbp").solve(m))
    assert m.x.value == pytest.approx(0, abs=1e-6)
    assert ro.validate(m).violation_rate == 0


def test_a_marked_objective_is_sampled_and_is_no_violation():
    m = plane(x=5)
    box = ro.Box(m.w, half_width=1)
    m.gain = ro.RobustObjective(expr=m.w[1] - m.x, sense=pyo.maximize, uncertainty=box)
    report = ro.validate(m)
    assert (report.max_violation, report.violation_rate, len(report.by_constraint)) == (0, 0, 0)
    assert [report.objectives.min(), report.objectives.max()] == pytest.approx([-6, -4], abs=0.02)


def test_the_tolerance_follows_a_tiny_constraint():
    m = plane()
    m.c = ro.RobustConstraint(expr=1e-9 * (m.w[1] - m.x) <= 0, uncertainty=ro.Box(m.w, -1, 1))
    assert ro.validate(m, samples=N).violation_rate == pytest.approx(1 / 4, abs=NOISE)


def test_the_seed_decides_the_samples():
    m = root_of(lower=-0.5)
    first, again, other = (ro.validate(m, 50, seed).excesses for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_an_executor_gives_the_serial_answer(kind):
    m, spawn = root_of(lower=-0.5), multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(2, spawn) as executor:
        shared = ro.validate(m, samples=45_000, executor=executor)
    assert np.array_equal(shared.excesses, ro.validate(m, samples=45_000).excesses)


def test_the_bar_shows_on_request(capsys):
    m = root_of(lower=-0.5)
    ro.validate(m, progress=False)
    assert capsys.readouterr().err == ""
    ro.validate(m, progress=True)
    assert "validate: 100%" in capsys.readouterr().err


def test_the_tables_agree_and_names_stay_text():
    m = plane()
    m.c = ro.RobustConstraint(["<b>"], rule=lambda m, _: m.w[1] <= m.x, uncertainty=ro.Ball(m.w))
    report = ro.validate(m)
    assert "&lt;b&gt;" in report._repr_html_() and "<b>" not in report._repr_html_()
    assert f"{report.violation_rate:.2%}" in report.summary()
    frame = report.to_dataframe()
    assert frame.loc[m.c["<b>"].name, "max_violation"] == report.max_violation


@pytest.mark.parametrize(
    "options, message",
    [
        ({"samples": 0}, "samples=0"),
        ({"samples": 2.5}, "whole number"),
        ({"samples": 10**12}, "several calls"),
        ({"seed": -1}, "seed=-1"),
        ({"feasibility_tol": math.nan}, "feasibility_tol"),
        ({"executor": 4}, "executor"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ro.validate(root_of(lower=0), **options)


def test_a_model_without_a_set_or_a_design_is_refused():
    m = plane(x=None)
    with pytest.raises(ro.RobustModelError, match="no uncertainty set"):
        ro.validate(m)
    m.c = ro.RobustConstraint(expr=m.w[1] <= m.x, uncertainty=ro.Ball(m.w))
    with pytest.raises(ro.RobustModelError, match="'x' has no value"):
        ro.validate(m)


def test_the_table_has_right_plurals_and_no_rounding_noise():
    m = pyo.ConcreteModel()
    m.w = pyo.Param(initialize=0.1, mutable=True)
    m.x = pyo.Var(initialize=0.3)
    m.tight = ro.RobustConstraint(expr=3 * m.w <= m.x, uncertainty=ro.Scenarios(m.w, [[0.1]]))
    m.broken = ro.RobustConstraint(expr=m.w <= 0, uncertainty=ro.Scenarios(m.w, [[0.1]]))
    report = ro.validate(m, samples=1)
    assert 0 < report[m.tight].max_excess < 1e-15
    assert report.summary().splitlines() == [
        "component  violated  largest value  failed",
        "broken     100.00%    0.1           0",
        "tight      0.00%      0             0",
        "1 of 1 sample violates a constraint.",
    ]
