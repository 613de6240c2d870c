"""Outer approximation: tangents make a linear master problem, whose solution is the next choice.

The tangents of a convex function cut off no feasible point, so the master of a convex program
bounds its cost. Other tangents may be crossed at a price, and the master is only a guide.
"""

from collections.abc import Generator

import highspy
import numpy as np
from scipy import sparse

from pyomo_robust.scbp.history import Iteration
from pyomo_robust.solver.finite.ipopt import Local
from pyomo_robust.solver.finite.program import TIE
from pyomo_robust.solver.integer.choices import Choices
from pyomo_robust.status import time_left

PATIENCE = 12  # choices in a row that are no better, after which a guide is given up
MOST_REPEATS = 10  # of choices already tried, which rounding can bring back
MOST_NODES = 2_000  # of a master that is only a guide
SOLVE_COST, PIVOT_COST = 200_000, 2_000  # in units of effort
PRICE = 100.0  # of crossing a tangent, in units of its multiplier
NEGLIGIBLE = 1e-9  # of the largest coefficient of a tangent

_STATUS = highspy.HighsModelStatus


def outer_approximation(
    choices: Choices, root: Local, budget: float
) -> Generator[Iteration | str, None, bool]:
    """Try the choices that the master proposes. True if that shows that none is better."""
    master, idle, repeats = _Master(choices), 0, 0
    master.add_tangents(root.x, root.multipliers)
    while (
        repeats < MOST_REPEATS and choices.effort < budget and (master.is_valid or idle < PATIENCE)
    ):
        cutoff = choices.cutoff
        bound, x = master.solve()
        is_closed = master.is_valid and bound >= choices.floor
        if is_closed or x is None:
            return is_closed
        is_repeat = choices.key(x) in choices.tried
        repeats += is_repeat
        local = yield from choices.attempt(x)
        if local is not None:
            master.add_tangents(local.x, local.multipliers)
        if master.is_valid:
            master.add_tangents(x)
        # Ipopt can be wrong to call a choice infeasible, so the tangents get the first word.
        if is_repeat or not master.is_valid or local is None or local.is_solved:
            master.exclude(x[choices.integers].round())
        idle = 0 if choices.cutoff < cutoff else idle + 1
    return False


