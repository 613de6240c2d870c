"""What the pictures show, read back from their axes and compared with closed forms."""

import io
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from modelling import printed
from pyomo import dae

import pyomo_robust as ro
from pyomo_robust.examples import paper

pyplot.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def line(ax, start):
    return next(each for each in ax.lines if each.get_label().startswith(start))


def svg(ax):
    stream = io.StringIO()
    with pyplot.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(stream, format="svg")
    return stream.getvalue()


def ramps(limit=True):
    """x[i, t] = i (u + w₁ + w₂) t, so on the unit disc the envelope is i (u ± √2) t."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.u = pyo.Var(initialize=2)
    m.w = pyo.Param([1, 2], initialize=0.0, mutable=True)
    m.x = pyo.Var([1, 2], m.t, initialize=0)
    m.rate = dae.DerivativeVar(m.x, wrt=m.t)
    m.x[:, 0].fix()
    m.ode = pyo.Constraint(
        [1, 2], m.t, rule=lambda m, i, t: m.rate[i, t] == i * (m.u + m.w[1] + m.w[2])
    )
    m.cost = pyo.Objective(expr=m.u)
    if limit:
        m.end = pyo.Constraint(expr=m.x[1, 1] >= 1)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    return ro.robustify(m, ro.Ball(m.w), decisions=m.u)


def band(ax, k=0):
    """The envelope's lower and upper end at the last time."""
    corners = ax.collections[k].get_paths()[0].vertices
    last = corners[corners[:, 0] == corners[:, 0].max(), 1]
    return [last.min(), last.max()]


@pytest.mark.parametrize(
    "call, lambda_bar",
    [
        (lambda m: ro.plots.overestimator(m), 3),
        (lambda m: ro.plots.overestimator(m, m.above, 5), 5),
        (lambda m: ro.plots.overestimator(m.above, 4), 4),
        (lambda m: ro.plots.overestimator(m.above, lambda_bar="interval"), 2),
    ],
)
def test_overestimator_in_one_parameter(call, lambda_bar):
    m = paper.wave(lambda_bar=3)
    m.x.value = 0.5
    before, ax = printed(m), call(m)
    w, F = line(ax, "F").get_data()
    assert [w[0], w[-1]] == pytest.approx([-1, 1])
    assert F == pytest.approx(np.sin(2 * w) - 0.5)
    assert line(ax, "H").get_ydata() == pytest.approx(F + lambda_bar * (1 - w**2), abs=1e-5)
    assert printed(m) == before


def test_overestimator_in_two_parameters():
    m = paper.parabola()
    m.x.set_values({1: 0, 2: 1.25})
    ax = ro.plots.overestimator(m.above, lambda_bar=2)
    # H = 3/4 - w₁² - 2 w₂² - w₂ is highest at (0, -1/4).
    assert np.ravel(line(ax, "max H").get_data_3d()) == pytest.approx([0, -0.25, 0.875], abs=1e-6)
    assert np.ravel(line(ax, "max F").get_data_3d())[1:] == pytest.approx([-0.5, 0], abs=1e-6)
    flat = Figure().add_subplot()
    assert ro.plots.overestimator(m.above, lambda_bar=2, ax=flat) is flat
    assert np.ravel(line(flat, "max H").get_data()) == pytest.approx([0, -0.25], abs=1e-6)
    assert "w[2]" in svg(ax) and "w[2]" in svg(flat)


def test_overestimator_cuts_a_larger_set_and_takes_the_worst_element():
    m = pyo.ConcreteModel()
    m.w = pyo.Param([1, 2, 3], initialize=5.0, mutable=True)
    ball = ro.Ball(m.w, radius=2)
    m.c = ro.RobustConstraint([1, 2], rule=lambda m, i: i * m.w[2] ** 2 <= 1, uncertainty=ball)
    with pytest.raises(ro.RobustModelError, match="3 dimensions.*along="):
        ro.plots.overestimator(m.c)
    ax = ro.plots.overestimator(m.c, along=m.w[2])
    w, H = line(ax, "H").get_data()
    assert (ax.get_title(), ax.get_xlabel()) == ("c[2]", "w[2]")
    assert H == pytest.approx(2 * w**2 - 1 + 8 * (1 - (w - 5) ** 2 / 4))


def test_convergence_shows_the_history():
    results = pyo.SolverFactory("scbp").solve(paper.parabola())
    ax = ro.plots.convergence(results)
    errors = [max(step.kkt, 1e-16) for step in results.history]
    assert ax.get_yscale() == "log" and list(line(ax, "KKT").get_ydata()) == errors
    ro.plots.convergence(ro.iterations(paper.parabola()), label="again", ax=ax)
    assert line(ax, "KKT error, again").get_ydata() == pytest.approx(errors, abs=1e-8)


@pytest.mark.parametrize(
    "call",
    [
        lambda m: ro.plots.trajectories(m, m.x[2, :]),
        lambda m: ro.plots.trajectories(pyo.Reference(m.x[2, :])),
        lambda m: ro.plots.trajectories(m, m.x[2, :], ro.analyze(m), samples=0),
    ],
)
def test_trajectories_have_the_exact_envelope_of_a_linear_model(call):
    m = ramps()
    before, ax = printed(m), call(m)
    t, nominal = line(ax, "nominal").get_data()
    assert nominal == pytest.approx(4 * t) and len(t) == 5
    assert line(ax, "worst case of end").get_ydata() == pytest.approx(2 * (2 - 2**0.5) * t)
    assert band(ax) == pytest.approx([4 - 8**0.5, 4 + 8**0.5])
    assert printed(m) == before


