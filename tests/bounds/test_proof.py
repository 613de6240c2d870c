"""The cover: what it proves, what it catches, and when it stops."""

import math
import pickle
import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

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
    of_problem,
    random_formula,
    tight,
)
from pyomo.environ import acos, asin, cos, exp, log, sin, sqrt, tan

from pyomo_robust import geometry
from pyomo_robust.bounds import budget
from pyomo_robust.bounds.cover import search as cover
from pyomo_robust.bounds.cover.cells import Cells
from pyomo_robust.bounds.expressions.coordinates import parameters
from pyomo_robust.bounds.proof import prove
from pyomo_robust.examples.sip import PROBLEMS
from pyomo_robust.parallel import Pool


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_problems_from_the_literature(name):
    assert is_proved(*exchange(of_problem(PROBLEMS[name])))


@pytest.mark.parametrize("kind", REGIONS)
def test_random_expressions(kind):
    rng = random.Random(kind)
    claim = make(REGIONS[kind](), lambda w: [random_formula(rng, w, 2) for _ in range(5)])
    claim, verdicts = exchange(claim)
    assert is_proved(claim, verdicts)
    # Just below the maximum, and with no hint of its place, none may be proved.
    false = replace(claim, targets=claim.seen - MARGIN, where=0 * claim.where, seen=claim.seen - 1)
    assert all(verdict.violation is not None for verdict in prove(false))


def spike(x):
    return exp(-((x / 1e-5) ** 2))


