"""How a solve can end without a solution, and the clock that every layer reads."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pyomo.contrib.solver.common.results import TerminationCondition as Condition


class Stop(Exception):
    """The solve ends here, for this reason."""

    def __init__(self, condition: Condition, message: str) -> None:
        super().__init__(message)
        self.condition, self.message = condition, message


class Clock:
    """The time since a solve began, and what is left of its limit."""

    def __init__(self, limit: float | None) -> None:
        self.started, self.limit = time.monotonic(), limit
        self.deadline = None if limit is None else self.started + limit

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    def left(self) -> float | None:
        """The seconds left, or None without a limit. Stops the solve if there are none."""
        if self.limit is None:
            return None
        if (left := self.limit - self.elapsed) <= 0:
            raise self.expired()
        return left

    @contextmanager
    def running(self) -> Iterator[None]:
        """Inside, `time_left` reads this clock."""
        token = _running.set(self)
        try:
            yield
        finally:
            _running.reset(token)

    def expired(self) -> Stop:
        message = f"The time limit of {self.limit:g} s was reached. Raise time_limit."
        return Stop(Condition.maxTimeLimit, message)


_running: ContextVar[Clock | None] = ContextVar("clock", default=None)


def time_left() -> float | None:
    """The seconds left of the running solve, or None. Raises `Stop` once there are none.

    Every loop that can take long calls this.
    """
    clock = _running.get()
    return None if clock is None else clock.left()
