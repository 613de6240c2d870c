"""Check a solution term by term, so that the check does not depend on the units it was found in."""

import numpy as np

from pyomo_robust.subsolvers.conic.program import ONE, ConicProgram, Kind

RELATIVE = 1e-7
# A tenth of the default `feasibility_tol`, in the model's units; less for a row below SMALL_ROW.
FEASIBLE, SMALL_ROW = 1e-7, 1e-2
_ROUNDING = 1e-12
_STATIONARY = 1e-4  # an interior-point method gives about half its digits to a curved row
_ACTIVE = 1e-6  # the share of the objective's unit from which a multiplier is more than noise


def failing(program: ConicProgram, x: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The rows that fail by more than the tolerance, which follows a very small or large row."""
    excess, sizes = program.excess(x)
    sizes += program.cancelled
    share = np.minimum((sizes + _floors(program, units)) / SMALL_ROW, 1.0)
    return ~(excess <= FEASIBLE * share + _ROUNDING * sizes)


def _floors(program: ConicProgram, units: np.ndarray) -> np.ndarray:
    """The unit of each row without a constant, since all its terms may vanish."""
    has_constant = program.sums(program.terms.first == ONE) > 0
    return np.where(has_constant, 0.0, program.excess(units)[1])


def is_feasible(program: ConicProgram, x: np.ndarray, units: np.ndarray) -> bool:
    """Whether each row holds to a small part of its terms, or of its unit if those all vanish."""
    excess, sizes = program.excess(x)
    sizes += _floors(program, units)
    rounding = _ROUNDING * program.cancelled
    # Solvers for integer models keep a cone to their tolerance in its squared form only.
    slack = 1e4 if program.has_integers else 1.0
    return bool((excess <= slack * RELATIVE * sizes + rounding).all())


def overlooked(
    program: ConicProgram, x: np.ndarray, multipliers: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """The unit in which a solver would see the gain that a column still offers; NaN if it has none.

    A column in too small a unit looks stationary to the solver, whatever its reduced cost.
    """
    terms, is_goal = program.terms, program.kinds == Kind.FREE
    weights = np.where(is_goal, 1.0, multipliers)
    columns = np.r_[terms.first, terms.second]
    forces = np.tile(weights[terms.row] * terms.factor, 2) * x[np.r_[terms.second, terms.first]]
    reduced = np.bincount(columns, forces, program.width)
    strength = np.bincount(columns, abs(forces), program.width)

    row_units = abs(weights) * program.sums(abs(terms.at(units)))
    goal_unit = row_units[is_goal].sum()
    shares = abs(weights) * program.sums(abs(terms.at(x)))
    size = max(shares[is_goal].sum(), 1e-3 * shares.sum(), 1e-3 * goal_unit)
    is_felt = (row_units > _ACTIVE * goal_unit)[terms.row] & (terms.second == ONE)
    checked = np.bincount(terms.first, is_felt, program.width) > 0
    # Near its tip a cone has no multiplier.
    at_tip = (program.kinds == Kind.CONE) & (program.excess(x)[1] < 1e-4 * program.excess(units)[1])
    checked[terms.first[at_tip[terms.row]]] = checked[ONE] = False
    room = np.where(reduced > 0, x - program.lower, program.upper - x)
    fails = checked & (abs(reduced) > _STATIONARY * strength) & (goal_unit > 0)
    fails[fails] = abs(reduced[fails]) * room[fails] > RELATIVE * size
    better = np.full(program.width, np.nan)
    better[fails] = np.minimum(size / strength[fails], room[fails])
    return better
