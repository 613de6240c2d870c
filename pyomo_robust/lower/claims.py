"""Turn a family at fixed decisions into claims for the proof."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_robust.bounds.claim import Claim
from pyomo_robust.evaluation.tape import Group, Program
from pyomo_robust.lower.case import Case, visit
from pyomo_robust.lower.domain import NOMINAL, Domain, Site
from pyomo_robust.lower.family import Family
from pyomo_robust.lower.problem import Problem

# Scenarios are proved side by side, as long as their values and their states stay this few.
MOST_VALUES, MOST_STATES = 200_000, 48


@dataclass(frozen=True, eq=False)
class Claims:
    """Makes claims about some rows of a family. `cases` tell where they are known to be worst."""

    problem: Problem
    family: Family
    center: Site
    rows: np.ndarray
    targets: np.ndarray
    cases: Sequence[Case] = ()

    def __iter__(self) -> Iterator[tuple[list[Domain], Claim]]:
        """Claims that cover the set. Each has the rows once for each of its domains, in turn."""
        dependence, system = self.problem.formulation.dependence, self.family.system
        program = system.functions.program.select(self.rows)
        needed = np.flatnonzero(dependence.needed(program)) if system.states else self.rows[:0]
        equations = self.problem.formulation.equation_program.select(needed)
        parts = (program, equations, self.problem.state_slots[needed])
        points = [domain for domain in self.family.domains if not domain.given.dim]
        for domain in self.family.domains:
            if domain.given.dim:
                yield [domain], self._on_piece(domain, *parts)
        step = MOST_STATES // len(needed) if len(needed) else len(points)
        step = max(min(step, MOST_VALUES // system.size), 1)
        for k in range(0, len(points), step):
            yield points[k : k + step], self._on_points(points[k : k + step], *parts)

    def _on_piece(
        self, domain: Domain, program: Program, equations: Program, states: np.ndarray
    ) -> Claim:
        site = inside(self.family, self.center, domain)
        seen, where = site.point.F.copy(), np.tile(domain.given.inside, (len(site.point.F), 1))
        for case in self.cases:
            if case.site.domain is domain and case.F > seen[case.local]:
                seen[case.local], where[case.local] = case.F, case.t[: domain.given.dim]
        params, region = self.family.system.inputs[len(site.x) :], domain.placed(site.x)
        known = (self.targets, seen[self.rows], where[self.rows])
        return Claim(program, equations, site.point.values, params, states, region, *known)

    def _on_points(
        self, domains: list[Domain], program: Program, equations: Program, states: np.ndarray
    ) -> Claim:
        points = [inside(self.family, self.center, domain).point for domain in domains]
        shifts = np.arange(len(points)) * len(points[0].values)
        return Claim(
            rows=_repeated(program, shifts),
            equations=_repeated(equations, shifts),
            values=np.concatenate([point.values for point in points]),
            params=states[:0],
            states=np.add.outer(shifts, states).ravel(),
            region=NOMINAL,
            targets=np.tile(self.targets, len(points)),
            seen=np.concatenate([point.F[self.rows] for point in points]),
            where=np.zeros((len(points) * len(self.rows), 0)),
        )


def inside(family: Family, site: Site, domain: Domain) -> Site:
    """The site in the middle of a domain, at the decisions of another."""
    if site.domain is domain and np.array_equal(site.t, domain.region.inside):
        return site
    return visit(family, site, site.x, domain.region.inside, domain)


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
