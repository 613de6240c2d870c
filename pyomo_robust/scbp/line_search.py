"""Armijo's rule (91), with two remedies before the step is shortened.

A poor full step has one of three causes. The worst case jumped elsewhere: then its point is kept as
a cut, and the subproblem is solved again. The constraints bend (the Maratos effect): then a
second-order correction mends the step. Or the step is simply too long.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_robust.errors import EvaluationError
from pyomo_robust.lower.case import Case, distance, visit
from pyomo_robust.parallel import Pool
from pyomo_robust.scbp.iterate import Accuracy, Iterate, advance, settle, widen
from pyomo_robust.scbp.merit import Merit, levels, upper_values
from pyomo_robust.scbp.proposal import Proposer
from pyomo_robust.scbp.step import Step

ARMIJO = 1e-2
MOST_BACKTRACKS = 8
MOST_CORRECTIONS = 3


@dataclass(frozen=True, eq=False)
class Move:
    """An accepted trial. `ratio` is the decrease in the merit function over the promised one."""

    iterate: Iterate
    step: Step
    length: float
    ratio: float
    refused: float = 0.0  # the length of the full step, if that was refused


class LineSearch:
    """The search along one step. `failure` is the last evaluation that failed, if any."""

    def __init__(
        self, iterate: Iterate, step: Step, proposer: Proposer, finest: Accuracy, pool: Pool
    ) -> None:
        self.pool = pool
        self.iterate, self.step, self.proposer, self.finest = iterate, step, proposer, finest
        self.merit = Merit(step)
        self.promised = max(self.merit.decrease(step), 0.0)
        self.failure: EvaluationError | None = None
        self.bend: Any = None  # the first second-order correction to d
        self.is_cheap = all(family.is_cheap for family in iterate.sites)

    def accuracy(self, case: Case, length: float = 1.0) -> float:
        """The lower level need only be exact next to the decrease that is at stake."""
        return max(0.02 * length * self.promised / self.merit.weight(case), self.finest(case))

    def run(self, may_learn: bool) -> Move | list[Case] | None:
        """A move; or new cases, with which to propose again; or None if no step length serves."""
        trial = self.trial(self.step, 1.0)
        if move := self._accepted(trial, self.step, 1.0):
            # A poor step would shrink the trust region, so there the correction pays too.
            second = self._corrected(move.iterate) if move.ratio < 0.5 and self.is_cheap else None
            return second if second and second.ratio > move.ratio else self._extended(move)
        if trial is not None:
            if may_learn and (cuts := self._lessons(trial)):
                return cuts
            if move := self._corrected(trial) or self._along_the_arc():
                return move
        return self._backtracked(self._shorter(trial, 1.0))

    def trial(self, step: Step, length: float) -> Iterate | None:
        """The iterate after this much of a step; None if it cannot be evaluated."""
        self.proposer.clock.left()
        lower, upper = self.proposer.lower, self.proposer.upper
        x = self.iterate.x + length * step.dx
        near = 4e-16 * np.abs(self.iterate.x)
        x = np.where(x <= lower + near, lower, np.where(x >= upper - near, upper, x))
        dts = [None if dt is None else length * dt for dt in step.dts]
        try:
            accuracy = partial(self.accuracy, length=length)
            trial = widen(advance(self.iterate, x, dts, accuracy, self.pool), accuracy)
            if trial.hole and not self.iterate.hole:
                raise trial.hole
            return trial.differentiated()
        except EvaluationError as error:
            self.failure = error
            return None

    def _corrected(self, trial: Iterate) -> Move | None:
        """The full step after second-order corrections: one, or a few if they are cheap."""
        step, cases = self.step, self.iterate.cases
        if len(cases) == 1 and cases[0].is_objective:
            return None  # a shift of the objective alone changes nothing
        for _ in range(MOST_CORRECTIONS if self.is_cheap else 1):
            actual = np.array(upper_values(trial.cases[: len(cases)]))
            step = self.proposer.corrected(self.iterate, step, actual)
            if not 0 < np.abs(step.d - self.step.d).max(initial=0) < 0.7 * self.step.length:
                break
            self.bend = step.d - self.step.d if self.bend is None else self.bend
            shortfall, again = self._shortfall(trial, 1.0), self.trial(step, 1.0)
            move = self._accepted(again, step, 1.0)
            if move or again is None or self._shortfall(again, 1.0) > shortfall / 2:
                return move
            trial = again
        return None

    def _along_the_arc(self) -> Move | None:
        """A shorter step that follows the bend: α Δx + α² times the correction."""
        for length in (0.4, 0.15) if self.bend is not None else ():
            step = replace(self.step, d=self.step.d + length * self.bend)
            if move := self._accepted(self.trial(step, length), step, length):
                return replace(move, refused=self.step.length)
        return None

    def _backtracked(self, length: float) -> Move | None:
        step = self.step
        if step.plain is not None:  # only the QCQP's step is sure to descend (Theorem 2)
            if np.abs(step.plain.d - step.d).max() > 0.3 * step.length:
                length = min(1.0, length * step.length / max(step.plain.length, 1e-300))
            step = step.plain
            self.promised = max(self.merit.decrease(step), 0.0)
        for _ in range(MOST_BACKTRACKS):
            trial = self.trial(step, length)
            if move := self._accepted(trial, step, length):
                return replace(move, refused=self.step.length)
            length = self._shorter(trial, length)
        return None

    def _extended(self, move: Move) -> Move:
        """A longer step, where making K convex has left the QCQP's far too short."""
        if move.step.plain is not None or move.ratio < 1.5:
            return move
        while 0 < move.step.length < 0.5:
            factor = min(3.0, 1 / move.step.length)
            dts = [None if dt is None else factor * dt for dt in move.step.dts]
            longer = replace(move.step, d=factor * move.step.d, dts=dts)
            trial = self.trial(longer, 1.0)
            if trial is None or self.merit(trial.cases) >= self.merit(move.iterate.cases):
                break
            move = Move(trial, longer, 1.0, 1.0)
        return move

    def _accepted(self, trial: Iterate | None, step: Step, length: float) -> Move | None:
        if trial is None:
            return None
        decrease, promised = self.merit.here - self.merit(trial.cases), length * self.promised
        allowance = self.merit.noise + sum(
            abs(case.chi) * self.finest(case) for case in self.iterate.cases if case.moves
        )
        if decrease + allowance < ARMIJO * promised:
            return None
        return Move(trial, step, length, decrease / promised if promised > allowance else 1.0)

    def _shorter(self, trial: Iterate | None, length: float) -> float:
        """The minimum of the parabola through what is known, within limits."""
        if trial is None:
            return length / 4
        share = np.divide(length * self.promised, 2 * self._shortfall(trial, length))
        return length * float(np.clip(np.nan_to_num(share), 0.1, 0.5))

    def _shortfall(self, trial: Iterate, length: float) -> float:
        return self.merit(trial.cases) - self.merit.here + length * self.promised

    def _lessons(self, trial: Iterate) -> list[Case]:
        """The trial's worst points, at the current decisions, where they correct the model."""
        model = levels(self.iterate.cases, self.step.values)
        worst = {case.row: case for case in sorted(trial.cases, key=lambda c: c.value)}
        new = []
        for row, case in worst.items():
            level = model.get(-1 if case.is_objective else row, 0.0)
            surprise = case.value - level
            if self.merit.weight(case) * surprise <= 0.1 * self.promised:
                continue
            if any(distance(case, old) < 1e-4 for old in self.iterate.cases):
                continue
            try:
                origin = self.iterate.sites[case.family]
                if not case.family.is_nominal:
                    origin = visit(case.family, origin, origin.x, case.t, case.site.domain)
                cut = Case(case.family, case.local, origin, is_cut=len(case.t) > 0)
                if cut.value + cut.gradient[0] @ self.step.dx - level < 0.3 * surprise:
                    continue
                climber = settle(Case(case.family, case.local, origin), self.accuracy)
            except EvaluationError:
                continue
            new += [climber, cut] if distance(climber, cut) > 1e-3 else [climber]
        return new