HIDDEN = {
    "spike": (cube(1), lambda w: spike(w[0] - 0.3217) - 0.5),
    "spike in two": (cube(2), lambda w: spike(w[0] - 0.32) * spike(w[1] + 0.11) + w[0] / 9 - 0.5),
    "slanted spike": (ball(2), lambda w: spike(w[0] + w[1] - 0.3) * spike(w[0] - 2 * w[1]) - 0.5),
    "corner": (cube(12), lambda w: math.prod((x + abs(x)) / 2 for x in w) - 0.99),
    "far corner": (
        cube(12),
        lambda w: exp(-100 * sum((x - (-1) ** k) ** 2 for k, x in enumerate(w))) - 0.5 - w[0] / 99,
    ),
    "one of many sides": (cube(30), lambda w: sum(cos(x) - 1 for x in w) + spike(w[7] - 0.4) - 0.5),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_violations_that_sampling_misses(name):
    claim = make(*HIDDEN[name])
    (verdict,) = prove(claim)
    assert 0 < evaluate(claim, verdict.violation)[0, 0] <= verdict.bound


HOLDS = {
    "circle": (cube(1), lambda w: -sqrt(1 - w[0] ** 2)),
    "wide circle": (box([-3], [3]), lambda w: -sqrt(9 - w[0] * w[0])),
    "shifted root": (box([0.1], [1]), lambda w: -sqrt(w[0] - 0.1)),
    "fourth root": (box([0.1], [0.7]), lambda w: (0.7 - w[0]) ** 0.25 - 0.6**0.25),
    "root and wave": (box([0], [1]), lambda w: sin(math.pi * sqrt(w[0])) - 1),
    "steep face": (box([0, 0], [1, 1]), lambda w: -sqrt(w[0]) + w[1] * exp(1 - w[1]) - 1),
    "arcs": (cube(1), lambda w: asin(w[0]) - acos(w[0]) - math.pi / 2),
    "variable power": (box([0, 1], [1, 2]), lambda w: w[0] ** w[1] - 1),
    "overflow": (cube(1), lambda w: 1 / (1 + exp(2000 * w[0])) - 1),
    "kink": (cube(2), lambda w: -abs(w[0] - w[1] - 0.1) + w[0] * exp(1 - w[0]) - 1),
    "ridges": (cube(2), lambda w: 2 * w[0] ** 2 * w[1] ** 2 - w[0] ** 4 - w[1] ** 4),
    "whole rim": (ball(2), lambda w: sqrt(w[0] ** 2 + w[1] ** 2) - 1),
    "monotone": (cube(100), lambda w: log(sum(exp(x) for x in w)) - log(100) - 1),
    "separable": (cube(200), lambda w: sum(2 * sin(2 * x) * cos(2 * x) for x in w) - 200),
}


@pytest.mark.parametrize("name", HOLDS)
def test_awkward_functions_whose_maximum_is_zero(name):
    (verdict,) = prove(make(*HOLDS[name], target=MARGIN))
    assert -1e-12 <= verdict.bound <= MARGIN


UNDEFINED = {
    "pole": (box([0], [1]), lambda w: 1 / (w[0] - 0.3), lambda w: w[0] - 0.3),
    "harmless pole": (cube(2), lambda w: -1 / (w[0] * w[1] - 0.3) ** 2, lambda w: w.prod() - 0.3),
    "hidden pole": (cube(1), lambda w: sin(1 / (w[0] - 0.3)) - 2, lambda w: w[0] - 0.3),
    "tangent": (box([0], [2]), lambda w: tan(w[0]), lambda w: w[0] - math.pi / 2),
    "edge": (cube(6), lambda w: log(w[0] + 1) - 9 - w[5], lambda w: w[0] + 1),
    "sliver": (box([-1e-13], [1]), lambda w: -sqrt(w[0]), lambda w: w[0]),
    "zeroth power": (cube(1), lambda w: log(w[0]) ** 0 - 2, lambda w: max(w[0], 0)),
}


@pytest.mark.parametrize("name", UNDEFINED)
def test_undefined_points(name):
    region, formula, distance = UNDEFINED[name]
    (verdict,) = prove(make(region, formula))
    assert verdict.bound == np.inf and verdict.violation is None
    assert abs(distance(geometry.point(region, verdict.undefined))) < 1e-12


def test_a_pole_outside_the_region_does_no_harm():
    claim = make(ball(2), lambda w: 1 / (1.5 - w[0] - w[1]), target=1 / (1.5 - 2**0.5) + MARGIN)
    assert is_proved(claim, prove(claim))


def test_a_doubt_that_rounding_leaves_open_is_neither_proved_nor_called_undefined():
    (verdict,) = prove(make(ball(2), lambda w: -sqrt(1 - w[0] ** 2 - w[1] ** 2), target=1))
    assert (verdict.bound, verdict.undefined, verdict.reason) == (np.inf, None, cover.AT_EDGE)


def test_an_exponent_that_is_an_integer_only_at_run_time():
    # The second parameter cannot move, so it is a constant like any mutable Param.
    claim = make(box([-2, 4], [1, 4]), lambda w: -(w[0] ** 3) + w[0] ** 2, target=12 + MARGIN)
    assert is_proved(claim, prove(claim))
    claim = make(box([-2, 4], [1, 4]), lambda w: -(w[0] ** (w[1] - 1)), target=8 + MARGIN)
    constant = replace(claim, params=claim.params[:1], region=box([-2], [1]))
    assert is_proved(constant, prove(constant))


def test_a_single_point():
    holds, fails, has_none = prove(make(box([1], [1]), lambda w: [log(w[0]), w[0], log(w[0] - 1)]))
    assert holds.bound == pytest.approx(0, abs=1e-15)
    assert fails.violation.shape == has_none.undefined.shape == (0,)


def test_the_cells_of_a_box_end_exactly_at_its_bounds():
    lower = np.random.default_rng(0).standard_normal(200)
    upper = lower + 10.0 ** np.linspace(-9, 9, 200)
    coordinates, ones = parameters(box(lower, upper)), np.ones((1, 200))
    assert (coordinates.box(np.array([-ones, ones]))[:, :, 0] == [lower, upper]).all()
    assert (coordinates.box(np.array([ones, ones]))[:, :, 0] == upper).all()


def test_the_parts_of_a_cell_fill_it():
    whole = Cells.covering(np.arange(1), np.array([[[-1, 0, 0.5]], [[1, 0.25, 0.5]]]))
    parts = whole.split(np.array([[1.0, 0.3, 9.0]]), 5)
    assert len(np.unique(parts.box[0], axis=0)) == len(parts) == 32
    assert parts.widths[:, :2].prod(axis=1).sum() == 0.5
    assert (parts.box[0] >= whole.box[0]).all() and (parts.box[1] <= whole.box[1]).all()


def test_an_inactive_row_gets_a_bound_near_its_maximum():
    claim = tight(make(cube(1), lambda w: sin(3 * w[0]) * exp(w[0]) - w[0]), margin=5)
    assert prove(claim)[0].bound < claim.seen[0] + 0.05


def test_rows_far_from_active_take_one_cell():
    claim = make(ball(3), lambda w: [sin(k * w[0]) + w[1] * w[2] for k in range(2, 900)], target=3)
    verdicts = prove(claim)
    assert is_proved(claim, verdicts) and {verdict.cells for verdict in verdicts} == {1}


def hopeless(w):
    return sum(sin(5 * a * b) ** 2 + cos(5 * a * b) ** 2 - 1 for a, b in zip(w, w[1:]))


def test_a_hopeless_row_stops_early_and_spares_the_others():
    claim = make(cube(8), lambda w: [hopeless(w), w[0] * exp(1 - w[0]) - 1], target=MARGIN)
    stopped, proved = prove(claim)
    assert stopped.reason == cover.TOO_MANY and stopped.bound > MARGIN and stopped.cells < 10_000
    assert proved.bound <= MARGIN


def test_the_deadline():
    (verdict,) = prove(make(cube(8), hopeless), deadline=0.0)
    assert verdict.bound == np.inf and "time limit" in verdict.reason


class Shipping(Pool):
    """A pool that notes its use, and pickles the tasks as a process pool would."""

    used = False

    def is_ready(self, function):
        return True

    def stream(self, function, shared, items):
        self.used = True
        return super().stream(function, shared, pickle.loads(pickle.dumps(list(items))))


@pytest.mark.parametrize("states", [False, True])
def test_workers_give_the_serial_result(monkeypatch, states):
    monkeypatch.setattr(budget, "CHUNK", 4e3)
    monkeypatch.setattr(budget, "LONG_PROOF", 0)
    monkeypatch.setattr(budget, "WORTH_SENDING", 0)
    claim = make(REGIONS["convex"](), lambda w: sin(4 * w[0] * w[1]) + w[0])
    if states:
        claim = make(
            ball(2), lambda w, y: sin(4 * y[0] * w[1]), lambda w, y: y[0] + y[0] ** 3 - w[0], [0]
        )
    claim = tight(claim, margin=1e-3)
    with ThreadPoolExecutor(2) as executor:
        pool = Shipping(executor)
        (spread,), (serial,) = prove(claim, pool, thorough=True), prove(claim)
    assert pool.used and (spread.bound, spread.cells) == (serial.bound, serial.cells)
