"""Faults that show once a model is compiled, and warnings about what it does not protect."""

import logging
import math
from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.base import Objective
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.core.base.var import VarData

from pyomo_robust.errors import RobustModelError, names
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.evaluation.walker import ACTIVE, Walker, number_of
from pyomo_robust.formulation.problem import Formulation, Row
from pyomo_robust.formulation.relations import leaves_of
from pyomo_robust.modeling.annotations import Expr, Leaf

logger = logging.getLogger("pyomo.robust")

FIXED_TOLERANCE = 1e-6  # relative; a solver may have left a variable that far past its bound


def check_belongs(components: Sequence[Leaf], models: list[BlockData], owner: str) -> None:
    """Refuse components of another model, which is what a set made before `clone` refers to."""
    parents = {id(c): c for c in (each.parent_component() for each in components)}
    allowed = [None, *models]
    if foreign := [c for c in parents.values() if c is not None and c.model() not in allowed]:
        raise RobustModelError(
            f"{owner} holds {names(foreign)} of another model, not of '{models[0].name}'. After "
            "clone() or create_instance(), use the components of the copy."
        )


def check_constants(
    walker: Walker, rows: list[Row], program: Program, is_active: Callable[[Leaf], bool]
) -> None:
    """Refuse a constant that is no finite number, or that hides something which is not constant."""
    for slot, (leaf, token) in enumerate(zip(walker.leaves, walker.tokens)):
        if token is ACTIVE or (leaf.__class__ is float and math.isfinite(leaf)):
            continue
        fault = _fault(leaf, walker.number(slot), is_active)
        if fault:
            users = [rows[k] for g in program.groups for k in g.rows[(g.slots == slot).any(axis=1)]]
            owner = f"'{users[0].name}'" if users else "A set or a lambda_bar"
            raise RobustModelError(f"{owner} holds {fault}")


def _fault(leaf: Expr, number: float, is_active: Callable[[Leaf], bool]) -> str:
    if leaf.__class__ is float:
        return f"the number {leaf}, which is not finite. Replace it."
    if hidden := [each for each in leaves_of(leaf) if is_active(each)]:
        return (
            f"'{leaf}', a Param whose value is an expression in {names(hidden)}. It would be "
            "taken as a constant. Make it an Expression."
        )
    if not math.isfinite(number):
        return (
            f"'{leaf}', which has no finite value (it is unset, NaN, infinite or not a number). "
            "Give it one."
        )
    return ""


def check_fixed(variables: list[VarData]) -> None:
    """Refuse a variable that is fixed outside its bounds, as Pyomo's writers do."""
    if outside := list(filter(_is_outside, variables)):
        raise RobustModelError(
            f"{names(outside)} is fixed at a value outside its bounds. Correct the value, or the "
            "bounds."
        )


def _is_outside(variable: VarData) -> bool:
    value = number_of(variable)  # NaN, for no value or no bound, compares as False
    slack = FIXED_TOLERANCE * max(1.0, abs(value))
    return value < number_of(variable.lower) - slack or value > number_of(variable.upper) + slack


def check_domains(decisions: list[VarData], states: list[VarData]) -> None:
    """Refuse discrete states, and domains with gaps that are not those between the integers."""
    if discrete := [v for v in states if not v.is_continuous()]:
        raise RobustModelError(
            f"{names(discrete)} is discrete, so it cannot be a state or adjustable. List it in "
            "Decisions, or fix it."
        )
    if odd := [v for v in decisions if not (v.is_continuous() or v.is_integer())]:
        raise RobustModelError(
            f"The domain of {names(odd)} is neither an interval nor a range of integers. Model "
            "the choice with binary variables."
        )


def warn_of_unmarked(formulation: Formulation) -> None:
    """Warn of what may look robust and is not: unmarked limits, and unread parameters."""
    for message in formulation.warnings:
        logger.warning("%s", message)
    plain = ComponentSet(
        row.source
        for row in compress(formulation.rows, formulation.uncertain)
        if row.pieces is None and not row.is_equality and row.source.ctype is not Objective
    )
    if plain:
        logger.warning(
            "These constraints and variable bounds depend on the uncertainty, but are not marked, "
            "so they hold at the nominal point only: %s. Use RobustConstraint or robustify to "
            "make them hold on the whole set.",
            names(list(plain), limit=20),
        )
    if unread := _unread(formulation):
        logger.warning(
            "The uncertain %s is in no active constraint, bound or objective, so its uncertainty "
            "has no effect. A number computed from it, by value() or in a Param's initialize=, "
            "does not follow it: write that as an Expression.",
            names(unread),
        )


def _unread(formulation: Formulation) -> list[Component]:
    """The components of which no uncertain element is read. A few idle elements are usual."""
    read = np.zeros(len(formulation.walker.leaves), dtype=bool)
    programs = formulation.row_program + formulation.equation_program + formulation.identity_program
    for group in programs.groups:
        read[group.slots] = True
    parents = [param.parent_component() for param in formulation.params]
    used = {id(parent) for parent, flag in zip(parents, read) if flag}
    return list(ComponentSet(parent for parent in parents if id(parent) not in used))