def test_deviations_are_from_the_nominal_trajectory():
    m = ramps()
    ax = ro.plots.trajectories(m.x[2, :], deviation=True)
    nominal, worst = line(ax, "nominal"), line(ax, "worst case of end")
    assert not nominal.get_ydata().any()
    assert worst.get_ydata() == pytest.approx(-(8**0.5) * worst.get_xdata())
    assert band(ax) == pytest.approx([-(8**0.5), 8**0.5])
    assert (nominal.get_color(), worst.get_color()) == (ro.plots.NOMINAL, ro.plots.WORST_CASE)


def test_trajectories_of_a_variable_with_several_indices():
    m = ramps()
    results = pyo.SolverFactory("scbp").solve(m)
    ax = ro.plots.trajectories(results, m.x)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("t", "x")
    assert line(ax, "nominal [2,:]").get_ydata()[-1] == pytest.approx(2 + 8**0.5)
    assert band(ax, 0) == pytest.approx([1, 1 + 8**0.5])


def test_trajectories_need_no_robust_limit():
    m = ramps(limit=False)
    assert band(ro.plots.trajectories(m.x[1, :])) == pytest.approx([2 - 2**0.5, 2 + 2**0.5])


def test_the_histogram_accounts_for_every_sample():
    m = paper.wave()
    m.root = ro.RobustConstraint(expr=pyo.sqrt(m.w + 0.5) >= -1, uncertainty=ro.Ball(m.w))
    report = ro.validate(m, samples=500)
    ax = ro.plots.validation(report)
    assert sum(bar.get_height() for bar in ax.patches) == 500 - report.failures
    assert f"{report.failures} of them failed" in ax.get_title()
    bars = ro.plots.validation(report, m.above).patches
    beyond = sum(bar.get_height() for bar in bars if bar.get_center()[0] > 0)
    assert beyond == report[m.above].violated.sum()


def test_the_histogram_of_an_objective_that_does_not_vary():
    m = pyo.ConcreteModel()
    m.w = pyo.Param(initialize=1e9, mutable=True)
    m.cost = ro.RobustObjective(expr=2 * m.w, uncertainty=ro.Ball(m.w, radius=0))
    ax = ro.plots.validation(ro.validate(m, samples=7))
    assert ax.get_xlabel() == "cost" and max(bar.get_height() for bar in ax.patches) == 7


def test_the_price_is_in_order_and_marks_failed_scales():
    m = paper.parabola()
    m.x[2].setub(2)
    ax = ro.plots.price_of_robustness(ro.sweep(m, [1, 2, 0]))
    assert line(ax, "optimum").get_ydata() == pytest.approx(
        [0, 1.25, np.nan], abs=1e-5, nan_ok=True
    )
    assert list(line(ax, "no solution").get_xdata()) == [2]
    assert line(ax, "optimum").get_color() == ro.plots.ROBUST
    assert line(ax, "no uncertainty").get_color() == ro.plots.NOMINAL


def test_names_stay_text():
    name, m = r"_a $\oops{$", pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], [name, "b"], initialize=1)
    m.w = pyo.Param([name], initialize=0.0, mutable=True)
    m.add_component("_cost$^$", pyo.Objective(expr=m.x[1, name]))
    limit = ro.RobustConstraint(expr=m.w[name] <= m.x[1, name], uncertainty=ro.Ball(m.w))
    m.add_component("_limit$^$", limit)
    assert "_limit$^$" in svg(ro.plots.overestimator(m))
    assert "_limit$^$" in svg(ro.plots.validation(ro.validate(m), limit))
    assert all(text in svg(ro.plots.trajectories(m.x)) for text in (name, "_limit$^$"))
    assert name in svg(ro.plots.price_of_robustness(ro.sweep(m, [1]), label=name))


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda m: ro.plots.overestimator(m.cost), ro.RobustModelError, "'cost' is not a robust"),
        (lambda m: ro.plots.overestimator(m.end, -1), ro.RobustModelError, "curvature bound"),
        (lambda m: ro.plots.overestimator("end"), TypeError, "takes a model"),
        (lambda m: ro.plots.trajectories(m, m.u), ro.RobustModelError, "'u' is not a Var or"),
        (lambda m: ro.plots.trajectories(m, ramps().x), ro.RobustModelError, "not in the model"),
        (lambda m: ro.plots.trajectories(m), TypeError, "one of its variables"),
        (lambda m: ro.plots.convergence(m), TypeError, "the results of"),
        (lambda m: ro.plots.validation(m), TypeError, "ro.validate"),
        (lambda m: ro.plots.price_of_robustness(m), TypeError, "ro.sweep"),
    ],
)
def test_a_wrong_argument_is_named_before_a_figure_is_made(call, error, message):
    with pytest.raises(error, match=message):
        call(ramps())
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_error_names_the_extra():
    code = (
        "import sys, pyomo_robust as ro; from pyomo_robust.examples import paper; "
        "sys.modules['matplotlib'] = None; ro.plots.overestimator(paper.wave())"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install 'pyomo-robust[plots]'" in run.stderr
