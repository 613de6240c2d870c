"""Clarabel behind Pyomo's solver interface, as `SolverFactory("scbp_clarabel")`."""

import math
import time
from collections.abc import Mapping
from itertools import accumulate, chain
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import IncompatibleModelError

from pyomo_robust.subsolvers.cones import Cone, Row, square_root, to_cone
from pyomo_robust.subsolvers.embedded import EmbeddedSolver
from pyomo_robust.subsolvers.outcome import Outcome, Status
from pyomo_robust.subsolvers.quadratic import QuadraticProgram

_SETTINGS = {
    "tol_gap_abs": 1e-10,
    "tol_gap_rel": 1e-10,
    "tol_feas": 1e-10,
    # At its default, bounded models with costs near 1e8 are called unbounded.
    "tol_infeas_rel": 1e-15,
    "max_threads": 1,
}
_STATUSES: dict[str, Status] = {
    "Solved": "optimal",
    "AlmostSolved": "inaccurate",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
    "MaxTime": "time_limit",
}


@SolverFactory.register("scbp_clarabel", doc="Clarabel, for convex quadratic and conic models")
class Clarabel(EmbeddedSolver):
    """Solves continuous models with a linear or convex quadratic objective.

    Constraints are linear, convex quadratic, or cones `sum(a[k] * z[k]**2) <= s**2` in which the
    variable s has a lower bound of 0 or more. Anything else raises `IncompatibleModelError`.
    `solver_options` are Clarabel's own settings.
    """

    package = "clarabel"

    def run(
        self, model: Any, time_limit: float | None, options: Mapping[str, Any], tee: bool = False
    ) -> Outcome:
        deadline = time.perf_counter() + (math.inf if time_limit is None else time_limit)
        program = QuadraticProgram(model)
        if square_root(program.objective.products) is None:
            raise IncompatibleModelError(
                f"The objective '{program.goal.name}' is not convex. Use a nonlinear solver."
            )
        settings = {**_SETTINGS, "verbose": tee, **options}
        attempt = _polished(program, _attempt(program, settings, deadline, None))
        if attempt.status in ("inaccurate", "failed") and all(map(math.isfinite, attempt.x)):
            # The first point, though poor, tells how to balance the cones.
            again = _polished(program, _attempt(program, settings, deadline, attempt.x))
            if again.status == "optimal" or attempt.status == "failed":
                attempt = again
        return _outcome(program, attempt)


class _Attempt(NamedTuple):
    status: Status
    message: str
    x: list[float]
    multipliers: list[float]


class _Matrix(NamedTuple):
    """What Clarabel reads of a SciPy CSC matrix. Building a real one takes longer than a solve."""

    shape: tuple[int, int]
    indptr: list[int]
    indices: list[int]
    data: list[float]
    has_canonical_format: bool = True


def _matrix(rows: list[Row], width: int) -> _Matrix:
    indices: list[list[int]] = [[] for _ in range(width)]
    data: list[list[float]] = [[] for _ in range(width)]
    for k, row in enumerate(rows):
        for column, coefficient in row.items():
            if coefficient:
                indices[column].append(k)
                data[column].append(coefficient)
    starts = [0, *accumulate(map(len, indices))]
    return _Matrix((len(rows), width), starts, list(chain(*indices)), list(chain(*data)))


def _attempt(
    program: QuadraticProgram, options: Mapping[str, Any], deadline: float, near: list[float] | None
) -> _Attempt:
    import clarabel

    # Clarabel cannot factorise an empty system, so a model without variables gets a free one.
    width = max(len(program.variables), 1)
    cones = [to_cone(relation, program.variables, near) for relation in program.relations]
    hessian: list[Row] = [{} for _ in range(width)]
    for (i, j), coefficient in program.objective.products.items():
        hessian[i][j] = 2 * coefficient if i == j else coefficient
    kinds = {"zero": clarabel.ZeroConeT, "linear": clarabel.NonnegativeConeT}
    solution = clarabel.DefaultSolver(
        _matrix(hessian, width),
        [program.objective.linear.get(column, 0.0) for column in range(width)],
        _matrix([row for cone in cones for row in cone.rows], width),
        [offset for cone in cones for offset in cone.offsets],
        [kinds.get(cone.kind, clarabel.SecondOrderConeT)(len(cone.rows)) for cone in cones],
        _settings(options, deadline),
    ).solve()
    ending = str(solution.status)
    return _Attempt(
        _STATUSES.get(ending, "failed"),
        f"Clarabel: {ending} after {solution.iterations} iterations",
        solution.x[: len(program.variables)],
        _multipliers(cones, solution.s, solution.z),
    )


def _polished(program: QuadraticProgram, attempt: _Attempt) -> _Attempt:
    from pyomo_robust.subsolvers.polish import polish  # imports NumPy

    if attempt.x and attempt.status in ("optimal", "inaccurate"):
        if refined := polish(program, attempt.x, attempt.multipliers):
            return _Attempt("optimal", f"{attempt.message}, then polished", *refined)
    return attempt


def _settings(options: Mapping[str, Any], deadline: float) -> Any:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.time_limit = max(deadline - time.perf_counter(), 0.0)
    for name, setting in options.items():
        if hasattr(settings, name):
            setattr(settings, name, setting)
        elif name not in _SETTINGS:  # older releases have no threads to limit
            raise ValueError(f"Clarabel has no setting '{name}'.")
    return settings


def _multipliers(cones: list[Cone], slacks: list[float], duals: list[float]) -> list[float]:
    starts = accumulate((len(cone.rows) for cone in cones), initial=0)
    return [cone.multiplier(slacks, duals, start) for cone, start in zip(cones, starts)]


def _outcome(program: QuadraticProgram, attempt: _Attempt) -> Outcome:
    if attempt.status not in ("optimal", "inaccurate"):
        return Outcome(attempt.status, attempt.message)
    totals: dict[int, float] = {}
    for relation, multiplier in zip(program.relations, attempt.multipliers):
        key = id(relation.owner)
        totals[key] = totals.get(key, 0.0) - program.sense * relation.sign * multiplier
    return Outcome(
        attempt.status,
        attempt.message,
        values=list(zip(program.variables, attempt.x)),
        duals=ComponentMap((c, totals.get(id(c), 0.0)) for c in program.constraints),
        reduced_costs=ComponentMap((v, totals.get(id(v), 0.0)) for v in program.variables),
        objective=program.sense * program.objective.at(attempt.x),
    )
