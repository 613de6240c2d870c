"""The geometry of regions, against SciPy, closed forms and finite differences."""

import itertools
import pickle
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, stats

from pyomo_robust import geometry as geo
from pyomo_robust.geometry import cones, cut_ball, projection
from pyomo_robust.sets import Ball, Box, Budget, ConvexSet, Polytope, Scenarios

SETS = {
    "ball": lambda w: Ball(w),
    "box": lambda w: Box(w, 0, 1),
    "cylinder": lambda w: Ball(w[:2]) * Box(w[2], 0, 1),
    "budget": lambda w: Budget(w, 1, 1.5),
    "simplex": lambda w: Polytope(w, [*-np.eye(3), np.ones(3)], [0, 0, 0, 1]),
    "lens": lambda w: Ball(w) & Ball(w, [0.5, 0.5, 0.5]),
    "budget and ball": lambda w: Budget(w, 1, 1.5) & Ball(w, [0.2, 0, 0]),
    "convex": lambda w: ConvexSet(w, [sum(pyo.exp(x) for x in w) <= 4, *(x >= -1 for x in w)]),
    "entropy": lambda w: ConvexSet(w, [sum(x * pyo.log(x) for x in w) <= -0.9]),
}
every = pytest.mark.parametrize("name", SETS)


def params(count):
    m = pyo.ConcreteModel()
    m.w = pyo.Param(range(count), initialize=0, mutable=True)
    return m, list(m.w.values())


def build(make, count=3):
    m, w = params(count)
    return make(w).pieces()[0].region


@cache
def region(name):
    return build(SETS[name])


def slsqp(r, objective):
    lifted = geo.smooth(r)
    rows = {"type": "ineq", "fun": lambda t: -geo.constraints(lifted, t)[0]}
    found = optimize.minimize(
        lambda t: objective(t[: r.dim]), lifted.inside, constraints=rows, method="SLSQP", tol=1e-13
    )
    return found.x[: r.dim]


@every
def test_projection_is_feasible_and_nearest(name):
    r = region(name)
    assert (geo.project(r, r.inside) == r.inside).all()
    for t in np.random.default_rng(0).standard_normal((4, 3)):
        near = geo.project(r, t)
        assert geo.contains(r, near) and (geo.project(r, near) == near).all()
        # At a projection, nothing in the set lies further along the normal.
        normal = t - near
        assert normal @ (geo.maximize_linear(r, normal) - near) < 1e-3


@every
@pytest.mark.parametrize("function", [geo.project, geo.maximize_linear])
def test_a_batch_gives_what_its_rows_give(name, function):
    r = region(name)
    batch = np.random.default_rng(0).standard_normal((4, 3)) * [[0], [0.1], [1], [50]]
    found = function(r, batch)
    assert geo.contains(r, found).all() and function(r, batch[:0]).shape == (0, 3)
    assert found == pytest.approx(np.array([function(r, row) for row in batch]), abs=1e-9)


@pytest.mark.parametrize("gamma", [1, 2, 3.5])
def test_projections_on_a_budget_are_nearest(gamma):
    r = build(lambda w: Budget(w, 1, gamma), 6)
    points = np.random.default_rng(0).integers(-8, 9, (300, 6)) / 4  # with ties
    near = geo.project(r, points)
    normals = points - near
    assert geo.contains(r, near).all()
    assert geo.support_bound(r, normals) == pytest.approx((normals * near).sum(axis=1), abs=1e-12)


@every
def test_projection_undoes_a_small_normal_step(name):
    r, g = region(name), np.array([0.3, 1, 0.6])
    edge = geo.maximize_linear(r, g)
    assert geo.project(r, edge + 1e-4 * g) == pytest.approx(edge, abs=1e-7)


@every
def test_linear_maximum(name):
    r = region(name)
    for g in np.random.default_rng(1).uniform(-0.2, 1, (3, 3)):
        t = geo.maximize_linear(r, g)
        assert geo.contains(r, t)
        assert g @ t == pytest.approx(g @ slsqp(r, lambda t, g=g: -g @ t), abs=1e-6)
        bound = geo.support_bound(r, g[None])[0]
        assert bound >= g @ t - 1e-12
        assert not r.is_simple or bound == pytest.approx(g @ t)


