"""What a proof may spend, and where its work is done.

Work is counted, not timed, so that a claim has the same verdict on every machine. A unit is about
one operation on one component of one jet, or 30 ns.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from typing import TypeVar

import numpy as np

from pyomo_robust.parallel import Pool

WORK = 6e7  # for a whole proof
THOROUGH_WORK = 3e9  # for a proof that the user has asked for
CHUNK = 6e5  # for one batch: this bounds the memory
LARGEST = 6e6  # for one cell, which cannot be spread over batches
CALL = 1500.0  # the cost of an operation on jets, however small the batch
# Workers are called once a proof has done this much work, and for at least that much at a time.
LONG_PROOF, WORTH_SENDING = 1e7, 1.5e6
# Dask spends 10 ms on each task. So up to this much work travels as one, and at most that part of
# the tasks that are left.
BUNDLE, TAPER = 1.2e7, 3

LATE = "the time limit was reached"
TOO_MANY = "the bound would not close within the budget of work"

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")


class Exhausted(Exception):
    """The work or the time is used up. The message is a verdict's reason."""


class Budget:
    """The work that is left, and the time at which to stop regardless.

    `report` is told of all work that is done, and `pool` does some of it.
    """

    def __init__(
        self,
        work: float = WORK,
        deadline: float | None = None,
        pool: Pool | None = None,
        report: Callable[[float], object] | None = None,
    ) -> None:
        self.left, self.spent, self.deadline = work, 0.0, deadline
        self.pool, self.report = pool, report

    def spend(self, work: float) -> None:
        """Count this work as done."""
        self.left -= work
        self.spent += work
        if self.report:
            self.report(work)

    def require(self, work: float) -> None:
        """Spend this work, unless it is more than is left or the time is up."""
        self._check(work)
        self.spend(work)

    @contextmanager
    def saving(self, share: float) -> Iterator[None]:
        """Inside, this share of the work that is left is out of reach."""
        saved = share * max(self.left, 0.0)
        self.left -= saved
        try:
            yield
        finally:
            self.left += saved

    def _check(self, work: float) -> None:
        if self.is_late or work > self.left:
            raise Exhausted(LATE if self.is_late else TOO_MANY)

    @property
    def is_late(self) -> bool:
        """Whether the deadline has passed."""
        return self.deadline is not None and time.monotonic() > self.deadline

    def is_shared(self, function: object, tasks: int, work: float) -> bool:
        """Whether this many tasks, with this much work in all, go to the workers."""
        if not self.pool or self.spent + work < LONG_PROOF:
            return False
        return self.pool.is_ready(function) and tasks > 1 and work >= WORTH_SENDING

    def map(
        self,
        function: Callable[[Shared, Item], Result],
        shared: Shared,
        tasks: Iterable[Item],
        count: int,
        work: float,
        overdraft: float = 0.0,
    ) -> Iterator[Result]:
        """`function(shared, task)` for `count` tasks that cost `work` in all, here or elsewhere."""
        self._check(work - overdraft)
        results: Iterator[Result] = (function(shared, task) for task in tasks)
        if self.pool and self.is_shared(function, count, work):
            bundles = _bundles(iter(tasks), count, int(BUNDLE * count / work) if work else count)
            results = chain.from_iterable(
                self.pool.stream(partial(_each, function), shared, bundles)
            )
        for done, result in enumerate(results, 1):
            self.spend(work / count)
            yield result
            if done < count:
                self._check(-np.inf)


def _bundles(tasks: Iterator[Item], count: int, most: int) -> Iterator[list[Item]]:
    """Runs of at most that many tasks. They get shorter, so that the workers finish together."""
    while bundle := list(islice(tasks, max(1, min(most, count // TAPER)))):
        count -= len(bundle)
        yield bundle


def _each(
    function: Callable[[Shared, Item], Result], shared: Shared, tasks: list[Item]
) -> list[Result]:
    return [function(shared, task) for task in tasks]


def halvings(work: float, overhead: float) -> int:
    """How often to halve cells that cost `work`, so that a level is not mostly overhead."""
    return int(np.clip(np.log2(overhead / work), 1, 8))


def chunks(costs: np.ndarray) -> list[slice]:
    """Runs of items that cost about `CHUNK` each. An item that costs nothing starts no run."""
    paid = np.flatnonzero(costs)
    starts = paid[np.flatnonzero(np.diff((costs.cumsum() - costs)[paid] // CHUNK)) + 1].tolist()
    return [slice(a, b) for a, b in zip([0, *starts], [*starts, len(costs)])]
