"""What `solve` returns."""

from types import SimpleNamespace
from typing import TYPE_CHECKING

from pyomo.common.config import ConfigValue
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader
from pyomo.core.base.block import BlockData
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.base.suffix import Suffix
from pyomo.opt import SolutionStatus as LegacyStatus

if TYPE_CHECKING:
    from pyomo_robust.solver.run import Run


class ScbpResults(Results):
    """Pyomo's results, and `message`, `history`, `robust` and `rules`."""

    def __init__(self, **options: object) -> None:
        super().__init__(**options)
        for name in ("message", "history", "robust", "rules", "solver"):
            self.declare(name, ConfigValue())

    def __reduce__(self) -> tuple[object, tuple[dict[str, object]]]:
        """Pyomo's own results cannot be pickled, so these go as their entries."""
        return _with_entries, (self.value(),)


def _with_entries(entries: dict[str, object]) -> ScbpResults:
    results = ScbpResults()
    results.set_value(entries)
    return results


def results_of(run: "Run") -> ScbpResults:
    """The results of a run. A design that is feasible but not optimal is offered, as such."""
    from pyomo_robust.solver.loading import Loader

    formulation, results = run.formulation, ScbpResults()
    results.solver_name = "scbp"
    results.termination_condition, results.message = run.condition, run.verdict()
    results.solver = SimpleNamespace(termination_condition=run.condition, message=results.message)
    results.history, results.robust, results.rules = run.history, run.robust, {}
    results.extra_info.iteration_count = len(run.history)
    results.objective_bound = formulation.sense * run.bound
    if run.solution is None:
        results.solution_loader = NoSolutionSolutionLoader(None, run.message)
    else:
        results.solution_status = SolutionStatus["optimal" if run.is_optimal else "feasible"]
        results.solution_loader = loader = Loader(formulation, run.solution, run.indicators)
        results.incumbent_objective = formulation.sense * run.cost
        results.rules = loader.rules
    return results


def note_solution(model: BlockData, status: LegacyStatus) -> None:
    """Let `model.solutions.store_to`, and so `pyomo solve`, find the solution that was loaded.

    It reads the variables from the model, so only the duals need entries.
    """
    if not hasattr(model, "solutions"):
        return
    solution = ModelSolution()
    solution.status = status
    dual = model.component("dual")
    if isinstance(dual, Suffix) and dual.import_enabled():
        solution._entry["constraint"] = {id(c): (c, {"Dual": y}) for c, y in dual.items()}
    model.solutions.clear(clear_symbol_maps=False)
    model.solutions.solutions.append(solution)
