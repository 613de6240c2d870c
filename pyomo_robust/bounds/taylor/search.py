"""Cover the region with patches, a generation at a time, until each row is closed on all."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_robust.bounds.budget import TOO_MANY, Budget, Exhausted
from pyomo_robust.bounds.claim import NOT_CONNECTED, NOT_ENCLOSED, Verdict
from pyomo_robust.bounds.cover.boundary import boundary_of
from pyomo_robust.bounds.taylor import linearization, links
from pyomo_robust.bounds.taylor.jobs import Goal, Job, Outcome, Part
from pyomo_robust.bounds.taylor.patch import Patch
from pyomo_robust.bounds.taylor.tube import Tube
from pyomo_robust.bounds.taylor.visit import Visit

CAREFUL_STEPS, MAX_LOOKS = 32, 3
OWN_WORKERS = 3e7  # a patch that costs this much has the workers to itself


class Search:
    """The rows of a goal, on the branch through the states `reference` at the region's `inside`."""

    def __init__(self, goal: Goal, reference: np.ndarray, budget: Budget) -> None:
        self.goal, self.reference, self.budget = goal, reference, budget
        self.bounds = np.full(len(goal.targets), -np.inf)  # outside the patches that are open
        self.counts = np.zeros(len(goal.targets), dtype=int)
        self.findings: dict[int, Verdict] = {}
        self.founders: list[Tube] = []  # the tubes that have no parent
        self.each = 0.0  # the work of a patch in the last generation
        self.looks = 0  # for an end of the branch

    def run(self, rows: np.ndarray) -> list[Verdict]:
        """The verdicts of these rows."""
        region = self.goal.region
        unknown = np.full(len(rows), np.inf)
        jobs = [Job(Part(Patch.whole(region), rows, unknown), region.inside, self.reference)]
        try:
            while jobs:
                jobs = self._rationed(self._generation(jobs), len(jobs))
        except Exhausted as end:
            self._leave(jobs, str(end))
        if (self.bounds[rows] < np.inf).any() and (reason := self._doubt()):
            return [Verdict(np.inf, reason=reason)] * len(rows)
        return [self._verdict(row) for row in rows.tolist()]

    def _doubt(self) -> str:
        """Why the tubes may not be the branch that is meant."""
        equations, inside = self.goal.equations, self.goal.region.inside
        # What has been proved is not given up for want of this small rest.
        budget = Budget(self.budget.spent + self.budget.left, self.budget.deadline)
        try:
            is_sure = links.are_one_branch(equations, self.founders, inside, self.reference, budget)
        except Exhausted as end:
            return str(end)
        return "" if is_sure else NOT_CONNECTED

    def _verdict(self, row: int) -> Verdict:
        bound, cells = float(self.bounds[row]), int(self.counts[row])
        if bound < np.inf and bound <= self.goal.targets[row]:
            return Verdict(bound, cells=cells)
        return replace(self.findings[row], bound=bound, cells=cells)

    def _generation(self, jobs: list[Job]) -> list[Job]:
        """Visit these patches, and return their children."""
        outcomes, before, children = self._visit(jobs), self.budget.spent, []
        for job, outcome in zip(jobs, list(outcomes)):
            self.bounds[job.part.rows] = np.maximum(self.bounds[job.part.rows], outcome.bounds)
            self.counts[job.part.rows] += 1
            for row, finding in outcome.findings.items():
                if row not in self.findings or finding.violation is not None:
                    self.findings[row] = finding
            self.founders += [outcome.tube] if outcome.tube else []
            children += outcome.children
            if outcome.is_lost and self._ends_before(job.part.patch.center):
                ending = Verdict(np.inf, undefined=job.part.patch.center, reason=NOT_ENCLOSED)
                self.findings.update(dict.fromkeys(job.part.rows.tolist(), ending))
        self.each = (self.budget.spent - before) / len(jobs)
        return children

    def _visit(self, jobs: list[Job]) -> Iterator[Outcome]:
        """The outcomes. What each patch may spend does not depend on where it is visited."""
        budget = self.budget
        if len(jobs) == 1 or self.each > OWN_WORKERS:
            yield from (Visit(self.goal, job, budget).run() for job in jobs)
            return
        expected = min(self.each * len(jobs), budget.left)
        allowed = min(budget.left, 4 * budget.left / len(jobs))
        orders = ((job, allowed, budget.deadline) for job in jobs)
        for outcome, spent in budget.map(_visit, self.goal, orders, len(jobs), expected):
            budget.spend(spent - expected / len(jobs))
            yield outcome

    def _rationed(self, jobs: list[Job], before: int) -> list[Job]:
        """The jobs without the rows that have ended; none if the work will not last."""
        ended = [
            row
            for row, found in self.findings.items()
            if not found.reason or found.undefined is not None or self.bounds[row] == np.inf
        ]
        going = []
        for job in jobs:
            keep = ~np.isin(job.part.rows, ended)
            self._leave([_only(job, ~keep)], TOO_MANY)
            going += [_only(job, keep)] if keep.any() else []
        # Where nearly every patch is divided, the end is several doublings away at the least.
        doublings = 8 if len(going) >= max(16, 1.8 * before) else 1
        if before > 1 and self.each * len(going) * doublings > self.budget.left:
            self._leave(going, TOO_MANY)
            return []
        return going

    def _leave(self, jobs: list[Job], reason: str) -> None:
        """Stop work on these patches. Their bounds stand, and may well be above the targets."""
        for job in jobs:
            self.bounds[job.part.rows] = np.maximum(self.bounds[job.part.rows], job.part.bounds)
            is_unknown = job.parent is None and reason == TOO_MANY
            finding = Verdict(np.inf, reason=NOT_ENCLOSED if is_unknown else reason)
            for row in job.part.rows.tolist():
                self.findings.setdefault(row, finding)

    def _ends_before(self, t: np.ndarray) -> bool:
        """Whether the states can be followed from the reference towards t, but not all the way."""
        region = self.goal.region
        if self.looks == MAX_LOOKS or not boundary_of(region).contain(t[None])[0]:
            return False
        self.looks += 1
        path = self.goal.equations, region.inside, self.reference
        try:
            if not linearization.follow(
                *path, region.inside + 1e-6 * (t - region.inside), self.budget, 1
            ):
                return False
            # At a fold itself the states have a value, though Newton's method misses it.
            return (
                linearization.follow(
                    *path, t + (region.inside - t) / 64, self.budget, CAREFUL_STEPS
                )
                is None
            )
        except Exhausted:
            return False


def _only(job: Job, keep: np.ndarray) -> Job:
    part = replace(job.part, rows=job.part.rows[keep], bounds=job.part.bounds[keep])
    return replace(job, part=part)


def _visit(goal: Goal, order: tuple[Job, float, float | None]) -> tuple[Outcome, float]:
    job, allowed, deadline = order
    budget = Budget(allowed, deadline)
    return Visit(goal, job, budget).run(), budget.spent
