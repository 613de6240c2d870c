"""The option `guarantee`: a proof that must close, a margin that lets it, and a search alone."""

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import bare, near, parabola, printed, proved, solve
from scipy.optimize import brentq, minimize

import pyomo_robust as ro
from pyomo_robust.evaluation.system import Point
from pyomo_robust.examples import rope


def test_a_short_rope_is_proved_at_its_exact_optimum():
    searched, m = (rope.build(springs=3, elements=10, points=2) for _ in range(2))
    solve(searched, guarantee="sampled")
    results = solve(m, guarantee="proved")
    assert proved(results)
    assert [found.margin for found in results.robust.values()] == [0, 0]
    assert "margin" not in results.solver.message
    assert pyo.value(m.cost) == near(pyo.value(searched.cost), 1e-6)
    assert ro.validate(m).violation_rate == 0


def test_a_train_of_reactors_is_proved_by_default():
    stages = 25
    m = pyo.ConcreteModel()
    m.k = pyo.Param([0, 1], initialize={0: 0.8, 1: 0.3}, mutable=True)
    m.tau = pyo.Var(bounds=(0.01, 10), initialize=1)
    m.c = pyo.Var(range(stages), initialize=0.5)
    m.balance = pyo.Constraint(
        range(stages),
        rule=lambda m, i: (
            (m.c[i - 1] if i else 1) - m.c[i]
            == m.tau * m.k[0] * m.c[i] ** 2 / (1 + m.k[1] * m.c[i])
        ),
    )
    m.purity = pyo.Constraint(expr=m.c[stages - 1] <= 0.08)
    m.size = pyo.Objective(expr=m.tau)
    ro.robustify(m, ro.Box(m.k, relative=0.2), decisions=[m.tau])

    def outlet(tau, slowest=0.64, inhibition=0.36):
        feed = 1.0
        for _ in range(stages):
            feed = brentq(
                lambda c, feed=feed: feed - c - tau * slowest * c**2 / (1 + inhibition * c), 0, 1
            )
        return feed

    assert proved(solve(m))
    assert m.tau.value == near(brentq(lambda tau: outlet(tau) - 0.08, 0.01, 10))


