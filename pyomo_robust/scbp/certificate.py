"""Check a stationary point on the whole sets, and move the limits where only that can help.

A row's margin is how far inside its limit the iteration keeps it. It is 0 but for three reasons:
the proof needs room, rounding alone exceeds the tolerance, or (below 0) no step can mend a
violation that is within the tolerance.
"""

from dataclasses import replace

import numpy as np

from pyomo_robust.errors import names
from pyomo_robust.families.family import Family
from pyomo_robust.lower.cases import cases_at, highest, of_family
from pyomo_robust.numerics.triplets import maxima
from pyomo_robust.parallel import Pool
from pyomo_robust.scbp.branches import nominal_values, on_one_branch
from pyomo_robust.scbp.control import Control
from pyomo_robust.scbp.iterate import Iterate
from pyomo_robust.search.lambdas import IntervalLambdas, too_small
from pyomo_robust.search.unread import warn_of_missing_states
from pyomo_robust.search.verification import Verification, row_tolerance
from pyomo_robust.status import Condition, Stop

# Of the terms in a row: the first margin against rounding, its growth, and the largest.
LEAST_ROUNDING, GROWTH, MOST_ROUNDING = 1e-14, 100, 2e-10
MOST_BACK_OFFS = 5  # for the proof's sake
GAP_SHARE = 1.25  # of the gap that the proof leaves, by which a row is lowered


