"""Rows without states, each at a point of its own. One call evaluates them all, sparsely."""

from functools import cached_property
from typing import TypeVar

import numpy as np

from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.evaluation.states import finite
from pyomo_robust.families.copies import Copies, with_copies
from pyomo_robust.families.domain import Domain
from pyomo_robust.families.family import Family
from pyomo_robust.families.realization import term_sizes
from pyomo_robust.numerics.triplets import Triplets, positions, runs, sums

LAYOUTS_KEPT = 12
Kind = TypeVar("Kind", bound="Layout")


class Layout:
    """What stays the same from point to point. The parameters' copies are `centers + M t`."""

    def __init__(self, domain: Domain, copies: Copies, count: int) -> None:
        self.domain, self.copies, matrix, dim = domain, copies, domain.matrix, domain.region.dim
        entries, copy = runs(matrix.indptr[copies.param], np.diff(matrix.indptr)[copies.param])
        columns = copies.owner[copy] * dim + matrix.indices[entries]
        self.M = Triplets(copy, columns, matrix.data[entries], (len(copies.param), count * dim))
        self.bounds = domain.lower[copies.param], domain.upper[copies.param]

    @classmethod
    def kept(cls: type[Kind], family: Family, domain: Domain, local: np.ndarray) -> Kind:
        """The layout of some rows. The last few are kept with their family."""
        layouts, key = family.cache.setdefault("layouts", {}), (id(domain), local.tobytes())
        layouts[key] = layout = layouts.pop(key, None) or cls(family, domain, local)  # type: ignore[arg-type]
        if len(layouts) > LAYOUTS_KEPT:
            del layouts[next(iter(layouts))]
        return layout

    def params(self, piece: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The values of the copies."""
        w = self.domain.centers[piece[self.copies.owner], self.copies.param]
        if not self.domain.dim:
            return w
        return np.minimum(np.maximum(w + self.M @ t.ravel(), self.bounds[0]), self.bounds[1])

    @cached_property
    def chain(self) -> np.ndarray:
        return self.M.operator()


class _Layout(Layout):
    """Where each derivative of some rows belongs. The unknowns are x, and then the copies."""

    def __init__(self, family: Family, domain: Domain, local: np.ndarray) -> None:
        size = family.system.size
        copies = with_copies(family.system.functions.program, local, family.params, size)
        super().__init__(domain, copies, len(local))
        self.functions, self.n = Functions(copies.program), len(family.x_slots)
        w = size + np.arange(len(copies.param))
        self.unknown = positions(np.append(family.x_slots, w), size + len(w))
        self.rows, self.slots = self.functions.jacobian_pattern()
        unknown = self.unknown[self.slots]
        self.by_w = np.flatnonzero(unknown >= self.n)
        self.by_x = np.flatnonzero((unknown >= 0) & (unknown < self.n))
        self.copy = unknown[self.by_w] - self.n
        width = max(self.n, 1)
        keys = self.rows[self.by_x] * width + unknown[self.by_x]
        keys, self.entry = np.unique(keys, return_inverse=True)
        self.L_x = Triplets(keys // width, keys % width, np.zeros(len(keys)), (len(local), self.n))

    @cached_property
    def second(self) -> dict[str, tuple[np.ndarray, np.ndarray, Triplets]]:
        """For each block of the Hessian: its entries, their rows, and their places."""
        rows, first, second = self.functions.hessian_pattern()
        unknowns, count = (self.unknown[first], self.unknown[second]), len(self.copies.param)
        blocks = {}
        for name in ("xx", "wx", "ww"):
            (top, height), (left, width) = (
                (0, self.n) if k == "x" else (self.n, count) for k in name
            )
            i, j = unknowns[0] - top, unknowns[1] - left
            own = np.flatnonzero((i >= 0) & (i < height) & (j >= 0) & (j < width))
            blocks[name] = own, rows[own], Triplets(i[own], j[own], np.zeros(0), (height, width))
        return blocks


class Explicit:
    """Row `local[k]` at the point `piece[k]`, `t[k]`. `values` has the decisions."""

    def __init__(
        self,
        family: Family,
        domain: Domain,
        local: np.ndarray,
        values: np.ndarray,
        piece: np.ndarray,
        t: np.ndarray,
    ) -> None:
        self.family, self.domain, self.local, self.values = family, domain, local, values
        self.piece, self.t, self.x = piece, t, values[family.x_slots]
        self._layout = layout = _Layout.kept(family, domain, local)
        self._all = np.concatenate([values, layout.params(piece, t)])
        self.H = layout.functions(self._all)

    def moved(self, x: np.ndarray, t: np.ndarray, strict: bool = False) -> "Explicit":
        """The same rows elsewhere. H is NaN where it is undefined."""
        values = self.values
        if x is not self.x:
            values = values.copy()
            values[self.family.x_slots] = x
        return Explicit(self.family, self.domain, self.local, values, self.piece, t)

    def mixed(self, other: "Explicit", mask: np.ndarray) -> "Explicit":
        """The other's points where the mask is set, and else these."""
        return self.moved(self.x, np.where(mask[:, None], other.t, self.t))

    def select(self, others: list["Explicit"], index: np.ndarray) -> "Explicit":
        """Some of the cases that this and the others have in turn."""
        parts = zip(*((each.local, each.piece, each.t) for each in (self, *others)))
        local, piece, t = (np.concatenate(part)[index] for part in parts)
        return Explicit(self.family, self.domain, local, self.values, piece, t)

    @cached_property
    def _first(self) -> np.ndarray:
        return self._layout.functions.jacobian(self._all)

    @cached_property
    def _second(self) -> np.ndarray:
        return finite(self._layout.functions.hessian(self._all))

    @cached_property
    def gradient(self) -> tuple[Triplets, np.ndarray]:
        """H_x and H_t, with one row for each case."""
        layout, entries = self._layout, self._first
        H_x = layout.L_x.holding(sums(layout.entry, entries[layout.by_x], len(layout.L_x.rows)))
        if not self.domain.dim:
            return H_x, self.t
        H_w = sums(layout.copy, entries[layout.by_w], layout.M.shape[0])
        return H_x, (layout.M.T @ H_w).reshape(self.t.shape)

    @cached_property
    def size(self) -> np.ndarray:
        """The size of the terms in each H."""
        layout, count = self._layout, len(self.H)
        terms = finite(np.abs(self._first * self._all[layout.slots]))
        of_params = sums(layout.rows[layout.by_w], terms[layout.by_w], count)
        terms[layout.by_w] = 0.0
        return term_sizes(self.H, of_params, sums(layout.rows, terms, count))

    @property
    def magnitude(self) -> np.ndarray:
        """What sets the rounding error of H."""
        return self.size

    def _block(self, name: str, weights: np.ndarray) -> Triplets:
        entries, rows, places = self._layout.second[name]
        return places.holding(self._second[entries] * weights[rows] if len(rows) else np.zeros(0))

    def curvature(self, wanted: np.ndarray, thrifty: bool = True) -> tuple[Triplets, Triplets]:
        """L_tx and H_tt of the cases in a mask. Case k has the rows from k · dim on."""
        M, wx, ww = self._layout.chain, self._block("wx", wanted), self._block("ww", wanted)
        size = self.t.size
        return (
            Triplets.of(M.T @ wx.operator()) if len(wx.data) else Triplets.zeros(size, len(self.x)),
            Triplets.of(M.T @ ww.operator() @ M) if len(ww.data) else Triplets.zeros(size, size),
        )

    def hessian(self, weights: np.ndarray) -> Triplets:
        """Σ weight · L_xx."""
        return self._block("xx", weights)

    def states(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The slots and the values of the model's states that case k has solved."""
        return self.local[:0], np.zeros(0)

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        """The multipliers of the equations of the family's states."""
        return np.zeros(0)
