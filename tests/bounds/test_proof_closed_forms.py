"""Affine and quadratic rows, which need no cells in any dimension; and the curvature bound."""

import random
from dataclasses import replace

import numpy as np
import pytest
from proof_claims import (
    MARGIN,
    REGIONS,
    ball,
    box,
    budget,
    cube,
    evaluate,
    exchange,
    inside,
    is_proved,
    make,
    polytope,
    random_formula,
    with_norm,
)
from pyomo.environ import cos, exp, log, sin, sqrt
from scipy.optimize import linprog

from pyomo_robust.bounds.curvature import curvature_bound
from pyomo_robust.bounds.proof import prove


def dot(a, w):
    return sum(float(entry) * x for entry, x in zip(a, w))


def assert_closed_form(claim, maxima, tolerance=1e-9):
    """The bounds are the maxima, and a little less is refuted at a point of the region."""
    maxima = np.atleast_1d(maxima)
    verdicts = prove(replace(claim, targets=maxima + MARGIN))
    excess = np.array([verdict.bound for verdict in verdicts]) - maxima
    assert (excess >= -1e-13).all() and (excess <= tolerance).all()
    assert not any(verdict.cells for verdict in verdicts)
    points = np.array([v.violation for v in prove(replace(claim, targets=maxima - MARGIN))])
    assert inside(claim.region, points).all()
    assert (np.diag(evaluate(claim, points)) > maxima - MARGIN).all()


G = np.random.default_rng(0).standard_normal(1000)
A = np.random.default_rng(1).random((5, 1000))
SORTED = np.sort(np.abs(G))[::-1]
LARGE = {
    "ball": lambda: (ball(1000, 0.5, 2), 0.5 * G.sum() + 2 * np.linalg.norm(G)),
    "box": lambda: (cube(1000), SORTED.sum()),
    "budget": lambda: (budget(1000, 5.5), SORTED[:5].sum() + 0.5 * SORTED[5]),
    "product": lambda: (
        replace(cube(1000), balls=(np.arange(300), np.arange(300, 900))),
        np.linalg.norm(G[:300]) + np.linalg.norm(G[300:900]) + np.abs(G[900:]).sum(),
    ),
    "polytope": lambda: (polytope(A, [1] * 5), -linprog(-G, A, [1] * 5, bounds=(-1, 1)).fun),
}


@pytest.mark.parametrize("kind", LARGE)
def test_affine_in_a_thousand_parameters(kind):
    region, maximum = LARGE[kind]()
    assert_closed_form(make(region, lambda w: dot(G, w)), maximum, 1e-8)


def test_a_sum_under_a_factor():
    claim = make(cube(40), lambda w: 2 - 3 * (dot(G, w) - w[0]) / 4)
    assert_closed_form(claim, 2 + 0.75 * (np.abs(G[1:40]).sum() + abs(G[0] - 1)))


def test_many_rows_on_a_polytope():
    slopes = np.random.default_rng(2).standard_normal((500, 2))
    corners = np.array([[-1, -1], [1, -1], [1, -0.5], [-0.5, 1], [-1, 1]])
    claim = make(polytope([[1, 1]], [0.5]), lambda w: [dot(g, w) for g in slopes])
    assert_closed_form(claim, (slopes @ corners.T).max(axis=1))


def test_affine_on_an_intersection_of_norms():
    region = with_norm(with_norm(ball(30), np.eye(30) / 2, 1), np.eye(30) / 0.9, 2)
    claim = make(region, lambda w: [sum(w), w[3], w[0] - w[1]])
    assert_closed_form(claim, [2, 0.9, 0.9 * 2**0.5], 1e-8)


@pytest.mark.parametrize("kind", REGIONS)
def test_polynomials_on_every_region(kind):
    rng = np.random.default_rng(3)

    def rows(w):
        a, b, c, d = (dot(rng.standard_normal(3), w) + rng.random() for _ in range(4))
        return [a, b * c, d - a**2 - b**2, a**2 + c]

    assert is_proved(*exchange(make(REGIONS[kind](), rows)))


@pytest.mark.parametrize(
    ("formula", "maximum"),
    [
        (lambda w: w[0] ** 2 - w[1], 1.25),  # the hard case
        (lambda w: w[0] ** 2 - w[1] + 1e-13 * w[0], 1.25),
        (lambda w: sum(x**2 for x in w), 1),
        (lambda w: -sum((x - 0.05) ** 2 for x in w), 0),
        (lambda w: -((w[0] - 3) ** 2), -4),
        (lambda w: w[0] * w[1] + w[2] * w[2] / 4, 0.5),
        (lambda w: dot(G, w) ** 2, G[:100] @ G[:100]),
    ],
)
def test_quadratics_on_a_ball(formula, maximum):
    assert_closed_form(make(ball(100), formula), maximum, 1e-8)


def test_quadratics_on_a_large_box():
    claim = make(cube(80), lambda w: sum((-1) ** k * x**2 + x for k, x in enumerate(w)))
    assert_closed_form(claim, 40 * 2 + 40 * 0.25)
    claim = make(cube(80), lambda w: w[0] - sum((a - b) ** 2 for a, b in zip(w, w[1:])))
    assert_closed_form(replace(claim, where=np.ones((1, 80))), 1)


def test_an_undefined_constant():
    claim = make(box([-1, 2], [1, 2]), lambda w: [w[0] + log(w[1] - 3), w[0] ** 2 / (w[1] - 2)])
    claim = replace(claim, params=claim.params[:1], region=cube(1))
    assert all(v.bound == np.inf and v.undefined is not None for v in prove(claim))


def test_curvature_in_closed_form():
    claim = make(
        ball(2, radius=2), lambda w: [3 * w[0] - w[1], w[0] * w[1], -(w[0] ** 2) - w[1] ** 2]
    )
    affine, saddle, concave = curvature_bound(claim)
    assert affine == concave == 0 and 2 <= saddle <= 2 + 1e-12


def test_curvature_where_there_is_none_to_bound():
    claim = make(box([0], [1]), lambda w: [abs(w[0] - 0.3), -sqrt(w[0]), log(w[0]), sqrt(w[0])])
    assert curvature_bound(claim).tolist() == [np.inf, np.inf, np.inf, 0]


def test_curvature_is_tight():
    claim = make(ball(2), lambda w: [exp(w[0] + w[1]), sin(2 * w[0]) * cos(w[1])])
    exact = np.array([np.exp(2**0.5), 2])
    assert (exact <= curvature_bound(claim)).all() and (curvature_bound(claim) <= 1.2 * exact).all()


def test_curvature_through_a_state():
    claim = make(cube(1), lambda w, y: -y[0], lambda w, y: y[0] ** 2 - w[0] - 2, [1])
    assert 0.125 <= curvature_bound(claim)[0] <= 0.14


@pytest.mark.parametrize("kind", ["box", "ellipse", "polytope"])
def test_curvature_against_differences(kind):
    rng, region = random.Random(kind), REGIONS[kind]()
    claim = make(region, lambda w: [random_formula(rng, w, 2) for _ in range(6)])
    t, direction = np.random.default_rng(0).uniform(-1, 1, (2, 3000, 2))
    d = 1e-3 * direction / np.linalg.norm(direction, axis=1, keepdims=True)
    keep = inside(region, t + d) & inside(region, t - d)
    t, d = t[keep], d[keep]
    bends = (evaluate(claim, t + d) - 2 * evaluate(claim, t) + evaluate(claim, t - d)) / 1e-6
    bounds = curvature_bound(claim)
    assert np.isfinite(bounds).sum() >= 3 and (bends.max(axis=0) <= 2 * bounds + 1e-6).all()
