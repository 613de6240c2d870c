"""The option `start`: from the model's values, from the nominal optimum, or the better of both."""

from collections.abc import Iterator

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.evaluation.states import finite
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.scbp.history import Iteration
from pyomo_robust.solver.branch import on_given_branch
from pyomo_robust.solver.finite.convexity import Convexity
from pyomo_robust.solver.finite.ipopt import Ipopt, Local
from pyomo_robust.solver.finite.relaxation import Relaxation
from pyomo_robust.solver.options import MOST_ITERATIONS, Options
from pyomo_robust.solver.run import Route, Run, iterate
from pyomo_robust.status import Clock, Condition, Stop

# Another run is affordable up to this many variables, and operations in one evaluation.
MOST_VARIABLES, MOST_WORK = 400, 20_000
NEAR = 1e-2  # relatively: a run that comes this close to a design ends there
SETTLED = 1e-4  # the KKT error from which a run's cost no longer changes much
DIVERGED = 1e10  # times every number in the model
NOMINAL, INFORMED = "the nominal optimum", "the optimum for the worst cases found"


def from_starts(formulation: Formulation, options: Options, clock: Clock) -> Route:
    """The best local optimum of a continuous model, from the starts that the options ask for."""
    if options.start == "nominal":
        return (yield from _from_nominal(formulation, options, clock))
    first = yield from iterate(formulation, options, clock)
    if options.start == "given" or not _may_improve(first, options):
        return first
    try:
        nominal = Relaxation(formulation, nominal=True)
        for name, point in _hopeful_starts(first, nominal):
            cutoff = nominal.program.cutoff(first.cost)
            other = yield from _rival(first, cutoff, name, point, options, clock)
            if other is not first:
                return other
    except Stop:  # the time limit, which leaves the first run's ending as true as it was
        pass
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


def _hopeful_starts(first: Run, nominal: Relaxation) -> Iterator[tuple[str, np.ndarray]]:
    """Points from which a run may beat the first, each with its name.

    Ipopt tells that cheaply: a start is hopeless if it leads to nothing cheaper than the first
    design even when only that design's worst cases count.
    """
    if first.solution is not None and _is_convex(nominal):
        return
    optimum, cutoff = _solved(nominal), nominal.program.cutoff(first.cost)
    point = nominal.point(optimum.x)
    if first.solution is None:
        yield from [(NOMINAL, point)] if optimum.is_solved else []
        return
    if optimum.is_solved and optimum.cost >= cutoff:
        return
    informed = Relaxation(first.formulation)
    informed.add_worst_cases(first.solution)
    program, found = informed.program, []
    ipopt = Ipopt(program)
    if optimum.is_solved:
        found.append(ipopt.solve(informed.lifted(point), program.lower, program.upper))
        if not found[0].is_solved or _beats(found[0], cutoff):
            yield NOMINAL, point
    found.append(ipopt.solve(program.start(), program.lower, program.upper))
    if cheaper := [each for each in found if _beats(each, cutoff)]:
        yield INFORMED, informed.point(min(cheaper, key=lambda each: each.cost).x)


def _beats(found: Local, cutoff: float) -> bool:
    """Whether Ipopt's point is cheaper, and not just by the violations that Ipopt allows."""
    return found.is_solved and found.cost + found.excused < cutoff


def _rival(
    first: Run, cutoff: float, name: str, point: np.ndarray, options: Options, clock: Clock
) -> Route:
    """The run from a point if it ends below the cutoff, and otherwise the first run."""
    formulation = first.formulation
    try:
        point = on_given_branch(formulation, point, options)
    except EvaluationError:
        return first

    def is_futile(step: Iteration) -> bool:
        is_worse = formulation.sense * step.objective >= cutoff
        x = np.array(list(step.decisions.values()))
        return (is_worse and step.kkt <= SETTLED) or _is_near(x, first)

    if _is_near(point[: len(formulation.decisions)], first):
        return first
    yield f"Another run, from {name}:"
    other = yield from iterate(formulation, options, clock, point, is_futile)
    if other.is_optimal and other.cost < cutoff:
        return other.adding(f"The start from {name} gave the better design.")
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
    # Without its worst cases a model may well be unbounded, which should not take long to see.
    sizes = np.abs(finite(np.concatenate([program.values, program.lower, program.upper])))
    ipopt = Ipopt(program, diverging_iterates_tol=DIVERGED * float(sizes.max(initial=1.0)))
    return ipopt.solve(program.start(), program.lower, program.upper)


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
    if run.solution is None:
        return False
    design = run.point[: len(x)]
    size = np.abs(design)
    return bool((np.abs(x - design) <= NEAR * (size + NEAR * size.max())).all())
