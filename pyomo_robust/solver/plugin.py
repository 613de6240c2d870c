"""`SolverFactory("scbp")`, for Pyomo's new solver interface and for the legacy one.

The numerical modules are imported at the first solve, which keeps `import pyomo_robust` light.
"""

import time
from datetime import datetime, timezone
from math import inf
from typing import Any

from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.base.block import BlockData

from pyomo_robust.solver.options import Options, configured, declare, flattened
from pyomo_robust.solver.results import ScbpResults, note_solution, results_of

# Keywords of the legacy interface that concern a solver's input and output files. There are none.
_ABOUT_FILES = ("solnfile", "keepfiles", "solver_io", "file_determinism", "writer_config")


class Scbp(SolverBase):
    """Sequential convex bilevel programming, for models with robust constraints."""

    CONFIG = declare()

    def __init__(self, **options: object) -> None:
        super().__init__(**{key: options.pop(key) for key in ("name",) if key in options})
        self.__dict__["config"] = configured(self.config, options) if options else self.config
        self.__dict__["options"] = self.config.solver_options

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        from pyomo_robust import __version__

        return tuple(int(part) for part in __version__.split(".")[:3])

    def solve(self, model: BlockData, **options: object) -> ScbpResults:
        """Solve a model. It takes the solution only if that is optimal."""
        config = configured(self.config, self.config.solver_options.value(), options)
        results = _solve(model, config)
        if results.solution_status is SolutionStatus.optimal and config.load_solutions:
            results.solution_loader.load_solution()
        return results


class LegacyScbp(LegacySolverWrapper, Scbp):
    """The same solver, with the calls and the results of `pyomo.environ.SolverFactory`."""

    def __init__(self, **options: object) -> None:
        super().__init__(raise_exception_on_nonoptimal_result=False)
        # The legacy factory would swallow an error here, so options are checked by `solve`.
        self.set_options({k: v for k, v in options.items() if k not in _ABOUT_FILES})

    def set_options(self, options: Any) -> None:
        """Keep these options for later solves: a mapping, or a string of name=value pairs."""
        given = flattened({"options": options} if isinstance(options, str) else options)
        for name, value in given.items():
            if value is not None:
                self.options[name] = value

    def solve(self, model: BlockData, **options: object) -> Any:
        """Solve a model. It takes the solution only if that is optimal."""
        for name in (*_ABOUT_FILES, "report_timing", "suffixes"):
            options.pop(name, None)
        config = configured(self.config, self.options.value(), options)
        results = _solve(model, config)
        load = results.solution_status is SolutionStatus.optimal and config.load_solutions
        legacy, solution = self._map_results(model, results)
        if load:
            results.solution_loader.load_vars()
        self._solution_handler(load, model, results, legacy, solution)
        solution.pop("Symbol map", None)  # a spare copy, which stops `write` as JSON
        if load:
            note_solution(model, solution.status)
        for name, infinite in (("lower_bound", -inf), ("upper_bound", inf)):
            if getattr(legacy.problem, name) is None:
                setattr(legacy.problem, name, infinite)
        legacy.solver.name = "scbp"
        legacy.solver.message = legacy.solver.termination_message = results.message
        legacy.solver.iterations = len(results.history)
        legacy.solver.wallclock_time = legacy.solver.time = results.timing_info.wall_time
        for name in ("history", "robust", "rules", "solution_loader"):
            legacy.__dict__[name] = results[name]
        return legacy


def _solve(model: BlockData, config: SolverConfig) -> ScbpResults:
    from pyomo_robust.solver.solve import solve

    started = time.perf_counter()
    stamp = datetime.now(timezone.utc)
    results = results_of(solve(model, Options.read(config), config.tee))
    results.timing_info.start_timestamp = stamp
    results.timing_info.wall_time = time.perf_counter() - started
    optimal = results.solution_status is SolutionStatus.optimal
    if config.raise_exception_on_nonoptimal_result and not optimal:
        error = NoOptimalSolutionError()
        error.args = (f"{results.message} {error}",)
        raise error
    return results


SolverFactory.register("scbp", doc="Robust optimisation by sequential convex bilevel programming")(
    Scbp, LegacyScbp
)
