"""Find the active components of a model, and refuse those that cannot be handled."""

from collections.abc import Iterator
from dataclasses import dataclass

from pyomo.core.base import Block, Constraint, Objective, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent, Component, ComponentBase
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.gdp import Disjunct, Disjunction

from pyomo_robust.errors import RobustModelError, names
from pyomo_robust.modeling.constraint import RobustConstraintData
from pyomo_robust.modeling.marks import Marks
from pyomo_robust.modeling.stages import Adjustable, Decisions

BLOCKS = (Block, Disjunct)  # all that can hold a constraint

SMOOTHING = (
    "Where a complementarity of a >= 0 and b >= 0 determines a state, replace it by the equality "
    "a + b == sqrt(a**2 + b**2 + 1e-8)."
)
_GDP = (
    "SolverFactory('scbp') solves it as it stands. For a transformation, set the indicators and "
    "apply 'gdp.fix_disjuncts', or use robustify and 'gdp.bigm' with a bigM= for the whole set."
)
_REMEDIES = {
    "Disjunct": _GDP,
    "Disjunction": _GDP,
    "LogicalConstraint": "Apply 'core.logical_to_linear' first.",
    "SOSConstraint": "Write it with binary variables.",
    "Arc": "Apply 'network.expand_arcs' first.",
    "Complementarity": (
        f"{SMOOTHING} If it holds only decisions, apply 'mpec.simple_nonlinear' first."
    ),
}


@dataclass(frozen=True)
class Inventory:
    """The active parts of a model. `constraints` has the robust ones too."""

    constraints: list[ConstraintData]
    robust: list[RobustConstraintData]
    objective: ObjectiveData | None
    marks: list[Marks]
    decisions: list[Decisions]
    adjustables: list[Adjustable]
    models: list[BlockData]  # whose components it may use


def check_is_model(model: object) -> None:
    """Raise unless this is a constructed Pyomo block."""
    if not isinstance(model, BlockData):
        raise RobustModelError(
            f"A {type(model).__name__} was given as the model. Pass a Pyomo model or one block."
        )
    component = model.parent_component()  # None for the clone of one block of several
    if component is not None and not component.is_constructed():
        raise RobustModelError(
            f"The model '{model.name}' is abstract. Pass the result of create_instance()."
        )


def undiscretised(model: BlockData) -> list[Component]:
    """The derivatives and integrals that pyomo.dae has still to replace."""
    # Discretisation changes their ctype.
    ctypes = [c for c in model.collect_ctypes(True) if c.__name__ in ("DerivativeVar", "Integral")]
    return list(model.component_objects(ctypes, active=True)) if ctypes else []


def take_inventory(model: BlockData, disjuncts: list[BlockData] | None = None) -> Inventory:
    """The parts of a model that make up its robust problem, and those of these disjuncts.

    Without the list, a disjunct is an error.
    """
    check_is_model(model)
    blocks = [model, *(disjuncts or ())]
    for block in blocks:
        _check_ctypes(block, () if disjuncts is None else (Disjunct, Disjunction))
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        raise RobustModelError(
            f"The objectives {names(objectives)} are all active. Deactivate all but one."
        )
    constraints = [c for b in blocks for c in b.component_data_objects(Constraint, active=True)]
    robust = [c for c in constraints if isinstance(c, RobustConstraintData)]
    marks = [c for c in robust if isinstance(c, Marks)]
    if marks:
        constraints = [c for c in constraints if not isinstance(c, Marks)]
    inventory = Inventory(
        constraints=constraints,
        robust=[c for c in robust if not isinstance(c, Marks)],
        objective=objectives[0] if objectives else None,
        marks=marks,
        decisions=[c for b in blocks for c in b.component_objects(Decisions, active=True)],
        adjustables=[c for b in blocks for c in b.component_objects(Adjustable, active=True)],
        models=[model, *(others := list(_other_models(model)))],
    )
    if not marks:
        for outer in others:
            _inherit(inventory, model, outer)
    return inventory


def is_inside(component: ComponentBase | None, block: BlockData) -> bool:
    """Whether the block holds the component, at any depth."""
    while component is not None and component is not block:
        component = component.parent_block()
    return component is block


def marks_of(model: BlockData) -> list[Marks]:
    """What `robustify` has left in the active blocks of a model."""
    return [c for c in model.component_objects(Constraint, active=True) if isinstance(c, Marks)]


def _other_models(block: BlockData) -> Iterator[BlockData]:
    """The models that the block is a part of, or whose constraints it refers to."""
    references = (c for c in block.component_objects(Constraint, active=True) if c.is_reference())
    parts = [block, *(data for reference in references for data in reference.values())]
    models = {id(model): model for model in (part.model() for part in parts)}
    return (model for model in models.values() if model is not None and model is not block)


def _inherit(inventory: Inventory, block: BlockData, outer: BlockData) -> None:
    """A part of a model keeps the marks and the stages that the whole has given to it."""
    parts = [*inventory.constraints, *block.component_data_objects((Var, Objective), active=True)]
    components = {id(part.parent_component()) for part in parts}
    marks = [each for each in marks_of(outer) if components & set(map(id, each.components))]
    inventory.marks.extend(marks)
    own = set(map(id, parts))
    for ctype, stages in ((Decisions, inventory.decisions), (Adjustable, inventory.adjustables)):
        stages.extend(
            stage
            for stage in outer.component_objects(ctype, active=True)
            if not is_inside(stage, block)
            and (
                any(stage.parent_block() is each.parent_block() for each in marks)
                or not own.isdisjoint(map(id, stage.variables))
            )
        )


def has_choices(model: BlockData) -> bool:
    """Whether there are active disjuncts, which the solver rewrites before it reads the model."""
    return any(True for _ in model.component_data_objects((Disjunct, Disjunction), active=True))


def _check_ctypes(model: BlockData, allowed: tuple[type, ...]) -> None:
    if pending := undiscretised(model):
        raise RobustModelError(
            f"{names(pending)} is not discretised. Apply 'dae.collocation' or "
            "'dae.finite_difference' first."
        )
    for ctype in sorted(model.collect_ctypes(True), key=lambda c: c.__name__):
        if ctype in (Block, Constraint, Objective, Suffix, Var, *allowed):
            continue
        if issubclass(ctype, ActiveComponent):
            if found := list(model.component_data_objects(ctype, active=True)):
                remedy = _REMEDIES.get(ctype.__name__, "Rewrite it as ordinary constraints.")
                raise RobustModelError(
                    f"{names(found)}: an active {ctype.__name__} is not supported here. {remedy}"
                )