def above_a_plain(factor):
    """The least x ≥ 1 + factor(x) (sin² + cos² - 1). Intervals see that 0 only on tiny cells."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0)
    m.w = pyo.Param(range(4), initialize=0, mutable=True)
    m.height = pyo.Objective(expr=m.x)
    angle = sum(m.w[i] * (1 + m.w[(i + 1) % 4]) for i in range(4))
    plain = 1 + factor(m.x) * (pyo.sin(angle) ** 2 + pyo.cos(angle) ** 2 - 1)
    m.above = ro.RobustConstraint(expr=plain <= m.x, uncertainty=ro.Box(m.w, half_width=1))
    results = solve(m, guarantee="proved")
    found = results.robust[m.above]
    assert f"a margin of up to {found.margin:.3g} on 'above'" in results.solver.message
    assert found.guarantee == "proved" and found.bound <= 1e-6
    assert m.x.value == near(1 + found.margin)
    return found.margin


def test_a_margin_covers_the_gap_of_the_proof_even_if_that_grows_with_it(monkeypatch):
    for name in ("WORK", "THOROUGH_WORK"):
        monkeypatch.setattr(f"pyomo_robust.bounds.proof.{name}", 3e6)
    gap = above_a_plain(lambda x: 1) / 1.25
    assert gap > 0
    # Now the gap is 0.4 x, so the least margin that will do is 2/3.
    assert 0.6 < above_a_plain(lambda x: 0.4 / gap * x) < 1


def test_what_cannot_be_proved_is_not_called_optimal():
    m = bare()
    m.f = pyo.ExternalFunction(lambda p: p**2, lambda args, fixed: [2 * args[0]])
    m.limit = ro.RobustConstraint(expr=m.f(m.p) * m.x <= 9, uncertainty=m.U)
    before = printed(m)
    results = pyo.SolverFactory("scbp").solve(m, guarantee="proved")
    assert not pyo.check_optimal_termination(results)
    assert "'limit'" in results.solver.message and "guarantee='auto'" in results.solver.message
    assert printed(m) == before
    assert solve(m, guarantee="auto").robust[m.limit].guarantee == "sampled"
    assert m.x.value == near(1)


def test_a_sampled_value_is_not_shown_as_a_bound():
    shown = {}
    for guarantee in ("proved", "sampled"):
        m = parabola()
        results = solve(m, guarantee=guarantee)
        assert results.robust[m.above].guarantee == guarantee and m.x[2].value == near(1.25)
        header, row = results.robust.summary().splitlines()[:2]
        shown[guarantee] = row.split()[header.split().index("bound")]
    assert shown == {"proved": "0", "sampled": "-"}


def test_analyze_takes_a_guarantee():
    m = parabola()
    solve(m)
    for guarantee in ("proved", "sampled"):
        assert ro.analyze(m, guarantee=guarantee)[m.above].guarantee == guarantee


def test_a_search_finds_a_broad_top_behind_many_states():
    """The slope at the centre leads to a low hill, and the high one lies the other way."""
    steps, hills = (
        800,
        [(1.0, np.array([0.3, 0.2, 0.1]), 0.5), (1.4, -np.array([0.6, 0.6, 0.5]), 0.4)],
    )

    def heat(w, exp):
        return sum(h * exp(-sum((a - b) ** 2 for a, b in zip(w, at)) / r**2) for h, at, r in hills)

    def loss(y):
        return y + 0.02 * y**2

    m = pyo.ConcreteModel()
    m.w = pyo.Param(range(3), initialize=0, mutable=True)
    m.x = pyo.Var(bounds=(0, 10), initialize=1)
    m.q, m.y = pyo.Var(initialize=0), pyo.Var(range(steps), initialize=0)
    m.source = pyo.Constraint(expr=m.q == m.x * heat(list(m.w.values()), pyo.exp))
    m.euler = pyo.Constraint(
        range(steps),
        rule=lambda m, i: (m.y[i] - (m.y[i - 1] if i else 0)) * 40 == m.q - loss(m.y[i]),
    )
    m.limit = pyo.Constraint(expr=m.y[steps - 1] <= 1)  # by then at rest, where the loss is q
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    ro.robustify(m, ro.Box(m.w, half_width=1), decisions=[m.x])
    solve(m, guarantee="sampled")
    assert m.x.value == near(-loss(1) / minimize(lambda w: -heat(w, np.exp), hills[1][1]).fun)


def cells(equation, feed, parameters):
    """The least x above the mean of 520 states, each with its equation."""
    m = pyo.ConcreteModel()
    m.w = pyo.Param(range(parameters), initialize=0, mutable=True)
    m.x, m.y = pyo.Var(initialize=0), pyo.Var(range(520), initialize=0)
    m.cell = pyo.Constraint(range(520), rule=lambda m, i: equation(m.y[i], feed(pyo, m.w)))
    m.above = pyo.Constraint(expr=sum(m.y.values()) / 520 <= m.x)
    m.least = pyo.Objective(expr=m.x)
    ro.robustify(m, ro.Box(m.w, half_width=1), decisions=[m.x])
    return m


def points_given_to(method, monkeypatch):
    counts, real = [], getattr(Point, method)
    monkeypatch.setattr(Point, method, lambda p, Q, t: counts.append(len(Q)) or real(p, Q, t))
    return counts


def test_a_search_follows_few_of_its_points_if_the_states_have_one_root(monkeypatch):
    def feed(lib, w):
        return lib.sin(3 * w[0] - 2 * w[1] + 1) * lib.cos(2 * w[2] + 3 * w[3] + 2 * w[4])

    followed = points_given_to("sample", monkeypatch)
    m = cells(lambda y, feed: pyo.sinh(y) == feed, feed, 5)
    solve(m, guarantee="sampled")
    assert m.x.value == near(np.arcsinh(1))
    assert 0 < sum(followed) < 128 * 5 / 2


def test_a_search_follows_all_its_points_if_other_roots_look_the_same(monkeypatch):
    """The roots are the feed plus 2πk, all with one Jacobian. One glance shows that up."""
    glanced, followed = (points_given_to(method, monkeypatch) for method in ("glance", "sample"))
    m = cells(lambda y, feed: pyo.sin(y - feed) == 0, lambda lib, w: 7 * w[0] ** 2, 1)
    solve(m, guarantee="sampled")
    assert m.x.value == near(7)
    assert 0 < sum(glanced) < max(followed)


def test_an_unknown_guarantee():
    with pytest.raises(ValueError, match="(?s)guarantee.*'proved'"):
        solve(parabola(), guarantee="certain")
