"""What is known about one robust component: its worst case, and what its bound rests on."""

from collections.abc import Iterator, MutableMapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyomo.core.base.component import Component, ComponentData

from pyomo_robust.errors import RobustModelError
from pyomo_robust.families.problem import Problem
from pyomo_robust.formulation.problem import Row
from pyomo_robust.lower.cases import Cases
from pyomo_robust.modeling.annotations import Leaf
from pyomo_robust.modeling.values import assign, keeping_values
from pyomo_robust.names import Changes, Name, Shelf, mapping
from pyomo_robust.numerics.context import numerics
from pyomo_robust.search.lambdas import needed_at
from pyomo_robust.search.verification import Verification
from pyomo_robust.solver.disjunctions.logic import formulate_as_chosen

SAME_POINT = 1e-3  # in unit coordinates, and half of that as a share of the set's width
NOISE = 1e-9  # of a row's size; a smaller number is printed as 0
BLUR = 1e-6  # of a parameter's range; a worst case is not found more sharply
FIELDS = ("value", "bound", "guarantee", "reason", "lambda_bar", "conservatism", "margin")


class _Case(NamedTuple):
    verification: Verification
    cases: Cases
    k: int

    @property
    def H(self) -> float:
        return float(self.cases.H[self.k])

    def point(self) -> tuple[Sequence[Leaf], np.ndarray]:
        pieces = self.verification.problem.formulation.rows[self.cases.rows[self.k]].pieces
        assert pieces
        return pieces[0].params, self.cases.params(self.k)

    def reach(self) -> np.ndarray:
        """About how far each parameter ranges in this piece of the set; never much too far."""
        cases, inside = self.cases, self.cases.domain.region.inside
        middle, corner = (
            cases.family.users_params(cases.local[self.k], cases.at.values, cases.domain, 0, t)
            for t in (inside, inside + 1)
        )
        return np.abs(corner - middle)

    def is_near(self, other: "_Case") -> bool:
        """Whether both are at one point of one set, though perhaps in two of its pieces."""
        (params, here), (others, there) = self.point(), other.point()
        if params is not others and list(map(id, params)) != list(map(id, others)):
            return False
        domain = self.cases.domain
        if domain is other.cases.domain and domain.dim and self.verification.family.level:
            way = self.cases.t[self.k] - other.cases.t[other.k]
            return bool(np.abs(way[: domain.dim]).max() <= 2 * SAME_POINT)
        middle = self.verification.family.users_params(
            self.cases.local[self.k], self.cases.at.values, domain, 0, domain.region.inside
        )
        reach = np.abs(here - middle) if domain.dim else 0.0
        return bool((np.abs(here - there) <= 2 * SAME_POINT * reach).all())


