"""The transformations: what they all promise, and each against a closed form."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import printed
from pyomo import dae
from scipy.optimize import brentq, minimize_scalar

import pyomo_robust as ro
from pyomo_robust.examples import knapsack, paper, portfolio, rope
from pyomo_robust.formulation.reader import formulate
from pyomo_robust.transforms import isolated

NAMES = ["counterpart", "kkt", "linearize", "nominal", "overestimate"]


def apply(name, m, **options):
    return pyo.TransformationFactory(f"robust.{name}").apply_to(m, **options)


def create(name, m, **options):
    return pyo.TransformationFactory(f"robust.{name}").create_using(m, **options)


def optimum(m, solver="scbp_ipopt"):
    if solver != "scbp":
        pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    return pyo.value(next(m.component_data_objects(pyo.Objective, active=True)))


def least_above(function, shape=None, size=1, bounds=(None, None), **options):
    """min t, with function(m) ≤ t on a set."""
    m = pyo.ConcreteModel()
    m.w = pyo.Param(range(size), initialize=0.0, mutable=True)
    m.x, m.t = pyo.Var(bounds=bounds, initialize=1.0), pyo.Var(initialize=0.0)
    m.height = pyo.Objective(expr=m.t)
    uncertainty = shape(m) if shape else ro.Box(m.w, half_width=1)
    m.above = ro.RobustConstraint(expr=function(m) <= m.t, uncertainty=uncertainty, **options)
    return m


def with_state(size=1, **options):
    """The state solves y + y³ = x + Σw; x is pinned at 2, so that y is 1 at the centre."""
    m = least_above(lambda m: m.x, lambda m: ro.Ball(m.w, radius=0.5), size, (2, 2), **options)
    m.y = pyo.Var(initialize=1.0)
    m.decisions = ro.Decisions(m.x, m.t)
    m.state = pyo.Constraint(expr=m.y + m.y**3 == m.x + sum(m.w.values()))
    m.above.set_value(-m.y <= m.t)
    return m


def state_at(w):
    return brentq(lambda y: y + y**3 - 2 - w, 0, 2)


@pytest.mark.parametrize("name", NAMES)
def test_a_copy_is_transformed_prints_and_pickles(name):
    m = portfolio.build(3)
    before = printed(m)
    other = create(name, m)
    assert printed(m) == before
    block = other.component(f"robust_{name}")
    assert [source.name for source in block.generated] == ["total_return"]
    assert f"robust_{name}" in printed(other)
    assert printed(pickle.loads(pickle.dumps(other))) == printed(other.clone()) == printed(other)


@pytest.mark.parametrize("name", [*NAMES, "annotate"])
@pytest.mark.parametrize("run", [apply, create])
def test_unknown_options_and_non_models_are_refused(name, run):
    with pytest.raises(ro.RobustModelError, match=f"'robust.{name}' has no option 'lamda'"):
        run(name, portfolio.build(2), lamda=1)
    with pytest.raises(ro.RobustModelError, match="abstract"):
        run(name, pyo.AbstractModel())


def quartic(m):
    return ro.ConvexSet(m.w, constraints=[m.w[0] ** 4 <= 1])


FAILURES = [
    ("counterpart", paper.parabola, {}, "'above' is not affine.*scbp"),
    ("counterpart", with_state, {}, "'above' is not affine.*equation 'state'"),
    ("counterpart", lambda: least_above(lambda m: m.w[0], quartic), {}, "ConvexSet of 'above'"),
    ("linearize", lambda: least_above(lambda m: 1 / m.w[0]), {"lambda_bar": 1}, "'above'.*undef"),
    ("linearize", paper.wave, {"lambda_bar": -1}, "not a curvature bound"),
    ("kkt", lambda: least_above(lambda m: m.x * m.w[0] ** 2), {}, "'above'.*'x'.*bounds"),
    ("overestimate", lambda: least_above(lambda m: 1 / (1 + m.w[0])), {}, "'above'.*no bound"),
]


@pytest.mark.parametrize(("name", "build", "options", "message"), FAILURES)
def test_a_failure_names_its_cause_and_changes_nothing(name, build, options, message):
    before = printed(m := build())
    with pytest.raises(ro.RobustModelError, match=message):
        apply(name, m, **options)
    assert printed(m) == before and m.above.lambda_bar is None


def test_annotate_maps_its_arguments_to_the_copy():
    m = knapsack.nominal_model()
    budget = ro.Budget(m.weight, half_width=knapsack.DEVIATIONS, gamma=3)
    other = create("annotate", m, uncertainty=budget, decisions=m.x)
    assert m.component("robust") is None
    assert formulate(other).params[0] is other.weight[0]
    expected = optimum(create("counterpart", knapsack.build(3)), "highs")
    assert optimum(create("counterpart", other), "highs") == expected
    assert apply("annotate", m, uncertainty=budget) is m.robust
    with pytest.raises(ro.RobustModelError, match="not an uncertainty set"):
        apply("annotate", knapsack.nominal_model())


def test_nominal_undoes_robustify():
    m = create("nominal", knapsack.build())
    assert m.component("robust") is None
    assert optimum(m, "highs") == optimum(knapsack.nominal_model(), "highs")


def test_nominal_keeps_names_indices_senses_and_suffixes():
    m = pyo.ConcreteModel()
    m.w = pyo.Param(initialize=1.0, mutable=True)
    m.x, m.b = pyo.Var("abc", bounds=(0, 9)), pyo.Block()
    box = ro.Box(m.w, half_width=1)
    m.b.limit = ro.RobustConstraint("abc", rule=lambda _, i: (0, m.x[i] + m.w, 3), uncertainty=box)
    m.b.limit["c"].deactivate()
    m.gain = ro.RobustObjective(expr=m.w * sum(m.x.values()), sense=pyo.maximize, uncertainty=box)
    m.later = ro.Adjustable(m.x["a"])
    m.priority = pyo.Suffix()
    m.priority[old := m.b.limit["a"]] = 4
    block = apply("nominal", m)
    assert block.generated[old] is m.b.limit["a"] and m.priority[m.b.limit["a"]] == 4
    assert optimum(m, "highs") == pytest.approx(2 + 2 + 9)


def test_nominal_before_discretisation():
    m = pyo.ConcreteModel()
    m.time = dae.ContinuousSet(bounds=(0, 1))
    m.w, m.x = pyo.Param(initialize=0.0, mutable=True), pyo.Var(m.time)
    m.cap = ro.RobustConstraint(m.time, rule=lambda m, t: m.x[t] <= t, uncertainty=ro.Ball(m.w))
    apply("nominal", m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    assert [m.cap[t].ub for t in m.time] == [0, 0.25, 0.5, 0.75, 1]


def test_a_lower_level_problem_is_solved_without_disturbing_the_model():
    m = with_state()
    m.x.set_value(2)
    block = apply("overestimate", m, lambda_bar=0.3).generated[m.above][0]
    with isolated(block):
        pyo.assert_optimal_termination(pyo.SolverFactory("scbp_ipopt").solve(block))
    best = minimize_scalar(lambda t: state_at(t / 2) - 0.3 * (1 - t * t), bounds=(-1, 1))
    assert pyo.value(block.H) == pytest.approx(-best.fun, abs=1e-7)
    assert block.w[0].value == pytest.approx(best.x, abs=1e-4)
    assert (m.x.value, m.x.fixed, m.y.value, m.w[0].value) == (2, False, 1, 0)
    assert optimum(m, "scbp") == pytest.approx(-best.fun, abs=1e-6)


def test_overestimate_records_lambda_bar_and_adds_nothing_that_is_read():
    m = least_above(lambda m: m.w[0] ** 2, lambda_bar=5)
    box = m.above.uncertainty | ro.Box(m.w, half_width=2)
    m.more = ro.RobustConstraint([1, 3], rule=lambda m, k: k * m.w[0] ** 2 <= m.t, uncertainty=box)
    before = formulate(m)
    apply("overestimate", m)
    block = apply("overestimate", m)
    after = formulate(m)
    assert block is m.robust_overestimate
    assert [row.lambda_bar for row in after.rows[1:]] == pytest.approx([5, 4, 12])
    assert list(map(id, after.decisions)) == list(map(id, before.decisions))
    assert [pyo.value(b.lambda_bar) for b in block.generated[m.more[3]]] == pytest.approx([12, 12])


def test_overestimate_on_a_robustified_model_with_a_decision_rule():
    m = pyo.ConcreteModel()
    m.w = pyo.Param(initialize=0.0, mutable=True)
    m.t, m.v = pyo.Var(initialize=0.0), pyo.Var(initialize=0.0)
    m.follow = pyo.Constraint(expr=m.w**2 + m.w <= m.v)
    m.cap = pyo.Constraint(expr=m.v - m.w <= m.t)
    m.height = pyo.Objective(expr=m.t)
    ro.robustify(m, ro.Ball(m.w), decisions=m.t, adjustable=m.v)
    block = apply("overestimate", m)
    assert [row.lambda_bar for row in formulate(m).rows[1:]] == pytest.approx([1, 0])
    assert optimum(m, "scbp") == pytest.approx(1, abs=1e-6)
    with isolated(lower := block.generated[m.follow][0]):
        pyo.SolverFactory("scbp_ipopt").solve(lower)
    assert pyo.value(lower.H) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("function", "shape", "bounds", "curvature"),
    [
        (lambda m: (m.x + m.w[0]) ** 2 + pyo.exp(m.x) * m.w[0], None, (None, None), 1),
        (lambda m: m.x * m.w[0] ** 2 + 50 * m.x**2, None, (-5, 3), 3),
        (lambda m: pyo.exp(m.x * m.w[0]), None, (0, 2), 2 * math.e**2),
        (lambda m: m.w[0] ** 2, lambda m: ro.Ball(m.w, center=m.t, radius=m.x), (1, 2), 4),
        (lambda m: -pyo.cosh(m.w[0]), None, (None, None), 0),
    ],
)
def test_the_interval_bound_holds_for_all_decisions(function, shape, bounds, curvature):
    apply("overestimate", m := least_above(function, shape, bounds=bounds))
    assert curvature <= m.above.lambda_bar <= 1.1 * curvature


def test_the_interval_bound_goes_through_states():
    m = with_state()
    m.x.bounds = (1.5, 2.5)
    apply("overestimate", m)
    y = state_at(-1)  # −y'' = 6y / (1 + 3y²)³ is largest at the least y
    curvature = 6 * y / (1 + 3 * y**2) ** 3 * 0.5**2 / 2
    assert curvature <= m.above.lambda_bar <= 1.5 * curvature


def test_linearize_on_the_small_examples():
    assert optimum(create("linearize", paper.parabola())) == pytest.approx(2, abs=1e-6)
    assert optimum(create("linearize", paper.wave(2))) == pytest.approx(4, abs=1e-6)
    m = least_above(lambda m: 3 * m.w[0] - pyo.sin(4 * m.w[1]), size=2, bounds=(8, 9))
    m.height.set_value(m.t + m.x)
    assert optimum(create("linearize", m, lambda_bar=m.x)) == pytest.approx(3 + 4 + 16 + 8, 1e-6)


def test_linearize_expands_about_a_point_of_the_set():
    def simplex(m):
        return ro.Polytope(m.w, A=np.vstack([-np.eye(3), np.ones(3)]), b=[0, 0, 0, 1])

    m = least_above(lambda m: -pyo.log(1.2 - sum(m.w.values())), simplex, size=3)
    assert optimum(create("linearize", m, lambda_bar=10)) >= -math.log(0.2)


@pytest.mark.parametrize(("size", "derivatives"), [(1, "dy"), (3, "mu")])
def test_linearize_through_states(size, derivatives):
    block = apply("linearize", m := with_state(size), lambda_bar=0.1)
    assert derivatives in {v.local_name for v in block.component_objects(pyo.Var)}
    assert optimum(m) == pytest.approx(-1 + 0.5 * math.sqrt(size) / 4 + 0.1, abs=1e-6)


def test_linearize_differentiates_every_function():
    names = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh".split()
    functions = [getattr(pyo, name) for name in names]
    functions += [lambda w: pyo.acosh(w + 1), lambda w: w**w, lambda w: w**2.5 / (1 - w)]
    m = pyo.ConcreteModel()
    m.w, m.t = pyo.Param(initialize=0.4, mutable=True), pyo.Var(range(len(functions)))
    m.above = ro.RobustConstraint(
        range(len(functions)),
        rule=lambda m, k: functions[k](m.w) + 3 * m.w <= m.t[k],
        uncertainty=ro.Box(m.w, half_width=0.1),
    )
    m.height = pyo.Objective(expr=sum(m.t.values()))
    apply("linearize", m, lambda_bar=0)
    optimum(m, "highs")
    for f, t in zip(functions, m.t.values()):
        slope = (f(0.4 + 1e-6) - f(0.4 - 1e-6)) / 2e-6 + 3
        assert t.value == pytest.approx(f(0.4) + 1.2 + 0.1 * abs(slope), abs=1e-7)


def test_linearize_takes_the_slope_of_a_signed_square_at_zero():
    m = least_above(lambda m: m.w[0] * abs(m.w[0]) + 2 * m.w[0], lambda_bar=1)
    apply("linearize", m)
    assert optimum(m) == pytest.approx(3, abs=1e-6)


def test_the_linearised_rope_meets_its_limits_by_finite_differences():
    shape = {"springs": 2, "elements": 10, "points": 1}
    optimum(m := create("linearize", rope.build(**shape), lambda_bar=0.05))
    plain = rope.nominal_model(**shape)
    for index, control in m.u.items():
        plain.u[index].fix(control.value)
    limits = [plain.reach, plain.speed]
    for limit in limits:
        limit.deactivate()

    def excess(w):
        plain.w.store_values(dict(zip(plain.w, w.tolist())))
        optimum(plain)
        return np.array([-limit.slack() for limit in limits])

    slopes = [(excess(step) - excess(-step)) / 2e-2 for step in 1e-2 * np.eye(2)]
    bounds = excess(np.zeros(2)) + np.linalg.norm(slopes, axis=0) + 0.05
    assert bounds.max() == pytest.approx(0, abs=1e-5)


def curved(shape):
    def function(m):
        return m.x * m.w[0] + 2 * m.w[1] + m.w[0] * m.w[1] + (m.x - 2) ** 2

    return lambda: least_above(function, shape, size=2, lambda_bar=0.6)


@pytest.mark.parametrize(
    "build",
    [
        lambda: paper.parabola(1.5),
        lambda: paper.wave(2),
        lambda: paper.example_104(0),
        lambda: with_state(2, lambda_bar=0.1),
        curved(None),
        curved(lambda m: ro.Budget(m.w, half_width=1, gamma=1.2)),
        curved(lambda m: ro.Ball(m.w) & ro.Ball(m.w, center=[0.5, -0.5])),
        curved(lambda m: ro.Polytope(m.w, A=[[-1, 0], [0, -1], [1, 1]], b=[1, 1, 0])),
        curved(lambda m: ro.ConvexSet(m.w, constraints=[m.w[0] ** 4 + m.w[1] ** 2 <= 1])),
        curved(lambda m: ro.Ball(m.w) | ro.Scenarios(m.w, points=[[2, 0]])),
    ],
)
def test_the_mpcc_has_the_solution_of_scbp(build):
    assert optimum(create("kkt", build())) == pytest.approx(optimum(build(), "scbp"), abs=1e-5)


def test_the_mpcc_starts_at_the_lower_level_solution():
    m = paper.wave(2)
    (block,) = apply("kkt", m).generated[m.above]
    best = minimize_scalar(lambda w: -math.sin(2 * w) - 2 * (1 - w * w), bounds=(-1, 1))
    assert block.w[0].value == pytest.approx(best.x, abs=1e-4)
    assert optimum(m) == pytest.approx(-best.fun, abs=1e-6)


def test_an_interrupted_nominal_leaves_the_model_alone(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    m = with_state()
    before = printed(m)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pyo.Constraint, "construct", interrupt)
        apply("nominal", m)
    assert printed(m) == before
