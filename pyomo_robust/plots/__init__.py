"""Pictures of a robust model and its results. They need Matplotlib: the extra `plots`.

Each function draws on `ax`, or on a new figure, and returns the axes. None changes the model.
The names in capitals are their colours, for pictures of your own to match.
"""

from pyomo_robust.plots.canvas import CONSTRAINT, NOMINAL, OVERESTIMATE, ROBUST, WORST_CASE
from pyomo_robust.plots.landscape import overestimator
from pyomo_robust.plots.paths import trajectories
from pyomo_robust.plots.results import convergence, price_of_robustness, validation

__all__ = [
    "CONSTRAINT",
    "NOMINAL",
    "OVERESTIMATE",
    "ROBUST",
    "WORST_CASE",
    "convergence",
    "overestimator",
    "price_of_robustness",
    "trajectories",
    "validation",
]
