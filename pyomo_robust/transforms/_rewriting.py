"""Replace the robust rows of a model by ordinary ones, all at once or not at all."""

import math
from collections.abc import Hashable

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.common.modeling import unique_component_name
from pyomo.core.base import Block, Constraint, Objective, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.set import Any as AnyIndex
from pyomo.core.base.set import Integers, Reals
from pyomo.core.base.var import VarData

from pyomo_robust.formulation.inventory import BLOCKS, take_inventory
from pyomo_robust.formulation.problem import Formulation, Row
from pyomo_robust.formulation.relations import constraint_rows, objective_row, relation_of
from pyomo_robust.modeling.annotations import Expr
from pyomo_robust.modeling.marks import Marks
from pyomo_robust.modeling.stages import Adjustable, Decisions
from pyomo_robust.transforms._places import CompiledRows, add_equations, relation
from pyomo_robust.transforms._symbolic import negated, times, total


class Draft:
    """A block that is not yet on the model, with a block in `row` for each row and piece.

    `generated` maps the user's components to lists of those. `leaves` are the formulation's, but
    with variables of this block for the decisions that belong to no model.
    """

    def __init__(self, formulation: Formulation) -> None:
        self.formulation = formulation
        self.block = block = Block(concrete=True)
        block.generated = ComponentMap()
        self.leaves = list(formulation.walker.leaves)
        coefficients, epigraphs = homeless(formulation)
        self._adopt("coefficient", coefficients)
        self._adopt("abs", epigraphs)
        block.row = Block(AnyIndex)

    def _adopt(self, name: str, variables: dict[Hashable, VarData]) -> None:
        if variables:
            values = {index: variable.value for index, variable in variables.items()}
            self.block.add_component(name, adopted := Var(list(variables), initialize=values))
            for index, slot in zip(variables, self.formulation.walker.slots_of(variables.values())):
                self.leaves[slot] = adopted[index]

    def block_for(self, row: Row) -> BlockData:
        """A new block `row[name, n]`, the n-th for the row's source."""
        earlier = self.block.generated.setdefault(row.source, [])
        earlier.append(self.block.row[row.name, len(earlier) + 1])
        return earlier[-1]

    def attach(self, name: str) -> BlockData:
        """Put the block on the model, and return it."""
        model = self.formulation.model
        model.add_component(unique_component_name(model, name), self.block)
        return self.block


def homeless(formulation: Formulation) -> tuple[dict[Hashable, VarData], dict[Hashable, VarData]]:
    """The coefficients of the decision rules, and the bounds on `abs` terms, each by an index."""
    coefficients: dict[Hashable, VarData] = {
        (rule.variable.name, "*".join(rule.params[k].name for k in monomial) or "1"): coefficient
        for rule in formulation.rules
        for monomial, coefficient in zip(rule.monomials, rule.coefficients)
    }
    return coefficients, {k: each.variable for k, each in enumerate(formulation.epigraphs)}


class Rewriting(Draft):
    """A transformation gives each robust row an ordinary function by `impose`, and then commits."""

    def __init__(self, formulation: Formulation) -> None:
        super().__init__(formulation)
        self.goals: list[tuple[BlockData, Expr]] = []
        self.nominal_is_covered = ComponentSet()
        robust = take_inventory(formulation.model).robust
        self.sources = ComponentSet(robust)
        self.sources.update(row.source for row in formulation.identity_sides)
        self.sources.update(r.source for r in formulation.rows if r.pieces or _is_from_abs(r))

    def impose(self, row: Row, block: BlockData, function: Expr) -> None:
        """Keep this function ≤ 0, or minimise it."""
        if row.is_objective:
            self.goals.append((block, function))
        else:
            block.limit = Constraint(expr=relation(function, row.is_equality))

    def commit(self, name: str) -> BlockData:
        """Finish the block, and only then change the model. Returns the block."""
        self._add_nominal_rows()
        self._add_objective()
        formulation = self.formulation
        bounds = ComponentMap(zip(formulation.decisions, zip(formulation.lower, formulation.upper)))
        self.attach(name)
        for source in self.sources:
            if source.ctype is not Var:
                source.deactivate()
            elif source in bounds or source not in self.nominal_is_covered:
                # Its robust bounds are rows now, and the nominal point need not lie in the set.
                _rebound(source, *bounds.get(source, (-math.inf, math.inf)))
        unmark(formulation.model)
        return self.block

    def _add_nominal_rows(self) -> None:
        formulation = self.formulation
        rows = CompiledRows(formulation.rows, formulation.row_program)
        rows = rows.select(
            [k for k, r in enumerate(rows.rows) if r.pieces is None and r.source in self.sources]
        )
        for row, function in zip(rows.rows, rows.expressions(self.leaves)):
            self.impose(row, self.block_for(row), function)
        h = CompiledRows(formulation.equations, formulation.equation_program)
        h = h.select(
            [k for k, r in enumerate(h.rows) if r.source.ctype is Var or r.source in self.sources]
        )
        if h.rows:
            add_equations(self.block, "nominal", h.expressions(self.leaves))
            for row, equation in zip(h.rows, self.block.nominal.values()):
                self.block.generated.setdefault(row.source, []).append(equation)

    def _add_objective(self) -> None:
        if not self.goals:
            return
        sense = self.formulation.sense
        goal = self.goals[0][1] if sense > 0 else negated(self.goals[0][1])
        if len(self.goals) > 1:
            self.block.worst_case = goal = Var(initialize=0.0)
            for block, function in self.goals:
                block.limit = Constraint(expr=total([function, times(-sense, goal)]) <= 0)
        self.block.objective = Objective(expr=goal, sense=sense)
        self.block.generated[self.formulation.objective].append(self.block.objective)


def _is_from_abs(row: Row) -> bool:
    """Whether the reader made this row in place of one with `abs`, which few solvers take."""
    source = row.source
    if source.ctype is Var or row.is_equality:
        return False
    is_objective = source.ctype is Objective
    own = [objective_row(source)] if is_objective else constraint_rows(source, relation_of(source))
    return not any(row.left is each.left and row.right is each.right for each in own)


def _rebound(variable: VarData, lower: float, upper: float) -> None:
    if variable.is_continuous() or variable.is_integer():
        variable.domain = Reals if variable.is_continuous() else Integers
    variable.bounds = tuple(float(b) if math.isfinite(b) else None for b in (lower, upper))


def unmark(model: BlockData) -> None:
    """Delete `Decisions`, `Adjustable`, and what `robustify` added."""
    for stage in list(model.component_objects((Decisions, Adjustable), descend_into=BLOCKS)):
        stage.parent_block().del_component(stage)
    constraints = model.component_objects(Constraint, descend_into=BLOCKS)
    for marks in [c for c in constraints if isinstance(c, Marks)]:
        block = marks.parent_block()
        block.del_component(marks)
        if block is not model and not block.component_map():
            block.parent_block().del_component(block)
