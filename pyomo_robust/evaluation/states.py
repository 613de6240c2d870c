"""Newton's method for the states: h(x, y, w) = 0 in y.

No test here depends on the units of a state or of an equation. A step is measured against the
state itself, and a residual against the terms of its equation.
"""

from functools import cached_property
from typing import Any

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.numerics.lu import DENSE, Factorizer, Factors, Pattern, blocks
from pyomo_robust.status import time_left

TOLERANCE = 1e-11  # on the relative size of a step
RESIDUAL = 10  # the relative residual may be this many times that tolerance
ROUNDING = 1e-15  # a relative residual that no step can improve
NOISE = 1e-8  # the same with an external function, which may iterate to a tolerance of its own
FLOOR = 1e-2  # of a state's reach (see `Chord.floor`); times TOLERANCE, some hundred roundings
TINY = 1e-150  # a smaller state or residual is zero
CHORD_RATE = 0.3  # factors serve while each step is this much shorter than the last
SETBACKS = 1  # steps that may be longer, because a state stirs only once another has moved
MOST_CHORD_STEPS = 60
CHEAP = 1000  # operations, in equations whose evaluation costs less than the call
DAMPINGS = 0.5 ** np.arange(24)
LONGEST_DAMPED = 100  # times the state itself


class StateSystem:
    """A square system, in which equation k gives the state in `slots[k]`."""

    def __init__(self, program: Program, slots: np.ndarray, size: int) -> None:
        self.functions = Functions(program)
        self.slots = slots
        self.rows, self.read = self.functions.jacobian_pattern()
        self.column = np.full(size, -1)
        self.column[slots] = np.arange(len(slots))
        self.in_states = np.flatnonzero(self.column[self.read] >= 0)
        self.pattern = self.rows[self.in_states], self.column[self.read[self.in_states]]
        self.factorizer = Factorizer(*self.pattern, len(slots))
        self.is_cheap = program.work <= CHEAP and not program.using("external").any()
        self.noise = NOISE if program.using("external").any() else ROUNDING

    @cached_property
    def by_states(self) -> Pattern:
        """The pattern of h_y."""
        return Pattern(*self.pattern, (len(self.slots),) * 2)

    @cached_property
    def blocks(self) -> np.ndarray:
        """For each state, the label of the states that must be solved together with it."""
        return blocks(*self.pattern, len(self.slots))

    @cached_property
    def _nonlinear(self) -> tuple[np.ndarray, np.ndarray]:
        """The equations that are nonlinear in the states of their own block, and those slots."""
        rows, first, second = self.functions.hessian_pattern()
        block = np.append(self.blocks, -1)[self.column]  # of each slot
        own = (block[first] == self.blocks[rows]) & (block[second] == self.blocks[rows])
        kinked = self.functions.program.using("abs")[self.rows]
        return np.append(rows[own], self.rows[kinked]), np.append(first[own], self.read[kinked])

    @cached_property
    def curved(self) -> np.ndarray:
        """The equations that can have several roots."""
        return np.unique(self._nonlinear[0])

    @cached_property
    def branching(self) -> np.ndarray:
        """The states that stand nonlinearly in their own block. Without any, there is one root."""
        return np.flatnonzero(np.isin(self.slots, self._nonlinear[1]))

    @cached_property
    def alone(self) -> np.ndarray:
        """The Jacobian's entries on the diagonal, for branching states that are a whole block."""
        rows, columns = self.pattern
        single = np.bincount(self.blocks)[self.blocks[rows]] == 1
        return self.in_states[(rows == columns) & single & np.isin(rows, self.branching)]

    @cached_property
    def jitter(self) -> np.ndarray:
        """Two fixed random weights for each equation. One alone could cancel by chance."""
        return np.random.default_rng(0).normal(size=(len(self.slots), 2))

    def reads_the_same(self, these: np.ndarray, those: np.ndarray) -> bool:
        """Whether two value vectors agree in all that the equations read."""
        groups = self.functions.program.groups
        return all(np.array_equal(these[group.slots], those[group.slots]) for group in groups)

    def factor(self, jacobian: np.ndarray) -> Factors:
        """The LU factors of h_y, from the entries of the whole Jacobian."""
        return self.factorizer(jacobian[self.in_states])

    def terms(self, values: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """The size of the terms in each equation that vary, judged by their slopes."""
        sizes = np.nan_to_num(np.abs(jacobian * values[self.read]), posinf=0.0)
        return np.bincount(self.rows, sizes, len(self.slots))

    def holds(self, values: np.ndarray, tolerance: float) -> np.ndarray:
        """Whether every residual is this small beside its terms; for one value vector, or many."""
        allowed = tolerance * self.functions.magnitudes(values) + TINY
        return (np.abs(self.functions(values)) <= allowed).all(axis=-1)

    def solve(
        self,
        values: np.ndarray,
        lu: Factors | None = None,
        most_factors: int = 25,
    ) -> np.ndarray:
        """The value vector with the states solved, from those in it. `lu` is from a point nearby.

        This finds some root. To stay on one branch, use `continuation.follow`.
        """
        values = values.copy()
        with np.errstate(all="ignore"):
            if not np.isfinite(self.functions(values)).all():
                raise EvaluationError("an equation is undefined")
            if lu is not None:
                Chord(self, values, lu=lu).correct(values[None], TOLERANCE)
            if not self.holds(values, ROUNDING):
                self.newton(values, TOLERANCE, most_factors, damped=True)
        return values

    def newton(
        self, values: np.ndarray, tolerance: float, most_factors: int, damped: bool
    ) -> "Chord":
        """Solve the states in place, with new factors whenever steps slow down. Gives the last."""
        converged_before = False
        for _ in range(most_factors):
            time_left()
            chord = Chord(self, values.copy())
            converged = bool(chord.correct(values[None], tolerance)[0])
            # Factors from afar can make a step look short. Those from the solution itself cannot,
            # which settles equations whose terms all vanish there.
            if converged and (converged_before or chord.confirms(values[None], tolerance)[0]):
                return chord
            converged_before = converged
            if not converged and np.array_equal(values[self.slots], chord.values[self.slots]):
                if self.holds(values, self.noise):
                    return chord
                if not damped:
                    break
                values[self.slots] -= chord.damped_step()
                if self.holds(values, ROUNDING):
                    return chord
        raise EvaluationError("Newton's method for the states does not converge")


class Chord:
    """Newton steps that all use the Jacobian at one value vector."""

    def __init__(
        self,
        system: StateSystem,
        values: np.ndarray,
        jacobian: np.ndarray | None = None,
        lu: Factors | None = None,
    ) -> None:
        self.system, self.values = system, values
        self.jacobian = system.functions.jacobian(values) if jacobian is None else jacobian
        self.lu = system.factor(self.jacobian) if lu is None else lu

    @cached_property
    def magnitudes(self) -> np.ndarray:
        """The size of the terms in each equation."""
        return self.system.functions.magnitudes(self.values)

    @cached_property
    def floor(self) -> np.ndarray:
        """What a step in a state is measured against, if that state is nearly zero.

        It is a share of the state's reach: how far it would move if each equation were off by the
        size of its terms. A trace component has a reach as small as itself.
        """
        return self._floor(self.magnitudes)

    def _floor(self, magnitudes: np.ndarray) -> np.ndarray:
        errors = magnitudes[:, None] * self.system.jitter
        return FLOOR * np.abs(self.lu.solve(errors)).sum(axis=1) + TINY

    @cached_property
    def orientation(self) -> np.ndarray:
        """Signs of determinants of diagonal blocks. On a branch they change only at a fold."""
        system = self.system
        diagonal = np.bincount(system.rows[system.alone], self.jacobian[system.alone])
        return np.append(self.lu.signs(), np.sign(diagonal))

    def slopes(self, change: np.ndarray) -> np.ndarray:
        """How the residuals move, to first order, with this change in the values."""
        system = self.system
        entries = finite(self.jacobian * change[system.read])
        return np.bincount(system.rows, entries, len(system.slots))

    def tangent(self, change: np.ndarray) -> np.ndarray:
        """How the states move, to first order, with this change in the other values."""
        return -finite(self.lu.solve(self.slopes(change)[:, None])[:, 0])

    @cached_property
    def by_states(self) -> Any:
        """h_y, as a dense or a sparse matrix."""
        return self._matrix(self.jacobian)

    @cached_property
    def _sizes_of_slopes(self) -> Any:
        return self._matrix(np.abs(self.jacobian))

    def _matrix(self, jacobian: np.ndarray) -> Any:
        system = self.system
        entries, count = jacobian[system.in_states], len(system.slots)
        if count <= DENSE:
            return np.bincount(system.factorizer.flat, entries, count**2).reshape(count, count)
        return system.by_states.matrix(entries)

    def terms(self, states: np.ndarray) -> np.ndarray:
        """|h_y| |y| for each row y: the size of the states' terms in each equation."""
        return (self._sizes_of_slopes @ np.abs(states).T).T

    def confirms(self, batch: np.ndarray, tolerance: float) -> np.ndarray:
        """A mask of the rows, solved by these factors, whose residuals are small as well.

        Since the factors served, their slopes tell the size of the states' terms. That mostly
        suffices, and is cheaper than the size of all terms.
        """
        system, allowed = self.system, RESIDUAL * tolerance
        terms = self.terms(batch[:, system.slots])
        holds = (np.abs(system.functions(batch)) <= allowed * terms + TINY).all(axis=1)
        if not holds.all():
            holds[~holds] = system.holds(batch[~holds], allowed)
        return holds

    def step(self, batch: np.ndarray) -> np.ndarray:
        """What to subtract from the states in each row; NaN where an equation is undefined."""
        return self.lu.solve(self.system.functions(batch).T).T

    def correct(self, batch: np.ndarray, tolerance: float, rate: float = CHORD_RATE) -> np.ndarray:
        """Step each row in place, while that pays. Returns a mask of those that converged.

        Steps are judged by the size of the next step, not by the residual (Deuflhard's natural
        monotonicity test). A row that fails keeps the last states that passed this test.
        """
        slots, count = self.system.slots, len(batch)
        converged, live = np.zeros(count, dtype=bool), np.arange(count)
        work, states, setbacks = batch.copy(), batch[:, slots], np.zeros(count, dtype=int)
        step, kept = self.step(work), states.copy()
        for _ in range(MOST_CHORD_STEPS):
            weight = 1 / (np.abs(states) + np.abs(step) + self.floor)
            size = (np.abs(step) * weight).max(axis=1)
            states = states - step
            going = (size > tolerance) & (setbacks <= SETBACKS)
            if not going.all():
                done = size <= tolerance
                converged[live[done]], kept[live[done]] = True, states[done]
                if not going.any():
                    break
                live, work, states, weight, size, setbacks = (
                    each[going] for each in (live, work, states, weight, size, setbacks)
                )
            work[:, slots] = states
            step = self.step(work)
            after = (np.abs(step) * weight).max(axis=1)
            shorter = (after <= (1 + rate) / 2 * size) & (setbacks == 0)
            kept[live[shorter]] = states[shorter]
            # A slow step is final, but a long one may be a state that has only now stirred.
            setbacks += (after > rate * size) * np.where(shorter, SETBACKS + 1, 1)
        batch[:, slots] = kept
        return converged

    def damped_step(self) -> np.ndarray:
        """A part of Newton's step from this point, after which the next step is shorter."""
        slots, trial = self.system.slots, self.values.copy()
        states, step = self.values[slots], self.step(self.values[None])[0]
        scale = np.abs(states) + self.floor
        longest = min(1.0, LONGEST_DAMPED * (scale / np.abs(step))[states != 0].min(initial=1.0))
        weight = None
        for damping in [*DAMPINGS[DAMPINGS > longest], *(longest * DAMPINGS)]:
            trial[slots] = states - damping * step
            after = self.step(trial[None])[0]
            if not np.isfinite(after).all():
                continue
            if weight is None:  # a state that rests at zero has a size only further on
                further = self._floor(self.system.functions.magnitudes(trial))
                weight = 1 / (scale + FLOOR * np.abs(step) + further * (scale <= TINY))
            length = np.linalg.norm(step * weight)
            if np.linalg.norm(after * weight) <= (1 - 0.1 * damping) * length:
                return damping * step
        raise EvaluationError("Newton's method for the states finds no solution")


def finite(numbers: np.ndarray) -> np.ndarray:
    """The numbers, with zero for each that is infinite or NaN."""
    return np.where(np.isfinite(numbers), numbers, 0.0)
