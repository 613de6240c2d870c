"""Linear programs by HiGHS, on plain arrays."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_robust.status import time_left


@dataclass(frozen=True, eq=False)
class Vertex:
    """A maximiser, and the multipliers (≥ 0) of the rows."""

    x: np.ndarray
    multipliers: np.ndarray


class Infeasible(Exception):
    """The constraints have no common point."""


class LinearProgram:
    """max c·x over A x ≤ b and bounds. Each solve starts from the vertex of the last."""

    def __init__(self, A: np.ndarray, b: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        import highspy

        self.status = highspy.HighsModelStatus
        self.solver = solver = highspy.Highs()
        options: dict[str, bool | str | float] = {
            "output_flag": False,
            "presolve": "off",
            "simplex_strategy": 4,  # primal, since only the objective changes
            "primal_feasibility_tolerance": 1e-10,
            "dual_feasibility_tolerance": 1e-10,
            "small_matrix_value": 1e-12,
            "infinite_bound": 1e100,
        }
        for name, setting in options.items():
            solver.setOptionValue(name, setting)
        solver.addVars(len(lower), lower, upper)
        self.add_rows(A, b)
        self.index = np.arange(len(lower), dtype=np.int32)

    def add_rows(self, A: np.ndarray | sparse.sparray, b: np.ndarray) -> None:
        """Require A x ≤ b too."""
        rows, below = sparse.csr_array(A), np.full(len(b), -np.inf)
        self.solver.addRows(len(b), below, b, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

    def maximize(self, c: np.ndarray) -> Vertex | None:
        """The best vertex, or None if c·x is unbounded."""
        solver, status = self.solver, self.status
        solver.changeColsCost(len(c), self.index, -c)
        self._run()
        if solver.getModelStatus() != status.kOptimal:
            # A basis left by an unbounded solve can mislead the next.
            solver.clearSolver()
            self._run()
        if solver.getModelStatus() == status.kInfeasible:
            raise Infeasible
        if solver.getModelStatus() != status.kOptimal:
            return None
        solution = solver.getSolution()
        return Vertex(np.array(solution.col_value), -np.array(solution.row_dual))

    def _run(self) -> None:
        if (left := time_left()) is not None:
            self.solver.setOptionValue("time_limit", self.solver.getRunTime() + left)
        self.solver.run()
        time_left()
