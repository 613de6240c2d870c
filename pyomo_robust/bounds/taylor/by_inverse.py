"""Theorem 1 of docs/proof.md: the tube of any system whose Jacobian can be inverted.

Let X ≈ J⁻¹ at the patch's centre, and G = C X B. The error σ of the inputs satisfies
σ = -G (r + Δ σ) up to rounding, where r is the tail of the elements and Δ is how far their slopes
are from those at the centre. Errors come in two columns: the part that is the same all over the
patch, which is rounding, and the part that shrinks as |τ|².
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic.matrices import IntervalMatrix
from pyomo_robust.arithmetic.monomials import MANY_PRODUCTS
from pyomo_robust.arithmetic.taylor import TaylorModel
from pyomo_robust.bounds.budget import CALL, Budget
from pyomo_robust.bounds.taylor.adjoint import Adjoints
from pyomo_robust.bounds.taylor.equations import Equations
from pyomo_robust.bounds.taylor.expansion import FLOP, Expansion, Residuals, slope_order
from pyomo_robust.bounds.taylor.tube import MAX_INFLATIONS, Enclosure, least_room

MAX_ENTRIES = 25_000_000  # of any dense matrix
MAX_SWEEPS = 250
GROWTH = 1.002  # of each sweep, so that the radius ends strictly above what it leads to
HOPELESS = 1e4  # a radius this many times the room will not settle
SKETCH_ROOM = 1.7  # times the radius that the first terms of the slopes lead to
THIN = 0.02  # of how far the inputs move


def work(equations: Equations, rows: int = 0) -> float:
    """The work of the dense matrices; infinite if they are too large."""
    size, inputs = equations.size, equations.C.shape[0]
    if max(size, inputs, rows) * max(size, equations.coupled) > MAX_ENTRIES:
        return np.inf
    entries = size**2 + (size + inputs + rows) * equations.coupled
    return 2 * FLOP * size**3 + entries + 15 * CALL


class _Change:
    """|Δ| ≤ |Σ τ_i linear_i| + rest, for each slope."""

    def __init__(self, equations: Equations, delta: TaylorModel) -> None:
        space, (elements, self.inputs) = delta.space, equations.elements.pattern
        linear = delta.coefficients[:, space.blocks[1] if space.order else slice(0)]
        peaks = delta.peaks()
        rest = iv.above(peaks[0] + peaks[2:].sum(axis=0) + delta.error, space.order + 2)
        whole = iv.magnitude(delta.range)
        by_range = ~(rest + delta.norms[1:2].sum(axis=0) <= 2 * whole)
        parts = np.column_stack([rest, np.abs(linear)])
        parts[by_range], parts[by_range, 0] = 0.0, whole[by_range]
        starts = elements.searchsorted(np.arange(equations.elements.size + 1))
        entries = np.ones(len(elements)), np.arange(len(elements)), starts
        self.total = sparse.csr_array(entries, shape=(len(starts) - 1, len(elements)))
        self.parts, self.whole, self.is_ball = parts, whole, space.is_ball
        self.steps = int(np.diff(starts).max(initial=0)) + space.dim + 4

    def bound(self, radius: np.ndarray) -> np.ndarray:
        """|Δ σ| for each element, if |σ| ≤ radius."""
        return iv.above(self.total @ (self.whole * radius[self.inputs]), self.steps)

    def through(self, gains: np.ndarray | sparse.csr_array, radii: np.ndarray) -> np.ndarray:
        """|M Δ σ| for |M| ≤ gains on the first elements, and for |σ| ≤ each column of radii."""
        parts = self.parts if self.is_ball else self.parts.sum(axis=1, keepdims=True)
        loads = parts[:, None] * radii[self.inputs, :, None]
        loads = self.total @ loads.reshape(len(loads), radii.shape[1] * parts.shape[1])
        sums = (gains @ loads[: gains.shape[1]]).reshape(-1, radii.shape[1], parts.shape[1])
        linear = np.hypot.reduce(sums[..., 1:], axis=2, initial=0.0)
        return iv.above(sums[..., 0] + linear, gains.shape[1] + 4 * self.steps)


class ByInverse:
    """The dense matrices of one expansion, which serve it at every order."""

    def __init__(self, expansion: Expansion, budget: Budget) -> None:
        self.expansion, self.equations = expansion, (equations := expansion.equations)
        budget.require(work(equations))
        self.slopes, X = iv.point(expansion.center.slopes), expansion.center.factors.inverse()
        J = equations.jacobian(equations.h, self.slopes).T
        self.X_size, self.steps = np.abs(X), equations.size + equations.coupled + 8
        # E ≥ |I - X J|
        self.E = np.abs(np.eye(len(X)) - (J.middle @ X.T).T) + (J.error @ self.X_size.T).T
        self.B = equations.h.nonlinear.take_columns(np.arange(equations.coupled))
        self.XB = np.ascontiguousarray((self.B.T.middle @ X.T).T)
        self.G = equations.C_y.middle @ self.XB
        self.G_size = np.abs(self.G)
        self.is_too_wide = False  # even a thin tube fails, so no order will do on this patch

    def _times(self, sizes: np.ndarray, x: np.ndarray) -> np.ndarray:
        return iv.above(sizes @ x, self.steps)

    def least_errors(self, found: Residuals, rows: np.ndarray) -> np.ndarray:
        """What the elements' tails alone do to the rows. `enclose` finds more than this."""
        return np.abs(self._weights(rows)[0]) @ found.elements.tail[: self.equations.coupled]

    def _weights(self, rows: np.ndarray) -> tuple[np.ndarray, IntervalMatrix]:
        """The rows' total derivatives by the equations' elements, and those by the states."""
        F = self.equations.F.take(rows)
        F_y = self.equations.jacobian(F, self.slopes)
        direct = F.nonlinear.take_columns(np.arange(self.equations.coupled))
        return direct.middle.toarray() - F_y.middle @ self.XB, F_y

    def enclose(
        self, found: Residuals, rows: np.ndarray, enough: np.ndarray, budget: Budget
    ) -> Enclosure | None:
        """The enclosure, if the theorem holds. An error below `enough` is not improved on."""
        equations, inputs, r = self.equations, found.inputs, found.elements.tail
        from_tails = self._times(self.G_size, r[: equations.coupled])
        from_rounding = equations.C_y.size @ (self.X_size @ found.imbalance)
        least = least_room(inputs)
        room = self._likely_room(inputs, np.column_stack([from_rounding, from_tails]), budget)
        room += least
        for _ in range(MAX_INFLATIONS):
            if not np.isfinite(room).all():
                return None
            slopes = self.expansion.slopes(inputs, room, slope_order(inputs.space.order), budget)
            delta = slopes.shifted(-self.slopes)
            change = _Change(equations, delta)
            load = r + change.bound(room)
            whole, small = self._rounding(found.imbalance, load[: equations.coupled])
            flat = equations.C_y.size @ small + equations.C_y.error @ whole
            sources = np.column_stack([iv.above(flat, 2), from_tails])
            radii = self._settle(sources, change, room, budget)
            radius = iv.above(radii.sum(axis=1), 1)
            if (radius < room).all():
                break
            is_thin = (room <= THIN * inputs.spread() + 2 * least)[equations.deciding].all()
            self.is_too_wide = bool(is_thin and np.isnan(radius).any())
            room = np.maximum(room, 1.3 * radius + least)
        else:
            return None
        budget.require(
            4 * FLOP * len(rows) * equations.coupled * (100 + delta.space.dim) + 15 * CALL
        )
        b, (weights, F_y) = equations.F.nonlinear.take_rows(rows), self._weights(rows)
        coupled = np.arange(equations.coupled)
        sizes = np.abs(weights) * (1 + iv.EPS)
        # What only rows read, and rounding, come on top of what passes through the states.
        own = _only(b, b.columns >= equations.coupled).size
        errors = change.through(own, radii)
        errors[:, 0] += found.rows.noise + F_y.size @ small + F_y.error @ whole + b.error @ load
        errors[:, 1] += own @ r
        passed = change.through(sizes, radii)
        passed[:, 1] += self._times(sizes, r[coupled])
        total = (errors + passed).sum(axis=1)
        if hard := self._worth_an_adjoint(total, enough, delta):
            pattern = np.array(equations.elements.pattern)
            count = pattern[0].searchsorted(len(coupled))
            adjoints = Adjoints(
                self.G, delta[:count], pattern[:, :count], r[coupled], sources[:, 0], radii
            )
            for k, better in zip(hard, adjoints.errors(weights[hard], budget)):
                passed[k] = better if better.sum() < passed[k].sum() else passed[k]
        flat, tail = iv.above(errors + passed, 8).T
        is_defined = iv.is_known(found.rows.range)
        model = TaylorModel.of(
            inputs.space, found.rows.coefficients, flat, np.where(is_defined, tail, np.nan)
        )
        blame = (np.pad(sizes, [(0, 0), (0, len(r) - len(coupled))]) + own) * r
        tube = self.expansion.tube(found, radius, room)
        return Enclosure(tube, model, found.is_smooth, blame)

    def _likely_room(self, inputs: TaylorModel, sources: np.ndarray, budget: Budget) -> np.ndarray:
        """A guess. Where the slopes are costly, a sketch of them saves a second try."""
        room = 3 * sources.sum(axis=1)
        if inputs.space.of_order(slope_order(inputs.space.order)).products < MANY_PRODUCTS:
            return room
        sketch = self.equations.elements.evaluate(inputs.cut(2), budget, True, is_final=False)
        delta = TaylorModel.of(sketch.models.space, sketch.models.coefficients)
        change = _Change(self.equations, delta.shifted(-self.slopes))
        radius = self._settle(sources + iv.TINY, change, room + least_room(inputs), budget)
        return SKETCH_ROOM * radius.sum(axis=1) if np.isfinite(radius).all() else room

    def _rounding(self, imbalance: np.ndarray, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A bound on the states' error, and on the part of it that -X B (r + Δ σ) leaves out."""
        crude = self._times(self.X_size, iv.above(imbalance + self.B.size @ load, 1))
        whole = 2 * crude
        for _ in range(MAX_INFLATIONS):
            leak = self._times(self.E, whole)
            if (iv.above(crude + leak, 1) < whole).all():
                direct = self._times(self.X_size, iv.above(imbalance + self.B.error @ load, 1))
                return whole, iv.above(direct + leak + iv.allowance(crude, self.steps), 2)
            whole = 2 * (crude + leak)
        return whole * np.nan, whole * np.nan

    def _settle(
        self, sources: np.ndarray, change: _Change, room: np.ndarray, budget: Budget
    ) -> np.ndarray:
        """Radii u with sources + |G Δ| u < u, or NaN."""
        radii = sources * GROWTH
        each = 4 * FLOP * self.G.size * (10 + change.parts.shape[1]) + 2 * CALL
        for _ in range(MAX_SWEEPS):
            budget.require(each)
            image = iv.above(sources + change.through(self.G_size, radii), 1)
            if (image < radii).all():
                return image
            if not (image[:, 1] <= HOPELESS * room).all():
                break
            radii = image * GROWTH
        return radii * np.nan

    def _worth_an_adjoint(
        self, errors: np.ndarray, enough: np.ndarray, delta: TaylorModel
    ) -> list[int]:
        """Where the next order would cost several times more, and only for a few rows."""
        space = delta.space
        rows = np.flatnonzero(errors > enough)
        is_costly = space.order > 1 and space.dim > 4 and len(delta)
        return rows[np.argsort(-(errors / enough)[rows])][:8].tolist() if is_costly else []


def _only(matrix: IntervalMatrix, keep: np.ndarray) -> IntervalMatrix:
    rows, columns, values = matrix.rows[keep], matrix.columns[keep], matrix.values[:, keep]
    return replace(matrix, rows=rows, columns=columns, values=values)
