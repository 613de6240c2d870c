"""Solve a `Table` with Clarabel's interior-point method, and polish the result."""

import math
import time
from bisect import bisect_left
from collections.abc import Mapping
from itertools import accumulate, groupby
from typing import Any, NamedTuple

import clarabel
import numpy as np

from pyomo_robust.subsolvers.cones import Cone, NotConvex, square_root, to_cone
from pyomo_robust.subsolvers.outcome import Status
from pyomo_robust.subsolvers.polish import polish
from pyomo_robust.subsolvers.table import Table

_SETTINGS = {
    "tol_gap_abs": 1e-10,
    "tol_gap_rel": 1e-10,
    "tol_feas": 1e-10,
    # At its default, bounded models with costs near 1e8 are called unbounded.
    "tol_infeas_rel": 1e-15,
    "max_threads": 1,
    "verbose": False,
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


class Attempt(NamedTuple):
    """How a solve ended. There is a multiplier for each row, and the objective's is 1."""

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


def solve_table(table: Table, options: Mapping[str, Any], deadline: float) -> Attempt:
    """Solve with these settings of Clarabel's. Raises `NotConvex` for a row that is no cone."""
    if 0 in table.curved and square_root(table.curved[0].products) is None:
        raise NotConvex(0)
    options = {**_SETTINGS, **options}
    attempt = _polished(table, _attempt(table, options, deadline, None))
    if attempt.status in ("inaccurate", "failed") and all(map(math.isfinite, attempt.x)):
        # The first point, though poor, tells how to balance the cones.
        again = _polished(table, _attempt(table, options, deadline, attempt.x))
        if again.status == "optimal" or attempt.status == "failed":
            return again
    return attempt


def _attempt(
    table: Table, options: Mapping[str, Any], deadline: float, near: list[float] | None
) -> Attempt:
    # Clarabel cannot factorise an empty system, so a model without variables gets a free one.
    width = max(table.width, 1)
    cones = {row: to_cone(table, row, near) for row in table.curved if row}
    sizes = [0] + [1] * (table.height - 1)
    for row, cone in cones.items():
        sizes[row] = len(cone.rows)
    starts = [0, *accumulate(sizes)]  # of each row's lines in A and b
    solution = clarabel.DefaultSolver(
        *_objective(table, width),
        *_constraints(table, cones, sizes, starts, width),
        _kinds(table, cones),
        _settings(options, deadline),
    ).solve()
    ending, slacks, duals = str(solution.status), solution.s, solution.z
    multipliers = [1.0, *map(duals.__getitem__, starts[1:-1])]
    for row, cone in cones.items():
        multipliers[row] = cone.multiplier(slacks, duals, starts[row])
    message = f"Clarabel: {ending} after {solution.iterations} iterations"
    return Attempt(_STATUSES.get(ending, "failed"), message, solution.x[: table.width], multipliers)


def _objective(table: Table, width: int) -> tuple[_Matrix, list[float]]:
    """The upper triangle of P, and q."""
    products = table.curved[0].products if 0 in table.curved else {}
    entries = sorted((j, i, 2 * c if i == j else c) for (i, j), c in products.items())
    columns, rows, data = map(list, zip(*entries)) if entries else ([], [], [])
    starts = [bisect_left(columns, column) for column in range(width + 1)]
    end, costs = table.rows.searchsorted(1), np.zeros(width)
    costs[table.columns[:end]] = table.coefficients[:end]
    return _Matrix((width, width), starts, rows, data), costs.tolist()


def _constraints(
    table: Table, cones: dict[int, Cone], sizes: list[int], starts: list[int], width: int
) -> tuple[_Matrix, list[float]]:
    """A and b. A linear row is one line of them, as it stands."""
    is_linear = np.array(sizes) == 1  # a cone has two lines or more, and the objective none
    offsets = (-table.constants).repeat(sizes).tolist()
    more: tuple[list[int], list[int], list[float]] = ([], [], [])
    for row, cone in cones.items():
        start = starts[row]
        offsets[start : start + len(cone.rows)] = cone.offsets
        for line, entries in enumerate(cone.rows, start):
            more[0].extend([line] * len(entries))
            more[1].extend(entries)
            more[2].extend(entries.values())
    kept = is_linear[table.rows]
    lines, columns, data = (
        np.concatenate([part[kept], np.array(extra, dtype=part.dtype)])
        for part, extra in zip(
            (np.array(starts)[table.rows], table.columns, table.coefficients), more
        )
    )
    order = np.lexsort((lines, columns))
    order = order[data[order] != 0]
    indptr = columns[order].searchsorted(np.arange(width + 1)).tolist()
    matrix = _Matrix((len(offsets), width), indptr, lines[order].tolist(), data[order].tolist())
    return matrix, offsets


def _kinds(table: Table, cones: dict[int, Cone]) -> list[Any]:
    """Clarabel's cones. Linear rows of one kind that follow each other share one."""
    labels = [
        clarabel.ZeroConeT if e else clarabel.NonnegativeConeT for e in table.equality.tolist()
    ]
    for row in cones:
        labels[row] = row
    return [
        clarabel.SecondOrderConeT(len(cones[label].rows))
        if label in cones
        else label(len(list(run)))
        for label, run in groupby(labels[1:])
    ]


def _polished(table: Table, attempt: Attempt) -> Attempt:
    if attempt.x and attempt.status in ("optimal", "inaccurate"):
        if refined := polish(table, attempt.x, attempt.multipliers):
            return Attempt("optimal", f"{attempt.message}, then polished", *refined)
    return attempt


def _settings(options: Mapping[str, Any], deadline: float) -> Any:
    settings = clarabel.DefaultSettings()
    settings.time_limit = max(deadline - time.perf_counter(), 0.0)
    for name, setting in options.items():
        if hasattr(settings, name):
            setattr(settings, name, setting)
        elif name not in _SETTINGS:  # older releases have no threads to limit
            raise ValueError(f"Clarabel has no setting '{name}'.")
    return settings
