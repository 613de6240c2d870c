"""The paper's lemmas and theorems, on the solver's own parts."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import solve
from scipy import optimize

import pyomo_robust as ro
from pyomo_robust.examples import paper, rope
from pyomo_robust.families.problem import Problem
from pyomo_robust.formulation.reader import formulate
from pyomo_robust.lower.cases import cases_at
from pyomo_robust.numerics.context import numerics
from pyomo_robust.numerics.lu import StagedLU
from pyomo_robust.numerics.triplets import Triplets
from pyomo_robust.scbp.accept.control import Control
from pyomo_robust.scbp.iterate import Iterate
from pyomo_robust.scbp.propose.merit import Merit
from pyomo_robust.scbp.propose.qcqp import QCQPSolver
from pyomo_robust.scbp.propose.step import solved
from pyomo_robust.scbp.propose.terms import Terms
from pyomo_robust.solver.options import Options, declare

SEEDS = range(6)


@pytest.fixture(autouse=True)
def _numerics():
    with numerics():
        yield


def highest(function, lambda_bar):
    """The least x above function(w) on the unit disc."""
    m = pyo.ConcreteModel()
    m.x, m.w = pyo.Var(), pyo.Param([0, 1], initialize=0, mutable=True)
    m.height = pyo.Objective(expr=m.x)
    m.above = ro.RobustConstraint(
        expr=function(m.w, pyo) <= m.x, uncertainty=ro.Ball(m.w), lambda_bar=lambda_bar
    )
    result = solve(m).robust[m.above]
    return m.x.value, result


def disc():
    radius, angle = np.meshgrid(np.linspace(0, 1, 400), np.linspace(0, 2 * np.pi, 3000))
    return np.array([radius * np.cos(angle), radius * np.sin(angle)])


@pytest.mark.parametrize("seed", SEEDS)
def test_lemma_1_the_overestimator_lies_between_truth_and_linearisation(seed):
    a, b, c, d = np.random.default_rng(seed).uniform(-2, 2, 4).tolist()

    def F(w, f):
        return f.sin(a * w[0] + b * w[1] + c) + d * w[1]

    lambda_bar, w = (a * a + b * b) / 2, disc()
    bound, result = highest(F, lambda_bar)
    linearised = np.sin(c) + np.hypot(a * np.cos(c), b * np.cos(c) + d) + lambda_bar
    assert F(w, np).max() - 1e-9 <= bound <= linearised + 1e-9
    H = F(w, np) + lambda_bar * (1 - (w * w).sum(axis=0))
    assert bound == pytest.approx(H.max(), abs=1e-4)
    assert result.value + result.conservatism == pytest.approx(0, abs=1e-7)
    assert highest(F, None)[0] == pytest.approx(F(w, np).max(), abs=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_lemma_2_a_quadratic_on_a_ball_loses_nothing(seed):
    a, b, c, d, e = np.random.default_rng(seed).normal(size=5).tolist()

    def F(w, _):
        return (a * w[0] ** 2 + 2 * b * w[0] * w[1] + c * w[1] ** 2) / 2 + d * w[0] + e * w[1]

    least = max(np.linalg.eigvalsh([[a, b], [b, c]])[-1] / 2, 0)
    for lambda_bar in (least, "interval"):
        assert highest(F, lambda_bar)[0] == pytest.approx(F(disc(), np).max(), abs=1e-4)


@pytest.mark.parametrize("lambda_bar, height", [(None, 1.25), (1, 1.25), (2, 2.125), (4, 4.0625)])
def test_the_price_of_lambda_bar_on_the_parabola(lambda_bar, height):
    m = paper.parabola(lambda_bar)
    solve(m)
    assert (m.x[1].value, m.x[2].value) == pytest.approx((0, height), abs=1e-6)


@pytest.mark.parametrize("lambda_bar", [None, 0, "interval"])
@pytest.mark.parametrize("start", [(0.3, -0.8), (1, 0), (-2, -2), (0.5, 0.5)])
def test_example_104_converges_fast(lambda_bar, start):
    m = paper.example_104(lambda_bar)
    m.x.set_values(dict(enumerate(start, 1)))
    assert len(solve(m).history) <= 8
    assert (m.x[1].value, m.x[2].value) == pytest.approx((0, -1), abs=1e-6)


def test_the_maratos_effect_does_not_shorten_steps():
    """Powell's example: every full step raises both the objective and the violation."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], initialize={1: np.cos(0.2), 2: np.sin(0.2)})
    square = m.x[1] ** 2 + m.x[2] ** 2
    m.cost = pyo.Objective(expr=10 * (square - 1) - m.x[1])
    m.circle = pyo.Constraint(expr=square == 1)
    history = solve(m).history
    assert [each.step_length for each in history[1:]] == [1] * (len(history) - 1)
    assert len(history) <= 6 and m.x[1].value == pytest.approx(1)


