"""Run independent tasks on any `concurrent.futures.Executor`."""

import ctypes
import os
import pickle
import platform
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from functools import cache
from multiprocessing import parent_process
from typing import Any
from uuid import uuid4

from pyomo_robust.numerics.context import numerics

SHARED_KEPT = 8
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
FREED_KEPT, LARGEST_KEPT = 2**27, 2**25  # bytes: in all, and of one array

_worker = threading.local()


def _run(function: Callable[[Any, Any], Any], key: str, payload: bytes | None, item: Any) -> Any:
    """On a worker: a list with the task's result, or an empty one if `shared` is not here yet."""
    store = _worker.__dict__
    if key not in store:
        if payload is None:
            return []
        if len(store) >= SHARED_KEPT:
            del store[next(iter(store))]
        store[key] = pickle.loads(payload)
    _keep_freed_memory()
    with numerics():
        return [function(store[key], item)]


@cache
def _keep_freed_memory() -> None:
    """In a worker process, let one array reuse the memory of the last.

    A new process hands freed memory back to the system at once, and Dask's workers always do. Each
    temporary array then costs page faults, which can make a task several times slower.
    """
    if parent_process() and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_TRIM_THRESHOLD, FREED_KEPT)
        mallopt(M_MMAP_THRESHOLD, LARGEST_KEPT)


def _greet() -> None:
    """On a worker: nothing, but the way here has imported the package."""


def _is_lost(error: Exception) -> bool:
    # Dask gives up on a task with its own KilledWorker, once several workers have died.
    return (
        isinstance(error, BrokenExecutor | CancelledError) or type(error).__name__ == "KilledWorker"
    )


class Pool:
    """Maps a function over items, here or on an executor, with the same results.

    An executor has no way to address a worker. So tasks go out with only a key to the shared data,
    and the data follows with a few of those that come back for lack of it.
    """

    def __init__(self, executor: Executor | None = None) -> None:
        self.executor = executor
        self._packed: dict[int, tuple[Any, str, bytes]] = {}
        self._greetings: list[Future] = []

    def __bool__(self) -> bool:
        return self.executor is not None

    def is_ready(self) -> bool:
        """Whether the workers have started, which takes a new process seconds. This never waits.

        The first call starts them.
        """
        if self.executor is not None and not self._greetings:
            try:
                self._greetings = [self.executor.submit(_greet) for _ in range(os.cpu_count() or 1)]
            except Exception as error:
                if not _is_lost(error):
                    raise
                self.executor = None
        return bool(self) and all(greeting.done() for greeting in self._greetings)

    def map(self, function: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any]) -> list:
        """`[function(shared, item) for item in items]`, for a function that can be pickled.

        `shared` must not change between calls. What a dead worker leaves undone is done here.
        """
        items = list(items)
        results = self._spread(function, shared, items) if self and len(items) > 1 else {}
        return [results[k] if k in results else function(shared, x) for k, x in enumerate(items)]

    def _spread(self, function: Any, shared: Any, items: list[Any]) -> dict[int, Any]:
        assert self.executor is not None
        carriers = 0
        if id(shared) not in self._packed:
            if len(self._packed) >= SHARED_KEPT:
                del self._packed[next(iter(self._packed))]
            try:
                self._packed[id(shared)] = (shared, uuid4().hex, pickle.dumps(shared))
            except (pickle.PicklingError, AttributeError, TypeError):
                return {}  # an external function that is a lambda, say, can only run here
            carriers = 2
        _, key, payload = self._packed[id(shared)]
        results: dict[int, Any] = {}
        futures = {}
        try:
            while waiting := [k for k in range(len(items)) if k not in results]:
                futures = {
                    k: self.executor.submit(
                        _run, function, key, payload if n < carriers else None, items[k]
                    )
                    for n, k in enumerate(waiting)
                }
                for k, future in futures.items():
                    results.update((k, result) for result in future.result())
                carriers = max(1, 2 * carriers)
        except Exception as error:
            if not _is_lost(error):
                raise
            self.executor = None
        finally:
            for future in futures.values():
                future.cancel()
        return results
