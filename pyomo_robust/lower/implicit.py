"""Rows that read states. Each distinct point costs one solve, which all rows there share."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from pyomo_robust.families.domain import Domain
from pyomo_robust.families.family import Family, Undefined
from pyomo_robust.families.realization import Realization
from pyomo_robust.families.size import check_points
from pyomo_robust.numerics.triplets import Triplets, sums

AFFORDABLE = 3e7  # operations, for the Hessians of all the cases that sit at a vertex
SECOND_ORDER = 100  # evaluations, that the second derivatives of a system cost


class Implicit:
    """Row `local[k]` at the point `piece[k]`, `t[k]`, whose states are in `realizations[k]`."""

    def __init__(
        self,
        family: Family,
        domain: Domain,
        local: np.ndarray,
        realizations: list[Realization],
        piece: np.ndarray,
        t: np.ndarray,
    ) -> None:
        self.family, self.domain, self.local, self.realizations = (
            family,
            domain,
            local,
            realizations,
        )
        self.piece, self.t = piece, t
        self.values = realizations[0].point.values
        self.x = self.values[family.x_slots]
        members: dict[Realization, list[int]] = {}
        for k, realization in enumerate(realizations):
            members.setdefault(realization, []).append(k)
        self.members = {realization: np.array(own) for realization, own in members.items()}
        self.H = self._gathered(lambda realization: realization.point.F)

    def _gathered(
        self, of_realization: Callable[[Realization], np.ndarray], width: tuple[int, ...] = ()
    ) -> np.ndarray:
        result = np.empty((len(self.local), *width))
        for realization, own in self.members.items():
            result[own] = of_realization(realization)[self.local[own]]
        return result

    def moved(self, x: np.ndarray, t: np.ndarray, strict: bool = False) -> "Implicit":
        """The same rows elsewhere, each with its states followed from where it is.

        Where they fail, H is NaN; or, if `strict`, `Undefined` is raised.
        """
        known = self.members if np.array_equal(x, self.x) else ()
        return reach(
            self.family, self.domain, self.local, self.realizations, x, self.piece, t, strict, known
        )

    def mixed(self, other: "Implicit", mask: np.ndarray) -> "Implicit":
        """The other's points where the mask is set, and else these."""
        return self.select([other], np.arange(len(mask)) + len(mask) * mask)

    def select(self, others: list["Implicit"], index: np.ndarray) -> "Implicit":
        """Some of the cases that this and the others have in turn."""
        parts = zip(*((each.local, each.piece, each.t) for each in (self, *others)))
        local, piece, t = (np.concatenate(part)[index] for part in parts)
        realizations = [
            realization for each in (self, *others) for realization in each.realizations
        ]
        return Implicit(self.family, self.domain, local, [realizations[k] for k in index], piece, t)

    @cached_property
    def gradient(self) -> tuple[Triplets, np.ndarray]:
        """H_x and H_t, with one row for each case."""
        n, inputs = len(self.x), self.family.system.inputs
        slopes = self._gathered(lambda realization: realization.gradient, inputs.shape)
        H_t = slopes[:, n:] @ self.domain.R if self.domain.dim else self.t
        return Triplets.of(slopes[:, :n]), H_t

    @cached_property
    def size(self) -> np.ndarray:
        """The size of the terms in each H."""
        return self._gathered(lambda realization: realization.sizes)

    @cached_property
    def magnitude(self) -> np.ndarray:
        """`size`, and that of the terms behind the states. It sets the rounding error of H."""
        return self.size + self._gathered(lambda realization: realization.behind)

    def curvature(self, wanted: np.ndarray, thrifty: bool = True) -> tuple[Triplets, Triplets]:
        """L_tx and H_tt of the cases in a mask. Case k has the rows from k · dim on.

        Each costs a product with all sensitivities. If that is too much, the cases at a vertex go
        without: there the worst case stays put for small steps.
        """
        system, R, n, dim = self.family.system, self.domain.R, len(self.x), self.t.shape[1]
        each = len(system.inputs) ** 2 * (len(system.state_slots) + len(system.inputs))
        is_costly = thrifty and wanted.sum() * (each + SECOND_ORDER * system.work) > AFFORDABLE
        if is_costly and not self.domain.given.is_curved:
            at_bound = (np.abs(self.t) == 1) | (self.gradient[1] == 0)
            wanted = wanted & ~(at_bound.all(axis=1) & self.t.any(axis=1))
        tx, tt = [], []
        wanted = wanted & np.isfinite(self.gradient[1]).all(axis=1)
        for k in np.flatnonzero(wanted).tolist():
            block = R.T @ self.realizations[k].hessian(int(self.local[k]))[n:]
            tx.append((k * dim, 0, Triplets.of(block[:, :n])))
            tt.append((k * dim, k * dim, Triplets.of(block[:, n:] @ R)))
        return Triplets.placed(tx, (self.t.size, n)), Triplets.placed(tt, (self.t.size,) * 2)

    def _by_realization(self, weights: np.ndarray) -> list[tuple[Realization, np.ndarray]]:
        rows, members = len(self.family.rows), self.members.items()
        return [(s, sums(self.local[k], weights[k], rows)) for s, k in members if weights[k].any()]

    def hessian(self, weights: np.ndarray) -> Triplets:
        """Σ weight · L_xx. The cases at one realization share one adjoint."""
        n = len(self.x)
        blocks = (
            realization.weighted_hessian(own)[:n, :n]
            for realization, own in self._by_realization(weights)
        )
        return Triplets.of(sum(blocks, np.zeros((n, n))))

    def states(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The slots and the values of the model's states that case k has solved."""
        slots = self.family.system.state_slots
        return slots, self.realizations[k].point.values[slots]

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        """The multipliers of the states' equations, summed over the realizations."""
        adjoints = (
            realization.point.adjoint(own) for realization, own in self._by_realization(weights)
        )
        return sum(adjoints, np.zeros(len(self.family.system.state_slots)))


def reach(
    family: Family,
    domain: Domain,
    local: np.ndarray,
    starts: list[Realization],
    x: np.ndarray,
    piece: np.ndarray,
    t: np.ndarray,
    strict: bool,
    known: Iterable[Realization] = (),
) -> Implicit:
    """Some rows at these points. The states come from a known realization, or else from a start."""
    found = {realization.params.tobytes(): realization for realization in known}
    failed: set[bytes] = set()
    W, realizations = domain.params(piece, t), []
    keys = [w.tobytes() for w in W]
    if strict:  # as the iteration is, which keeps the derivatives at all of these points
        check_points(family, len(set(keys)))
    for w, key, start in zip(W, keys, starts):
        if key not in found and key not in failed:
            try:
                found[key] = start.moved(x, w)
            except Undefined:
                if strict:
                    raise
                failed.add(key)
        realizations.append(found.get(key, start))
    result = Implicit(family, domain, local, realizations, piece, t)
    if failed:
        result.H[[key in failed for key in keys]] = np.nan
    return result
