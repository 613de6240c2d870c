"""Warn where states do not exist somewhere in a set, though no marked row reads them."""

import numpy as np

from pyomo_robust.errors import EvaluationError, names
from pyomo_robust.formulation.checks import logger
from pyomo_robust.search.scan import QUICK, ROUGH
from pyomo_robust.search.verification import Verification

MOST_SETS, MOST_CASES = 8, 8


def warn_of_missing_states(verifications: list[Verification]) -> None:
    """Try all states at some worst cases and at a quick sample of each set. Warn once."""
    if not verifications or not len(verifications[0].problem.state_slots):
        return
    problem, nominal = verifications[0].problem, verifications[0].nominal
    formulation = problem.formulation
    by_set: dict[int, list[Verification]] = {}
    for verification in verifications:
        by_set.setdefault(id(formulation.rows[verification.family.rows[0]].pieces), []).append(
            verification
        )
    for own in list(by_set.values())[:MOST_SETS]:
        row = own[0].family.rows[0]
        slots = formulation.walker.slots_of(formulation.rows[row].params)
        moving = problem.state_slots[formulation.dependence.moving(slots)]
        read = np.concatenate([verification.family.state_sources for verification in own])
        if not len(unread := np.setdiff1d(moving, read)):
            continue
        origin = problem.states.point(nominal, slots)
        points = np.array(_points(own[0], origin.system.work))
        for params in points[np.isnan(origin.sample(points, ROUGH)[:, 0])][:1]:
            values = nominal.copy()
            values[slots] = params
            try:
                problem.with_states(values)
                states = [v for v, k in zip(formulation.states, problem.state_slots) if k in unread]
                why = f"the branch of the states ends, among {names(states)}"
            except EvaluationError as error:
                why = problem.explain(error)
            logger.warning(
                f"Some states do not exist {problem.where(row, params)}: {why}. No robust "
                "constraint reads them, so the design does not guard against that. Shrink the "
                "set, or mark a constraint on those states."
            )
            return


def _points(verification: Verification, work: int) -> list[np.ndarray]:
    """Values of the user's parameters, in the set of the verification's first row."""
    family, values = verification.family, verification.center.point.values
    count = int(np.clip(QUICK.work // max(work, 1), QUICK.fewest, QUICK.most))
    points = [cases.params(k) for cases, k in verification.worst(0)[:MOST_CASES]]
    for domain in family.domains:
        sample = zip(
            *domain.sample(max(count // len(family.domains), 4), verification.problem.seed)
        )
        points += [family.users_params(0, values, domain, piece, t) for piece, t in sample]
    return points
