"""Turn the `subsolver` option into something that solves subproblems, quietly and alike."""

import os
import shutil
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint, Objective
from pyomo.core.base.block import BlockData
from pyomo.opt import SolverFactory

from pyomo_robust.errors import RobustModelError
from pyomo_robust.status import Stop, time_left
from pyomo_robust.subsolvers import external
from pyomo_robust.subsolvers.casadi_ipopt import CasadiIpopt
from pyomo_robust.subsolvers.clarabel import Clarabel
from pyomo_robust.subsolvers.embedded import ArrayModel, EmbeddedSolver
from pyomo_robust.subsolvers.external import PyomoSolver
from pyomo_robust.subsolvers.outcome import SubsolverOutcome
from pyomo_robust.subsolvers.quiet import silence

__all__ = ["SubsolverOutcome", "Subsolver", "choose", "choose_integer"]

# A step is only as accurate as its subproblem. Ipopt would also relax each bound by 1e-8.
_IPOPT = {"tol": 1e-10, "constr_viol_tol": 1e-9, "bound_relax_factor": 0.0}
_TIGHT: dict[str, Mapping[str, object]] = {
    "ipopt": _IPOPT,
    "pounce": _IPOPT,
    "gurobi": {
        "QCPDual": 1,
        "BarConvTol": 1e-10,
        "BarQCPConvTol": 1e-10,
        "FeasibilityTol": 1e-9,
        "OptimalityTol": 1e-9,
        "MIPGap": 1e-9,
    },
    "highs": {"mip_rel_gap": 1e-9, "mip_abs_gap": 1e-9, "mip_feasibility_tolerance": 1e-8},
    "scipdirect": {"numerics/feastol": 1e-8},
}


@dataclass(frozen=True)
class Subsolver:
    """A Pyomo solver of any interface. `options` are defaults, which its own options override."""

    name: str
    solver: PyomoSolver
    options: Mapping[str, object]

    @property
    def is_clarabel(self) -> bool:
        return isinstance(self.solver, Clarabel)

    def attempts(self, settings: Sequence[Mapping[str, object]]) -> list["Subsolver"]:
        """What to try in turn: Clarabel with each of these settings, or another solver once."""
        if not self.is_clarabel:
            return [self]
        return [replace(self, options={**each, **self.options}) for each in settings]

    def solve(self, model: BlockData, time_limit: float | None = None) -> SubsolverOutcome:
        """Solve in silence, and load the variables if the outcome is usable.

        Whatever goes wrong in the solver comes back as a status and a message. `time_limit`
        defaults to what is left of the running solve's.
        """
        time_limit = time_left() if time_limit is None else time_limit
        if time_limit is not None and time_limit <= 0:
            return SubsolverOutcome("time_limit", f"No time was left for {self.name}.")
        deadline = None if time_limit is None else time.perf_counter() + time_limit
        try:
            outcome = self._run(model, deadline)
        except Stop:
            raise
        except Exception as error:
            # An executable that overruns is killed, which Pyomo reports as an error.
            late = deadline is not None and time.perf_counter() >= deadline
            return SubsolverOutcome("time_limit" if late else "failed", f"{self.name}: {error}")
        if outcome.usable and outcome.x is not None and isinstance(model, ArrayModel):
            model.set_columns(outcome.x)
        for variable, number in outcome.values:
            variable.set_value(number, skip_validation=True)
        return outcome

    def _run(self, model: BlockData, deadline: float | None) -> SubsolverOutcome:
        if isinstance(self.solver, EmbeddedSolver):
            own = self.solver.config.solver_options
            options = {**self.options, **own.value()} if len(own) else self.options
            return self.solver.run(model, _left(deadline), options)
        with silence():
            try:
                outcome = self._external(model, deadline, self.options)
                if outcome.status == "failed" and self.options:  # they may ask for too much
                    outcome = self._external(model, deadline, {})
            except external.Undecided:
                return self._decide(model, deadline)
        return _with_every_dual(outcome, model)

    def _external(
        self, model: BlockData, deadline: float | None, options: Mapping[str, object]
    ) -> SubsolverOutcome:
        left = _left(deadline)
        if left is not None and left <= 0:
            return SubsolverOutcome("time_limit", f"No time was left for {self.name}.")
        return external.run(self.solver, model, left, options)

    def _decide(self, model: BlockData, deadline: float | None) -> SubsolverOutcome:
        """Tell infeasible from unbounded: without its objective, a model cannot be unbounded."""
        objectives = list(model.component_data_objects(Objective, active=True))
        try:
            for objective in objectives:
                objective.deactivate()
            outcome = self._external(model, deadline, self.options)
        except external.Undecided:
            return SubsolverOutcome("infeasible", f"{self.name}: infeasible")
        finally:
            for objective in objectives:
                objective.activate()
        return (
            SubsolverOutcome("unbounded", f"{self.name}: unbounded") if outcome.usable else outcome
        )


