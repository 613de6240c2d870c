"""Solve a `Table` with Clarabel's interior-point method, and polish the result."""

import math
import time
from collections.abc import Mapping
from itertools import chain
from typing import NamedTuple

import numpy as np

from pyomo_robust.numerics.conic import Cones, solve_conic
from pyomo_robust.numerics.endings import USABLE, Status
from pyomo_robust.numerics.triplets import Triplets
from pyomo_robust.subsolvers.cones import Cone, NotConvex, square_root, to_cone
from pyomo_robust.subsolvers.polish import polish
from pyomo_robust.subsolvers.table import Table


class Attempt(NamedTuple):
    """How a solve ended. There is a multiplier for each row, and the objective's is 1."""

    status: Status
    message: str
    x: list[float]
    multipliers: list[float]


def solve_table(table: Table, options: Mapping[str, object], deadline: float) -> Attempt:
    """Solve with these settings of Clarabel's. Raises `NotConvex` for a row that is no cone."""
    if 0 in table.curved and square_root(table.curved[0].products) is None:
        raise NotConvex(0)
    attempt = _polished(table, _attempt(table, options, deadline, None))
    if attempt.status in ("inaccurate", "failed") and all(map(math.isfinite, attempt.x)):
        # The first point, though poor, tells how to balance the cones.
        again = _polished(table, _attempt(table, options, deadline, attempt.x))
        if again.status == "optimal" or attempt.status == "failed":
            return again
    return attempt


def _attempt(
    table: Table, options: Mapping[str, object], deadline: float, near: list[float] | None
) -> Attempt:
    cones = {row: to_cone(table, row, near) for row in table.curved if row}
    is_linear = np.ones(table.height, dtype=bool)
    is_linear[[0, *cones]] = False
    # The lines of A and b are the equalities, the linear inequalities, and then the cones.
    equalities = np.flatnonzero(is_linear & table.equality)
    linear = np.concatenate([equalities, np.flatnonzero(is_linear & ~table.equality)])
    sizes = [len(cone.rows) for cone in cones.values()]
    solution = solve_conic(
        *_objective(table),
        *_constraints(table, linear, list(cones.values())),
        Cones(len(equalities), len(linear) - len(equalities), sizes),
        time_limit=deadline - time.perf_counter(),
        settings=options,
    )
    multipliers, start = np.ones(table.height), len(linear)
    multipliers[linear] = solution.z[:start]
    for row, cone in cones.items():
        multipliers[row] = cone.multiplier(solution.s, solution.z, start)
        start += len(cone.rows)
    return Attempt(solution.status, solution.message, solution.x.tolist(), multipliers.tolist())


def _objective(table: Table) -> tuple[Triplets | None, np.ndarray]:
    """The upper triangle of P, and q."""
    end, costs = table.rows.searchsorted(1), np.zeros(table.width)
    costs[table.columns[:end]] = table.coefficients[:end]
    if 0 not in table.curved:
        return None, costs
    products = table.curved[0].products
    rows, columns = np.array(list(products), dtype=int).reshape(-1, 2).T
    entries = np.fromiter(products.values(), float)
    entries = np.where(rows == columns, 2 * entries, entries)
    return Triplets(rows, columns, entries, (table.width, table.width)), costs


def _constraints(
    table: Table, linear: np.ndarray, cones: list[Cone]
) -> tuple[Triplets, np.ndarray]:
    """A and b: a line for each of these linear rows, as it stands, and then those of the cones."""
    line_of = np.full(table.height, -1)
    line_of[linear] = np.arange(len(linear))
    lines = line_of[table.rows]
    kept = lines >= 0
    more = [row for cone in cones for row in cone.rows]
    more_lines = np.arange(len(linear), len(linear) + len(more)).repeat(list(map(len, more)))
    matrix = Triplets(
        np.concatenate([lines[kept], more_lines]),
        np.concatenate([table.columns[kept], np.fromiter(chain(*more), int)]),
        np.concatenate([table.coefficients[kept], [*chain(*map(dict.values, more))]]),
        (len(linear) + len(more), table.width),
    )
    return matrix, np.concatenate([-table.constants[linear], *(cone.offsets for cone in cones)])


def _polished(table: Table, attempt: Attempt) -> Attempt:
    if attempt.x and attempt.status in USABLE:
        if refined := polish(table, attempt.x, attempt.multipliers):
            return Attempt("optimal", f"{attempt.message}, then polished", *refined)
    return attempt
