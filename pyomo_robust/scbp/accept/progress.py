"""Tell an iteration that still gets somewhere from one that is stuck."""

from dataclasses import dataclass
from math import inf

MOST_FAILURES = 3  # line searches in a row
MOST_IDLE = 5  # steps in a row without any sign of progress
SMALLER, LEAST_STEP = 0.9, 1e-10  # than ever, to count as progress; and a step that is no noise


@dataclass
class Progress:
    """Counts failed line searches and idle steps.

    Near a solution, rounding hides the gain in the merit function. A step is then still not idle
    if the KKT error, the step itself or the objective is clearly smaller than ever.
    """

    failures: int = 0
    idle: int = 0
    least_error: float = inf
    shortest: float = inf
    nearest_zero: float = inf

    @property
    def is_stuck(self) -> bool:
        return self.failures >= MOST_FAILURES or self.idle >= MOST_IDLE

    def note_error(self, error: float) -> None:
        if error < self.least_error / 2:
            self.least_error, self.idle = error, 0

    def note_step(self, has_gained: bool, length: float, is_free: bool, objective: float) -> None:
        """A step is free if neither the trust region nor the line search has set its length."""
        closing = is_free and LEAST_STEP < length < SMALLER * self.shortest
        self.shortest = length if has_gained else min(self.shortest, length)
        if abs(objective) < SMALLER * self.nearest_zero:
            closing, self.nearest_zero = True, abs(objective)
        self.failures, self.idle = 0, 0 if has_gained or closing else self.idle + 1
