"""Read a marked Pyomo model into a `Formulation`, without changing it."""

from collections import Counter
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.base.var import Var, VarData
from pyomo.core.expr import EqualityExpression, is_potentially_variable

from pyomo_robust.errors import RobustModelError, names
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.evaluation.walker import ACTIVE, Unsupported, Walker
from pyomo_robust.formulation import checks
from pyomo_robust.formulation.absolute import remove_abs
from pyomo_robust.formulation.checks import warn_of_unmarked
from pyomo_robust.formulation.inventory import Inventory, take_inventory
from pyomo_robust.formulation.marking import Marking
from pyomo_robust.formulation.memory import Memory, recall, remember
from pyomo_robust.formulation.problem import Epigraph, Formulation, Row, Rule
from pyomo_robust.formulation.relations import (
    bound_rows,
    bound_value,
    constraint_rows,
    has_symbolic_bound,
    leaves_of,
    objective_row,
    plain_bounds,
    relation_of,
)
from pyomo_robust.formulation.rules import make_rules
from pyomo_robust.formulation.structure import Dependence, incidence, match

__all__ = ["formulate", "warn_of_unmarked"]


def formulate(model: Any) -> Formulation:
    """The robust problem that a model stands for. Raises `RobustModelError` if there is none."""
    return _Reader(model).read()


