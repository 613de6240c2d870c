"""Branch and bound: cover the region with cells, until each row is below its target on all."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_robust.bounds import budget as work
from pyomo_robust.bounds.budget import LATE, TOO_MANY
from pyomo_robust.bounds.claim import Verdict
from pyomo_robust.bounds.cover.assess import Assessment, Batch, assess
from pyomo_robust.bounds.cover.cells import Cells
from pyomo_robust.bounds.cover.reduced import ReducedRows
from pyomo_robust.bounds.cover.singularities import hunt

# A row that is given up keeps its highest cells for some levels, as a search for a violation.
BEAM, BEAM_LEVELS = 8, 12
# In the first levels, while they are cheap, the bound should come within this share of the way
# from the largest value seen to the target.
POLISH, POLISH_LEVELS = 0.01, 2
OVERDRAFT = work.WORK / 10  # for a level that has been planned, and for the beam
MAX_SIDES = 1e7  # of all open cells together, for the memory

TOO_LARGE = "it has too many parameters or terms to be bounded"
ROUNDING = "rounding errors are larger than the room below the limit"
AT_EDGE = "it could not be shown to be defined at the edge of a function's domain"


@dataclass(frozen=True, eq=False)
class Limits:
    """For each row: its target, the largest value seen, and where that was."""

    targets: np.ndarray
    seen: np.ndarray
    where: np.ndarray


def close_goals(targets: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Bounds that meet the targets, and that also tell about how large the rows get."""
    near = seen + np.maximum(POLISH * (targets - seen), 1e-5 * np.abs(seen) + 1e-5)
    return np.minimum(np.fmin(targets, near), np.finfo(float).max)


