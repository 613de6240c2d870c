"""States are solved in any units, and followed along their own branch."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.continuation import BranchEnds
from pyomo_robust.evaluation.startup import start_states
from pyomo_robust.evaluation.states import StateSystem
from pyomo_robust.evaluation.system import Point, System
from pyomo_robust.evaluation.walker import Walker
from pyomo_robust.numerics.lu import Factorizer
from pyomo_robust.status import Clock, Stop

UNITS = [(1, 1), (1e-9, 1e9), (1e9, 1e-9)]  # of the equations, and of the states


def point_of(residuals, start, w=0.0, units=(1, 1)):
    """The solved point of `residuals(y, w) = 0`, whose outputs are y. Equation k gives y[k]."""
    start, w, (of_equations, of_states) = np.atleast_1d(start), np.atleast_1d(w), units
    m = pyo.ConcreteModel()
    m.w = pyo.Param(range(len(w)), initialize=dict(enumerate(w.tolist())), mutable=True)
    m.y = pyo.Var(range(len(start)), initialize=dict(enumerate((start / of_states).tolist())))
    y, walker = [of_states * v for v in m.y.values()], Walker(m.w.values())
    equations = walker.compile([(of_equations * e, 0) for e in residuals(y, list(m.w.values()))])
    outputs, values = walker.compile([(e, 0) for e in y]), walker.values()
    states = StateSystem(equations, walker.slots_of(m.y.values()), len(values))
    free = np.full(len(start), np.inf)
    system = System(outputs, states, np.arange(len(w)), len(values))
    return Point(system, start_states(states, values, -free, free))


def scalar(residual, start, w=0.0, units=(1, 1), copies=1):
    return point_of(lambda y, w: [residual(v, w[0]) for v in y], [start] * copies, w, units)


def counted(monkeypatch, cls, name):
    calls, original = [], getattr(cls, name)
    monkeypatch.setattr(cls, name, lambda *a, **k: calls.append(1) or original(*a, **k))
    return calls


def ph(w):
    return 2e-14 / (w + np.sqrt(w * w + 4e-14))


# The residual, the first state and parameter, the parameter's targets, and the branch.
BRANCHES = {
    "a neighbour above": (
        lambda y, w: (y - 3 * w**2) ** 2 - 1,
        1,
        0,
        [-2, 0.9, 5],
        lambda w: 1 + 3 * w**2,
    ),
    "a neighbour where the tangent ends": (
        lambda y, w: (y - w**3) * (y - w**3 + 1),
        0,
        0,
        [1, 1.1, 4],
        lambda w: w**3,
    ),
    "many roots": (lambda y, w: pyo.sin(y - 7 * w**2), 0, 0, [0.95, 1.34, -2], lambda w: 7 * w**2),
    "a wave": (
        lambda y, w: (y - 3 * pyo.cos(5 * w)) ** 2 - 1,
        4,
        0,
        [0.5, 0.9, 2],
        lambda w: 1 + 3 * np.cos(5 * w),
    ),
    "a trace": (lambda y, w: pyo.log(y) + w, 1e-10, 23, [18, 32], lambda w: np.exp(-w)),
    "a titration": (lambda y, w: y + w - 1e-14 / y, 5e-13, 0.02, [1e-5, 0, -0.01], ph),
    "a vertical tangent": (lambda y, w: y**3 - w, 1, 1, [1e-6, -0.3, -8], np.cbrt),
    "beside a fold": (
        lambda y, w: y**2 + w**2 - 1,
        -1,
        0,
        [0.999, -0.999999],
        lambda w: -np.sqrt(1 - w * w),
    ),
    "through zero": (lambda y, w: pyo.sinh(y) - w, 0.9, 1, [0, -50], np.arcsinh),
    "a kink": (
        lambda y, w: y * abs(y) - w,
        2,
        4,
        [0.1, -9],
        lambda w: np.sign(w) * np.sqrt(abs(w)),
    ),
}


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("name", BRANCHES)
def test_states_keep_to_their_branch_in_any_units(name, units):
    residual, start, first, targets, branch = BRANCHES[name]
    point, Q = scalar(residual, start, first, units), np.array(targets, dtype=float)[:, None]
    expected = pytest.approx(branch(Q), rel=1e-6, abs=1e-12 * (name == "through zero"))
    assert np.array([point.moved(q).F for q in Q]) == expected
    assert point.sample(Q) == expected


@pytest.mark.parametrize("name", BRANCHES)
def test_sparse_factors_follow_the_same_branches(name):
    residual, start, first, targets, branch = BRANCHES[name]
    Q = np.array(targets, dtype=float)[:, None]
    F = scalar(residual, start, first, copies=90).sample(Q)
    assert F == pytest.approx(
        np.tile(branch(Q), 90), rel=1e-6, abs=1e-12 * (name == "through zero")
    )


@pytest.mark.parametrize("seed", range(3))
def test_coupled_states_keep_to_a_random_branch(seed):
    """Each mixed state has the roots g(w) + kπ. The start selects k = 0."""
    rng = np.random.default_rng(seed)
    mix = np.eye(3) + 0.3 * rng.normal(size=(3, 3))
    linear, square = 3 * rng.normal(size=(2, 3, 2))

    def residuals(y, w):
        gaps = mix @ np.array(y) - linear @ np.array(w) - square @ np.array([v**2 for v in w])
        return [pyo.sin(gap) for gap in gaps]

    point, Q = point_of(residuals, [0, 0, 0], [0, 0]), rng.uniform(-1, 1, (25, 2))
    expected = np.linalg.solve(mix, linear @ Q.T + square @ Q.T**2).T
    assert point.sample(Q) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(16))
def test_close_roots_of_a_large_state_beside_a_lively_one(seed):
    """The roots are g(w) and its neighbours, which lie far closer than g moves."""
    rng = np.random.default_rng(seed)
    a, gap = 3 * rng.normal(size=4), rng.uniform(0.3, 2)

    def g(library, w):
        bump = library.exp(-20 * (w[1] - 0.5) ** 2)
        return (
            300 + a[0] * w[0] ** 3 + a[1] * w[1] + a[2] * library.sin(3 * w[0] * w[1]) + a[3] * bump
        )

    def residuals(y, w):
        off = (y[0] - g(pyo, w)) / gap
        own = pyo.sin(np.pi * off) if seed % 2 else off**3 - off
        return [own, y[1] + 0.05 * y[1] ** 3 - pyo.sin(3 * w[0])]

    point, Q = point_of(residuals, [g(np, [0, 0]), 0], [0, 0]), rng.uniform(-1, 1, (12, 2))
    assert point.sample(Q, 1e-4)[:, 0] == pytest.approx(g(np, Q.T), abs=0.01)


def ignition(y, w):
    return y - w * (1 - y) * pyo.exp(8 * y)


@pytest.mark.parametrize("units", UNITS)
def test_a_fold_is_reported_though_another_root_lies_beyond(units, monkeypatch):
    y = (1 - np.sqrt(0.5)) / 2
    fold = y / (1 - y) * np.exp(-8 * y)
    point = scalar(ignition, 0.02, 0.02, units)
    factors = counted(monkeypatch, Factorizer, "__call__")
    with pytest.raises(BranchEnds, match="fold") as caught:
        point.moved(np.array([0.07]))
    assert len(factors) < 40
    assert pickle.loads(pickle.dumps(caught.value)).share == pytest.approx(
        (fold - 0.02) / 0.05, abs=0.02
    )
    W = np.linspace(0.02, 0.3, 57)
    F = point.sample(W[:, None])[:, 0]
    assert np.array_equal(np.isnan(F), W > fold)
    assert F[W < fold] == pytest.approx([brentq(ignition, 0, y, (w,)) for w in W[W < fold]])


def test_creeping_up_to_a_fold_is_quick_and_never_crosses_it(monkeypatch):
    point, length = scalar(lambda y, w: 3600 - y**2 - w, 10, 3500), 300.0
    factors = counted(monkeypatch, Factorizer, "__call__")
    for _ in range(60):
        try:
            point = point.moved(point.values[:1] + length)
        except EvaluationError:
            length /= 3
        assert point.F[0] >= 0
    assert point.F[0] < 1e-3 and len(factors) < 1500


@pytest.mark.parametrize(
    ("residual", "w"), [(lambda y, w: y**2 + w**2 - 1, 0), (lambda y, w: y**2 - 1 + w, 0)]
)
def test_a_fold_itself_is_reached(residual, w):
    assert scalar(residual, 1, w).moved(np.ones(1)).F == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("gap", [1e-2, 1e-4])
def test_a_branch_that_only_nears_a_fold_goes_on(gap):
    def level(w, root):
        return (1 - w + root((1 - w) ** 2 + gap**2)) / 2  # 1 - w, kept just above zero

    point = scalar(lambda y, w: y**2 - level(w, pyo.sqrt), 1)
    assert point.moved(np.array([3.0])).F == pytest.approx(level(3, np.sqrt) ** 0.5, rel=1e-4)


def test_a_pole_is_not_crossed():
    with pytest.raises(BranchEnds):
        scalar(lambda y, w: y**3 * w - 1, 1, 1).moved(np.array([-1.3]))


def test_earlier_states_on_another_branch_are_not_resumed():
    residual = BRANCHES["a neighbour above"][0]
    upper, q = scalar(residual, 1), np.array([0.6])
    lower = Point(upper.system, upper.values.copy())
    lower.values[upper.system.state_slots] = -1
    assert lower.moved(q).F == pytest.approx(0.08)
    assert upper.resumed(q, lower.moved(q)).F == pytest.approx(2.08)
    assert upper.resumed(q, upper.moved(q + 0.01)).F == pytest.approx(2.08)


def test_many_samples_of_many_states_need_no_new_factors(monkeypatch):
    def cascade(y, w):
        return [b + 0.002 * (1 + w[0]) * b**2 - a for a, b in zip([1 + w[1], *y], y)]

    point = point_of(cascade, np.ones(1000), [0, 0])
    Q = np.random.default_rng(0).uniform(-0.1, 0.1, (300, 2))
    factors = counted(monkeypatch, Factorizer, "__call__")
    F, k, y = point.sample(Q), 0.002 * (1 + Q[:, 0]), 1 + Q[:, 1]
    for _ in range(1000):
        y = 2 * y / (1 + np.sqrt(1 + 4 * k * y))
    assert F[:, -1] == pytest.approx(y, rel=1e-7)
    assert len(factors) == 1


def test_samples_of_a_steep_state_share_their_way(monkeypatch):
    point = scalar(BRANCHES["a titration"][0], 5e-13, 0.02)
    W = np.random.default_rng(0).uniform(-0.01, 0.01, (200, 1))
    factors = counted(monkeypatch, Factorizer, "__call__")
    assert point.sample(W) == pytest.approx(ph(W), rel=1e-5, abs=0)
    assert len(factors) < 3 * len(W)


def test_following_reads_the_clock():
    point = scalar(ignition, 0.02, 0.02)
    for action in (lambda: point.moved(np.array([0.03])), lambda: point.sample(np.ones((2, 1)))):
        with Clock(0).running(), pytest.raises(Stop):
            action()
