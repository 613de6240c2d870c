"""Find the active components of a model, and refuse those that cannot be handled."""

from dataclasses import dataclass
from typing import Any

from pyomo.core.base import Block, Constraint, Objective, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent

from pyomo_robust.errors import RobustModelError, names
from pyomo_robust.modeling.constraint import RobustConstraintData
from pyomo_robust.modeling.marks import Marks
from pyomo_robust.modeling.stages import Adjustable, Decisions

_GDP = "Apply 'gdp.bigm' first, or fix the choice and apply 'gdp.fix_disjuncts'."
_REMEDIES = {
    "Disjunct": _GDP,
    "Disjunction": _GDP,
    "LogicalConstraint": "Apply 'core.logical_to_linear' first.",
    "Arc": "Apply 'network.expand_arcs' first.",
    "Complementarity": "Apply 'mpec.simple_nonlinear' first.",
}


@dataclass(frozen=True)
class Inventory:
    """The active parts of a model. `constraints` has the robust ones too."""

    constraints: list[Any]
    robust: list[Any]
    objective: Any | None
    marks: list[Marks]
    decisions: list[Decisions]
    adjustables: list[Adjustable]


def check_is_model(model: Any) -> None:
    """Raise unless this is a constructed Pyomo block."""
    if not isinstance(model, BlockData):
        raise RobustModelError(
            f"A {type(model).__name__} was given as the model. Pass a Pyomo model or one block."
        )
    if not model.parent_component().is_constructed():
        raise RobustModelError(
            f"The model '{model.name}' is abstract. Pass the result of create_instance()."
        )


def undiscretised(model: Any) -> list[Any]:
    """The derivatives and integrals that pyomo.dae has still to replace."""
    # Discretisation changes their ctype.
    ctypes = [c for c in model.collect_ctypes(True) if c.__name__ in ("DerivativeVar", "Integral")]
    return list(model.component_objects(ctypes, active=True)) if ctypes else []


def take_inventory(model: Any) -> Inventory:
    """The parts of a model that make up its robust problem."""
    check_is_model(model)
    _check_ctypes(model)
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        raise RobustModelError(
            f"The objectives {names(objectives)} are all active. Deactivate all but one."
        )
    constraints = list(model.component_data_objects(Constraint, active=True))
    robust = [c for c in constraints if isinstance(c, RobustConstraintData)]
    marks = [c for c in robust if isinstance(c, Marks)]
    if marks:
        constraints = [c for c in constraints if not isinstance(c, Marks)]
    return Inventory(
        constraints=constraints,
        robust=[c for c in robust if not isinstance(c, Marks)],
        objective=objectives[0] if objectives else None,
        marks=marks,
        decisions=list(model.component_objects(Decisions, active=True)),
        adjustables=list(model.component_objects(Adjustable, active=True)),
    )


def _check_ctypes(model: Any) -> None:
    if pending := undiscretised(model):
        raise RobustModelError(
            f"{names(pending)} is not discretised. Apply 'dae.collocation' or "
            "'dae.finite_difference' first."
        )
    for ctype in sorted(model.collect_ctypes(True), key=lambda c: c.__name__):
        if ctype in (Block, Constraint, Objective, Suffix, Var):
            continue
        if issubclass(ctype, ActiveComponent):
            if found := list(model.component_data_objects(ctype, active=True)):
                remedy = _REMEDIES.get(ctype.__name__, "Rewrite it as ordinary constraints.")
                raise RobustModelError(
                    f"{names(found)}: an active {ctype.__name__} is not supported. {remedy}"
                )
