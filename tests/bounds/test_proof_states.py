"""Rows that depend on states."""

import random
from dataclasses import replace

import mpmath
import numpy as np
import pytest
from proof_claims import (
    MARGIN,
    REGIONS,
    ball,
    box,
    cube,
    evaluate,
    exchange,
    is_proved,
    make,
    pendulum,
    random_formula,
    reactor,
)
from pyomo.environ import cos, exp, sin, sqrt

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.bounds.budget import Budget
from pyomo_robust.bounds.cover.cells import Cells
from pyomo_robust.bounds.proof import prove
from pyomo_robust.bounds.states import branch, elimination


def reduced_of(claim):
    with np.errstate(all="ignore"):
        ((_, reduced),) = elimination.reductions(claim, Budget())
    return reduced


def test_enclosures_hold_the_derivatives_through_the_states():
    def equations(w, y, f):
        return [y[0] + 0.3 * f(y[0] * y[1]) - w[0], 3 * y[1] + y[0] ** 2 * w[1] - w[1]]

    def exact(*w):
        y = mpmath.findroot(lambda *y: equations(w, y, mpmath.sin), (w[0], 0))
        return y[0] * y[1] + y[1]

    claim = make(cube(2), lambda w, y: y[0] * y[1] + y[1], lambda *a: equations(*a, sin), [0, 0])
    reduced, rng = reduced_of(claim), np.random.default_rng(0)
    root = reduced.root(np.arange(1))
    cells = root[rng.integers(len(root), size=6)]
    lower, sizes = cells.box[0], cells.widths * np.array([[1], [0.3], [1e-2], [1e-4], [1e-8], [0]])
    cells = Cells(cells.rows, np.array([lower, lower + sizes]), cells.bounds, cells.patches)
    with np.errstate(all="ignore"):
        anchors, at, on = reduced.expand(cells, lower)
    orders = [(0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1)]
    with mpmath.workdps(25):
        for jet, points in ((at, anchors), (on, lower + sizes * rng.integers(2, size=(6, 2)))):
            for k, t in enumerate(points):
                for (least, most), order in zip(jet[:, :, k].T, orders):
                    assert least <= mpmath.diff(exact, tuple(t), order) <= most
    assert np.diff(at, axis=0).max() < 1e-10


@pytest.mark.parametrize("kind", ["interval", "box", "disc", "polytope", "convex"])
def test_random_systems(kind):
    rng = random.Random(kind)

    def equations(w, y):
        return [
            y[0] + 0.3 * sin(y[0] + y[1]) - 0.5 * random_formula(rng, w, 1),
            y[1] * (3 + w[0]) - 0.5 * cos(y[0]) - w[-1],
            y[2] - 0.4 * w[0] + 0.1,
        ]

    def rows(w, y):
        return [random_formula(rng, y, 1) + random_formula(rng, [*w, *y], 1) for _ in range(3)]

    claim, verdicts = exchange(make(REGIONS[kind](), rows, equations, [0, 0, 0]), samples=500)
    assert is_proved(claim, verdicts)
    false = replace(claim, targets=claim.seen - MARGIN)
    assert all(verdict.violation is not None for verdict in prove(false))


@pytest.mark.parametrize("adjustable", [False, True])
def test_the_reactor(adjustable):
    assert is_proved(*exchange(reactor(adjustable), samples=300, rounds=2))


def test_a_discretised_pendulum():
    claim = pendulum(60, 2)
    rim = np.linspace(0, 2 * np.pi, 40)
    largest = evaluate(claim, np.column_stack([np.cos(rim), np.sin(rim)])).max(axis=0)
    claim = replace(claim, targets=np.full(60, largest.max() + 1e-3))
    verdicts = prove(claim)
    assert is_proved(claim, verdicts) and ([v.bound for v in verdicts] >= largest).all()


def spike(x):
    return exp(-(((x - 0.3217) / 1e-5) ** 2))


@pytest.mark.parametrize(
    ("row", "equation"),
    [
        (lambda w, y: spike(y[0]) - 0.5, lambda w, y: y[0] ** 3 + y[0] - w[0]),
        (lambda w, y: y[0] - 0.5, lambda w, y: y[0] ** 3 + y[0] - 2 * spike(w[0])),
    ],
)
def test_a_spike_through_a_state(row, equation):
    claim = make(cube(1), row, equation, [0])
    assert evaluate(claim, prove(claim)[0].violation) > 0


