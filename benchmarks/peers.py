"""The same models in the tools that this package is compared with."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from families import Instance

from pyomo_robust.examples.sip import Box, Problem
from pyomo_robust.subsolvers.choice import ipopt_executable

PYROS_SECONDS = 20


def nominal_solvers() -> dict[str, object]:
    """POUNCE, and Ipopt if its executable is installed."""
    import pyomo_pounce  # noqa: F401 (registers the solver)

    solvers = {"POUNCE": pyo.SolverFactory("pounce")}
    if executable := ipopt_executable():
        solvers["Ipopt"] = pyo.SolverFactory("ipopt", executable=executable)
    return solvers


def ipopt(**options: float) -> Any:
    """The Ipopt executable."""
    if not (executable := ipopt_executable()):
        raise SystemExit("This needs `ipopt` on PATH. `make .venv-ipopt/bin/ipopt` installs one.")
    solver = pyo.SolverFactory("ipopt", executable=executable, options=options)
    solver.version()  # which runs it once, outside the timing
    return solver


def _silent_log() -> logging.Logger:
    log = logging.getLogger("benchmarks.pyros")
    log.propagate, log.handlers = False, [logging.NullHandler()]
    return log


def _cost_of(results: Any) -> float:
    ending = results.pyros_termination_condition.name
    solved = ending in ("robust_feasible", "robust_optimal")
    return results.final_objective_value if solved else math.nan


def local_pyros(instance: Instance, seconds: float) -> Callable[[], float]:
    """PyROS at its fastest, on a model without states: Ipopt alone, and so without a proof."""
    from pyomo.contrib.pyros import BoxSet

    logging.getLogger("pyomo").setLevel(logging.ERROR)
    m, solver, spread = instance.model, ipopt(), instance.spread
    box = BoxSet([(p.value * (1 - spread), p.value * (1 + spread)) for p in instance.params])
    variables = list(m.component_data_objects(pyo.Var))
    options = {"bypass_global_separation": True, "time_limit": seconds}
    return lambda: _cost_of(
        pyo.SolverFactory("pyros").solve(
            m,
            variables,
            [],
            instance.params,
            box,
            solver,
            solver,
            progress_logger=_silent_log(),
            **options,
        )
    )


@dataclass
class PyrosRun:
    """A problem of `examples.sip`, ready for one call of PyROS."""

    problem: Problem

    @staticmethod
    def can_pose(problem: Problem) -> bool:
        """PyROS has no sets that depend on the decisions."""
        return not any(map(callable, vars(problem.set).values()))

    def __post_init__(self) -> None:
        from pyomo.contrib import pyros

        region = self.problem.set
        if isinstance(region, Box):
            self.set = pyros.BoxSet(list(zip(region.lower, region.upper)))
        else:
            axes = [region.radius] * len(region.center)
            self.set = pyros.AxisAlignedEllipsoidalSet(list(region.center), axes)
        self.model = self.problem.build()
        pyo.TransformationFactory("robust.nominal").apply_to(self.model)
        self.local = next(iter(nominal_solvers().values()))
        self.scip = pyo.SolverFactory("scip_direct")
        self.scip.options["display/verblevel"] = 0  # a long log fills Pyomo's pipe, and hangs
        self.scip.options["limits/time"] = PYROS_SECONDS
        self.log = _silent_log()

    def __call__(self) -> float:
        """The robust objective, or NaN if PyROS finds none."""
        m = self.model
        try:
            results = pyo.SolverFactory("pyros").solve(
                m,
                first_stage_variables=list(m.x.values()),
                second_stage_variables=[],
                uncertain_params=list(m.w.values()),
                uncertainty_set=self.set,
                local_solver=self.local,
                global_solver=self.scip,
                backup_local_solvers=[self.scip],
                objective_focus="worst_case" if self.problem.worst_case else "nominal",
                robust_feasibility_tolerance=1e-6,
                time_limit=PYROS_SECONDS,
                progress_logger=self.log,
            )
        except Exception as error:  # a subsolver that fails counts as a problem not solved
            self.log.warning(repr(error))
            return math.nan
        return _cost_of(results)


class RsomePortfolio:
    """The portfolio on a ball in RSOME. Calling it solves with ECOS."""

    def __init__(self, n: int) -> None:
        import rsome
        from rsome import ro

        i = np.arange(1, n + 1)
        mean, spread = 1.15 + 0.05 * i / n, 0.05 * np.sqrt(2 * i * n * (n + 1)) / (3 * n)
        self.model = ro.Model()
        x, z = self.model.dvar(n), self.model.rvar(n)
        self.model.maxmin((mean + spread * z) @ x, rsome.norm(z) <= 1.5)
        self.model.st(x.sum() == 1, x >= 0)

    def __call__(self) -> float:
        from rsome import eco_solver

        self.model.solve(eco_solver, display=False)
        return self.model.get()
