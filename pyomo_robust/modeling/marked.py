"""What robust constraints and robust objectives have in common."""

import math
from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING, Any, NoReturn

from pyomo.core.base.component import ComponentData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.pyomoobject import PyomoObject

from pyomo_robust.errors import RobustModelError
from pyomo_robust.modeling.annotations import LambdaBar

if TYPE_CHECKING:
    from pyomo_robust.sets import UncertaintySet


def check_lambda_bar(lambda_bar: object, owner: str) -> None:
    """Raise unless this is None, "interval", a number ≥ 0 or a Pyomo expression."""
    if lambda_bar is None or isinstance(lambda_bar, NumericValue):
        return
    if isinstance(lambda_bar, str) and lambda_bar == "interval":
        return
    if isinstance(lambda_bar, Real) and 0 <= float(lambda_bar) < math.inf:
        return
    raise RobustModelError(
        f"{owner} has lambda_bar={lambda_bar!r}, which is not a curvature bound. Give a finite "
        "number ≥ 0, an expression in the decisions, 'interval', or None for the exact problem."
    )


def _is_set(uncertainty: object) -> bool:
    from pyomo_robust.sets import UncertaintySet  # not with the package: it needs SciPy

    return isinstance(uncertainty, UncertaintySet)


def check_set(uncertainty: object, owner: str) -> None:
    """Raise unless this is an uncertainty set."""
    if not _is_set(uncertainty):
        raise RobustModelError(
            f"{owner} has uncertainty={uncertainty!r}, which is not an uncertainty set. Pass one, "
            "such as uncertainty=Ball(m.w, radius=1), or convert a PyROS set with from_pyros."
        )


def _is_rule(option: object) -> bool:
    return callable(option) and not isinstance(option, PyomoObject | type)


class Marked:
    """A component's `uncertainty` and `lambda_bar`. Each may be a rule `(block, *index)`."""

    uncertainty: "UncertaintySet | Callable[..., UncertaintySet]"
    lambda_bar: LambdaBar | Callable[..., LambdaBar]

    def _take_options(self, kind: str, options: dict[str, Any]) -> None:
        self.uncertainty = options.pop("uncertainty", None)
        self.lambda_bar = options.pop("lambda_bar", None)
        if not _is_rule(self.uncertainty):
            check_set(self.uncertainty, f"A {kind}")
        if not _is_rule(self.lambda_bar):
            check_lambda_bar(self.lambda_bar, f"A {kind}")


def options_of(data: ComponentData) -> tuple["UncertaintySet", LambdaBar]:
    """The set and the λ̄ of one element of a marked component."""
    component = data.parent_component()
    options = [component.uncertainty, component.lambda_bar]
    for k, option in enumerate(options):
        if _is_rule(option):
            index = data.index() if component.is_indexed() else ()
            index = index if isinstance(index, tuple) else (index,)
            options[k] = option(component.parent_block(), *index)
    if not (_is_set(options[0]) and options[1] is None):  # a name is slow to make
        check_set(options[0], f"'{data.name}'")
        check_lambda_bar(options[1], f"'{data.name}'")
    return options[0], options[1]


def refuse(data: ComponentData, attribute: str) -> NoReturn:
    """Stop a solver or writer that would read a robust component as an ordinary one."""
    raise RobustModelError(
        f"'{data.name}' is robust, and other solvers and writers would take it at the nominal "
        "point only. Solve the model with SolverFactory('scbp'), or apply 'robust.nominal' or "
        f"'robust.counterpart' first. To read the expression, use '.{attribute}'."
    )
