"""A formulation in numbers: its rows, sorted into families by their uncertainty set."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import NumericValue

from pyomo_robust.errors import EvaluationError, RobustModelError, names
from pyomo_robust.evaluation.degree import degrees
from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.evaluation.startup import NoStates, start_states
from pyomo_robust.evaluation.states import StateSystem
from pyomo_robust.evaluation.system import Point, System
from pyomo_robust.evaluation.tape import Program
from pyomo_robust.evaluation.walker import number_of
from pyomo_robust.formulation.problem import Formulation
from pyomo_robust.geometry.region import Piece
from pyomo_robust.limits import MOST_DENSE_VARIABLES, MOST_SENSITIVITIES
from pyomo_robust.lower.case import Undefined, visit
from pyomo_robust.lower.domain import NOMINAL, Domain, OfDecisions, Site
from pyomo_robust.lower.family import Family


class Problem:
    """The numbers behind a formulation. Without `free`, the decisions are constants and x is empty.

    `values` is the value vector as the model stood, with the nominal parameters.
    """

    def __init__(self, formulation: Formulation, seed: int = 0, free: bool = True) -> None:
        self.formulation, self.seed = formulation, seed
        walker = formulation.walker
        self.decisions = walker.slots_of(formulation.decisions)
        self.x_slots = self.decisions if free else self.decisions[:0]
        self.state_slots = formulation.dependence.states
        groups: dict[int, list[int]] = {}
        for k, row in enumerate(formulation.rows):
            groups.setdefault(id(row.pieces), []).append(k)
        self._groups = [(rows, formulation.rows[rows[0]].pieces) for rows in groups.values()]
        self._check_size()
        # These add constants to the value vector, so they come before it is read.
        self._options = [self._compile_options(*group) for group in self._groups]
        self.values = walker.values()

    @cached_property
    def families(self) -> list[Family]:
        """One for each set. They are made on first use, from `values` as it is by then."""
        return [self._family(*group, *more) for group, more in zip(self._groups, self._options)]

    @cached_property
    def states(self) -> StateSystem:
        """All states. It is kept for later solves, with the analysis of its pattern."""
        formulation, kept = self.formulation, self.formulation.kept
        key = self.state_slots.tobytes()
        if formulation.rules or kept.get("states", (None,))[0] != key:
            system = StateSystem(formulation.equation_program, self.state_slots, len(self.values))
            if formulation.rules:
                return system
            kept["states"] = (key, system)
        return kept["states"][1]

    @cached_property
    def state_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of the states at the nominal point."""
        rows, position = (
            self.formulation.rows,
            {id(v): k for k, v in enumerate(self.formulation.states)},
        )
        lower, upper = np.full(len(position), -np.inf), np.full(len(position), np.inf)
        for row in rows:
            if (k := position.get(id(row.source))) is None:
                continue
            if row.right is row.source:
                lower[k] = np.fmax(lower[k], number_of(row.left))
            elif row.left is row.source:
                upper[k] = np.fmin(upper[k], number_of(row.right))
        return lower, upper

    def with_states(self, values: np.ndarray) -> np.ndarray:
        """The value vector with all states solved, from those in it."""
        if not len(self.state_slots):
            return values
        return start_states(self.states, values, *self.state_bounds)

    def anchor(self, family: Family, values: np.ndarray) -> Site:
        """The family at the middle of its set, reached from a value vector with solved states."""
        domain, x = family.domains[0], values[self.x_slots]
        site = Site(domain, x, domain.region.inside, Point(family.system, values))
        if np.array_equal(values[family.system.inputs[len(x) :]], domain.params(x, site.t)):
            return site
        return visit(family, site, x, site.t)

    def complete(self, site: Site, nominal: bool) -> np.ndarray:
        """The whole value vector at a site, or at the nominal point with the site's decisions."""
        point, n = site.point, len(site.x)
        q = np.concatenate([site.x, self.values[point.system.inputs[n:]]])
        if nominal and not np.array_equal(point.values[point.system.inputs], q):
            point = point.moved(q)
        if len(point.system.state_slots) == len(self.state_slots):
            return point.values
        return self.with_states(point.values)

    def tightened(self, values: np.ndarray) -> np.ndarray:
        """The value vector with each decision that stands for an |e| set to that."""
        formulation, values = self.formulation, values.copy()
        position = {id(row): k for k, row in enumerate(formulation.rows)}
        rows = [position[id(row)] for epigraph in formulation.epigraphs for row in epigraph.rows]
        if rows:
            slots = formulation.walker.slots_of(e.variable for e in formulation.epigraphs)
            excess = Functions(formulation.row_program.select(rows))(values)
            values[slots] += excess.reshape(-1, 2).max(axis=1)
        return values

    def explain(self, error: EvaluationError) -> str:
        """A failed evaluation, with the names of the component and of the point."""
        if isinstance(error, NoStates):
            equations = names([self.formulation.equations[k].source for k in error.positions])
            states = names([self.formulation.states[k] for k in error.positions])
            return f"the equations {equations} were not solved for the states {states} ({error})"
        if not isinstance(error, Undefined):
            return str(error)
        rows = self.formulation.rows
        pieces = rows[error.family.rows[0]].pieces
        where = "at the nominal point"
        if pieces:
            pairs = [f"{p.name} = {v:.9g}" for p, v in zip(pieces[0].params[:20], error.params)]
            where = "at " + ", ".join(pairs) + (", ..." if len(error.params) > 20 else "")
        if error.row is not None:
            return f"'{rows[error.row].name}' {error.why} {where}"
        return f"the states of '{rows[error.family.rows[0]].name}' fail {where}: {error.why}"

    def _check_size(self) -> None:
        n_x, n_y, name = len(self.x_slots), len(self.state_slots), self.formulation.model.name
        n_w = max((len(pieces[0].params) for _, pieces in self._groups if pieces), default=0)
        if n_x and n_x + n_w > MOST_DENSE_VARIABLES:
            raise RobustModelError(
                f"The model '{name}' has {n_x:,} decisions and a set of {n_w:,} parameters, and "
                f"the limit for a nonlinear model is {MOST_DENSE_VARIABLES:,} together. List only "
                "the degrees of freedom in Decisions, so that the other variables are states."
            )
        if n_y * (n_x + n_w) > MOST_SENSITIVITIES:
            raise RobustModelError(
                f"The model '{name}' has {n_y:,} states that depend on {n_x + n_w:,} decisions and "
                f"parameters, and the limit for their product is {MOST_SENSITIVITIES:,}. Use a "
                "coarser grid, or fewer decisions."
            )

    def _compile_options(
        self, rows: list[int], pieces: Sequence[Piece] | None
    ) -> tuple[Program | None, list[Program | None]]:
        def program(exprs: Sequence[Any]) -> Program:
            return self.formulation.walker.compile([(expr, 0) for expr in exprs])

        given = [self.formulation.rows[k].lambda_bar for k in rows]
        varying = [each if isinstance(each, NumericValue) else 0 for each in given]
        motions = [
            None if piece.shift is None else program([*piece.shift, *(piece.stretch or ())])
            for piece in pieces or ()
        ]
        return program(varying) if any(
            isinstance(v, NumericValue) for v in varying
        ) else None, motions

    def _family(
        self,
        rows: list[int],
        pieces: Sequence[Piece] | None,
        varying: Program | None,
        motions: list[Program | None],
    ) -> Family:
        formulation, size = self.formulation, len(self.values)
        own = [formulation.rows[k] for k in rows]
        program = formulation.row_program.select(rows)
        params = formulation.walker.slots_of(pieces[0].params if pieces else ())
        states = self._states_for(program)
        domains = [Domain(p.region, self._of_decisions(m)) for p, m in zip(pieces or (), motions)]
        fixed = [
            0 if isinstance(r.lambda_bar, str | NumericValue) else r.lambda_bar or 0 for r in own
        ]
        return Family(
            rows=np.array(rows),
            system=System(program, states, np.concatenate([self.x_slots, params]), size),
            domains=domains or [Domain(NOMINAL)],
            is_nominal=pieces is None,
            is_affine=states is None and degrees(program, params, size).max() <= 1,
            is_objective=np.array([row.is_objective for row in own]),
            is_equality=np.array([row.is_equality for row in own]),
            fixed_lambda=np.array(fixed, dtype=float),
            varying_lambda=self._of_decisions(varying),
            offsets=np.zeros(len(rows)),
            seed=self.seed,
        )

    def _states_for(self, program: Program) -> StateSystem | None:
        if not len(self.state_slots):
            return None
        needed = np.flatnonzero(self.formulation.dependence.needed(program))
        # In a large model a few spare states cost less than a second system.
        if len(needed) >= len(self.state_slots) * (0.7 if len(needed) > 500 else 1.0):
            return self.states
        if not len(needed):
            return None
        equations = self.formulation.equation_program.select(needed)
        return StateSystem(equations, self.state_slots[needed], len(self.values))

    def _of_decisions(self, program: Program | None) -> OfDecisions | None:
        if program is None:
            return None
        return OfDecisions(System(program, None, self.x_slots, len(self.values)), self.values)
