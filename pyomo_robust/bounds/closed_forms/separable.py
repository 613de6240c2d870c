"""On a box, the maximum of Σ f_i(t_i) is the sum of the maxima: many searches in one dimension."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.bounds.budget import Budget
from pyomo_robust.bounds.claim import Claim, Verdict
from pyomo_robust.bounds.cover.reduced import ReducedRows
from pyomo_robust.bounds.cover.search import Cover, Limits
from pyomo_robust.bounds.expressions.blocks import Block
from pyomo_robust.bounds.expressions.summands import summands
from pyomo_robust.bounds.expressions.terms import Terms
from pyomo_robust.geometry.simple import box_region

MIN_DIM = 4  # below this, the plain cover is as quick
MAX_ROUNDS = 12


def settle(
    reduced: ReducedRows, claim: Claim, rows: np.ndarray, budget: Budget
) -> dict[int, Verdict]:
    """The verdicts of those rows that are separable, if the region is a box."""
    region, coordinates = claim.region, reduced.coordinates
    entries = np.diff(coordinates.matrix.indptr)
    if region.dim < MIN_DIM or region.balls or not region.is_simple or entries.max() > 1:
        return {}
    side = np.zeros(len(entries), dtype=int)
    side[entries > 0] = coordinates.matrix.indices
    blocks = [part for block in reduced.terms.blocks for part in summands(block)]
    wanted = np.isin(np.arange(claim.rows.size), rows)
    for block in blocks:
        sides = side[block.variables]
        is_mixed = (sides != sides[:1]).any(axis=0) | (block.variables >= coordinates.params).any(0)
        wanted[block.rows[is_mixed]] = False
    if not wanted.any():
        return {}
    # Row r and side i become the row r dim + i of a problem in which all sides move as one.
    keys = [b.rows * region.dim + side[b.variables].max(axis=0, initial=0) for b in blocks]
    parts = np.unique(np.concatenate([k[wanted[b.rows]] for b, k in zip(blocks, keys)]))
    renumbered = [_part(b, wanted[b.rows], parts.searchsorted(k)) for b, k in zip(blocks, keys)]
    line = ReducedRows(
        Terms([block for block in renumbered if len(block.rows)], len(parts)),
        replace(
            coordinates, matrix=sparse.csr_array(coordinates.matrix.sum(axis=1).reshape(-1, 1))
        ),
        box_region(-np.ones(1), np.ones(1)),
    )
    return _Search(line, claim, *np.divmod(parts, region.dim)).run(budget)


def _part(block: Block, keep: np.ndarray, rows: np.ndarray) -> Block:
    uses = np.flatnonzero(keep)
    uses = uses[np.argsort(rows[uses], kind="stable")]
    variables, constants = block.variables[:, uses], block.constants[:, :, uses]
    return replace(block, rows=rows[uses], variables=variables, constants=constants)


class _Search:
    """Part k is the function of side `sides[k]` in row `rows[k]`, with its best known place."""

    def __init__(
        self, line: ReducedRows, claim: Claim, rows: np.ndarray, sides: np.ndarray
    ) -> None:
        self.line, self.claim, self.rows, self.sides = line, claim, rows, sides
        self.where = np.clip(np.nan_to_num(claim.where[rows, sides]), -1.0, 1.0)[:, None]
        self.bounds, self.cells = np.full(len(rows), np.inf), np.zeros(len(rows))
        self.verdicts: dict[int, Verdict] = {}

    def run(self, budget: Budget) -> dict[int, Verdict]:
        """Give each part an equal share of its row's room, until none finds a better place."""
        parts, size = np.arange(len(self.rows)), self.claim.rows.size
        for _ in range(MAX_ROUNDS):
            seen = self._values(parts, self.where)
            room = self.claim.targets - np.bincount(self.rows, seen, size)
            for row in np.unique(self.rows[~(room[self.rows] >= 0)]).tolist():
                self._refute(row, bool(np.isfinite(seen[self.rows == row]).all()))
            targets = seen + 0.9 * room[self.rows] / np.bincount(self.rows)[self.rows]
            going = parts[~(self.bounds <= targets) & ~np.isin(self.rows, list(self.verdicts))]
            if not len(going):
                break
            cover = Cover(self.line, Limits(targets, seen, self.where), budget)
            if not self._learn(going, cover.run(going)):
                break
        bounds = iv.sum_by(iv.point(self.bounds), self.rows, size)[1]
        cells = np.bincount(self.rows, self.cells, size)
        for row in np.unique(self.rows).tolist():
            if bounds[row] < np.inf and bounds[row] <= self.claim.targets[row]:
                self.verdicts[row] = Verdict(float(bounds[row]), cells=int(cells[row]))
        return self.verdicts

    def _values(self, parts: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The parts in floating point, a few at a time, since each sees every parameter."""
        pieces = np.array_split(np.arange(len(parts)), 1 + len(parts) // 500)
        return np.concatenate([self.line.floats(parts[k], t[k], parts[k]) for k in pieces])

    def _learn(self, parts: np.ndarray, verdicts: list[Verdict]) -> bool:
        """Take in the parts' verdicts, and say whether any has a new place."""
        moved = False
        for part, verdict in zip(parts.tolist(), verdicts):
            self.bounds[part] = min(self.bounds[part], verdict.bound)
            self.cells[part] += verdict.cells
            if verdict.violation is not None:
                self.where[part], moved = verdict.violation, True
            if verdict.undefined is not None:
                self.where[part] = verdict.undefined
                self._refute(int(self.rows[part]), False)
        return moved

    def _refute(self, row: int, is_defined: bool) -> None:
        t = np.zeros(self.claim.region.dim)
        t[self.sides[self.rows == row]] = self.where[self.rows == row, 0]
        verdict = Verdict(np.inf, violation=t) if is_defined else Verdict(np.inf, undefined=t)
        self.verdicts.setdefault(row, verdict)
