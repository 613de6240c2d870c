"""One iterate: the decisions, and a lower-level point for each worst case that matters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.lower.case import Case, Undefined, ascend, first_case, merged, visit
from pyomo_robust.lower.domain import Site
from pyomo_robust.lower.family import Family
from pyomo_robust.lower.remote import follow
from pyomo_robust.lower.search import QUICK, scan
from pyomo_robust.parallel import Pool

# How many rows of one family get a case at a time. The others wait until they are violated.
AT_ONCE = {"nominal": 200, "cheap": 16, "costly": 3}
# For how many iterations a case without a multiplier is kept.
PATIENCE = {"nominal": 3, "cheap": 6, "costly": 0}
MOST_SITES = 16

Accuracy = Callable[[Case], float]


def kind(family: Family) -> str:
    """What one more case of this family costs. Nominal cases share one evaluation."""
    return "nominal" if family.is_nominal else "cheap" if family.is_cheap else "costly"


@dataclass(frozen=True, eq=False)
class Iterate:
    """`sites` has a site at x for each family. `hole` is a point where a row has no value."""

    x: np.ndarray
    cases: list[Case]
    sites: dict[Family, Site]
    hole: Undefined | None = None

    @property
    def objective(self) -> float:
        """The worst value of the objective that is known."""
        return max((case.H for case in self.cases if case.is_objective), default=0.0)

    def of(self, family: Family) -> list[Case]:
        return [case for case in self.cases if case.family is family]

    def untracked(self, family: Family) -> np.ndarray:
        """A mask of the family's rows that have no case."""
        mask = np.ones(len(family.rows), dtype=bool)
        mask[[case.local for case in self.of(family)]] = False
        return mask

    def differentiated(self) -> "Iterate":
        """This iterate, once it is known to have the derivatives that a subproblem needs."""
        for case in self.cases:
            case.differentiated()
        return self

    def plus(self, cases: Sequence[Case]) -> "Iterate":
        return replace(self, cases=merged([*self.cases, *cases]))


def roughly(case: Case) -> float:
    """The accuracy for a first iterate, before anything is known of the steps."""
    return 1e-3 * float(np.abs(case.gradient[1]).sum()) + 1e-7 * case.magnitude


def settle(case: Case, accuracy: Accuracy) -> Case:
    """The case at its maximiser, as exactly as the upper level needs it."""
    return ascend(case, accuracy(case), case.level)


def advance(
    current: Iterate,
    x: np.ndarray,
    dts: Sequence[np.ndarray | None],
    accuracy: Accuracy,
    pool: Pool | None = None,
) -> Iterate:
    """The iterate at x: each t takes its step Δt, and further lower-level steps if it must."""
    moving = [case for case in current.cases if case.moves]
    steps = [dt for case, dt in zip(current.cases, dts) if case.moves]
    followed = iter(follow(moving, x, steps, [accuracy(case) for case in moving], pool or Pool()))
    shared: dict[Site, Site] = {}
    cases = []
    for case in current.cases:
        if case.moves:
            cases.append(next(followed))
            continue
        if case.site not in shared:
            shared[case.site] = visit(case.family, case.site, x, case.t)
        cases.append(case.at(shared[case.site]))
    sites = {case.family: case.site for case in reversed(cases)}
    for family, site in current.sites.items():
        if family not in sites:
            sites[family] = visit(family, site, x, site.domain.region.inside)
    return Iterate(x, cases, sites)


def widen(iterate: Iterate, accuracy: Accuracy) -> Iterate:
    """Add a case wherever a quick sample of a set beats the old ones, which stay first."""
    new, hole = [], None
    for family, site in iterate.sites.items():
        if kind(family) == "costly":
            continue
        found = scan(family, site, QUICK, Pool())
        hole = hole or found.undefined()
        best, where = found.H.max(axis=0), found.H.argmax(axis=0)
        known = -family.offsets
        cases = iterate.of(family)
        known[[case.local for case in cases]] = -np.inf
        for case in cases:
            known[case.local] = max(known[case.local], case.H + accuracy(case) + case.excess)
        beaten = np.flatnonzero(best > known)
        for local in beaten[np.argsort(-best[beaten])][: AT_ONCE[kind(family)]]:
            new += attempt(accuracy, found.case, local, where[local])
        new += _freed_cuts(cases, accuracy)
    return replace(iterate, cases=iterate.cases + new, hole=hole)


def _freed_cuts(cases: list[Case], accuracy: Accuracy) -> list[Case]:
    """A cut that is worse than all of its row's maximisers lies on the slope of another."""
    top: dict[int, Case] = {}
    for case in sorted(cases, key=lambda c: c.H + (0 if c.is_cut else c.excess + accuracy(c))):
        top[case.row] = case
    cuts = [cut for cut in top.values() if cut.is_cut and len(cut.t)]
    return [new for c in cuts for new in attempt(accuracy, Case, c.family, c.local, c.site)]


def attempt(accuracy: Accuracy, make: Callable[..., Case], *arguments: Any) -> list[Case]:
    """A list with the case `make(*arguments)`, settled; an empty one if it cannot be evaluated."""
    try:
        return [settle(make(*arguments).differentiated(), accuracy)]
    except EvaluationError:
        return []


def activate(iterate: Iterate, dx: np.ndarray, accuracy: Accuracy) -> list[Case]:
    """Cases for the rows without one that the step would violate, by their linearisation."""
    new = []
    for family, site in iterate.sites.items():
        untracked = iterate.untracked(family)
        if not untracked.any():
            continue
        # Each row is linearised at the known site where it is worst, which is nearest to its top.
        sites = list(dict.fromkeys([site, *(case.site for case in iterate.of(family))]))[
            :MOST_SITES
        ]
        nearest = np.nan_to_num([each.point.F for each in sites], nan=-np.inf).argmax(axis=0)
        worst = np.zeros((len(nearest), len(family.domains)))
        for k in np.unique(nearest[untracked]):
            worst[nearest == k] = family.linear_worst(sites[k], dx)[nearest == k]
        excess = np.where(untracked, worst.max(axis=1) + family.offsets, 0.0)
        violated = np.flatnonzero(excess > 0)
        size = np.abs(site.point.F[violated] - excess[violated]) + excess[violated]
        order = np.lexsort((-excess[violated], -np.round(excess[violated] / size, 1)))
        # A costly case climbs no further now: the subproblem may well leave it inactive.
        enough = (lambda _: np.inf) if kind(family) == "costly" else accuracy
        most = max(AT_ONCE[kind(family)], sum(case.chi > 0 for case in iterate.of(family)))
        for local in violated[order][:most]:
            new += attempt(enough, first_case, family, sites[nearest[local]], local, worst[local])
    return new


def prune(iterate: Iterate) -> Iterate:
    """Drop the cases that have long been inactive. A row near its limit keeps its worst."""
    cases = merged(iterate.cases)
    top: dict[int, Case] = {case.row: case for case in sorted(cases, key=lambda c: c.value)}

    def stays(case: Case) -> bool:
        cost = kind(case.family)
        if case.is_equality or case.idle <= PATIENCE[cost]:
            return True
        few = len(case.family.rows) <= AT_ONCE[cost]
        return top[case.row] is case and (few or case.is_objective or case.value > 0)

    return replace(iterate, cases=[case for case in cases if stays(case)])
