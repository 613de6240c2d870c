"""One solve, from a Pyomo model to a `Run`. Nothing here changes the model."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from logging import Logger
from typing import TextIO

from pyomo.core.base.block import BlockData

from pyomo_robust.formulation.inventory import has_choices
from pyomo_robust.formulation.reader import warn_of_unmarked
from pyomo_robust.numerics.context import numerics
from pyomo_robust.scbp.history import Iteration
from pyomo_robust.solver.disjunctions.search import Disjunctions
from pyomo_robust.solver.log import opened_log
from pyomo_robust.solver.options import Options
from pyomo_robust.solver.progress import progress_line
from pyomo_robust.solver.routes import best_route
from pyomo_robust.solver.run import Route, Run
from pyomo_robust.status import Clock, Condition, Stop
from pyomo_robust.subsolvers import choose
from pyomo_robust.transforms.overestimate import Overestimate


class Solve:
    """Reads a model. Iterating solves it: that gives each iteration and remark, and sets `run`."""

    def __init__(self, model: BlockData, options: Options, clock: Clock | None = None) -> None:
        self.options, self.clock = options, clock
        if options.subsolver is not None:
            choose(options.subsolver)  # a wrong one is an error even where it is not needed
        self._route: Callable[[Clock], Route]
        if isinstance(model, BlockData) and has_choices(model):
            disjunctions = Disjunctions(model, options)
            self.formulation, self._route = disjunctions.formulation, disjunctions.search
        else:
            self.formulation = Overestimate().lower_levels(model)
            self._route = partial(best_route, self.formulation, options)
            warn_of_unmarked(self.formulation)
        self.run = Run(self.formulation, Condition.unknown, "The solve has not ended.")

    def __iter__(self) -> Generator[Iteration | str, None, None]:
        clock = self.clock or Clock(self.options.time_limit)
        with closing(self._route(clock)) as route:  # so that an interrupted route tidies up at once
            yield from self._follow(route, clock)

    def _follow(self, route: Route, clock: Clock) -> Iterator[Iteration | str]:
        while True:
            try:
                with numerics(), clock.running():  # not across a yield, into the caller's code
                    event = next(route)
            except StopIteration as end:
                self.run = end.value
                return
            except Stop as stop:
                self.run = replace(self.run, condition=stop.condition, message=stop.message)
                return
            yield event


def solve(model: BlockData, options: Options, tee: Sequence[TextIO | Logger]) -> Run:
    """Solve a model, and write the log."""
    clock = Clock(options.time_limit)
    progress = False if tee and options.progress is None else options.progress
    with opened_log(tee, options.logfile) as log, progress_line(progress, clock) as show:
        solving = Solve(model, options, clock)
        log.header(solving.formulation)
        with closing(iter(solving)) as events:
            for event in events:
                log.event(event)
                show(event)
        log.ending(solving.run, clock.elapsed)
    return solving.run