def tangled(seed, kind, state=False):
    """A model with every kind of coupling, and an iterate that is far from any solution."""
    random = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=dict(enumerate(random.uniform(0.3, 0.8, 3))))
    m.w = pyo.Param(range(2), initialize=0, mutable=True)
    x, w, c = m.x, m.w, random.normal(size=6).tolist()
    F = pyo.sin(c[0] * w[0] + x[0] * w[1]) + x[1] * w[0] * c[1] + x[2] ** 2 + c[2] * w[1]
    if state:
        m.y = pyo.Var(initialize=0)
        m.state = pyo.Constraint(expr=m.y + m.y**3 * (1 + x[0] ** 2) == F)
        m.decisions = ro.Decisions(x)
        F = m.y * (x[1] + w[0]) + m.y**2
    uncertainty, lambda_bar = {
        "ball": (ro.Ball(w), 4),
        "box": (ro.Box(w, half_width=[1, 0.5]), 4),
        "moving": (
            ro.Ball(w, center=[x[0] * x[1], x[2]], radius=x[1] ** 2 + x[0]),
            4 + x[0] * x[2],
        ),
    }[kind]
    m.cost = pyo.Objective(expr=sum((x[k] - 3 * c[3 + k]) ** 2 for k in x))
    m.limit = ro.RobustConstraint(expr=F <= 5, uncertainty=uncertainty, lambda_bar=lambda_bar)
    return m, random.uniform(-0.6, 0.6, 2)


def iterate_at(m, t):
    """The first row of each family, at t. The objective's batch comes first."""
    problem = Problem(formulate(m))
    values = problem.with_states(problem.values)
    families = sorted(problem.families, key=lambda family: not family.is_nominal)
    realizations, first = (
        {family: problem.anchor(family, values) for family in families},
        np.zeros(1, int),
    )
    batches = [
        cases_at(realization, family.domains[0], first, first, t[None, : family.domains[0].dim])
        for family, realization in realizations.items()
    ]
    batches[0].chi = np.ones(1)
    return Iterate(
        problem, values[problem.x_slots], batches, realizations, np.zeros(len(problem.source))
    )


def proposed(m, t):
    iterate = iterate_at(m, t)
    control = Control(iterate.problem, Options.read(declare()))
    iterate, step = control.propose(iterate)
    return control, iterate, step.plain or step


def primal_value(terms, dx):
    """The limit's model, with its lower QP (43) solved by SciPy."""
    g, A = terms.H_t + terms.L_tx @ dx, terms.matrices[0].dense()
    found = optimize.minimize(
        lambda dt: dt @ A @ dt / 2 - g @ dt,
        0 * g,
        bounds=optimize.Bounds(terms.low, terms.high),
        constraints=[optimize.LinearConstraint(terms.B_t.dense(), ub=-terms.B)]
        if len(terms.B)
        else [],
        method="SLSQP",
        tol=1e-13,
    )
    return (terms.constant + terms.L_x @ dx)[1] - found.fun


