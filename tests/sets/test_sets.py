"""Each set is the one that its formula describes, degenerate or not."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

from pyomo_robust import geometry as geo
from pyomo_robust.sets import Ball, Box, Budget, ConvexSet, Ellipsoid, Polytope, Scenarios

DIAMOND = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])


def model(*nominal):
    m = pyo.ConcreteModel()
    m.w = pyo.Param(range(len(nominal)), initialize=dict(enumerate(nominal)), mutable=True)
    m.x = pyo.Var(initialize=2)
    return m


def region(uncertainty):
    (piece,) = uncertainty.pieces()
    assert geo.contains(piece.region, piece.region.inside, -1e-9)
    return piece.region


def support(uncertainty, c):
    regions = [piece.region for piece in uncertainty.pieces()]
    return max(c @ geo.point(r, geo.maximize_linear(r, c @ r.dense)) for r in regions)


def assert_support(uncertainty, expected, scale=1.0, tol=1e-7):
    """Two convex sets are equal if their support functions are."""
    for c in np.random.default_rng(0).standard_normal((4, len(uncertainty.params))) / scale:
        assert support(uncertainty, c) == pytest.approx(expected(c), abs=tol)


def hull(*points):
    return lambda c: (np.array(points) @ c).max()


def test_ball_is_the_unit_ball_in_t():
    r = region(Ball(model(1, 2).w, radius=0.5))
    assert r.is_simple and len(r.balls) == 1
    assert geo.point(r, np.array([0.6, -0.8])) == pytest.approx([1.3, 1.6])


def test_box_corners_are_the_exact_bounds():
    rng = np.random.default_rng(0)
    lower, upper = np.sort(rng.standard_normal((2, 500)) * 10.0 ** rng.integers(-9, 9, (2, 500)), 0)
    r = region(Box(model(*lower).w, lower=lower, upper=upper))
    assert (geo.point(r, np.ones(500)) == upper).all()
    assert (geo.point(r, -np.ones(500)) == lower).all()


def test_relative_box_is_flat_at_a_zero_nominal_value():
    r = region(Box(model(-10, 0, 2).w, relative=0.1))
    assert r.dim == 2
    assert [*r.lower, *r.upper] == pytest.approx([-11, 0, 1.8, -9, 0, 2.2])


@pytest.mark.parametrize("rank", [3, 2, 1])
def test_ellipsoid_with_mixed_magnitudes(rank):
    scale = np.array([1e-9, 1, 1e9])
    L = scale[:, None] * np.random.default_rng(1).standard_normal((3, rank))
    U = Ellipsoid(model(*scale).w, covariance=L @ L.T, radius=2)
    assert region(U).dim == rank and region(U).is_simple
    assert_support(U, lambda c: c @ scale + 2 * np.linalg.norm(c @ L), scale)


def test_confidence_counts_only_the_axes_that_have_a_length():
    r = region(Ellipsoid(model(0, 0, 0).w, half_axes=[1, 0, 2], confidence=0.9))
    assert r.upper == pytest.approx(np.sqrt(stats.chi2.ppf(0.9, 2)) * np.array([1, 0, 2]))


@pytest.mark.parametrize("gamma", [0, 1e-9, 0.5, 1, 2.5, 4, 9])
def test_budget(gamma):
    half = np.array([1, 2, 0, 3, 4.0])

    def expected(c):
        best = optimize.linprog(-abs(c * half), [np.ones(5)], [gamma], bounds=(0, 1))
        return c.sum() - best.fun

    U = Budget(model(1, 1, 1, 1, 1).w, half, gamma)
    assert region(U).is_simple == (gamma == 0 or gamma >= 4)
    assert_support(U, expected)


@pytest.mark.parametrize("seed", range(12))
def test_random_polytope_with_mixed_magnitudes_and_implicit_equalities(seed):
    rng = np.random.default_rng(seed)
    n, flat = 5, seed % 4
    E, center = rng.standard_normal((flat, n)), rng.standard_normal(n)
    A = np.vstack([rng.standard_normal((25, n)), E, -E.sum(axis=0, keepdims=True)])
    b = A @ center + np.append(rng.uniform(0.5, 1, 25), np.zeros(flat + 1))
    scale, rows = 10.0 ** rng.integers(-9, 10, n), 10.0 ** rng.integers(-6, 7, len(b))
    U = Polytope(model(*np.zeros(n)).w, rows[:, None] * A / scale, rows * b)
    assert region(U).dim == n - flat
    assert_support(U, lambda c: -optimize.linprog(-c * scale, A, b, bounds=(None, None)).fun, scale)


@pytest.mark.parametrize("center, size", [(1e9, 1), (0, 1e-9), (1, 1e-7), (0, 1e9)])
def test_polytope_of_any_size_and_place(center, size):
    r = region(Polytope(model(0, 0).w, DIAMOND, DIAMOND.sum(axis=1) * center + size))
    assert (r.upper - center) / size == pytest.approx([1, 1], abs=1e-5)
    assert (r.lower - center) / size == pytest.approx([-1, -1], abs=1e-5)


def test_thin_polytope_keeps_its_thickness():
    U = Polytope(model(0, 0).w, DIAMOND, [1, 1e-8, 1e-8, 1])
    assert support(U, np.array([1e8, -1e8])) == pytest.approx(1, rel=1e-5)
    assert geo.contains(region(U), np.array([0.9, -0.9]))


def test_simplex():
    U = Polytope(model(0, 0, 0).w, -np.eye(3), 0, A_eq=[[1, 1, 1]], b_eq=[1])
    assert region(U).dim == 2 and (region(U).lower == 0).all()
    assert_support(U, np.max)


@pytest.mark.parametrize("scale", [(1, 1), (1e-9, 1e9)])
@pytest.mark.parametrize("nominal", [0, 1, 50])
def test_convex_set_wherever_the_nominal_point_is(scale, nominal):
    m = model(nominal * scale[0], 0)
    U = ConvexSet(m.w, [(m.w[0] / scale[0]) ** 4 + (m.w[1] / scale[1]) ** 4 <= 1])
    assert_support(U, lambda c: np.linalg.norm(c * scale, 4 / 3), np.array(scale))


def test_convex_set_whose_function_has_a_domain():
    m = model(0, 0)
    U = ConvexSet(m.w, [pyo.log(m.w[0]) + pyo.log(m.w[1]) >= 0, m.w[0] + m.w[1] <= 2.5])
    assert [*region(U).lower, *region(U).upper] == pytest.approx([0.5, 0.5, 2, 2], abs=1e-4)
    assert support(U, -np.ones(2)) == pytest.approx(-2)


def test_the_domain_of_a_root_is_an_edge():
    m = model(0.25, 0.25)
    U = ConvexSet(m.w, [m.w[0] ** 1.5 + m.w[1] ** 1.5 <= 1])
    assert_support(U, lambda c: np.linalg.norm(np.maximum(c, 0), 3), tol=1e-6)


@pytest.mark.parametrize("half_width", [None, 1e9])
def test_convex_set_in_many_dimensions_is_bounded_tightly(half_width):
    w = model(*np.zeros(13)).w
    U = ConvexSet(w, [sum(x**4 for x in w.values()) <= 1])
    r = region(U & Box(w, half_width=half_width) if half_width else U)
    assert r.upper == pytest.approx(np.ones(13), abs=1e-3)


def test_quadratic_constraints_become_cones():
    m = model(0, 0)
    U = ConvexSet(m.w, [pyo.sqrt((m.w[0] - 3) ** 2 + m.w[1] ** 2) <= 2])
    assert region(U).is_simple
    assert_support(U, lambda c: 3 * c[0] + 2 * np.linalg.norm(c))
    parabola = ConvexSet(m.w, [m.w[0] ** 2 <= m.w[1], m.w[1] <= 4])
    assert support(parabola, np.array([2.0, -1])) == pytest.approx(1)


CONES = [
    lambda norm, r: norm <= r,
    lambda norm, r: 2 * norm - 2 * r + 1 <= 1,
    lambda norm, r: r / 3 >= norm / 3,
]


@pytest.mark.parametrize("write", CONES)
def test_cone_with_an_uncertain_radius(write):
    m = model(0, 0, 1)
    U = ConvexSet(m.w, [write(pyo.sqrt(m.w[0] ** 2 + m.w[1] ** 2), m.w[2]), m.w[2] <= 2])
    assert_support(U, lambda c: max(2 * (np.linalg.norm(c[:2]) + c[2]), 0), tol=1e-6)
    assert support(U, np.array([0.1, 0, -1])) == pytest.approx(0, abs=1e-6)


def test_convex_set_with_ranges_equalities_and_abs():
    m = model(0, 0, 0)
    w = m.w
    U = ConvexSet(w, [pyo.inequality(0, w[0], 1), abs(w[1]) <= 2, w[2] == w[0] + w[1]])
    assert_support(U, hull(*[(a, b, a + b) for a in (0, 1) for b in (-2, 2)]))


POINTS = {
    "ball": lambda w: Ball(w, [1, 0], 0),
    "box": lambda w: Box(w, [1, 0], [1, 0]),
    "covariance": lambda w: Ellipsoid(w, [1, 0], covariance=np.zeros((2, 2))),
    "polytope": lambda w: Polytope(w, DIAMOND, DIAMOND[:, 0]),
    "quadratic": lambda w: ConvexSet(w, [(w[0] - 1) ** 2 + w[1] ** 2 <= 0]),
    "boxes": lambda w: Box(w, [0, 0], [1, 1]) & Box(w, [1, -1], [2, 0]),
    "balls": lambda w: Ball(w) & Ball(w, [3, 0], 2),
    "slanted balls": lambda w: Ball(w, [0.4, -0.8]) & Ball(w, [2.2, 1.6], 2),
    "ball and box": lambda w: Ball(w) & Box(w, [1, -1], [2, 1]),
    "ball and plane": lambda w: Ball(w, [0.4, -0.8]) & Polytope(w, [[-3, -4]], [-3]),
    "budget and box": lambda w: Budget(w, 1, 1) & Box(w, [1, -1], [2, 1]),
    "convex": lambda w: ConvexSet(w, [pyo.exp(w[1]) - w[1] <= w[0], w[0] <= 1]),
}


@pytest.mark.parametrize("name", POINTS)
def test_single_points(name):
    r = region(POINTS[name](model(0, 0).w))
    assert r.dim == 0
    assert r.center == pytest.approx([1, 0], abs=1e-6)


def test_budgets_that_touch_along_an_edge():
    w = model(0, 0).w
    assert_support(Budget(w, 1, 1) & Budget(w, 1, 1, center=[1, 1]), hull((1, 0), (0, 1)))


def test_intersections_stay_simple_where_they_can():
    w = model(0, 0).w
    r = region(Box(w, [0.1, 0.2], [0.7, 5]) & Box(w, [-1, 0.3], [0.9, 1.1]))
    assert r.is_simple and list(r.lower) == [0.1, 0.3] and list(r.upper) == [0.7, 1.1]
    assert region(Ball(w, radius=1e-9) & Box(w, half_width=1e9)).is_simple
    assert region(Ball(w, radius=9) & Box(w, half_width=1)).is_simple


def test_intersection_against_dense_search():
    w = model(0, 0).w
    S = np.array([[1, 0.6], [0.6, 1]])
    U = Ellipsoid(w, covariance=S) & Budget(w, 1, 1.3) & Polytope(w, [[1, -2]], [0.5])
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 501), repeat=2)))
    inside = (np.sum(grid @ np.linalg.inv(S) * grid, 1) <= 1) & (abs(grid).sum(1) <= 1.3)
    assert_support(U, hull(*grid[inside & (grid @ [1, -2] <= 0.5)]), tol=0.01)


def test_intersection_with_a_flat_ellipsoid_and_on_different_parameters():
    w = model(0, 0, 0).w
    line = Ellipsoid([w[0], w[1]], covariance=[[1, 2], [2, 4]])
    U = line & Box([w[1], w[2]], [-1, 3], [9, 4])
    assert_support(U, hull(*[(a, 2 * a, b) for a in (-0.5, 1) for b in (3, 4)]))


def test_tiny_corner_of_a_huge_box():
    w = model(0, 0).w
    U = Box(w, 0, 1e9) & Polytope(w, [[1, 1]], [1e-9])
    assert_support(U, hull((0, 0), (1e-9, 0), (0, 1e-9)), 1e-9)


def test_intersection_drops_the_pieces_that_it_misses():
    w = model(0, 0).w
    U = Scenarios(w, [[0, 0], [0.6, 0.8], [0.8, 0.8], [5, 0]]) & Ball(w)
    assert [list(p.region.center) for p in U.pieces()] == [[0, 0], [0.6, 0.8]]


def test_product():
    w = model(0, 0, 0, 0, 0).w
    assert region(Ball([w[0], w[1]]) * Box(w[2], -1, 2)).is_simple
    quartic = ConvexSet([w[3], w[4]], [w[3] ** 4 + w[4] ** 4 <= 1])
    U = Ball([w[0], w[1]]) * Scenarios(w[2], [-1, 2]) * quartic
    norm = np.linalg.norm
    assert_support(U, lambda c: norm(c[:2]) + max(-c[2], 2 * c[2]) + norm(c[3:], 4 / 3))


def test_union_holds_missing_parameters_at_their_nominal_values():
    w = model(5, 6, 7).w
    U = Box([w[0], w[1]], 0, [1, 2]) | Box([w[2], w[1]], [8, 3], [9, 4])
    first, second = U.pieces()
    assert first.params is second.params
    assert list(first.region.upper) == [1, 2, 7]
    assert list(geo.point(second.region, np.array([1.0, -1]))) == [5, 3, 9]


def test_set_that_depends_on_a_decision():
    m = model(1, 2, 3)
    U = Box([m.w[0], m.w[1]], lower=[0, -m.x], upper=m.x) * Ball(m.w[2], radius=0.5)

    def bounds(uncertainty):
        (piece,) = uncertainty.pieces()
        moves = ([pyo.value(e) for e in each] for each in (piece.shift, piece.stretch))
        r = geo.placed(piece.region, *moves)
        return [*geo.point(r, -np.ones(r.dim)), *geo.point(r, np.ones(r.dim))]

    assert bounds(U) == pytest.approx([0, -2, 2.5, 2, 2, 3.5])
    assert bounds(U.scaled(2)) == pytest.approx([-1, -4, 2, 3, 4, 4])
    assert bounds(U.scaled(0)) == pytest.approx([1, 0, 3] * 2)
    m.x.fix(1)
    assert U.pieces()[0].shift is None


SYMMETRIC = {
    "ball": lambda w: Ball(w, [1, 2]),
    "box": lambda w: Box(w, [0, 0], [2, 4]),
    "budget": lambda w: Budget(w, [1, 2], 1.5, center=[1, 2]),
    "polytope": lambda w: Polytope(w, DIAMOND, DIAMOND @ [1, 2] + 1),
    "convex": lambda w: ConvexSet(w, [(w[0] - 1) ** 4 + (w[1] - 2) ** 4 <= 1]),
    "scenarios": lambda w: Scenarios(w, [[0, 0], [2, 4]]),
    "union": lambda w: Ball(w, [0, 0]) | Ball(w, [2, 4]),
}


@pytest.mark.parametrize("name", SYMMETRIC)
@pytest.mark.parametrize("factor", [0, 0.3, 2])
def test_scaled_about_the_centre(name, factor):
    U, c = SYMMETRIC[name](model(0, 0).w), np.array([0.3, -1])
    expected = c @ [1, 2] + factor * (support(U, c) - c @ [1, 2])
    assert support(U.scaled(factor), c) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", [Box, Ellipsoid])
@pytest.mark.parametrize("coverage", [0.9, 1])
def test_fitted_set_holds_its_share_of_the_samples(kind, coverage):
    rng = np.random.default_rng(0)
    data = rng.standard_normal((200, 2)) @ [[1e-3, 50], [0, 100]]
    frame = pd.DataFrame({"note": "a", 1: data[:, 1], 2: 0.1, 0: data[:, 0]})
    r = region(kind.from_samples(model(0, 0, 0).w, frame, coverage=coverage))
    assert r.dim == 2 and r.center[2] == 0.1
    t = np.linalg.solve(r.dense[:2], (data - r.center[:2]).T).T
    assert geo.contains(r, t, 1e-12).sum() == 200 * coverage
