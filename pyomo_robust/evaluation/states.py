"""Newton's method for the states: h(x, y, w) = 0 in y."""

from typing import Any

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.numerics.lu import DENSE, Factorizer

TOLERANCE = 1e-11  # on the relative size of a step
NOISE = 1e-7  # below this, a step that does not contract is rounding error
CHORD_RATE = 0.25  # old factors serve while each step is this much shorter than the last


class StateSystem:
    """A square system, in which equation k gives the state in `slots[k]`."""

    def __init__(self, program: Program, slots: np.ndarray, size: int) -> None:
        self.functions = Functions(program)
        self.slots = slots
        self.rows, self.read = self.functions.jacobian_pattern()
        column = np.full(size, -1)
        column[slots] = np.arange(len(slots))
        self.in_states = np.flatnonzero(column[self.read] >= 0)
        columns = column[self.read[self.in_states]]
        self.factorizer = Factorizer(self.rows[self.in_states], columns, len(slots))

    def reads_the_same(self, these: np.ndarray, those: np.ndarray) -> bool:
        """Whether two value vectors agree in all that the equations read."""
        groups = self.functions.program.groups
        return all(np.array_equal(these[group.slots], those[group.slots]) for group in groups)

    def factor(self, jacobian: np.ndarray) -> Any:
        """The LU factors of h_y, from the entries of the whole Jacobian."""
        return self.factorizer(jacobian[self.in_states])

    def terms(self, values: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """The size of the terms in each equation, which sets its rounding error."""
        sizes = np.nan_to_num(np.abs(jacobian * values[self.read]), posinf=0.0)
        return np.bincount(self.rows, sizes, len(self.slots))

    def solve(self, values: np.ndarray, lu: Any = None, most_factors: int = 25) -> np.ndarray:
        """The value vector with the states solved, from those in it. `lu` is from a point nearby.

        Steps are judged by the size of the next step, not by the residual, so the scaling of the
        equations does not matter (Deuflhard's natural monotonicity test).
        """
        values = values.copy()
        residual = self._residual(values)
        if residual is None:
            raise EvaluationError("an equation is undefined")
        if lu is not None:
            values, residual, size = self._chord(values, residual, lu)
            if size <= TOLERANCE and np.abs(residual).max() <= NOISE:
                return values
            if size <= NOISE and self._is_rounding(values, residual):
                return values
        for _ in range(most_factors):
            if not residual.any():
                return values
            jacobian = self.functions.jacobian(values)
            lu = self.factor(jacobian)
            before = values
            values, residual, size = self._chord(values, residual, lu)
            stuck = values is before
            if size <= TOLERANCE or (stuck and size <= NOISE):
                # An infinite slope makes steps short too, far from any solution.
                if (np.abs(residual) <= NOISE * self.terms(values, jacobian) + 1e-9).all():
                    return values
            if size <= NOISE and self._is_rounding(values, residual, jacobian):
                return values
            if stuck:
                values, residual = self._damped(values, residual, lu)
        raise EvaluationError("Newton's method for the states does not converge")

    def solve_many(self, batch: np.ndarray, lu: Any, tolerance: float = 1e-9) -> np.ndarray:
        """Solve the states in each row of `batch`, in place. Returns a mask of those that did.

        These are plain steps, for all rows at once; what they miss is for `solve`.
        """
        n = len(self.slots)
        solved, live = np.zeros(len(batch), dtype=bool), np.arange(len(batch))
        last = np.full(len(batch), np.inf)
        for k in range(30):
            values = batch[live]
            residual = self.functions(values)
            step = self._newton(values, residual) if n <= DENSE // 4 else lu.solve(residual.T).T
            states = values[:, self.slots]
            size = np.abs(step / _scale(states)).max(axis=1)
            batch[np.ix_(live, self.slots)] = states - step
            done = size <= tolerance
            solved[live[done]] = True
            going = ~done & (size < (0.9 if k > 2 else 3) * last)
            live, last = live[going], size[going]
            if not len(live):
                break
        return solved

    def _newton(self, values: np.ndarray, residual: np.ndarray) -> np.ndarray:
        count, n = residual.shape
        flat = (np.arange(count)[:, None] * n * n + self.factorizer.flat).ravel()
        entries = self.functions.jacobian(values)[:, self.in_states].ravel()
        matrices = np.bincount(flat, entries, count * n * n).reshape(count, n, n)
        try:
            return np.linalg.solve(matrices, residual[:, :, None])[:, :, 0]
        except np.linalg.LinAlgError:
            return np.full(residual.shape, np.nan)

    def _is_rounding(self, values: np.ndarray, residual: np.ndarray, jacobian: Any = None) -> bool:
        """Whether the residual is as small as rounding lets it be."""
        terms = self.terms(
            values, self.functions.jacobian(values) if jacobian is None else jacobian
        )
        return bool(
            (np.abs(residual) <= 1e-15 * (terms + np.minimum(terms.max(), 1e6 * terms + 1))).all()
        )

    def _residual(self, values: np.ndarray) -> np.ndarray | None:
        residual = self.functions(values)
        return residual if np.isfinite(residual).all() else None

    def _moved(self, values: np.ndarray, step: np.ndarray) -> np.ndarray:
        moved = values.copy()
        moved[self.slots] -= step
        return moved

    def _chord(
        self, values: np.ndarray, residual: np.ndarray, lu: Any
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Full steps with these factors, while they pay. Also gives the size of the last."""
        step = lu.solve(residual[:, None])[:, 0]
        scale = _scale(np.abs(values[self.slots]) + np.abs(step))
        size = np.abs(step / scale).max()
        while np.isfinite(size):
            trial = self._moved(values, step)
            if size <= TOLERANCE:
                return trial, residual, size
            trial_residual = self._residual(trial)
            if trial_residual is None:
                break
            step = lu.solve(trial_residual[:, None])[:, 0]
            rate = np.abs(step / scale).max() / size
            if not rate <= 0.5:
                break
            values, residual = trial, trial_residual
            scale = _scale(np.abs(values[self.slots]) + np.abs(step))
            size = np.abs(step / scale).max()
            if rate > CHORD_RATE:
                break
        return values, residual, size

    def _damped(
        self, values: np.ndarray, residual: np.ndarray, lu: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        step = lu.solve(residual[:, None])[:, 0]
        scale = _scale(values[self.slots]) + 1e-3 * np.abs(step)
        length = np.linalg.norm(step / scale)
        for damping in 0.5 ** np.arange(24):
            trial = self._moved(values, damping * step)
            trial_residual = self._residual(trial)
            if trial_residual is not None:
                after = np.linalg.norm(lu.solve(trial_residual[:, None])[:, 0] / scale)
                if after <= (1 - 0.1 * damping) * length:
                    return trial, trial_residual
        raise EvaluationError("Newton's method for the states finds no solution")


def _scale(states: np.ndarray) -> np.ndarray:
    """What a step is measured against: the state itself, unless that is nearly zero."""
    size = np.abs(states)
    return size + 1e-2 * np.clip(size.max(axis=-1, keepdims=True), 1e-30, 1.0)
