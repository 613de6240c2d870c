"""What all the pictures share."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Grey, and four of Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
# Each colour has one meaning, here and in the lessons.
NOMINAL = "#707070"  # the nominal parameters, or the design made for them
ROBUST = "#0072B2"  # the robust design
WORST_CASE = "#D55E00"  # a worst case, or a violation
CONSTRAINT = "#009E73"  # a constraint's function F, or samples of it that hold
OVERESTIMATE = "#E69F00"  # what lies above F: the overestimator H, or a bound


def axes(ax: "Axes | None", projection: str | None = None) -> "Axes":
    """The user's axes, or those of a new figure."""
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise TypeError(f"ax is a {type(ax).__name__}. Pass one Matplotlib Axes, or None.")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "The plots need Matplotlib. Install it with: pip install 'pyomo-robust[plots]'"
        ) from error
    return pyplot.figure(layout="constrained").add_subplot(projection=projection)


def plain(text: object) -> str:
    """A user's text, which Matplotlib is not to read as mathematics.

    In a legend it also needs a word in front, because a label that starts with _ is left out.
    """
    return str(text).replace("$", r"\$")


def legend(ax: "Axes", place: str = "best") -> None:
    """A legend with each label once."""
    handles, labels = ax.get_legend_handles_labels()
    first = {label: handles[labels.index(label)] for label in labels}
    if first:
        ax.legend(first.values(), first.keys(), fontsize="small", loc=place)
