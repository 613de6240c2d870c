"""`iterations`: a solve, one step at a time."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from pyomo.core.base.block import BlockData

from pyomo_robust.solver.options import Options, configured, declare

if TYPE_CHECKING:
    from pyomo_robust.scbp.history import Iteration
    from pyomo_robust.solver.solve import Solve


def iterations(model: BlockData, **options: object) -> Iterator["Iteration"]:
    """Solve a model one iteration at a time, without changing it.

    Each `Iteration` has the new decisions, the lower-level points, and the subproblem as a Pyomo
    model. The options are the solver's, but the exact counterpart and a second start are used only
    on request. Where there are several runs, the iterations of each follow one another.

    Raises:
        RuntimeError: After the last iteration, if the solve did not end in a solution.
    """
    from pyomo_robust.solver.solve import Solve

    # Not a generator itself, so that a bad model or option raises at the call.
    config = configured(declare(), {"counterpart": False, "start": "given"}, options)
    return _iterations(Solve(model, Options.read(config)))


def _iterations(solve: "Solve") -> Iterator["Iteration"]:
    yield from (event for event in solve if not isinstance(event, str))
    if not solve.run.is_optimal:
        raise RuntimeError(solve.run.message)
