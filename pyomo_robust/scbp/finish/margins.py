"""Move the limits of some rows, where only that can help.

A row's margin is how far inside its limit the iteration keeps it. It is 0 but for three reasons:
the proof needs room, rounding alone exceeds the tolerance, or (below 0) no step can mend a
violation that is within the tolerance.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_robust.errors import names
from pyomo_robust.numerics.triplets import maxima
from pyomo_robust.scbp.accept.optimality import FEASIBLE, Optimality
from pyomo_robust.scbp.iterate import Iterate
from pyomo_robust.scbp.tracking import with_found
from pyomo_robust.search.verification import Verification
from pyomo_robust.status import Condition, Stop

EXCUSABLE, SPARE = 0.8, 0.05  # of the tolerance: a violation that may stay, and room on top of it
# Of the terms in a row: the first margin against rounding, its growth, and the largest.
LEAST_ROUNDING, GROWTH, MOST_ROUNDING = 1e-14, 100, 2e-10
MOST_BEHIND = 1e3  # times a row's own terms, those behind its states may count
MOST_BACK_OFFS = 5  # for the proof's sake
GAP_SHARE = 1.25  # of the gap that the proof leaves, by which a row is lowered


class Margins:
    """Changes `iterate.margins`, which all iterates of one solve share."""

    def __init__(self, optimality: Optimality) -> None:
        self.optimality, self.problem = optimality, optimality.problem
        self._back_offs, self._unproved = 0, ""

    def excuse(self, iterate: Iterate) -> bool:
        """Let rows stay as they are if all are within the tolerance, though no step mends them."""
        over = ~iterate.is_objective & ((iterate.values > 0) | iterate.is_equality)
        tolerance = iterate.gather(self.optimality.tolerance)
        H = np.where(iterate.is_equality, np.abs(iterate.H), iterate.H)
        is_new = over & (iterate.margins[iterate.rows] == 0) & (H > 0)
        if (H > EXCUSABLE * tolerance)[over].any() or not is_new.any():
            return False
        room = iterate.H + SPARE * tolerance * ~iterate.is_equality
        worst = maxima(iterate.rows[over], room[over], len(iterate.margins), -np.inf)
        iterate.margins[np.isfinite(worst)] = -worst[np.isfinite(worst)]
        return True

    def allow_for_rounding(self, iterate: Iterate, checks: Sequence[Verification] = ()) -> bool:
        """Keep a distance from limits whose rounding error alone is above the tolerance.

        That is for rows which rounding leaves violated, or which the checks have not proved.
        """
        allowed = FEASIBLE * self.optimality.options.feasibility_tol
        now, is_open = iterate.margins[iterate.rows], np.zeros(len(iterate.margins), dtype=bool)
        for check in checks:
            if check.family.is_cheap and check.guarantee != "sampled":
                is_open[check.family.rows] |= np.isinf(check.bounds)
        size = np.minimum(iterate.magnitude, MOST_BEHIND * iterate.gather(lambda c: c.smooth.size))
        margin = np.maximum(LEAST_ROUNDING * size, GROWTH * now)
        needs = (is_open[iterate.rows] | (iterate.H > allowed)) & (iterate.H >= -margin)
        needs &= (LEAST_ROUNDING * size >= allowed) & (margin <= MOST_ROUNDING * size)
        needs &= ~(iterate.is_objective | iterate.is_equality) & (now >= 0)
        iterate.margins[iterate.rows[needs]] = margin[needs]
        return bool(needs.any())

    def allow_for_proof(self, iterate: Iterate, checks: list[Verification]) -> Iterate | None:
        """The iterate with each row that is not proved lowered by the gap of its bound."""
        unproved, reason, is_hopeless = [], "", self._back_offs >= MOST_BACK_OFFS
        for check in checks:
            # A looser bound on the objective is still a bound.
            check.bounds = np.where(check.is_objective, check.loose, check.bounds)
            if not len(local := np.flatnonzero(is_open := np.isinf(check.bounds))):
                continue
            rows, loose = check.family.rows[local], check.loose[local]
            unproved += [self.problem.formulation.rows[k].source for k in rows]
            reason = reason or check.reasons[local[0]]
            is_hopeless |= bool(check.is_objective[local].any()) or not np.isfinite(loose).all()
            top = np.where(np.isfinite(check.highest), check.highest, check.linear.worst)[local]
            lowered = GAP_SHARE * (loose - np.minimum(top, 0.0))  # the gap may grow as it moves
            iterate.margins[rows] = np.maximum(lowered, iterate.margins[rows])
            iterate = with_found(iterate, check, is_open & check.family.is_cheap)
        if not unproved:
            return None
        self._back_offs += 1
        self._unproved = f"the proof of {names(unproved)} does not close"
        self._unproved += f" ({reason.rstrip('.')})" if reason else ""
        if is_hopeless:
            self.fail_if_backed_off()
        return iterate

    def fail_if_backed_off(self) -> None:
        """Raise `Stop` if it may be the proof's margins that the iteration has failed on."""
        if self._back_offs:
            raise Stop(
                Condition.error,
                f"No design was found that can be proved: {self._unproved}. Shrink the set, or "
                "solve with guarantee='auto' for a design that rests on a search.",
            )
