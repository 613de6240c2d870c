"""`robustify`: make a model that already works robust, in one call."""

from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core.base import Block, Constraint, Objective, Var
from pyomo.dae import DerivativeVar

from pyomo_robust.errors import RobustModelError
from pyomo_robust.formulation.inventory import check_is_model, undiscretised
from pyomo_robust.formulation.reader import formulate
from pyomo_robust.modeling.marked import check_set
from pyomo_robust.modeling.marks import Marks
from pyomo_robust.modeling.stages import Adjustable, Decisions
from pyomo_robust.sets import UncertaintySet


def robustify(
    model: Any,
    uncertainty: UncertaintySet,
    decisions: Any = None,
    adjustable: Any = None,
    order: int = 1,
    objective: str = "nominal",
    lambda_bar: Any = None,
) -> Any:
    """Mark every inequality, variable bound and domain that depends on the uncertainty.

    The model gains one block, `model.robust`, and is otherwise untouched. Deleting that block
    undoes the call. Components added later are not marked, unless a discretisation adds them.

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
    for component in model.component_objects(Constraint, active=True):
        if isinstance(component, Marks):
            earlier = component.parent_block().name
            raise RobustModelError(
                f"'{earlier}' shows that the model is robustified already. Delete that block "
                "first, and give several sets as one product, a * b."
            )
    ctypes = [Constraint, Var, DerivativeVar] + [Objective] * (objective == "worst_case")
    block = Block(concrete=True)
    components = list(model.component_objects(ctypes))
    block.marks = Marks(components, uncertainty=uncertainty, lambda_bar=lambda_bar)
    if decisions is not None:
        block.decisions = Decisions(decisions)
    if adjustable is not None:
        block.adjustable = Adjustable(adjustable, order=order)
    try:
        model.add_component(unique_component_name(model, "robust"), block)
        if not undiscretised(model):
            formulate(model)
    except BaseException:
        if block.parent_block() is not None:
            model.del_component(block)
        raise
    return model