def _left(deadline: float | None) -> float | None:
    return None if deadline is None else deadline - time.perf_counter()


def choose(subsolver: str | Subsolver | PyomoSolver = "clarabel") -> Subsolver:
    """The subsolver for "clarabel", "ipopt", "gurobi", a Pyomo solver's name, or a solver object.

    "ipopt" is the executable on PATH, else the one from `idaes get-extensions`, else the library
    inside CasADi.

    Raises:
        ValueError: The solver is unknown, or is not installed.
    """
    if isinstance(subsolver, Subsolver):
        return subsolver
    if isinstance(subsolver, str):
        return _wrap(subsolver, _by_name(subsolver))
    if isinstance(subsolver, type) or not callable(getattr(subsolver, "solve", None)):
        raise ValueError(
            f"subsolver={subsolver!r} is not a solver. Give 'clarabel', 'ipopt', 'gurobi', the "
            "name of a Pyomo solver, or an object from SolverFactory."
        )
    name = str(getattr(subsolver, "name", type(subsolver).__name__))
    return _wrap(name, _checked(name, subsolver))


def choose_integer(conic: bool) -> Subsolver:
    """HiGHS for a linear model with integers; SCIP, or else Gurobi, for one that has cones too.

    Raises:
        RobustModelError: The model is conic, and neither solver is installed.
    """
    if not conic:
        return choose("highs")
    # SCIP comes first, because the licence that comes with gurobipy is for small models only.
    for package, name in (("pyscipopt", "scip_direct"), ("gurobipy", "gurobi")):
        if find_spec(package):
            return choose(name)
    raise RobustModelError(
        "The model has integer decisions and conic constraints, which needs SCIP or Gurobi. "
        "Install one with `pip install 'pyomo-robust[scip]'` or "
        "`pip install 'pyomo-robust[gurobi]'`."
    )


def ipopt_executable() -> str | None:
    """The path of Ipopt, looked up anew: Pyomo would remember an earlier answer."""
    windows = os.environ.get("LOCALAPPDATA") if os.name == "nt" else None
    default = Path(windows, "idaes") if windows else Path(os.path.expanduser("~"), ".idaes")
    folders = [Path(data, "bin") for data in (os.environ.get("IDAES_DATA"), default) if data]
    return shutil.which("ipopt") or shutil.which("ipopt", path=os.pathsep.join(map(str, folders)))


_clarabel = cache(Clarabel)  # it keeps no state, and takes as long to make as to run


def _by_name(name: str) -> PyomoSolver:
    if name == "clarabel":
        return _clarabel()
    import pyomo.environ  # noqa: F401  (registers Pyomo's solvers)

    if name == "ipopt":
        executable = ipopt_executable()
        return SolverFactory("ipopt", executable=executable) if executable else CasadiIpopt()
    if name == "gurobi":
        if not find_spec("gurobipy"):
            raise ValueError(
                "subsolver='gurobi' needs gurobipy. Install it with "
                "`pip install 'pyomo-robust[gurobi]'`."
            )
        return _checked(name, SolverFactory("gurobi_direct"))
    with silence():  # an unknown name is tried as an AMPL executable, with a warning
        return _checked(name, SolverFactory(name))


def _checked(name: str, solver: PyomoSolver) -> PyomoSolver:
    with silence():
        if external.is_available(solver):
            return solver
    raise ValueError(
        f"The subsolver '{name}' is unknown or not available. Install it, with its licence if it "
        "needs one, or use 'clarabel' or 'ipopt', which need nothing more."
    )


def _wrap(name: str, solver: PyomoSolver) -> Subsolver:
    lineage = " ".join(cls.__name__ for cls in type(solver).__mro__).lower()
    return Subsolver(name, solver, next((o for kind, o in _TIGHT.items() if kind in lineage), {}))


def _with_every_dual(outcome: SubsolverOutcome, model: BlockData) -> SubsolverOutcome:
    """Writers leave out constraints that are constant or have no bound; their duals are zero."""
    if outcome.duals is None:
        return outcome
    constraints = model.component_data_objects(Constraint, active=True)
    return replace(outcome, duals=ComponentMap((c, outcome.duals.get(c, 0.0)) for c in constraints))
