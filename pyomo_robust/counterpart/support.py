"""The support function σ(a) = max aᵀt over a region, as columns and rows of a conic program.

On a product of balls and intervals, σ(a) = Σ ‖a[ball]‖₂ + Σ |a[k]|. By conic duality, each further
restriction ‖Mt + o‖ ≤ e + dᵀt brings multipliers with ‖v‖* ≤ ν, adds νe − oᵀv to σ, and changes a
to a + νd − Mᵀv. A region has an interior, so the least such bound is exact.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_robust.counterpart.restrictions import Restriction, restrictions
from pyomo_robust.geometry.region import Region
from pyomo_robust.status import time_left
from pyomo_robust.subsolvers.conic.program import (
    ONE,
    ConicProgram,
    Kind,
    Monomials,
    joined,
    terms_of,
)


class Slopes(NamedTuple):
    """In the vector a of program row `row[k]`, `coordinate[k]` has `factor[k] · x[column[k]]`.

    The coordinates of all regions are numbered through.
    """

    row: np.ndarray
    coordinate: np.ndarray
    column: np.ndarray
    factor: np.ndarray


def add_support(
    program: ConicProgram, slopes: Slopes, regions: Sequence[Region], inline: bool = False
) -> None:
    """Add σ(a) to each row that has slopes. The rows must be ones that are kept small.

    With `inline`, an entry c·x stands in its cone as c²x², and not as a column of its own.
    """
    starts = np.cumsum([0, *(region.dim for region in regions)])
    if not len(slopes.row):
        return
    support = _Support(program, int(starts[-1]))
    order = np.argsort(slopes.coordinate, kind="stable")
    ends = np.searchsorted(slopes.coordinate[order], starts)
    support.add_slopes(*slopes)
    for k, region in enumerate(regions):
        for ball in region.balls:
            support.ball[starts[k] + ball] = starts[k] + ball[0]
        if not region.is_simple:
            own = order[ends[k] : ends[k + 1]]
            support.dualise(region, starts[k], slopes.row[own], slopes.coordinate[own] - starts[k])
    support.finish(inline)


def _is_budget(cut: Restriction) -> bool:
    """Whether it reads Σ |mₖtₖ| ≤ 1."""
    lines = cut.matrix.row, cut.matrix.col
    is_diagonal = all(len(np.unique(line)) == cut.matrix.nnz for line in lines)
    return cut.order == 1 and is_diagonal and not cut.offset.any()


class _Support:
    """An entry is one coordinate of one row's a. Its key is row · size + coordinate."""

    def __init__(self, program: ConicProgram, size: int) -> None:
        self.program, self.size = program, size
        self.ball = np.full(size, -1)  # for each coordinate, a label of its ball
        self.slopes: list[Monomials] = []
        # For the coordinates under a budget Σ |mₖtₖ| ≤ 1: its label and |mₖ|.
        self.budget, self.weight = np.full(size, -1), np.zeros(size)

    def add_slopes(self, row: np.ndarray, coordinate: np.ndarray, *term: np.ndarray) -> None:
        self.slopes.append(terms_of(row * self.size + coordinate, *term))

    def dualise(self, region: Region, start: int, rows: np.ndarray, read: np.ndarray) -> None:
        """Give each row the multipliers of those restrictions that bear on what it reads."""
        cuts = restrictions(region)
        groups = [*(cut.coordinates for cut in cuts), *region.balls]
        if not cuts:
            return
        members = np.concatenate(groups)
        leaders = np.repeat([group[0] for group in groups], [len(group) for group in groups])
        links = sparse.csr_matrix((np.ones(len(members)), (leaders, members)), (region.dim,) * 2)
        part = connected_components(links, directed=False)[1]
        uses = np.bincount(members, minlength=region.dim)
        rows, parts = np.divmod(np.unique(rows * region.dim + part[read]), region.dim)
        for cut, group in zip(cuts, groups):
            time_left()
            if _is_budget(cut) and (uses[group] == 1).all():
                self.budget[start + group] = start + group[0]
                self.weight[start + cut.matrix.col] = abs(cut.matrix.data)
            else:
                self._multipliers(cut, start, rows[parts == part[group[0]]][:, None])

    def _multipliers(self, cut: Restriction, start: int, rows: np.ndarray) -> None:
        program, count, depth = self.program, len(rows), len(cut.offset)
        nu = program.add_columns("nu", count, lower=0)[:, None]
        v = program.add_columns("v", count * depth).reshape(count, depth)
        program.add(rows, nu, cut.level)
        program.add(rows, v, -cut.offset)
        sloped = np.flatnonzero(cut.slope)
        self.add_slopes(rows, start + sloped, nu, cut.slope[sloped])
        self.add_slopes(rows, start + cut.matrix.col, v[:, cut.matrix.row], -cut.matrix.data)
        if cut.order == 2 and depth > 1:
            cones = program.add_rows("cone", count, Kind.CONE)[:, None]
            program.add(cones, v, 1.0, v)
            program.add(cones, nu, -1.0, nu)
            return
        for sign in (1.0, -1.0):
            limits = program.add_rows("dual_norm", v.size, Kind.INEQUALITY).reshape(v.shape)
            program.add(limits, v, sign)
            program.add(limits, nu, -1.0)

    def finish(self, inline: bool) -> None:
        """Add the support function of the balls and intervals."""
        a = joined(self.slopes).merged()
        keys, entry = np.unique(a.row, return_inverse=True)
        a = a._replace(row=entry)
        rows, coordinates = np.divmod(keys, self.size)
        ball = self.ball[coordinates]
        labels = rows * self.size + np.where(ball < 0, coordinates, ball)
        _, group, counts = np.unique(labels, return_inverse=True, return_counts=True)
        alone = counts[group] == 1
        self._add_norms(a.where(~alone[entry]), group, rows, inline)
        targets = self._relieve(rows, coordinates)
        magnitudes = self._magnitudes(a.where(alone[entry]), len(keys))
        self.program.add(targets[magnitudes.row], magnitudes.first, magnitudes.factor)

    def _relieve(self, rows: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """The row to which each entry's |a| is added.

        Under a budget v can be eliminated: σ = ν + Σ pₖ, with pₖ ≥ |aₖ| − |mₖ| ν and p, ν ≥ 0.
        """
        program, under = self.program, np.flatnonzero(self.budget[coordinates] >= 0)
        keys = rows[under] * self.size + self.budget[coordinates[under]]
        budgets, which = np.unique(keys, return_inverse=True)
        nu = program.add_columns("nu", len(budgets), lower=0)
        p = program.add_columns("p", len(under), lower=0)
        targets = rows.copy()
        targets[under] = program.add_rows("budget", len(under), Kind.INEQUALITY)
        program.add(budgets // self.size, nu, 1.0)
        program.add(rows[under], p, 1.0)
        program.add(targets[under], p, -1.0)
        program.add(targets[under], nu[which], -self.weight[coordinates[under]])
        return targets

    def _magnitudes(self, a: Monomials, count: int) -> Monomials:
        """Terms that bound |a| for each entry. A new column is used only where the sign is open."""
        program = self.program
        ends = a.factor * program.lower[a.first], a.factor * program.upper[a.first]
        least = np.bincount(a.row, np.minimum(*ends), count)
        most = np.bincount(a.row, np.maximum(*ends), count)
        sign = np.where(least >= 0, 1.0, np.where(most <= 0, -1.0, 0.0))[a.row]
        single = np.bincount(a.row, minlength=count)[a.row] == 1
        # Every entry c·x shares one bound on |x|.
        shared, own = a.where((sign == 0) & single), a.where((sign == 0) & ~single)
        columns, column = np.unique(shared.first, return_inverse=True)
        entries, entry = np.unique(own.row, return_inverse=True)
        u = program.add_columns("u", len(columns) + len(entries), lower=0)
        for side in (1.0, -1.0):
            limits = program.add_rows("magnitude", len(u), Kind.INEQUALITY)
            program.add(limits[: len(columns)], columns, side)
            program.add(limits[len(columns) + entry], own.first, side * own.factor)
            program.add(limits, u, -1.0)
        known = a._replace(factor=sign * a.factor).where(sign != 0)
        bounded = terms_of(entries, u[len(columns) :], 1.0)
        return joined([known, terms_of(shared.row, u[column], abs(shared.factor)), bounded])

    def _add_norms(self, a: Monomials, group: np.ndarray, rows: np.ndarray, inline: bool) -> None:
        """Add ‖a‖₂ over each group of entries: a number, or s with z = a and ‖z‖² ≤ s²."""
        program, count = self.program, int(group.max(initial=0)) + 1
        target = np.zeros(count, dtype=int)
        target[group] = rows
        varies = np.bincount(group[a.row], a.first != ONE, count) > 0
        fixed, a = a.where(~varies[group[a.row]]), a.where(varies[group[a.row]])
        program.add(target, ONE, np.sqrt(np.bincount(group[fixed.row], fixed.factor**2, count)))
        direct = (np.bincount(a.row)[a.row] == 1) & (a.first != ONE) & inline
        squares, a = a.where(direct), a.where(~direct)
        entries, entry = np.unique(a.row, return_inverse=True)
        z = program.add_columns("z", len(entries))
        definitions = program.add_rows("slope", len(entries), Kind.EQUALITY)
        program.add(definitions, z, 1.0)
        program.add(definitions[entry], a.first, -a.factor)
        groups = np.flatnonzero(varies)
        s = program.add_columns("s", len(groups), lower=0)
        cones = program.add_rows("cone", len(groups), Kind.CONE)
        program.add(cones[groups.searchsorted(group[entries])], z, 1.0, z)
        own = cones[groups.searchsorted(group[squares.row])]
        program.add(own, squares.first, squares.factor**2, squares.first)
        program.add(cones, s, -1.0, s)
        program.add(target[groups], s, 1.0)
