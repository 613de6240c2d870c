"""The λ̄ of each row, for the transformations that need one."""

from pyomo.common.collections import ComponentSet
from pyomo.core.expr.numvalue import NumericValue

from pyomo_robust.errors import RobustModelError
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.formulation.relations import leaves_of
from pyomo_robust.modeling.annotations import Expr, LambdaBar
from pyomo_robust.modeling.marked import check_lambda_bar
from pyomo_robust.transforms._places import Place


def check_default(lambda_bar: LambdaBar, formulation: Formulation, owner: str) -> LambdaBar:
    """The λ̄ for components that have none, from a transformation's option."""
    check_lambda_bar(lambda_bar, f"'{owner}'")
    varying = ComponentSet([*formulation.params, *formulation.states])
    for leaf in leaves_of(lambda_bar):
        if leaf in varying:
            raise RobustModelError(
                f"The lambda_bar of '{owner}' depends on '{leaf.name}', which is uncertain or a "
                "state. It may depend on decisions only."
            )
    return "interval" if lambda_bar is None else lambda_bar


def lambda_bars(place: Place, default: LambdaBar) -> list[Expr]:
    """For each row a number or an expression."""
    found: list[NumericValue] = [
        default if row.lambda_bar is None else row.lambda_bar for row in place.F.rows
    ]
    if wanted := [k for k, each in enumerate(found) if isinstance(each, str)]:
        from pyomo_robust.transforms._interval import proved_lambda_bar  # imports CasADi

        affine = place.affine()
        for k in wanted:
            found[k] = 0.0 if affine[k] else proved_lambda_bar(place.single(k))
    return [each if hasattr(each, "is_expression_type") else float(each) for each in found]
