"""Draw the robust rope for the README: `python examples/rope_picture.py [file]`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from matplotlib.figure import Figure

import pyomo_robust as ro
from pyomo_robust.examples import rope

BLUE, RED, GREY = "#0072B2", "#D55E00", "#888888"
SECONDS_SHOWN = (0, 4, 6, 8, 10)
SAMPLES = 150


def draw_motion(ax: Any, m: Any, results: Any) -> None:
    """Snapshots of the rope, for the nominal springs and for those that reach least far."""
    controls = [u.value for u in m.u.values()]
    worst = [results.robust[m.reach].worst_case[w] for w in m.w.values()]
    for name, colour, w in (("nominal springs", BLUE, [0] * 10), ("worst case", RED, worst)):
        positions = rope.simulate(controls, w, frames=1).positions
        for second in SECONDS_SHOWN:
            label = name if second == 0 else None
            ax.plot(*positions[second].T, "o-", color=colour, ms=3, linewidth=1, label=label)
    for second in SECONDS_SHOWN:
        ax.text(positions[second, 0, 0], 2.5, f"{second} s", ha="center", fontsize="small")
    ax.plot([rope.DISTANCE] * 2, [-76, -58], color="black", linewidth=1)
    ax.text(rope.DISTANCE - 0.08, -75, "reach 5 m", ha="right", fontsize="small")
    ax.set(xlabel="x (m)", ylabel="y (m)", ylim=(-78, 9), title="The robust motion")
    ax.legend(loc="lower left", fontsize="small", ncols=2, frameon=False, borderpad=0)


def draw_arrivals(ax: Any, m: Any, name: str, colour: str) -> None:
    """Where and how fast the last mass ends, for random springs and in both worst cases."""
    report, found = ro.validate(m, SAMPLES), ro.analyze(m)
    reach, speed = rope.DISTANCE - report[m.reach].excesses, rope.SPEED + report[m.speed].excesses
    label = f"{name}: {report.violation_rate:.0%} fail"
    ax.plot(reach, speed, ".", color=colour, markersize=4, label=label)
    end, corners = (rope.SECONDS, m.masses.last(), "x"), []
    for limit in (m.reach, m.speed):
        with found[limit].at_worst_case():
            corners.append((m.position[end].value, m.velocity[end].value))
    ax.plot(*np.transpose(corners), "*", color=colour, markersize=11)


def draw_limits(ax: Any) -> None:
    """Shade what is allowed at the end."""
    ax.plot([], [], "*", color="black", markersize=9, label="worst cases")
    (left, right), bottom = ax.get_xlim(), ax.get_ylim()[0]
    style = {"facecolor": "#E4F3EC", "edgecolor": "black", "zorder": 0}
    ax.fill_between([rope.DISTANCE, right + 1], bottom - 1, rope.SPEED, **style)
    ax.set(xlim=(left, right), ylim=(bottom, 1.04))
    ax.legend(loc="upper right", fontsize="small")


def main() -> None:
    """Solve the rope twice, and write the picture."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", default=Path(__file__).parents[1] / "docs" / "rope.png")
    file = parser.parse_args().file
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    motion, arrival = figure.subplots(1, 2)
    m = rope.build()
    ro.sweep(m, [0]).load(0)
    draw_arrivals(arrival, m, "nominal controls", GREY)
    results = pyo.SolverFactory("scbp").solve(m)
    pyo.assert_optimal_termination(results)
    draw_arrivals(arrival, m, "robust controls", BLUE)
    draw_motion(motion, m, results)
    draw_limits(arrival)
    arrival.set(xlabel="x (m)", ylabel="speed (m/s)", title="The last mass at 10 s, and its limits")
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    main()
