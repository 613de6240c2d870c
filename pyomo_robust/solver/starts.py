"""The option `start`: from the model's values, from the nominal optimum, or the better of both."""

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.scbp.history import Iteration
from pyomo_robust.solver.branch import on_given_branch
from pyomo_robust.solver.finite.convexity import Convexity
from pyomo_robust.solver.finite.ipopt import Ipopt, Local
from pyomo_robust.solver.finite.relaxation import Relaxation
from pyomo_robust.solver.options import MOST_ITERATIONS, Options
from pyomo_robust.solver.run import Route, Run, iterate
from pyomo_robust.status import Clock, Condition, Stop

# A second run is affordable up to this many variables, and operations in one evaluation.
MOST_VARIABLES, MOST_WORK = 400, 20_000
NEAR = 1e-2  # relatively: a run that comes this close to a design ends there
SETTLED = 1e-4  # the KKT error from which a run's cost no longer changes much


def from_starts(formulation: Formulation, options: Options, clock: Clock) -> Route:
    """The best local optimum of a continuous model, from the starts that the options ask for."""
    if options.start == "nominal":
        return (yield from _from_nominal(formulation, options, clock))
    first = yield from iterate(formulation, options, clock)
    if options.start == "given" or not _may_improve(first, options):
        return first
    try:
        return (yield from _second_run(first, options, clock))
    except Stop:  # the time limit, which leaves the first run's ending as true as it was
        return first


def _may_improve(first: Run, options: Options) -> bool:
    """A failure is worth another run at any size, unless it is final or the user's own limit."""
    formulation = first.formulation
    if first.condition is Condition.iterationLimit and options.max_iter < MOST_ITERATIONS:
        return False
    if first.is_late or first.condition in (Condition.unbounded, Condition.provenInfeasible):
        return False
    size = len(formulation.decisions) + len(formulation.states)
    work = formulation.row_program.work + formulation.equation_program.work
    is_affordable = size <= MOST_VARIABLES and work <= MOST_WORK
    return bool(formulation.decisions) and (is_affordable or not first.is_optimal)


def _second_run(first: Run, options: Options, clock: Clock) -> Route:
    formulation = first.formulation
    nominal = Relaxation(formulation, nominal=True)
    if first.is_optimal and _is_convex(nominal):
        return first
    optimum, cutoff = _solved(nominal), nominal.program.cutoff(first.cost)
    # Robustness has its price, so a nominal optimum that is no cheaper is not worth following.
    if not optimum.is_solved or optimum.cost >= cutoff:
        return first
    try:
        point = on_given_branch(formulation, nominal.point(optimum.x), options)
    except EvaluationError:
        return first
    if first.is_optimal and _is_near(point[: len(formulation.decisions)], first):
        return first

    def is_futile(step: Iteration) -> bool:
        if not first.is_optimal:
            return False
        is_worse = formulation.sense * step.objective >= cutoff
        x = np.array(list(step.decisions.values()))
        return (is_worse and step.kkt <= SETTLED) or _is_near(x, first)

    yield "A second run, from the nominal optimum:"
    second = yield from iterate(formulation, options, clock, point, is_futile)
    if second.is_optimal and second.cost < cutoff:
        return second.adding("The start from the nominal optimum gave the better design.")
    yield "It gives no better design, so the first run stands."
    return first


def _from_nominal(formulation: Formulation, options: Options, clock: Clock) -> Route:
    nominal = Relaxation(formulation, nominal=True)
    optimum = _solved(nominal)
    reason = "Ipopt found no optimum of the nominal model"
    if optimum.is_solved:
        try:
            point = on_given_branch(formulation, nominal.point(optimum.x), options)
        except EvaluationError as error:
            reason = f"On the way from the model's values to the nominal optimum, {error}"
        else:
            return (yield from iterate(formulation, options, clock, point))
    return Run(formulation, Condition.error, f"{reason}. Use start='given', or other values.")


def _solved(nominal: Relaxation) -> Local:
    program = nominal.program
    return Ipopt(program).solve(program.start(), program.lower, program.upper)


def _is_convex(nominal: Relaxation) -> bool:
    """Whether the model is evidently convex, wherever the parameters are in their sets."""
    formulation, program = nominal.formulation, nominal.program
    low, high = program.values.copy(), program.values.copy()
    for pieces in {id(row.pieces): row.pieces for row in formulation.rows if row.pieces}.values():
        slots = formulation.walker.slots_of(pieces[0].params)
        for piece in pieces:
            if piece.shift is not None:
                return False
            low[slots] = np.minimum(low[slots], piece.region.lower)
            high[slots] = np.maximum(high[slots], piece.region.upper)
    return Convexity(program, low, high).is_convex


def _is_near(x: np.ndarray, run: Run) -> bool:
    design = run.point[: len(x)]
    size = np.abs(design)
    return bool((np.abs(x - design) <= NEAR * (size + NEAR * size.max())).all())
