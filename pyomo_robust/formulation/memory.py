"""What is kept from one solve of a model for the next. None of it is stored on the model."""

from dataclasses import dataclass, field
from operator import is_
from typing import Any
from weakref import WeakKeyDictionary

from pyomo_robust.evaluation.tape import Program
from pyomo_robust.evaluation.walker import Walker
from pyomo_robust.formulation.problem import Row

# A model's rules can refer to the model, so weak keys alone would not let it go.
MODELS_KEPT = 2


@dataclass
class Memory:
    """The compiled equalities of a model, which are most of its size, and what rests on them.

    `derived` is for the later stages. It goes with the rest when the equalities change.
    """

    params: list[Any]
    relations: list[Any]
    rows: list[Row]
    walker: Walker
    program: Program
    derived: dict[str, Any] = field(default_factory=dict)

    def fits(self, params: list[Any], constraints: list[Any], relations: list[Any]) -> bool:
        """Whether compiling these equalities would give the same again."""
        return (
            _same(self.params, params)
            and _same(self.relations, relations)
            and _same([row.source for row in self.rows], constraints)
            and self.walker.is_current(len(params))
        )


_MEMORIES: WeakKeyDictionary[Any, Memory] = WeakKeyDictionary()


def recall(model: Any) -> Memory | None:
    """What was kept for this model."""
    return _MEMORIES.get(model)


def remember(model: Any, memory: Memory) -> None:
    """Keep this for the model, and forget the oldest of the others."""
    _MEMORIES.pop(model, None)
    for old in list(_MEMORIES)[: 1 - MODELS_KEPT]:
        _MEMORIES.pop(old, None)
    _MEMORIES[model] = memory


def _same(these: list[Any], those: list[Any]) -> bool:
    return len(these) == len(those) and all(map(is_, these, those))
