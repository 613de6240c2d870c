"""Turn some rows of a family, at fixed decisions, into claims for the proof."""

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_robust.bounds.claim import Claim
from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.evaluation.tape import Group, Program
from pyomo_robust.families.domain import NOMINAL, Domain
from pyomo_robust.families.problem import Problem
from pyomo_robust.families.realization import Realization
from pyomo_robust.lower.cases import Cases
from pyomo_robust.numerics.triplets import positions

# Scenarios are proved side by side, as long as their values and their states stay this few.
MOST_VALUES, MOST_STATES = 200_000, 48


class Claims:
    """F ≤ targets for the rows `local`. `cases` tell where they are known to be worst."""

    def __init__(
        self,
        problem: Problem,
        center: Realization,
        local: np.ndarray,
        targets: np.ndarray,
        cases: Sequence[Cases] = (),
    ) -> None:
        self.center, self.local, self.targets, self.cases = center, local, targets, cases
        family, states = center.family, center.family.system.states
        self.rows, self.equations, self.states = family.F.select(local), Program((), 0), local[:0]
        if states:
            if family.closures:
                needed = np.unique(family.closures.of_rows(local)[0])
            else:
                slots = problem.states.needed_by(family.rows[local])
                needed = np.flatnonzero(np.isin(states.slots, slots))
            self.equations = states.functions.program.select(needed)
            self.states = states.slots[needed]

    def __iter__(self) -> Iterator[tuple[Domain, np.ndarray, Claim]]:
        """Claims that cover the set, each with its domain and its pieces of that.

        A claim has the rows once for each of its pieces, in turn.
        """
        for domain in self.center.family.domains:
            pieces = np.arange(len(domain.centers))
            if domain.dim:
                yield domain, pieces, self._on_piece(domain)
                continue
            step = MOST_STATES // len(self.states) if len(self.states) else len(pieces)
            step = max(min(step, MOST_VALUES // self.center.family.system.size), 1)
            for k in range(0, len(pieces), step):
                yield domain, pieces[k : k + step], self._on_points(domain, pieces[k : k + step])

    def _on_piece(self, domain: Domain) -> Claim:
        family, values = self.center.family, self.center.middle(domain).point.values
        seen, where = (
            Functions(self.rows)(values),
            np.tile(domain.given.inside, (len(self.local), 1)),
        )
        for cases in (cases for cases in self.cases if cases.domain is domain):
            k, F = positions(self.local, len(family.rows))[cases.local], cases.F
            higher = np.flatnonzero((k >= 0) & (F > seen[k]))
            higher = higher[np.argsort(F[higher])]  # of two for one row, the last stays
            seen[k[higher]], where[k[higher]] = F[higher], cases.t[higher, : domain.dim]
        params = family.params[: len(domain.given.center)]
        known = (self.targets, seen, where)
        return Claim(self.rows, self.equations, values, params, self.states, domain.given, *known)

    def _on_points(self, domain: Domain, pieces: np.ndarray) -> Claim:
        points = [self.center.middle(domain, piece).point for piece in pieces.tolist()]
        shifts = np.arange(len(points)) * len(points[0].values)
        return Claim(
            rows=_repeated(self.rows, shifts),
            equations=_repeated(self.equations, shifts),
            values=np.concatenate([point.values for point in points]),
            params=self.states[:0],
            states=np.add.outer(shifts, self.states).ravel(),
            region=NOMINAL,
            targets=np.tile(self.targets, len(points)),
            seen=np.concatenate([point.F[self.local] for point in points]),
            where=np.zeros((len(points) * len(self.local), 0)),
        )


def _repeated(program: Program, shifts: np.ndarray) -> Program:
    """The program once for each shift of its slots."""
    first_rows = np.arange(len(shifts)) * program.size
    groups = (
        Group(
            group.tape,
            np.add.outer(shifts, group.slots).reshape(-1, group.slots.shape[1]),
            np.add.outer(first_rows, group.rows).ravel(),
        )
        for group in program.groups
    )
    return Program(tuple(groups), program.size * len(shifts))
