"""Run another solver in silence, and one thread at a time."""

import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from pyomo.common.tee import capture_output

from pyomo_robust.numerics.interrupts import interrupts_kept, raise_if_interrupted
from pyomo_robust.status import time_left

_PATIENCE = 0.05  # seconds between looks at the clock

# Pyomo's solver interfaces redirect the whole process's output while they run. Two threads that
# do so at once restore each other's pipes, and then wait for ever for those to close.
_turn = threading.RLock()


def _after_fork() -> None:
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def own_turn() -> Iterator[None]:
    """Wait until no other thread is inside. The running solve's time limit ends the wait."""
    turn = _turn
    with interrupts_kept():
        while not turn.acquire(timeout=_PATIENCE):
            time_left()
            raise_if_interrupted()
        try:
            yield
        finally:
            turn.release()


@contextmanager
def silence() -> Iterator[None]:
    """Drop what is printed, and what Pyomo logs from this thread."""
    with own_turn(), _without_log(), capture_output(capture_fd=True):
        yield


@contextmanager
def _without_log() -> Iterator[None]:
    thread = threading.get_ident()

    def is_foreign(record: logging.LogRecord) -> bool:
        return record.thread != thread

    handlers = [*logging.getLogger("pyomo").handlers, *logging.getLogger().handlers]
    try:
        for handler in handlers:
            handler.addFilter(is_foreign)
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(is_foreign)
