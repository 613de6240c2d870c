"""Draw the robust rope for the README: `python examples/rope_picture.py [file]`."""

import argparse
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import pyomo_robust as ro
from pyomo_robust.examples import rope
from pyomo_robust.plots import NOMINAL, ROBUST, WORST_CASE

SECONDS_SHOWN = (0, 4, 6, 8, 10)
SAMPLES = 150


def draw_motion(ax: Axes, m: pyo.ConcreteModel) -> None:
    """Snapshots of the rope with nominal springs."""
    positions = rope.simulate([u.value for u in m.u.values()], frames=1).positions
    for second in SECONDS_SHOWN:
        ax.plot(*positions[second].T, "o-", color=ROBUST, markersize=3, linewidth=1)
        ax.text(positions[second, 0, 0], 2.5, f"{second} s", ha="center", fontsize="small")
    ax.plot([rope.DISTANCE] * 2, [-74, -58], color="black", linewidth=1)
    ax.text(rope.DISTANCE - 0.1, -73, "reach 5 m", ha="right", fontsize="small")
    ax.set(xlabel="x (m)", ylabel="y (m)", xlim=(-0.5, 5.4), ylim=(-76, 9))
    ax.set_title("The robust motion")


def draw_arrivals(ax: Axes, m: pyo.ConcreteModel, name: str, colour: str) -> None:
    """Where and how fast the last mass ends, for random springs and in both worst cases."""
    report, found = ro.validate(m, SAMPLES), ro.analyze(m, guarantee="sampled")
    reach, speed = rope.DISTANCE - report[m.reach].excesses, rope.SPEED + report[m.speed].excesses
    label = f"{name}: {report.violation_rate:.0%} fail"
    ax.plot(reach, speed, ".", color=colour, markersize=4, label=label)
    end, corners = (rope.SECONDS, m.masses.last(), "x"), []
    for limit in (m.reach, m.speed):
        with found[limit].at_worst_case():
            corners.append((m.position[end].value, m.velocity[end].value))
    ax.plot(*np.transpose(corners), "*", color=colour, markeredgecolor=WORST_CASE, markersize=13)


def draw_limits(ax: Axes) -> None:
    """Shade what is allowed at the end."""
    ax.plot([], [], "*", color="white", markeredgecolor=WORST_CASE, ms=10, label="worst cases")
    (left, right), bottom = ax.get_xlim(), ax.get_ylim()[0]
    style = {"facecolor": "0.95", "edgecolor": "black", "zorder": 0, "label": "allowed"}
    ax.fill_between([rope.DISTANCE, right + 1], bottom - 1, rope.SPEED, **style)
    ax.set(xlim=(left, right), ylim=(bottom, 1.05), xlabel="x (m)", ylabel="speed (m/s)")
    ax.set_title("The last mass at 10 s")
    ax.locator_params(axis="x", nbins=4)
    ax.legend(loc="upper right", fontsize="small")


def main() -> None:
    """Solve the rope twice, and write the picture."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", default=Path(__file__).parents[1] / "docs" / "rope.png")
    file = parser.parse_args().file
    figure = Figure(figsize=(10.5, 3.5), layout="constrained")
    motion, deviation, arrival = figure.subplots(1, 3, width_ratios=(4, 5, 5))
    m = rope.build()
    ro.sweep(m, [0]).load(0)
    draw_arrivals(arrival, m, "nominal controls", NOMINAL)
    results = pyo.SolverFactory("scbp").solve(m, guarantee="sampled")
    pyo.assert_optimal_termination(results)
    draw_arrivals(arrival, m, "robust controls", ROBUST)
    draw_limits(arrival)
    draw_motion(motion, m)
    last = m.position[:, m.masses.last(), "x"]
    ro.plots.trajectories(m, last, results, deviation=True, ax=deviation)
    deviation.set(xlabel="time (s)", ylabel="deviation in x (m)")
    deviation.set_title("The last mass, as the springs vary")
    deviation.legend(loc="upper left", fontsize="small", frameon=False)
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    main()
