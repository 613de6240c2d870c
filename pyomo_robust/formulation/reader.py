"""Read a marked Pyomo model into a `Formulation`, without changing it."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import compress

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import Var, VarData
from pyomo.core.expr import is_potentially_variable

from pyomo_robust.errors import RobustModelError, names
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.evaluation.walker import ACTIVE
from pyomo_robust.formulation import checks
from pyomo_robust.formulation.absolute import remove_abs
from pyomo_robust.formulation.checks import warn_of_unmarked
from pyomo_robust.formulation.equalities import EqualityReader
from pyomo_robust.formulation.inventory import Inventory, is_inside, take_inventory
from pyomo_robust.formulation.marking import Marking
from pyomo_robust.formulation.memory import compile_model, compile_rows
from pyomo_robust.formulation.other_tools import check_borrowed, check_other_tools
from pyomo_robust.formulation.problem import Epigraph, Formulation, Row
from pyomo_robust.formulation.relations import (
    bound_rows,
    bound_value,
    has_symbolic_bound,
    leaves_of,
    plain_bounds,
)
from pyomo_robust.formulation.rules import make_rules
from pyomo_robust.formulation.structure import Assignment, Dependence, incidence
from pyomo_robust.modeling.annotations import Leaf
from pyomo_robust.modeling.stages import Adjustable

__all__ = ["formulate", "warn_of_unmarked"]


def formulate(model: BlockData, inventory: Inventory | None = None) -> Formulation:
    """The robust problem that a model stands for. Raises `RobustModelError` if there is none."""
    with PauseGC():  # as in Pyomo's writers: nothing made here is garbage
        return _Reader(model, inventory or take_inventory(model)).read()


class _Reader:
    """One reading of one model. `rows` and `program` grow as it goes."""

    def __init__(self, model: BlockData, inventory: Inventory) -> None:
        self.model, self.inventory = model, inventory
        self.marking = Marking(self.inventory)
        self.params = self.marking.params
        checks.check_belongs(self.params, self.inventory.models, "An uncertainty set")
        self.is_param = set(map(id, self.params))
        self.warnings = check_other_tools(model, self.marking, bool(self.inventory.marks))

        self.memory = compile_model(model, self.inventory, self.params)
        self.walker, self.program = self.memory.others.walker.copy(), self.memory.others.program
        self.rows = [
            Row(row.source, row.left, row.right, None, None, row.is_objective, False, row.dual_sign)
            for row in self.memory.others.rows
        ]
        self.marking.mark(self.rows)
        self.warnings += check_borrowed(model, self.walker.leaves) if not self.params else []
        self.rules = make_rules(self._adjustable_variables(), self.marking)
        self.epigraphs: list[Epigraph] = []
        self.adjustable = {id(rule.variable) for rule in self.rules}
        self.chosen = self._declared_decisions()

    def read(self) -> Formulation:
        walker, objective = self.walker, self.inventory.objective
        self._remove_kinks()
        rule_rows = [rule.equation for rule in self.rules]
        equalities = self.memory.equalities.rows + rule_rows
        equality_program = self.memory.equalities.program + compile_rows(walker, rule_rows)
        self._add(self._read_options())
        for variable in self._bounded_decisions():
            walker.slot(variable)

        states, decisions = self._variables()
        lower, upper = self._read_bounds(decisions, states)
        self._check_values(self.rows + equalities, self.program + equality_program)

        slots, size = walker.slots_of(states), len(walker.leaves)
        position = {id(state): k for k, state in enumerate(states if self.rules else ())}
        ruled = [position[id(rule.variable)] for rule in self.rules]
        assignment = Assignment(incidence(equality_program, slots, size), states, equalities, ruled)
        equation_program = equality_program.select(assignment.equation_of)
        dependence = Dependence(equation_program, slots, size)
        rest = EqualityReader(
            equalities,
            equality_program,
            assignment,
            dependence,
            states,
            self.rules,
            self.marking,
            walker,
            has_decisions=self.chosen is not None,
        ).read()
        self.rows += [equalities[k] for k in rest.certain]
        self.program += equality_program.select(rest.certain)
        self._add(rest.coefficients)
        identity_program = compile_rows(walker, rest.sides)
        dependence.size = len(walker.leaves)
        uncertain = self._settle_marks(dependence)

        return Formulation(
            model=self.model,
            objective=objective,
            sense=1 if objective is None or objective.is_minimizing() else -1,
            decisions=decisions,
            lower=lower,
            upper=upper,
            states=states,
            params=self.params,
            rows=self.rows,
            equations=[equalities[k] for k in assignment.equation_of],
            rules=self.rules,
            uncertain=uncertain,
            walker=walker,
            row_program=self.program,
            equation_program=equation_program,
            epigraphs=self.epigraphs,
            dependence=dependence,
            kept=self.memory.derived_for(dependence.size),
            identity_sides=rest.sides,
            identity_program=identity_program,
            warnings=[*self.warnings, *rest.warnings, *self._late_objective(uncertain)],
        )

    def _add(self, rows: list[Row]) -> None:
        self.rows += rows
        self.program += compile_rows(self.walker, rows)

    def _adjustable_variables(self) -> list[tuple[Adjustable, list[VarData]]]:
        """An `Adjustable` outside the block being solved counts for the variables that it uses."""
        found = []
        for adjustable in self.inventory.adjustables:
            variables = adjustable.variables
            if not is_inside(adjustable, self.model):
                variables = [v for v in variables if id(v) in self.walker.slots]
            found.append((adjustable, variables))
        return found

    def _declared_decisions(self) -> set[int] | None:
        if len(self.adjustable) < len(self.rules):
            counts = Counter(id(rule.variable) for rule in self.rules)
            twice = list(ComponentSet(r.variable for r in self.rules if counts[id(r.variable)] > 1))
            raise RobustModelError(f"{names(twice)} is listed twice as Adjustable. List it once.")
        checks.check_belongs(
            [rule.variable for rule in self.rules], self.inventory.models, "Adjustable"
        )
        if not self.inventory.decisions:
            return None
        variables = [v for each in self.inventory.decisions for v in each.variables]
        checks.check_belongs(variables, self.inventory.models, "Decisions")
        for others, what in ((self.adjustable, "Adjustable"), (self.is_param, "uncertain")):
            if both := [v for v in variables if id(v) in others]:
                raise RobustModelError(
                    f"{names(both)} is both in Decisions and {what}. Take it out of one of them."
                )
        return {id(v) for v in variables} | {id(c) for r in self.rules for c in r.coefficients}

    def _variables(self) -> tuple[list[VarData], list[VarData]]:
        """The states and the decisions among the variables that have a slot."""
        first = len(self.params)
        pairs = zip(self.walker.leaves[first:], self.walker.tokens[first:])
        states: list[VarData] = []
        decisions: list[VarData] = []
        for leaf, token in pairs:
            if token is ACTIVE:
                (states if self._is_state(leaf) else decisions).append(leaf)
        return states, decisions

    def _is_state(self, variable: VarData) -> bool:
        key = id(variable)
        return key in self.adjustable or (self.chosen is not None and key not in self.chosen)

    def _is_active(self, leaf: Leaf) -> bool:
        return id(leaf) in self.is_param or (leaf.is_variable_type() and not leaf.fixed)

    def _varies(self, leaf: Leaf) -> bool:
        return id(leaf) in self.is_param or (
            leaf.is_variable_type() and not leaf.fixed and self._is_state(leaf)
        )

    def _remove_kinks(self) -> None:
        kinked = self.program.using("abs")
        if not kinked.any():
            return
        self._check_values(self.rows, self.program)
        new = []
        for k in np.flatnonzero(kinked):
            new += remove_abs(self.rows[k], self._varies, self.epigraphs)
        for epigraph in self.epigraphs:
            new += epigraph.rows
            if self.chosen is not None:
                self.chosen.add(id(epigraph.variable))
        smooth = np.flatnonzero(~kinked)
        self.rows, self.program = [self.rows[k] for k in smooth], self.program.select(smooth)
        self._add(new)

    def _read_options(self) -> list[Row]:
        """Give slots to the decisions in sets and in λ̄. The new rows keep sets' sizes ≥ 0."""
        seen: set[int] = set()
        sizes: dict[int, Row] = {}
        for source, (pieces, lambda_bar) in self.marking.given:
            options = []
            if lambda_bar is not None and id(lambda_bar) not in seen:
                options.append(("lambda_bar", lambda_bar))
            for piece in pieces if pieces and id(pieces) not in seen else ():
                options += [("set", e) for e in (*(piece.shift or ()), *(piece.stretch or ()))]
                for size in filter(is_potentially_variable, piece.stretch or ()):
                    sizes[id(size)] = Row(source, 0, size, dual_sign=0.0)
            seen.update((id(pieces), id(lambda_bar)))
            for what, expr in options:
                for leaf in leaves_of(expr):
                    if self._varies(leaf):
                        raise RobustModelError(
                            f"The {what} of '{source.name}' depends on '{leaf.name}', which is "
                            "uncertain or a state. It may depend on decisions only."
                        )
                    self.walker.slot(leaf)
        return list(sizes.values())

    def _read_bounds(
        self, decisions: list[VarData], states: list[VarData]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The fixed bounds of the decisions. All other bounds become rows."""
        checks.check_domains(decisions, states)
        rows = [row for variable in states for row in bound_rows(variable)]
        bounds = [plain_bounds(v) or self._split_bounds(v, rows) for v in decisions]
        # Fixing a variable does not lift a limit that the uncertainty moves.
        certain = []
        for variable in self._fixed_variables():
            if has_symbolic_bound(variable) and (
                moving := list(filter(self._is_uncertain_bound, bound_rows(variable)))
            ):
                rows += moving
            else:
                certain.append(variable)
        checks.check_fixed(certain)
        self.marking.mark(rows)
        self._add(rows)
        lower, upper = np.array(bounds, dtype=float).reshape(-1, 2).T.copy()
        return lower, upper

    def _split_bounds(self, variable: VarData, rows: list[Row]) -> tuple[float, float]:
        """The bounds of a decision that are certain. The others are added to `rows`."""
        lower, upper = -math.inf, math.inf
        for row in bound_rows(variable):
            if self._is_uncertain_bound(row):
                rows.append(row)
            elif row.right is variable:
                lower = max(lower, bound_value(variable, row.left))
            else:
                upper = min(upper, bound_value(variable, row.right))
        return lower, upper

    def _is_uncertain_bound(self, row: Row) -> bool:
        bound = row.left if row.right is row.source else row.right
        return any(id(leaf) in self.is_param for leaf in leaves_of(bound))

    def _bounded_decisions(self) -> list[VarData]:
        """Decisions with a marked, uncertain bound, which holds even if they are in no row."""
        marked = (c for marks in self.inventory.marks for c in marks.components if c.ctype is Var)
        return [
            variable
            for component in marked
            if is_inside(component, self.model)
            for variable in filter(has_symbolic_bound, component.values())
            if not (variable.fixed or self._is_state(variable))
            and variable.parent_block().active
            and any(map(self._is_uncertain_bound, bound_rows(variable)))
        ]

    def _fixed_variables(self) -> list[VarData]:
        return [
            leaf
            for leaf, token in zip(self.walker.leaves, self.walker.tokens)
            if token is not ACTIVE and isinstance(leaf, VarData)
        ]

    def _check_values(self, rows: list[Row], program: Program) -> None:
        checks.check_constants(self.walker, rows, program, self._is_active)

    def _settle_marks(self, dependence: Dependence) -> np.ndarray:
        """Unmark what `robustify` covers but its set cannot move; say which rows are uncertain."""
        uncertain = dependence.depending(self.program, np.arange(len(self.params)))
        for pieces in self.marking.robustified_sets:
            slots = self.walker.slots_of(pieces[0].params)
            moved = dependence.depending(self.program, slots)
            for row in map(self.rows.__getitem__, np.flatnonzero(~moved).tolist()):
                if row.pieces is pieces and not (row.is_objective or self.marking.is_explicit(row)):
                    row.pieces = row.lambda_bar = None
        return uncertain

    def _late_objective(self, uncertain: np.ndarray) -> Iterator[str]:
        if not any(marks.has_objective for marks in self.inventory.marks):
            return
        for row in compress(self.rows, uncertain):
            if row.is_objective and row.pieces is None:
                yield (
                    f"The objective '{row.name}' is not among those that robustify marked for "
                    "their worst case, so it is taken at the nominal point. Make it a "
                    "RobustObjective, or call robustify after adding it."
                )
                return
