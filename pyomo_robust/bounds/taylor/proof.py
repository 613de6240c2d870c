"""Prove the rows of a claim that read nonlinear states."""

from dataclasses import replace

import numpy as np

from pyomo_robust.arithmetic.monomials import space
from pyomo_robust.bounds.budget import WORK, Budget, Exhausted
from pyomo_robust.bounds.claim import Claim, Verdict
from pyomo_robust.bounds.expressions.reach import nonlinear_operations
from pyomo_robust.bounds.expressions.terms import BlockSum
from pyomo_robust.bounds.states.elimination import Elimination
from pyomo_robust.bounds.taylor import linearization
from pyomo_robust.bounds.taylor.elements import operation_work
from pyomo_robust.bounds.taylor.equations import Equations, equations_of
from pyomo_robust.bounds.taylor.expansion import Expansion
from pyomo_robust.bounds.taylor.jobs import Goal
from pyomo_robust.bounds.taylor.patch import Patch
from pyomo_robust.bounds.taylor.search import Search

SMALL_SYSTEM = 500  # states; such a system is always tried
USEFUL_ORDER = 6  # what a constraint that is tight usually needs
WIDE_SWING = 0.3  # of a state's value, to first order


def obstacle(claim: Claim, budget: Budget) -> str:
    """Why a large system is not worth a try with this budget; nothing if it is."""
    if len(claim.states) <= SMALL_SYSTEM:
        return ""
    order = USEFUL_ORDER if budget.left <= WORK else 1
    if nonlinear_operations(claim) * operation_work(space(claim.region.dim, order)) <= budget.left:
        return ""
    sizes = f"{len(claim.states):,} states in {claim.region.dim:,} parameters"
    return f"expanding {sizes} takes more than the budget of work"


def through_states(found: Elimination, rows: np.ndarray, budget: Budget) -> list[Verdict]:
    """The verdicts of these rows."""
    try:
        search = search_of(found, rows, budget)
    except Exhausted as end:
        return [Verdict(np.inf, reason=str(end))] * len(rows)
    return search.run(np.arange(len(rows)))


def search_of(found: Elimination, rows: np.ndarray, budget: Budget) -> Search:
    """The search for these rows, with the equations in the form that suits them."""
    claim, coordinates, states = found.claim, found.coordinates, found.claim.states[found.implicit]
    budget.require(0.0)
    h = found.implicit_equations()
    F = BlockSum.of(claim.rows.select(rows), claim.values, found.variables)
    values, logarithmic = claim.values[states], np.zeros(len(states), dtype=bool)
    equations = equations_of(h, F, coordinates, logarithmic)
    logarithmic[equations.kept] = _spanning_decades(
        equations, claim, values[equations.kept], budget
    )
    if logarithmic.any():
        equations = equations_of(h, F, coordinates, logarithmic)
        values = np.where(logarithmic, np.log(values), values)
    goal = Goal(equations, claim.region, claim.targets[rows], claim.seen[rows])
    return Search(goal, values[equations.kept], budget)


def _spanning_decades(
    equations: Equations, claim: Claim, y: np.ndarray, budget: Budget
) -> np.ndarray:
    """A mask of the states whose logarithms are the better unknowns, as a trace species' is."""
    candidates = equations.inside_logarithms() & (y > 0)
    if not candidates.any() or not claim.region.dim:
        return candidates & False
    center = linearization.solve(equations, claim.region.inside, y, budget)
    if center is None:
        return candidates & False
    patch = replace(Patch.whole(claim.region), center=claim.region.inside)
    expansion = Expansion(equations, patch, center)
    expansion.raise_order(1, budget)
    return candidates & (expansion.space.norms(expansion.coefficients)[1] > WIDE_SWING * y)