@pytest.mark.parametrize(
    "equation",
    [
        lambda w, y: y[0] * (2 + w[0] * w[1]) + y[0] ** 3,
        lambda w, y: (y[0] + 1) * (3 + w[0] + w[1]) - 3 - w[0] - w[1],
        lambda w, y: exp(y[0] * (2 + w[0])) - 1,
    ],
)
def test_a_state_that_sits_on_its_bound(equation):
    claim = make(cube(2), lambda w, y: [y[0], -y[0]], equation, [0], target=MARGIN)
    assert is_proved(claim, prove(claim))


@pytest.mark.parametrize("definition", [lambda w: sqrt(w[0]), lambda w: abs(2 * w[0] - 1)])
def test_a_definition_that_is_not_smooth(definition):
    claim = make(box([0], [1]), lambda w, y: y[0] - 1, lambda w, y: y[0] - definition(w), [1])
    assert 0 <= prove(replace(claim, targets=claim.targets + MARGIN))[0].bound <= MARGIN


@pytest.mark.parametrize("size", [5, 800])
def test_linear_states_keep_the_closed_form(size):
    def equations(w, y):
        return [y[k] - (0.5 * y[k - 1] if k else 0) - w[0] - 1 for k in range(size)]

    claim = make(ball(2), lambda w, y: y[-1] + w[1], equations, [0] * size, target=9)
    gain, (verdict,) = 2 - 2 * 0.5**size, prove(claim)
    assert verdict.cells == 0 and 0 <= verdict.bound - gain - np.hypot(gain, 1) < 1e-10


def test_linear_states_without_a_dominant_diagonal():
    def equations(w, y):
        return [y[0] + 2 * y[1] - w[0], 3 * y[0] - y[1] - w[1]]

    (verdict,) = prove(make(cube(2), lambda w, y: 7 * y[0], equations, [0, 0], target=9))
    assert verdict.cells == 0 and 3 <= verdict.bound < 3 + 1e-12


@pytest.mark.parametrize("sign", [1, -1])
def test_the_branch_is_that_of_the_reference(sign):
    claim = make(cube(1), lambda w, y: y[0], lambda w, y: y[0] ** 2 - w[0] - 1.01, [sign])
    claim, (verdict,) = exchange(claim)
    assert verdict.bound == pytest.approx(2.01**0.5 if sign > 0 else -0.1, abs=2 * MARGIN)


def test_patches_on_different_branches_are_noticed():
    claim = make(cube(1), lambda w, y: y[0], lambda w, y: y[0] ** 2 - w[0] - 1.01, [1])
    good = reduced_of(claim).branch
    is_first = np.arange(len(good.states))[:, None] == good.patches[0, :, 0].argmin()
    signs = np.where(is_first, -1, 1)
    mixed = replace(
        good,
        unique=np.where(is_first, iv.neg(good.unique), good.unique),
        states=signs * good.states,
        slopes=signs[:, :, None] * good.slopes,
    )
    with np.errstate(all="ignore"):
        assert branch._connected(mixed, np.zeros(1), Budget()).reason == branch.NOT_CONNECTED


def test_a_state_with_no_value():
    claim = make(
        cube(1), lambda w, y: [y[0] - 9, w[0] - 9], lambda w, y: y[0] ** 2 - w[0] - 0.5, [1]
    )
    beyond_the_fold, without_states = prove(claim)
    assert beyond_the_fold.undefined < -0.5 and without_states.bound < 0
    claim = make(cube(1), lambda w, y: -(y[0] ** 2), lambda w, y: y[0] * (w[0] - 0.3) - 1, [1])
    assert prove(claim)[0].undefined == pytest.approx(0.3)


@pytest.mark.parametrize("region", [cube(1), box([0], [0])])
def test_a_singular_state_is_neither_proved_nor_called_undefined(region):
    claim = make(region, lambda w, y: y[0] - 9, lambda w, y: y[0] - w[0], [0])
    cubic = make(box([1], [2]), lambda w, y: y[0] - 9, lambda w, y: y[0] ** 3 - w[0], [1])
    (verdict,) = prove(replace(claim, equations=cubic.equations))
    assert verdict.bound == np.inf and verdict.undefined is None and verdict.reason


def test_a_hopeless_system_is_refused_from_its_size(monkeypatch):
    monkeypatch.setattr(elimination, "BlockSum", None)  # nothing may be evaluated
    verdicts = prove(pendulum(260, 20))
    assert all(v.bound == np.inf and "520 states in 20 parameters" in v.reason for v in verdicts)