@pytest.mark.parametrize("subsolver", ["clarabel", "scbp_ipopt"])
@pytest.mark.parametrize("kind", ["ball", "box"])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_dual_qcqp_solves_the_primal_min_max_problem(seed, kind, subsolver):
    control, iterate, step = proposed(*tangled(seed, kind))
    terms, K = Terms(iterate, control.scales.x), np.diag([1.0, 2.0, 3.0])
    # Leave the limit a little room, and let the objective push against it.
    terms.constant[1] -= primal_value(terms, 0 * step.dx) + 0.1
    cost, limit = terms.L_x.dense()
    cost = cost / 10 - 40 * limit
    terms.L_x = Triplets.of(np.array([cost, limit]))
    control.proposer.K, control.proposer.price = Triplets.of(K), 1e4
    data = control.proposer.data(terms)
    dx = solved(data, QCQPSolver(subsolver)).dx

    expected = optimize.minimize(
        lambda dx: (cost @ dx + dx @ K @ dx / 2) / 100,
        0 * dx,
        bounds=list(zip(-data.unit, data.unit)),
        constraints={"type": "ineq", "fun": lambda dx: -primal_value(terms, dx)},
        method="SLSQP",
        tol=1e-10,
    )
    assert expected.success
    assert dx == pytest.approx(expected.x, abs=5e-4)
    assert [terms.at(dx)[0][1], primal_value(terms, dx)] == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.parametrize("kind", ["ball", "box"])
@pytest.mark.parametrize("seed", SEEDS)
def test_theorem_2_the_step_descends_on_the_merit_function(seed, kind):
    m, t = tangled(seed, kind)
    m.limit.set_value(m.limit.relation.arg(0) <= 3.5)  # violated by H, at the start
    _, iterate, step = proposed(m, t)
    merit, length = Merit(step), 1e-5
    assert iterate.excess[1] > 1e-3 and merit.decrease(step) > 0
    x, dts = iterate.x + length * step.dx, step.data.terms.steps(length * step.lower.dt)
    moved = replace(iterate, x=x, batches=[c.moved(x, dt) for c, dt in zip(iterate.batches, dts)])
    assert (merit(moved) - merit.here) / length <= -0.5 * merit.decrease(step)


def check_derivatives(cases):
    at, h = cases.at, 1e-5
    n = len(at.x)

    def gradient(at):
        return np.append(at.gradient[0].dense(), at.gradient[1])

    steps = h * np.eye(n + at.t.size)
    pairs = [[at.moved(at.x + z[:n], at.t + z[n:]) for z in (e, -e)] for e in steps]
    first = [(up.H[0] - down.H[0]) / (2 * h) for up, down in pairs]
    second = np.array([(gradient(up) - gradient(down)) / (2 * h) for up, down in pairs])
    xx, tx, tt = (block.dense() for block in (at.hessian(np.ones(1)), *cases.curvature))
    assert gradient(at) == pytest.approx(first, rel=1e-5, abs=1e-6)
    assert np.block([[xx, tx.T], [tx, tt]]) == pytest.approx(second, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("state", [False, True])
@pytest.mark.parametrize("kind", ["ball", "box", "moving"])
@pytest.mark.parametrize("seed", range(3))
def test_the_printed_blocks_are_what_the_solver_iterates(seed, kind, state):
    m, t = tangled(seed, kind, state)
    iterated = iterate_at(m, t).batches[1].H[0]
    pyo.TransformationFactory("robust.overestimate").apply_to(m)
    (block,) = m.robust_overestimate.row.values()
    block.w.set_values(dict(enumerate(t.tolist())))
    if state:
        (y,), (h,) = block.y.values(), block.h.values()

        def residual(guess):
            y.set_value(guess)
            return pyo.value(h.body) - h.ub

        y.set_value(optimize.brentq(residual, -10, 10, xtol=1e-14))
    assert pyo.value(block.H) == pytest.approx(iterated, rel=1e-9)


@pytest.mark.parametrize("state", [False, True])
@pytest.mark.parametrize("kind", ["ball", "box", "moving"])
@pytest.mark.parametrize("seed", range(3))
def test_derivatives_against_finite_differences(seed, kind, state):
    check_derivatives(iterate_at(*tangled(seed, kind, state)).batches[1])


def test_derivatives_through_a_discretised_model():
    m = rope.build(springs=3, elements=10, points=2)
    m.u.set_values(dict.fromkeys(m.u, 0.1))
    cases = iterate_at(m, np.array([0.3, -0.5, 0.4])).batches[1]
    assert isinstance(cases.at.realizations[0].point.lu, StagedLU)
    check_derivatives(cases)
