"""Theorem 2 of docs/proof.md: the tube of a system in which each equation dominates one state.

Heat conduction and marching in time are such systems. Let ⟨J⟩ have the diagonal of |J| and the
negative of the rest. If ⟨h_y⟩ v > |h(ŷ)| on the tube |y - ŷ| ≤ v, that holds exactly one solution.
It takes only sparse solves, so the number of states is no limit.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic.matrices import IntervalMatrix
from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds.budget import CALL, Budget
from pyomo_robust.bounds.taylor.expansion import Expansion, Residuals
from pyomo_robust.bounds.taylor.factors import Factors
from pyomo_robust.bounds.taylor.tube import MAX_INFLATIONS, Enclosure, least_room

SLOPE_ORDER = 2  # only the slopes' ranges are used
MAX_RAISES = 30
MARGIN = 1.1  # of the load over what it must carry
MAX_WASTE = 100.0  # how much more ⟨J⟩⁻¹ may amplify a residual than J⁻¹ does


class ByDominance:
    """Equation k dominates state `partner[k]`, whose coefficient there has the sign `signs[k]`."""

    def __init__(
        self, expansion: Expansion, partner: np.ndarray, signs: np.ndarray, factors: Factors
    ) -> None:
        self.expansion, self.equations = expansion, expansion.equations
        self.partner, self.signs, self.factors = partner, signs, factors

    @classmethod
    def of(cls, expansion: Expansion, budget: Budget) -> "ByDominance | None":
        """The method, if the Jacobian at the centre has such a diagonal."""
        equations, own = expansion.equations, expansion.center.factors
        budget.require(3 * equations.point_work)
        J = equations.jacobian(equations.h, iv.point(expansion.center.slopes))
        partner = _largest_diagonal(J)
        if partner is None:
            return None
        entries, on_diagonal = J.middle.data, J.columns == partner[J.rows]
        signs = np.sign(entries[on_diagonal])
        try:
            factors = Factors(J.with_entries(np.where(on_diagonal, 1, -1) * np.abs(entries)))
        except RuntimeError:
            return None
        load = np.abs(entries[on_diagonal])
        gains = factors.solve(load)
        is_tight = gains.max() <= MAX_WASTE * np.abs(own.solve(signs * load)).max()
        return cls(expansion, partner, signs, factors) if (gains > 0).all() and is_tight else None

    def enclose(self, found: Residuals, rows: np.ndarray, budget: Budget) -> Enclosure | None:
        """The enclosure, if the theorem holds."""
        equations, inputs = self.equations, found.inputs
        residual = iv.above(found.imbalance + equations.h.nonlinear.size @ found.elements.tail, 1)
        least = least_room(inputs)
        room = 4 * (equations.C_y.size @ np.abs(self.factors.solve(residual))) + least
        for _ in range(MAX_INFLATIONS):
            if not np.isfinite(room).all():
                return None
            slopes = self.expansion.slopes(inputs, room, SLOPE_ORDER, budget).range
            error = self._error(residual, slopes, budget)
            radius = equations.C_y.size @ error + iv.TINY
            if (radius < room).all():
                break
            room = np.maximum(room, 1.5 * radius + least)
        else:
            return None
        F, F_y = found.rows, equations.jacobian(equations.F.take(rows), slopes)
        model = TaylorModel.of(
            F.space, F.coefficients, F.noise, iv.above(F.tail + F_y.size @ error, 1)
        )
        return Enclosure(self.expansion.tube(found, radius, room), model, False)

    def _error(self, residual: np.ndarray, slopes: np.ndarray, budget: Budget) -> np.ndarray:
        """A v > 0 with ⟨h_y⟩ v > residual for all these slopes, or NaN."""
        equations = self.equations
        J, by_inputs = equations.jacobian(equations.h, slopes), equations.slope_matrix(slopes)
        signed = iv.ordered(J.values * self.signs[J.rows])[1]
        wrong = J.with_entries(
            np.where(J.columns == self.partner[J.rows], 0, np.maximum(signed, 0))
        )
        load = MARGIN * residual
        for _ in range(MAX_RAISES):
            budget.require(self.factors.work(1) + 3 * len(J.rows) + 4 * CALL)
            v = self.factors.solve(load)
            # As a derivative along v, so that a stencil's terms cancel before they are scaled.
            through = equations.h.nonlinear.times(by_inputs.times(equations.C_y.times(iv.point(v))))
            along = iv.ordered(iv.add(equations.A_y.times(iv.point(v)), through) * self.signs)[0]
            needed = iv.above(residual + 2 * (wrong @ v), equations.size)
            if (v > 0).all() and (along > needed).all():
                return v
            load = np.maximum(load, MARGIN * (load - along + needed))
        return np.full(len(load), np.nan)


def _largest_diagonal(J: IntervalMatrix) -> np.ndarray | None:
    """Each row's column in the diagonal of largest product: if any dominates, this one does."""
    sizes = np.abs(J.middle.data)
    usable = (sizes > 0) & np.isfinite(sizes)
    largest = np.zeros(J.shape[0])
    np.maximum.at(largest, J.rows[usable], sizes[usable])
    costs = 1 + np.round(1024 * np.log2(largest[J.rows] / sizes)[usable])
    places = J.rows[usable].astype(np.int32), J.columns[usable].astype(np.int32)
    try:
        return csgraph.min_weight_full_bipartite_matching(
            sparse.csr_array((costs, places), shape=J.shape)
        )[1]
    except ValueError:
        return None
