"""`robustify`: make a model that already works robust, in one call."""

from typing import Literal, TypeVar

from pyomo.common.modeling import unique_component_name
from pyomo.core.base import Block, Constraint, Objective, Var
from pyomo.core.base.block import BlockData
from pyomo.dae import DerivativeVar

from pyomo_robust.errors import RobustModelError
from pyomo_robust.formulation.inventory import (
    BLOCKS,
    check_is_model,
    has_choices,
    marks_of,
    undiscretised,
)
from pyomo_robust.formulation.reader import formulate
from pyomo_robust.modeling.annotations import LambdaBar, Variables
from pyomo_robust.modeling.marked import check_set, options_of
from pyomo_robust.modeling.marks import Marks
from pyomo_robust.modeling.stages import Adjustable, Decisions
from pyomo_robust.sets import UncertaintySet

Model = TypeVar("Model", bound=BlockData)


def robustify(
    model: Model,
    uncertainty: UncertaintySet,
    decisions: Variables | None = None,
    adjustable: Variables | None = None,
    order: int = 1,
    objective: Literal["nominal", "worst_case"] = "nominal",
    lambda_bar: LambdaBar = None,
) -> Model:
    """Mark every inequality, variable bound and domain that depends on the uncertainty.

    The model gains one block, `model.robust`, and is otherwise untouched. Deleting that block
    undoes the call. Components added later are not marked, unless a discretisation adds them.
    A second call is an error, unless it supplies the `decisions` that the first left out.

    Args:
        model: A constructed Pyomo model, changed in place.
        uncertainty: The set.
        decisions: The variables chosen before the uncertainty is known; the others are states.
            The default is all variables.
        adjustable: The variables chosen afterwards, by a decision rule.
        order: The degree of those rules: 0, 1 or 2.
        objective: `"nominal"`, or `"worst_case"` to mark the objective too.
        lambda_bar: As for `RobustConstraint`.

    Returns:
        The model.

    Raises:
        RobustModelError: The result could not be posed. The model is as it was.
    """
    check_is_model(model)
    check_set(uncertainty, "robustify")
    if objective not in ("nominal", "worst_case"):
        raise RobustModelError(
            f"robustify has objective={objective!r}, which is unknown. Use 'nominal' or "
            "'worst_case'."
        )
    replaced = _earlier_block(model, uncertainty, decisions)
    ctypes = [Constraint, Var, DerivativeVar] + [Objective] * (objective == "worst_case")
    block = Block(concrete=True)
    components = list(model.component_objects(ctypes, descend_into=BLOCKS))
    components = [c for c in components if not isinstance(c, Marks)]
    block.marks = Marks(
        components, objective == "worst_case", uncertainty=uncertainty, lambda_bar=lambda_bar
    )
    if decisions is not None:
        block.decisions = Decisions(decisions)
    if adjustable is not None:
        block.adjustable = Adjustable(adjustable, order=order)
    try:
        if replaced is not None:
            model.del_component(replaced)
        model.add_component(name := unique_component_name(model, "robust"), block)
        if not (undiscretised(model) or has_choices(model)):
            formulate(model)
    except BaseException:
        if block.parent_block() is not None:
            model.del_component(name)
        if replaced is not None and replaced.parent_block() is None:
            model.add_component(unique_component_name(model, "robust"), replaced)
        raise
    return model


def _earlier_block(
    model: BlockData, uncertainty: UncertaintySet, decisions: Variables | None
) -> BlockData | None:
    """The block of an earlier call that this one may replace: it lacked only the decisions."""
    for marks in marks_of(model):
        block = marks.parent_block()
        if (
            decisions is not None
            and block.parent_block() is model
            and list(block.component_map()) == ["marks"]
            and _params(options_of(marks)[0]) == _params(uncertainty)
        ):
            return block
        raise RobustModelError(
            f"'{block.name}' shows that the model is robustified already. Delete that block "
            "first, and give several sets as one product, a * b."
        )
    return None


def _params(uncertainty: UncertaintySet) -> set[int]:
    return set(map(id, uncertainty.pieces()[0].params))
