"""The lower-level QPs of a batch, on regions with constraints, against SLSQP."""

import numpy as np
import pytest
from proof_claims import budget, cube, polytope, with_norm
from scipy import optimize

from pyomo_robust import geometry
from pyomo_robust.lower.active_sets import DenseQPs
from pyomo_robust.lower.qp import lower_qp
from pyomo_robust.numerics.triplets import Triplets

DIM, COUNT = 4, 60
REGIONS = {
    "polytope": polytope(np.random.default_rng(0).standard_normal((8, DIM)), np.ones(8)),
    "budget": budget(DIM, 2),  # whose vertices are degenerate
    "cut ball": with_norm(cube(DIM), 0.7 * np.eye(DIM), 2, 0.1),
}


def best_value(A, g, at):
    limits = {"type": "ineq", "fun": lambda d: -at.B - at.B_t @ d, "jac": lambda _: -at.B_t}
    return -optimize.minimize(
        lambda d: (d @ A @ d / 2 - g @ d, A @ d - g),
        0 * g,
        jac=True,
        bounds=optimize.Bounds(at.low, at.high),
        constraints=limits,
        method="SLSQP",
        tol=1e-13,
    ).fun


@pytest.mark.parametrize("bend", [0, 0.3])
@pytest.mark.parametrize("kind", REGIONS)
def test_a_batch_is_solved_without_the_interior_point_method(kind, bend, monkeypatch):
    monkeypatch.setattr(DenseQPs, "_by_interior_point", lambda _: pytest.fail("It was needed."))
    rng, given = np.random.default_rng(1), REGIONS[kind]
    region, t = geometry.smooth(given), geometry.spread(given, COUNT)
    H_t, H_tt = np.zeros((COUNT, region.dim)), np.zeros((COUNT, region.dim, region.dim))
    H_t[:, :DIM], H_tt[:, :DIM, :DIM] = (rng.standard_normal((COUNT, *[DIM] * k)) for k in (1, 2))
    t[::3] = geometry.maximize_linear(given, H_t[::3, :DIM])  # these are at their tops
    H_tt = Triplets.block_diagonal(bend * (H_tt + H_tt.swapaxes(1, 2)))
    moves = np.ones(COUNT, dtype=bool)
    qp = lower_qp(region, geometry.lift(given, t), moves, H_t, H_tt, np.zeros(COUNT))
    step, at = qp.solve(H_t), qp.boundary
    A = qp.matrices()[0].diagonal_blocks(np.arange(COUNT), region.dim)
    assert (at.B + np.einsum("kmi,ki->km", at.B_t, step.dt)).max() < 1e-9
    expected = [best_value(A[k], H_t[k], at.of(k)) for k in range(COUNT)]
    assert step.value == pytest.approx(expected, abs=1e-7)
    assert np.abs(step.value[::3]).max() < 1e-9


def test_a_flat_direction_does_not_blur_the_step_along_a_sphere():
    """H = t₁² - t₂ on the circle is 5/4 - (t₂ + 1/2)², and L is flat in t₁ at its top."""
    off = 10.0 ** np.arange(-8, -4, 0.25)
    t = np.column_stack([np.sqrt(1 - (off - 0.5) ** 2), off - 0.5])
    H_t = np.column_stack([2 * t[:, 0], -np.ones(len(t))])
    H_tt = Triplets.block_diagonal(np.tile(np.diag([2.0, 0.0]), (len(t), 1, 1)))
    disc = geometry.simple.ellipsoid_region(np.zeros(2), np.ones(2))
    qp = lower_qp(disc, t, np.ones(len(t), dtype=bool), H_t, H_tt, np.zeros(len(t)))
    assert qp.solve(H_t).value == pytest.approx(off**2, rel=1e-3, abs=1e-15)
