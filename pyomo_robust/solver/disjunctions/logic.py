"""The disjuncts of a model, and the linear constraints that tie their indicators together."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import inf

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import ConcreteModel, ConstraintList, Objective, quicksum
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.disjunct import DisjunctData
from pyomo.repn import generate_standard_repn

from pyomo_robust.errors import RobustModelError, names
from pyomo_robust.formulation.inventory import BLOCKS, has_choices, take_inventory
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.formulation.reader import formulate
from pyomo_robust.formulation.relations import leaves_of
from pyomo_robust.modeling.constraint import RobustConstraintData
from pyomo_robust.modeling.stages import Decisions
from pyomo_robust.modeling.values import keeping_values

ROUNDING = 1e-9


class Selection(ComponentMap):
    """For some of the disjuncts, whether each holds."""


class Logic:
    """The disjuncts of a model. `given` has the user's fixed ones."""

    def __init__(self, model: BlockData) -> None:
        self.model = model
        self.disjuncts: list[DisjunctData] = disjuncts_of(model)
        self.inventory = take_inventory(model, self.disjuncts)
        if hidden := [o for d in self.disjuncts for o in _all(d, Objective)]:
            raise RobustModelError(
                f"The objective {names(hidden)} is inside a Disjunct. Move it out, and let each "
                "disjunct bound a variable that stands for its cost."
            )
        fixed = (d for d in self.disjuncts if d.binary_indicator_var.fixed)
        self.given = Selection((d, bool(round(d.binary_indicator_var.value))) for d in fixed)
        self.indicators = [d.binary_indicator_var for d in self.disjuncts]
        self._own = own = ConcreteModel("the disjunctions")
        own.logic, own.indicators = ConstraintList(), Decisions(self.indicators)
        self._add_rules()
        self._linear = list(self._among_indicators([*own.logic.values(), *self._unconditional()]))

    def is_possible(self, selection: Selection) -> bool:
        """False if a linear constraint among the indicators rules the selection out."""
        known = {id(d.binary_indicator_var): holds for d, holds in selection.items()}
        for terms, lower, upper in self._linear:
            fixed = sum(factor * known[key] for key, factor in terms if key in known)
            free = [factor for key, factor in terms if key not in known]
            least, most = (fixed + sum(side(f, 0) for f in free) for side in (min, max))
            if least > upper + ROUNDING or most < lower - ROUNDING:
                return False
        return True

    def formulate(self, selection: Selection) -> Formulation:
        """With the constraints of every disjunct that is not ruled out. Call it inside `fixing`."""
        inventory = self.inventory

        def kept(constraints: list[ConstraintData]) -> list[ConstraintData]:
            return [c for c in constraints if selection.get(owner(c, self.model), True)]

        rules = [c for c in self._own.logic.values() if not c.body.is_fixed()]
        stages = [self._own.indicators] if inventory.decisions else []
        own = replace(
            inventory,
            constraints=kept(inventory.constraints) + rules,
            robust=kept(inventory.robust),
            decisions=inventory.decisions + stages,
        )
        return formulate(self.model, own)

    def _unconditional(self) -> Iterator[ConstraintData]:
        for constraint in self.inventory.constraints:
            if not isinstance(constraint, RobustConstraintData):
                if owner(constraint, self.model) is None:
                    yield constraint

    def _add_rules(self) -> None:
        def level(component: ComponentData) -> object:
            outer = owner(component, self.model)
            return 1 if outer is None else outer.binary_indicator_var

        rules = self._own.logic
        for disjunct in self.disjuncts:
            rules.add(disjunct.binary_indicator_var - level(disjunct) <= 0)
        active = ComponentSet(self.disjuncts)
        for disjunction in _all(self.model, Disjunction):
            members = [d.binary_indicator_var for d in disjunction.disjuncts if d in active]
            if not members and owner(disjunction, self.model) is None:
                raise RobustModelError(
                    f"The Disjunction '{disjunction.name}' has no active disjunct. Activate one, "
                    "or deactivate the Disjunction."
                )
            excess = quicksum(members) - level(disjunction)
            rules.add(excess == 0 if disjunction.xor else excess >= 0)

    def _among_indicators(
        self, constraints: list[ConstraintData]
    ) -> Iterator[tuple[list[tuple[int, float]], float, float]]:
        """The terms and the limits of those that are linear, certain, and in indicators alone."""
        indicators = set(map(id, self.indicators))
        for constraint in constraints:
            if set(map(id, leaves_of(constraint.expr))) <= indicators:
                lower, body, upper = constraint.to_bounded_expression(True)
                if (repn := generate_standard_repn(body, quadratic=False)).is_linear():
                    yield (
                        list(zip(map(id, repn.linear_vars), repn.linear_coefs)),
                        -inf if lower is None else lower - repn.constant,
                        inf if upper is None else upper - repn.constant,
                    )


def owner(component: ComponentData, model: BlockData) -> DisjunctData | None:
    """The innermost disjunct of the model that holds a component."""
    block = component.parent_block()
    while block is not None and block is not model and block.ctype is not Disjunct:
        block = block.parent_block()
    return None if block is model else block


@contextmanager
def fixing(selection: Selection) -> Iterator[None]:
    """Inside, the indicators of the selection are fixed. Afterwards they are as they were."""
    free = [d for d in selection if not d.binary_indicator_var.fixed]
    stale = [d.indicator_var for d in free if d.indicator_var.stale]
    try:
        with keeping_values([d.binary_indicator_var for d in free]):
            for disjunct in free:
                disjunct.binary_indicator_var.fix(int(selection[disjunct]))
            yield
    finally:
        for disjunct in free:
            disjunct.binary_indicator_var.unfix()
        for indicator in stale:
            indicator.stale = True


def formulate_as_chosen(model: BlockData) -> Formulation:
    """For looking at a design: the model with the disjuncts whose indicators are true."""
    if not (isinstance(model, BlockData) and has_choices(model)):
        return formulate(model)
    logic = Logic(model)
    if unset := [y for y in logic.indicators if y.value is None]:
        raise RobustModelError(
            f"{names(unset)} has no value, so there is no design to look at. Solve the model, or "
            "give each disjunct's indicator_var a value."
        )
    selection = Selection((d, bool(round(d.binary_indicator_var.value))) for d in logic.disjuncts)
    with fixing(selection):
        return logic.formulate(selection)


def disjuncts_of(model: BlockData) -> list[DisjunctData]:
    """The active disjuncts, each before those inside it."""
    return _all(model, Disjunct)


def _all(block: BlockData, ctype: type) -> list[ComponentData]:
    return list(block.component_data_objects(ctype, active=True, descend_into=BLOCKS))
