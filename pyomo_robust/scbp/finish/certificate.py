"""Check a stationary point on the whole sets."""

from dataclasses import replace

import numpy as np

from pyomo_robust.families.family import Family
from pyomo_robust.lower.cases import cases_at, highest, of_family
from pyomo_robust.parallel import Pool
from pyomo_robust.scbp.accept.control import Control
from pyomo_robust.scbp.finish.branches import nominal_values, on_one_branch
from pyomo_robust.scbp.finish.margins import Margins
from pyomo_robust.scbp.iterate import Iterate
from pyomo_robust.scbp.tracking import with_found
from pyomo_robust.search.lambdas import IntervalLambdas, too_small
from pyomo_robust.search.unread import warn_of_missing_states
from pyomo_robust.search.verification import Verification, row_tolerance
from pyomo_robust.status import Condition, Stop

# The objective may be worse than is known by this multiple of `tol`, or this share of its terms.
WORSE, ROUNDED = 10, 1e-12

# An iterate, and a verification of each set. Without those, the iteration must go on from it.
Checked = tuple[Iterate, list[Verification] | None]


class Certifier:
    """`nominal` is the value vector at the nominal point, for the last iterate that was checked."""

    def __init__(self, control: Control, start: np.ndarray) -> None:
        self.scales, self.problem, self.options = control.scales, control.problem, control.options
        self.finest, self.pool = control.optimality.finest, Pool(control.options.executor)
        self.nominal, self.lambdas = start, IntervalLambdas(self.problem)
        self.margins = Margins(control.optimality)

    def with_new_limits(self, iterate: Iterate, is_infeasible: bool) -> Iterate | None:
        """The iterate, if an "interval" λ̄ has changed or a violation is excused."""
        if self.lambdas.update(list(iterate.anchors.values())):
            return iterate.advanced(iterate.x.copy(), self.finest)
        return iterate if is_infeasible and self.margins.excuse(iterate) else None

    def certify(self, iterate: Iterate) -> Checked:
        """Verify the iterate on the nominal branch of the states, and with the margins it needs."""
        margins, guarantee = self.margins, self.options.guarantee
        if margins.allow_for_rounding(iterate):
            return iterate, None
        self.nominal = nominal_values(iterate, self.nominal)
        if self.problem.formulation.epigraphs:
            self.nominal = self.problem.tightened(self.nominal)
            iterate = iterate.advanced(self.nominal[self.problem.x_slots], self.finest)
        iterate, has_jumped = on_one_branch(iterate, self.nominal, self.finest)
        if has_jumped:
            return replace(iterate, x=iterate.x.copy()), None
        iterate, checks = self.verify(iterate, guarantee)
        if checks is None or margins.allow_for_rounding(iterate, checks):
            return iterate, None
        if guarantee == "proved" and (tighter := margins.allow_for_proof(iterate, checks)):
            return tighter, None
        for check in checks:
            check.nominal, check.margins = self.nominal, iterate.margins[check.family.rows].clip(0)
            if message := too_small(check):
                raise Stop(Condition.error, message)
        warn_of_missing_states(checks)
        return iterate, checks

    def verify(self, iterate: Iterate, guarantee: str, slack: float = 0.0) -> Checked:
        """Search and bound each set. If a limit is exceeded, the iterate gets the worse cases."""
        checks, all_hold, tolerance = [], True, self.options.feasibility_tol
        for family, anchor in iterate.anchors.items():
            own, domain = of_family(iterate.batches, family), family.domains[0]
            limits = self._limits(iterate, family) + slack * self.scales.rows[family.rows]
            if family.is_nominal:  # a row without a case has not been through the KKT test
                over = np.flatnonzero(~(anchor.point.F <= limits) & np.isinf(highest(own, family)))
                if len(over):
                    new = cases_at(anchor, domain, over, *domain.middle(len(over))).checked()
                    return iterate.plus([new]), None
            elif all_hold or family.is_cheap:
                checks.append(check := Verification(self.problem, anchor, own, tolerance, limits))
                if not check.run(self.pool, guarantee if all_hold else "sampled"):
                    iterate, all_hold = with_found(iterate, check, check.highest > limits), False
        return iterate, checks if all_hold else None

    def _limits(self, iterate: Iterate, family: Family) -> np.ndarray:
        """The most that each row may be anywhere in its set."""
        tolerance, scales, rows = self.options.feasibility_tol, self.scales, family.rows
        sizes = np.maximum(iterate.anchors[family].sizes, scales.measured(rows))
        for cases in of_family(iterate.batches, family):
            np.maximum.at(sizes, cases.local, cases.magnitude)
        limits = np.where(iterate.margins[rows] < 0, tolerance, row_tolerance(tolerance, sizes))
        worse = WORSE * self.options.tol * scales.objective(iterate.objective)
        worst = iterate.objective + np.maximum(worse, ROUNDED * sizes)
        return np.where(self.problem.is_objective[rows], worst, limits)
