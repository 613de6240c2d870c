"""Random points of a model's sets, and a place from which to follow the states to them."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_robust import geometry
from pyomo_robust.errors import EvaluationError, RobustModelError
from pyomo_robust.evaluation.system import Point
from pyomo_robust.families.domain import Domain
from pyomo_robust.families.family import Family
from pyomo_robust.families.problem import Problem
from pyomo_robust.families.realization import Realization
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.solver.disjunctions.logic import formulate_as_chosen


def formulate_uncertain(model: BlockData, caller: str) -> Formulation:
    """The formulation of a model that has an uncertainty set."""
    formulation = formulate_as_chosen(model).for_checking()
    if not formulation.params:
        raise RobustModelError(
            f"The model '{model.name}' has no uncertainty set, so {caller} has nothing to vary. "
            "Use RobustConstraint or robustify. After 'robust.nominal', copy the decisions back "
            "to the marked model, and pass that."
        )
    return formulation


def check_count(given: object, least: int, name: str, caller: str) -> None:
    """Raise unless this is a whole number of at least `least`."""
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise ValueError(f"{caller} has {name}={given!r}. Give a whole number ≥ {least}.")


def draw(domains: Sequence[Domain], count: int, rng: np.random.Generator) -> np.ndarray:
    """One row of parameter values for each draw: a piece at random, and a uniform point in it."""
    counts = np.array([len(domain.centers) for domain in domains])
    chosen = rng.integers(counts.sum(), size=count)
    points = np.empty((count, len(domains[0].given.center)))
    for domain, first in zip(domains, np.cumsum(counts) - counts):
        own = np.flatnonzero((chosen >= first) & (chosen < first + len(domain.centers)))
        t = domain.lifted(geometry.sample(domain.given, len(own), rng))
        points[own] = domain.params(chosen[own] - first, t)
    return points


def origin(problem: Problem, family: Family) -> Realization:
    """The family at the middle of its set, or at the nominal point if the states fail there."""
    try:
        return problem.anchor(family, problem.values)
    except EvaluationError:
        return Realization(family, Point(family.system, problem.values))
