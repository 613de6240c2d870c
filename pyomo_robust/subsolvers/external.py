"""One way to run a solver of any of Pyomo's three interfaces, and to read what it returns."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.common.modeling import unique_component_name
from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.core import Constraint, Objective, Reference, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.util.vars_from_expressions import get_vars_from_components

from pyomo_robust.subsolvers.outcome import Status, SubsolverOutcome

# Pyomo's three solver interfaces have no common class.
PyomoSolver: TypeAlias = Any

# The termination conditions of all three interfaces, by name.
_STATUSES: dict[str, Status] = {
    "convergenceCriteriaSatisfied": "optimal",
    "optimal": "optimal",
    "locallyOptimal": "optimal",
    "globallyOptimal": "optimal",
    "feasible": "inaccurate",
    "provenInfeasible": "infeasible",
    "locallyInfeasible": "infeasible",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "maxTimeLimit": "time_limit",
}

# Pyomo files these endings of Ipopt under conditions that mean something else.
_IPOPT_ENDINGS: dict[str, Status] = {
    "acceptable": "inaccurate",
    "cputime": "time_limit",
    "walltime": "time_limit",
    "wallclock": "time_limit",
    "diverging": "unbounded",
}


class Undecided(Exception):
    """The solver found the model infeasible or unbounded, and does not say which."""


def run(
    solver: PyomoSolver, model: BlockData, time_limit: float | None, options: Mapping[str, object]
) -> SubsolverOutcome:
    """Solve without loading. The solver's own options win over `options`, and stay as they are."""
    if isinstance(solver, SolverBase):
        return _run_new(solver, model, time_limit, options)
    if _is_appsi(solver):
        return _run_appsi(solver, model, time_limit, options)
    return _run_legacy(solver, model, time_limit, options)


def is_available(solver: PyomoSolver) -> bool:
    """Whether a solver can run. One that cannot be asked is taken to."""
    if not hasattr(solver, "available"):
        return True
    try:
        return bool(solver.available())
    except Exception:  # the legacy interface says no by raising, and each solver has its own error
        return False


def _is_appsi(solver: PyomoSolver) -> bool:
    return any(cls.__module__ == "pyomo.contrib.appsi.base" for cls in type(solver).__mro__)


def _status(condition: object, message: str = "") -> Status:
    name = getattr(condition, "name", str(condition))
    if name == "infeasibleOrUnbounded":
        raise Undecided
    letters = "".join(filter(str.isalpha, message.lower()))
    special = (status for word, status in _IPOPT_ENDINGS.items() if word in letters)
    return next(special, _STATUSES.get(name, "failed"))


def _duals(source: SolutionLoader) -> ComponentMap | None:
    try:
        return ComponentMap(source.get_duals().items())
    except Exception:  # each solver has its own error for "no duals"
        return None


def _run_new(
    solver: PyomoSolver, model: BlockData, time_limit: float | None, options: Mapping[str, object]
) -> SubsolverOutcome:
    if solver.is_persistent():  # it would forget the model that the user gave it
        original, solver = solver, type(solver)()
        solver.config.set_value(original.config.value())
    # The legacy wrapper keeps the arguments of a call for later calls, so go beneath it.
    wrapped = isinstance(solver, LegacySolverWrapper)
    inner: PyomoSolver = super(LegacySolverWrapper, solver) if wrapped else solver
    results = inner.solve(
        model,
        tee=False,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        solver_options={**options, **solver.config.solver_options.value()},
        **({} if time_limit is None else {"time_limit": time_limit}),
    )
    condition, point = results.termination_condition, results.solution_status.name
    status = _status(condition)
    if point == "feasible" and condition.name in ("convergenceCriteriaSatisfied", "unknown"):
        status = "inaccurate"
    message = f"{solver.name}: {condition.name}"
    if status not in ("optimal", "inaccurate"):
        return SubsolverOutcome(status, message)
    loader = results.solution_loader
    return SubsolverOutcome(status, message, list(loader.get_vars().items()), _duals(loader))


def _run_appsi(
    original: PyomoSolver, model: BlockData, time_limit: float | None, options: Mapping[str, object]
) -> SubsolverOutcome:
    # These solvers are all persistent, so a new one of the same kind does the work.
    kind = next(cls for cls in type(original).__mro__ if not cls.__name__.startswith("Legacy"))
    solver = kind()
    solver.config = copy.deepcopy(original.config)
    solver.config.load_solution = solver.config.stream_solver = False
    if time_limit is not None:
        solver.config.time_limit = time_limit
    for name in dir(kind):
        if name.endswith("_options") and isinstance(getattr(kind, name), property):
            setattr(solver, name, {**options, **getattr(original, name)})
    results = solver.solve(model)
    status = _status(results.termination_condition)
    message = f"{kind.__name__}: {results.termination_condition.name}"
    if status != "optimal":
        return SubsolverOutcome(status, message)
    loader = results.solution_loader
    return SubsolverOutcome(status, message, list(loader.get_primals().items()), _duals(loader))


def _run_legacy(
    solver: PyomoSolver, model: BlockData, time_limit: float | None, options: Mapping[str, object]
) -> SubsolverOutcome:
    options = {**options, **getattr(solver, "options", {})}
    variables = list(get_vars_from_components(model, (Constraint, Objective), active=True))
    # Some of these solvers raise if they are asked for duals that an integer model lacks.
    suffixes = ["dual"] if all(v.fixed or v.is_continuous() for v in variables) else []
    limit = {} if time_limit is None else {"timelimit": time_limit}
    with _declared(model, variables):
        if hasattr(solver, "set_instance"):  # persistent
            solver = type(solver)()
            solver.set_instance(model)
        solve = partial(solver.solve, model, load_solutions=False, options=options, **limit)
        try:
            results = solve(suffixes=suffixes)
        except Exception:
            if not suffixes:
                raise
            results = solve(suffixes=[])  # Gurobi can solve a QCQP, and yet fail on its duals
    condition = results.solver.termination_condition
    said = results.solver.message
    message = said.replace("\\x3a", ":") if isinstance(said, str) else str(condition)
    status = _status(condition, message)
    if status not in ("optimal", "inaccurate"):
        return SubsolverOutcome(status, message)
    # Loading through `model.solutions` would need a suffix on the model, and keep the solution.
    solution, find = results.solution(0), results._smap.getObject
    pairs = [(find(symbol), entry["Value"]) for symbol, entry in solution.variable.items()]
    values = [(v, x) for v, x in pairs if hasattr(v, "fixed") and not v.fixed]
    return SubsolverOutcome(status, message, values, _legacy_duals(solution.constraint, find))


def _legacy_duals(
    entries: Mapping[str, Mapping[str, float]], find: Callable[[str], object]
) -> ComponentMap | None:
    duals = ComponentMap()
    for symbol, entry in entries.items():
        constraint = find(symbol)
        if "Dual" in entry and getattr(constraint, "ctype", None) is Constraint:
            # A range may have been written as two rows.
            duals[constraint] = duals.get(constraint, 0.0) + entry["Dual"]
    return duals if duals or not entries else None


@contextmanager
def _declared(model: BlockData, variables: list[VarData]) -> Iterator[None]:
    """Some legacy solvers know only the variables that they find on the model, so show them all."""
    own = ComponentSet(model.component_data_objects(Var))
    foreign = [variable for variable in variables if variable not in own]
    name = unique_component_name(model, "foreign_variables")
    if foreign:
        model.add_component(name, Reference(foreign))
    try:
        yield
    finally:
        model.del_component(name)