def test_coordinates_without_a_slope_stay_inside():
    r = build(lambda w: SETS["simplex"](w[:3]) * SETS["lens"](w[3:]), 6)
    t = geo.maximize_linear(r, np.eye(6)[0])
    assert t[0] == pytest.approx(1) and (t[3:] == r.inside[3:]).all()
    assert list(geo.maximize_linear(region("box"), np.array([0, -2, 1e-300]))) == [0, -1, 1]


@every
def test_derivatives(name):
    r = geo.smooth(region(name))
    t = r.inside + 0.01
    B, B_t = geo.constraints(r, t)
    weights = np.random.default_rng(2).random(len(B))
    slope = optimize.approx_fprime(t, lambda t: geo.constraints(r, t)[0], 1e-7)
    bend = optimize.approx_fprime(t, lambda t: weights @ geo.constraints(r, t)[1], 1e-7)
    assert B_t == pytest.approx(slope.reshape(B_t.shape), abs=1e-5)
    assert geo.curvature(r, t, weights) == pytest.approx(bend, abs=1e-5)
    assert r.is_curved == bool(bend.any())


def test_order_of_constraints():
    B, _ = geo.constraints(region("cylinder"), np.array([0.5, 0, 0.25]))
    assert list(B) == [-0.75, -0.75, -1.25]


@pytest.mark.parametrize("name", ["budget", "budget and ball"])
def test_smooth_form_is_the_same_set(name):
    r = region(name)
    lifted = geo.smooth(r)
    t = np.random.default_rng(3).uniform(-1, 1, (500, 3))
    assert (geo.contains(lifted, geo.lift(r, t)) == geo.contains(r, t)).all()
    assert geo.point(lifted, geo.lift(r, t)) == pytest.approx(geo.point(r, t))
    assert geo.contains(r, geo.spread(lifted, 60, 0)[:, :3]).all()
    assert geo.contains(lifted, lifted.inside, -1e-3)


@every
def test_spread_reaches_every_side(name):
    r = region(name)
    points = geo.spread(r, 300, 0)
    assert len(points) == 300 and geo.contains(r, points).all()
    assert (points == geo.spread(r, 300, 0)).all()
    for g in np.vstack([np.eye(3), -np.eye(3)]):
        assert (points @ g).max() > g @ geo.maximize_linear(r, g) - 0.2


@pytest.mark.parametrize(
    "name, vertices",
    [
        ("box", list(itertools.product([0, 1], repeat=3))),
        ("simplex", [*np.eye(3), np.zeros(3)]),
        (
            "budget",
            [v for v in itertools.product([-1, -0.5, 0, 0.5, 1], repeat=3) if np.dot(v, v) == 1.25],
        ),
    ],
)
def test_spread_has_all_vertices(name, vertices):
    w = geo.point(region(name), geo.spread(region(name), 3 * len(vertices), 1))
    assert max(np.abs(w - v).max(axis=1).min() for v in vertices) < 1e-12


def is_distributed(values, cdf):
    return stats.kstest(values, cdf).pvalue > 1e-3


def drawn(make, dim, count=600):
    r = build(make, dim)
    t = geo.sample(r, count, np.random.default_rng(4))
    assert t.shape == (count, r.dim) and geo.contains(r, t).all()
    return geo.point(r, t)


def test_samples_are_uniform_in_a_ball():
    assert is_distributed(np.linalg.norm(drawn(Ball, 7), axis=1) ** 7, "uniform")


def test_samples_are_uniform_in_a_large_budget():
    w = drawn(lambda w: Budget(w, 1, 3), 150)
    assert is_distributed((abs(w).sum(axis=1) / 3) ** 150, "uniform")
    assert is_distributed(abs(w[:, 0]) / 3, stats.beta(1, 150).cdf)


@pytest.mark.parametrize("dim", [3, 20])
def test_samples_are_uniform_in_a_simplex(dim):
    w = drawn(lambda w: Polytope(w, [*-np.eye(dim), np.ones(dim)], np.eye(dim + 1)[-1]), dim)
    assert is_distributed(w[:, 0], stats.beta(1, dim).cdf)
    assert is_distributed(w.sum(axis=1) ** dim, "uniform")


def test_samples_are_uniform_in_a_curved_set_that_rejection_misses():
    w = drawn(lambda w: ConvexSet(w, [sum(x**2 for x in w) <= 1]) & Box(w, 0, 1), 14, 200)
    assert is_distributed(np.linalg.norm(w, axis=1) ** 14, "uniform")


