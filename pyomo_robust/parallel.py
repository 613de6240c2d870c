"""Run independent tasks on any `concurrent.futures.Executor`."""

import ctypes
import os
import pickle
import platform
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import chain
from multiprocessing import parent_process
from typing import Any
from uuid import uuid4

from pyomo_robust import parcels
from pyomo_robust.numerics.context import numerics

SHARED_KEPT = 8
FIRST_CARRIERS = 2  # the tasks that take new shared data along before any worker has asked for it
WINDOW = 32  # the tasks that a stream has out at once
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
FREED_KEPT, LARGEST_KEPT = 2**27, 2**25  # bytes: in all, and of one array

_worker = threading.local()


@dataclass(frozen=True)
class _Task:
    """`payload` is the shared data that has this `key`, if it comes along.

    Dask would answer a task that is sent again from memory, if it had no `stamp` of its own.
    """

    function: Callable[[Any, Any], Any]
    key: str
    payload: bytes | parcels.Parcel | None
    item: Any
    folder: str | None
    stamp: str = field(default_factory=lambda: uuid4().hex)


def _run(task: _Task) -> list | None:
    """On a worker: a list with the task's result.

    The list is empty if `shared` is not here yet. There is none if a file is out of reach.
    """
    store = _worker.__dict__
    if task.key not in store and task.payload is None:
        return []
    _keep_freed_memory()
    try:
        item = parcels.unpacked(task.item)
        payload = None if task.key in store else parcels.unpacked(task.payload)
    except OSError:
        return None
    if payload is not None:
        if len(store) >= SHARED_KEPT:
            del store[next(iter(store))]
        store[task.key] = pickle.loads(payload)
    with numerics():
        return [parcels.packed(task.function(store[task.key], item), task.folder)]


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


def _greet(stamp: str, function: object) -> None:
    """On a worker: nothing, but the way here has imported all that the function needs.

    Without a `stamp` of their own, Dask would take all greetings for one, and start one worker.
    """


def _is_lost(error: Exception) -> bool:
    # Dask gives up on a task with its own KilledWorker, once several workers have died.
    return (
        isinstance(error, BrokenExecutor | CancelledError) or type(error).__name__ == "KilledWorker"
    )


@dataclass(eq=False)
class _Errand:
    """An item that is out. `sent` is the item itself, or its parcel."""

    item: Any
    sent: Any
    future: Future = field(default_factory=Future)


class _Relay:
    """Keeps the workers supplied with the tasks of one function, and takes their results in order.

    An executor has no way to address a worker. So tasks go out with only a key to the shared data,
    and the data follows with a few of those that come back for lack of it.
    """

    def __init__(self, executor: Executor, task: _Task, carriers: int) -> None:
        self.executor, self.task, self.carriers = executor, task, carriers
        self.out: deque[_Errand] = deque()
        self.folder = task.folder

    def results(self, items: Iterator[Any], window: int) -> Iterator[Any]:
        """If this raises, the items that were taken but not done are still `out`."""
        for number, item in enumerate(items):
            self.out.append(_Errand(item, parcels.packed(item, self.folder)))
            self._send(self.out[-1], number < self.carriers)
            if len(self.out) >= window:
                yield self._receive()
        while self.out:
            yield self._receive()

    @cached_property
    def _parcel(self) -> bytes | parcels.Parcel:
        return parcels.packed(self.task.payload, self.folder)

    def _send(self, errand: _Errand, carries: bool) -> None:
        task, item = self.task, errand.sent if self.folder else errand.item
        payload = (self._parcel if self.folder else task.payload) if carries else None
        own = _Task(task.function, task.key, payload, item, self.folder)
        errand.future = self.executor.submit(_run, own)

    def _receive(self) -> Any:
        first, carriers = self.out[0], 1
        while True:
            if found := first.future.result():
                with suppress(OSError):
                    result = parcels.unpacked(found[0])
                    parcels.discard(found[0])
                    parcels.discard(self.out.popleft().sent)
                    return result
            if found != []:  # a worker is on another machine
                self.folder = None
            back = [
                e for e in self.out if e is first or (e.future.done() and not e.future.result())
            ]
            for number, errand in enumerate(back):
                self._send(errand, number < carriers)
            carriers *= 2


class Pool:
    """Maps a function over items, here or on an executor, with the same results."""

    def __init__(self, executor: Executor | None = None) -> None:
        self.executor = executor
        self._packed: dict[int, tuple[Any, str, bytes]] = {}
        self._greetings: list[Future] = []
        self._uses_files = not isinstance(executor, ThreadPoolExecutor)

    def __bool__(self) -> bool:
        return self.executor is not None

    def is_ready(self, function: object = None) -> bool:
        """Whether the workers have started, which takes a new process seconds. This never waits.

        The first call starts them, with the imports for this function.
        """
        if self.executor is not None and not self._greetings:
            try:
                stamps = [uuid4().hex for _ in range(os.cpu_count() or 1)]
                self._greetings = [self.executor.submit(_greet, each, function) for each in stamps]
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
        if len(items) > 1:
            return list(self.stream(function, shared, items, len(items)))
        return [function(shared, item) for item in items]

    def stream(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        items: Iterable[Any],
        window: int = WINDOW,
    ) -> Iterator[Any]:
        """The results of `map` one by one, while the workers go on with the next items."""
        items, is_new = iter(items), id(shared) not in self._packed
        if self.executor is not None and (packed := self._pack(shared)):
            with parcels.depot() if self._uses_files else nullcontext() as folder:
                task = _Task(function, *packed, None, folder)
                relay = _Relay(self.executor, task, FIRST_CARRIERS * is_new)
                try:
                    yield from relay.results(items, window)
                except Exception as error:
                    if not _is_lost(error):
                        raise
                    self.executor = None
                finally:
                    self._uses_files = relay.folder is not None
                    for errand in relay.out:
                        errand.future.cancel()
            items = chain([errand.item for errand in relay.out], items)
        for item in items:
            yield function(shared, item)

    def _pack(self, shared: Any) -> tuple[str, bytes] | None:
        """A key and the bytes. An external function that is a lambda, say, can only run here."""
        if id(shared) not in self._packed:
            if len(self._packed) >= SHARED_KEPT:
                del self._packed[next(iter(self._packed))]
            try:
                self._packed[id(shared)] = (shared, uuid4().hex, pickle.dumps(shared))
            except parcels.NOT_PICKLED:
                return None
        return self._packed[id(shared)][1:]
