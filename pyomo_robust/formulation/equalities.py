"""What becomes of the equalities that determine no state.

One that the uncertainty does not move is an ordinary row. Any other is an *identity*: it must hold
on the whole set, and its coefficients become ordinary rows.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.core.base.var import VarData

from pyomo_robust.errors import RobustModelError, names
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.evaluation.walker import Walker
from pyomo_robust.formulation.coefficients import (
    Coefficient,
    PieceExpansion,
    independent,
    simplified,
)
from pyomo_robust.formulation.marking import Marking
from pyomo_robust.formulation.polynomials import Algebra, NoPolynomial
from pyomo_robust.formulation.problem import Pieces, Row, Rule
from pyomo_robust.formulation.structure import Assignment, Dependence, incidence

_NAME_DECISIONS = (
    "If a variable in it should follow the uncertainty, name the real decisions in Decisions (or "
    "robustify's decisions=), so that the other variables are states"
)


@dataclass
class Equalities:
    """The rows for the equalities that determine no state.

    `certain` has the positions of those that stay as they are, and `coefficients` stand for the
    rest. `sides` are the rest once more, as F ≤ 0 and -F ≤ 0 on each of their sets.
    """

    certain: np.ndarray
    coefficients: list[Row] = field(default_factory=list)
    sides: list[Row] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass
class EqualityReader:
    """`rows` and `program` have all the equalities, and `assignment` says which give a state."""

    rows: list[Row]
    program: Program
    assignment: Assignment
    dependence: Dependence
    states: list[VarData]
    rules: list[Rule]
    marking: Marking
    walker: Walker
    has_decisions: bool

    def read(self) -> Equalities:
        """Raises `RobustModelError` for an identity whose coefficients cannot be matched."""
        left_over = self.assignment.left_over
        if not len(left_over):
            return Equalities(left_over)
        program = self.program.select(left_over)
        uncertain = self.dependence.depending(program, np.arange(len(self.marking.params)))
        if uncertain.any():
            varying = self.walker.slots_of(self.marking.varying_params())
            uncertain = self.dependence.depending(program, varying)
        found = Equalities(left_over[~uncertain])
        if uncertain.any():
            self._add_identities(found, left_over[uncertain], self.dependence.moving(varying))
        return found

    def _add_identities(self, found: Equalities, positions: np.ndarray, moving: np.ndarray) -> None:
        behind = self._states_behind(positions, moving)
        eliminated = sorted({state for equations in behind.values() for state in equations})
        states = [self.states[k] for k in eliminated]
        number = {state: k for k, state in enumerate(eliminated)}
        algebra = Algebra()
        coefficients: list[Coefficient] = []
        for pieces, members in self._by_set(positions):
            for piece in pieces or [None]:
                expansion = PieceExpansion(algebra, piece, self.rules, states)
                for k in members:
                    equations = {number[state]: row for state, row in behind.get(k, {}).items()}
                    try:
                        coefficients += expansion.coefficients(self.rows[k], equations)
                    except NoPolynomial as reason:
                        raise self._refusal(k, reason) from None
            for row in (self.rows[k] for k in members if pieces):
                found.sides.append(Row(row.source, row.left, row.right, pieces, dual_sign=0.0))
                found.sides.append(Row(row.source, row.right, row.left, pieces, dual_sign=0.0))
        coefficients = independent(simplified(coefficients))
        found.coefficients = [coefficient.row(algebra) for coefficient in coefficients]
        found.warnings = list(self._warnings(positions, coefficients))

    def _states_behind(
        self, positions: np.ndarray, moving: np.ndarray
    ) -> dict[int, dict[int, Row]]:
        """For each identity that holds states, the equation of each state that it depends on.

        Only a decision rule can steer states to meet one more equation on the whole set.
        """
        ruled = {id(rule.variable) for rule in self.rules}
        has_rule = np.array([id(state) in ruled for state in self.states], dtype=bool)
        behind = {}
        for k in np.intersect1d(positions, self.assignment.surplus).tolist():
            needed = self.dependence.needed(self.program.select([k])) & moving
            if not (needed & has_rule).any():
                raise self.assignment.over_determined(k)
            equations = self.assignment.equation_of
            states = np.flatnonzero(needed & ~has_rule).tolist()
            behind[k] = {state: self.rows[equations[state]] for state in states}
        return behind

    def _by_set(self, positions: np.ndarray) -> Iterator[tuple[Pieces | None, list[int]]]:
        """Each set with the identities that must hold on it; None is the nominal point.

        A `RobustConstraint` has its own set. Any other equality holds on every set, as those of
        the states do.
        """
        members: dict[int, list[int]] = defaultdict(list)
        plain = []
        for k in positions.tolist():
            members[id(self.marking.options(self.rows[k].source)[0])].append(k)
            if not self.marking.is_explicit(self.rows[k]):
                plain.append(k)
        yield None, members[id(None)]
        program = self.program.select(plain)
        for pieces in self.marking.sets:
            own = members[id(pieces)]
            if plain:
                moved = self.dependence.depending(program, self.walker.slots_of(pieces[0].params))
                own = sorted({*own, *compress(plain, moved)})
            if own:
                yield pieces, own

    def _refusal(self, k: int, reason: NoPolynomial) -> RobustModelError:
        if k in self.assignment.surplus:
            return self.assignment.over_determined(
                k, f" A decision rule cannot be fitted to it either, since it {reason}."
            )
        return RobustModelError(
            f"The equality '{self.rows[k].name}' depends on the uncertainty, and no state can "
            f"absorb it. Nor can it be made to hold on the whole set, since it {reason}. "
            f"{_NAME_DECISIONS}. Otherwise make it an inequality, or use Scenarios."
        )

    def _warnings(self, positions: np.ndarray, coefficients: list[Coefficient]) -> Iterator[str]:
        if impossible := ComponentSet(c.equality.source for c in coefficients if c.is_impossible):
            yield (
                f"The equality {names(list(impossible))} cannot hold on the whole set, whatever "
                f"the decisions: no state can absorb it. {_NAME_DECISIONS}. Otherwise make it an "
                "inequality."
            )
        if self.has_decisions:
            return
        size = len(self.walker.leaves)
        decisions = np.setdiff1d(np.arange(len(self.marking.params), size), self.dependence.states)
        has_decision = incidence(self.program.select(positions), decisions, size).sum(axis=1) > 0
        rows = (self.rows[k] for k in positions[has_decision])
        if doubtful := [
            r for r in rows if not (self.marking.is_explicit(r) or r.source in impossible)
        ]:
            yield (
                f"The equality {names(doubtful)} depends on the uncertainty, and the model has no "
                "states, so the decisions alone must meet it on the whole set. "
                f"{_NAME_DECISIONS}. Naming them all ends this warning."
            )
