"""Keep Ctrl-C from getting lost in a library that catches every exception."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import current_thread, main_thread
from types import FrameType

Handler = Callable[[int, FrameType | None], object]

# Ctrl-C, and the signals by which schedulers and watchdogs stop a program.
_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, n)]


class _Watcher:
    """A signal's handler, with a record of what it raises."""

    def __init__(self, handler: Handler, raised: list[BaseException]) -> None:
        self.handler: Handler = handler.handler if isinstance(handler, _Watcher) else handler
        self.raised = raised

    def __call__(self, number: int, frame: FrameType | None) -> None:
        try:
            self.handler(number, frame)
        except BaseException as error:
            self.raised.append(error)
            if not _is_switching(frame):
                raise


def raise_if_interrupted() -> None:
    """Raise at once what has been held back. For a context that waits before it is entered."""
    if current_thread() is main_thread():
        for handler in map(signal.getsignal, _SIGNALS):
            if isinstance(handler, _Watcher) and handler.raised:
                raise handler.raised[0]


def _is_switching(frame: FrameType | None) -> bool:
    """Whether a context is being entered or left. Stopped halfway, it keeps a lock or a stream."""
    while frame is not None:
        if frame.f_code.co_name in ("__enter__", "__exit__"):
            return True
        frame = frame.f_back
    return False


@contextmanager
def interrupts_kept() -> Iterator[None]:
    """Whatever a signal's handler raises inside is raised at the end, even if it was caught.

    CasADi turns it into a failed solve, and Pyomo's capture of output into a `RuntimeError`.
    """
    raised: list[BaseException] = []
    # Handlers run in the main thread only.
    numbers = _SIGNALS if current_thread() is main_thread() else []
    handlers = {n: handler for n in numbers if callable(handler := signal.getsignal(n))}
    try:
        for number, handler in handlers.items():
            signal.signal(number, _Watcher(handler, raised))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if raised:
            raise raised[0] from None
