"""Tighten a box by the linear constraints, which settles many choices without a solve."""

import numpy as np
from scipy import sparse

from pyomo_robust.solver.finite.program import SLACK, FiniteProgram, rounded_inward

Box = tuple[np.ndarray, np.ndarray]
MOST_PASSES = 12
CLOSED = 1e-9  # relatively: bounds this close hold a variable


class Propagator:
    """The linear constraints of a program, as A x ≤ b."""

    def __init__(self, program: FiniteProgram) -> None:
        rows, slopes, constants = program.linear
        equal, scales = program.is_equality[rows], program.scales[rows]
        matrix = sparse.vstack([slopes, -slopes[equal]]).tocoo()
        matrix.eliminate_zeros()
        self.rows, self.columns, self.factors = matrix.row, matrix.col, matrix.data
        self.limits = np.concatenate([-constants, constants[equal]])
        self.slack = SLACK / np.concatenate([scales, scales[equal]]) + CLOSED * np.abs(self.limits)
        self.is_integer = program.is_integer

    def tightened(self, lower: np.ndarray, upper: np.ndarray) -> Box | None:
        """As `implied`, but a continuous variable keeps its bounds unless they close.

        Ipopt is slowed by bounds that repeat a constraint.
        """
        if (box := self.implied(lower, upper)) is None:
            return None
        low, high = box
        is_held = np.isfinite(low) & (high - low <= CLOSED * np.abs(low))
        keep = self.is_integer | is_held
        return np.where(keep, low, lower), np.where(is_held, low, np.where(keep, high, upper))

    def implied(self, low: np.ndarray, high: np.ndarray) -> Box | None:
        """The bounds that follow from the constraints. None if the box holds no feasible point."""
        for _ in range(MOST_PASSES):
            box = self._pass(low, high)
            if box is None:
                return None
            if np.array_equal(box[0], low) and np.array_equal(box[1], high):
                break
            low, high = box
        return low, high

    def _pass(self, low: np.ndarray, high: np.ndarray) -> Box | None:
        rows, columns, factors, count = self.rows, self.columns, self.factors, len(self.limits)
        least = factors * np.where(factors > 0, low[columns], high[columns])
        is_open = np.isinf(least)
        least[is_open] = 0.0
        opens, room = (
            np.bincount(rows, is_open, count),
            self.limits - np.bincount(rows, least, count),
        )
        slack = self.slack + CLOSED * np.bincount(rows, np.abs(least), count)
        if ((opens == 0) & (room < -slack)).any():
            return None
        limits = (room[rows] + least + self.is_integer[columns] * slack[rows]) / factors
        usable = (opens[rows] == is_open) & np.isfinite(limits)
        new_low, new_high = low.copy(), high.copy()
        for bounds, join, own in (
            (new_high, np.minimum, factors > 0),
            (new_low, np.maximum, factors < 0),
        ):
            join.at(bounds, columns[usable & own], limits[usable & own])
        new_low, new_high = rounded_inward(new_low, new_high, self.is_integer)
        if (new_low > new_high)[self.is_integer].any():
            return None
        new_low = np.minimum(new_low, high)
        return new_low, np.maximum(new_high, new_low)
