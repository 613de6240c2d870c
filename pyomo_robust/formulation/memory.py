"""A model's constraints, compiled once and kept until they change. None of it is on the model.

So `robustify` and the solve after it walk the expressions once between them.
"""

from dataclasses import dataclass, field
from operator import is_
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_robust.errors import RobustModelError
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.evaluation.walker import Unsupported, Walker
from pyomo_robust.formulation.inventory import Inventory
from pyomo_robust.formulation.problem import Row
from pyomo_robust.formulation.relations import (
    constraint_rows,
    is_equality,
    may_be_bound,
    objective_row,
    relation_of,
)
from pyomo_robust.modeling.annotations import Leaf

# A model's rules can refer to the model, so weak keys alone would not let it go.
MODELS_KEPT = 2


@dataclass(frozen=True, eq=False)
class Compiled:
    """Some rows and their program. `origins` are the objects that they were made from."""

    origins: list[object]
    rows: list[Row]
    walker: Walker
    program: Program

    def fits(self, origins: list[object], param_count: int) -> bool:
        """Whether compiling these would give the same again."""
        return (
            len(origins) == len(self.origins)
            and all(map(is_, origins, self.origins))
            and self.walker.is_current(param_count)
        )


@dataclass
class Memory:
    """The equalities, and on top of them the objective and the inequalities.

    `derived` is for the later stages. It lasts as long as the equalities do.
    """

    equalities: Compiled
    others: Compiled
    derived: dict[str, Any] = field(default_factory=dict)

    def derived_for(self, size: int) -> dict[str, Any]:
        """`derived`, emptied if its value vectors have another size."""
        if self.derived.get("size") != size:
            self.derived.clear()
            self.derived["size"] = size
        return self.derived


_MEMORIES: WeakKeyDictionary[BlockData, Memory] = WeakKeyDictionary()


def recall(model: BlockData) -> Memory | None:
    """What was kept for this model."""
    return _MEMORIES.get(model)


def compile_rows(walker: Walker, rows: list[Row]) -> Program:
    """The program of some rows. Raises `RobustModelError` for one that has no derivatives."""
    try:
        return walker.compile([(row.left, row.right) for row in rows])
    except Unsupported as error:
        raise RobustModelError(f"'{rows[error.row].name}' holds {error}.") from None


def compile_model(model: BlockData, inventory: Inventory, params: list[Leaf]) -> Memory:
    """The compiled model, of which only the parts that have changed are compiled anew."""
    equalities: tuple[list[ConstraintData], list[RelationalExpression]] = ([], [])
    inequalities: tuple[list[ConstraintData], list[RelationalExpression]] = ([], [])
    for constraint in inventory.constraints:
        relation = relation_of(constraint)
        constraints, relations = equalities if is_equality(relation) else inequalities
        constraints.append(constraint)
        relations.append(relation)
    objective = [] if inventory.objective is None else [objective_row(inventory.objective)]

    earlier = _MEMORIES.pop(model, None)
    origins = [*params, *equalities[0], *equalities[1]]
    if earlier is not None and earlier.equalities.fits(origins, len(params)):
        base, others, derived = earlier.equalities, earlier.others, earlier.derived
    else:
        rows = [constraint_rows(*pair)[0] for pair in zip(*equalities)]
        base, others, derived = _compiled(origins, rows, Walker(params)), None, {}

    origins = [part for row in objective for part in (row.source, row.left, row.right)]
    origins += [*inequalities[0], *inequalities[1]]
    if others is None or not others.fits(origins, len(params)):
        rows = [row for pair in zip(*inequalities) for row in constraint_rows(*pair, may_be_bound)]
        others = _compiled(origins, objective + rows, base.walker.copy())
    memory = Memory(base, others, derived)
    for old in list(_MEMORIES)[: 1 - MODELS_KEPT]:
        _MEMORIES.pop(old, None)
    _MEMORIES[model] = memory

    # An infinite Param may stand for no bound. That is rare, so sides are evaluated only then.
    if np.isinf(others.walker.values()).any():
        rows = [row for pair in zip(*inequalities) for row in constraint_rows(*pair)]
        return Memory(base, _compiled(origins, objective + rows, base.walker.copy()), derived)
    return memory


def _compiled(origins: list[object], rows: list[Row], walker: Walker) -> Compiled:
    return Compiled(origins, rows, walker, compile_rows(walker, rows))
