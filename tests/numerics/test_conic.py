"""The one call of Clarabel, against closed forms."""

import numpy as np
import pytest
from scipy import sparse

from pyomo_robust.numerics.conic import Cones, Triplets, solve_conic


def halves(matrix):
    rows, columns = matrix.nonzero()
    return Triplets(
        np.tile(rows, 2), np.tile(columns, 2), np.tile(matrix[rows, columns] / 2, 2), matrix.shape
    )


@pytest.mark.parametrize(
    "form", [np.array, sparse.csr_array, sparse.csc_matrix, sparse.coo_array, halves]
)
def test_all_cones_in_every_form_of_matrix(form):
    # The point of the unit ball nearest to (2, 2, 2), with x0 = 0.6 and x1 <= 0.
    A = np.vstack([np.eye(3)[:2], np.zeros(3), -np.eye(3)])
    b, q = np.array([0.6, 0, 1, 0, 0, 0]), np.full(3, -2.0)
    found = solve_conic(form(np.eye(3)), q, form(A), b, Cones(1, 1, [4]))
    assert found.usable
    assert found.x == pytest.approx([0.6, 0, 0.8], abs=1e-7)
    assert found.s == pytest.approx(b - A @ found.x, abs=1e-7)
    assert found.x + q + A.T @ found.z == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("part", [np.array, np.triu])
def test_a_full_hessian_and_its_upper_triangle_mean_the_same(part):
    P, q = np.array([[2.0, 1], [1, 3]]), np.array([1.0, -1])
    found = solve_conic(part(P), q, np.zeros((0, 2)), np.zeros(0), Cones())
    assert found.x == pytest.approx(np.linalg.solve(P, -q))


@pytest.mark.parametrize(
    ("sides", "time_limit", "status"),
    [
        ([1, 1], None, "optimal"),
        ([-2, 1], None, "infeasible"),
        ([np.inf, 1], None, "unbounded"),
        ([np.nan, 1], None, "failed"),
        ([1, 1], 0, "time_limit"),
    ],
)
def test_each_ending_has_its_status(sides, time_limit, status):
    A, b = np.array([[1.0], [-1]]), np.array(sides, dtype=float)
    assert solve_conic(None, -np.ones(1), A, b, Cones(0, 2), time_limit=time_limit).status == status
