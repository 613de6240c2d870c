"""A mixed-integer linear program, written with affine forms and solved by HiGHS."""

from dataclasses import dataclass, field
from math import inf, isfinite, sqrt

import highspy
import numpy as np

from pyomo_robust.solver.finite.program import TIE
from pyomo_robust.status import time_left


@dataclass(frozen=True)
class Form:
    """constant + Σ factor · column."""

    factors: dict[int, float] = field(default_factory=dict)
    constant: float = 0.0

    def __add__(self, other: "Form | float") -> "Form":
        return total([self, other if isinstance(other, Form) else Form({}, other)])

    def __sub__(self, other: "Form | float") -> "Form":
        return self + other * -1.0

    def __mul__(self, number: float) -> "Form":
        factors = {k: number * a for k, a in self.factors.items()} if number else {}
        return Form(factors, number * self.constant)

    def __hash__(self) -> int:
        return hash((frozenset(self.factors.items()), self.constant))

    def at(self, columns: list[float]) -> float:
        return self.constant + sum(a * columns[k] for k, a in self.factors.items())


def total(forms: list[Form]) -> Form:
    """The sum."""
    factors: dict[int, float] = {}
    for form in forms:
        for k, a in form.factors.items():
            factors[k] = factors.get(k, 0.0) + a
    return Form({k: a for k, a in factors.items() if a}, sum(form.constant for form in forms))


@dataclass(frozen=True, eq=False)
class Proposal:
    """No point costs less than `bound`. `columns` is the best that was found, if any."""

    bound: float
    columns: list[float] | None
    pivots: int


@dataclass
class MixedIntegerProgram:
    """Each of the `rows` is ≤ 0."""

    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    is_integer: list[bool] = field(default_factory=list)
    rows: list[Form] = field(default_factory=list)

    def column(self, lower: float, upper: float, is_integer: bool = False) -> Form:
        self.lower.append(lower)
        self.upper.append(upper)
        self.is_integer.append(is_integer)
        return Form({len(self.lower) - 1: 1.0})

    def require(self, form: Form, is_equality: bool = False) -> None:
        """form ≤ 0, or = 0. One with a number that is not finite says nothing, and is left out."""
        size = sqrt(sum(a * a for a in form.factors.values())) or 1.0
        if isfinite(size + form.constant):
            # A small row is scaled up to 1. A large one only halfway down, to keep its tolerance.
            scaled = form * (1 / min(size, sqrt(size)))
            self.rows += [scaled, scaled * -1.0] if is_equality else [scaled]

    def range(self, form: Form) -> tuple[float, float]:
        """The least and the largest value of a form within the columns' bounds."""
        ends = [sorted((a * self.lower[k], a * self.upper[k])) for k, a in form.factors.items()]
        low, high = (sum((pair[side] for pair in ends), form.constant) for side in (0, 1))
        return low, high

    def solve(self, cost: Form, cutoff: float, most_nodes: int | None) -> Proposal:
        """Minimise the cost, which is of no interest from `cutoff` on."""
        highs = highspy.Highs()
        options = {
            "output_flag": False,
            "mip_rel_gap": TIE,
            "mip_abs_gap": 0.0,
            "objective_bound": cutoff,
        }
        for name, value in (
            options | {"mip_max_nodes": most_nodes, "time_limit": time_left()}
        ).items():
            if value is not None:
                highs.setOptionValue(name, value)
        highs.passModel(self._model(cost))
        highs.run()
        time_left()
        status, info = highs.getModelStatus(), highs.getInfo()
        pivots = max(info.simplex_iteration_count, 0)
        if status == highspy.HighsModelStatus.kInfeasible:
            return Proposal(cutoff, None, pivots)
        is_solved = status == highspy.HighsModelStatus.kOptimal
        has_point = info.primal_solution_status == highspy.kSolutionStatusFeasible
        is_useful = has_point and info.objective_function_value < cutoff
        columns = list(highs.getSolution().col_value) if is_useful else None
        return Proposal(min(info.mip_dual_bound, cutoff) if is_solved else -inf, columns, pivots)

    def _model(self, cost: Form) -> highspy.HighsLp:
        model, rows, kinds = highspy.HighsLp(), self.rows, highspy.HighsVarType
        model.num_row_, model.num_col_ = len(rows), len(self.lower)
        model.col_cost_ = np.array([cost.factors.get(k, 0.0) for k in range(len(self.lower))])
        model.offset_ = cost.constant
        model.col_lower_, model.col_upper_ = np.array(self.lower), np.array(self.upper)
        model.row_lower_ = np.full(len(rows), -inf)
        model.row_upper_ = np.array([-row.constant for row in rows])
        model.integrality_ = [kinds.kInteger if k else kinds.kContinuous for k in self.is_integer]
        matrix = model.a_matrix_
        matrix.format_ = highspy.MatrixFormat.kRowwise
        matrix.start_ = np.cumsum([0, *(len(row.factors) for row in rows)]).tolist()
        matrix.index_ = [k for row in rows for k in row.factors]
        matrix.value_ = [a for row in rows for a in row.factors.values()]
        return model
