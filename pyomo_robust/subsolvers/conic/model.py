"""A program as a Pyomo model whose components are backed by the program's arrays.

As with Pyomo's `MatrixConstraint`, the numbers stay in arrays, and `scbp_clarabel` reads them
there. The elements and their expressions are made when anybody first reads one. From then on the
model is an ordinary one, which may be changed, and every solver reads its expressions.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import ConcreteModel, NonNegativeIntegers
from pyomo.core.base.component import Component
from pyomo.core.base.constraint import IndexedConstraint
from pyomo.core.base.objective import ScalarObjective
from pyomo.core.base.var import IndexedVar

from pyomo_robust.subsolvers.choice import Subsolver
from pyomo_robust.subsolvers.conic.program import ConicProgram, Kind
from pyomo_robust.subsolvers.conic.writer import Written, write
from pyomo_robust.subsolvers.embedded import ArrayModel
from pyomo_robust.subsolvers.outcome import SubsolverOutcome


class _OnDemand:
    """A component that lacks the attributes which hold its content, until one is asked for."""

    content: tuple[str, ...] = ("_data",)  # Pyomo's table of a component's elements

    def withhold(self) -> None:
        self._withheld = {name: getattr(self, name) for name in self.content if hasattr(self, name)}
        for name in self._withheld:
            delattr(self, name)

    def release(self) -> None:
        for name, held in vars(self).pop("_withheld").items():
            setattr(self, name, held)

    def __getattr__(self, name: str) -> object:
        if name not in vars(self).get("_withheld", ()):
            raise AttributeError(f"'{type(self).__name__}' object has no attribute '{name}'")
        self.parent_block().spell_out()  # type: ignore[operator]
        return getattr(self, name)


class ArrayVar(_OnDemand, IndexedVar):
    """The columns of one name."""


class ArrayConstraint(_OnDemand, IndexedConstraint):
    """The rows of one name."""


class ArrayObjective(_OnDemand, ScalarObjective):
    """The sum of the free rows."""

    content = ("_data", "_args_", "_arg")  # the expression is in `_args_` until Pyomo 6.10


class ProgramModel(ArrayModel, ConcreteModel):
    """Has an `objective`, and a component for each name of columns or rows that a program may use.

    `variables` and `constraints` give each of those names the index of its first element.
    """

    def __init__(
        self, name: str, variables: Mapping[str, int], constraints: Mapping[str, int]
    ) -> None:
        super().__init__(name)
        self._first = {**variables, **constraints}
        self._program = ConicProgram()
        self._x: np.ndarray | None = None
        self._written: Written | None = None
        self._is_spelled_out = False
        parts: dict[str, _OnDemand] = {
            **{key: ArrayVar(NonNegativeIntegers, dense=False) for key in variables},
            **{key: ArrayConstraint(NonNegativeIntegers) for key in constraints},
            "objective": ArrayObjective(expr=0.0),
        }
        for key, part in parts.items():
            super().add_component(key, part)
            part.withhold()
        self._parts = list(parts.values())

    @classmethod
    def of(cls, name: str, program: ConicProgram) -> "ProgramModel":
        """The model of one program, with all elements numbered from 0."""
        is_bound = program.kinds != Kind.FREE
        variables = {key: 0 for key, batch in program.column_names if len(batch)}
        constraints = {key: 0 for key, batch in program.row_names if is_bound[batch].any()}
        model = cls(name, variables, constraints)
        model.hold(program)
        return model

    def hold(self, program: ConicProgram) -> None:
        """Stand for this program, in place of the last. That takes no time, whatever its size."""
        if self._is_spelled_out:
            raise RuntimeError(f"'{self.name}' has been read, so it must keep its program.")
        self.__dict__.update(_program=program, _x=None)  # a block's own `__setattr__` is slow

    def arrays(self) -> ConicProgram | None:
        return None if self._is_spelled_out or not self.objective.active else self._program

    def set_columns(self, x: np.ndarray) -> None:
        self.__dict__.update(_x=x)
        if self._written is not None:
            for variable, number in zip(self._written.columns[1:], x[1:].tolist()):
                variable.set_value(number, skip_validation=True)

    def spell_out(self) -> None:
        if self._is_spelled_out:
            return
        self._is_spelled_out = True
        for part in self._parts:
            part.release()
        with PauseGC():
            self._written = written = write(self._program, self, first=self._first)
        free = np.flatnonzero(self._program.kinds == Kind.FREE).tolist()
        self.objective.set_value(sum(written.rows[row] for row in free))
        if self._x is not None:
            self.set_columns(self._x)

    def solved_by(self, subsolver: Subsolver, time_limit: float | None) -> SubsolverOutcome:
        """The outcome of `subsolver.solve`, with a usable solution in arrays too."""
        outcome = subsolver.solve(self, time_limit)
        if not outcome.usable or self._written is None:
            return outcome
        x = np.array([1.0, *(variable.value or 0.0 for variable in self._written.columns[1:])])
        if (duals := outcome.duals) is None:
            return replace(outcome, x=x)
        rows = zip(self._written.rows, self._program.kinds.tolist())
        multipliers = [0.0 if kind == Kind.FREE else -duals[row] for row, kind in rows]
        return replace(outcome, x=x, multipliers=np.array(multipliers))

    # The arrays know nothing of a change to the components, and a copy needs the elements.

    def add_component(self, name: str, component: Component) -> None:
        self.spell_out()
        super().add_component(name, component)

    def del_component(self, name_or_object: str | Component) -> None:
        self.spell_out()
        super().del_component(name_or_object)

    def __getstate__(self) -> object:
        self.spell_out()
        return super().__getstate__()
