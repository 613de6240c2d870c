"""Plot processor time against size, for this package, PyROS and one nominal solve by Ipopt.

Usage: python benchmarks/scaling.py [--family chain] [--largest 30000] [--file docs/scaling.png]
"""

import argparse
import math
from collections.abc import Callable
from functools import cache

from families import FAMILIES
from large import nominal_solve, optimum, robust_solve, timed
from matplotlib.figure import Figure
from measure import agree, in_new_process
from peers import local_pyros

SIZES = (10, 30, 100, 300, 1000, 3000, 10_000, 30_000)
LONG = 30  # seconds, after which a solver gets no larger model


def pyros_solve(family: str, size: int) -> Callable[[], float]:
    return local_pyros(FAMILIES[family](size), 10 * LONG)


SOLVERS = {
    "pyomo-robust, with its proof": (robust_solve, {"color": "#0072b2", "marker": "o"}),
    "PyROS, with local separation only": (pyros_solve, {"color": "#d55e00", "marker": "s"}),
    "Ipopt, on the nominal model": (nominal_solve, {"color": "#666666", "linestyle": "--"}),
}


def main(family: str, largest: int, file: str) -> None:
    figure, exact = Figure(figsize=(6.4, 4), layout="constrained"), cache(optimum)
    axes = figure.subplots()
    for name, (solve, style) in SOLVERS.items():
        seconds = {}
        for size in (size for size in SIZES if size <= largest):
            timing, _ = in_new_process(timed, solve, family, size)
            print(f"{name:35s} {size:7,} {timing.seconds:9.3f} s {timing.answer:14.8g}", flush=True)
            if math.isnan(timing.answer):
                break
            if solve is not nominal_solve:
                agree(name, timing.answer, exact(family, size), 1e-4)
            seconds[size] = timing.seconds
            if timing.seconds > LONG:
                break
        axes.loglog(list(seconds), list(seconds.values()), label=name, **style)
    axes.set(xlabel=f"Robust constraints in the model '{family}'", ylabel="Processor time (s)")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", frameon=False)
    figure.savefig(file, dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--family", choices=["chain", "periods"], default="chain")
    parser.add_argument("--largest", type=int, default=SIZES[-1])
    parser.add_argument("--file", default="docs/scaling.png")
    main(**vars(parser.parse_args()))
