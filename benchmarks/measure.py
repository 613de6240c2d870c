"""Timing, memory, and the lines of the report."""

import gc
import math
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from multiprocessing import TimeoutError, get_context
from typing import Any
from unittest.mock import patch

import pyomo.environ as pyo
from pyomo.common.tee import capture_output

THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Timing:
    """The time of a call, its answer, and what else it has to say."""

    seconds: float
    answer: float
    note: str = ""


def race(
    repeats: int, *makers: Callable[[], Callable[[], float]], quiet: bool = False
) -> list[Timing]:
    """Time the calls that the makers prepare, in turns, each on a model of its own.

    `quiet` swallows what they print. It must not be used while worker processes start.
    """
    times: list[list[float]] = [[] for _ in makers]
    answers = [0.0] * len(makers)
    for _ in range(repeats):
        for k, make in enumerate(makers):
            call = make()
            gc.collect()
            with capture_output(capture_fd=True) if quiet else nullcontext():
                started = time.perf_counter()
                answers[k] = call()
                times[k].append(time.perf_counter() - started)
    return [Timing(statistics.median(each), answer) for each, answer in zip(times, answers)]


def in_child(seconds: float, make: Callable[[], Callable[[], float]]) -> Timing:
    """One timing in a fork of this process, for a peer that may overrun its own time limit."""
    with get_context("fork").Pool(1, _forked.append, [make]) as child:
        try:
            return child.apply_async(_race_forked).get(seconds)
        except TimeoutError:
            return Timing(seconds, math.nan)


_forked: list[Any] = []


def _race_forked() -> Timing:
    (timing,) = race(1, *_forked)
    # A quick run is repeated, so that the first call's page faults do not count against it.
    return race(3, *_forked)[0] if timing.seconds < 2 else timing


def robust(model: Any, **options: Any) -> Callable[[], float]:
    """The whole `solve` call of this package."""

    def call() -> float:
        results = pyo.SolverFactory("scbp").solve(model, **options)
        pyo.assert_optimal_termination(results)
        return results.history[-1].objective

    return call


def nominal(model: Any, solver: Any) -> Callable[[], float]:
    """The whole `solve` call of an ordinary solver."""

    def call() -> float:
        pyo.assert_optimal_termination(solver.solve(model))
        return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))

    return call


def processor_time(call: Callable[[], float]) -> Timing:
    """The processor time of one call, with that of the executables which it runs."""

    def clock() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    gc.collect()
    started, answer = clock(), call()
    return Timing(clock() - started, answer, getattr(call, "note", ""))


def in_new_process(job: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """A job's result on one thread, and the most megabytes that its process held."""
    with (
        patch.dict(os.environ, dict.fromkeys(THREAD_LIMITS, "1")),
        ProcessPoolExecutor(1, mp_context=get_context("spawn")) as process,
    ):
        return process.submit(_with_peak, job, *arguments).result()


def _with_peak(job: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = job(*arguments)
    if sys.platform == "linux":  # there, ru_maxrss starts from the parent's size
        with open("/proc/self/status") as status:
            return result, next(int(line.split()[1]) for line in status if "VmHWM" in line) / 1024
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def agree(what: str, found: float, expected: float, tolerance: float = 1e-5) -> None:
    """Stop the run if two answers differ: a fast wrong answer is no result."""
    if not abs(found - expected) <= tolerance * abs(expected):
        raise SystemExit(f"{what}: the answers disagree, {found:.9g} against {expected:.9g}")


def report(work: str, ours: float, theirs: float, target: float | None, unit: str = "s") -> None:
    """One line: both figures, their ratio, and whether that is at most the target."""
    ratio = ours / theirs
    verdict = (
        "" if target is None else f"<= {target:<6.3g} {'met' if ratio <= target else 'MISSED'}"
    )
    print(f"{work:58s} {ours:8.3f} {theirs:8.3f} {unit:2s} {ratio:7.3f}  {verdict}", flush=True)
