"""Sort the rows of a claim by what their states need, and eliminate those."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_robust.bounds.budget import Budget
from pyomo_robust.bounds.claim import Claim, Verdict
from pyomo_robust.bounds.cover.boundary import boundary_of
from pyomo_robust.bounds.cover.reduced import ReducedRows
from pyomo_robust.bounds.expressions.coordinates import Coordinates, parameters
from pyomo_robust.bounds.expressions.reach import OPAQUE, reading, unknown_operations
from pyomo_robust.bounds.expressions.terms import BlockSum
from pyomo_robust.bounds.states import linear
from pyomo_robust.bounds.states.branch import find_branch
from pyomo_robust.bounds.states.krawczyk import StateEquations
from pyomo_robust.bounds.states.newton import Newton
from pyomo_robust.evaluation.tape import Group, Program

MAX_STATES = 500  # for derivatives on cells: each cell inverts a dense matrix of this size


@dataclass(frozen=True, eq=False)
class Elimination:
    """The parameters and the affine states of a claim are `coordinates`, in the slots `slots`.

    `implicit` numbers the other states, and `needs` is a mask of the rows that read one of those.
    `equations` has the terms of all equations, if the variables are still (parameters, states).
    """

    claim: Claim
    coordinates: Coordinates
    slots: np.ndarray
    implicit: np.ndarray
    needs: np.ndarray
    equations: BlockSum | None = None

    @classmethod
    def of(cls, claim: Claim, with_affine: bool = True) -> "Elimination":
        """Solve for the affine states, unless that is not wanted."""
        coordinates, slots = parameters(claim.region), claim.params
        implicit, equations = np.arange(len(claim.states)), None
        if len(implicit) and with_affine:
            equations = BlockSum.of(claim.equations, claim.values, np.append(slots, claim.states))
            affine = linear.affine_states(equations, len(slots))
            if affine.any() and (extended := _with_affine(claim, affine, equations)):
                coordinates, slots = extended, np.append(slots, claim.states[affine])
                implicit, equations = implicit[~affine], None
        needs = reading(claim.rows, claim.states[implicit], len(claim.values))
        return cls(claim, coordinates, slots, implicit, needs, equations)

    @property
    def variables(self) -> np.ndarray:
        """The slots of the coordinates, and then those of the implicit states."""
        return np.append(self.slots, self.claim.states[self.implicit])

    def implicit_equations(self) -> BlockSum:
        """The equations of the implicit states."""
        program = self.claim.equations.select(self.implicit)
        return self.equations or BlockSum.of(program, self.claim.values, self.variables)

    def direct(self) -> ReducedRows:
        """The rows that need no implicit state."""
        terms = _terms(self.claim, ~self.needs, self.slots)
        return ReducedRows(terms, self.coordinates, self.claim.region)

    def on_branch(self, wanted: np.ndarray, budget: Budget) -> ReducedRows | Verdict:
        """The rows of this mask with derivatives through the states, or the verdict of them all."""
        claim, count = self.claim, len(self.implicit)
        if count > MAX_STATES:
            reason = (
                f"it depends on {count:,} states, and at most {MAX_STATES} can be differentiated"
            )
            return Verdict(np.inf, reason=reason)
        program = claim.equations.select(self.implicit)
        newton = Newton(program, claim.values, self.variables, self.coordinates)
        reference = claim.values[claim.states[self.implicit]]
        system = StateEquations(self.implicit_equations(), self.coordinates, newton, reference)
        branch = find_branch(system, boundary_of(claim.region), budget)
        if isinstance(branch, Verdict):
            return branch
        terms = _terms(claim, wanted, self.variables)
        return ReducedRows(terms, self.coordinates, claim.region, branch)


def reductions(claim: Claim, budget: Budget) -> Iterator[tuple[np.ndarray, ReducedRows | Verdict]]:
    """Sets of rows, each as functions of t, or with the verdict that all of them share."""
    if (opaque := unknown_operations(claim)[0]).any():
        yield np.arange(len(opaque)), Verdict(np.inf, reason=OPAQUE)
        return
    found = Elimination.of(claim)
    if not found.needs.all():
        yield np.flatnonzero(~found.needs), found.direct()
    if found.needs.any():
        yield np.flatnonzero(found.needs), found.on_branch(found.needs, budget)


def _terms(claim: Claim, wanted: np.ndarray, slots: np.ndarray) -> BlockSum:
    """These rows, under their own numbers."""
    program = claim.rows
    if not wanted.all():
        masks = [(group, wanted[group.rows]) for group in program.groups]
        groups = (Group(g.tape, g.slots[keep], g.rows[keep]) for g, keep in masks if keep.any())
        program = Program(tuple(groups), program.size)
    return BlockSum.of(program, claim.values, slots)


def _with_affine(claim: Claim, affine: np.ndarray, equations: BlockSum) -> Coordinates | None:
    if not affine.all():
        slots = np.append(claim.params, claim.states[affine])
        equations = BlockSum.of(claim.equations.select(np.flatnonzero(affine)), claim.values, slots)
    return linear.with_states(parameters(claim.region), equations)
