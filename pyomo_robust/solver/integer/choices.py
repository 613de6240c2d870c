"""What the searches share: the relaxation's local solutions, and the choices already tried.

A choice is one value for each integer decision.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from pyomo_robust.scbp.history import Iteration
from pyomo_robust.solver.designs import FINEST, Designs
from pyomo_robust.solver.finite.convexity import Convexity
from pyomo_robust.solver.finite.ipopt import Ipopt, Local
from pyomo_robust.solver.finite.program import FiniteProgram
from pyomo_robust.solver.integer.propagation import Box, Propagator
from pyomo_robust.subsolvers.nonlinear import generic

EXCHANGES = 3  # rounds of new worst cases for one choice, before the iteration takes over
MOST_EXCHANGES = 25  # where the iteration fails
STEP_COST = 4_000  # of one step of Ipopt, beside the operations that it evaluates
SETUP_STEPS = 3  # what a call of Ipopt costs before its first step
ROBUST_STEP = 40  # steps of Ipopt that one of the iteration, or one check of a design, is worth

_WARM: dict[str, str | float] = {
    "mu_strategy": "adaptive",
    "expect_infeasible_problem": "yes",
    "max_iter": 150,
    "bound_relax_factor": 1e-10,
}


@dataclass(frozen=True, eq=False)
class _Tools:
    program: FiniteProgram
    ipopt: Ipopt
    propagator: Propagator


class Choices:
    """Of the choices `tried`, the `doubtful` ones are not known to hold no better design.

    `effort` counts operations, and so measures time in a way that can be repeated.
    """

    def __init__(self, designs: Designs) -> None:
        self.designs, self.relaxation = designs, designs.relaxation
        self.integers = np.flatnonzero(self.program.is_integer)
        self.tried: set[bytes] = set()
        self.doubtful: set[bytes] = set()
        self.effort = 0
        self._kept: _Tools | None = None
        self._convexity: Convexity | None = None

    @property
    def program(self) -> FiniteProgram:
        return self.relaxation.program

    @property
    def cutoff(self) -> float:
        return self.designs.cutoff

    @property
    def floor(self) -> float:
        """A lower bound that is as good as the best cost, given the solvers' tolerances."""
        return self.program.cutoff(self.program.cutoff(self.cutoff, FINEST), FINEST)

    @property
    def convexity(self) -> Convexity:
        if self._convexity is None or self._convexity.program is not self.program:
            self._convexity = Convexity.of(self.program)
        return self._convexity

    def key(self, x: np.ndarray) -> bytes:
        return (x[self.integers].round() + 0.0).tobytes()

    def box(self, low: np.ndarray, high: np.ndarray) -> Box | None:
        """Bounds for all variables, given those of the integers. None if that is infeasible."""
        lower, upper = self.program.lower.copy(), self.program.upper.copy()
        lower[self.integers] = np.maximum(low, lower[self.integers])
        upper[self.integers] = np.minimum(high, upper[self.integers])
        return None if (lower > upper).any() else self._tools.propagator.tightened(lower, upper)

    def implied_box(self) -> Box:
        """The bounds of all variables, as tight as the linear constraints make them."""
        box = self.program.lower, self.program.upper
        return self._tools.propagator.implied(*box) or box

    def solve(self, start: np.ndarray, box: Box) -> Local:
        """A local solution of the relaxation in a box.

        A failure gets a second start. So does a verdict of infeasibility that would count as final.
        """
        for x in (self.relaxation.lifted(start), generic(*box)):
            local = self._tools.ipopt.solve(x, *box)
            self.effort += (local.steps + SETUP_STEPS) * self._step_cost
            if local.is_solved or (local.status == "infeasible" and not self.convexity.is_convex):
                break
        return local

    def attempt(self, x: np.ndarray) -> Generator[Iteration | str, None, Local | None]:
        """Look for a better design with the integers of x, from its other values.

        Returns the relaxation's solution for this choice; None if the linear rows rule it out.
        """
        key, choice, designs = self.key(x), x[self.integers].round(), self.designs
        local, is_polished, may_polish = None, False, True
        is_first, steps = key not in self.tried, designs.steps
        for exchange in range(MOST_EXCHANGES):
            box, before = self.box(choice, choice), self.program
            local = None if box is None else self.solve(x, box)
            if local is None or self._is_no_better(local) or is_polished:
                break
            x = local.x
            if local.is_solved:
                yield from designs.examine(x)
            is_slow = self.program is before or exchange >= EXCHANGES
            # Where Ipopt fails the iteration may not, but it is slow to find that out.
            may_polish &= local.is_solved or is_first
            if is_slow and may_polish and not local.cost >= self.cutoff:
                is_polished, may_polish = (yield from designs.polish(x)), False
            if self.program is before or self._is_no_better(local):
                break
        if local is None or self._is_no_better(local):
            self.doubtful.discard(key)
        elif is_first:
            self.doubtful.add(key)
        self.tried.add(key)
        self.effort += (designs.steps - steps) * ROBUST_STEP * self._step_cost
        return local

    @property
    def _step_cost(self) -> int:
        return STEP_COST + self.program.program.work

    def _is_no_better(self, local: Local) -> bool:
        return local.status != "failed" and local.cost >= self.cutoff

    @property
    def _tools(self) -> _Tools:
        if self._kept is None or self._kept.program is not self.program:
            program = self.program
            self._kept = _Tools(program, Ipopt(program, **_WARM), Propagator(program))
        return self._kept
