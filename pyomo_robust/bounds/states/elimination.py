"""Sort the rows of a claim by what their states need, and eliminate those."""

from collections.abc import Iterator

import numpy as np

from pyomo_robust.bounds.budget import Budget
from pyomo_robust.bounds.claim import Claim, Verdict
from pyomo_robust.bounds.cover.boundary import boundary_of
from pyomo_robust.bounds.cover.reduced import ReducedRows
from pyomo_robust.bounds.expressions import blocks
from pyomo_robust.bounds.expressions.coordinates import Coordinates, parameters
from pyomo_robust.bounds.expressions.terms import Terms
from pyomo_robust.bounds.states import external, linear
from pyomo_robust.bounds.states.branch import find_branch
from pyomo_robust.bounds.states.krawczyk import System
from pyomo_robust.bounds.states.newton import Newton
from pyomo_robust.evaluation.tape import Group, Program

MAX_STATES = 500  # nonlinear ones: each cell inverts a dense matrix of this size


def reductions(claim: Claim, budget: Budget) -> Iterator[tuple[np.ndarray, ReducedRows | Verdict]]:
    """Sets of rows, each as functions of t, or with the verdict that all of them share.

    The rows that need no nonlinear state come first, so that they do not depend on those.
    """
    opaque, claim = external.without_externals(claim)
    if opaque.any():
        yield np.flatnonzero(opaque), Verdict(np.inf, reason=external.REASON)
        if opaque.all():
            return
    coordinates, slots, implicit = parameters(claim.region), claim.params, np.arange(0)
    if len(claim.states):
        coordinates, slots, implicit = _with_linear_states(claim)
    is_implicit = np.zeros(len(claim.values), dtype=bool)
    is_implicit[claim.states[implicit]] = True
    needs = np.zeros(claim.rows.size, dtype=bool)
    for group in claim.rows.groups if len(implicit) else ():
        needs[group.rows[is_implicit[group.slots].any(axis=1)]] = True
    if (plain := ~needs & ~opaque).any():
        terms = _terms(claim, plain, slots)
        yield np.flatnonzero(plain), ReducedRows(terms, coordinates, claim.region)
    if needs.any():
        yield (
            np.flatnonzero(needs),
            _with_branch(claim, needs, coordinates, slots, implicit, budget),
        )


def _terms(claim: Claim, wanted: np.ndarray, slots: np.ndarray) -> Terms:
    """These rows, under their own numbers."""
    program = claim.rows
    if not wanted.all():
        masks = [(group, wanted[group.rows]) for group in program.groups]
        groups = (Group(g.tape, g.slots[keep], g.rows[keep]) for g, keep in masks if keep.any())
        program = Program(tuple(groups), program.size)
    return Terms.of(program, claim.values, slots)


def _with_linear_states(claim: Claim) -> tuple[Coordinates, np.ndarray, np.ndarray]:
    """The values that are affine in t, their slots, and the numbers of the other states."""
    base, everything = parameters(claim.region), np.arange(len(claim.states))
    if _is_out_of_reach(claim):
        return base, claim.params, everything
    equations = Terms.of(
        claim.equations, claim.values, np.concatenate([claim.params, claim.states])
    )
    affine = linear.affine_states(equations, len(claim.params))
    slots = np.concatenate([claim.params, claim.states[affine]])
    if affine.any() and not affine.all():
        equations = Terms.of(claim.equations.select(everything[affine]), claim.values, slots)
    extended = linear.with_states(base, equations) if affine.any() else None
    if extended is None:
        return base, claim.params, everything
    return extended, slots, everything[~affine]


def _is_out_of_reach(claim: Claim) -> bool:
    """Whether too many equations are nonlinear, to judge by the first use of each tape."""
    if len(claim.states) <= MAX_STATES:
        return False
    variable_of = np.full(len(claim.values), -1)
    variable_of[claim.params] = variable_of[claim.states] = 0
    nonlinear = np.zeros(claim.equations.size, dtype=bool)
    for group in claim.equations.groups:
        if blocks.tape_degree(group.tape, variable_of[group.slots[0]] == 0) > 1:
            nonlinear[group.rows] = True
    return int(nonlinear.sum()) > MAX_STATES


def _with_branch(
    claim: Claim,
    needs: np.ndarray,
    coordinates: Coordinates,
    slots: np.ndarray,
    implicit: np.ndarray,
    budget: Budget,
) -> ReducedRows | Verdict:
    if len(implicit) > MAX_STATES:
        reason = f"it depends on {len(implicit):,} states, and at most {MAX_STATES} can be enclosed"
        return Verdict(np.inf, reason=reason)
    slots, program = (
        np.concatenate([slots, claim.states[implicit]]),
        claim.equations.select(implicit),
    )
    newton = Newton(program, claim.values, slots, coordinates)
    reference = claim.values[claim.states[implicit]]
    system = System(Terms.of(program, claim.values, slots), coordinates, newton, reference)
    branch = find_branch(system, boundary_of(claim.region), budget)
    if isinstance(branch, Verdict):
        return branch
    return ReducedRows(_terms(claim, needs, slots), coordinates, claim.region, branch)
