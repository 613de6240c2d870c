"""One line on a terminal that shows that a long solve is alive."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from shutil import get_terminal_size
from typing import TextIO

from pyomo_robust.scbp.history import Iteration
from pyomo_robust.status import Clock
from pyomo_robust.wording import shown

PATIENCE = 3.0  # seconds before the line appears by itself
REFRESH = 0.5  # seconds


class _Line(threading.Thread):
    """Redraws the line from a thread, because one step or proof can take long."""

    def __init__(self, stream: TextIO, clock: Clock, delay: float) -> None:
        super().__init__(daemon=True)
        self.stream, self.clock, self.delay = stream, clock, delay
        self.done = threading.Event()
        self.text, self.width = "starting", 0

    def note(self, event: Iteration | str) -> None:
        if isinstance(event, str):
            self.text = event
        else:
            self.text = (
                f"iteration {event.number}, objective {shown(event.objective)}, "
                f"violation {event.violation:.1e}, kkt {event.kkt:.1e}"
            )

    def run(self) -> None:
        if self.delay and self.done.wait(self.delay):
            return
        while True:
            self._draw(f"scbp, {self.clock.elapsed:.0f} s: {self.text}")
            if self.done.wait(REFRESH):
                break
        self._draw("")

    def _draw(self, text: str) -> None:
        text = text[: get_terminal_size().columns - 1]
        with suppress(OSError, ValueError):  # a terminal that is gone must not end the solve
            self.stream.write(f"\r{text.ljust(self.width)}" + ("" if text else "\r"))
            self.stream.flush()
        self.width = len(text)


@contextmanager
def progress_line(wanted: bool | None, clock: Clock) -> Iterator[Callable[[Iteration | str], None]]:
    """Gives a function that takes the solve's events. The line is erased at the end.

    It shows at once if `wanted` is true. If that is None, it shows on a terminal, after a while.
    """
    stream = sys.stderr
    if not (_is_terminal(stream) if wanted is None else wanted):
        yield lambda _: None
        return
    line = _Line(stream, clock, 0.0 if wanted else PATIENCE)
    line.start()
    try:
        yield line.note
    finally:
        line.done.set()
        line.join()


def _is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and not getattr(stream, "closed", False) and stream.isatty()
