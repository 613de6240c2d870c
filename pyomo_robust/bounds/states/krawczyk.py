"""Enclose the states y(t) of h(y, t) = 0 on a cell, with their derivatives.

Let ỹ + S d be the tangent at the cell's midpoint, and C ≈ h_y⁻¹. For each t in the cell, the map
e ↦ e - C h(ỹ + S d + e, t) sends the box |e| ≤ u into itself if z + E u < u, where z bounds
|C h| on the tangent and E bounds |I - C h_y| on a box around it. Then a solution exists there; it
is the only one in that box, since h_y is regular; and it is continuous in t.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic import jets
from pyomo_robust.bounds.expressions.coordinates import Coordinates
from pyomo_robust.bounds.expressions.terms import BlockSum
from pyomo_robust.bounds.states.contraction import Contraction
from pyomo_robust.bounds.states.newton import Newton

MAX_INFLATIONS = 6


@dataclass(frozen=True, eq=False)
class StateEquations:
    """The nonlinear state equations, in the variables of `coordinates` and then the states."""

    equations: BlockSum
    coordinates: Coordinates
    newton: Newton
    reference: np.ndarray

    @property
    def tangent_order(self) -> int:
        """The order of the expansion of h along a tangent: two where its terms may cancel."""
        cancels = any(block.is_centered for block in self.equations.blocks)
        return 2 if cancels and self.coordinates.dim <= 6 else 1

    def residuals(self, cells: np.ndarray, states: np.ndarray, order: int) -> np.ndarray:
        """The jets of h, from those of the states. Both have shape (2, cells, n, components)."""
        known = self.coordinates.jets(cells, order)
        variables = joined(known, states.transpose(0, 3, 2, 1))
        jet = self.equations.enclose_all(variables, self.coordinates.dim, order)
        jet[:, 1:] = np.where(iv.is_known(jet[:, 0]), jet[:, 1:], np.nan)
        return jet.transpose(0, 3, 2, 1)

    def jacobian(self, cells: np.ndarray, box: np.ndarray) -> np.ndarray:
        """h_y on the cells and a box of states, with shape (2, cells, n, n)."""
        size, known = self.equations.size, self.coordinates.box(cells)
        variables = np.concatenate([known, box.transpose(0, 2, 1)], axis=1)
        entries = self.equations.derivatives(variables, 1, np.arange(size))
        columns = entries.variables[0] - known.shape[1]
        own = columns >= 0
        flat = iv.sum_by(entries.values[:, :, own], (entries.rows * size + columns)[own], size**2)
        return flat.reshape(2, -1, size, size)


def joined(known: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The jets of the coordinates and then of the states, as `BlockSum` takes them."""
    return np.concatenate([jets.padded(known, states.shape[1]), states], axis=2)


@dataclass(frozen=True, eq=False)
class EnclosedStates:
    """The states on each cell. The intervals have shape (2, cells, n), and are NaN if not proved.

    They lie in `values`, at the midpoint in `middle`, and no other solution lies in `unique`.
    """

    cells: np.ndarray
    slopes: np.ndarray
    values: np.ndarray
    middle: np.ndarray
    unique: np.ndarray
    contraction: Contraction

    @property
    def proved(self) -> np.ndarray:
        """A mask of the cells on which the step succeeded."""
        return np.asarray(iv.is_known(self.values).all(axis=1))


def enclose(system: StateEquations, cells: np.ndarray, y: np.ndarray) -> EnclosedStates:
    """The step on `cells` (2, cells, dim), from approximate states y at their midpoints."""
    middle, radius = iv.center_radius(cells)
    C, S = system.newton.linearize(middle, y)
    sweep = iv.above(np.abs(S) @ radius[:, :, None], radius.shape[1])[:, :, 0]
    order = system.tangent_order if radius.any() else 1
    h, h_middle = _residuals_twice(system, cells, iv.around(y, sweep), iv.point(y), S, order)
    change = _change(h, h_middle, radius)
    on_tangent = iv.intersect(h[..., 0], iv.add(h_middle[..., 0], np.array([-change, change])))
    z = iv.magnitude(iv.matmul(C, np.stack([on_tangent, h_middle[..., 0]], axis=-1)))
    # Leave room for the rounding errors of a neighbour that solves for the same states.
    room = 16 * z[:, :, 1] + 1e-11 * np.abs(y) + 1e-30
    u, width, contraction = _inflate(system, cells, y, C, sweep, z, room)
    values = iv.around(y, iv.above(sweep + u[:, :, 0], 1))
    unique = np.where(iv.is_known(values), iv.around(y, iv.above(sweep + width, 1)), np.nan)
    return EnclosedStates(cells, S, values, iv.around(y, u[:, :, 1]), unique, contraction)


