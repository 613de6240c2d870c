"""The upper level as a nonlinear solver: hard starts, saddles, kinks, and random convex models."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import solve
from pyomo.environ import exp, log, sqrt
from scipy import optimize

import pyomo_robust as ro

# For each: the start, the optimum, and the objective with the constraints. "hs" numbers are those
# of Hock & Schittkowski's collection (recalled, not checked against the source).
PROGRAMS = {
    "hs1": ([-2, 1], 0, lambda a, b: (100 * (b - a * a) ** 2 + (1 - a) ** 2, b >= -1.5)),
    "hs3": ([10, 1], 0, lambda a, b: (b + 1e-5 * (b - a) ** 2, b >= 0)),
    "hs7": ([2, 2], -(3**0.5), lambda a, b: (log(1 + a * a) - b, (1 + a * a) ** 2 + b * b == 4)),
    "hs26": (
        [-2.6, 2, 2],
        0,
        lambda a, b, c: ((a - b) ** 2 + (b - c) ** 4, (1 + b * b) * a + c**4 == 3),
    ),
    "hs39": ([2] * 4, -1, lambda a, b, c, d: (-a, b == a**3 + c * c, a * a == b + d * d)),
    "an inconsistent linearisation": (
        [-2, 1, 1],
        1,
        lambda a, b, c: (a, a * a - b == 1, a - c == 0.5, b >= 0, c >= 0),
    ),
    "scales far apart": (
        [1, 1],
        0,
        lambda a, b: ((a - 1e6) ** 2 + (b - 2e-6) ** 2 + (a * b - 2) ** 2,),
    ),
    "a repeated equality": (
        [0, 0],
        2,
        lambda a, b: (a * a + b * b, a + b == 2, 2 * a + 2 * b == 4),
    ),
    "an equality in two halves": ([0, 0], 2, lambda a, b: (a * a + b * b, a + b <= 2, a + b >= 2)),
    "complementarity": (
        [1, 1],
        1,
        lambda a, b: ((a - 1) ** 2 + (b - 2) ** 2, a * b <= 0, a >= 0, b >= 0),
    ),
    "a start on a maximum": ([0, 0], -1, lambda a, b: (-a * a - b * b, a * a + 2 * b * b <= 1)),
    "a start on an inflection": ([0], -1, lambda a: (a**3, a >= -1)),
    "a start where a product is flat": (
        [0, 0, 0],
        -3456,
        lambda a, b, c: (-a * b * c, a + 2 * b + 2 * c <= 72, a >= 0, b >= 0, c >= 0),
    ),
    "a start with the most violation": (
        [0, 0],
        1,
        lambda a, b: (a * a + 2 * b * b, a * a + b * b >= 1),
    ),
    "no start": ([None, None], 2, lambda a, b: (a * a + b * b, a * b >= 1)),
    "no start, and a logarithm": ([None], 1, lambda a: (a - log(a),)),
    "a start far up a wall": ([60], 2 - 2 * math.log(2), lambda a: (exp(a) - 2 * a,)),
    "a start on a kink": ([0, 0], -0.25, lambda a, b: (sqrt(a * a + b * b) - 2 * a + a * a,)),
    "a minimum at the tip of a cone": ([1, 1], 0, lambda a, b: (sqrt(a * a + b * b) + 0.1 * a,)),
    "a minimum at a kink": ([1, 1], 1, lambda a, b: (exp(abs(a - 3)) + (b - 1) ** 2,)),
    "a large constant": ([0], 1e9, lambda a: (1e9 + (a - 1) ** 4,)),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_plain_programs(name):
    start, optimum, program = PROGRAMS[name]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(start)), initialize=dict(enumerate(start)))
    cost, *limits = program(*m.x.values())
    m.cost, m.limits = pyo.Objective(expr=cost), pyo.ConstraintList()
    for limit in limits:
        m.limits.add(limit)
    solve(m, counterpart=False)
    assert pyo.value(cost) == pytest.approx(optimum, abs=1e-5)
    assert all(limit.slack() >= -1e-6 for limit in m.limits.values())


def convex_in_x(random, n):
    """A function of x and of two parameters: affine, convex or wavy in those."""
    kind, (a, b, c) = random.integers(3), random.normal(size=(3, n)).tolist()

    def F(x, w, f):
        if kind == 0:
            return sum((a[i] + b[i] * w[0] + c[i] * w[1]) * x[i] for i in range(n))
        if kind == 1:
            return (
                sum(
                    (x[i] + b[i] * w[0] + c[i] * w[1]) ** 2 - b[i] ** 2 - c[i] ** 2
                    for i in range(n)
                )
                / 4
                / n
            )
        return sum(f.sin(a[i] + 2 * b[i] * w[0] + 2 * c[i] * w[1]) * x[i] for i in range(n))

    return F


def exchange(cost, limits, points, n):
    """The optimum on a fine grid of the set, by adding its worst point until none is violated."""
    x, cuts = np.zeros(n), []
    while True:
        x = optimize.minimize(cost, x, constraints=cuts, method="SLSQP", tol=1e-12).x
        excesses = np.array([F(x, points, np) - 2 for F in limits])
        if excesses.max() < 1e-6:
            return cost(x)
        k, j = np.unravel_index(excesses.argmax(), excesses.shape)
        cuts.append({"type": "ineq", "fun": lambda x, k=k, j=j: 2 - limits[k](x, points[:, j], np)})


@pytest.mark.parametrize("seed", range(16))
def test_random_convex_models_against_an_exchange_method(seed):
    random = np.random.default_rng(seed)
    n = int(random.integers(2, 5))
    target, limits = (
        (3 * random.normal(size=n)).tolist(),
        [convex_in_x(random, n) for _ in range(2)],
    )

    def cost(x):
        return sum((x[i] - target[i]) ** 2 for i in range(n))

    m = pyo.ConcreteModel()
    m.x, m.w = pyo.Var(range(n)), pyo.Param(range(2), initialize=0, mutable=True)
    m.cost = pyo.Objective(expr=cost(m.x))
    uncertainty = ro.Ball(m.w) if seed % 2 else ro.Box(m.w, half_width=1)
    m.limit = ro.RobustConstraint(
        [0, 1], rule=lambda m, k: limits[k](m.x, m.w, pyo) <= 2, uncertainty=uncertainty
    )
    results = solve(m, counterpart=False)

    points = np.array(np.meshgrid(*[np.linspace(-1, 1, 501)] * 2)).reshape(2, -1)
    if seed % 2:
        points /= np.maximum(np.hypot(*points), 1)
    x = [variable.value for variable in m.x.values()]
    for k, F in enumerate(limits):
        assert F(x, points, np).max() - 2 <= results.robust[m.limit[k]].bound + 1e-12 <= 1.1e-6
    assert pyo.value(m.cost) == pytest.approx(exchange(cost, limits, points, n), rel=1e-3, abs=1e-6)
