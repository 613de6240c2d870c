"""Run this package beside its peers, check that the answers agree, and print the ratios.

Usage: python benchmarks/run.py [group ...], with groups from `GROUPS`; the default is all.
"""

import math
import os
import statistics
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from logging import ERROR, getLogger
from multiprocessing import get_context

import pyomo.environ as pyo
from large import large
from measure import Timing, agree, in_child, in_new_process, nominal, race, report, robust
from peers import PYROS_SECONDS, PyrosRun, RsomePortfolio, nominal_solvers

import pyomo_robust as ro
from pyomo_robust.examples import portfolio, rope
from pyomo_robust.examples.sip import PROBLEMS

# The rope's optima, nominal and robust, by the number of elements.
ROPE = {20: (0.0740621, 0.0771869), 200: (0.0740568, 0.0772512)}


@cache
def _fastest_nominal() -> str:
    """The faster solver of the small rope. The other may take many minutes for a large one."""
    names = list(nominal_solvers())
    timings = race(3, *(partial(_nominal_rope, name) for name in names))
    return min(zip(names, timings), key=lambda pair: pair[1].seconds)[0]


def _nominal_rope(name: str, **sizes: int):
    return nominal(rope.nominal_model(**sizes), nominal_solvers()[name])


def _beside_nominal(repeats: int, **sizes: int) -> tuple[Timing, str, Timing]:
    """The robust rope, and the name and timing of the fastest nominal solver."""
    name = _fastest_nominal()
    peer = partial(_nominal_rope, name, **sizes)
    ours, theirs = race(repeats, lambda: robust(rope.build(**sizes)), peer)
    return ours, name, theirs


def _solve_rope(elements: int) -> None:
    robust(rope.build(elements=elements))()


def ropes() -> None:
    seconds = {}
    for elements, repeats in ((20, 7), (200, 3)):
        ours, name, theirs = _beside_nominal(repeats, elements=elements)
        agree("the nominal rope", theirs.answer, ROPE[elements][0])
        agree("the robust rope", ours.answer, ROPE[elements][1])
        report(f"rope, {elements} elements / nominal {name}", ours.seconds, theirs.seconds, 2)
        seconds[elements] = ours.seconds
    report("rope, 200 elements / 20 elements", seconds[200], seconds[20], 13)
    coarse, fine = (in_new_process(_solve_rope, elements)[1] / 1024 for elements in (20, 200))
    report("  peak memory, 200 elements / 20 elements", fine, coarse, 13, "GB")
    report("  peak memory, 200 elements / 2 GB", fine, 2, 1, "GB")


def path() -> None:
    limited, plain = race(
        5, lambda: robust(rope.build(path_limit=1.05)), lambda: robust(rope.build())
    )
    if limited.answer <= plain.answer:
        raise SystemExit("the path limit did not raise the cost")
    report("rope with the path limit / with two end limits", limited.seconds, plain.seconds, 5)


def springs() -> None:
    ours, name, theirs = _beside_nominal(3, springs=100)
    agree("the nominal rope of 100 springs", theirs.answer, 0.0684876)
    if ours.answer <= theirs.answer:
        raise SystemExit("the robust rope of 100 springs is cheaper than the nominal one")
    report(f"rope of 100 springs / nominal {name}", ours.seconds, theirs.seconds, 5)


def _rope_to(distance: float):
    m = rope.build()
    m.distance = pyo.Param(initialize=distance, mutable=True)
    m.reach.set_value(m.position[rope.SECONDS, 10, "x"] >= m.distance)
    return m


def _second_solve():
    m = _rope_to(5.0)
    robust(m)()
    m.distance = 5.1
    return robust(m)


def second() -> None:
    again, first = race(7, _second_solve, lambda: robust(_rope_to(5.0)))
    agree("the second solve", again.answer, robust(_rope_to(5.1))())
    report("rope, second solve (distance 5 to 5.1) / first", again.seconds, first.seconds, 0.5)


def rsome() -> None:
    makers = (lambda: robust(portfolio.build(1000, "ball")), lambda: RsomePortfolio(1000))
    race(1, *makers, quiet=True)
    ours, theirs = race(31, *makers, quiet=True)
    agree("the portfolio", ours.answer, theirs.answer, 1e-6)
    report("portfolio of 1,000 assets / RSOME with ECOS", ours.seconds, theirs.seconds, 1)


