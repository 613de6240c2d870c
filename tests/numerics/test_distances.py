"""Batched fits and small quadratic programs, against SciPy's other solvers and optimality."""

import numpy as np
import pytest
from scipy import optimize

from pyomo_robust.numerics.distances import best_steps, nonnegative_fits, shortest_steps


@pytest.mark.parametrize("count", [10, 200])
def test_fits_use_only_the_usable_vectors(count):
    rng = np.random.default_rng(0)
    vectors, targets = rng.standard_normal((count, 6, 5)), rng.standard_normal((count, 5))
    vectors[:, 1] = vectors[:, 0] + rng.choice([0, 1e-9, 1e-5, 1e-2], (count, 1)) * vectors[:, 1]
    vectors[::3, 1] = rng.standard_normal(vectors[::3, 1].shape)
    targets[::2] = (rng.random((count, 1, 6)) @ vectors)[::2, 0]
    usable = rng.random((count, 6)) < rng.choice([0.6, 1], (count, 1))
    usable[0] = False
    weights = nonnegative_fits(vectors, targets, usable)
    assert not weights[~usable].any() and weights.min() >= 0
    for k in np.flatnonzero(usable.any(axis=1)):
        own = vectors[k, usable[k]].T
        best = optimize.lsq_linear(own, targets[k], (0, np.inf), "bvls", tol=1e-14)
        assert weights[k] @ vectors[k] == pytest.approx(own @ best.x, abs=1e-8)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e6])
def test_steps_meet_the_optimality_conditions(scale):
    rng = np.random.default_rng(1)
    roots, g = rng.standard_normal((50, 4, 4)), scale * rng.standard_normal((50, 4))
    A = roots @ roots.swapaxes(1, 2) + 0.01 * np.eye(4)
    normals = rng.standard_normal((50, 9, 4))
    normals[:, 1], normals[:, 2] = normals[:, 0], 0  # a repeated constraint, and an empty one
    feasible = rng.standard_normal((50, 4, 1))
    misses = -scale * ((normals @ feasible)[:, :, 0] + rng.integers(0, 2, (50, 9)))
    d, multipliers = best_steps(A, g, normals, misses)
    left = ((normals @ d[:, :, None])[:, :, 0] + misses) / scale
    pull = g - (A @ d[:, :, None])[:, :, 0] - (multipliers[:, None] @ normals)[:, 0]
    assert left.max() < 1e-8 and multipliers.min() >= 0
    assert np.abs(pull / scale).max() < 1e-8 and np.abs(multipliers / scale * left).max() < 1e-6


def test_a_problem_without_an_answer_spoils_no_other():
    normals = np.tile([[1.0], [-1.0]], (4, 1, 1))
    misses = np.array([[2, -np.inf], [np.nan, -1], [-1, -1], [-5, 3]])
    steps = shortest_steps(normals, misses)[0][:, 0]
    assert steps == pytest.approx([-2, np.nan, 0, 3], nan_ok=True)
