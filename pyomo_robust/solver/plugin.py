"""`SolverFactory("scbp")`, for Pyomo's new solver interface and for the legacy one.

The numerical modules are imported at the first solve, which keeps `import pyomo_robust` light.
"""

import shlex
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime, timezone
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.base.suffix import Suffix

from pyomo_robust.solver.options import Options, declare

if TYPE_CHECKING:
    from pyomo_robust.scbp.history import Iteration
    from pyomo_robust.solver.solve import Answer

# Keywords of the legacy interface that concern files, of which this solver writes none.
_ABOUT_FILES = (
    "logfile",
    "solnfile",
    "keepfiles",
    "solver_io",
    "file_determinism",
    "writer_config",
)


class ScbpResults(Results):
    """Pyomo's results, and `message`, `history`, `robust` and `rules`."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for name in ("message", "history", "robust", "rules", "solver"):
            self.declare(name, ConfigValue())


def _flattened(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options, with those given in `options={...}` among the rest."""
    flat = dict(options)
    for key in ("solver_options", "options", "options_string"):
        nested = flat.pop(key, None) or {}
        if isinstance(nested, str):
            nested = dict(pair.partition("=")[::2] for pair in shlex.split(nested))
        flat = {**{name: nested[name] for name in nested}, **flat}
    if (limit := flat.pop("timelimit", None)) is not None:
        flat.setdefault("time_limit", limit)
    return flat


def _configured(config: Any, *layers: Mapping[str, Any]) -> Any:
    """A copy of the config, with each layer of options over the one before."""
    config = config(preserve_implicit=True)
    for layer in layers:
        for name, value in _flattened(layer).items():
            if name not in config:
                known = ", ".join(sorted(config))
                raise ValueError(f"The solver 'scbp' has no option '{name}'. Its options: {known}.")
            config[name] = value
    return config


class Scbp(SolverBase):
    """Sequential convex bilevel programming, for models with robust constraints."""

    CONFIG = declare()

    def __init__(self, **options: Any) -> None:
        super().__init__(**{key: options.pop(key) for key in ("name",) if key in options})
        self.__dict__["config"] = _configured(self.config, options)
        self.__dict__["options"] = self.config.solver_options

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        from pyomo_robust import __version__

        return tuple(int(part) for part in __version__.split(".")[:3])

    def solve(self, model: Any, **options: Any) -> ScbpResults:
        """Solve a model. It takes the solution only if that is optimal."""
        config = _configured(self.config, self.config.solver_options.value(), options)
        results = _solve(model, config)
        if results.solution_status is SolutionStatus.optimal and config.load_solutions:
            results.solution_loader.load_solution()
        return results


class LegacyScbp(LegacySolverWrapper, Scbp):
    """The same solver, with the calls and the results of `pyomo.environ.SolverFactory`."""

    def __init__(self, **options: Any) -> None:
        super().__init__(raise_exception_on_nonoptimal_result=False)
        # The legacy factory would swallow an error here, so options are checked by `solve`.
        self.set_options({k: v for k, v in options.items() if k not in _ABOUT_FILES})

    def set_options(self, options: Any) -> None:
        """Keep these options for later solves: a mapping, or a string of name=value pairs."""
        given = _flattened({"options": options} if isinstance(options, str) else options)
        for name, value in given.items():
            if value is not None:
                self.options[name] = value

    def solve(self, model: Any, **options: Any) -> Any:
        """Solve a model. It takes the solution only if that is optimal."""
        for name in (*_ABOUT_FILES, "report_timing", "suffixes"):
            options.pop(name, None)
        config = _configured(self.config, self.options.value(), options)
        results = _solve(model, config)
        load = results.solution_status is SolutionStatus.optimal and config.load_solutions
        legacy, solution = self._map_results(model, results)
        if load:
            results.solution_loader.load_vars()
        self._solution_handler(load, model, results, legacy, solution)
        solution.pop("Symbol map", None)  # a spare copy, which stops `write` as JSON
        if load:
            _note_solution(model, solution.status)
        legacy.solver.name = "scbp"
        legacy.solver.message = legacy.solver.termination_message = results.message
        legacy.solver.iterations = len(results.history)
        legacy.solver.wallclock_time = legacy.solver.time = results.timing_info.wall_time
        for name in ("history", "robust", "rules", "solution_loader"):
            legacy.__dict__[name] = results[name]
        return legacy


def _note_solution(model: Any, status: Any) -> None:
    """Let `model.solutions.store_to`, and so `pyomo solve`, find the solution that was loaded.

    It reads the variables from the model, so only the duals need entries.
    """
    if not hasattr(model, "solutions"):
        return
    solution = ModelSolution()
    solution.status = status
    dual = model.component("dual")
    if isinstance(dual, Suffix) and dual.import_enabled():
        solution._entry["constraint"] = {id(c): (c, {"Dual": y}) for c, y in dual.items()}
    model.solutions.clear(clear_symbol_maps=False)
    model.solutions.solutions.append(solution)


def _solve(model: Any, config: Any) -> ScbpResults:
    from pyomo_robust.solver.log import Log
    from pyomo_robust.solver.solve import solve

    started = time.perf_counter()
    stamp = datetime.now(timezone.utc)  # noqa: UP017 (Python 3.10 has no datetime.UTC)
    results = _results(solve(model, Options.read(config), Log(config.tee)))
    results.timing_info.start_timestamp = stamp
    results.timing_info.wall_time = time.perf_counter() - started
    optimal = results.solution_status is SolutionStatus.optimal
    if config.raise_exception_on_nonoptimal_result and not optimal:
        error = NoOptimalSolutionError()
        error.args = (f"{results.message} {error}",)
        raise error
    return results


def _results(answer: "Answer") -> ScbpResults:
    from pyomo_robust.solver.loading import Loader

    formulation, results = answer.formulation, ScbpResults()
    results.solver_name = "scbp"
    results.termination_condition, results.message = answer.condition, answer.message
    results.solver = SimpleNamespace(termination_condition=answer.condition, message=answer.message)
    results.history, results.robust, results.rules = answer.history, answer.robust, {}
    results.extra_info.iteration_count = len(answer.history)
    if answer.solution is None:
        results.solution_loader = NoSolutionSolutionLoader(formulation.model, answer.message)
    else:
        results.solution_status = SolutionStatus.optimal
        results.solution_loader = loader = Loader(formulation, answer.solution)
        results.incumbent_objective = formulation.sense * answer.solution.objective
        results.rules = loader.rules
    return results


def iterations(model: Any, **options: Any) -> Iterator["Iteration"]:
    """Solve a model one iteration at a time, without changing it.

    Each `Iteration` has the new decisions, the lower-level points, and the subproblem as a Pyomo
    model. The options are the solver's, except that the exact counterpart is used only on request.

    Raises:
        RuntimeError: After the last iteration, if the solve did not end in a solution.
    """
    from pyomo_robust.solver.solve import Answer, read

    # Not a generator itself, so that a bad model or option raises at the call.
    chosen = Options.read(_configured(Scbp.CONFIG, {"counterpart": False}, options))
    return _steps(Answer(read(model, chosen)), replace(chosen, keep_subproblems=True))


def _steps(answer: "Answer", options: Options) -> Iterator["Iteration"]:
    from pyomo_robust.solver.solve import run
    from pyomo_robust.status import Clock

    yield from run(answer, options, Clock(options.time_limit))
    if answer.solution is None:
        raise RuntimeError(answer.message)


SolverFactory.register("scbp", doc="Robust optimisation by sequential convex bilevel programming")(
    Scbp, LegacyScbp
)
