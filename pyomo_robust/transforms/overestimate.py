"""`robust.overestimate`: the paper's lower-level concave problems."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pyomo.common.collections import ComponentMap
from pyomo.common.modeling import unique_component_name
from pyomo.core.base import Constraint, Expression, Objective, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.transformation import TransformationFactory
from pyomo.core.expr import value

from pyomo_robust.errors import RobustModelError, names
from pyomo_robust.families.levels import LowerLevels
from pyomo_robust.formulation.inventory import take_inventory
from pyomo_robust.formulation.reader import formulate
from pyomo_robust.modeling.annotations import LambdaBar, Source
from pyomo_robust.modeling.marked import Marked, options_of
from pyomo_robust.modeling.marks import Marks
from pyomo_robust.transforms._base import RobustTransformation
from pyomo_robust.transforms._curvature import check_default, lambda_bars
from pyomo_robust.transforms._lower_level import LowerLevel, held, lower_level, outer_variables
from pyomo_robust.transforms._places import Place, places, relation
from pyomo_robust.transforms._rewriting import Draft, homeless
from pyomo_robust.transforms._symbolic import is_number

_BLOCK = "robust_overestimate"


@TransformationFactory.register("robust.overestimate", doc="Show the lower-level concave problems.")
class Overestimate(RobustTransformation):
    """Builds one block for each robust row and convex piece of its set: max H over w, with B ≤ 0.

    H = F + λ̄ (Σ (1 − ‖w[ball]‖²) + Σ (1 − w[k]²)), over the balls and the box coordinates. The
    blocks are `robust_overestimate.row[name, n]`. Solvers skip them; to solve one, see `isolated`.

    The option `lambda_bar` is for the components that have none. Its default is "interval". Each
    λ̄ is recorded on its component, so that `scbp` solves the very problems that the blocks show.
    """

    name = "robust.overestimate"
    options = ("lambda_bar",)

    def lower_levels(self, model: BlockData) -> LowerLevels:
        """The lower-level problems that the solver iterates, not put on the model."""
        return LowerLevels.of(formulate(model))

    def _apply_to(self, model: BlockData, lambda_bar: LambdaBar = None) -> BlockData:
        formulation = self.lower_levels(model)
        found = list(places(formulation))
        chosen = _choose(found, check_default(lambda_bar, formulation, self.name))
        draft = Draft(formulation)
        for place in found:
            for k, row in enumerate(place.F.rows):
                block, curvature = draft.block_for(row), chosen[_holder(row.source)]
                _show(block, lower_level(block, place.single(k), draft.leaves, curvature))
                block.lambda_bar = Expression(expr=curvature)
        draft.block.deactivate()
        _record(model, chosen)
        if hasattr(model.component(_BLOCK), "generated"):
            model.del_component(_BLOCK)
        return draft.attach(_BLOCK)


@contextmanager
def isolated(block: BlockData) -> Iterator[BlockData]:
    """Inside, one lower-level block is a model of its own: the decisions are fixed as they stand.

    Solving it changes only the block's own `w` and `y`.
    """
    if getattr(block, "ctype", None) is None or not hasattr(block, "H"):
        raise RobustModelError(
            f"'{getattr(block, 'name', block)}' is not a lower-level problem. Pass one block of "
            f"{_BLOCK}.row, from 'robust.overestimate'."
        )
    _refresh(block.parent_block())
    functions = [block.H.expr, *(c.expr for c in block.component_data_objects(Constraint))]
    decisions = outer_variables(functions, block.component_data_objects(Var))
    if unset := [variable for variable in decisions if variable.value is None]:
        raise RobustModelError(
            f"{names(unset)} has no value, and '{block.name}' is solved at the decisions as they "
            "stand. Set it, or solve the model first."
        )
    with held(decisions):
        yield block


def _refresh(block: BlockData) -> None:
    """Bring the copies of the decisions that belong to no model up to date."""
    if block.component("coefficient") is None and block.component("abs") is None:
        return
    formulation = formulate(block.parent_block())
    for index, coefficient in homeless(formulation)[0].items():
        block.coefficient[index].set_value(coefficient.value)
    for k, epigraph in enumerate(formulation.epigraphs):
        block.abs[k].set_value(value(abs(epigraph.rows[0].left), exception=False))


def _show(block: BlockData, problem: LowerLevel) -> None:
    block.F = Expression(expr=problem.F)
    block.H = Objective(expr=problem.H, sense=-1)
    block.B = Constraint(range(len(problem.B)))
    for k, B in enumerate(problem.B):
        block.B.add(k, relation(B))


def _holder(source: Source) -> Component | ComponentData:
    """What has one λ̄: an element of a robust component, or a whole one that `robustify` marks."""
    component = source.parent_component()
    return source if isinstance(component, Marked) else component


def _choose(found: list[Place], default: LambdaBar) -> ComponentMap:
    chosen = ComponentMap()
    for place in found:
        for row, curvature in zip(place.F.rows, lambda_bars(place, default)):
            earlier = chosen.get(_holder(row.source), curvature)
            chosen[_holder(row.source)] = max(earlier, curvature) if is_number(earlier) else earlier
    return chosen


@dataclass
class _ByIndex:
    """A `lambda_bar` rule that reads a table."""

    table: dict[Hashable, LambdaBar]

    def __call__(self, _: BlockData, *index: Hashable) -> LambdaBar:
        return self.table.get(index if len(index) > 1 else index[0])


def _record(model: BlockData, chosen: ComponentMap) -> None:
    tables = ComponentMap()
    for component in (holder.parent_component() for holder in chosen):
        if component not in tables and issubclass(type(component), Marked):
            tables[component] = {
                index: chosen.get(data, options_of(data)[1]) for index, data in component.items()
            }
    for component, table in tables.items():
        component.lambda_bar = _ByIndex(table) if component.is_indexed() else table[None]
    for marks in take_inventory(model).marks:
        _record_marks(marks, chosen)


def _record_marks(marks: Marks, chosen: ComponentMap) -> None:
    """One `Marks` has one λ̄, so the components that need another get marks of their own."""
    groups: dict[Hashable, tuple[LambdaBar, list[Component]]] = {}
    for component in marks.components:
        if component in chosen and not isinstance(component, Marked):
            curvature = chosen[component]
            key = curvature if is_number(curvature) else id(curvature)
            groups.setdefault(key, (curvature, []))[1].append(component)
    block = marks.parent_block()
    for k, (curvature, components) in enumerate(groups.values()):
        if k == 0:
            marks.lambda_bar = curvature
            continue
        moved = set(map(id, components))
        marks.components = [each for each in marks.components if id(each) not in moved]
        own = Marks(components, uncertainty=marks.uncertainty, lambda_bar=curvature)
        block.add_component(unique_component_name(block, f"marks_{k + 1}"), own)
