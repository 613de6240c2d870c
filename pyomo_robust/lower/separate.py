"""Rows with a few states of their own. Each case has a copy of those, and one solve serves all."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.states import StateSystem, finite
from pyomo_robust.evaluation.system import Point, System
from pyomo_robust.families.domain import Domain
from pyomo_robust.families.family import Family, Undefined
from pyomo_robust.families.realization import Realization, row_sizes, sizes_behind
from pyomo_robust.lower.explicit import Explicit, Layout
from pyomo_robust.numerics.triplets import Triplets, positions, runs, sums

MOST_FAILURES = 4  # cases that are singled out; any further group that fails counts as a whole


class _Layout(Layout):
    """The cases' equations as one block-diagonal system. Its unknowns are x, w and then y.

    Each case reads only a few of x and w. Numbered from 0 within each case, they share the columns
    of one narrow right-hand side, so one solve gives all sensitivities.
    """

    def __init__(self, family: Family, domain: Domain, local: np.ndarray) -> None:
        assert family.closures
        self.closures, copies = family.closures.copied(local, family.params, family.system.size)
        super().__init__(domain, copies, len(local))
        self.state, self.owner = family.closures.of_rows(local)
        (rows, equations), y = self.closures.split(), self.closures.slots
        self.w = family.system.size + len(y) + np.arange(len(copies.param))
        inputs, size = np.append(family.x_slots, self.w), family.system.size + len(y) + len(self.w)
        self.states = states = StateSystem(equations, y, size)
        self.system = System(rows, states, inputs, size)
        self.unknown, count = positions(np.append(inputs, y), size), len(inputs)

        read = self.unknown[states.read]
        self.by_input = np.flatnonzero((read >= 0) & (read < count))
        equation = states.rows[self.by_input]
        pairs, pair = np.unique(self.owner[equation] * count + read[self.by_input], False, True)
        first = np.searchsorted(pairs // count, np.arange(len(local) + 1))
        column = np.arange(len(pairs)) - first[pairs // count]
        self.h_q = Triplets(
            equation, column[pair], np.zeros(0), (len(y), column.max(initial=0) + 1)
        )
        pair, state = runs(first[self.owner], np.diff(first)[self.owner])
        self.narrow = state, column[pair]
        self.y_q = Triplets(state, pairs[pair] % count, np.zeros(0), (len(y), count))

    @cached_property
    def second(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The output and the two unknowns of each second derivative; the equations' come last."""
        own, of_states = (each.functions.hessian_pattern() for each in (self.system, self.states))
        first, second = (self.unknown[np.append(own[k], of_states[k])] for k in (1, 2))
        return np.append(own[0], self.closures.count + of_states[0]), first, second


