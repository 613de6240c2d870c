"""Keep Ctrl-C from getting lost in a library that catches every exception."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import current_thread, main_thread
from types import FrameType

Handler = Callable[[int, FrameType | None], object]

# Ctrl-C, and the signals by which schedulers and watchdogs stop a program.
_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, n)]


@contextmanager
def interrupts_kept() -> Iterator[None]:
    """Whatever a signal's handler raises inside is raised at the end, even if it was caught.

    CasADi turns it into a failed solve, and Pyomo's capture of output into a `RuntimeError`.
    """
    raised: list[BaseException] = []

    def watched(handler: Handler) -> Handler:
        def handle(number: int, frame: FrameType | None) -> None:
            try:
                handler(number, frame)
            except BaseException as error:
                raised.append(error)
                raise

        return handle

    # Handlers run in the main thread only.
    numbers = _SIGNALS if current_thread() is main_thread() else []
    handlers = {n: handler for n in numbers if callable(handler := signal.getsignal(n))}
    try:
        for number, handler in handlers.items():
            signal.signal(number, watched(handler))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if raised:
            raise raised[0] from None