class _Master:
    """Its columns are the cost, the relaxation's variables, and one for each soft tangent."""

    def __init__(self, choices: Choices) -> None:
        self.choices = choices
        self.is_valid = choices.convexity.is_convex
        self._unit = choices.program.scales[0]  # the first column is the cost times this
        self._rows: list[tuple[sparse.csr_array, np.ndarray, np.ndarray]] = []  # A, b and prices

    def add_tangents(self, x: np.ndarray, multipliers: np.ndarray | None = None) -> None:
        """Those of the convex sides, and with multipliers those of the other active ones."""
        choices, program = self.choices, self.choices.program
        x, convexity = choices.relaxation.lifted(x), choices.convexity
        self.is_valid &= convexity.is_convex
        values, slopes = program.linearised(x)
        weights = np.zeros(len(values))
        if multipliers is not None:
            multipliers = multipliers[: len(values)]
            weights[: len(multipliers)] = multipliers
        is_curved = program.degrees > 1
        for sign, is_convex, needed in zip((1, -1), convexity.sides, convexity.needed):
            is_soft = ~is_convex & (sign * weights > NEGLIGIBLE)
            rows = np.flatnonzero(is_curved & needed & (is_convex | is_soft))
            prices = np.where(is_convex[rows], np.inf, PRICE * np.abs(weights[rows]))
            self._add(rows, sign * slopes[rows], sign * (slopes[rows] @ x - values[rows]), prices)

    def exclude(self, choice: np.ndarray) -> None:
        """If each integer is at one of its bounds, demand that at least one leaves it."""
        program, integers = self.choices.program, self.choices.integers
        at_upper = choice == program.upper[integers]
        if (at_upper | (choice == program.lower[integers])).all():
            row = np.zeros((1, len(program.slots)))
            row[0, integers] = np.where(at_upper, 1.0, -1.0)
            limit = row[:, integers] @ choice - 1
            self._add(np.ones(1), sparse.csr_array(row), limit, np.full(1, np.inf))

    def solve(self) -> tuple[float, np.ndarray | None]:
        """A lower bound on the master's cost, and the best x that HiGHS found."""
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        if self.is_valid:
            highs.setOptionValue("mip_rel_gap", TIE)
        else:
            highs.setOptionValue("mip_max_nodes", MOST_NODES)
        if (left := time_left()) is not None:
            highs.setOptionValue("time_limit", left)
        highs.passModel(self._model())
        highs.run()
        time_left()
        self.choices.effort += SOLVE_COST + PIVOT_COST * highs.getInfo().simplex_iteration_count
        if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return np.inf if highs.getModelStatus() == _STATUS.kInfeasible else -np.inf, None
        x = np.array(highs.getSolution().col_value[1:])[: len(self.choices.program.slots)]
        is_solved = highs.getModelStatus() == _STATUS.kOptimal
        return highs.getInfo().mip_dual_bound / self._unit if is_solved else -np.inf, x

    def _add(
        self, outputs: np.ndarray, slopes: sparse.csr_array, limits: np.ndarray, prices: np.ndarray
    ) -> None:
        self._rows.append(self._normalised(outputs, slopes, limits, prices))

    def _normalised(
        self, outputs: np.ndarray, slopes: sparse.csr_array, limits: np.ndarray, prices: np.ndarray
    ) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        cost = sparse.csr_array((outputs == 0)[:, None] / -self._unit)
        matrix = sparse.hstack([cost, slopes], format="csr")
        sizes = np.sqrt(matrix.power(2).sum(axis=1))
        keep = np.flatnonzero(np.isfinite(sizes) & np.isfinite(limits))
        sizes = np.where(sizes[keep] > 0, sizes[keep], 1.0)
        sizes = np.where(sizes > 1, np.sqrt(sizes), sizes)
        scaled = sparse.diags_array(1 / sizes) @ matrix[keep]
        return scaled.tocsr(), limits[keep] / sizes, prices[keep] * sizes * self._unit

    def _model(self) -> highspy.HighsLp:
        program = self.choices.program
        count = len(program.slots)
        constants, slopes = program.linearised(np.zeros(count))
        blocks = list(self._rows)
        for sign, needed in ((1, True), (-1, program.is_equality)):
            rows = np.flatnonzero((program.degrees <= 1) & needed)
            hard = np.full(len(rows), np.inf)
            blocks.append(
                self._normalised(rows, sign * slopes[rows], -sign * constants[rows], hard)
            )
        for matrix, _, _ in blocks:
            matrix.resize((matrix.shape[0], 1 + count))
        limits, prices = (np.concatenate([block[k] for block in blocks]) for k in (1, 2))
        soft = np.flatnonzero(np.isfinite(prices))
        slacks = -sparse.eye_array(len(prices), format="csc")[:, soft]
        matrix = sparse.hstack([sparse.vstack([b[0] for b in blocks]), slacks], format="csc")
        model = highspy.HighsLp()
        model.num_row_, model.num_col_ = matrix.shape
        model.col_cost_ = np.concatenate([[1.0], np.zeros(count), prices[soft]])
        model.col_lower_ = np.concatenate([[-np.inf], program.lower, np.zeros(len(soft))])
        model.col_upper_ = np.concatenate(
            [[self.choices.cutoff * self._unit], program.upper, np.full(len(soft), np.inf)]
        )
        model.row_lower_, model.row_upper_ = np.full(len(limits), -np.inf), limits
        kinds = highspy.HighsVarType
        whole = [False, *program.is_integer, *[False] * len(soft)]
        model.integrality_ = [kinds.kInteger if each else kinds.kContinuous for each in whole]
        entries = model.a_matrix_
        entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
        return model
