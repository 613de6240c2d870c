"""What the embedded solvers share: finding a model's parts, and Pyomo's solver interface."""

import datetime
import time
from collections.abc import Mapping, Sequence
from importlib import metadata, util
from typing import TYPE_CHECKING

from pyomo.common.collections import ComponentMap
from pyomo.common.tee import capture_output
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import (
    IncompatibleModelError,
    NoOptimalSolutionError,
    NoSolutionError,
)
from pyomo.core import Block, Constraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent, ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from pyomo_robust.subsolvers.outcome import SubsolverOutcome
from pyomo_robust.subsolvers.quiet import own_turn

if TYPE_CHECKING:
    import numpy as np

    from pyomo_robust.subsolvers.conic.program import ConicProgram

_CONDITIONS = {
    "optimal": (TerminationCondition.convergenceCriteriaSatisfied, SolutionStatus.optimal),
    "inaccurate": (TerminationCondition.convergenceCriteriaSatisfied, SolutionStatus.feasible),
    "infeasible": (TerminationCondition.provenInfeasible, SolutionStatus.noSolution),
    "unbounded": (TerminationCondition.unbounded, SolutionStatus.noSolution),
    "time_limit": (TerminationCondition.maxTimeLimit, SolutionStatus.noSolution),
    "failed": (TerminationCondition.error, SolutionStatus.noSolution),
}


class ArrayModel:
    """What a solver may ask of a model that is backed by arrays, as `ProgramModel` is."""

    def arrays(self) -> "ConicProgram | None":
        """The whole model in arrays; None once its expressions exist, since those can change."""
        raise NotImplementedError

    def set_columns(self, x: "np.ndarray") -> None:
        """Give all variables their values."""
        raise NotImplementedError

    def spell_out(self) -> None:
        """Make the elements of all components, with their expressions."""
        raise NotImplementedError


def active_parts(model: BlockData) -> tuple[ObjectiveData | None, list[ConstraintData]]:
    """The active objective (or None) and constraints. Any other active component is refused."""
    found: dict[type, list[ComponentData]] = {Objective: [], Constraint: [], Block: [model]}
    for block in found[Block]:  # grows as blocks are found
        for component in block.component_objects(active=True, descend_into=False):
            if component.ctype in found:
                found[component.ctype] += [data for data in component.values() if data.active]
            elif isinstance(component, ActiveComponent) and component.ctype is not Suffix:
                raise IncompatibleModelError(
                    f"'{component.name}' is a {component.ctype.__name__}, which this solver "
                    "cannot read. Transform it to constraints, or deactivate it."
                )
    objectives = found[Objective]
    if len(objectives) > 1:
        raise IncompatibleModelError(
            f"'{objectives[0].name}' and '{objectives[1].name}' are both active objectives. "
            "Deactivate all but one."
        )
    return (objectives[0] if objectives else None), found[Constraint]


def continuous_bounds(variable: VarData) -> tuple[float | None, float | None]:
    """A variable's bounds. A discrete one is refused, so that it is never silently relaxed."""
    if not variable.is_continuous():
        raise IncompatibleModelError(
            f"'{variable.name}' is not continuous. Fix it, or use a solver for integer models."
        )
    return variable.bounds


class EmbeddedSolver(SolverBase):
    """A solver that runs in this process. A subclass names its `package` and implements `run`."""

    package: str
    conditions = _CONDITIONS

    def run(
        self,
        model: BlockData,
        time_limit: float | None,
        options: Mapping[str, object],
        tee: bool = False,
    ) -> SubsolverOutcome:
        """Solve without loading, and without the cost of Pyomo's configuration and results."""
        raise NotImplementedError

    def available(self) -> Availability:
        return Availability.FullLicense if util.find_spec(self.package) else Availability.NotFound

    def version(self) -> tuple[int, ...]:
        parts = metadata.version(self.package).split(".")
        return tuple(int(part) for part in parts if part.isdigit())

    def solve(self, model: BlockData, **options: object) -> Results:
        """Solve the model. A point of reduced accuracy has the solution status `feasible`."""
        started = datetime.datetime.now(datetime.timezone.utc)  # noqa: UP017  (Python 3.10)
        clock = time.perf_counter()
        config = self.config(value=options, preserve_implicit=True)
        if isinstance(model, ArrayModel):
            model.spell_out()  # Pyomo's results name each variable and constraint
        arguments = (model, config.time_limit, config.solver_options.value())
        if config.tee:
            with own_turn(), capture_output(config.tee, capture_fd=True):
                outcome = self.run(*arguments, tee=True)
        else:
            outcome = self.run(*arguments)
        if config.raise_exception_on_nonoptimal_result and not outcome.usable:
            raise NoOptimalSolutionError(outcome.message)
        results = self._results(model, outcome)
        results.solver_config = config
        if config.load_solutions and outcome.usable:
            results.solution_loader.load_solution()
        results.timing_info.start_timestamp = started
        results.timing_info.wall_time = time.perf_counter() - clock
        return results

    def _results(self, model: BlockData, outcome: SubsolverOutcome) -> Results:
        results = Results()
        results.termination_condition, results.solution_status = self.conditions[outcome.status]
        results.solution_loader = _Loader(model, outcome)
        results.incumbent_objective = outcome.objective
        results.solver_name = self.name
        results.solver_version = self.version()
        results.extra_info.message = outcome.message
        return results


class _Loader(SolutionLoader):
    def __init__(self, model: BlockData, outcome: SubsolverOutcome) -> None:
        self._pyomo_model = model
        self._outcome = outcome

    def get_number_of_solutions(self) -> int:
        return int(self._outcome.usable)

    def get_vars(self, vars_to_load: Sequence[VarData] | None = None) -> ComponentMap:
        return self._select(ComponentMap(self._outcome.values), vars_to_load)

    def get_duals(
        self, cons_to_load: Sequence[ConstraintData] | None = None
    ) -> dict[ConstraintData, float]:
        return dict(self._select(self._outcome.duals, cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Sequence[VarData] | None = None) -> ComponentMap:
        pairs = zip(self._outcome.values, self._outcome.reduced_costs or ())
        return self._select(ComponentMap((v, cost) for (v, _), cost in pairs), vars_to_load)

    def load_import_suffixes(self) -> None:
        # The legacy wrapper calls this after a failure too, which must return as a status.
        if self._outcome.usable:
            super().load_import_suffixes()

    def _select(self, numbers: ComponentMap, keys: Sequence[ComponentData] | None) -> ComponentMap:
        if not self._outcome.usable:
            raise NoSolutionError(self._outcome.message)
        return numbers if keys is None else ComponentMap((key, numbers[key]) for key in keys)
