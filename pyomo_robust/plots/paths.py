"""`trajectories`: a variable over time, nominally, in the worst cases and over the whole set."""

from typing import TYPE_CHECKING

import numpy as np
from pyomo.contrib.solver.common.results import Results
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.set import Set

from pyomo_robust.analysis.analyze import analyze
from pyomo_robust.analysis.draws import check_count
from pyomo_robust.errors import RobustModelError
from pyomo_robust.plots.canvas import NOMINAL, WORST_CASE, axes, legend, plain
from pyomo_robust.plots.response import Response
from pyomo_robust.plots.series import Series, read_series
from pyomo_robust.solver.report import RobustResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DASHES = ("--", ":", "-.", (0, (6, 4)))  # one for each worst case that is drawn
MOST_NAMED = 10  # series that get a colour and a line in the legend


def trajectories(
    model: BlockData,
    variable: Component | ComponentData | None = None,
    results: Results | RobustResults | None = None,
    *,
    time: Set | None = None,
    samples: int = 20,
    seed: int = 0,
    deviation: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """A variable over time for the decisions as they stand: nominal, worst cases and envelope.

    The envelope holds the trajectories at random points of the sets, at the worst cases, and at the
    points that are extreme for the linearised variable. It is an estimate from within.

    Args:
        model: The model. It may be left out: `trajectories(m.x)`.
        variable: A Var or an Expression with a time index, or a slice or a Reference of one. Any
            other indices give one trajectory each, up to 60.
        results: Of the solve, or of `ro.analyze`, for the worst cases of the four components
            nearest to their limits. Without it they are searched for.
        time: The index set that is time. The default is the first ContinuousSet, or else the first
            index that is a number.
        samples: The number of random points for the envelope.
        seed: Of those points.
        deviation: Subtract the nominal trajectory, to show differences that are small beside it.
        ax: The axes to draw on.
    """
    check_count(samples, 0, "samples", "plots.trajectories")
    model, variable, robust = _arguments(model, variable, results)
    series, name, time_name = read_series(variable, time)
    elements = [element for each in series for element in each.elements]
    model = elements[0].model() if model is None else model
    if elements[0].model() is not model.model():
        raise RobustModelError(f"'{name}' is not in the model '{model.name}'. Pass its own model.")
    with np.errstate(all="ignore"):
        response = Response(model, elements)
        worst = _worst(response, analyze(model) if robust is None else robust)
        spread = np.vstack([response.spread(samples, seed), *worst.values()])
    ax = axes(ax)
    origin = response.nominal.F if deviation else 0.0
    worst = {limit: values - origin for limit, values in worst.items()}
    _draw(ax, series, response.nominal.F - origin, worst, spread - origin)
    ax.set(xlabel=plain(time_name), ylabel=plain(name) + ", less its nominal value" * deviation)
    if failed := np.isnan(spread[:, np.isfinite(response.nominal.F)]).any(axis=1).sum():
        ax.set_title(f"{failed} of {len(spread)} trajectories failed (not in the envelope)")
    legend(ax)
    return ax


def _arguments(
    *given: object,
) -> tuple[BlockData | None, Component | ComponentData, RobustResults | None]:
    """The model, the variable and the worst cases, from arguments in any order."""
    model, robust, others = None, None, []
    for each in given:
        if isinstance(each, BlockData):
            model = each
        elif isinstance(each, RobustResults):
            robust = each
        elif isinstance(each, dict | Results) and hasattr(each, "robust"):
            robust = each.robust
        elif each is not None:
            others.append(each)
    if len(others) != 1:
        raise TypeError(
            "plots.trajectories takes a model, one of its variables and optionally the results of "
            "scbp, as in trajectories(m, m.x[:, 1], results)."
        )
    return model, others[0], robust


def _worst(response: Response, robust: RobustResults) -> dict[str, np.ndarray]:
    """The values at the worst case of each component, for those nearest to their limits."""
    known = set(map(id, response.formulation.params))
    found: dict[str, np.ndarray] = {}
    for result in sorted(robust.values(), key=lambda result: -result.urgency):
        name = result.component.parent_component().name
        if name in found or len(found) == len(DASHES):
            continue
        point = result.worst_case
        if not known.issuperset(map(id, point)):
            raise RobustModelError(
                f"The results for '{name}' are of another model. Pass this model's own, or none."
            )
        found[name] = response.at(list(point), np.array([list(point.values())]))[0]
    return dict(sorted(found.items()))


def _draw(
    ax: "Axes",
    series: list[Series],
    nominal: np.ndarray,
    worst: dict[str, np.ndarray],
    spread: np.ndarray,
) -> None:
    every = np.vstack([nominal, spread])
    low, high = np.fmin.reduce(every), np.fmax.reduce(every)
    is_named, start = 1 < len(series) <= MOST_NAMED, 0
    for k, each in enumerate(series):
        own, start = slice(start, start + len(each.times)), start + len(each.times)
        colour, label = (
            (f"C{k}", f"nominal {plain(each.name)}") if is_named else (NOMINAL, "nominal")
        )
        ax.plot(each.times, nominal[own], color=colour, label=label)
        for j, (name, values) in enumerate(worst.items()):
            style = {"color": colour if is_named else WORST_CASE, "linestyle": DASHES[j]}
            label = f"worst case of {plain(name)}"
            ax.plot(each.times, values[own], linewidth=1.5, label=label, **style)
        band = {"color": colour, "alpha": 0.2, "linewidth": 0, "label": "envelope"}
        ax.fill_between(each.times, low[own], high[own], **band)
