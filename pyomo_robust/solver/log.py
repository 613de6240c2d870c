"""The log that `tee=True` prints. docs/options.md explains its columns."""

from collections.abc import Sequence
from logging import INFO, Logger
from typing import Any

from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.scbp.history import Iteration

_COLUMNS = "iter       objective  violation        kkt       step  length  cases  kind"


class Log:
    """Writes lines to some streams or loggers."""

    def __init__(self, streams: Sequence[Any]) -> None:
        self.streams = streams

    def __bool__(self) -> bool:
        return bool(self.streams)

    def write(self, text: str) -> None:
        for stream in self.streams:
            if isinstance(stream, Logger):
                stream.log(INFO, text)
            else:
                encoding = getattr(stream, "encoding", None) or "utf-8"
                stream.write(text.encode(encoding, "replace").decode(encoding) + "\n")
                stream.flush()

    def header(self, formulation: Formulation) -> None:
        robust = {id(row.source) for row in formulation.rows if row.pieces}
        self.write(
            f"scbp: {len(formulation.decisions)} decisions, {len(formulation.states)} states, "
            f"{len(formulation.params)} uncertain parameters, {len(robust)} robust components\n\n"
            + _COLUMNS
        )

    def iteration(self, each: Iteration) -> None:
        self.write(
            f"{each.number:4d} {each.objective:15.8e} {each.violation:10.2e} {each.kkt:10.2e} "
            f"{each.step_size:10.2e} {each.step_length:7.3f} {each.cases:6d}  {each.kind}"
        )
