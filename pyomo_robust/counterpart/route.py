"""The route that `scbp` takes when the whole counterpart is a linear or conic program."""

import math
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_robust.errors import RobustModelError, names
from pyomo_robust.evaluation.degree import degrees
from pyomo_robust.evaluation.tape import Group, Program
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.subsolvers import Subsolver, choose, choose_integer
from pyomo_robust.subsolvers.conic.program import ONE, ConicProgram, Kind
from pyomo_robust.subsolvers.external import PyomoSolver
from pyomo_robust.subsolvers.outcome import Status

if TYPE_CHECKING:
    from pyomo_robust.counterpart.assembly import Counterpart
    from pyomo_robust.counterpart.solving import ProgramSolution
    from pyomo_robust.subsolvers.conic.model import ProgramModel

# Words in the name or class of a solver.
_CONIC = ("clarabel", "gurobi", "scip", "cplex", "mosek", "xpress", "copt")
_LINEAR = ("highs", "cbc", "glpk")
_CONTINUOUS = ("clarabel", "ipopt", "pounce")


@dataclass(frozen=True, eq=False)
class Direct:
    """The solution of the counterpart.

    Attributes:
        status: As for a subsolver's `SubsolverOutcome`.
        message: The solver's own account.
        solver: Its name.
        x: The decisions, in the formulation's order; NaN unless the status is "optimal" or
            "inaccurate".
        multipliers: χ for each row, in the Lagrangian f + Σ χF + Σ μh. Those of the objective's
            rows add up to 1. None for an integer model, or if the solver gives none.
        equation_multipliers: μ for each equation, added up over the copies of the states.
        posed: What the solver was given; None if none was needed to see that there is no solution.
    """

    status: Status
    message: str
    solver: str
    x: np.ndarray
    multipliers: np.ndarray | None
    equation_multipliers: np.ndarray | None
    posed: "ProgramModel | None"

    @property
    def model(self) -> BlockData | None:
        """The scaled counterpart as a solved Pyomo model, with its expressions."""
        if self.posed is not None:
            self.posed.spell_out()
        return self.posed


def solve_directly(
    formulation: Formulation,
    subsolver: str | PyomoSolver | None = None,
    time_limit: float | None = None,
) -> Direct | None:
    """Solve the exact counterpart, without touching the user's model.

    Returns:
        None, unless no row has a λ̄ and the counterpart is an LP, a convex QCQP or an SOCP, with or
        without integers. None also if the model is continuous and the subsolver is poor at it.

    Raises:
        RobustModelError: The model has integers and cones, and no solver for that is installed.
    """
    deadline = time.perf_counter() + (math.inf if time_limit is None else time_limit)
    if _is_plainly_nonlinear(formulation) or any(
        r.lambda_bar is not None for r in formulation.rows
    ):
        return None
    from pyomo_robust.counterpart import assembly, cases, integer, solving

    try:
        counterpart = assembly.assemble(formulation)
    except cases.NotConic:
        return None
    program = counterpart.program
    solver = _solver(formulation, program, subsolver)
    if solver is None:
        return None
    runner = solving.Runner(solver, deadline)
    is_limit = [not row.is_objective for row in formulation.rows]
    limits = np.flatnonzero(np.array(is_limit, dtype=bool)[counterpart.cases.row_source])
    limits = limits[program.kinds[limits] == Kind.INEQUALITY]
    if program.has_integers:
        finish = solving.Runner(choose("clarabel"), deadline) if _is_curved(program) else runner
        solution = integer.solve_integer(program, limits, runner, finish)
    else:
        solution = runner.solve_feasibly(program, limits)
    return _direct(formulation, counterpart, solution, solver.name)


def _is_plainly_nonlinear(formulation: Formulation) -> bool:
    """Whether one use of some tape has too high a degree in the variables. Few tapes are read."""
    for program, most in ((formulation.equation_program, 1), (formulation.row_program, 2)):
        for group in sorted(program.groups, key=lambda g: -len(g.tape.operations))[:8]:
            is_variable = (group.slots[:1] >= len(formulation.params)) & group.tape.active
            use = Group(group.tape, is_variable.astype(int), np.zeros(1, dtype=int))
            if degrees(Program((use,), 1), np.ones(1, dtype=int), 2)[0] > most:
                return True
    return False


def _is_curved(program: ConicProgram) -> bool:
    return bool((program.terms.second != ONE).any())


def _is_among(solver: Subsolver, words: tuple[str, ...]) -> bool:
    description = f"{solver.name} {type(solver.solver).__name__}".lower()
    return any(word in description for word in words)


def _solver(
    formulation: Formulation, program: ConicProgram, option: str | PyomoSolver | None
) -> Subsolver | None:
    named = choose("clarabel" if option is None else option)
    unfit = _is_curved(program) and _is_among(named, _LINEAR)
    if not program.has_integers:
        has_cones = (program.kinds == Kind.CONE).any()
        return None if unfit or (has_cones and not _is_among(named, _CONIC)) else named
    if not (unfit or _is_among(named, _CONTINUOUS)):
        return named
    try:
        return choose_integer(_is_curved(program))
    except RobustModelError as error:
        integers = [v for v in formulation.decisions if not v.is_continuous()]
        raise RobustModelError(f"{names(integers)} must be integer. {error}") from None


def _direct(
    formulation: Formulation, counterpart: "Counterpart", solution: "ProgramSolution", solver: str
) -> Direct:
    program, cases, count = counterpart.program, counterpart.cases, len(formulation.decisions)
    x, chi, mu = np.full(count, np.nan), None, None
    if solution.usable:
        # A decision that nothing depends on keeps its value.
        own = slice(1, 1 + count)
        x = solution.x[own].copy()
        read = np.isin(np.arange(1, 1 + count), np.r_[program.terms.first, program.terms.second])
        x[~read] = np.nan_to_num(
            [formulation.decisions[k].value or 0 for k in np.flatnonzero(~read)]
        )
        x = np.clip(
            np.where(program.integer[own], x.round(), x), program.lower[own], program.upper[own]
        )
    if solution.usable and solution.multipliers is not None:
        each = np.where(program.kinds == Kind.FREE, 1.0, solution.multipliers)
        each = np.where(program.kinds == Kind.EQUALITY, each, np.maximum(each, 0.0))
        of_cases, of_equations, _ = np.split(each, np.cumsum([cases.rows.size, len(cases.states)]))
        chi = np.bincount(cases.row_source, of_cases, len(formulation.rows))
        mu = np.bincount(cases.equation_source + 1, of_equations, len(formulation.equations) + 1)[
            1:
        ]
    return Direct(solution.status, solution.message, solver, x, chi, mu, solution.posed)
