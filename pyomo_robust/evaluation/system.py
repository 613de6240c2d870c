"""Some rows as functions of some inputs q alone, with the states eliminated.

With h(q, y) = 0, one factorisation of h_y gives everything:

    Z = (I; -h_y⁻¹ h_q)      μ = -h_y⁻ᵀ F_yᵀ      ∇F = F′ Z      ∇²F = Zᵀ ∇²(F + μᵀh) Z
"""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.continuation import (
    BATCH_VALUES,
    continues,
    follow,
    follow_batch,
    settle_batch,
)
from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.evaluation.states import TINY, TOLERANCE, Chord, StateSystem, finite
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.numerics.lu import DENSE, Factors, Pattern
from pyomo_robust.status import time_left

NEARER = 0.7  # a missed sample is tried again from a point that is this much nearer
MOST_TANGENTS, INPUT_WEIGHT = 4, 0.05  # see `Point._places`
_OF_EQUATIONS = ("h_entries", "lu", "chord", "sensitivity", "equation_terms")


class _Block:
    """The part of a list of entries that falls in one matrix; -1 marks an entry outside it."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.keep = np.flatnonzero((rows >= 0) & (columns >= 0))
        self.rows, self.columns, self.shape = rows[self.keep], columns[self.keep], shape
        self.flat = self.rows * shape[1] + self.columns

    def dense(self, entries: np.ndarray) -> np.ndarray:
        flat = np.bincount(self.flat, entries[self.keep], self.shape[0] * self.shape[1])
        return flat.astype(float, copy=False).reshape(self.shape)

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern(self.rows, self.columns, self.shape)

    def matrix(self, entries: np.ndarray) -> Any:
        """Dense if it is small, and else sparse."""
        if self.shape[0] * self.shape[1] <= DENSE**2:
            return self.dense(entries)
        return self._pattern.matrix(entries[self.keep])


class System:
    """The outputs of `program`, as functions of the slots `inputs`. It can be pickled."""

    def __init__(
        self, program: Program, states: StateSystem | None, inputs: np.ndarray, size: int
    ) -> None:
        self.functions = Functions(program)
        self.states, self.inputs, self.size = states, inputs, size
        self.state_slots = states.slots if states else np.zeros(0, dtype=int)
        self.rows, self.read = self.functions.jacobian_pattern()
        q, y = self._numbering(inputs), self._numbering(self.state_slots)
        m, n_q, n_y = program.size, len(inputs), len(self.state_slots)
        self.F_q = _Block(self.rows, q[self.read], (m, n_q))
        if states:
            self.F_y = _Block(self.rows, y[self.read], (m, n_y))
            self.h_q = _Block(states.rows, q[states.read], (n_y, n_q))
        self.work = program.work + (5 * states.functions.program.work if states else 0)

    def _numbering(self, slots: np.ndarray) -> np.ndarray:
        number = np.full(self.size, -1)
        number[slots] = np.arange(len(slots))
        return number

    @cached_property
    def second(self) -> tuple[np.ndarray, np.ndarray, _Block]:
        """For second derivatives of (F, h): their outputs, the states in them, and their matrix."""
        patterns = [self.functions.hessian_pattern()]
        if self.states:
            rows, first, second = self.states.functions.hessian_pattern()
            patterns.append((rows + self.functions.size, first, second))
        rows, first, second = (np.concatenate(parts) for parts in zip(*patterns))
        curved = np.flatnonzero(np.isin(self.state_slots, first))
        number = self._numbering(np.concatenate([self.inputs, self.state_slots[curved]]))
        n = len(self.inputs) + len(curved)
        return rows, curved, _Block(number[first], number[second], (n, n))


class Point:
    """A system at one value vector, whose states are solved. Derivatives are made on demand."""

    def __init__(self, system: System, values: np.ndarray) -> None:
        self.system, self.values = system, values
        self.F = system.functions(values)

    def __getstate__(self) -> dict[str, Any]:
        # SuperLU's factors cannot be pickled; they are made again if they are needed.
        return {k: v for k, v in self.__dict__.items() if k not in ("lu", "chord", "h_entries")}

    @cached_property
    def F_entries(self) -> np.ndarray:
        return self.system.functions.jacobian(self.values)

    @cached_property
    def h_entries(self) -> np.ndarray:
        assert self.system.states
        return self.system.states.functions.jacobian(self.values)

    @cached_property
    def lu(self) -> Factors:
        """The factors of h_y."""
        assert self.system.states
        return self.system.states.factor(self.h_entries)

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """dy/dq."""
        if not len(self.system.inputs):
            return np.zeros((len(self.system.state_slots), 0))
        return self.lu.solve(self.system.h_q.dense(-self.h_entries))

    @cached_property
    def gradient(self) -> np.ndarray:
        """dF/dq, with one row for each output."""
        gradient = self.system.F_q.dense(self.F_entries)
        if self.system.states:
            gradient += self.system.F_y.matrix(self.F_entries) @ self.sensitivity
        return gradient

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        """μ, for the weighted sum of the outputs."""
        if not self.system.states:
            return np.zeros(0)
        block = self.system.F_y
        entries = _weighted(self.F_entries[block.keep], weights[block.rows])
        right = np.bincount(block.columns, entries, block.shape[1])
        return self.lu.solve_transposed(-right[:, None].astype(float))[:, 0]

    def hessian(self, weights: np.ndarray, adjoint: np.ndarray | None = None) -> np.ndarray:
        """d²(weightsᵀF)/dq²."""
        system = self.system
        rows, curved, block = system.second
        entries = system.functions.hessian(self.values)
        if not system.states:
            return block.dense(_weighted(entries, weights[rows]))
        entries = np.concatenate([entries, system.states.functions.hessian(self.values)])
        weights = np.concatenate([weights, self.adjoint(weights) if adjoint is None else adjoint])
        Z = np.vstack([np.eye(len(system.inputs)), self.sensitivity[curved]])
        Z[np.abs(Z) < TINY] = 0.0  # an influence that has died away would underflow, which is slow
        hessian = Z.T @ (block.matrix(_weighted(entries, weights[rows])) @ Z)
        return (hessian + hessian.T) / 2

    @cached_property
    def equation_terms(self) -> np.ndarray:
        """The size of the terms in each equation."""
        states = self.system.states
        return states.terms(self.values, self.h_entries) if states else np.zeros(0)

    @cached_property
    def chord(self) -> Chord:
        """Newton steps with the factors of this point."""
        assert self.system.states
        return Chord(self.system.states, self.values, self.h_entries, self.lu)

    def _at(self, Q: np.ndarray) -> np.ndarray:
        """A value vector for each row of Q, with the states as they are here."""
        batch = np.repeat(self.values[None], len(Q), axis=0)
        batch[:, self.system.inputs] = Q
        return batch

    def _tangents(self, Q: np.ndarray) -> np.ndarray:
        """The change in the states to first order, for each row of Q."""
        changes = Q - self.values[self.system.inputs]
        if "sensitivity" in vars(self) or len(Q) > len(self.system.inputs):
            return finite(changes @ finite(self.sensitivity).T)
        h_q = self.system.h_q.matrix(finite(self.h_entries))
        return finite(self.lu.solve(-(h_q @ changes.T)).T)

    def predicted(self, q: np.ndarray) -> np.ndarray:
        """The value vector at other inputs, with the states to first order."""
        values = self._at(q[None])[0]
        if self.system.states:
            with suppress(EvaluationError):  # a singular point's states are still a start
                values[self.system.state_slots] += self._tangents(q[None])[0]
        return values

    def foresees(self, values: np.ndarray) -> bool:
        """Whether the states of another point lie about where the tangent from here puts them."""
        predicted, slots = self.predicted(values[self.system.inputs]), self.system.state_slots
        miss, way = (np.linalg.norm((predicted - v)[slots]) for v in (values, self.values))
        return bool(miss <= way / 2)

    def adopt(self, earlier: "Point") -> bool:
        """Take over the factors and sensitivities of an earlier point, if they are this one's."""
        states, other = self.system.states, earlier.system
        same = states is other.states and np.array_equal(self.system.inputs, other.inputs)
        if not (states and same and states.reads_the_same(self.values, earlier.values)):
            return False
        known = vars(earlier)
        vars(self).update((name, known[name]) for name in _OF_EQUATIONS if name in known)
        return True

    def resumed(self, q: np.ndarray, earlier: "Point") -> "Point":
        """As `moved`, but quicker if an earlier solve there has states on this point's branch."""
        system, values = self.system, self._at(q[None])[0]
        if system.states:
            values[system.state_slots] = earlier.values[system.state_slots]
            with suppress(EvaluationError), np.errstate(all="ignore"):
                point = Point(system, values)
                if point.adopt(earlier):
                    end = point.chord
                else:
                    end = system.states.newton(values, TOLERANCE, 2, damped=False)
                    point = Point(system, values)
                if continues(self.chord, end, values, self._tangents(q[None])[0]):
                    return point
        return self.moved(q)

    def moved(self, q: np.ndarray) -> "Point":
        """The point at other inputs, with the states followed from here along their branch.

        Raises `EvaluationError` if the branch ends on the straight way there.
        """
        system, values = self.system, self._at(q[None])[0]
        if not system.states:
            return Point(system, values)
        if np.array_equal(q, self.values[system.inputs]):
            return self
        if self._is_singular():  # no branch starts here, so any root will do
            return Point(system, system.states.solve(values))
        with np.errstate(all="ignore"):
            return Point(system, follow(self.chord, values, self._tangents(q[None])[0]))

    def _is_singular(self) -> bool:
        try:
            return self.lu is None
        except EvaluationError:
            return True

    def sample(self, Q: np.ndarray, tolerance: float = 1e-9) -> np.ndarray:
        """The outputs at each row of Q; NaN where they have no value, or the branch has ended.

        All rows are tried at once, with the factors of this point. One that is missed is followed
        by itself, and then serves in the same way for the missed rows that lie near it.
        """
        F = np.full((len(Q), len(self.F)), np.nan)
        with np.errstate(all="ignore"):
            missed = self._fill(F, Q, np.arange(len(Q)), tolerance)
            if len(missed):
                F[missed] = self._one_by_one(Q[missed], tolerance)
        return F

    def glance(self, Q: np.ndarray, tolerance: float) -> np.ndarray:
        """As `sample`, but it takes any root that this point's factors lead to, which is quicker.

        That is another branch only if its Jacobian is much like this one. The result may tell a
        search where to look, and must not be taken for the value there.
        """
        F = np.full((len(Q), len(self.F)), np.nan)
        with np.errstate(all="ignore"):
            missed = self._fill(F, Q, np.arange(len(Q)), tolerance, glancing=True)
        if len(missed):
            F[missed] = self.sample(Q[missed], tolerance)
        return F

    def _one_by_one(self, Q: np.ndarray, tolerance: float) -> np.ndarray:
        """As `sample`, from the inside out. A row starts from the nearest that was followed."""
        F, places = np.full((len(Q), len(self.F)), np.nan), self._places(Q)
        distance = np.linalg.norm(places, axis=1)
        starts, waiting, has_ended = dict.fromkeys(range(len(Q)), self), np.arange(len(Q)), False
        order = distance.copy()
        while len(waiting):
            row = waiting[order[waiting].argmin()]
            waiting, start = waiting[waiting != row], starts.pop(row)
            # Where branches end, the way matters, and only the straight one from here counts.
            for origin in dict.fromkeys([self if has_ended else start, self]):
                try:
                    point = origin.moved(Q[row])
                    break
                except EvaluationError:
                    has_ended = True
            else:
                continue
            F[row] = point.F
            if point._is_singular():
                continue
            apart = np.linalg.norm(places[waiting] - places[row], axis=1)
            near = apart < NEARER * distance[waiting]
            distance[waiting[near]] = apart[near]
            left = point._fill(F, Q, waiting[near], tolerance)
            for done in np.setdiff1d(waiting[near], left).tolist():
                del starts[done]  # which frees its start's factors
            starts.update(dict.fromkeys(left.tolist(), point))
            waiting = np.union1d(waiting[~near], left)
        return F

    def _places(self, Q: np.ndarray) -> np.ndarray:
        """Coordinates in which two rows of Q lie close if their states are likely to.

        They are the tangents of the states that move most, and with less weight the inputs.
        """
        offsets = Q - self.values[self.system.inputs]
        places = INPUT_WEIGHT * finite(offsets / np.abs(offsets).max(axis=0)) / np.sqrt(Q.shape[1])
        if self._is_singular():
            return places
        size = np.abs(self.values[self.system.state_slots]) + self.chord.floor
        tangents = finite(self._tangents(Q) / size)
        tangents = tangents[:, np.argsort(np.abs(tangents).max(axis=0))[-MOST_TANGENTS:]]
        return np.hstack([finite(tangents / np.abs(tangents).max(axis=0)), places])

    def _fill(
        self,
        F: np.ndarray,
        Q: np.ndarray,
        rows: np.ndarray,
        tolerance: float,
        glancing: bool = False,
    ) -> np.ndarray:
        """Put into F the outputs at those rows that one step reaches. Returns the other rows."""
        system, size = self.system, max(1, BATCH_VALUES // len(self.values))
        if not len(rows) or (system.states and self._is_singular()):
            return rows
        reached = np.ones(len(rows), dtype=bool)
        for part in (slice(k, k + size) for k in range(0, len(rows), size)):
            time_left()
            batch = self._at(Q[rows[part]])
            if system.states and glancing:
                reached[part] = settle_batch(self.chord, batch, tolerance)
            elif system.states:
                tangents = self._tangents(Q[rows[part]])
                batch[:, system.state_slots] += tangents
                reached[part] = follow_batch(self.chord, batch, tangents, tolerance)
            F[rows[part]] = np.where(reached[part, None], system.functions(batch), np.nan)
        return rows[~reached]


def _weighted(entries: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The product, in which a weight of zero also removes an infinite entry."""
    return np.where(weights != 0, entries * weights, 0.0)
