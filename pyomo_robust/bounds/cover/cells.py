"""Cells: boxes in the unit coordinates, each for one row of a claim."""

from dataclasses import dataclass, replace

import numpy as np

# A side this short is not split: a few more halvings would exhaust the doubles near ±1.
RESOLUTION = 2.0**-50


@dataclass(frozen=True, eq=False)
class Cells:
    """Cell p is the interval `box[:, p]`, on which row `rows[p]` is at most `bounds[p]`.

    With states, it lies within patch number `patches[p]` of their branch.
    """

    rows: np.ndarray
    box: np.ndarray
    bounds: np.ndarray
    patches: np.ndarray

    @classmethod
    def covering(cls, rows: np.ndarray, patches: np.ndarray) -> "Cells":
        """A cell for each of these rows on each of these boxes."""
        index, row = np.divmod(np.arange(patches.shape[1] * len(rows)), len(rows))
        return cls(rows[row], patches[:, index], np.full(len(row), np.inf), index)

    @classmethod
    def joined(cls, parts: list["Cells"]) -> "Cells":
        """Several sets of cells as one."""
        rows, bounds, patches = map(np.hstack, zip(*((p.rows, p.bounds, p.patches) for p in parts)))
        return cls(rows, np.hstack([part.box for part in parts]), bounds, patches)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: np.ndarray | slice) -> "Cells":
        return Cells(self.rows[index], self.box[:, index], self.bounds[index], self.patches[index])

    @property
    def widths(self) -> np.ndarray:
        """The length of each side."""
        return self.box[1] - self.box[0]

    @property
    def splittable(self) -> np.ndarray:
        """A mask of the cells that can still be split."""
        return self.widths.max(axis=1, initial=0.0) > RESOLUTION

    def split(self, scores: np.ndarray, halvings: int) -> "Cells":
        """Halve each cell up to this many times, each time across the side of highest score.

        A score estimates the error of second order that is due to that side.
        """
        widths, index = self.widths, np.arange(len(self))
        scores = np.where(widths > RESOLUTION, scores + 1e-250 * widths**2, 0.0)
        bits = np.zeros(widths.shape, dtype=int)
        for _ in range(halvings):
            side = scores.argmax(axis=1)
            bits[index, side] += scores[index, side] > 0
            scores[index, side] *= 0.25 * (
                widths[index, side] > RESOLUTION * 2 ** bits[index, side]
            )
        counts = 1 << bits.sum(axis=1)
        parents = index.repeat(counts)
        # The binary digits of a child's number say which part of each side it has.
        number = np.arange(len(parents)) - (counts.cumsum() - counts)[parents]
        parts = (1 << bits)[parents]
        part = (number[:, None] >> (bits.cumsum(axis=1) - bits)[parents]) % parts
        children, edges = self[parents], np.array([part, part + 1])
        lower, upper = children.box
        box = np.where(edges == parts, upper, lower + widths[parents] * (edges / parts))
        return replace(children, box=box)

    def best(self, scores: np.ndarray, count: int) -> np.ndarray:
        """The places of up to `count` cells of each row, highest score first; NaN is highest."""
        order = np.lexsort((np.where(np.isnan(scores), -np.inf, -scores), self.rows))
        rows = self.rows[order]
        return order[np.arange(len(rows)) - rows.searchsorted(rows) < count]


def cube(dim: int) -> np.ndarray:
    """The one box [-1, 1]^dim."""
    return np.array([-np.ones((1, dim)), np.ones((1, dim))])


def midpoints(box: np.ndarray) -> np.ndarray:
    """The centre of each box."""
    return 0.5 * box[0] + 0.5 * box[1]
