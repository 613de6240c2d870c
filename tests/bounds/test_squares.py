"""Sums of squares on a ball, against local searches from many points."""

import numpy as np
import pytest
from proof_claims import ball, make
from scipy.optimize import minimize

from pyomo_robust.arithmetic import monomials
from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds.budget import Budget
from pyomo_robust.bounds.proof import prove
from pyomo_robust.bounds.taylor import squares


def maximum(function, dim, rng):
    def lowered(x):
        return -function(x / max(1.0, np.linalg.norm(x)))

    starts = rng.normal(size=(1000, dim)) * rng.random((1000, 1))
    return -min(minimize(lowered, x).fun for x in sorted(starts, key=lowered)[:8])


def highest(model, rng):
    space, coefficients = model.space, model.coefficients[0]
    return maximum(lambda t: space.monomials(t[None])[0] @ coefficients, space.dim, rng)


def random_model(rng, space, size=1.0):
    return TaylorModel.of(space, size * rng.normal(size=(1, space.size)) * 0.7**space.degrees)


@pytest.mark.parametrize(("dim", "order"), [(2, 4), (3, 6), (4, 4), (6, 4), (3, 5)])
def test_the_bound_is_the_maximum_or_just_above(dim, order):
    rng, space = np.random.default_rng(dim + order), monomials.space(dim, order, True)
    model = random_model(rng, space)
    excess = squares.upper_bound(model, Budget(1e9)) - highest(model, rng)
    left_out = 2 * model.norms[-1, 0] * (order % 2)
    assert 0 <= excess <= 0.01 * model.spread()[0] + left_out


@pytest.mark.parametrize("steps", [1, 5])
def test_a_poor_solution_still_gives_a_bound(monkeypatch, steps):
    monkeypatch.setattr(squares, "STEPS", steps)
    rng = np.random.default_rng(steps)
    model = random_model(rng, monomials.space(4, 6, True))
    bound = squares.upper_bound(model.widened(np.array([0.5])), Budget(1e9))
    assert highest(model, rng) + 0.5 <= bound < np.inf


def test_units_do_not_matter():
    space = monomials.space(3, 4, True)
    small, large = (
        squares.upper_bound(random_model(np.random.default_rng(0), space, size), Budget(1e9)) / size
        for size in (1e-30, 1e30)
    )
    assert small == pytest.approx(large)


def test_a_row_with_many_maxima_in_six_parameters(monkeypatch):
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(8, 6)).tolist()

    def row(w, y):
        sums = [sum(c * v for c, v in zip(line, y)) for line in directions]
        return sum(sums[k] * sums[k - 1] * sums[k - 2] * sums[k - 3] for k in range(8)) / 20

    def equations(w, y):
        return [y[k] + 1e-3 * y[k] ** 2 - w[k] for k in range(6)]

    top = maximum(lambda w: row(w, (np.sqrt(1 + 4e-3 * w) - 1) / 2e-3), 6, rng)
    claim = make(ball(6), row, equations, [0] * 6, target=1.02 * top)
    (verdict,) = prove(claim)
    assert top <= verdict.bound <= claim.targets[0]
    monkeypatch.setattr(squares, "SHARE", 0.0)
    assert prove(claim)[0].bound > claim.targets[0]