class RobustResult:
    """What is known about one robust constraint, objective or variable's bounds.

    A ranged constraint reports its worse side. The worst case of a constraint that is far from
    active is looked for when it is first read. Once pickled, this is plain data, in which names
    stand for the components.
    """

    def __init__(
        self, component: Component | ComponentData, parts: list[tuple[Verification, int]]
    ) -> None:
        self.component, self._parts = component, parts

    @cached_property
    def _row(self) -> Row:
        verification, local = self._parts[0]
        return verification.problem.formulation.rows[verification.family.rows[local]]

    @cached_property
    def _sign(self) -> int:
        return self._parts[0][0].problem.formulation.sense if self._row.is_objective else 1

    @cached_property
    def _cases(self) -> list[_Case]:
        """The worst case, and then the distinct others that are as bad."""
        by_verification: dict[Verification, list[int]] = {}
        for verification, local in self._parts:
            by_verification.setdefault(verification, []).append(local)
        with numerics():
            for verification, rows in by_verification.items():
                verification.complete(np.array(rows))
            found = [
                _Case(s, *pair) for s, rows in by_verification.items() for pair in s.worst(*rows)
            ]
            top, *others = sorted(found, key=lambda case: -case.H)
            size, kept = top.cases.magnitude[top.k], [top]
        floor = top.H - min(top.verification.feasibility_tol, 1e-5 * size) - 1e-8 * size
        return kept + [case for case in others if case.H >= floor]

    @cached_property
    def _distinct(self) -> list[_Case]:
        kept: list[_Case] = []
        for case in self._cases:
            if not any(case.is_near(other) for other in kept):
                kept.append(case)
        return kept

    @cached_property
    def _points(self) -> list[tuple[Sequence[Leaf], np.ndarray | Changes]]:
        return [case.point() for case in self._distinct]

    def _worst_point(self) -> tuple[Sequence[Leaf], np.ndarray | Changes]:
        return self._cases[0].point() if self._parts else self._points[0]

    @property
    def worst_case(self) -> MutableMapping:
        """The worst point of the set, as a map from parameter to value."""
        return mapping(*self._worst_point())

    @property
    def worst_cases(self) -> list[MutableMapping]:
        """All distinct points found that are as bad as the worst, to the tolerance."""
        return [mapping(*point) for point in self._points]

    @cached_property
    def value(self) -> float:
        """At `worst_case`: how far the constraint is above its limit, or the objective."""
        top = self._cases[0]
        return self._sign * float(top.cases.F[top.k]) + 0.0

    @cached_property
    def bound(self) -> float:
        """What `value` cannot exceed anywhere in the set; for a maximum, fall below."""
        bound = self._cases[0].H
        if self.guarantee == "proved":
            bound = max(bound, *(verification.bounds[local] for verification, local in self._parts))
        return self._sign * float(bound) + 0.0

    @cached_property
    def guarantee(self) -> str:
        """What `bound` rests on: "proved", "assumed" (the user's λ̄) or "sampled" (a search)."""
        is_closed = all(verification.bounds[local] < np.inf for verification, local in self._parts)
        if is_closed and self._parts[0][0].guarantee == "proved":
            return "proved"
        if self._row.lambda_bar is not None and not isinstance(self._row.lambda_bar, str):
            return "assumed" if all(s.trusts_lambda for s, _ in self._parts) else "sampled"
        return "proved" if is_closed else "sampled"

    @cached_property
    def reason(self) -> str:
        """Why the proof did not close; empty if it did."""
        open_parts = (s.reasons[k] for s, k in self._parts if not np.isfinite(s.bounds[k]))
        return next(filter(None, open_parts), "")

    @cached_property
    def lambda_bar(self) -> float:
        """The λ̄ used. For the exact problem: the least that is enough at the worst case."""
        _, cases, k = self._cases[0]
        if self._row.lambda_bar is not None or cases.family.is_affine:
            return float(cases.lambda_bar[k])
        with numerics():
            return float(needed_at(cases.select(np.array([k])))[0])

    @cached_property
    def conservatism(self) -> float:
        """H - F at the lower-level solution: what the overestimator gives away."""
        top = self._cases[0]
        return top.H - float(top.cases.F[top.k])

    @cached_property
    def margin(self) -> float:
        """How far inside its limit the constraint was kept for the proof's sake; usually 0."""
        return max(float(verification.margins[local]) for verification, local in self._parts)

    @cached_property
    def size(self) -> float:
        """The size of the terms behind `value`, which sets its rounding error."""
        return max(float(verification.sizes[local]) for verification, local in self._parts)

    @cached_property
    def urgency(self) -> float:
        """Roughly how near the limit is, without any further search. An objective comes first."""
        return (
            np.inf if self._row.is_objective else max(float(s.nearness[k]) for s, k in self._parts)
        )

    @contextmanager
    def at_worst_case(self, k: int = 0) -> Iterator[None]:
        """Inside, the model holds the worst case, with its decisions and its states.

        Args:
            k: Which of `worst_cases` to take.
        """
        with numerics():
            problem, values = self._values_at(k) if self._parts else self._values_in_model(k)
        formulation = problem.formulation
        leaves = [*formulation.params, *formulation.decisions, *formulation.states]
        with keeping_values(leaves):
            assign(leaves, values[formulation.walker.slots_of(leaves)].tolist())
            yield

    def _values_at(self, k: int) -> tuple[Problem, np.ndarray]:
        verification, cases, case = top = self._distinct[k] if k else self._cases[0]
        problem, (known, states), (params, point) = (
            verification.problem,
            cases.at.states(case),
            top.point(),
        )
        values = verification.nominal.copy()
        values[known] = states
        values[problem.formulation.walker.slots_of(params)] = point
        return problem, problem.states.completed(values, known, verification.nominal)

    def _values_in_model(self, k: int) -> tuple[Problem, np.ndarray]:
        """For results that were pickled: at the decisions of the component's own model."""
        if isinstance(self.component, Name):
            raise RobustModelError(
                f"The results for '{self.component}' were pickled, and hold no model. Look them "
                "up with the component itself, as in results.robust[model.limit]."
            )
        problem = Problem(formulate_as_chosen(self.component.model()), free=False, plain=True)
        nominal, point = problem.with_states(problem.values), self.worst_cases[k]
        values, params = nominal.copy(), [p for p in problem.formulation.params if p in point]
        values[problem.formulation.walker.slots_of(params)] = [point[p] for p in params]
        return problem, problem.states.completed(values, problem.state_slots[:0], nominal)

    def plain(
        self, shelf: Shelf, component: Component | ComponentData | None = None
    ) -> "RobustResult":
        """A copy that refers to no model, or only to this component."""
        copy = RobustResult(Name.of(self.component) if component is None else component, [])
        vars(copy).update({name: getattr(self, name) for name in (*FIELDS, "size", "urgency")})
        copy._points = [shelf.kept(*point) for point in self._points]
        return copy

    def __getstate__(self) -> dict[str, object]:
        return vars(self if isinstance(self.component, Name) else self.plain(Shelf()))

    def _tidy(self, number: float) -> float:
        """A value, bound or margin for printing: 0 if it is only rounding error."""
        return 0.0 if abs(number) <= NOISE * self.size else number

    def _tidy_point(self) -> tuple[Sequence[Leaf], np.ndarray]:
        """The same for `worst_case`, as its keys and values. A pickled result knows no set."""
        params, point = self._worst_point()
        point = point.whole() if isinstance(point, Changes) else np.asarray(point, dtype=float)
        noise = BLUR * (
            self._cases[0].reach() if self._parts else BLUR * np.abs(point).max(initial=0)
        )
        return params, np.where(np.abs(point) <= noise, 0.0, point)

    def __repr__(self) -> str:
        bound = "" if self.guarantee == "sampled" else f"bound={self._tidy(self.bound):.6g}, "
        value = self._tidy(self.value)
        return f"RobustResult({self.component.name}: value={value:.6g}, {bound}{self.guarantee})"
