"""Local solutions of a finite program, by the Ipopt inside CasADi."""

from dataclasses import dataclass
from typing import Any, Literal

import casadi
import numpy as np

from pyomo_robust.evaluation.external import raise_what_callbacks_met
from pyomo_robust.evaluation.functions import BUILDING
from pyomo_robust.solver.finite.program import FiniteProgram
from pyomo_robust.status import time_left
from pyomo_robust.subsolvers.nonlinear import QUIET, for_casadi
from pyomo_robust.subsolvers.quiet import own_turn

MOST_TO_EXPAND = 200_000  # operations that are written out one by one, which evaluates faster
MOST_STEPS = 300

# The check of the inputs warns of more equalities than free variables, which is usual here.
_QUIET = QUIET | {"inputs_check": False}
_IPOPT = {"print_level": 0, "sb": "yes", "max_iter": MOST_STEPS, "min_refinement_steps": 0}
_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")


@dataclass(frozen=True, eq=False)
class Local:
    """Where Ipopt ended. The multipliers are of all outputs, and that of the objective is 1."""

    status: Literal["solved", "infeasible", "failed"]
    x: np.ndarray
    cost: float
    multipliers: np.ndarray
    steps: int
    excused: float = 0.0  # about what the cost would rise by, if no constraint were missed at all

    @property
    def is_solved(self) -> bool:
        return self.status == "solved"


class Ipopt:
    """One program, with its integers relaxed, to be solved from many starts in many boxes."""

    def __init__(self, program: FiniteProgram, **options: str | float) -> None:
        self.program = program
        self._lowest = np.where(program.is_equality, 0.0, -np.inf)[1:]
        settings = _IPOPT | options
        if (left := time_left()) is not None:
            settings["max_wall_time"] = left
        functions = program.functions
        calls_out = any(kernel.calls_out for kernel in functions.kernels(0))
        expand = program.program.work <= MOST_TO_EXPAND and not calls_out
        own: dict[str, Any] = _QUIET | {"ipopt": settings}
        scales = program.scales  # it builds kernels, and so must not wait for the lock
        with own_turn(), BUILDING:
            problem = for_casadi(functions, program.values, program.slots, scales, expand)
            self._solver = casadi.nlpsol("finite", "ipopt", problem, own)

    def solve(self, start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Local:
        program, scales = self.program, self.program.scales
        # A constraint without a free variable would make Ipopt's matrices singular.
        is_idle = (program.reads @ (lower < upper) == 0)[1:]
        start = np.clip(start, lower, upper)
        with own_turn():
            found = self._solver(
                x0=start,
                lbx=lower,
                ubx=upper,
                lbg=np.where(is_idle, -np.inf, self._lowest),
                ubg=np.where(is_idle, np.inf, 0.0),
            )
        raise_what_callbacks_met()
        time_left()
        stats = self._solver.stats()
        x = np.clip(found["x"].full().ravel(), lower, upper)
        cost = float(found["f"]) / scales[0]
        multipliers = np.concatenate([[1.0], found["lam_g"].full().ravel()]) * scales / scales[0]
        steps = max(stats.get("iter_count", 0), 0)
        if stats["return_status"] == "Infeasible_Problem_Detected" or (
            is_idle.any() and program.violated(start)[1:][is_idle].any()
        ):
            return Local("infeasible", x, np.inf, multipliers, steps)
        is_solved = stats["return_status"] in _SOLVED and np.isfinite(cost)
        excused = 2 * max(float(casadi.dot(found["lam_g"], found["g"])), 0.0) / scales[0]
        return Local("solved" if is_solved else "failed", x, cost, multipliers, steps, excused)
