"""What robust constraints and robust objectives have in common."""

import math
from numbers import Real
from typing import TYPE_CHECKING, Any, NoReturn

from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.pyomoobject import PyomoObject

from pyomo_robust.errors import RobustModelError

if TYPE_CHECKING:
    from pyomo_robust.sets import UncertaintySet


def check_lambda_bar(lambda_bar: Any, owner: str) -> None:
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


def check_set(uncertainty: Any, owner: str) -> None:
    """Raise unless this is an uncertainty set."""
    from pyomo_robust.sets import UncertaintySet  # not with the package: it needs SciPy

    if not isinstance(uncertainty, UncertaintySet):
        raise RobustModelError(
            f"{owner} has uncertainty={uncertainty!r}, which is not an uncertainty set. Pass one, "
            "such as uncertainty=Ball(m.w, radius=1), or convert a PyROS set with from_pyros."
        )


def _is_rule(option: Any) -> bool:
    return callable(option) and not isinstance(option, PyomoObject | type)


class Marked:
    """A component's `uncertainty` and `lambda_bar`. Each may be a rule `(block, *index)`."""

    uncertainty: Any
    lambda_bar: Any

    def _take_options(self, kind: str, options: dict[str, Any]) -> None:
        self.uncertainty = options.pop("uncertainty", None)
        self.lambda_bar = options.pop("lambda_bar", None)
        if not _is_rule(self.uncertainty):
            check_set(self.uncertainty, f"A {kind}")
        if not _is_rule(self.lambda_bar):
            check_lambda_bar(self.lambda_bar, f"A {kind}")


def options_of(data: Any) -> tuple["UncertaintySet", Any]:
    """The set and the λ̄ of one element of a marked component."""
    component = data.parent_component()
    options = [component.uncertainty, component.lambda_bar]
    for k, option in enumerate(options):
        if _is_rule(option):
            index = data.index() if component.is_indexed() else ()
            index = index if isinstance(index, tuple) else (index,)
            options[k] = option(component.parent_block(), *index)
    check_set(options[0], f"'{data.name}'")
    check_lambda_bar(options[1], f"'{data.name}'")
    return options[0], options[1]


def refuse(data: Any, attribute: str) -> NoReturn:
    """Stop a solver or writer that would read a robust component as an ordinary one."""
    raise RobustModelError(
        f"'{data.name}' is robust, and other solvers and writers would take it at the nominal "
        "point only. Solve the model with SolverFactory('scbp'), or apply 'robust.nominal' or "
        f"'robust.counterpart' first. To read the expression, use '.{attribute}'."
    )
