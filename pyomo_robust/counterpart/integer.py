"""Solve a conic program with integers, so that the rounded point is itself feasible and optimal.

A solver takes 1e-8 for an integer, which a large coefficient turns into a real amount. So the
integers are rounded and fixed, and the rest is solved again. If that fails, or costs more, the
rounded point is split off or cut off, and the search goes on.
"""

import math
from dataclasses import replace

import numpy as np

from pyomo_robust.counterpart.certificate import failing
from pyomo_robust.counterpart.solving import GAP, ProgramSolution, Runner, cost_of
from pyomo_robust.subsolvers.conic.program import ONE, ConicProgram, Kind, Monomials

_MOST_SEARCHES = 100


def solve_integer(
    program: ConicProgram, limits: np.ndarray, search: Runner, finish: Runner
) -> ProgramSolution:
    """`search` takes integers, and `finish` need not. `limits` are the rows of the constraints."""
    waiting, best, lowest = [program], None, math.inf
    for _ in range(_MOST_SEARCHES):
        node = waiting.pop()
        found = search.solve(node)
        if found.usable:
            bound, size = cost_of(program, found.x)
            point = _finished(program, limits, found, finish)
            if point.status == "time_limit":
                return point
            cost = cost_of(program, point.x)[0] if point.usable else math.inf
            if cost < lowest:
                best, lowest = point, cost
            if lowest > bound + GAP * size:
                waiting += _split(node, found.x, point.usable)
        elif found.status != "infeasible":
            return found
        if not waiting:
            return best or ProgramSolution("infeasible", found.message, found.posed)
    message = (
        f"{search.subsolver.name} keeps finding points that fail once their integers are rounded. "
        "Reduce the largest coefficients of the integer decisions."
    )
    return ProgramSolution("failed", message, found.posed)


def _finished(
    program: ConicProgram, limits: np.ndarray, found: ProgramSolution, finish: Runner
) -> ProgramSolution:
    """The best point with these integers, if it is feasible."""
    integer, terms = program.integer, program.terms
    factors = np.where(integer, np.round(found.x), 1.0)
    first, second = (np.where(integer[c], ONE, c) for c in (terms.first, terms.second))
    fixed = Monomials(terms.row, first, second, terms.at(factors))
    constants = program.sums(abs(fixed.factor) * ((first == ONE) & (second == ONE)))
    rest = program.changed(fixed, integer=integer & False, cancelled=program.cancelled + constants)
    point = finish.solve_feasibly(rest, limits)
    if point.status == "time_limit":
        return point
    for candidate in (point, found):
        if candidate.usable:
            x = np.where(integer, factors, candidate.x) + 0.0
            if not failing(program, x, np.where(integer, abs(x), candidate.units)).any():
                return replace(found, x=x)
    return ProgramSolution("infeasible", point.message)


def _split(node: ConicProgram, x: np.ndarray, is_feasible: bool) -> list[ConicProgram]:
    """Programs that have all the integer points of this one that may still be better."""
    fraction = np.where(node.integer, abs(x - np.round(x)), 0.0)
    if fraction.any():
        terms = node.terms
        k = np.argmax(fraction * (1 + np.bincount(terms.first, abs(terms.factor), node.width)))
        parts = [(node.lower[k], np.floor(x[k])), (np.ceil(x[k]), node.upper[k])]
        return [_within(node, k, *part) for part in parts]
    if is_feasible:  # Nothing was rounded, so the costs differ by the solvers' tolerances only.
        return []
    free = np.flatnonzero(node.integer & (node.lower < node.upper))
    at_upper = x[free] == node.upper[free]
    inner = free[~at_upper & (x[free] != node.lower[free])]
    if len(inner):
        k = inner[0]
        parts = [(node.lower[k], x[k] - 1), (x[k] + 1, node.upper[k]), (x[k], x[k])]
        return [_within(node, k, *part) for part in parts]
    # All are at a bound, so at least one must leave it.
    other, signs = node.changed(), np.where(at_upper, 1.0, -1.0)
    cut = other.add_rows("cut", 1, Kind.INEQUALITY)
    other.add(cut, free, signs)
    other.add(cut, ONE, 1 - signs @ x[free])
    return [other]


def _within(node: ConicProgram, column: int | np.integer, low: float, high: float) -> ConicProgram:
    lower, upper = node.lower.copy(), node.upper.copy()
    lower[column], upper[column] = low, high
    return node.changed(lower=lower, upper=upper)
