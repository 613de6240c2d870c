"""`overestimator`: a robust constraint over its set, under its concave overestimator."""

from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData

from pyomo_robust.modeling.annotations import LambdaBar, Parameters
from pyomo_robust.plots.canvas import CONSTRAINT, OVERESTIMATE, axes, legend, plain
from pyomo_robust.plots.heights import Heights, Surface, heights

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def overestimator(
    model: BlockData,
    constraint: Component | ComponentData | None = None,
    lambda_bar: LambdaBar = None,
    *,
    along: Parameters | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """F and H = F + λ̄ (1 − ‖t‖²) over the set, at the decisions as they stand.

    One parameter gives two curves. Two give two surfaces, or contours if `ax` is a flat one.

    Args:
        model: The model. It may be left out: `overestimator(m.c)`.
        constraint: A robust constraint, objective or bounded variable. Of an indexed or ranged one,
            the worst element and side is drawn. A model with only one needs none.
        lambda_bar: A number, an expression or "interval". The default is the component's own, or
            else "interval". Where intervals give no bound, it is estimated, and shown with ≈.
        along: One or two parameters, for a cut through the middle of a set that has more.
        ax: The axes to draw on.
    """
    model, constraint, lambda_bar = _arguments(model, constraint, lambda_bar)
    found = heights(model, constraint, lambda_bar, along)
    labels = ("F", f"H, λ̄ {'≈' if found.is_estimate else '='} {found.lambda_bar:.3g}")
    is_curve = len(found.axis_names) == 1
    ax = axes(ax, None if is_curve else "3d")
    painter = _curves if is_curve else _surfaces if ax.name == "3d" else _contours
    painter(ax, found, labels)
    _tops(ax, found.patches, with_height=painter is not _contours)
    for setter, name in zip((ax.set_xlabel, ax.set_ylabel), found.axis_names):
        setter(plain(name))
    ax.set_title(plain(found.row.name))
    legend(ax, "best" if is_curve else "upper left")
    return ax


def _arguments(first: Any, second: Any, third: Any) -> tuple[Any, Any, Any]:
    """The model, the component and λ̄, of which the first two may each be missing."""
    if not isinstance(first, BlockData) and hasattr(first, "model") and hasattr(first, "ctype"):
        first, second, third = first.model(), first, third if second is None else second
    if not isinstance(first, BlockData) or not (second is None or hasattr(second, "ctype")):
        raise TypeError(
            "plots.overestimator takes a model and one of its robust components, or the component "
            "alone, as in overestimator(m.limit, lambda_bar=2)."
        )
    return first, second, third


def _quantity(found: Heights) -> str:
    if not found.row.is_objective:
        return "value"
    return "objective" if found.row.source.is_minimizing() else "negated objective"


def _curves(ax: "Axes", found: Heights, labels: tuple[str, str]) -> None:
    for patch in found.patches:
        ax.plot(*patch.places, patch.F, color=CONSTRAINT, label=labels[0])
        ax.plot(*patch.places, patch.H, "--", color=OVERESTIMATE, label=labels[1])
        ax.fill_between(
            *patch.places, patch.F, patch.H, color=OVERESTIMATE, alpha=0.12, linewidth=0
        )
    if not found.row.is_objective:
        ax.axhline(0, color="black", linewidth=0.8, label="limit")
    ax.set_ylabel(_quantity(found))


def _surfaces(ax: "Axes", found: Heights, labels: tuple[str, str]) -> None:
    ax.computed_zorder = False  # H is never below F, so the order of drawing is the right one
    for patch in found.patches:
        ax.plot_surface(
            *patch.places, patch.F, color=CONSTRAINT, alpha=0.6, linewidth=0, label=labels[0]
        )
        wires = {"rstride": 4, "cstride": 6, "linewidth": 0.8}
        ax.plot_wireframe(*patch.places, patch.H, color=OVERESTIMATE, label=labels[1], **wires)
    ax.set_zlabel(_quantity(found))
    ax.locator_params(nbins=5)
    ax.set_box_aspect(None, zoom=0.9)


def _contours(ax: "Axes", found: Heights, labels: tuple[str, str]) -> None:
    from matplotlib.ticker import MaxNLocator

    values = np.array([patch.F for patch in found.patches])
    levels = MaxNLocator(12).tick_values(np.nanmin(values), np.nanmax(values))
    for patch in found.patches:
        filled = ax.contourf(*patch.places, patch.F, levels, cmap="Greens", extend="both")
        lines = ax.contour(
            *patch.places, patch.H, colors=OVERESTIMATE, linestyles="--", linewidths=1
        )
        ax.clabel(lines, fontsize="x-small")
        ax.plot(*(place[-1] for place in patch.places), color="black", linewidth=0.8)
    ax.figure.colorbar(filled, ax=ax, label=f"{labels[0]}, the {_quantity(found)}")
    ax.plot([], [], "--", color=OVERESTIMATE, label=labels[1])
    ax.use_sticky_edges = False


def _tops(ax: "Axes", patches: list[Surface], with_height: bool) -> None:
    """Mark the highest mesh point of each function."""
    places = [np.ravel(axis) for axis in zip(*(patch.places for patch in patches))]
    for name, style, colour in (("F", "o", CONSTRAINT), ("H", "^", OVERESTIMATE)):
        values = np.ravel([getattr(patch, name) for patch in patches])
        k = np.nanargmax(values)
        spot = [[axis[k]] for axis in places + [values] * with_height]
        label = f"max {name} = {round(values[k], 3 - _digits(values)) + 0.0:.4g}"
        ax.plot(*spot, style, color=colour, markeredgecolor="black", zorder=10, label=label)


def _digits(values: np.ndarray) -> int:
    """The power of ten of the values' range: a mesh finds a top only to a share of that."""
    return int(np.floor(np.log10((np.nanmax(values) - np.nanmin(values)) or 1.0)))
