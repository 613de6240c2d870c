"""Show that the solutions on different patches are one branch.

Each tube holds one continuous solution, and no other is near it. So two that agree at one point
agree wherever their patches meet, since that set is convex.
"""

import numpy as np

from pyomo_robust.bounds.budget import Budget
from pyomo_robust.bounds.taylor import linearization
from pyomo_robust.bounds.taylor.equations import Equations
from pyomo_robust.bounds.taylor.expansion import Expansion
from pyomo_robust.bounds.taylor.patch import Patch
from pyomo_robust.bounds.taylor.theorems import Theorems
from pyomo_robust.bounds.taylor.tube import Tube


def agree(equations: Equations, first: Tube, second: Tube, budget: Budget) -> bool:
    """Whether the solutions are shown to be the same at a point that both patches hold."""
    t = first.patch.shared_point(second.patch)
    if t is None:
        return False
    budget.require(equations.point_work / 4)
    if second.holds(t, first.at(t)) or first.holds(t, second.at(t)):
        return True
    return contain(equations, [first, second], t, first.guess(t), budget)


def contain(
    equations: Equations, tubes: list[Tube], t: np.ndarray, y: np.ndarray, budget: Budget
) -> bool:
    """Whether there is a solution next to the states y at t that lies in all these tubes."""
    center = linearization.solve(equations, t, y, budget)
    if center is None:
        return False
    nothing, theorems = (
        np.zeros(0, dtype=int),
        Theorems(Expansion(equations, Patch.point(t), center)),
    )
    if not theorems.prepare(0, budget):
        return False
    found = theorems.enclose(
        theorems.expansion.residuals(nothing, budget), nothing, nothing, budget
    )
    return found is not None and all(tube.holds(t, found.tube.at(t)) for tube in tubes)


def are_one_branch(
    equations: Equations, tubes: list[Tube], inside: np.ndarray, y: np.ndarray, budget: Budget
) -> bool:
    """Whether tubes on patches that tile the region all continue the states y at `inside`."""
    home = next((tube for tube in tubes if tube.patch.holds(inside)), None)
    if home is None:
        return False
    inputs = equations.inputs_at(inside, y)[:, equations.deciding]
    if not (home.holds(inside, inputs) or contain(equations, [home], inside, y, budget)):
        return False
    lower, upper = np.stack([tube.patch.box for tube in tubes], axis=1)
    for k, tube in enumerate(tubes):
        # Any two points of a convex set with an interior are joined by a path that crosses only
        # faces of patches, and no edges.
        overlap = np.minimum(upper[:k], upper[k]) - np.maximum(lower[:k], lower[k])
        is_neighbour = (overlap >= 0).all(axis=1) & ((overlap == 0).sum(axis=1) <= 1)
        if not all(agree(equations, tube, tubes[j], budget) for j in np.flatnonzero(is_neighbour)):
            return False
    return True