def pyros() -> None:
    race(1, partial(PyrosRun, PROBLEMS["leyffer"]))
    pairs = []
    for name, problem in PROBLEMS.items():
        # Both may use the tolerance on feasibility, which can be worth more than that on cost.
        near = partial(math.isclose, problem.optimum, rel_tol=1e-4, abs_tol=problem.tolerance * 10)
        (ours,) = race(5, lambda problem=problem: robust(problem.build()))
        if not near(ours.answer):
            raise SystemExit(f"{name}: {ours.answer:.9g} is not the optimum")
        if not PyrosRun.can_pose(problem):
            print(f"  {name}: PyROS has no such set")
            continue
        theirs = in_child(PYROS_SECONDS + 10, partial(PyrosRun, problem))
        if not near(theirs.answer):
            print(f"  {name}: PyROS gives {theirs.answer:.6g}, not {problem.optimum:.6g}")
            continue
        report(f"  {name}", ours.seconds, theirs.seconds, None)
        pairs.append((ours.seconds, theirs.seconds))
    means = map(statistics.geometric_mean, zip(*pairs))
    report(f"{len(pairs)} semi-infinite problems / PyROS, geometric mean", *means, 1 / 8)


def _validation(model, executor):
    return lambda: ro.validate(model, samples=1000, executor=executor, progress=False).max_violation


def parallel() -> None:
    from distributed import Client, LocalCluster

    solved = rope.build()
    robust(solved)()
    jobs = {
        "rope, 20 elements": lambda e: robust(rope.build(), executor=e),
        "rope, 200 elements": lambda e: robust(rope.build(elements=200), executor=e),
        "rope with the path limit": lambda e: robust(rope.build(path_limit=1.05), executor=e),
        "rope, proved": lambda e: robust(rope.build(), executor=e, guarantee="proved"),
        "rope with masses of 2, proved": lambda e: robust(
            rope.build(mass=2), executor=e, guarantee="proved"
        ),
        "validate the rope, 1,000 samples": partial(_validation, solved),
    }
    workers = {"n_workers": 2, "threads_per_worker": 1, "silence_logs": ERROR}
    with (
        ProcessPoolExecutor(2, mp_context=get_context("spawn")) as processes,
        LocalCluster(host="127.0.0.1", dashboard_address=None, **workers) as cluster,
        Client(cluster) as client,
    ):
        executors = {"2 processes": processes, "Dask, 2 workers": client.get_executor()}
        for executor in executors.values():  # the workers import the package
            race(2, partial(jobs["rope, 20 elements"], executor))
        for work, job in jobs.items():
            serial, *others = race(3, *(partial(job, e) for e in (None, *executors.values())))
            for name, timing in zip(executors, others):
                agree(work, timing.answer, serial.answer, 1e-7)
                report(f"{work}, {name} / serial", timing.seconds, serial.seconds, None)


def importing() -> None:
    code = "import time; {} t = time.perf_counter(); import {}; print(time.perf_counter() - t)"

    def seconds(before: str, module: str) -> float:
        command = [sys.executable, "-c", code.format(before, module)]
        return statistics.median(float(subprocess.check_output(command)) for _ in range(5))

    ours, theirs = seconds("import pyomo.environ;", "pyomo_robust"), seconds("", "pyomo.environ")
    report("import pyomo_robust / import pyomo.environ", ours, theirs, None)


GROUPS = {
    group.__name__: group
    for group in (ropes, path, springs, second, rsome, pyros, large, parallel, importing)
}


def main(names: list[str]) -> None:
    if unknown := set(names) - set(GROUPS):
        raise SystemExit(f"No group {sorted(unknown)}. Choose from {list(GROUPS)}.")
    # The executables of this environment, such as POUNCE's, need not be on PATH.
    os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    getLogger("pyomo").setLevel(ERROR)
    robust(rope.build(springs=2, elements=10))()  # imports are timed by themselves
    print(f"{'work / baseline':58s} {'ours':>8s} {'baseline':>8s} {'ratio':>10s}  target")
    for name in names or GROUPS:
        GROUPS[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