def test_samples_are_uniform_in_a_thin_set():
    w = drawn(lambda w: Box(w, 0, 1) & Polytope(w, [[1, -1], [-1, 1]], [1e-7, 0]), 2)
    assert is_distributed(w[:, 0], "uniform")
    assert is_distributed((w[:, 0] - w[:, 1]) * 1e7, "uniform")


def test_samples_of_a_union():
    m, w = params(2)
    pieces = (Scenarios(w, [[5, 5]]) | Ball(w)).pieces()
    pairs = geo.sample_pieces(pieces, 400, np.random.default_rng(5))
    assert all(len(t) == 2 * k and geo.contains(pieces[k].region, t) for k, t in pairs)
    assert 160 < sum(k for k, _ in pairs) < 240


def test_a_single_point():
    r, t = build(lambda w: Ball(w, [1, 2, 3], 0)), np.zeros(0)
    assert geo.point(r, geo.spread(r, 10, 0)).tolist() == [[1, 2, 3]]
    assert geo.point(r, geo.project(r, geo.maximize_linear(r, t))).tolist() == [1, 2, 3]
    assert geo.constraints(r, t)[1].shape == (0, 0)
    assert geo.support_bound(r, np.zeros((2, 0))).tolist() == [0, 0]


@every
def test_a_used_region_can_be_pickled(name):
    r, t = region(name), np.ones(3)
    expected = geo.project(r, t)
    assert geo.project(pickle.loads(pickle.dumps(r)), t) == pytest.approx(expected)


@every
def test_derivatives_of_a_batch_are_those_of_its_rows(name):
    r, rng = geo.smooth(region(name)), np.random.default_rng(6)
    t = r.inside + rng.uniform(-0.02, 0.02, (3, r.dim))
    B, B_t = geo.constraints(r, t)
    weights = rng.random(B.shape)
    for k, bend in enumerate(geo.curvature(r, t, weights)):
        assert B_t[k] == pytest.approx(geo.constraints(r, t[k])[1])
        assert bend == pytest.approx(geo.curvature(r, t[k], weights[k]))


def random_set(kind, rng, dim):
    if kind == "polytope":
        A = rng.standard_normal((3 * dim, dim))
        return build(lambda w: Box(w, -1, 1) & Polytope(w, A, np.ones(len(A))), dim)
    center = rng.uniform(-0.4, 0.4, dim).tolist()
    if kind == "cut ball":
        lower, upper = (sign * rng.uniform(0.1, 1, dim) for sign in (-1, 1))
        return build(lambda w: Box(w, lower, upper) & Ball(w, center), dim)
    return build(lambda w: Budget(w, 1, 2) & Ball(w, center), dim)


@pytest.mark.parametrize("kind", ["polytope", "cut ball"])
def test_newton_and_cutting_planes_agree(kind, monkeypatch):
    rng = np.random.default_rng(8)
    r, points = random_set(kind, rng, 6), rng.standard_normal((10, 6))
    near = geo.project(r, points)
    monkeypatch.setattr(projection, "MOST_NEWTON", 0)
    assert geo.project(r, points) == pytest.approx(near, abs=1e-4)


@pytest.mark.parametrize("kind", ["polytope", "cut ball", "budget and ball"])
def test_many_projections_settle_together(kind, monkeypatch):
    rng = np.random.default_rng(7)
    r = random_set(kind, rng, 6)
    monkeypatch.delattr(projection, "_project_alone")
    points = rng.standard_normal((60, 6)) * rng.choice([0.3, 1, 10], (60, 1))
    near = geo.project(r, points)
    normals = points - near
    assert geo.contains(r, near).all()
    assert (normals * (geo.maximize_linear(r, normals) - near)).sum(axis=1).max() < 1e-8


@pytest.mark.parametrize("seed", range(5))
def test_a_cut_ball_has_the_extremes_of_its_conic_program(seed):
    rng = np.random.default_rng(seed)
    r = random_set("cut ball", rng, 5)
    G = rng.standard_normal((20, 5)) * rng.choice([0, 1e-9, 1, 1], (20, 5))
    G[:, 0] += 0.01
    t = geo.maximize_linear(r, G)
    assert cut_ball.is_cut_ball(r) and geo.contains(r, t).all()
    assert (G * t).sum(axis=1) == pytest.approx([g @ cones.farthest(r, g)[0] for g in G], abs=1e-7)
