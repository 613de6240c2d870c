"""Solve the state equations in floating point, at many points at once. Nothing here is rigorous."""

import numpy as np

from pyomo_robust.bounds.expressions.coordinates import Coordinates
from pyomo_robust.bounds.states import contraction
from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.evaluation.tape import Group, Program

MAX_ITERATIONS = 20
MAX_HALVINGS = 8
NOISE = 1e-15


class Newton:
    """`equations` in the variables `slots`: first those of `coordinates`, then the states."""

    def __init__(
        self, equations: Program, values: np.ndarray, slots: np.ndarray, coordinates: Coordinates
    ) -> None:
        # Each point has its own copy of the values, so keep only those that are read.
        read = np.concatenate([group.slots.ravel() for group in equations.groups])
        kept = np.concatenate([slots, np.setdiff1d(read, slots)])
        position = np.zeros(len(values), dtype=int)
        position[kept] = np.arange(len(kept))
        groups = tuple(Group(g.tape, position[g.slots], g.rows) for g in equations.groups)
        self.functions = Functions(Program(groups, equations.size))
        self.coordinates, self.values = coordinates, values[kept]
        self.size, self.width = equations.size, len(slots)
        self.states = slice(self.width - self.size, self.width)
        rows, columns = self.functions.jacobian_pattern()
        self.moving = columns < self.width
        self.keys = (rows * self.width + columns)[self.moving]

    def _values(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        values = np.tile(self.values, (len(t), 1))
        values[:, : self.states.start] = self.coordinates.at(t).T
        values[:, self.states] = y
        return values

    def _jacobian(self, values: np.ndarray) -> np.ndarray:
        count, each = len(values), self.size * self.width
        keys = (np.arange(count)[:, None] * each + self.keys).ravel()
        entries = self.functions.jacobian(values)[:, self.moving].ravel()
        return np.bincount(keys, entries, count * each).reshape(count, self.size, self.width)

    def linearize(self, t: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """h_y⁻¹ and dy/dt at each point. A slope that is not finite is given as zero."""
        jacobian = self._jacobian(self._values(t, y))
        inverse = contraction.inverse(jacobian[:, :, self.states])
        slopes = -inverse @ (jacobian[:, :, : self.states.start] @ self.coordinates.dense)
        return inverse, np.where(np.isfinite(slopes), slopes, 0.0)

    def solve(self, t: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The states at each row of t; NaN where the iteration fails."""
        result = np.full(guess.shape, np.nan)
        going, values = np.arange(len(t)), self._values(t, guess)
        for _ in range(MAX_ITERATIONS):
            if not len(going):
                break
            residual, jacobian = self.functions(values), self._jacobian(values)
            step = -contraction.solve(jacobian[:, :, self.states], residual[:, :, None])[:, :, 0]
            y = values[:, self.states]
            sizes = np.nansum(np.abs(jacobian * values[:, None, : self.width]), axis=2)
            sizes = np.where(sizes < np.inf, sizes, 0)
            done = (np.abs(step) <= 1e-9 * np.abs(y)).all(axis=1)
            done |= (np.abs(residual) <= 1e-14 * sizes).all(axis=1)
            # A state at 0 is all noise. A trace state is as small, but its equation feels it.
            is_noise = np.abs(step) <= 1e-9 * np.abs(y) + NOISE
            done |= (is_noise & (np.abs(residual) <= 1e-6 * sizes + 1e3 * NOISE)).all(axis=1)
            result[going[done]] = (y + np.nan_to_num(step))[done]
            keep = ~done & np.isfinite(step).all(axis=1)
            weights = np.abs(jacobian[:, :, self.states]) @ (np.abs(y) + np.abs(step))[:, :, None]
            weights = 1 / (weights[:, :, 0] + 1e-300)
            going = going[keep]
            values = self._damped(values[keep], step[keep], residual[keep], weights[keep])
        return result

    def _damped(
        self, values: np.ndarray, step: np.ndarray, residual: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Take the step, halved until the weighted residual falls."""
        y, before = values[:, self.states].copy(), np.square(residual * weights).sum(axis=1)
        for _ in range(MAX_HALVINGS if len(values) else 0):
            values[:, self.states] = y + step
            worse = ~(np.square(self.functions(values) * weights).sum(axis=1) <= before + 1e-26)
            if not worse.any():
                break
            step[worse] *= 0.5
        return values

    def follow(self, start: np.ndarray, y: np.ndarray, t: np.ndarray, steps: int) -> np.ndarray:
        """The states at each row of t, continued in equal steps from the states y at `start`."""
        y = np.tile(y, (len(t), 1))
        for share in np.arange(1, steps + 1) / steps:
            alive = np.isfinite(y).all(axis=1)
            if alive.any():
                y[alive] = self.solve((1 - share) * start + share * t[alive], y[alive])
        return y