class Cover:
    """The search for some rows of a claim, and what it knows about each so far."""

    def __init__(self, reduced: ReducedRows, limits: Limits, budget: work.Budget) -> None:
        self.reduced, self.limits, self.budget = reduced, limits, budget
        size = reduced.terms.size
        self.bounds = np.full(size, -np.inf)  # over the cells that are no longer open
        self.counts = np.zeros(size, dtype=int)
        self.last_level = np.full(size, np.inf)
        self.findings: dict[int, Verdict] = {}

    def run(self, rows: np.ndarray, boxes: np.ndarray | None = None) -> list[Verdict]:
        """The verdicts of these rows: on the whole region, or each on its own one of `boxes`."""
        fits = self.reduced.fits(rows)
        for row in rows[~fits].tolist():
            self.bounds[row], self.findings[row] = np.inf, Verdict(np.inf, reason=TOO_LARGE)
        cells, level = self.reduced.root(rows[fits]), 0
        cells = cells if boxes is None else replace(cells, box=boxes[:, fits])
        while len(cells):
            cells = self._level(cells, level)
            level += 1
        bounds = self.bounds[rows]
        is_proved = (bounds < np.inf) & (bounds <= self.limits.targets[rows])
        known = zip(rows.tolist(), bounds.tolist(), self.counts[rows].tolist(), is_proved.tolist())
        return [
            Verdict(bound, cells=cells)
            if proved or row not in self.findings
            else replace(self.findings[row], bound=bound, cells=cells)
            for row, bound, cells, proved in known
        ]

    def _level(self, cells: Cells, level: int) -> Cells:
        """Assess all open cells, and return the parts of those that stay open."""
        cells, costs = self.reduced.ordered(cells)
        goals = self._goals(cells, level, costs.sum())
        found = self._assess(cells, goals, costs, level)
        if found is None:
            self._leave(cells, LATE if self.budget.is_late else TOO_MANY, level)
            return cells[:0]
        tried = np.bincount(cells.rows, minlength=len(self.counts))
        self.counts += tried
        box = np.array([found.lower, found.upper])
        is_stuck = ~cells.splittable
        cells = replace(
            cells, box=box, bounds=np.where(np.isnan(found.bounds), np.inf, found.bounds)
        )
        is_open = ~(found.bounds <= goals)
        if is_open.any():
            self._witness(cells, found, level)
            self._leave(cells[is_open & is_stuck], ROUNDING, level)
            is_open &= ~is_stuck & (self.last_level[cells.rows] > level)
            is_open = self._ration(cells, is_open, tried, costs.sum() / len(cells), level)
        np.maximum.at(self.bounds, cells.rows[~is_open], cells.bounds[~is_open])
        if not is_open.any():
            return cells[:0]
        cost = costs.sum() / len(cells) * is_open.sum()
        cells = cells[is_open].split(
            found.scores[is_open], work.halvings(cost, self.reduced.overhead)
        )
        return cells[~self.reduced.boundary.exclude(cells.box)]

    def _goals(self, cells: Cells, level: int, cost: float) -> np.ndarray:
        """The bound at which each cell is closed."""
        targets, seen = self.limits.targets[cells.rows], self.limits.seen[cells.rows]
        if level >= POLISH_LEVELS or cost > self.reduced.overhead or self.reduced.branch:
            return np.minimum(targets, np.finfo(float).max)
        return close_goals(targets, seen)

    def _assess(
        self, cells: Cells, goals: np.ndarray, costs: np.ndarray, level: int
    ) -> Assessment | None:
        """The same batches go to the pool or stay here. None means that work or time is up."""
        where, runs = self.limits.where[cells.rows], work.chunks(costs)
        batches = (Batch(cells[k], goals[k], where[k]) for k in runs)
        cost = costs.sum() + self.reduced.overhead
        try:
            parts = list(self.budget.map(assess, self.reduced, batches, len(runs), cost, OVERDRAFT))
        except work.Exhausted:
            return None
        return parts[0] if len(parts) == 1 else Assessment.joined(parts)

    def _witness(self, cells: Cells, found: Assessment, level: int) -> None:
        """End the rows that are violated or undefined at a point; the second weighs more."""
        ends: dict[int, Verdict] = {}
        bad = np.flatnonzero(~(found.values <= self.limits.targets[cells.rows]))
        for k in bad[cells[bad].best(found.values[bad], 1)] if len(bad) else ():
            kind: dict[str, Any] = {
                "undefined" if np.isnan(found.values[k]) else "violation": found.points[k]
            }
            ends[int(cells.rows[k])] = Verdict(np.inf, **kind)
        doubtful = np.isnan(found.bounds) & (self.last_level[cells.rows] == np.inf)
        doubtful &= ~np.isin(cells.rows, [r for r, v in ends.items() if v.undefined is not None])
        if level < 2:  # the first splits remove most doubts by themselves
            doubtful &= np.isin(cells.rows, list(ends)) | ~cells.splittable
        if doubtful.any():
            for row, point in hunt(self.reduced, cells[doubtful], self.budget).items():
                if point is None:
                    self._give_up(row, AT_EDGE, level)
                else:
                    ends[row] = Verdict(np.inf, undefined=point)
        self.findings.update(ends)
        self.last_level[list(ends)] = level

    def _ration(
        self, cells: Cells, is_open: np.ndarray, tried: np.ndarray, each: float, level: int
    ) -> np.ndarray:
        """Give up the costliest rows if the work will not last, and keep only their beam open."""
        counts = np.bincount(cells.rows[is_open], minlength=len(tried))
        counts[self.last_level < np.inf] = 0
        # Where nearly all cells stay open, the end is several doublings away at the least.
        needed = each * counts * np.where((counts > 0.85 * tried) & (counts > 100), 16, 2)
        left = min(self.budget.left, 8 * each * MAX_SIDES / max(self.reduced.region.dim, 8))
        if needed.sum() > left:
            order = np.argsort(needed, kind="stable")
            for row in order[(needed[order].cumsum() > left) & (counts[order] > 0)]:
                self._give_up(int(row), TOO_MANY, level)
        beam = np.flatnonzero(is_open & (self.last_level[cells.rows] < np.inf))
        if len(beam):
            is_open[beam] = False
            is_open[beam[cells[beam].best(cells.bounds[beam], BEAM)]] = True
        return is_open

    def _give_up(self, row: int, reason: str, level: int) -> None:
        self.findings.setdefault(row, Verdict(np.inf, reason=reason))
        self.last_level[row] = min(self.last_level[row], level + BEAM_LEVELS)

    def _leave(self, cells: Cells, reason: str, level: int) -> None:
        """Stop work on these cells. Their bounds stand, and may well be above the targets."""
        np.maximum.at(self.bounds, cells.rows, cells.bounds)
        unproved = ~(cells.bounds <= self.limits.targets[cells.rows]) | (cells.bounds == np.inf)
        for row in set(cells.rows[unproved].tolist()):
            self._give_up(row, reason, level)
