"""Sums of squares on a ball, against local searches from many points."""

import numpy as np
import pytest
from proof_claims import ball, is_proved, make
from scipy.optimize import minimize

from pyomo_robust.arithmetic import monomials
from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds.budget import Budget
from pyomo_robust.bounds.proof import prove
from pyomo_robust.bounds.taylor import squares


def highest(model, rng):
    def lowered(x):
        t = x / max(1.0, np.linalg.norm(x))
        return -model.space.monomials(t[None])[0] @ model.coefficients[0]

    starts = rng.normal(size=(300, model.space.dim)) * rng.random((300, 1))
    return -min(minimize(lowered, x).fun for x in sorted(starts, key=lowered)[:6])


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


def test_a_row_with_many_equal_maxima_in_six_parameters():
    """Σ w⁴ is one at both ends of each axis, and y is nearly w."""

    def equations(w, y):
        return [y[k] + 1e-3 * y[k] ** 2 - w[k] for k in range(6)]

    claim = make(ball(6), lambda w, y: sum(v**4 for v in y), equations, [0] * 6)
    top = ((1 - np.sqrt(1 - 4e-3)) / 2e-3) ** 4
    claim.targets[:] = top + 0.02
    verdicts = prove(claim, thorough=True)
    assert is_proved(claim, verdicts) and verdicts[0].bound >= top
