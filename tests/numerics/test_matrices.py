"""The sparse routines against NumPy's dense ones, and the fit against SciPy's linear programs."""

import numpy as np
import pytest
from scipy.optimize import linprog

from pyomo_robust.numerics.convex import convexified
from pyomo_robust.numerics.fit import least_push
from pyomo_robust.numerics.saddle import solver
from pyomo_robust.numerics.triplets import Triplets


def scattered(random, shape, share):
    return random.normal(size=shape) * (random.random(shape) < share)


@pytest.mark.parametrize("share", [0, 0.3, 1], ids=["empty", "sparse", "full"])
def test_triplets_act_as_their_dense_matrix(share):
    random = np.random.default_rng(0)
    A, B = scattered(random, (5, 4), share), scattered(random, (2, 3), 0.5)
    M, left, right = Triplets.of(A), random.random(5), random.random(4)
    rows, columns, owner = np.array([3, 0]), np.array([2, 1]), np.array([0, 1, 0, 2, 1])
    placed = np.zeros((7, 6))
    placed[1:6, 2:] += A
    placed[:2, :3] += B
    pairs = [
        (M @ right, A @ right),
        (M.scaled(left, right).dense(), left[:, None] * A * right),
        (M.scaled(1.0, right).dense(), A * right),
        (M.part(rows, columns).dense(), A[np.ix_(rows, columns)]),
        ((M + M).summed().dense(), 2 * A),
        (Triplets.placed([(1, 2, M), (0, 0, Triplets.of(B))], (7, 6)).dense(), placed),
        (M.gathered(owner, 3).dense(), (owner == np.arange(3)[:, None]) @ A),
        (M.above(left / 2, right).dense(), A * (np.abs(A) * right > left[:, None] / 2)),
        (M.largest(), np.abs(A).max(axis=1)),
        (M.least(), np.where(A != 0, A, np.inf).min(axis=1)),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, atol=1e-15)


@pytest.mark.parametrize("size", [6, 300])
def test_only_a_matrix_that_is_not_convex_is_changed(size):
    random = np.random.default_rng(size)
    band = np.diag(random.normal(size=size)) + np.diag(random.normal(size=size - 1), 1)
    convex, indefinite = Triplets.of(band @ band.T + np.eye(size)), Triplets.of(band + band.T)
    assert convexified(convex) is convex
    assert np.linalg.eigvalsh(indefinite.dense())[0] < -0.1
    repaired = convexified(indefinite).summed()
    assert np.linalg.eigvalsh(repaired.dense())[0] > -1e-12
    assert len(repaired.data) <= max(3 * size, 36)


@pytest.mark.parametrize("size", [5, 400])
def test_an_indefinite_system_is_solved_and_a_singular_one_refused(size):
    random = np.random.default_rng(size)
    A, right = np.eye(size)[::-1] + 0.1 * np.diag(random.normal(size=size)), random.random(size)
    np.testing.assert_allclose(solver(Triplets.of(A))(right), np.linalg.solve(A, right))
    A[0] = 0
    with pytest.raises(np.linalg.LinAlgError):
        solver(Triplets.of(A))


@pytest.mark.parametrize("seed", range(5))
def test_the_fitted_multipliers_leave_the_least_push(seed):
    random, n = np.random.default_rng(seed), 7
    G, gradient = random.normal(size=(n, 4)), random.normal(size=n)
    can_fall, can_rise = random.random((2, n)) < 0.8
    is_free, is_share = np.arange(4) == 0, np.arange(4) >= 2
    best = linprog(
        np.append(np.zeros(4), np.ones(n)),
        np.vstack([np.hstack([G, -np.eye(n)])[can_fall], np.hstack([-G, -np.eye(n)])[can_rise]]),
        np.append(-gradient[can_fall], gradient[can_rise]),
        [np.append(is_share, np.zeros(n))],
        [1],
        [(None, None)] + [(0, None)] * (3 + n),
    )
    chi = least_push(Triplets.of(G), gradient, can_fall, can_rise, is_free, is_share)
    push = gradient + G @ chi
    assert np.abs(push) @ np.where(push > 0, can_fall, can_rise) == pytest.approx(
        best.fun, abs=1e-7
    )
    assert chi[is_share].sum() == pytest.approx(1) and chi[1:].min() > -1e-9
