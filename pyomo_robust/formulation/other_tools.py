"""Traces of Pyomo tools that turn an uncertain parameter into its nominal value.

Nothing in the rows shows that afterwards, so the traces are all there is to go by.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from math import isclose
from types import FunctionType

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.base import Constraint, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.piecewise import PiecewiseData
from pyomo.core.expr import polynomial_degree
from pyomo.gdp import Disjunct

from pyomo_robust.errors import RobustModelError, names
from pyomo_robust.evaluation.walker import nodes_of, number_of
from pyomo_robust.formulation.inventory import BLOCKS, marks_of
from pyomo_robust.formulation.marking import Marking
from pyomo_robust.formulation.polynomials import ROUNDING
from pyomo_robust.formulation.relations import has_symbolic_bound, leaves_of, relaxations_of
from pyomo_robust.modeling.annotations import Expr, Leaf
from pyomo_robust.modeling.constraint import RobustConstraintData
from pyomo_robust.modeling.values import assign, keeping_values

_KEEP_DISJUNCTION = "Leave the Disjunction as it stands, since scbp solves that"


@dataclass(frozen=True)
class Trace:
    """`is_lost` says that a constraint is no longer protected, and not just that it may be off."""

    message: str
    is_lost: bool


def check_other_tools(model: BlockData, marking: Marking, is_robustified: bool) -> list[str]:
    """The warnings. Raises if `robustify` has promised what such a tool has made impossible."""
    if not marking.params:
        return []
    blocks = list(model.block_data_objects(active=True))
    traces = [
        *_of_disjuncts(model, blocks, marking),
        *_of_piecewise(blocks, marking),
        *_of_scaling(model, marking),
        *_of_presolve(model, marking),
    ]
    for trace in traces:
        if trace.is_lost and is_robustified:
            raise RobustModelError(trace.message)
    return [trace.message for trace in traces]


def check_borrowed(model: BlockData, leaves: list[Expr]) -> list[str]:
    """A warning if a model without marks reads a robustified one, as the clone of a block does."""
    components = (leaf.parent_component() for leaf in leaves if isinstance(leaf, ComponentData))
    owners = ComponentSet(c.model() for c in ComponentSet(components) if c is not None)
    return [
        f"'{model.name}' reads components of the robustified model '{owner.name}', but has none "
        "of its marks, so it is solved at the nominal point. Clone the whole model, or robustify "
        "the copy."
        for owner in owners
        if owner is not None and owner is not model.model() and marks_of(owner)
    ]


def _of_disjuncts(model: BlockData, blocks: list[BlockData], marking: Marking) -> Iterator[Trace]:
    tools = {
        b.local_name.split("_reformulation")[0] for b in blocks if "_pyomo_gdp_" in b.local_name
    }
    if not tools:
        return
    is_param = set(map(id, marking.params))

    def uncertain(expr: Expr) -> set[int]:
        return is_param.intersection(map(id, leaves_of(expr)))

    lost, estimated = [], []
    for disjunct in model.component_data_objects(Disjunct, descend_into=BLOCKS):
        for constraint in disjunct.component_data_objects(Constraint):
            if constraint.active or isinstance(constraint, RobustConstraintData):
                continue
            if not (new := relaxations_of(constraint)):
                if "_pyomo_gdp_bound_pretransformation" in tools and uncertain(constraint.expr):
                    lost.append(constraint)
                continue
            kept = set().union(*(uncertain(c.expr) for c in new if c.ctype is Constraint))
            tool = disjunct.transformation_block.parent_block().local_name
            in_body = uncertain(constraint.body)
            if uncertain(constraint.expr) - kept or (
                "hull" in tool and in_body and polynomial_degree(constraint.body) in (0, 1)
            ):
                lost.append(constraint)
            elif _has_estimate(constraint, tool) and (
                in_body or any(map(uncertain, _symbolic_bounds(constraint.body)))
            ):
                estimated.append(constraint)
    if lost:
        yield Trace(
            f"A GDP transformation (gdp.hull, or one like it) has replaced the uncertain "
            f"parameters in {names(lost)} by their nominal values. {_KEEP_DISJUNCTION}.",
            is_lost=True,
        )
    if estimated:
        yield Trace(
            f"The M of gdp.bigm (or its like in gdp.hull or gdp.mbigm) for {names(estimated)} was "
            "computed at the nominal point. Elsewhere in the set it may be too small, and cut off "
            f"the best design. {_KEEP_DISJUNCTION}, or give gdp.bigm a bigM= that is valid on the "
            "whole set.",
            is_lost=False,
        )


def _has_estimate(constraint: ConstraintData, tool: str) -> bool:
    """Whether the relaxed constraint holds a number that the tool computed from its body."""
    if "_bigm_" not in tool:
        return "binary_multiplication" not in tool
    from pyomo.gdp.plugins.bigm import BigM_Transformation

    sides = BigM_Transformation().get_M_value_src(constraint)
    return any(M is not None and given_in is None for M, given_in, _ in sides)


def _symbolic_bounds(expr: Expr) -> Iterator[Expr]:
    for leaf in leaves_of(expr):
        if leaf.is_variable_type() and has_symbolic_bound(leaf):
            yield from (leaf.lower, leaf.upper)


def _of_piecewise(blocks: list[BlockData], marking: Marking) -> Iterator[Trace]:
    """A rule may call value(), so the only test is to ask it again with other parameters."""
    tables = [(block, table) for block in blocks if (table := _table_of(block)) is not None]
    if not tables or not (varying := marking.varying_params()):
        return
    nominal = [_numbers(table) for _, table in tables]
    # Unequal shares, so that the changes do not cancel in a difference or a ratio.
    shares = np.random.default_rng(0).uniform(0.5, 1.0, len(varying)).tolist()
    with keeping_values(varying):
        assign(varying, [p.value + s * marking.reach[id(p)] for p, s in zip(varying, shares)])
        moved = [block for (block, table), was in zip(tables, nominal) if _numbers(table) != was]
    if moved:
        yield Trace(
            f"The piecewise function {names(moved)} was computed from an uncertain parameter, and "
            "keeps the numbers of the nominal point. Take the parameter out of its rule and its "
            "points, and apply it to the result in a constraint.",
            is_lost=True,
        )


def _table_of(block: BlockData) -> Callable[[], list[Expr]] | None:
    """A function for the points and values of a piecewise block. Pyomo has no public one."""
    component = block.parent_component()
    if isinstance(block, PiecewiseData):
        rule, index, given = component._f_rule, block.index(), block._domain_pts
        if isinstance(rule, FunctionType):
            keys = (index if isinstance(index, tuple) else (index,)) * component.is_indexed()
            owner = component.parent_block()
            return lambda: [*given, *(rule(owner, *keys, number_of(x)) for x in given)]
        return lambda: [*given, *(rule[index] if isinstance(rule, dict) else rule)]
    if type(block).__module__.startswith("pyomo.contrib.piecewise"):
        if (function := getattr(component, "_func", None)) is not None:
            return lambda: [function(*point) for point in block._points]
    return None


def _numbers(table: Callable[[], list[Expr]]) -> bytes | None:
    try:
        return np.array([number_of(entry) for entry in table()]).tobytes()
    except Exception:  # the user's rule, perhaps at values that it was not written for
        return None


def _of_presolve(model: BlockData, marking: Marking) -> Iterator[Trace]:
    """Pyomo's presolvers deactivate a constraint whose limit they have made a variable's bound."""
    is_param = set(map(id, marking.params))
    dropped = [
        constraint
        for component in model.component_objects(Constraint)
        if component.active or not component.is_indexed()  # they go element by element
        for constraint in component.values()
        if not (constraint.active or isinstance(constraint, RobustConstraintData))
        and _became_a_bound(constraint, is_param)
        and constraint.parent_block().active
    ]
    if dropped:
        yield Trace(
            f"{names(dropped)} holds an uncertain parameter and is deactivated, while a bound of "
            "its variable stands at the nominal limit, as contrib.constraints_to_var_bounds leaves "
            "it. That bound does not follow the uncertainty. Activate the constraint and remove "
            "the bound, or delete the constraint if this is meant.",
            is_lost=False,
        )


def _became_a_bound(constraint: ConstraintData, is_param: set[int]) -> bool:
    variables, is_uncertain = [], False
    for node in nodes_of(constraint.expr):
        if id(node) in is_param:
            is_uncertain = True
        elif node.is_variable_type():
            variables.append(node)
            if sum(not variable.fixed for variable in variables) > 1:
                return False
    for variable in variables if is_uncertain else ():
        bounds = [b for b in (variable.lower, variable.upper) if isinstance(b, float | int)]
        for bound in bounds:
            with keeping_values([variable]):
                assign([variable], [bound])
                sides = [number_of(side) for side in constraint.expr.args]
            if any(isclose(a, b, abs_tol=ROUNDING) for a, b in pairwise(sides)):
                return True
    return False


def _of_scaling(model: BlockData, marking: Marking) -> Iterator[Trace]:
    block, factors = model, None
    while block is not None and factors is None:
        factors, block = getattr(block, "component_scaling_factor_map", None), block.parent_block()
    if factors is None:
        return
    remedy = "Solve the model from before core.scale_model, since scbp does its own scaling."
    rescaled: list[Leaf] = [param for param in marking.params if factors.get(param, 1) != 1]
    if rescaled:
        yield Trace(
            f"core.scale_model has changed the units of the uncertain {names(rescaled)}, but not "
            f"the numbers in any set. {remedy}",
            is_lost=False,
        )
    elif any(c.ctype is Var and c.bounds != (None, None) for c in factors):
        yield Trace(
            "core.scale_model has turned every variable bound into a number, so a bound that held "
            f"an uncertain parameter is now nominal. {remedy}",
            is_lost=False,
        )
