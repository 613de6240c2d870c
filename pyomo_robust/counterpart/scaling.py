"""Units for a conic program's columns and rows, in which a solver's tolerances mean something."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from pyomo_robust.status import time_left
from pyomo_robust.subsolvers.conic.program import ONE, ConicProgram, Kind

# A solver's errors are near 1e-10 units, so a quantity this far off its unit has seven digits.
SPAN = 1e3
NOISE = 1e-14
_DOUBT = 1e-3  # bounds are often loose


def bounds_as_rows(program: ConicProgram, beyond: float) -> ConicProgram:
    """The same program, with a row for each finite bound of more than this magnitude."""
    far = [np.isfinite(b) & (abs(b) > beyond) for b in (program.lower, program.upper)]
    far[0][ONE] = far[1][ONE] = False
    if not (far[0].any() or far[1].any()):
        return program
    # The sign stays a bound, as the head of a cone needs it.
    lower = np.where(far[0], np.where(program.lower > 0, 0.0, -np.inf), program.lower)
    other = program.changed(lower=lower, upper=np.where(far[1], np.inf, program.upper))
    for sign, bounds, mask in zip((-1.0, 1.0), (program.lower, program.upper), far):
        rows = other.add_rows("bound", int(mask.sum()), Kind.INEQUALITY)
        other.add(rows, np.flatnonzero(mask), sign)
        other.add(rows, ONE, -sign * bounds[mask])
    return other


def first_guesses(program: ConicProgram) -> Iterator[np.ndarray]:
    """Different units to try: by the rows, by the bounds too, and as the model has them."""
    tried: list[np.ndarray] = []
    for trust in (_DOUBT, 1.0, None):
        units = np.ones(program.width) if trust is None else balanced(program, trust=trust)
        if all(abs(np.log2(units / other)).max() > 3 for other in tried):
            tried.append(units)
            yield units


def balanced(
    program: ConicProgram, anchors: np.ndarray | None = None, trust: float = _DOUBT
) -> np.ndarray:
    """Units of the columns that bring the terms of each row near one size (Curtis and Reid).

    This fit of the logarithms does not depend on the units that the model came in. Columns with an
    anchor that is not NaN get that unit, and integers get 1. A bound has the weight `trust`.
    """
    height, program = program.height, bounds_as_rows(program, 0.0)
    terms = program.terms
    known = np.log2(np.full(program.width, np.nan) if anchors is None else anchors)
    known[program.integer] = known[ONE] = 0
    free = np.r_[np.isnan(known), np.ones(program.height, dtype=bool)]
    logs = np.r_[np.nan_to_num(known), np.zeros(program.height)]
    unknowns = np.c_[terms.first, terms.second, program.width + terms.row].ravel()
    arrays = (free[unknowns].astype(float), unknowns, np.arange(0, len(unknowns) + 1, 3))
    design = sparse.csr_array(arrays, shape=(len(terms.row), len(free)))
    transposed = design.T.tocsr()
    weights = base = np.where(terms.row < height, 1.0, trust)
    for sweep in range(4):
        time_left()
        misfit = np.log2(abs(terms.factor)) + logs[unknowns].reshape(-1, 3).sum(axis=1)
        if sweep and (base * abs(misfit)).max(initial=0) < 6:
            break
        if sweep:  # A few odd terms, such as a penalty, should not move the rest.
            weights = base / np.maximum(abs(misfit), 1)
        normal = transposed @ sparse.csr_array(
            (arrays[0] * weights.repeat(3), *arrays[1:]), shape=design.shape
        )
        diagonal = normal.diagonal() + 1e-9
        normal = normal + _diagonal(np.full(len(free), 1e-9))
        right, jacobi = transposed @ (weights * misfit), _diagonal(1 / diagonal)
        logs -= cg(normal, right, rtol=1e-7, maxiter=200, M=jacobi, callback=lambda _: time_left())[
            0
        ]
    return np.exp2(np.round(np.clip(logs[: program.width], -200, 200)))


def _diagonal(entries: np.ndarray) -> sparse.csr_array:
    places = np.arange(len(entries) + 1)
    return sparse.csr_array((entries, places[:-1], places), shape=(len(entries),) * 2)


def row_units(program: ConicProgram, units: np.ndarray) -> np.ndarray:
    """The unit of each row: its largest term. Powers of 2 make the scaling exact."""
    terms = program.terms
    sizes = abs(terms.at(units))
    largest, smallest = np.zeros(program.height), np.full(program.height, np.inf)
    if program.has_integers:
        # A simplex method copes with a large right side, but takes a small coefficient for zero.
        varying = terms.first != ONE
        np.maximum.at(largest, terms.row[varying], sizes[varying])
        np.minimum.at(smallest, terms.row[varying], sizes[varying])
        largest = np.maximum(np.minimum(smallest, largest), largest / 1e6)
    else:
        np.maximum.at(largest, terms.row, sizes)
    return np.exp2(np.round(np.log2(np.where(largest > 0, largest, 1.0))))


def scaled(program: ConicProgram, units: np.ndarray) -> tuple[ConicProgram, np.ndarray]:
    """The program in x / units, and the units of its rows."""
    terms = program.terms
    other = program.changed(
        terms._replace(factor=terms.at(units)),
        lower=program.lower / units,
        upper=program.upper / units,
    )
    if not program.has_integers:
        # An interior-point method measures all residuals by the largest right side.
        other = bounds_as_rows(other, 100.0)
    rows, terms = row_units(other, np.ones(program.width)), other.terms
    return other.changed(terms._replace(factor=terms.factor / rows[terms.row])), rows


def anchors_at(program: ConicProgram, units: np.ndarray, x: np.ndarray) -> np.ndarray | None:
    """Better units, for the columns of which a solution tells; None if its own were good."""
    program = bounds_as_rows(program, 0.0)
    terms, is_goal = program.terms, program.kinds == Kind.FREE
    sizes, weights = program.sums(abs(terms.at(x))), abs(terms.at(units))
    largest, smallest = np.zeros(program.height), np.full(program.height, np.inf)
    np.maximum.at(largest, terms.row, weights)
    np.minimum.at(smallest, terms.row, weights)
    sizes = np.where(is_goal, np.maximum(sizes, np.minimum(smallest, largest)), sizes)
    # In a row without a constant, all terms may vanish at the solution: that tells nothing.
    telling = is_goal | ((program.sums(terms.first == ONE) > 0) & (sizes > NOISE))
    too_small = (telling & (sizes * SPAN < largest)).any()
    if not too_small and (abs(x) <= SPAN * units)[~program.integer].all():
        return None
    # No column may outweigh a row.
    telling |= sizes * SPAN >= largest
    terms = terms.where(
        telling[terms.row] & ((terms.second == ONE) | (terms.first == terms.second))
    )
    limits = (sizes[terms.row] / abs(terms.factor)) ** np.where(terms.second == ONE, 1, 0.5)
    anchors = np.full(program.width, np.nan)
    np.fmin.at(anchors, terms.first, limits)
    return np.minimum(anchors, np.maximum(units, abs(x)))