class Separate(Explicit):
    """As `Explicit`, with each case's states `y` solved for its parameters `w`.

    A case whose states could not be followed keeps the last ones, and its H is NaN.
    """

    def __init__(
        self,
        place: tuple[Family, Domain, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
        y: np.ndarray,
        w: np.ndarray,
        failed: np.ndarray | bool = False,
    ) -> None:
        self.family, self.domain, self.local, self.values, self.piece, self.t = place
        self.x, self.y, self.w = self.values[self.family.x_slots], y, w
        self._layout: _Layout = _Layout.kept(*place[:3])  # type: ignore[assignment]
        self.point = Point(self._layout.system, np.concatenate([self.values, y, w]))
        self.failed = np.broadcast_to(failed, self.local.shape)
        self.H = np.where(self.failed, np.nan, self.point.F)

    @classmethod
    def at(
        cls, origin: Realization, domain: Domain, local: np.ndarray, piece: np.ndarray
    ) -> "Separate":
        """These rows with the states and parameters of a realization, to be moved from there."""
        family, values = origin.family, origin.point.values
        layout = _Layout.kept(family, domain, local)
        y, w = values[family.system.state_slots[layout.state]], origin.params[layout.copies.param]
        return cls((family, domain, local, values, piece, domain.middle(len(local))[1]), y, w)

    def moved(self, x: np.ndarray, t: np.ndarray, strict: bool = False) -> "Separate":
        """The same rows elsewhere. If the states fail, the cases are halved to find the culprit."""
        family, values = self.family, self.values.copy()
        values[family.x_slots] = x
        everyone, parts, failures = np.arange(len(t)), [], 0
        waiting = [everyone]
        while waiting:
            part = self.select([], own) if len(own := waiting.pop()) < len(t) else self
            place = family, self.domain, part.local, values, part.piece, t[own]
            w = part._layout.params(part.piece, t[own])
            try:
                y = part.point.moved(np.append(x, w)).values[part._layout.closures.slots]
                parts.append(Separate(place, y, w))
            except EvaluationError as error:
                if len(own) > 1 and failures < MOST_FAILURES:
                    waiting += np.array_split(own, 2)[::-1]
                    continue
                if strict:
                    row = part.local[0]
                    where = family.users_params(row, values, self.domain, part.piece[0], t[own[0]])
                    raise Undefined(family.rows[row], where, error, in_states=True) from None
                parts.append(Separate(place, part.y, part.w, failed=True))
                failures += 1
        return parts[0] if len(parts) == 1 else parts[0].select(parts[1:], everyone)

    def mixed(self, other: "Separate", mask: np.ndarray) -> "Separate":  # type: ignore[override]
        return self.select([other], np.arange(len(mask)) + len(mask) * mask)

    def select(self, others: list["Separate"], index: np.ndarray) -> "Separate":  # type: ignore[override]
        every = (self, *others)
        parts = zip(*((each.local, each.piece, each.t, each.failed) for each in every))
        local, piece, t, failed = (np.concatenate(part)[index] for part in parts)
        y = _chosen([(each.y, each._layout.owner, len(each.t)) for each in every], index)
        w = _chosen([(each.w, each._layout.copies.owner, len(each.t)) for each in every], index)
        return Separate((self.family, self.domain, local, self.values, piece, t), y, w, failed)

    def states(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        own = self._layout.owner == k
        return self._layout.closures.sources[own], self.y[own]

    @cached_property
    def _chain(self) -> sparse.csc_array:
        """d(x, w, y)/d(x, w); NaN if the equations are singular."""
        layout = self._layout
        right = layout.h_q.holding(-self.point.h_entries[layout.by_input]).dense()
        try:
            slopes = self.point.lu.solve(right)
        except EvaluationError:
            slopes = right * np.nan
        identity = Triplets.diagonal(np.ones(layout.y_q.shape[1]))
        blocks = [identity, layout.y_q.holding(slopes[layout.narrow])]
        return Triplets.stacked(blocks, identity.shape[1]).csc()

    @cached_property
    def gradient(self) -> tuple[Triplets, np.ndarray]:
        layout, n, shape = self._layout, len(self.x), (len(self.t), self._chain.shape[0])
        columns = layout.unknown[layout.system.read]
        partial = Triplets(layout.system.rows, columns, self.point.F_entries, shape)
        total = partial.where(columns >= 0).csc() @ self._chain
        H_w = np.asarray(total[:, n:].sum(axis=0)).ravel()
        return Triplets.of(total[:, :n]), (layout.M.T @ H_w).reshape(self.t.shape)

    @cached_property
    def size(self) -> np.ndarray:
        return row_sizes(self.point, self._layout.w)

    @cached_property
    def magnitude(self) -> np.ndarray:  # type: ignore[override]
        return self.size + sizes_behind(self.point)

    @cached_property
    def _adjoints(self) -> np.ndarray:
        """μ of each case by itself, since no two share an equation."""
        try:
            return finite(self.point.adjoint(np.ones(len(self.t))))
        except EvaluationError:
            return np.zeros(len(self.y))

    @cached_property
    def _second(self) -> np.ndarray:
        both = self._layout.system, self._layout.states
        entries = np.concatenate([each.functions.hessian(self.point.values) for each in both])
        factors = np.append(np.ones(len(self.t)), self._adjoints)
        return finite(entries * factors[self._layout.second[0]])

    def _block(self, name: str, weights: np.ndarray) -> Triplets:
        (outputs, first, second), chain, n = self._layout.second, self._chain, len(self.x)
        weights = np.append(weights, weights[self._layout.owner])[outputs]
        partial = Triplets(first, second, self._second * weights, (chain.shape[0],) * 2)
        partial = partial.where((first >= 0) & (second >= 0) & (weights != 0))
        left, right = (chain[:, :n] if k == "x" else chain[:, n:] for k in name)
        total = Triplets.of(left.T @ partial.csc() @ right)
        return total.holding(finite(total.data))

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        layout, count = self._layout, len(self.family.system.state_slots)
        return sums(layout.state, self._adjoints * weights[layout.owner], count)


def _chosen(parts: list[tuple[np.ndarray, np.ndarray, int]], index: np.ndarray) -> np.ndarray:
    """The numbers of some cases. Each part has numbers, the case of each, and a count of cases."""
    counts = np.concatenate([np.bincount(owner, minlength=count) for _, owner, count in parts])
    places = runs((np.cumsum(counts) - counts)[index], counts[index])[0]
    return np.concatenate([numbers for numbers, _, _ in parts])[places]
