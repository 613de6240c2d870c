"""Pictures of what a solve, `validate` and `sweep` return."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from pyomo.contrib.solver.common.results import Results
from pyomo.core.base.component import Component, ComponentData

from pyomo_robust.analysis.price import Sweep
from pyomo_robust.analysis.validation import Statistics, Validation
from pyomo_robust.plots.canvas import CONSTRAINT, NOMINAL, ROBUST, WORST_CASE, axes, legend, plain
from pyomo_robust.scbp.history import Iteration
from pyomo_robust.wording import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FLOOR = 1e-16  # where a zero is drawn on a logarithmic axis


def convergence(results: Results, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """The KKT error, the violation and the step in each iteration, on a logarithmic axis.

    A zero is drawn at 1e-16.

    Args:
        results: Of a solve with `scbp`; or its `history`, or `ro.iterations(model)`.
        label: Draw the KKT error alone, under this name, to compare several solves on one `ax`.
        ax: The axes to draw on.
    """
    given = getattr(results, "history", results)
    history = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(step, Iteration) for step in history):
        raise _wrong("convergence", results, "the results of SolverFactory('scbp').solve(model)")
    if not history:
        raise ValueError(
            "The solve took no iteration, so there is nothing to draw. See its message."
        )
    series = {"KKT error": "kkt", "violation": "violation", "step": "step_size"}
    if label is not None:
        series = {f"KKT error, {plain(label)}": "kkt"}
    ax = axes(ax)
    for (name, field), style in zip(series.items(), ("o-", "s--", "^:")):
        heights = np.maximum([getattr(step, field) for step in history], FLOOR)
        ax.semilogy([step.number for step in history], heights, style, markersize=4, label=name)
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    ax.set_xlabel("iteration")
    ax.grid(alpha=0.3)
    legend(ax)
    return ax


def validation(
    report: Statistics,
    constraint: Component | ComponentData | None = None,
    *,
    bins: int = 40,
    ax: "Axes | None" = None,
) -> "Axes":
    """A histogram of the largest value in each sample. The title counts violations and failures.

    Args:
        report: What `ro.validate` returns.
        constraint: Show this one alone. A marked objective gives a histogram of its values, which
            is also the default for a model with no robust constraint.
        bins: The number of bars.
        ax: The axes to draw on.
    """
    if not isinstance(report, Statistics):
        raise _wrong("validation", report, "ro.validate(model)")
    if isinstance(report, Validation):
        if constraint is None and not report.by_constraint:
            constraint = report.objective
        if constraint is not None and constraint is report.objective:
            return _objectives(report, bins, axes(ax))
        report = report if constraint is None else report[constraint]
    ax, known = axes(ax), np.isfinite(report.excesses)
    # A sample that holds only to the tolerance belongs on the safe side of the limit.
    values = np.where(report.violated, report.excesses, np.minimum(report.excesses, -1e-300))
    edges = _edges(report.excesses[known], bins, at_zero=True)
    for name, colour, own in (
        ("holds", CONSTRAINT, ~report.violated),
        ("violated", WORST_CASE, report.violated),
    ):
        if (known & own).any():
            ax.hist(values[known & own], edges, color=colour, label=name)
    ax.axvline(0, color="black", linewidth=1, label="limit")
    what = "largest value" if constraint is None else f"value of {plain(constraint.name)}"
    title = f"violated in {report.violation_rate:.1%} of {counted(report.samples, 'sample')}"
    ax.set(xlabel=what, ylabel="samples", title=title + _failures(report))
    legend(ax)
    return ax


def _objectives(report: Validation, bins: int, ax: "Axes") -> "Axes":
    assert report.objective is not None and report.objectives is not None
    values = report.objectives[np.isfinite(report.objectives)]
    ax.hist(values, _edges(values, bins, at_zero=False), color=CONSTRAINT)
    title = counted(report.samples, "sample") + _failures(report)
    ax.set(xlabel=plain(report.objective.name), ylabel="samples", title=title)
    return ax


def _failures(report: Statistics) -> str:
    return f"\n{report.failures:,} of them failed (not drawn)" if report.failures else ""


def _edges(values: np.ndarray, bins: int, at_zero: bool) -> np.ndarray:
    """Even bins, also for values that are all alike. With `at_zero`, none straddles the limit."""
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    size = max(abs(low), abs(high)) or 1.0
    width = (high - low if high - low > 1e-9 * size else size) / bins
    start = 0.0 if at_zero else low
    first, last = np.floor((low - start) / width), np.floor((high - start) / width)
    return start + width * np.arange(first - 1, last + 3)


def price_of_robustness(
    sweep: Sweep, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The optimal objective against the size of the sets. A cross marks a scale that failed.

    Args:
        sweep: What `ro.sweep` returns.
        label: A name for this curve, to compare several on one `ax`.
        ax: The axes to draw on.
    """
    if not isinstance(sweep, Sweep):
        raise _wrong("price_of_robustness", sweep, "ro.sweep(model, scales)")
    ax, order = axes(ax), np.argsort(sweep.scales)
    scales, objectives = sweep.scales[order], sweep.objectives[order]
    suffix = "" if label is None else f", {plain(label)}"
    colour = ROBUST if label is None else None  # several curves take the axes' own colours
    (line,) = ax.plot(scales, objectives, "o-", color=colour, ms=4, label=f"optimum{suffix}")
    if len(certain := objectives[(scales == 0) & np.isfinite(objectives)]):
        ax.plot(0, certain[0], "o", color=NOMINAL, zorder=3, label="no uncertainty")
    if len(failed := scales[np.isnan(objectives)]):
        # They have no objective, so their height is a share of the axes.
        style = {"color": line.get_color(), "transform": ax.get_xaxis_transform()}
        ax.plot(failed, np.full(len(failed), 0.04), "x", label=f"no solution{suffix}", **style)
    name = "objective" if sweep.objective is None else plain(sweep.objective.name)
    ax.set(xlabel="scale of the uncertainty sets", ylabel=name)
    ax.grid(alpha=0.3)
    if suffix or sweep.failures or len(certain):
        legend(ax)
    return ax


def _wrong(caller: str, given: object, wanted: str) -> TypeError:
    return TypeError(f"plots.{caller} was given a {type(given).__name__}. Pass {wanted}.")
