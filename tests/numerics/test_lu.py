"""Staged factors, against dense ones."""

import numpy as np
import pytest

from pyomo_robust.numerics.lu import MANY_SIDES, Factorizer, Singular

N = 700


def shuffled_blocks(random, diagonal):
    """A matrix that is block triangular in another order, and the block of each unknown."""
    block = random.integers(12, size=N)
    matrix = random.normal(size=(N, N)) * (random.random((N, N)) < 0.02) * (block[:, None] >= block)
    return matrix + diagonal * np.eye(N), block


def factors(matrix):
    rows, columns = np.nonzero(matrix)
    return Factorizer(rows, columns, N)(matrix[rows, columns])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sides", [3, MANY_SIDES])
def test_solves_agree_with_dense_ones_in_any_units(seed, sides):
    random = np.random.default_rng(seed)
    matrix, block = shuffled_blocks(random, 8)
    right, units = random.normal(size=(N, sides)), 10 ** random.uniform(-30, 30, (N, 1))
    right[:, 1], right[block < 10, 2] = 0, 0  # stages skip columns that are zero so far
    lu = factors(units * matrix)
    assert lu.solve(units * right) == pytest.approx(np.linalg.solve(matrix, right), abs=1e-12)
    transposed = np.linalg.solve(matrix.T, right)
    assert units * lu.solve_transposed(right) == pytest.approx(transposed, abs=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_no_rounding_leaks_into_earlier_blocks(seed):
    """A weak diagonal makes the pivots wander. A state at rest must stay exactly 0."""
    random = np.random.default_rng(seed)
    matrix, block = shuffled_blocks(random, 0.5)
    lu = factors(matrix)
    solution = lu.solve(random.normal(size=(N, 1)) * (block >= 6)[:, None])
    assert not solution[block < 6].any() and solution[block >= 6].all()
    signs = [np.linalg.slogdet(matrix[np.ix_(block == k, block == k)])[0] for k in set(block)]
    assert lu.signs().prod() == np.prod(signs)


def test_an_equation_without_slopes_is_singular():
    matrix, _ = shuffled_blocks(np.random.default_rng(0), 8)
    rows, columns = np.nonzero(matrix)
    with pytest.raises(Singular):
        Factorizer(rows, columns, N)(matrix[rows, columns] * (rows != 5))