class _Reader:
    """One reading of one model."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.inventory: Inventory = take_inventory(model)
        self.marking = Marking(self.inventory)
        self.params = self.marking.params
        checks.check_belongs(self.params, model, "An uncertainty set")
        self.is_param = set(map(id, self.params))
        self.rules: list[Rule] = make_rules(self.inventory.adjustables, self.marking.pieces)
        self.epigraphs: list[Epigraph] = []
        self.adjustable = {id(rule.variable) for rule in self.rules}
        self.chosen = self._declared_decisions()

    def read(self) -> Formulation:
        memory, rows = self._read_constraints()
        self.walker = walker = memory.walker.copy()
        if self.inventory.objective is not None:
            rows.insert(0, objective_row(self.inventory.objective))
        rows, program = self._compile_marked(rows)
        equalities = memory.rows + [rule.equation for rule in self.rules]
        equality_program = memory.program + self._compile(equalities[len(memory.rows) :])
        sizes = self._read_options(rows)
        rows, program = rows + sizes, program + self._compile(sizes)
        for variable in self._bounded_decisions():
            walker.slot(variable)

        first = len(self.params)
        variables = [v for v, t in zip(walker.leaves[first:], walker.tokens[first:]) if t is ACTIVE]
        states = [v for v in variables if self._is_state(v)]
        decisions = [v for v in variables if not self._is_state(v)]
        lower, upper, bounds = self._read_bounds(decisions, states)
        rows, program = rows + bounds, program + self._compile(bounds)
        self._check_values(rows + equalities, program + equality_program)

        slots, size = walker.slots_of(states), len(walker.leaves)
        graph = incidence(equality_program, slots, size)
        has_state = self._determining(graph, states, len(memory.rows))
        square, plain = np.flatnonzero(has_state), np.flatnonzero(~has_state)
        plain_rows, plain_program = [equalities[k] for k in plain], equality_program.select(plain)
        checks.check_certain(plain_rows, plain_program, first)
        square = square[match(graph[square], states, [equalities[k] for k in square])]
        rows, program = rows + plain_rows, program + plain_program

        equation_program = equality_program.select(square)
        dependence = Dependence(equation_program, slots, size)
        objective = self.inventory.objective
        return Formulation(
            model=self.model,
            objective=objective,
            sense=1 if objective is None or objective.is_minimizing() else -1,
            decisions=decisions,
            lower=lower,
            upper=upper,
            states=states,
            params=self.params,
            rows=rows,
            equations=[equalities[k] for k in square],
            rules=self.rules,
            uncertain=self._settle_marks(rows, program, dependence),
            walker=walker,
            row_program=program,
            equation_program=equation_program,
            epigraphs=self.epigraphs,
            dependence=dependence,
            kept=memory.derived,
        )

    def _declared_decisions(self) -> set[int] | None:
        if len(self.adjustable) < len(self.rules):
            counts = Counter(id(rule.variable) for rule in self.rules)
            twice = list(ComponentSet(r.variable for r in self.rules if counts[id(r.variable)] > 1))
            raise RobustModelError(f"{names(twice)} is listed twice as Adjustable. List it once.")
        checks.check_belongs([rule.variable for rule in self.rules], self.model, "Adjustable")
        if not self.inventory.decisions:
            return None
        variables = [v for each in self.inventory.decisions for v in each.variables]
        checks.check_belongs(variables, self.model, "Decisions")
        for others, what in ((self.adjustable, "Adjustable"), (self.is_param, "uncertain")):
            if both := [v for v in variables if id(v) in others]:
                raise RobustModelError(
                    f"{names(both)} is both in Decisions and {what}. Take it out of one of them."
                )
        return {id(v) for v in variables} | {id(c) for r in self.rules for c in r.coefficients}

    def _is_state(self, variable: Any) -> bool:
        key = id(variable)
        return key in self.adjustable or (self.chosen is not None and key not in self.chosen)

    def _is_active(self, leaf: Any) -> bool:
        return id(leaf) in self.is_param or (leaf.is_variable_type() and not leaf.fixed)

    def _determining(self, graph: Any, states: list[Any], own: int) -> np.ndarray:
        """A mask of the equalities that are there to give a state. The first `own` are the user's.

        A variable whose rule is a constant counts as a decision, so an equality may restrict it.
        """
        constant = {id(rule.variable) for rule in self.rules if not rule.params}
        determining = graph @ np.array([id(v) not in constant for v in states], dtype=float) > 0
        determining[own:] = True
        return determining

    def _varies(self, leaf: Any) -> bool:
        return id(leaf) in self.is_param or (
            leaf.is_variable_type() and not leaf.fixed and self._is_state(leaf)
        )

    def _read_constraints(self) -> tuple[Memory, list[Row]]:
        """The equalities, compiled now or at an earlier solve, and the rows of the inequalities."""
        constraints, relations, inequalities = [], [], []
        for constraint in self.inventory.constraints:
            relation = relation_of(constraint)
            if relation.__class__ is not EqualityExpression:
                rows = constraint_rows(constraint, relation)
                if not (rows and rows[0].is_equality):
                    inequalities += rows
                    continue
            constraints.append(constraint)
            relations.append(relation)
        memory = recall(self.model)
        if memory is None or not memory.fits(self.params, constraints, relations):
            self.walker = Walker(self.params)
            rows = [constraint_rows(c, relation)[0] for c, relation in zip(constraints, relations)]
            memory = Memory(self.params, relations, rows, self.walker, self._compile(rows))
        remember(self.model, memory)
        return memory, inequalities

    def _compile(self, rows: list[Row]) -> Program:
        try:
            return self.walker.compile([(row.left, row.right) for row in rows])
        except Unsupported as error:
            raise RobustModelError(f"'{rows[error.row].name}' holds {error}.") from None

    def _compile_marked(self, rows: list[Row]) -> tuple[list[Row], Program]:
        for row in rows:
            self.marking.mark(row)
        program = self._compile(rows)
        kinked = program.using("abs")
        if not kinked.any():
            return rows, program
        self._check_values(rows, program)
        new = []
        for k in np.flatnonzero(kinked):
            new += remove_abs(rows[k], self._varies, self.epigraphs)
        for epigraph in self.epigraphs:
            new += epigraph.rows
            if self.chosen is not None:
                self.chosen.add(id(epigraph.variable))
        smooth = np.flatnonzero(~kinked)
        return [rows[k] for k in smooth] + new, program.select(smooth) + self._compile(new)

    def _read_options(self, rows: list[Row]) -> list[Row]:
        """Give slots to the decisions in sets and in λ̄. The new rows keep sets' sizes ≥ 0."""
        seen, sizes = set(), {}
        for row in rows:
            options = [("lambda_bar", row.lambda_bar)] if id(row.lambda_bar) not in seen else []
            if row.pieces and id(row.pieces) not in seen:
                for piece in row.pieces:
                    options += [("set", e) for e in (*(piece.shift or ()), *(piece.stretch or ()))]
                    for size in filter(is_potentially_variable, piece.stretch or ()):
                        sizes[id(size)] = Row(row.source, 0, size, dual_sign=0.0)
            seen |= {id(row.pieces), id(row.lambda_bar)}
            for what, expr in options:
                for leaf in leaves_of(expr):
                    if self._varies(leaf):
                        raise RobustModelError(
                            f"The {what} of '{row.name}' depends on '{leaf.name}', which is "
                            "uncertain or a state. It may depend on decisions only."
                        )
                    self.walker.slot(leaf)
        return list(sizes.values())

    def _read_bounds(
        self, decisions: list[Any], states: list[Any]
    ) -> tuple[np.ndarray, np.ndarray, list[Row]]:
        """The fixed bounds of the decisions, and all other bounds as rows."""
        checks.check_domains(decisions, states)
        lower, upper = np.full(len(decisions), -np.inf), np.full(len(decisions), np.inf)
        rows = [row for variable in states for row in bound_rows(variable)]
        for k, variable in enumerate(decisions):
            if plain := plain_bounds(variable):
                lower[k], upper[k] = plain
                continue
            for row in bound_rows(variable):
                if self._is_uncertain_bound(row):
                    rows.append(row)
                elif row.right is variable:
                    lower[k] = max(lower[k], bound_value(variable, row.left))
                else:
                    upper[k] = min(upper[k], bound_value(variable, row.right))
        # Fixing a variable does not lift a limit that the uncertainty moves.
        for variable in self._fixed_variables():
            rows += filter(self._is_uncertain_bound, bound_rows(variable))
        for row in rows:
            self.marking.mark(row)
        return lower, upper, rows

    def _is_uncertain_bound(self, row: Row) -> bool:
        bound = row.left if row.right is row.source else row.right
        return any(id(leaf) in self.is_param for leaf in leaves_of(bound))

    def _bounded_decisions(self) -> list[Any]:
        """Decisions with a marked, uncertain bound, which holds even if they are in no row."""
        marked = (c for marks in self.inventory.marks for c in marks.components if c.ctype is Var)
        return [
            variable
            for component in marked
            if component.parent_block() is not None
            for variable in filter(has_symbolic_bound, component.values())
            if not (variable.fixed or self._is_state(variable))
            and variable.parent_block().active
            and any(map(self._is_uncertain_bound, bound_rows(variable)))
        ]

    def _fixed_variables(self) -> list[Any]:
        return [
            leaf
            for leaf, token in zip(self.walker.leaves, self.walker.tokens)
            if token is not ACTIVE and isinstance(leaf, VarData)
        ]

    def _check_values(self, rows: list[Row], program: Program) -> None:
        checks.check_constants(self.walker, rows, program, self._is_active)

    def _settle_marks(
        self, rows: list[Row], program: Program, dependence: Dependence
    ) -> np.ndarray:
        """Unmark what `robustify` covers but its set cannot move; say which rows are uncertain."""
        uncertain = dependence.depending(program, np.arange(len(self.params)))
        moved: dict[int, np.ndarray] = {}
        for k, row in enumerate(rows):
            if row.pieces is None or row.is_objective or self.marking.is_explicit(row):
                continue
            if id(row.pieces) not in moved:
                slots = self.walker.slots_of(row.pieces[0].params)
                moved[id(row.pieces)] = dependence.depending(program, slots)
            if not moved[id(row.pieces)][k]:
                row.pieces = row.lambda_bar = None
        return uncertain
