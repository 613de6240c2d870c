"""Every kind of set, with a nonlinear constraint, a state and the proof, against a dense search."""

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import near, solve
from pyomo.contrib.pyros import AxisAlignedEllipsoidalSet
from scipy import optimize

import pyomo_robust as ro

DATA = np.array([[-1, -0.5], [1, 0.5], [0.2, -1], [-0.2, 1]])
POINTS = [[0, 0], [0.5, -1], [-1, 0.5], [0.7, 0.2]]
COVARIANCE = np.array([[1, 0.3], [0.3, 0.5]])


def ball(a, b):
    return [1 - a**2 - b**2]


def box(a, b, width=(1, 1)):
    return [width[0] - a, width[0] + a, width[1] - b, width[1] + b]


def ellipse(a, b, covariance):
    (p, q), (_, r) = np.linalg.inv(covariance)
    return [1 - p * a**2 - 2 * q * a * b - r * b**2]


def fitted_ellipse(a, b):
    widest = max(1 - ellipse(*point, np.cov(DATA.T))[0] for point in DATA)
    return ellipse(a, b, widest * np.cov(DATA.T))


# Each set, with its convex pieces as functions that are ≥ 0 inside.
SETS = {
    "ball": (lambda w: ro.Ball(w), [ball]),
    "box": (lambda w: ro.Box(w, half_width=1), [box]),
    "ellipsoid": (
        lambda w: ro.Ellipsoid(w, covariance=COVARIANCE),
        [lambda a, b: ellipse(a, b, COVARIANCE)],
    ),
    "budget": (
        lambda w: ro.Budget(w, half_width=1, gamma=1.2),
        [lambda a, b: box(a, b) + box(a + b, a - b, (1.2, 1.2))],
    ),
    "polytope": (
        lambda w: ro.Polytope(w, A=[[-1, 0], [0, -1], [1, 2]], b=[1, 1, 1]),
        [lambda a, b: [1 + a, 1 + b, 1 - a - 2 * b]],
    ),
    "convex": (
        lambda w: ro.ConvexSet(w, [w[0] ** 4 + pyo.exp(w[1]) <= 1.5, w[1] >= -1]),
        [lambda a, b: [1.5 - a**4 - np.exp(b), b + 1]],
    ),
    "scenarios": (lambda w: ro.Scenarios(w, points=POINTS), None),
    "product": (
        lambda w: ro.Ball(w[0], radius=0.5) * ro.Box(w[1], half_width=1),
        [lambda a, b: box(a, b, (0.5, 1))],
    ),
    "intersection": (
        lambda w: ro.Ball(w) & ro.Box(w, half_width=[0.4, 1]),
        [lambda a, b: ball(a, b) + box(a, b, (0.4, 1))],
    ),
    "union": (
        lambda w: ro.Ball(w, radius=0.5) | ro.Ball(w, center=[0.5, 1], radius=0.5),
        [lambda a, b: ball(2 * a, 2 * b), lambda a, b: ball(2 * a - 1, 2 * b - 2)],
    ),
    "fitted-box": (lambda w: ro.Box.from_samples(w, DATA), [box]),
    "fitted-ellipsoid": (lambda w: ro.Ellipsoid.from_samples(w, DATA), [fitted_ellipse]),
    "pyros": (
        lambda w: ro.from_pyros(w, AxisAlignedEllipsoidalSet([0, 0], [1, 0.5])),
        [lambda a, b: ball(a, 2 * b)],
    ),
}


def load(a, b, math=np):
    return 3 + math.sin(2 * a) + 0.5 * b + 0.3 * a * b


def largest_load(inside):
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 3, 301)] * 2)).reshape(2, -1)
    grid = grid[:, np.min(inside(*grid), axis=0) >= 0]
    found = optimize.minimize(
        lambda w: -load(*w),
        grid[:, load(*grid).argmax()],
        constraints={"type": "ineq", "fun": lambda w: inside(*w)},
        method="SLSQP",
        tol=1e-12,
    )
    return -found.fun


@pytest.mark.parametrize("name", SETS)
def test_a_nonlinear_state_on_each_set(name):
    make, pieces = SETS[name]
    largest = max(map(largest_load, pieces)) if pieces else max(load(*w) for w in POINTS)
    m = pyo.ConcreteModel()
    m.w = pyo.Param([0, 1], initialize=0, mutable=True)
    m.x, m.y = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(initialize=1)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.balance = pyo.Constraint(expr=m.y**3 + m.y == m.x * load(m.w[0], m.w[1], pyo))
    m.limit = pyo.Constraint(expr=pyo.exp(m.y - 2) <= 1)
    result = solve(ro.robustify(m, make(m.w), decisions=m.x)).robust[m.limit]
    assert m.x.value == near(10 / largest)
    assert load(*result.worst_case.values()) == near(largest)
    assert result.guarantee == "proved" and result.bound <= 1e-6