class Certifier:
    """`nominal` is the value vector at the nominal point, for the last iterate that was checked."""

    def __init__(self, control: Control, start: np.ndarray) -> None:
        self.control, self.problem, self.options = control, control.problem, control.options
        self.finest, self.pool = control.optimality.finest, Pool(control.options.executor)
        self.nominal, self.lambdas = start, IntervalLambdas(self.problem)
        self._back_offs, self._unproved = 0, ""

    def with_new_limits(self, iterate: Iterate, is_infeasible: bool) -> Iterate | None:
        """The iterate, if an "interval" λ̄ has changed or a violation is excused."""
        if self.lambdas.update(list(iterate.realizations.values())):
            return iterate.advanced(iterate.x.copy(), self.finest)
        return iterate if is_infeasible and self._excuse(iterate) else None

    def certify(self, iterate: Iterate) -> tuple[Iterate, list[Verification] | None]:
        """The iterate, and each family's verification or else None: the iteration must go on."""
        if self._allow_for_rounding(iterate):
            return iterate, None
        self.nominal = nominal_values(iterate, self.nominal)
        if self.problem.formulation.epigraphs:
            self.nominal = self.problem.tightened(self.nominal)
            iterate = iterate.advanced(self.nominal[self.problem.x_slots], self.finest)
        iterate, has_jumped = on_one_branch(iterate, self.nominal, self.finest)
        if has_jumped:
            return replace(iterate, x=iterate.x.copy()), None
        iterate, verifications = self.verify(iterate, self.options.guarantee)
        if verifications is None or self._allow_for_rounding(iterate, verifications):
            return iterate, None
        if self.options.guarantee == "proved" and (
            tighter := self._allow_for_proof(iterate, verifications)
        ):
            return tighter, None
        for verification in verifications:
            verification.nominal, verification.margins = (
                self.nominal,
                iterate.margins[verification.family.rows].clip(0),
            )
            if message := too_small(verification):
                raise Stop(Condition.error, message)
        warn_of_missing_states(verifications)
        return iterate, verifications

    def verify(
        self, iterate: Iterate, guarantee: str, slack: float = 0.0
    ) -> tuple[Iterate, list[Verification] | None]:
        """The iterate and a verification of each set; or just the iterate, with worse cases."""
        verifications, all_hold = [], True
        for family, realization in iterate.realizations.items():
            own = of_family(iterate.batches, family)
            limits = self._limits(iterate, family) + slack * self.control.scales.rows[family.rows]
            if family.is_nominal:  # a row without a case has not been through the KKT test
                over = np.flatnonzero(
                    ~(realization.point.F <= limits) & np.isinf(highest(own, family))
                )
                if len(over):
                    domain = family.domains[0]
                    new = cases_at(realization, domain, over, *domain.middle(len(over))).checked()
                    return iterate.plus([new]), None
            elif all_hold or family.is_cheap:
                verification = Verification(
                    self.problem, realization, own, self.options.feasibility_tol, limits
                )
                verifications.append(verification)
                if not verification.run(self.pool, guarantee if all_hold else "sampled"):
                    iterate, all_hold = (
                        _with_found(iterate, verification, verification.highest > limits),
                        False,
                    )
        return iterate, verifications if all_hold else None

    def fail_if_backed_off(self) -> None:
        """Raise `Stop` if it may be the proof's margins that the iteration has failed on."""
        if self._back_offs:
            raise Stop(
                Condition.error,
                f"No design was found that can be proved: {self._unproved}. Shrink the set, or "
                "solve with guarantee='auto' for a design that rests on a search.",
            )

    def _limits(self, iterate: Iterate, family: Family) -> np.ndarray:
        """The most that each row may be anywhere in its set."""
        tolerance, scales = self.options.feasibility_tol, self.control.scales
        sizes = np.maximum(iterate.realizations[family].sizes, scales.measured(family.rows))
        for cases in of_family(iterate.batches, family):
            np.maximum.at(sizes, cases.local, cases.magnitude)
        limits = np.where(
            iterate.margins[family.rows] < 0, tolerance, row_tolerance(tolerance, sizes)
        )
        margins = np.maximum(
            10 * self.options.tol * scales.objective(iterate.objective), 1e-12 * sizes
        )
        return np.where(self.problem.is_objective[family.rows], iterate.objective + margins, limits)

    def _excuse(self, iterate: Iterate) -> bool:
        """Let rows stay as they are if all are within the tolerance, though no step mends them."""
        over = ~iterate.is_objective & ((iterate.values > 0) | iterate.is_equality)
        tolerance = iterate.gather(self.control.optimality.tolerance)
        H = np.where(iterate.is_equality, np.abs(iterate.H), iterate.H)
        if (H > 0.8 * tolerance)[over].any() or not (
            over & (iterate.margins[iterate.rows] == 0) & (H > 0)
        ).any():
            return False
        room = iterate.H + 0.05 * tolerance * ~iterate.is_equality
        worst = maxima(iterate.rows[over], room[over], len(iterate.margins), -np.inf)
        iterate.margins[np.isfinite(worst)] = -worst[np.isfinite(worst)]
        return True

    def _allow_for_rounding(
        self, iterate: Iterate, verifications: list[Verification] | None = None
    ) -> bool:
        """Keep a distance from limits whose rounding error alone is above the tolerance.

        That is for rows which rounding leaves violated or which the verifications have not proved.
        """
        tolerance, now = self.options.feasibility_tol, iterate.margins[iterate.rows]
        is_open = np.zeros(len(iterate.margins), dtype=bool)
        for verification in verifications or ():
            if verification.family.is_cheap and verification.guarantee != "sampled":
                is_open[verification.family.rows] |= np.isinf(verification.bounds)
        size = np.minimum(iterate.magnitude, 1e3 * iterate.gather(lambda cases: cases.smooth.size))
        margin = np.maximum(LEAST_ROUNDING * size, GROWTH * now)
        needs = (is_open[iterate.rows] | (iterate.H > 0.1 * tolerance)) & (iterate.H >= -margin)
        needs &= (LEAST_ROUNDING * size >= 0.1 * tolerance) & (margin <= MOST_ROUNDING * size)
        needs &= ~(iterate.is_objective | iterate.is_equality) & (now >= 0)
        iterate.margins[iterate.rows[needs]] = margin[needs]
        return bool(needs.any())

    def _allow_for_proof(
        self, iterate: Iterate, verifications: list[Verification]
    ) -> Iterate | None:
        """The iterate with each row that is not proved lowered by the gap of its bound."""
        unproved, reason, is_hopeless = [], "", self._back_offs >= MOST_BACK_OFFS
        for verification in verifications:
            # A looser bound on the objective is still a bound.
            verification.bounds = np.where(
                verification.is_objective, verification.loose, verification.bounds
            )
            if not len(local := np.flatnonzero(is_open := np.isinf(verification.bounds))):
                continue
            rows, loose = verification.family.rows[local], verification.loose[local]
            unproved += [self.problem.formulation.rows[k].source for k in rows]
            reason = reason or verification.reasons[local[0]]
            is_hopeless |= bool(verification.is_objective[local].any())
            is_hopeless |= not np.isfinite(loose).all()
            top = np.where(
                np.isfinite(verification.highest), verification.highest, verification.linear.worst
            )[local]
            lowered = GAP_SHARE * (loose - np.minimum(top, 0.0))  # the gap may grow as it moves
            iterate.margins[rows] = np.maximum(lowered, iterate.margins[rows])
            iterate = _with_found(iterate, verification, is_open & verification.family.is_cheap)
        if not unproved:
            return None
        self._back_offs += 1
        self._unproved = f"the proof of {names(unproved)} does not close"
        self._unproved += f" ({reason.rstrip('.')})" if reason else ""
        if is_hopeless:
            self.fail_if_backed_off()
        return iterate


def _with_found(iterate: Iterate, verification: Verification, wanted: np.ndarray) -> Iterate:
    """The iterate with the verification's cases, for the rows in a mask and those that it had."""
    family = verification.family
    wanted = wanted | np.isfinite(highest(iterate.batches, family))
    found = [own for cases in verification.cases for own in cases.where(wanted[cases.local])]
    others = [cases for cases in iterate.batches if cases.family is not family]
    return replace(iterate, batches=others + found).differentiated()
