"""The rows of a claim as functions of t alone, with the states eliminated."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic import jets
from pyomo_robust.bounds import budget as work
from pyomo_robust.bounds.cover.boundary import RegionConstraints, boundary_of
from pyomo_robust.bounds.cover.cells import Cells, cube, midpoints
from pyomo_robust.bounds.expressions.coordinates import Coordinates
from pyomo_robust.bounds.expressions.terms import BlockSum, Lookup
from pyomo_robust.bounds.states import branch as branches
from pyomo_robust.bounds.states import krawczyk
from pyomo_robust.geometry.region import Region


@dataclass(frozen=True, eq=False)
class ReducedRows:
    """`terms`, in the variables of `coordinates` and then the states of `branch`, if any."""

    terms: BlockSum
    coordinates: Coordinates
    region: Region
    branch: branches.Branch | None = None

    @property
    def boundary(self) -> RegionConstraints:
        """The constraints of the region."""
        return boundary_of(self.region)

    @property
    def order(self) -> int:
        """The order of the jets on a cell."""
        return jets.affordable_order(self.region.dim)

    def root(self, rows: np.ndarray) -> Cells:
        """Cells that cover the region, for each of these rows."""
        return Cells.covering(rows, self.branch.patches if self.branch else cube(self.region.dim))

    @cached_property
    def row_costs(self) -> np.ndarray:
        """The work of bounding each row on one cell, apart from the states."""
        region, dim = self.region, self.region.dim
        length = jets.components(dim, self.order)
        limits = len(region.balls) + len(region.b) + dim * len(region.norms)
        cuts = (limits + 2 * dim) * dim**2 / 10 + 50 if limits or region.convex else 0
        cuts += sum(convex.program.work for convex in region.convex) * length
        seeds = self.width * (1 + dim) / 4
        return (self.terms.operations + 10) * (length + 1 + dim) + seeds + cuts

    def fits(self, rows: np.ndarray) -> np.ndarray:
        """A mask of the rows whose first cells fit into memory."""
        patches = self.branch.patches.shape[1] if self.branch else 1
        entries = (len(self.coordinates.center) + patches * len(rows)) * self.region.dim
        return (self.row_costs[rows] <= work.LARGEST) & (entries <= work.LARGEST or self.is_tall)

    @property
    def is_tall(self) -> bool:
        """Whether a cell computes only the values that its row reads, and not all."""
        return self.branch is None and self.coordinates.is_tall

    @property
    def width(self) -> int:
        """The number of values that are computed for a cell or a point, whatever its row."""
        return 0 if self.is_tall else len(self.coordinates.center)

    def _jets(self, boxes: np.ndarray, order: int) -> np.ndarray | Lookup:
        if self.is_tall:
            return partial(self.coordinates.jets_of_pairs, boxes, order)
        return self.coordinates.jets(boxes, order)

    @cached_property
    def overhead(self) -> float:
        """The work of a batch, however small."""
        own = work.CALL * (self.terms.calls + 15)
        return own + (2 * branches.overhead(self.branch.system) if self.branch else 0)

    def ordered(self, cells: Cells) -> tuple[Cells, np.ndarray]:
        """The cells, with those that share their states side by side, and the work of each."""
        if self.branch is None:
            return cells, self.row_costs[cells.rows]
        _, group = _distinct(cells)
        order = np.argsort(group, kind="stable")
        each = branches.cost(self.branch.system, self.order)
        costs = np.zeros(len(cells))
        starts = np.flatnonzero(np.diff(group[order], prepend=-1))
        costs[starts] = each + np.bincount(group, self.row_costs[cells.rows])
        return cells[order], costs

    def ranges(self, cells: Cells, lenient: bool = False) -> np.ndarray:
        """The natural enclosure of each cell's row."""
        if self.branch is None:
            variables, index = self._jets(cells.box, 0), np.arange(len(cells))
        else:
            variables, _, index = self._with_states(self.branch, cells, 0)
        return self.terms.enclose(variables, cells.rows, index, lenient=lenient)[:, 0]

    def rough_ranges(self, cells: Cells) -> np.ndarray:
        """The same, but with the states' ranges on the whole patch, which cost nothing."""
        if self.branch is None:
            return self.ranges(cells)
        examples, index = _distinct(cells)
        states = self.branch.unique[:, cells.patches[examples]].transpose(0, 2, 1)[:, None]
        variables = krawczyk.joined(self.coordinates.jets(cells.box[:, examples], 0), states)
        return self.terms.enclose(variables, cells.rows, index)[:, 0]

    def expand(self, cells: Cells, where: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An anchor in each cell, the row's jet there, and its jet on the cell.

        The anchor is `where` if the cell holds it: at a maximiser, the expansion is exact. But
        states are expanded at the midpoint, which all rows share.
        """
        count, dim, anchors = len(cells), self.region.dim, midpoints(cells.box)
        is_small = count * jets.components(dim, self.order) <= work.CALL
        if self.branch is None:
            holds = ((cells.box[0] <= where) & (where <= cells.box[1])).all(axis=1)
            anchors[holds] = where[holds]
            both = self._jets(np.hstack([cells.box, iv.point(anchors)]), 1)
            index, shift = np.arange(count), count
        else:
            on, at, index = self._with_states(self.branch, cells, self.order)
            both, shift = np.concatenate([on, jets.padded(at, on.shape[1])], axis=3), on.shape[3]
        if not is_small:
            at = self.terms.enclose(both, cells.rows, index + shift, dim, 1)
            return anchors, at, self.terms.enclose(both, cells.rows, index, dim, self.order)
        # On a small batch, one pass is cheaper than two.
        rows, index = np.tile(cells.rows, 2), np.concatenate([index, index + shift])
        found = self.terms.enclose(both, rows, index, dim, self.order)
        return anchors, found[:, : 1 + dim, count:], found[:, :, :count]

    def _with_states(
        self, branch: branches.Branch, cells: Cells, order: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All variables on each distinct cell and at its midpoint, and each cell's number."""
        examples, index = _distinct(cells)
        box, patch = cells.box[:, examples], cells.patches[examples]
        t = midpoints(box)
        found = krawczyk.enclose(branch.system, box, branch.solve(patch, t))
        if order:
            on, at = krawczyk.state_jets(branch.system, found, order)
        else:
            on, at = (x.transpose(0, 2, 1)[:, None].copy() for x in (found.values, found.middle))
        # Where the step failed or left the branch, the patch still bounds the values.
        astray = ~(found.proved & branch.holds(patch, found.middle))
        on[..., astray] = at[..., astray] = np.nan
        on[:, 0] = iv.intersect(on[:, 0], branch.unique[:, patch].transpose(0, 2, 1))
        on = krawczyk.joined(self.coordinates.jets(box, order), on)
        return on, krawczyk.joined(self.coordinates.jets(iv.point(t), order), at), index

    def floats(self, rows: np.ndarray, t: np.ndarray, patches: np.ndarray) -> np.ndarray:
        """Row `rows[p]` at `t[p]` in floating point.

        The states are known to exist, so where Newton's method misses them the result is not NaN,
        but lower than any other.
        """
        if self.is_tall:
            return self.terms.floats(partial(self.coordinates.at_pairs, t), rows)
        variables = self.coordinates.at(t)
        if self.branch is None:
            return self.terms.floats(variables, rows)
        _, examples, index = np.unique(t, axis=0, return_index=True, return_inverse=True)
        y = np.empty((len(examples), self.branch.states.shape[1]))
        for chunk in work.chunks(np.full(len(y), branches.cost(self.branch.system, 0))):
            y[chunk] = self.branch.solve(patches[examples[chunk]], t[examples[chunk]])
        y = y[index.ravel()]
        values = self.terms.floats(np.vstack([variables, y.T]), rows)
        return np.where(self.branch.holds(patches, iv.point(y)), values, -np.finfo(float).max)


def _distinct(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The place of one cell for each different box, and the number of each cell's box."""
    keys = np.hstack([cells.patches[:, None], *cells.box])
    order = np.lexsort(keys.T)
    is_new = np.append(True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1))
    index = np.empty(len(order), dtype=int)
    index[order] = is_new.cumsum() - 1
    return order[is_new], index
