"""Sequential convex bilevel programming (Houska & Diehl, Math. Program. 2012).

Equation numbers in this package are the paper's, and docs/method.md defines the symbols. The lower
QP is in `lower/qp.py`, the dual QCQP in `propose/subproblem.py`, the merit function in
`propose/merit.py`, the KKT test in `accept/optimality.py`, and the search of the whole sets in
`search/verification.py`.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_robust.scbp.accept.control import Control
from pyomo_robust.scbp.accept.line_search import Move
from pyomo_robust.scbp.finish.ending import Ending, Solution
from pyomo_robust.scbp.history import Iteration, record
from pyomo_robust.scbp.iterate import Iterate
from pyomo_robust.scbp.settings import Settings
from pyomo_robust.status import Clock


def scbp(
    iterate: Iterate, nominal: np.ndarray, options: Settings, clock: Clock
) -> Iterator[Iteration | Solution]:
    """Yield each iteration, and then the solution. Raises `Stop` if there is none.

    The first iterate has x, and a lower-level point t for each worst case. `nominal` has the values
    of the model at that x and the nominal parameters.
    """
    control = Control(iterate.problem, options)
    ending = Ending(control, nominal)
    move: Move | None = None
    while True:
        clock.left()

        # The min-max subproblem (44): Δx from the dual QCQP, and each Δt from its lower QP (43).
        iterate, step = control.propose(iterate)

        # The KKT test (102).
        error = control.optimality.error(step)
        if move:
            yield record(control.iterations, iterate, move, error)

        if control.has_stopped(step, error):
            # Stationary for the worst cases that are known. Now search and bound the whole sets.
            outcome = ending.examine(step, error)
            if isinstance(outcome, Solution):
                if not control.iterations:
                    yield record(0, iterate, Move(iterate, step, 0.0), error)
                yield outcome
                return
            iterate, move = control.resume(outcome)
        else:
            # Armijo's rule (91) on the merit function (61).
            iterate, move = control.line_search(step)
