"""Decisions to start from: the model's own, and others for when it is undefined there."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from pyomo.core import ConcreteModel, ConstraintList
from pyomo.core.base.var import VarData

from pyomo_robust.evaluation.startup import guesses
from pyomo_robust.families.problem import Problem
from pyomo_robust.modeling.values import keeping_values
from pyomo_robust.status import time_left
from pyomo_robust.subsolvers import choose


def candidates(problem: Problem) -> Iterator[np.ndarray]:
    """Value vectors, the best first. Their states are not solved."""
    lower, upper = problem.formulation.lower, problem.formulation.upper
    given = problem.values[problem.decisions]
    missing = np.isnan(given)

    def at(x: np.ndarray) -> np.ndarray:
        values = problem.values.copy()
        values[problem.decisions] = x
        return values

    plain = np.clip(np.where(missing, 0.0, given), lower, upper)
    push = 1e-2 * np.minimum(np.maximum(np.abs(plain), 1), upper - lower)
    inside = np.where(plain == lower, plain + push, np.where(plain == upper, plain - push, plain))
    yield at(np.where(missing, inside, plain))
    if not np.array_equal(inside[~missing], plain[~missing]):
        yield at(inside)
    if len(problem.state_slots):
        yield from _nominally_feasible(problem)
    # Start values that were given are the last to be given up.
    for chosen in dict.fromkeys([tuple(missing | (given == 0)), (True,) * len(given)]):
        for guess in islice(guesses(lower, upper), 6 if any(chosen) else 0):
            yield at(np.where(chosen, guess, inside))


def _nominally_feasible(problem: Problem) -> Iterator[np.ndarray]:
    """A point of the nominal model, from Ipopt, which can move decisions and states together."""
    formulation = problem.formulation
    model = ConcreteModel()
    model.rows = ConstraintList()
    for row in (*formulation.rows, *formulation.equations):
        if not row.is_objective and getattr(row.expr, "is_potentially_variable", bool)():
            model.rows.add(row.expr == 0 if row.is_equality else row.expr <= 0)
    variables: list[VarData] = [*formulation.decisions, *formulation.states]
    with keeping_values(variables):
        usable = choose("scbp_ipopt").solve(model, time_left()).usable
        found = np.array([variable.value for variable in variables], dtype=float)
    if usable:
        values = problem.values.copy()
        values[np.concatenate([problem.decisions, problem.state_slots])] = found
        x = np.nan_to_num(values[problem.decisions])
        values[problem.decisions] = np.clip(x, formulation.lower, formulation.upper)
        yield values
