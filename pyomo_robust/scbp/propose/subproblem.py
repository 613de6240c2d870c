"""The min-max subproblem (44), in its dual form: one sparse convex QCQP.

With A = C Cᵀ, the dual of a lower QP is

    V(Δx) = min over λ† ≥ 0 and z of  ½‖z‖² - Bᵀλ†,    where    C z = L_tx Δx + H_t - B_tᵀ λ†,

so Δx and all λ† are found together. Only the coordinates of t that can move take part, so a case
that stays at its vertex is one linear row. The QCQP is scaled: Δx = unit · d with |d| ≤ 1, each row
is divided by its largest slope in d, and λ† is measured from its value at Δx = 0.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.numerics.triplets import Triplets, maxima, positions, sums
from pyomo_robust.scbp.propose.qcqp import SolvedQCQP
from pyomo_robust.scbp.propose.terms import Terms
from pyomo_robust.subsolvers.conic.program import ONE, ConicProgram, Kind

PROXIMAL = 1e-6  # picks the shortest of equally good steps
MOST_COST = 1e4  # of a slack, in the scaled objective
FAR = 1e5  # no multiplier falls by more than this


@dataclass(frozen=True, eq=False)
class Data:
    """One subproblem in numbers. `K` is the Hessian in d over `size`, and `convex` its repair.

    Attributes:
        lower, upper: The bounds of d: those of the decisions, and the trust region.
        sizes, rises: Each case's divisor, and the most that it can rise. The objective's divisor
            is `size`.
        penalties: The price of violating each row of the problem.
        shifts: Each case's second-order correction.
        loose: A mask of the coordinates of t that may move.
    """

    terms: Terms
    K: Triplets
    convex: Triplets
    unit: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    size: float
    sizes: np.ndarray
    rises: np.ndarray
    penalties: np.ndarray
    shifts: np.ndarray
    loose: np.ndarray


class Subproblem:
    """`program` has a limit for each of the cases `members`. No step can make others active."""

    def __init__(self, data: Data) -> None:
        self.data, terms, iterate = data, data.terms, data.terms.iterate
        self.known = np.zeros(terms.count)  # multipliers that need no solver
        responds = terms.by_case(data.loose) > 0
        values, is_member = self._sifted(terms.constant + data.shifts)
        slopes = terms.gradients(terms.rest.dt * ~responds[terms.owner])
        slopes = slopes.scaled(1 / np.where(data.sizes > 0, data.sizes, np.inf), data.unit)
        tied = is_member & iterate.is_objective
        if tied.sum() == 1 and not responds[tied].any():  # a plain linear cost
            self.known[tied], is_member[tied] = 1.0, False
        self.members = members = np.flatnonzero(is_member)
        self.loose = np.flatnonzero(data.loose & is_member[terms.owner])

        program = self.program = ConicProgram()
        kinds = np.where(iterate.is_equality[members], Kind.EQUALITY, Kind.INEQUALITY)
        goal = program.add_rows("objective", 1, Kind.FREE)
        self.balances = program.add_rows("lower_level", len(self.loose), Kind.EQUALITY)
        self.limits = program.add_rows("limit", len(members), kinds)
        d = self.d = program.add_columns("d", len(data.unit), data.lower, data.upper)
        program.add_matrix(self.limits, d, slopes.take(members))
        values = values + np.where(responds, 0.0, terms.rest.value)
        program.add(self.limits, ONE, values[members] / data.sizes[members])
        costs = np.concatenate([slopes.T @ (self.known * tied), *self._add_slacks()])
        self.divisor = max(1.0, costs.max(initial=0.0) / MOST_COST)
        program.add(goal, np.arange(ONE + 1, program.width), costs / self.divisor)
        K = (data.convex + Triplets.diagonal(np.full(len(d), PROXIMAL))).scaled(1 / self.divisor)
        K = K.where(K.rows <= K.columns)
        program.add(goal, d[K.rows], K.data / (1 + (K.rows == K.columns)), d[K.columns])
        if len(self.loose):
            self._add_lower_levels()

    def _sifted(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, less what is constant in their row, and a mask of the cases that count."""
        data, iterate = self.data, self.data.terms.iterate
        groups, count = iterate.groups, len(data.penalties) + 1
        worst = maxima(groups, values, count, -np.inf)[groups]
        # A violation that no step can remove only adds a constant.
        reach = maxima(groups, data.rises, count)[groups]
        beyond = np.maximum(np.where(iterate.is_equality, np.abs(worst), worst) - 2 * reach, 0.0)
        values = values - np.where(iterate.is_objective, worst, np.sign(worst) * beyond)
        floor = np.where(
            iterate.is_objective,
            (values - data.rises)[iterate.is_objective].max(initial=-np.inf),
            0.0,
        )
        counts = (
            iterate.is_equality
            | (values + data.rises > floor)
            | (iterate.is_objective & (values == 0))
        )
        if len(stuck := np.flatnonzero((data.sizes == 0) & ((worst > 0) | iterate.is_equality))):
            stuck = stuck[np.unique(groups[stuck], return_index=True)[1]]
            self.known[stuck] = data.penalties[groups[stuck]] * np.sign(worst[stuck])
        return values, counts & (data.sizes > 0)

    def _add_slacks(self) -> list[np.ndarray]:
        """Add the objective's worst case and a slack for each side of each row. Gives the costs."""
        data, iterate, members = self.data, self.data.terms.iterate, self.members
        tied, equal = iterate.is_objective[members], iterate.is_equality[members]
        costs = []
        for name, mask, sign in (
            ("worst", tied, -1.0),
            ("slack", ~tied, -1.0),
            ("slack", equal, 1.0),
        ):
            if len(own := np.flatnonzero(mask)):
                groups, first, slack = np.unique(iterate.groups[members[own]], True, True)
                prices = np.append(data.penalties, 1.0)[groups] * data.sizes[members[own[first]]]
                new = self.program.add_columns(name, len(groups), -np.inf if name == "worst" else 0)
                self.program.add(self.limits[own], new[slack], sign)
                costs.append(prices / data.size)
        return costs

    def _add_lower_levels(self) -> None:
        """Add C z + B_tᵀλ† - L_tx Δx = H_t for the loose coordinates, and V to their limits."""
        data, terms, loose, program = self.data, self.data.terms, self.loose, self.program
        limit = self.limits[positions(self.members, terms.count)]
        B, B_t, start, owner = self._constraints()
        per_coordinate = 1 / data.sizes[terms.owner[loose]]
        C = terms.matrices[1].take(loose).scaled(np.sqrt(per_coordinate))
        C = C.where(C.data != 0)
        used, column = np.unique(C.columns, return_inverse=True)
        z = program.add_columns("z", len(used))
        least = np.maximum(-start / data.sizes[owner], -FAR)
        change = program.add_columns("multiplier", len(B), least)
        rows, L_tx = self.balances, terms.L_tx.take(loose).scaled(-per_coordinate, data.unit)
        program.add_matrix(rows, z, Triplets(C.rows, column, C.data, (len(loose), len(used))))
        program.add_matrix(rows, change, B_t.T)
        program.add_matrix(rows, self.d, L_tx)
        program.add(rows, ONE, (B_t.T @ start - terms.H_t[loose]) * per_coordinate)
        program.add(limit[terms.owner[used]], z, 0.5, z)
        program.add(limit[owner], change, -B)
        at_rest = sums(owner, B * start / data.sizes[owner], terms.count)
        program.add(self.limits, ONE, -at_rest[self.members])

    def _constraints(self) -> tuple[np.ndarray, Triplets, np.ndarray, np.ndarray]:
        """B, B_t, λ† at Δx = 0 and the case, of each constraint on the loose coordinates."""
        terms, loose = self.data.terms, self.loose
        general = terms.B_t.T.take(loose).T
        used, boxed = np.unique(general.rows), np.flatnonzero(np.isfinite(terms.high[loose]))
        ends = Triplets(np.arange(len(boxed)), boxed, np.ones(len(boxed)), (len(boxed), len(loose)))
        box, pull = loose[boxed], terms.rest.pull[loose[boxed]]
        return (
            np.concatenate([terms.B[used], -terms.high[box], terms.low[box]]),
            Triplets.stacked([general.take(used), ends, ends.scaled(-1.0)], len(loose)),
            np.concatenate(
                [terms.rest.multipliers[used], np.maximum(pull, 0), np.maximum(-pull, 0)]
            ),
            np.concatenate([terms.B_owner[used], terms.owner[box], terms.owner[box]]),
        )

    def multipliers(self, optimum: SolvedQCQP) -> tuple[np.ndarray, np.ndarray] | None:
        """Each case's χ, and the Δt that the duals imply (NaN where they imply none)."""
        if optimum.multipliers is None:
            return None
        of_limits, of_balances = (
            optimum.multipliers[self.limits],
            optimum.multipliers[self.balances],
        )
        data, terms = self.data, self.data.terms
        scaled, chi = np.zeros(terms.count), self.known.copy()
        scaled[self.members] = of_limits
        chi[self.members] = of_limits * self.divisor * data.size / data.sizes[self.members]
        dt = np.where(((terms.by_case(data.loose) > 0) & (scaled > 0))[terms.owner], 0.0, np.nan)
        dt[self.loose] -= of_balances / scaled[terms.owner[self.loose]]
        return chi, dt
