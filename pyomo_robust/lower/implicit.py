"""Rows that read states. Each distinct point costs one solve, which all rows there share."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.system import Point
from pyomo_robust.lower.domain import Domain
from pyomo_robust.lower.explicit import term_sizes
from pyomo_robust.lower.family import Family, Undefined
from pyomo_robust.numerics.triplets import Triplets, sums
from pyomo_robust.status import time_left

AFFORDABLE = 3e7  # operations, for the Hessians of all the cases that sit at a vertex


class Site:
    """All rows of a family at one point, with solved states, and what is worked out there."""

    def __init__(self, family: Family, point: Point) -> None:
        self.family, self.point = family, point
        self.x, self.params = point.values[family.x_slots], point.values[family.params]
        self._hessians: dict[int, np.ndarray] = {}

    def moved(self, x: np.ndarray, params: np.ndarray) -> "Site":
        """Another site, with the states followed from this one. Raises `Undefined`."""
        if np.array_equal(x, self.x) and np.array_equal(params, self.params):
            return self
        time_left()
        try:
            return Site(self.family, self.point.moved(np.concatenate([x, params])))
        except EvaluationError as error:
            family, values = self.family, self.point.values.copy()
            values[family.x_slots] = x
            assert family.level  # rows with states are never folded
            where = family.levels.users_params(family.level, values, params)
            raise Undefined(family.rows[0], where, error, in_states=True) from None

    def middle(self, domain: Domain, piece: int = 0) -> "Site":
        """The site well inside a domain, or at one of its single points."""
        return self.moved(self.x, domain.params(np.array([piece]), domain.middle()[1])[0])

    def inputs(self, params: np.ndarray) -> np.ndarray:
        """Rows of the system's inputs, for rows of parameter values."""
        return np.hstack([np.broadcast_to(self.x, (len(params), len(self.x))), params])

    def sample(
        self, params: np.ndarray, tolerance: float = 1e-9, glancing: bool = False
    ) -> np.ndarray:
        """The rows' values at each row of parameter values; NaN where there is none."""
        look = self.point.glance if glancing else self.point.sample
        return look(self.inputs(params), tolerance)

    @cached_property
    def gradient(self) -> np.ndarray:
        """Of all rows, in the decisions and the parameters; NaN if the equations are singular."""
        time_left()
        try:
            return self.point.gradient
        except EvaluationError:
            return np.full((len(self.point.F), len(self.point.system.inputs)), np.nan)

    def hessian(self, local: int) -> np.ndarray:
        """Of one row, in the decisions and the parameters."""
        if local not in self._hessians:
            self._hessians[local] = self._weighted((np.arange(len(self.point.F)) == local) * 1.0)
        return self._hessians[local]

    def weighted_hessian(self, weights: np.ndarray) -> np.ndarray:
        used = np.flatnonzero(weights).tolist()
        if all(local in self._hessians for local in used):
            return np.asarray(sum(weights[local] * self._hessians[local] for local in used))
        return self._weighted(weights)

    def _weighted(self, weights: np.ndarray) -> np.ndarray:
        time_left()
        hessian = self.point.hessian(weights)
        return np.where(np.isfinite(hessian), hessian, 0.0)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The size of the terms in each row."""
        point, system = self.point, self.point.system
        terms = np.abs(point.F_entries * point.values[system.read])
        terms[~np.isfinite(terms)] = 0.0
        is_param = np.zeros(system.size, dtype=bool)
        is_param[self.family.params] = True
        shares = (terms * mask[system.read] for mask in (is_param, ~is_param))
        return term_sizes(point.F, *(sums(system.rows, each, len(point.F)) for each in shares))

    @cached_property
    def behind(self) -> np.ndarray:
        """How far each row moves if the equations are off by the size of their terms."""
        point, system = self.point, self.point.system
        if not system.states:
            return np.zeros(len(point.F))
        terms = point.equation_terms
        # Errors of one sign may cancel, so a second pattern of signs is tried too.
        signs = np.sign(np.sin(1.0 + np.arange(len(terms)) ** 2))
        moves = np.zeros(system.size)
        with suppress(EvaluationError):
            errors = point.lu.solve(np.column_stack([terms, signs * terms]))
            moves[system.state_slots] = np.abs(errors).max(axis=1)
        sizes = np.abs(point.F_entries) * moves[system.read]
        return sums(system.rows, np.where(np.isfinite(sizes), sizes, 0.0), len(point.F))


class Implicit:
    """Row `local[k]` at the point `piece[k]`, `t[k]`, whose states are in `sites[k]`."""

    def __init__(
        self,
        family: Family,
        domain: Domain,
        local: np.ndarray,
        sites: list[Site],
        piece: np.ndarray,
        t: np.ndarray,
    ) -> None:
        self.family, self.domain, self.local, self.sites = family, domain, local, sites
        self.piece, self.t = piece, t
        self.values = sites[0].point.values
        self.x = self.values[family.x_slots]
        members: dict[Site, list[int]] = {}
        for k, site in enumerate(sites):
            members.setdefault(site, []).append(k)
        self.members = {site: np.array(own) for site, own in members.items()}
        self.H = self._gathered(lambda site: site.point.F)

    def _gathered(
        self, of_site: Callable[[Site], np.ndarray], width: tuple[int, ...] = ()
    ) -> np.ndarray:
        result = np.empty((len(self.local), *width))
        for site, own in self.members.items():
            result[own] = of_site(site)[self.local[own]]
        return result

    def moved(self, x: np.ndarray, t: np.ndarray, strict: bool = False) -> "Implicit":
        """The same rows elsewhere, each with its states followed from where it is.

        Where they fail, H is NaN; or, if `strict`, `Undefined` is raised.
        """
        known = self.members if np.array_equal(x, self.x) else ()
        return reach(
            self.family, self.domain, self.local, self.sites, x, self.piece, t, strict, known
        )

    def mixed(self, other: "Implicit", mask: np.ndarray) -> "Implicit":
        """The other's points where the mask is set, and else these."""
        return self.select([other], np.arange(len(mask)) + len(mask) * mask)

    def select(self, others: list["Implicit"], index: np.ndarray) -> "Implicit":
        """Some of the cases that this and the others have in turn."""
        parts = zip(*((each.local, each.piece, each.t) for each in (self, *others)))
        local, piece, t = (np.concatenate(part)[index] for part in parts)
        sites = [site for each in (self, *others) for site in each.sites]
        return Implicit(self.family, self.domain, local, [sites[k] for k in index], piece, t)

    @cached_property
    def gradient(self) -> tuple[Triplets, np.ndarray]:
        """H_x and H_t, with one row for each case."""
        n, inputs = len(self.x), self.family.system.inputs
        slopes = self._gathered(lambda site: site.gradient, inputs.shape)
        H_t = slopes[:, n:] @ self.domain.R if self.domain.dim else self.t
        return Triplets.of(slopes[:, :n]), H_t

    @cached_property
    def size(self) -> np.ndarray:
        """The size of the terms in each H."""
        return self._gathered(lambda site: site.sizes)

    @cached_property
    def magnitude(self) -> np.ndarray:
        """`size`, and that of the terms behind the states. It sets the rounding error of H."""
        return self.size + self._gathered(lambda site: site.behind)

    def curvature(self, wanted: np.ndarray, thrifty: bool = True) -> tuple[Triplets, Triplets]:
        """L_tx and H_tt of the cases in a mask. Case k has the rows from k · dim on.

        Each costs a product with all sensitivities. If that is too much, the cases at a vertex go
        without: there the worst case stays put for small steps.
        """
        system, R, n, dim = self.family.system, self.domain.R, len(self.x), self.t.shape[1]
        each = len(system.inputs) ** 2 * (len(system.state_slots) + len(system.inputs))
        is_costly = thrifty and wanted.sum() * (each + 100 * system.work) > AFFORDABLE
        if is_costly and not self.domain.given.is_curved:
            at_bound = (np.abs(self.t) == 1) | (self.gradient[1] == 0)
            wanted = wanted & ~(at_bound.all(axis=1) & self.t.any(axis=1))
        tx, tt = [], []
        wanted = wanted & np.isfinite(self.gradient[1]).all(axis=1)
        for k in np.flatnonzero(wanted).tolist():
            block = R.T @ self.sites[k].hessian(int(self.local[k]))[n:]
            tx.append((k * dim, 0, Triplets.of(block[:, :n])))
            tt.append((k * dim, k * dim, Triplets.of(block[:, n:] @ R)))
        return Triplets.placed(tx, (self.t.size, n)), Triplets.placed(tt, (self.t.size,) * 2)

    def _by_site(self, weights: np.ndarray) -> list[tuple[Site, np.ndarray]]:
        rows, members = len(self.family.rows), self.members.items()
        return [(s, sums(self.local[k], weights[k], rows)) for s, k in members if weights[k].any()]

    def hessian(self, weights: np.ndarray) -> Triplets:
        """Σ weight · L_xx. The cases at one site share one adjoint."""
        n = len(self.x)
        blocks = (site.weighted_hessian(own)[:n, :n] for site, own in self._by_site(weights))
        return Triplets.of(sum(blocks, np.zeros((n, n))))

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        """The multipliers of the states' equations, summed over the sites."""
        adjoints = (site.point.adjoint(own) for site, own in self._by_site(weights))
        return sum(adjoints, np.zeros(len(self.family.system.state_slots)))


def reach(
    family: Family,
    domain: Domain,
    local: np.ndarray,
    starts: list[Site],
    x: np.ndarray,
    piece: np.ndarray,
    t: np.ndarray,
    strict: bool,
    known: Iterable[Site] = (),
) -> Implicit:
    """Some rows at these points. The states come from a known site, or else from a start."""
    found = {site.params.tobytes(): site for site in known}
    failed: set[bytes] = set()
    W, sites = domain.params(piece, t), []
    keys = [w.tobytes() for w in W]
    for w, key, start in zip(W, keys, starts):
        if key not in found and key not in failed:
            try:
                found[key] = start.moved(x, w)
            except Undefined:
                if strict:
                    raise
                failed.add(key)
        sites.append(found.get(key, start))
    result = Implicit(family, domain, local, sites, piece, t)
    if failed:
        result.H[[key in failed for key in keys]] = np.nan
    return result
