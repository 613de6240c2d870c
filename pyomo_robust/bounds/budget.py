"""What a proof may spend.

Work is counted, not timed, so that a claim has the same verdict on every machine. A unit is about
one operation on one component of one jet.
"""

import time

import numpy as np

WORK = 6e7  # for a whole proof
THOROUGH_WORK = 6e9  # for a proof that the user has asked for
CHUNK = 6e5  # for one batch: this bounds the memory, and is the size of a task for a worker
LARGEST = 6e6  # for one cell, which cannot be spread over batches
CALL = 1500.0  # the cost of an operation on jets, however small the batch


class Budget:
    """The work that is left, and the time at which to stop regardless."""

    def __init__(self, work: float = WORK, deadline: float | None = None) -> None:
        self.left, self.deadline = work, deadline

    def spend(self, work: float) -> None:
        """Count this work as done."""
        self.left -= work

    @property
    def is_late(self) -> bool:
        """Whether the deadline has passed."""
        return self.deadline is not None and time.monotonic() > self.deadline


def halvings(work: float, overhead: float) -> int:
    """How often to halve cells that cost `work`, so that a level is not mostly overhead."""
    return int(np.clip(np.log2(overhead / work), 1, 8))


def chunks(costs: np.ndarray) -> list[slice]:
    """Runs of items that cost about `CHUNK` each. An item that costs nothing starts no run."""
    paid = np.flatnonzero(costs)
    starts = paid[np.flatnonzero(np.diff((costs.cumsum() - costs)[paid] // CHUNK)) + 1].tolist()
    return [slice(a, b) for a, b in zip([0, *starts], [*starts, len(costs)])]
