"""Find out why a row may be undefined on some cells, by following a few of them down.

Most such doubts come from overestimation, and vanish after a split or two. A pole has no volume,
so no sample hits it; but its cell stays in doubt down to the resolution of the doubles.
"""

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.bounds import budget as work
from pyomo_robust.bounds.cover.assess import probe
from pyomo_robust.bounds.cover.cells import Cells, midpoints
from pyomo_robust.bounds.cover.reduced import ReducedRows

BEAM = 4
HALVINGS = 4


def hunt(reduced: ReducedRows, cells: Cells, budget: work.Budget) -> dict[int, np.ndarray | None]:
    """For each row whose doubt lasts: a point where it is undefined, or None.

    None means that the argument of a root, say, touches the edge of its domain so closely that
    rounding hides on which side it is.
    """
    found: dict[int, np.ndarray | None] = {}
    cells = cells[cells.best(np.zeros(len(cells)), 16 * BEAM)]
    while len(cells) and not budget.is_late:
        values = _look(reduced, cells, found)
        cells = cells[cells.best(np.abs(values), BEAM)]
        cells = cells[~np.isin(cells.rows, list(found))]
        if not len(cells):
            break
        cells = cells.split(cells.widths**2, HALVINGS)
        cells, costs = reduced.ordered(cells[~reduced.boundary.exclude(cells.box)])
        budget.spend((costs.sum() + reduced.overhead) / 2)
        if budget.left < 0 or not len(cells):
            break
        ranges = np.hstack([reduced.ranges(cells[chunk]) for chunk in work.chunks(costs)])
        cells = cells[~iv.is_known(ranges)]
    return found


def _look(reduced: ReducedRows, cells: Cells, found: dict[int, np.ndarray | None]) -> np.ndarray:
    """Try the midpoint and two corners of each cell, and judge the cells that are tiny."""
    points, values = probe(reduced, cells, np.array([midpoints(cells.box), *cells.box]))
    for k in np.flatnonzero(np.isnan(values)):
        found.setdefault(int(cells.rows[k]), points[k])
    tiny = np.flatnonzero(~cells.splittable)
    if len(tiny):
        is_pole = ~iv.is_known(reduced.ranges(cells[tiny], lenient=True))
        for k in tiny[is_pole]:
            found.setdefault(int(cells.rows[k]), points[k])
        for k in tiny[~is_pole]:
            found.setdefault(int(cells.rows[k]), None)
    return values
