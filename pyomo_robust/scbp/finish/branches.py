"""Keep all states on one branch of the equations' solutions.

Each case follows its own states along its own path. Two paths that pass a cusp on either side end
on different branches, and the iterate then describes no real system. The branch that counts is the
one that is reached from the nominal states.
"""

from dataclasses import replace

import numpy as np

from pyomo_robust.families.realization import Realization
from pyomo_robust.lower.cases import Cases
from pyomo_robust.lower.implicit import Implicit
from pyomo_robust.lower.separate import Separate
from pyomo_robust.scbp.iterate import Accuracy, Iterate

# Two states agree to this share of their size and of a floor: a share of the largest, or a number.
AGREEMENT, FLOOR_SHARE, FLOOR = 1e-5, 1e-2, 1e-12


def nominal_values(iterate: Iterate, earlier: np.ndarray) -> np.ndarray:
    """The value vector at the nominal point. `earlier` is one at other decisions."""
    problem, values = iterate.problem, earlier.copy()
    values[problem.x_slots] = iterate.x
    known, sources = np.zeros(0, dtype=int), 0
    # The nominal rows' own states come first.
    for family in sorted(iterate.anchors, key=lambda family: not family.is_nominal):
        anchor, new = iterate.anchors[family], np.setdiff1d(family.system.state_slots, known)
        if len(new) and family.level and family.level.motion is None:
            params, own = anchor.params.copy(), len(family.domains[0].given.center)
            params[:own] = values[family.params[:own]]
            values[new] = anchor.moved(iterate.x, params).point.values[new]
            known, sources = np.append(known, new), sources + 1
    values = problem.states.completed(values, known, earlier)
    return problem.with_states(values) if sources > 1 else values


def on_one_branch(
    iterate: Iterate, nominal: np.ndarray, accuracy: Accuracy
) -> tuple[Iterate, bool]:
    """The iterate with every case reached from the nominal states, and whether one has changed."""
    problem = iterate.problem
    anchors = {f: problem.anchor(f, nominal) for f in iterate.anchors if f.system.states}
    anchors = iterate.anchors | anchors
    batches = [_continued(cases, anchors[cases.family]) for cases in iterate.batches]
    changed = [new is not old for new, old in zip(batches, iterate.batches)]
    batches = [iterate.settled(new, accuracy) if c else new for new, c in zip(batches, changed)]
    return replace(iterate, batches=batches, anchors=anchors), any(changed)


def _continued(cases: Cases, anchor: Realization) -> Cases:
    if isinstance(at := cases.at, Separate):
        own = Separate.at(anchor, at.domain, at.local, at.piece).moved(at.x, at.t, strict=True)
        return replace(cases, at=own) if _differ(at.y, own.y) else cases
    if not isinstance(at, Implicit):
        return cases
    slots, again = cases.family.system.state_slots, {}
    for realization in at.members:
        if cases.family.is_cheap or not anchor.point.foresees(realization.point.values):
            reached = anchor.moved(anchor.x, realization.params)
            if _differ(realization.point.values[slots], reached.point.values[slots]):
                again[realization] = reached
    if not again:
        return cases
    realizations = [again.get(realization, realization) for realization in at.realizations]
    return replace(cases, at=Implicit(at.family, at.domain, at.local, realizations, at.piece, at.t))


def _differ(these: np.ndarray, those: np.ndarray) -> bool:
    size = np.abs(these) + FLOOR_SHARE * min(np.abs(these).max(), 1.0)
    return bool((np.abs(these - those) > AGREEMENT * size + FLOOR).any())
