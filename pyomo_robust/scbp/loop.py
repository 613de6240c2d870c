"""Sequential convex bilevel programming (Houska & Diehl, Math. Program. 2012).

Equation numbers in this package are the paper's, and docs/method.md defines the symbols. The lower
QP is in `lower/qp.py`, the dual QCQP in `subproblem.py`, the KKT test in `optimality.py`, the merit
function in `merit.py`, and the search of the whole sets in `lower/survey.py`.
"""

from collections.abc import Iterator

from pyomo_robust.lower.problem import Problem
from pyomo_robust.scbp.control import Control
from pyomo_robust.scbp.ending import Ending, Solution
from pyomo_robust.scbp.history import Iteration, record
from pyomo_robust.scbp.line_search import Move
from pyomo_robust.scbp.settings import Settings
from pyomo_robust.scbp.start import start
from pyomo_robust.status import Clock


def scbp(problem: Problem, options: Settings, clock: Clock) -> Iterator[Iteration | Solution]:
    """Yield each iteration, and then the solution. Raises `Stop` if there is none."""
    control = Control(problem, options)
    iterate, nominal = start(problem)  # x, and a lower-level point t for each worst case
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
