"""States that are affine in the parameters, such as decision rules, become coordinates."""

import numpy as np
from scipy import sparse

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.bounds.closed_forms import polynomials
from pyomo_robust.bounds.expressions.coordinates import Coordinates
from pyomo_robust.bounds.expressions.reach import fed_by
from pyomo_robust.bounds.expressions.terms import BlockSum
from pyomo_robust.bounds.states.contraction import Contraction, inverse

MAX_DENSE = 1500  # the largest matrix that is inverted
MAX_SLOPES = 5_000_000  # states times coordinates


def affine_states(equations: BlockSum, params: int) -> np.ndarray:
    """A mask of the states that no nonlinear equation feeds. The variables are (w, y)."""
    nonlinear = equations.degrees > 1
    if nonlinear.all() or not nonlinear.any():
        return ~nonlinear
    rows, variables = equations.incidence()
    return ~fed_by(nonlinear, rows[variables >= params], variables[variables >= params] - params)


def with_states(base: Coordinates, equations: BlockSum) -> Coordinates | None:
    """The coordinates (w, y) for affine equations in (w, y); None if they may be singular."""
    from scipy.sparse.linalg import splu

    size, rows = equations.size, np.arange(equations.size)
    if size * base.dim > MAX_SLOPES:
        return None
    zeros = np.zeros(size)
    at_zero = base.extended(zeros, np.zeros((size, base.dim)), zeros)
    row, column, entries = polynomials.jacobian(equations, at_zero, rows)
    own = column >= base.params
    where, entries = (row[own], column[own] - base.params), entries[:, own]
    if not np.isfinite(entries).all():
        return None
    try:
        factors = splu(sparse.csc_matrix((entries.mean(axis=0), where), shape=(size, size)))
    except RuntimeError:
        return None
    rest = polynomials.tangents(equations, at_zero, rows)
    solution = -factors.solve(np.column_stack([rest.value, rest.slopes.toarray()]))
    center, matrix = solution[:, 0], solution[:, 1:]
    # The error of that solution is J⁻¹ times what it leaves of the equations.
    left = polynomials.tangents(equations, base.extended(center, matrix, zeros), rows)
    residual = iv.above(
        np.abs(left.value) + abs(left.slopes).sum(axis=1) + left.error, base.dim + 2
    )
    slack = _by_comparison(where, entries, residual)
    if size <= MAX_DENSE and not (slack <= 1e-12 * np.abs(solution).sum(axis=1) + 1e-100).all():
        slack = np.fmin(slack, _by_inverse(where, entries, residual))
    return base.extended(center, matrix, slack) if np.isfinite(slack).all() else None


def _by_comparison(where: tuple, entries: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """A u > 0 with |diagonal| u - |the rest| u > residual, which bounds |J⁻¹| residual.

    One exists for every triangular or diagonally dominant J, and it takes only a sparse solve.
    """
    from scipy.sparse.linalg import splu

    size, on_diagonal = len(residual), where[0] == where[1]
    least, most = iv.absolute(entries)
    matrix = sparse.csc_matrix((np.where(on_diagonal, least, -most), where), shape=(size, size))
    try:
        factors = splu(matrix)
    except RuntimeError:
        return np.full(size, np.nan)
    u = np.abs(factors.solve(residual))
    u = factors.solve(2 * residual + 1e-9 * (abs(matrix) @ u) + 1e-200)
    rounding = iv.allowance(abs(matrix) @ u, np.bincount(where[0], minlength=size))
    holds = (u > 0).all() and (matrix @ u - rounding > residual).all()
    return u if holds else np.full(size, np.nan)


def _by_inverse(where: tuple, entries: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """A bound on |J⁻¹| residual for any J that is well enough conditioned."""
    J = np.zeros((2, 1, len(residual), len(residual)))
    J[:, 0, where[0], where[1]] = entries
    contraction = Contraction.of(J, inverse(J.mean(axis=0)))
    first = iv.above(np.abs(contraction.C) @ residual[:, None], len(residual))
    return contraction.amplify(first)[0, :, 0]
