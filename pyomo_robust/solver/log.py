"""The log that `tee=True` prints and `logfile` keeps. docs/options.md explains its columns."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from logging import INFO, Logger
from math import isfinite
from typing import TextIO

from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.scbp.history import Iteration
from pyomo_robust.solver.run import Run
from pyomo_robust.wording import counted

_COLUMNS = "iter       objective  violation        kkt       step  length  cases  kind"
NOISE = 1e-14  # of the largest number that a column has held: less is rounding error


class Log:
    """Writes lines to some streams or loggers."""

    def __init__(self, streams: Sequence[TextIO | Logger]) -> None:
        self.streams = streams
        self._in_table = False
        self._largest = [0.0, 0.0, 1.0, 0.0]

    def write(self, text: str) -> None:
        self._in_table = False
        for stream in self.streams:
            if isinstance(stream, Logger):
                stream.log(INFO, text)
            else:
                encoding = getattr(stream, "encoding", None) or "utf-8"
                stream.write(text.encode(encoding, "replace").decode(encoding) + "\n")
                stream.flush()

    def header(self, formulation: Formulation) -> None:
        if not self.streams:
            return
        discrete = sum(not variable.is_continuous() for variable in formulation.decisions)
        robust = {id(row.source) for row in formulation.rows if row.pieces}
        sizes = (
            counted(len(formulation.decisions), "decision")
            + (f" ({discrete:,} integer)" if discrete else ""),
            counted(len(formulation.states), "state"),
            counted(len(formulation.params), "uncertain parameter"),
            counted(len(robust), "robust component"),
        )
        self.write(f"scbp: {', '.join(sizes)}\n")

    def event(self, each: Iteration | str) -> None:
        """An iteration, under the names of the columns, or a remark."""
        if not self.streams:
            return
        if isinstance(each, str):
            self.write("\n" * self._in_table + each)
            return
        if not self._in_table:
            self.write(_COLUMNS)
        objective, *errors = self._clean(each.objective, each.violation, each.kkt, each.step_size)
        self.write(
            f"{each.number:4d} {objective:15.8e} {' '.join(f'{e:10.2e}' for e in errors)} "
            f"{each.step_length:7.3f} {each.cases:6d}  {each.kind}"
        )
        self._in_table = True

    def ending(self, run: Run, seconds: float) -> None:
        if not self.streams:
            return
        if run.robust:
            self.write("\n" + run.robust.summary())
        self.write(f"\n{run.verdict()} ({seconds:.2f} s)")

    def _clean(self, *numbers: float) -> list[float]:
        sizes = (abs(number) if isfinite(number) else 0.0 for number in numbers)
        self._largest = list(map(max, self._largest, sizes))
        return [0.0 if abs(n) <= NOISE * most else n for n, most in zip(numbers, self._largest)]


@contextmanager
def opened_log(tee: Sequence[TextIO | Logger], logfile: str | None) -> Iterator[Log]:
    """The log of one solve. The file is written anew."""
    if logfile is None:
        yield Log(tee)
        return
    try:
        file = open(logfile, "w", encoding="utf-8")
    except OSError as error:
        raise ValueError(
            f"logfile={logfile!r} cannot be written ({error.strerror}). Give the path of a file "
            "in a folder that exists."
        ) from None
    with file:
        yield Log([*tee, file])