def _change(h: np.ndarray, h_middle: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """How far h can move from its value at the midpoint, by Taylor's theorem."""
    dim, radius = radius.shape[1], radius[:, None]
    sizes = iv.magnitude(h)
    change = (sizes[..., 1 : 1 + dim] * radius).sum(axis=2)
    if sizes.shape[2] > 1 + dim:
        rows, columns = jets.triangle(dim)
        areas = radius[..., rows] * radius[..., columns] * np.where(rows == columns, 0.5, 1.0)
        linear = (iv.magnitude(h_middle[..., 1 : 1 + dim]) * radius).sum(axis=2)
        change = np.fmin(change, linear + (sizes[..., 1 + dim :] * areas).sum(axis=2))
    return iv.above(change, sizes.shape[2] + 2)


def _inflate(
    system: StateEquations,
    cells: np.ndarray,
    y: np.ndarray,
    C: np.ndarray,
    sweep: np.ndarray,
    z: np.ndarray,
    room: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, Contraction]:
    """Widen the box around the tangent until it holds the u that it leads to."""
    width = 1.5 * z[:, :, 0] + 0.03 * sweep + 2 * room
    u, E, N = np.full(z.shape, np.nan), np.full(C.shape, np.nan), np.full(C.shape, np.nan)
    going = np.flatnonzero(np.isfinite(width).all(axis=1))
    for _ in range(MAX_INFLATIONS):
        if not len(going):
            break
        box = iv.around(y[going], iv.above(sweep[going] + width[going], 1))
        contraction = Contraction.of(system.jacobian(cells[:, going], box), C[going])
        found = contraction.amplify(z[going])
        needed = found[:, :, 0] + room[going]
        fits = (needed <= width[going]).all(axis=1)
        done = going[fits]
        u[done], E[done], N[done] = found[fits], contraction.E[fits], contraction.N[fits]
        again = ~fits & np.isfinite(needed).all(axis=1)
        going = going[again]
        width[going] = np.maximum(width[going], 1.5 * needed[again])
    return u, width, Contraction(C, E, N)


def _residuals_twice(
    system: StateEquations,
    cells: np.ndarray,
    values: np.ndarray,
    middle: np.ndarray,
    S: np.ndarray,
    order: int = 1,
) -> list[np.ndarray]:
    """The jets of h along the slopes S, on the cells and at their midpoints, in one batch."""
    both = np.concatenate([cells, iv.point(iv.center_radius(cells)[0])], axis=1)
    states = np.concatenate([_jet(values, iv.point(S)), _jet(middle, iv.point(S))], axis=1)
    return np.split(system.residuals(both, states, order), 2, axis=1)


def _jet(value: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    return np.concatenate([value[..., None], slopes], axis=-1)


def state_jets(
    system: StateEquations, found: EnclosedStates, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """The jets of the states on the cells, and to first order at their midpoints.

    By the implicit function theorem, y' = S - h_y⁻¹ (h_y S + h_t). And y'' = -h_y⁻¹ Q, where Q is
    the second derivative that h would have if y'' were zero.
    """
    S, solve = found.slopes, found.contraction.solve
    h, h_middle = _residuals_twice(system, found.cells, found.values, found.middle, S)
    corrections = np.split(solve(np.concatenate([h[..., 1:], h_middle[..., 1:]], axis=-1)), 2, -1)
    on_cells = _jet(found.values, iv.sub(iv.point(S), corrections[0]))
    at_middle = _jet(found.middle, iv.sub(iv.point(S), corrections[1]))
    if order == 2:
        Q = system.residuals(found.cells, on_cells, 2)[..., on_cells.shape[-1] :]
        on_cells = np.concatenate([on_cells, iv.neg(solve(Q))], axis=-1)
    return on_cells.transpose(0, 3, 2, 1), at_middle.transpose(0, 3, 2, 1)
