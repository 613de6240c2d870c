"""The coefficients of cases that are quadratic in the variables and affine in the uncertainty."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_robust.counterpart.cases import NotConic, SpelledOut
from pyomo_robust.counterpart.scaling import balanced, row_units
from pyomo_robust.counterpart.support import Slopes
from pyomo_robust.evaluation.degree import degrees
from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.formulation.structure import Dependence
from pyomo_robust.status import time_left
from pyomo_robust.subsolvers.conic.program import (
    ONE,
    ConicProgram,
    Kind,
    Monomials,
    joined,
    terms_of,
)

_CONSTANT, _CERTAIN, _MOVING_STATE, _PARAMETER = range(4)
_EVEN = 1e3  # the ratio of entries up to which a matrix needs no balancing
_BATCH = 2_000_000  # entries in one dense batch of adjoints


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Over the columns (1, decisions, states at t = 0); the cases come before the equations.

    `terms` gives each at t = 0, and `slopes` the gradient of each case in t, through the states.
    `cancelled` is the size of the numbers in each constant.
    """

    terms: Monomials
    slopes: Slopes
    cancelled: np.ndarray


def coefficients(cases: SpelledOut) -> Coefficients:
    """Read them off the Taylor expansion at 0, which for such polynomials is exact."""
    program, size, count = cases.rows + cases.equations, len(cases.values), cases.rows.size
    role = _roles(cases)
    if (degrees(program, np.flatnonzero(role), size) > 2).any():
        raise NotConic
    index = np.zeros(size, dtype=int)  # of a variable's column, or of a parameter
    variables = np.r_[cases.decisions, cases.states]
    index[variables], index[cases.params] = 1 + np.arange(len(variables)), range(len(cases.params))

    f = Functions(program)
    constant = terms_of(np.arange(program.size), ONE, f(cases.values))
    row, slot = f.jacobian_pattern()
    linear = terms_of(row, slot, f.jacobian(cases.values)).where(role[slot] != _CONSTANT)
    row, first, second = f.hessian_pattern()
    curved = terms_of(row, first, f.hessian(cases.values), second)
    curved = curved.where((role[first] > 0) & (role[second] > 0) & (curved.factor != 0))
    if not all(np.isfinite(part.factor).all() for part in (constant, linear, curved)):
        raise NotConic

    roles = role[curved.first], role[curved.second]
    quadratic = curved.where((roles[0] == _CERTAIN) & (roles[1] == _CERTAIN))
    mixed = curved.where((roles[0] == _PARAMETER) & (roles[1] == _CERTAIN))
    if len(quadratic.row) + 2 * len(mixed.row) < len(curved.row) or (quadratic.row >= count).any():
        raise NotConic

    def columns(terms: Monomials) -> Monomials:
        return terms._replace(first=index[terms.first])

    is_direct = role[linear.first] == _PARAMETER
    through = columns(linear.where(role[linear.first] == _MOVING_STATE))
    direct = [columns(linear.where(is_direct)), columns(mixed)._replace(second=index[mixed.second])]
    linear = columns(linear.where(~is_direct))
    quadratic = columns(quadratic)._replace(second=index[quadratic.second])
    return Coefficients(
        joined([constant, linear, quadratic._replace(factor=quadratic.factor / 2)]),
        _slopes(
            cases, joined(direct), _adjoints(cases, linear, through.where(through.row < count))
        ),
        f.magnitudes(cases.values),
    )


def _roles(cases: SpelledOut) -> np.ndarray:
    role = np.full(len(cases.values), _CONSTANT)
    role[cases.decisions] = role[cases.states] = _CERTAIN
    role[cases.params] = _PARAMETER
    if len(cases.states):
        moving = Dependence(cases.equations, cases.states, len(role)).moving(cases.params)
        role[cases.states[moving]] = _MOVING_STATE
    return role


def _adjoints(cases: SpelledOut, linear: Monomials, F_y: Monomials) -> sparse.csr_array:
    """F_y h_y⁻¹, with a row for each case and a column for each equation."""
    count, n, start = cases.rows.size, len(cases.states), 1 + len(cases.decisions)
    found = []
    if n:
        h_y = linear.where((linear.row >= count) & (linear.first >= start)).merged()
        solve = _Transposed(h_y.row - count, h_y.first - start, h_y.factor, n)
        # Places share no states, so one right side serves one case of each place.
        needy, case = np.unique(F_y.row, return_inverse=True)
        first = np.searchsorted(cases.row_place[needy], cases.row_place[needy])
        rank = (np.arange(len(needy)) - first)[case]
        sides = sparse.csc_array((F_y.factor, (F_y.first - start, rank)), (n, len(needy) + 1))
        begins = np.searchsorted(cases.row_place[needy], cases.equation_place)
        step = max(_BATCH // n, 1)
        for low in range(0, rank.max(initial=-1) + 1, step):
            time_left()
            weights = solve(sides[:, low : min(low + step, rank.max() + 1)].toarray())
            equation, side = np.nonzero(weights)
            rows = needy[begins[equation] + low + side]
            found.append(terms_of(rows, equation, weights[equation, side]))
    entries = joined(found)
    return sparse.csr_array((entries.factor, (entries.row, entries.first)), shape=(count, n))


class _Transposed:
    """Solves with h_yᵀ. Raises `NotConic` if the equations do not determine the states."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, entries: np.ndarray, n: int) -> None:
        equations = ConicProgram()
        states = equations.add_columns("y", n)
        equations.add(equations.add_rows("h", n, Kind.EQUALITY)[rows], states[columns], entries)
        is_even = abs(entries).max(initial=0) <= _EVEN * abs(entries).min(initial=np.inf)
        units = np.ones(equations.width) if is_even else balanced(equations)
        self.sizes, self.units = row_units(equations, units)[:, None], units[states, None]
        entries = entries * self.units[columns, 0] / self.sizes[rows, 0]
        try:
            self.lu = splu(sparse.csc_matrix((entries, (rows, columns)), shape=(n, n)))
        except RuntimeError:
            raise NotConic from None
        if abs(self.lu.U.diagonal()).min() < 1e-14:
            raise NotConic

    def __call__(self, sides: np.ndarray) -> np.ndarray:
        return self.lu.solve(sides * self.units, "T") / self.sizes


def _slopes(cases: SpelledOut, direct: Monomials, adjoints: sparse.csr_array) -> Slopes:
    """(F_w − F_y h_y⁻¹ h_w) · matrix. In `direct`, `first` is a parameter and `second` a column."""
    count, width = cases.rows.size, 1 + len(cases.decisions) + len(cases.states)
    pairs, pair = np.unique(direct.first * width + direct.second, return_inverse=True)
    shape = (count + cases.equations.size, len(pairs))
    by_pair = sparse.csr_array((direct.factor, (direct.row, pair)), shape=shape)
    total = sparse.coo_array(by_pair[:count] - adjoints @ by_pair[count:])
    param, column = np.divmod(pairs[total.col], width)
    lines, line = np.unique(total.row.astype(int) * width + column, return_inverse=True)
    by_param = sparse.csr_array((total.data, (line, param)), (len(lines), len(cases.params)))
    by_coordinate = sparse.coo_array(by_param @ cases.matrix)
    case, column = np.divmod(lines[by_coordinate.row], width)
    return Slopes(case, by_coordinate.col.astype(int), column, by_coordinate.data)
