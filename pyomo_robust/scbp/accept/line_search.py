"""Armijo's rule (91), with two remedies before the step is shortened.

A poor full step has one of three causes. The worst case jumped elsewhere: then its point is kept as
a cut, and the subproblem is solved again. The constraints bend (the Maratos effect): then a
second-order correction mends the step. Or the step is simply too long.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.lower.cases import Cases, cases_at, realizations_of
from pyomo_robust.lower.twins import is_apart
from pyomo_robust.numerics.triplets import TINY
from pyomo_robust.scbp.accept.optimality import LOWER_SHARE
from pyomo_robust.scbp.iterate import Accuracy, Iterate
from pyomo_robust.scbp.propose.merit import Merit
from pyomo_robust.scbp.propose.proposal import Proposer
from pyomo_robust.scbp.propose.step import Step
from pyomo_robust.scbp.tracking import widened
from pyomo_robust.status import time_left

ARMIJO = 1e-2
MOST_BACKTRACKS = 8
ARC = (0.4, 0.15)  # shares of a step, to try along its correction
# A worst case has jumped if that explains these shares of the promised decrease and of its rise.
JUMP_MATTERS, JUMP_EXPLAINS = 0.1, 0.3
FEW_CASES = 10  # the lower levels of more cases than this share what one may leave undone
NEW_POINT, OTHER_TOP = 1e-4, 1e-3  # from these distances on
POOR, AMPLE = 0.5, 1.5  # ratios for which a correction is tried, and a longer step
LONGEST_CORRECTION, FAR_FROM_PLAIN = 0.7, 0.3  # of the step
SHORT, STRETCH = 0.5, 3.0  # a step that may be extended, and by what factor at a time
SHORTER = (0.1, 0.25, 0.5)  # factors for the next trial: least, after a failed evaluation, and most
AT_BOUND = 4e-16  # relatively


@dataclass(frozen=True, eq=False)
class Move:
    """An accepted trial. `ratio` is the decrease in the merit function over the promised one."""

    iterate: Iterate
    step: Step
    share: float = 1.0
    ratio: float = 1.0
    refused: float = 0.0  # the length of the full step, if that was refused


class LineSearch:
    """The search along one step. `failure` is the last evaluation that failed, if any."""

    def __init__(self, step: Step, proposer: Proposer, finest: Accuracy) -> None:
        self.iterate, self.step = step.data.terms.iterate, step
        self.proposer, self.finest, self.merit = proposer, finest, Merit(step)
        self.promised = max(self.merit.decrease(step), 0.0)
        self.failure: EvaluationError | None = None
        self.bend: np.ndarray | None = None  # the first second-order correction to d
        inexact = self.iterate.gather(lambda cases: finest(cases) * cases.moves)
        self.allowance = self.merit.noise + float(np.abs(step.chi) @ inexact)
        self._moving = max(np.count_nonzero(step.chi * inexact) / FEW_CASES, 1)

    def accuracy(self, cases: Cases, share: float = 1.0) -> np.ndarray:
        """The lower level need only be exact next to the decrease that is at stake."""
        tied = self.iterate.problem.is_objective[cases.rows]
        weights = np.where(tied, 1.0, self.merit.weights[cases.rows])
        at_stake = share * self.promised / self._moving
        return np.maximum(LOWER_SHARE * at_stake / weights, self.finest(cases))

    def run(self, may_cut: bool) -> Move | list[Cases] | None:
        """A move; or new cases, with which to propose again; or None if no step length serves."""
        trial = self.trial(self.step, 1.0)
        if move := self._accepted(trial, self.step, 1.0):
            # A poor step would shrink the trust region, so there the correction pays too.
            is_poor = move.ratio < POOR and self.iterate.is_cheap
            second = self._corrected(move.iterate) if is_poor else None
            return second if second and second.ratio > move.ratio else self._extended(move)
        if trial is not None:
            if may_cut and (cuts := self._jumps(trial, together=False)):
                return cuts
            if move := self._corrected(trial):
                return move
            if may_cut and (cuts := self._jumps(trial, together=True)):
                return cuts
            if move := self._along_the_arc():
                return move
        return self._backtracked(self._shorter(trial, 1.0))

    def trial(self, step: Step, share: float) -> Iterate | None:
        """The iterate after this much of a step; None if it cannot be evaluated."""
        time_left()
        lower, upper = self.iterate.problem.lower, self.iterate.problem.upper
        x, near = self.iterate.x + share * step.dx, AT_BOUND * np.abs(self.iterate.x)
        x = np.where(x <= lower + near, lower, np.where(x >= upper - near, upper, x))
        accuracy = partial(self.accuracy, share=share)
        dts = step.data.terms.steps(share * step.lower.dt)
        try:
            trial = widened(self.iterate.advanced(x, accuracy, dts), accuracy)
            if trial.undefined and not self.iterate.undefined:
                raise trial.undefined
            return trial.differentiated()
        except EvaluationError as error:
            self.failure = error
            return None

    def _corrected(self, trial: Iterate) -> Move | None:
        """The full step after second-order corrections."""
        step, count = self.step, len(self.step.chi)
        if count == 1 and self.iterate.is_objective[0]:
            return None  # a shift of the objective alone changes nothing
        for _ in range(self.iterate.spending.corrections):
            step = self.proposer.corrected(step, (trial.values + trial.excess)[:count])
            bend = step.d - self.step.d
            if not 0 < np.abs(bend).max(initial=0) < LONGEST_CORRECTION * self.step.length:
                break
            self.bend = bend if self.bend is None else self.bend
            shortfall, again = self._shortfall(trial, 1.0), self.trial(step, 1.0)
            move = self._accepted(again, step, 1.0)
            if move or again is None or self._shortfall(again, 1.0) > shortfall / 2:
                return move
            trial = again
        return None

    def _along_the_arc(self) -> Move | None:
        """A shorter step that follows the bend: α Δx + α² times the correction."""
        for share in ARC if self.bend is not None else ():
            step = replace(self.step, d=self.step.d + share * self.bend)  # type: ignore[operator]
            if move := self._accepted(self.trial(step, share), step, share):
                return replace(move, refused=self.step.length)
        return None

    def _backtracked(self, share: float) -> Move | None:
        step = self.step
        if step.plain is not None:  # only the QCQP's step is sure to descend (Theorem 2)
            if np.abs(step.plain.d - step.d).max() > FAR_FROM_PLAIN * step.length:
                share = min(1.0, share * step.length / max(step.plain.length, TINY))
            step = step.plain
            self.promised = max(self.merit.decrease(step), 0.0)
        for _ in range(MOST_BACKTRACKS):
            trial = self.trial(step, share)
            if move := self._accepted(trial, step, share):
                return replace(move, refused=self.step.length)
            share = self._shorter(trial, share)
        return None

    def _extended(self, move: Move) -> Move:
        """A longer step, where making K convex has left the QCQP's far too short."""
        if move.step.plain is not None or move.ratio < AMPLE:
            return move
        while 0 < (step := move.step).length < SHORT:
            factor = min(STRETCH, 1 / step.length)
            lower = step.lower._replace(dt=factor * step.lower.dt)
            step = replace(step, d=factor * step.d, lower=lower)
            trial = self.trial(step, 1.0)
            if trial is None or self.merit(trial) >= self.merit(move.iterate):
                break
            move = Move(trial, step)
        return move

    def _accepted(self, trial: Iterate | None, step: Step, share: float) -> Move | None:
        if trial is None:
            return None
        decrease, promised = self.merit.here - self.merit(trial), share * self.promised
        if decrease + self.allowance < ARMIJO * promised:
            return None
        return Move(trial, step, share, decrease / promised if promised > self.allowance else 1.0)

    def _shorter(self, trial: Iterate | None, share: float) -> float:
        """The minimum of the parabola through what is known, within limits."""
        if trial is None:
            return share * SHORTER[1]
        factor = np.divide(share * self.promised, 2 * self._shortfall(trial, share))
        return share * float(np.clip(np.nan_to_num(factor), SHORTER[0], SHORTER[2]))

    def _shortfall(self, trial: Iterate, share: float) -> float:
        return self.merit(trial) - self.merit.here + share * self.promised

    def _jumps(self, trial: Iterate, together: bool) -> list[Cases]:
        """The trial's worst points, at the current decisions, where they correct the model.

        Each must matter by itself, or only `together` with those of the other rows.
        """
        here, values, new = self.iterate, trial.values, []
        level = here.levels(self.step.values)[trial.groups]
        cost = self.merit.weights[trial.groups] * (values - level)
        is_worst = (values >= trial.levels(values)[trial.groups]) & (cost > 0)
        cost *= is_worst.sum() if together else 1
        matters = is_worst & (cost > JUMP_MATTERS * self.promised)
        for cases, mask, floor in zip(trial.batches, *map(trial.split, (matters, level))):
            if not (mask := mask & is_apart(cases, here.batches, NEW_POINT)).any():
                continue
            where = cases.local[mask], cases.at.piece[mask], cases.t[mask]
            known = realizations_of(old for old in here.batches if old.family is cases.family)
            cuts = cases_at(here.anchors[cases.family], cases.domain, *where, known=known)
            floor = floor[mask] - here.margins[cuts.rows]
            foreseen = cuts.H + cuts.gradient[0] @ self.step.dx - floor
            explains = foreseen >= JUMP_EXPLAINS * (cases.H[mask] - floor)
            for own in cuts.where(cuts.is_usable & explains):
                climbers = here.settled(own, self.accuracy)
                has_left = np.abs(climbers.t - own.t).max(axis=1, initial=0.0) > OTHER_TOP
                new += [climbers, *own.as_cuts().where(has_left)]
        return new
