"""`sweep`: solve a model again and again, as its sets grow."""

import logging
import os
import pickle
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.contrib.solver.common.results import SolutionStatus, legacy_termination_condition_map
from pyomo.core.base.block import BlockData

from pyomo_robust.analysis.draws import formulate_uncertain
from pyomo_robust.analysis.pickling import packed
from pyomo_robust.analysis.price import Layout, PlainSolution, Sweep
from pyomo_robust.analysis.progress import check_executor, mapped
from pyomo_robust.analysis.scaling import MarkOptions, read_options, scaled_sets
from pyomo_robust.errors import RobustModelError
from pyomo_robust.formulation.checks import logger
from pyomo_robust.formulation.inventory import has_choices
from pyomo_robust.formulation.memory import recall
from pyomo_robust.solver.disjunctions.cases import alternatives
from pyomo_robust.solver.disjunctions.logic import Logic
from pyomo_robust.solver.plugin import Scbp
from pyomo_robust.subsolvers import choose
from pyomo_robust.wording import counted

# Pyomo and CasADi keep global state, so the threads of one process take turns at solving.
_TURN = threading.RLock()
_FIXED = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False, "progress": False}


def sweep(
    model: BlockData,
    scales: Iterable[float],
    executor: Executor | None = None,
    progress: bool | None = None,
    **solver_options: object,
) -> Sweep:
    """The price of robustness: the optimum as all sets are scaled about their centres.

    Each solve starts from the model's values, and the model is left as it was. A scale that has no
    solution gives NaN, and a warning.

    Workers keep the model between tasks. Its rules and lambdas need not be picklable. If the model
    still cannot be sent, a warning says so, and this process solves it.

    Args:
        model: A model with robust components.
        scales: Numbers ≥ 0. The scale 1 is the model itself, and 0 leaves the centres of its sets.
        executor: Shares out the scales. The answer is the same as without it.
        progress: Whether to show a bar. By default it appears after two seconds.
        **solver_options: For `scbp`.

    Raises:
        RobustModelError: The model cannot be posed, or has no set.
    """
    factors = _read_scales(scales)
    check_executor(executor, "sweep")
    _check_options(solver_options)
    layout = _layout(model)
    job = _Job(model, read_options(model), layout, solver_options)
    outcomes: list[PlainSolution | None] = [None] * len(factors)
    if executor is not None and len(factors) > 1:
        outcomes = _solve_away(job, factors, executor, progress)
    if left := [k for k, outcome in enumerate(outcomes) if outcome is None]:
        tasks = [(job, [factors[k] for k in left])]
        for k, outcome in zip(left, mapped(_Job.solve, tasks, None, progress, "sweep")[0]):
            outcomes[k] = outcome
    result = Sweep(factors, [outcome for outcome in outcomes if outcome], layout)
    if result.failures:
        logger.warning(result.failure_message())
    return result


def _layout(model: BlockData) -> Layout:
    """With disjunctions it has the parts of every alternative, since the choice may change."""
    if not (isinstance(model, BlockData) and has_choices(model)):
        return Layout.of(formulate_uncertain(model, "sweep"))
    logic = Logic(model)
    layouts = [Layout.of(each.formulation) for each in alternatives(logic)]
    if not any(layout.params for layout in layouts):
        raise RobustModelError(
            f"The model '{model.name}' has no uncertainty set in any possible disjunct, so sweep "
            "has nothing to vary. Use RobustConstraint or robustify."
        )
    decisions, states, params = (
        ComponentSet(part for layout in layouts for part in getattr(layout, name))
        for name in ("decisions", "states", "params")
    )
    decisions.update(logic.indicators)
    return replace(layouts[0], decisions=list(decisions), states=list(states), params=list(params))


def _read_scales(scales: Iterable[float]) -> list[float]:
    try:
        factors = [] if isinstance(scales, str) else [float(scale) for scale in scales]
    except (TypeError, ValueError):
        factors = []
    if not factors or not all(0 <= factor < np.inf for factor in factors):
        raise RobustModelError(
            f"sweep has scales={scales!r}. Give a list of finite numbers ≥ 0, such as [0, 0.5, 1]."
        )
    return factors


def _check_options(options: dict[str, object]) -> None:
    config = Scbp(**options).config
    if config.subsolver is not None:
        choose(config.subsolver)
    if options.get("load_solutions"):
        raise ValueError("sweep has load_solutions=True, but has many. Use its result's load().")


@dataclass(eq=False)
class _Job:
    """All that a solve at one scale needs."""

    model: BlockData
    options: list[MarkOptions]
    layout: Layout
    solver_options: dict[str, object]
    warnings: set[str] = field(default_factory=set)

    def solve(self, scale: float) -> PlainSolution:
        try:
            with _TURN, scaled_sets(self.options, scale), _cold(self.model), self._warning_once():
                results = Scbp(**self.solver_options).solve(self.model, **_FIXED)
        except RobustModelError as error:
            return PlainSolution("error", str(error))
        if results.solution_status is not SolutionStatus.optimal:
            status = legacy_termination_condition_map[results.termination_condition]
            return PlainSolution(status.value, results.message)
        return self.layout.outcome(results)

    @contextmanager
    def _warning_once(self) -> Iterator[None]:
        def is_new(record: logging.LogRecord) -> bool:
            known = len(self.warnings)
            self.warnings.add(record.getMessage())
            return len(self.warnings) > known

        logger.addFilter(is_new)
        try:
            yield
        finally:
            logger.removeFilter(is_new)


@contextmanager
def _cold(model: BlockData) -> Iterator[None]:
    """Inside, a solve learns nothing from the last, so the order of the scales does not matter."""
    memory = recall(model)
    derived = {} if memory is None else memory.derived
    saved = dict(derived)
    try:
        derived.clear()
        yield
    finally:
        derived.clear()
        derived.update(saved)


@dataclass(eq=False)
class _Parcel:
    """A job on its way to the workers. Each opens it once."""

    payload: bytes
    sender: int = field(default_factory=os.getpid)

    @cached_property
    def job(self) -> _Job:
        return pickle.loads(self.payload)


def _solve_away(
    job: _Job, factors: list[float], executor: Executor, progress: bool | None
) -> list[PlainSolution | None]:
    """The outcomes from the workers; None for the scales that they could not take."""
    try:
        parcel = _Parcel(packed(job))
    except Exception as error:  # pickle lets through whatever a user's objects raise
        found: list[Any] = [repr(error)] * len(factors)
    else:
        (found,) = mapped(_solve_parcel, [(parcel, factors)], executor, progress, "sweep")
    if reasons := [each for each in found if isinstance(each, str)]:
        logger.warning(
            f"The workers cannot take the model '{job.model.name}', so this process solves "
            f"{counted(len(reasons), 'scale')} instead: {reasons[0]}"
        )
    return [None if isinstance(each, str) else each for each in found]


def _solve_parcel(parcel: _Parcel, scale: float) -> PlainSolution | str:
    try:
        if os.getpid() == parcel.sender:
            return parcel.job.solve(scale)
        # HiGHS keeps helper threads for each caller's thread. In a forked worker they are gone,
        # and it would wait for them for ever. A new thread gets new ones.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(parcel.job.solve, scale).result()
    except Exception as error:  # if the journey is not the cause, it is raised again at home
        return repr(error)
