"""Refine an interior-point solution to the precision of the arithmetic.

On a curved constraint a gap of 1e-10 leaves an error near 1e-5 in x, which would end the fast
convergence of the method that takes x as its step. A few Newton steps on the KKT conditions of
the active constraints remove it. The program is convex, so a point that passes the KKT test is
optimal however it was found; any other is thrown away.
"""

from typing import NamedTuple

import numpy as np

from pyomo_robust.status import time_left
from pyomo_robust.subsolvers.conic.program import ONE, ConicProgram, Kind

_STEPS = 6
_TOLERANCE = 1e-12  # relative to the size of a sum's terms
_PROXIMITY = 1e-11  # keeps the step defined, and short, where x or the multipliers are not unique
_DENSE = 150  # the largest system for which dense algebra is faster


class _Residuals(NamedTuple):
    values: np.ndarray  # of each row
    slopes: np.ndarray  # the entries of the rows' Jacobian
    terms: np.ndarray  # what each of those adds to its row


class _Conditions:
    """The KKT conditions. Row 0 is the objective, which has the multiplier 1.

    The program's rows follow, and then its bounds.
    """

    def __init__(self, program: ConicProgram) -> None:
        terms, bounds = program.terms, program.bounds
        self.width, self.height = program.width - 1, 1 + program.height + len(bounds.side)
        is_equality = program.kinds == Kind.EQUALITY
        self.equality = np.concatenate([[False], is_equality, bounds.is_equality])
        terms = terms._replace(
            row=np.where(program.kinds[terms.row] == Kind.FREE, 0, terms.row + 1)
        )
        constants = np.bincount(terms.row, terms.factor * (terms.first == ONE), 1 + program.height)
        self.constants = np.concatenate([constants, -bounds.side])
        # Entry k of the Jacobian is coefficients[k] * x[partners[k]], where x[width] stands for 1.
        sloped, products = terms.where(terms.first != ONE), terms.where(terms.second != ONE)
        ends = np.arange(1 + program.height, self.height)
        self.rows = np.concatenate([sloped.row, products.row, ends])
        self.columns = np.concatenate([sloped.first, products.second, bounds.column]) - 1
        partners = np.concatenate([sloped.second, products.first, np.full(len(ends), ONE)])
        self.partners = np.where(partners == ONE, self.width, partners - 1)
        self.coefficients = np.concatenate([sloped.factor, products.factor, bounds.sign])
        self.curved = self.partners < self.width
        self.shares = np.where(self.curved, 0.5, 1.0)

    def residuals(self, x: np.ndarray) -> _Residuals:
        slopes = self.coefficients * x[self.partners]
        terms = self.shares * slopes * x[self.columns]
        values = self.constants + np.bincount(self.rows, terms, self.height)
        return _Residuals(values, slopes, terms)

    def hold(self, at: _Residuals, multipliers: np.ndarray) -> bool:
        """Whether the point is optimal. The floors are for sums whose terms all vanish there."""
        forces = at.slopes * multipliers[self.rows]
        gradient = np.bincount(self.columns, forces, self.width)
        strengths = np.bincount(self.columns, abs(forces), self.width)
        if not (abs(gradient) <= _TOLERANCE * (strengths + (1e-3 * strengths.max() + 1e-9))).all():
            return False
        sizes = np.bincount(self.rows, abs(at.terms) + 1e-3 * abs(at.slopes), self.height)
        errors = np.where(self.equality | (multipliers != 0), abs(at.values), at.values)
        return bool(
            (errors <= _TOLERANCE * (sizes + abs(self.constants)))[1:].all()
            and (self.equality | (multipliers >= 0)).all()
        )

    def step(self, at: _Residuals, multipliers: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Newton's step in x and in the active multipliers."""
        place = active.cumsum() + (self.width - 1)
        size = int(place[-1]) + 1
        kept, curved, diagonal = active[self.rows], self.curved, np.arange(size)
        rows, columns, slopes = place[self.rows[kept]], self.columns[kept], at.slopes[kept]
        weights = multipliers[self.rows]
        curvatures = (self.coefficients * weights)[curved]
        proximity = np.where(diagonal < self.width, _PROXIMITY, -_PROXIMITY)
        gradient = np.bincount(self.columns, at.slopes * weights, self.width)
        return _solve(
            np.concatenate([self.columns[curved], rows, columns, diagonal]),
            np.concatenate([self.partners[curved], columns, rows, diagonal]),
            np.concatenate([curvatures, slopes, slopes, proximity]),
            -np.concatenate([gradient, at.values[active]]),
        )


def polish(
    program: ConicProgram, start: np.ndarray, estimates: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The columns, and the multipliers of the rows and bounds, from close estimates; or None."""
    conditions = _Conditions(program)
    x, multipliers = np.append(start[1:], 1.0), np.append(1.0, estimates)
    with np.errstate(all="ignore"):
        at = conditions.residuals(x)
        for _ in range(_STEPS):
            time_left()
            active = conditions.equality | (multipliers + at.values > 0)
            multipliers = np.where(active, multipliers, 0.0)
            active[0], multipliers[0] = False, 1.0
            try:
                step = conditions.step(at, multipliers, active)
            except (np.linalg.LinAlgError, RuntimeError):  # singular
                return None
            x[:-1] += step[: conditions.width]
            multipliers[active] += step[conditions.width :]
            at = conditions.residuals(x)
            if conditions.hold(at, multipliers):
                return np.append(1.0, x[:-1]), multipliers[1:]
    return None


def _solve(
    rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, right: np.ndarray
) -> np.ndarray:
    size = len(right)
    if size <= _DENSE:
        matrix = np.bincount(rows * size + columns, entries, size * size).reshape(size, size)
        return np.linalg.solve(matrix, right)
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    # Pivots stay on the diagonal where they can: a cone's dense row would fill the factors.
    sparse = csc_array((entries, (rows, columns)), shape=(size, size))
    return splu(sparse, diag_pivot_thresh=1e-6).solve(right)
