"""`Pool.map`, with a progress bar."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Any

from tqdm import tqdm

from pyomo_robust.parallel import Pool

PATIENCE = 2.0  # seconds before a bar appears by itself


def check_executor(executor: object, caller: str) -> None:
    """Raise unless this is None or can stand for a `concurrent.futures.Executor`."""
    usable = callable(getattr(executor, "submit", None)) and not hasattr(executor, "get_executor")
    if executor is not None and not usable:
        raise ValueError(
            f"{caller} has executor={executor!r}, which is not a concurrent.futures.Executor. "
            "Pass one; for Dask, client.get_executor()."
        )


def mapped(
    function: Callable[[Any, Any], Any],
    tasks: Sequence[tuple[Any, Sequence[Any]]],
    executor: Executor | None,
    progress: bool | None,
    title: str,
) -> list[list[Any]]:
    """`function(shared, item)` for each item of each pair (shared, items).

    The bar shows at once if `progress` is true, and only on a long run if it is None.
    """
    total = sum(len(items) for _, items in tasks)
    delay = PATIENCE if progress is None else 0
    with tqdm(total=total, desc=title, delay=delay, disable=progress is False) as bar:
        pool, results = Pool(None if executor is None else _Counting(executor, bar)), []
        for shared, items in tasks:
            own, before = [], bar.n
            for group in [items] if pool else ([item] for item in items):
                own += pool.map(function, shared, group)
                bar.update(max(before + len(own) - bar.n, 0))
            results.append(own)
    return results


class _Counting(Executor):
    """Passes tasks on, and moves the bar as each one ends."""

    def __init__(self, executor: Executor, bar: tqdm) -> None:
        self.executor, self.bar = executor, bar

    def submit(self, function: Any, /, *args: object, **options: object) -> Future:
        future = self.executor.submit(function, *args, **options)
        future.add_done_callback(self._count)
        return future

    def _count(self, future: Future) -> None:
        # A task that found its worker without the shared data returns nothing, and is sent again.
        if not future.cancelled() and future.exception() is None and future.result():
            self.bar.update(min(1, self.bar.total - self.bar.n))
