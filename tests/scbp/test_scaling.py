"""The units of a row, the objective, a variable or a parameter change no design and no verdict."""

import math
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from modelling import solve

import pyomo_robust as ro

SEEDS = range(4)
KINDS = ("row", "plain row", "objective", "variable", "parameter", "state", "equation")


def scaled_model(seed, kind=None, factor=1.0):
    """A model that is convex in x. `factor` multiplies the numbers of one of its parts."""
    random, unit = np.random.default_rng(seed), dict.fromkeys(KINDS, 1.0) | {kind: factor}
    a, target = random.uniform(0.3, 1.2, (2, 3)).tolist(), random.uniform(1, 3, 3).tolist()
    start, of_x = random.uniform(0.2, 2, 3) * (seed % 3 > 0), [unit["variable"], 1.0, 1.0]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=lambda _, k: start[k] * of_x[k])
    if seed % 2:
        for k in m.x:
            m.x[k].bounds = -5 * of_x[k], 5 * of_x[k]
    m.w = pyo.Param(range(2), initialize={0: unit["parameter"], 1: 1.0}, mutable=True)
    m.y = pyo.Var(initialize=unit["state"])
    x = [m.x[k] / of_x[k] for k in m.x]
    w, y = [m.w[0] / unit["parameter"], m.w[1]], m.y / unit["state"]
    widths = [0.3 * unit["parameter"], 0.2]
    U = ro.Box(m.w, half_width=widths) if seed % 4 < 2 else ro.Ellipsoid(m.w, half_axes=widths)
    load = sum(c * v for c, v in zip(a[0], x)) * w[0] + pyo.sin(3 * w[1])
    m.state = pyo.Constraint(expr=unit["equation"] * (y + 0.1 * y**3 - load) == 0)
    m.design = ro.Decisions(m.x)
    m.high = ro.RobustConstraint(expr=y <= 2.2, uncertainty=U)
    growth = sum(pyo.exp(c * v * w[k % 2]) for k, (c, v) in enumerate(zip(a[1], x)))
    m.limit = ro.RobustConstraint(expr=unit["row"] * growth <= unit["row"] * 7, uncertainty=U)
    m.plain = pyo.Constraint(expr=unit["plain row"] * (x[0] ** 2 + x[1] - 1.5) <= 0)
    cost = sum((v - t) ** 2 for v, t in zip(x, target)) if seed % 5 < 3 else -x[0] - x[1] - x[2]
    m.cost = pyo.Objective(expr=unit["objective"] * cost)
    return m, x


@cache
def outcome(*arguments):
    m, x = scaled_model(*arguments)
    results = solve(m, start="given")
    return [pyo.value(v) for v in x], [result.guarantee for result in results.robust.values()]


@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", SEEDS)
def test_units_change_nothing(seed, kind, factor):
    design, verdict = outcome(seed, kind, factor)
    assert design == pytest.approx(outcome(seed)[0], abs=1e-4)
    assert verdict == outcome(seed)[1] == ["proved", "proved"]


def one_variable(limit, sense=pyo.minimize, **variable):
    m = pyo.ConcreteModel()
    m.x, m.w = pyo.Var(**variable), pyo.Param(initialize=0, mutable=True)
    m.cost = pyo.Objective(expr=m.x, sense=sense)
    m.limit = ro.RobustConstraint(expr=limit(m.x, m.w), uncertainty=ro.Box(m.w, -1, 1))
    return m


@pytest.mark.parametrize("size", [1e13, 1e16, 1e22])
@pytest.mark.parametrize("sense, sign", [(pyo.minimize, 1), (pyo.maximize, -1)])
def test_an_optimum_far_from_the_start(size, sense, sign):
    def limit(x, w):
        return sign * (size * pyo.exp(w / 10) - x) <= 0

    m = one_variable(limit, sense, bounds=(0, None), initialize=1)
    assert solve(m).robust[m.limit].guarantee == "proved"
    assert m.x.value / size == pytest.approx(math.exp(sign / 10), rel=1e-5)


@pytest.mark.parametrize("size", [1e-6, 1e-12])
def test_a_small_row_is_proved_to_its_own_size(size):
    def limit(x, w):
        return size * pyo.exp(-(((w + 0.4321) / 1e-4) ** 2)) <= size * x

    m = one_variable(limit, bounds=(0.5, 5), initialize=2)
    assert solve(m).robust[m.limit].guarantee == "proved"
    assert m.x.value == pytest.approx(1, abs=1e-3)
