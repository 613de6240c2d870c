"""The solver's options, declared once for both of Pyomo's interfaces."""

import shlex
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from math import inf, isnan
from os import PathLike, fspath
from typing import Any

from pyomo.common.config import Bool, ConfigValue, In, NonNegativeInt
from pyomo.contrib.solver.common.config import SolverConfig

from pyomo_robust.scbp.settings import Settings
from pyomo_robust.subsolvers.external import PyomoSolver

MOST_ITERATIONS = 200


def _tolerance(given: float | str) -> float:
    if not 0 < float(given) < inf:
        raise ValueError(f"expected a finite number above 0, but received {given!r}")
    return float(given)


def _executor(given: Executor) -> Executor:
    if not callable(getattr(given, "submit", None)) or hasattr(given, "get_executor"):
        raise ValueError("expected a concurrent.futures.Executor; for Dask, client.get_executor()")
    return given


def _path(given: object) -> str:
    if not isinstance(given, str | PathLike):
        raise ValueError(f"expected the path of a file, but received {given!r}")
    return fspath(given)


_OWN: dict[str, tuple[Any, Any, str]] = {
    "max_iter": (MOST_ITERATIONS, NonNegativeInt, "The most iterations to take."),
    "tol": (1e-7, _tolerance, "The tolerance on the relative KKT error."),
    "feasibility_tol": (1e-6, _tolerance, "By how much a constraint may be exceeded on its set."),
    "hessian": ("exact", In(["exact", "bfgs"]), "The upper-level Hessian."),
    "newton": (True, Bool, "Whether Newton's method refines each step of the QCQP."),
    "subsolver": (None, None, "'clarabel' (the default), 'ipopt', 'gurobi' or any Pyomo solver."),
    "executor": (None, _executor, "A concurrent.futures.Executor for independent work."),
    "seed": (0, NonNegativeInt, "The seed of the search for worst cases."),
    "counterpart": (True, Bool, "Solve a model that is affine in w by its exact counterpart."),
    "guarantee": ("auto", In(["auto", "proved", "sampled"]), "How hard to try for a proof."),
    "start": ("auto", In(["auto", "given", "nominal"]), "Where the iteration starts."),
    "optimality": ("local", In(["local", "global"]), "Whether optimal must mean globally so."),
    "gap": (1e-4, _tolerance, "How far a global optimum's cost may be from its bound, relatively."),
    "global_solver": (None, None, "A global Pyomo solver or its name; else SCIP, else Gurobi."),
    "logfile": (None, _path, "A file that gets the log too."),
    "progress": (None, Bool, "Show a line of progress; by default on a terminal, in a long solve."),
}


def declare() -> SolverConfig:
    """Pyomo's standard options and ours."""
    config = SolverConfig()
    for name, (default, domain, description) in _OWN.items():
        config.declare(name, ConfigValue(default, domain, description))
    return config


def flattened(options: Mapping[str, Any]) -> dict[str, Any]:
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


def configured(config: SolverConfig, *layers: Mapping[str, Any]) -> SolverConfig:
    """A copy of the config, with each layer of options over the one before."""
    config = config(preserve_implicit=True)
    for layer in layers:
        for name, value in flattened(layer).items():
            if name not in config:
                known = ", ".join(sorted(config))
                raise ValueError(f"The solver 'scbp' has no option '{name}'. Its options: {known}.")
            config[name] = value
    return config


def checked(**given: object) -> "Options":
    """These options with the defaults of the rest, for a function that takes some of them."""
    return Options.read(declare()(given))


@dataclass(frozen=True, kw_only=True)
class Options(Settings):
    """The options of one solve."""

    seed: int
    counterpart: bool
    start: str
    optimality: str
    gap: float
    global_solver: str | PyomoSolver | None
    logfile: str | None
    progress: bool | None
    time_limit: float | None

    @classmethod
    def read(cls, config: SolverConfig) -> "Options":
        """The options in a config, where None stands for the default."""
        if config.time_limit is not None and isnan(config.time_limit):
            raise ValueError("The option 'time_limit' is NaN. Give it in seconds, or None.")
        given = {name: config[name] for name in _OWN if config[name] is not None}
        defaults = {name: default for name, (default, _, _) in _OWN.items()}
        return cls(**(defaults | given), time_limit=config.time_limit)
