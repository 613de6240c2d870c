"""`robust.nominal`: the model at the nominal point, for any solver."""

from pyomo.common.collections import ComponentMap
from pyomo.common.modeling import unique_component_name
from pyomo.core.base import Block, Constraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.transformation import TransformationFactory

from pyomo_robust.formulation.inventory import BLOCKS
from pyomo_robust.modeling.marked import Marked
from pyomo_robust.modeling.marks import Marks
from pyomo_robust.transforms._base import RobustTransformation
from pyomo_robust.transforms._rewriting import unmark


@TransformationFactory.register("robust.nominal", doc="The ordinary model at the nominal point.")
class Nominal(RobustTransformation):
    """Replaces each robust component by a plain one with the same name and indices.

    `Decisions`, `Adjustable` and the marks of `robustify` are deleted, so that every variable is an
    ordinary one. The model gains the empty block `robust_nominal`, whose `generated` maps what was
    replaced to its replacement.
    """

    name = "robust.nominal"

    def _apply_to(self, model: BlockData) -> BlockData:
        block = Block(concrete=True)
        block.generated = ComponentMap()
        # The slow part comes before the first change, so that Ctrl-C there does no harm.
        swaps: list[tuple[Constraint | Objective, Constraint | Objective]] = [
            (component, _plain(component))
            for component in model.component_objects((Constraint, Objective), descend_into=BLOCKS)
            if isinstance(component, Marked) and not isinstance(component, Marks)
        ]
        for robust, plain in swaps:
            block.generated[robust] = plain
            block.generated.update((data, plain[index]) for index, data in robust.items())
        unmark(model)
        for robust, plain in swaps:
            parent, name = robust.parent_block(), robust.local_name
            parent.del_component(robust)
            parent.add_component(name, plain)
        for suffix in model.component_objects(Suffix):
            for source in [key for key in suffix if key in block.generated]:
                suffix[block.generated[source]] = suffix.pop(source)
        model.add_component(unique_component_name(model, "robust_nominal"), block)
        return block


def _plain(robust: Constraint | Objective) -> Constraint | Objective:
    """The ordinary component for a robust one, not yet on a block."""
    plain = robust.ctype(*([robust.index_set()] if robust.is_indexed() else []), doc=robust.doc)
    plain.construct()
    for index, data in robust.items():
        if robust.ctype is Constraint:
            plain[index] = data.relation
        else:
            plain[index] = data.function
            plain[index].sense = data.sense
        if not data.active:
            plain[index].deactivate()
    if not robust.active:
        plain.deactivate()
    # pyomo.dae calls the rule for new time points. Pyomo has no public way to set it afterwards.
    plain._rule = robust._rule
    if robust.ctype is Objective:
        plain._init_sense = robust._init_sense
    return plain
