"""The option `global_solver`: one call for any Pyomo solver that returns a bound."""

from dataclasses import dataclass
from importlib.util import find_spec
from math import inf

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_robust.errors import RobustModelError
from pyomo_robust.subsolvers import choose
from pyomo_robust.subsolvers.quiet import silence

# Each short name, the package behind it, and Pyomo's interface to that. The first is preferred.
_KNOWN = {"scip": ("pyscipopt", "scip_direct"), "gurobi": ("gurobipy", "gurobi_direct_minlp")}
# By a word in the solver's class: its usual options, and those for a second, finer try.
_OPTIONS: dict[str, tuple[dict[str, float], dict[str, float]]] = {
    "scip": ({"display/verblevel": 0}, {"numerics/feastol": 1e-8}),
    "gurobi": ({}, {"FeasibilityTol": 1e-9, "IntFeasTol": 1e-8}),
}
_INFINITE = 1e19  # solvers write their infinities as large numbers


@dataclass(frozen=True, eq=False)
class Reply:
    """`ending` is Pyomo's name of it. `x` is the best point, with NaN for unused variables."""

    ending: str
    bound: float = -inf
    x: np.ndarray | None = None

    @property
    def is_infeasible(self) -> bool:
        return self.ending in ("provenInfeasible", "infeasible") and self.x is None


class GlobalSolver:
    """Raises `RobustModelError` if there is no solver, and `ValueError` for a wrong option."""

    def __init__(self, option: object) -> None:
        if option is None:
            option = next((name for name, known in _KNOWN.items() if _is_there(known[0])), None)
        if option is None:
            raise RobustModelError(
                "optimality='global' needs SCIP or Gurobi. Install one with `pip install "
                "'pyomo-robust[scip]'` or `pip install 'pyomo-robust[gurobi]'`, or name another "
                "global solver in global_solver."
            )
        known = _KNOWN.get(option) if isinstance(option, str) else None
        if known and _is_there(known[0]):
            self.name, self.solver = option, SolverFactory(known[1])
            return
        try:
            chosen = choose(option)
        except ValueError:
            raise ValueError(
                f"global_solver={option!r} is not an available solver. Give 'scip' (from `pip "
                "install 'pyomo-robust[scip]'`), 'gurobi' (from the extra 'gurobi'), the name of "
                "another global Pyomo solver, or an object from SolverFactory."
            ) from None
        self.name, self.solver = chosen.name, chosen.solver

    def solve(
        self, model: pyo.ConcreteModel, gap: float, limit: float | None, finely: bool
    ) -> Reply:
        """Minimise, in silence. A failure of the solver comes back as the ending."""
        try:
            with silence():
                if isinstance(self.solver, SolverBase):
                    ending, bound = self._solve_new(model, gap, limit, finely)
                else:
                    ending, bound = self._solve_legacy(model, limit)
        except Exception as error:  # each solver has its own
            return Reply(f"error ({error})")
        if ending == "interrupted":  # the solver has caught Ctrl-C
            raise KeyboardInterrupt
        bound = bound if bound is not None and abs(bound) < _INFINITE else -inf
        x = np.array([variable.value for variable in model.x.values()], dtype=float)
        return Reply(ending, bound, None if np.isnan(x).all() else x)

    def _solve_new(
        self, model: pyo.ConcreteModel, gap: float, limit: float | None, finely: bool
    ) -> tuple[str, float | None]:
        solver = self.solver
        if solver.is_persistent():  # it would forget the model that the user gave it
            solver = type(solver)()
            solver.config.set_value(self.solver.config.value())
        lineage = " ".join(cls.__name__ for cls in type(solver).__mro__).lower()
        usual, fine = next((o for word, o in _OPTIONS.items() if word in lineage), ({}, {}))
        # The legacy wrapper keeps the arguments of a call for later calls, so go beneath it.
        inner = (
            super(LegacySolverWrapper, solver)
            if isinstance(solver, LegacySolverWrapper)
            else solver
        )
        results = inner.solve(  # type: ignore[union-attr]
            model,
            tee=False,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=usual | (fine if finely else {}) | solver.config.solver_options.value(),
            **{name: gap for name in ("rel_gap", "abs_gap") if name in solver.config},
            **({} if limit is None else {"time_limit": limit}),
        )
        if results.solution_status.name in ("optimal", "feasible"):
            results.solution_loader.load_vars()
        return results.termination_condition.name, results.objective_bound

    def _solve_legacy(
        self, model: pyo.ConcreteModel, limit: float | None
    ) -> tuple[str, float | None]:
        limits = {} if limit is None else {"timelimit": limit}
        results = self.solver.solve(model, load_solutions=False, **limits)
        if len(results.solution):
            model.solutions.load_from(results)
        return results.solver.termination_condition.name, results.problem.lower_bound


def _is_there(package: str) -> bool:
    return find_spec(package) is not None
