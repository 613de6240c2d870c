"""`results.robust`: the worst case of each robust component, and what its bound rests on."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_robust.lower.case import Case
from pyomo_robust.lower.curvature import needed_at
from pyomo_robust.lower.survey import Survey
from pyomo_robust.modeling.values import assign, keeping_values

TABLE_ROWS = 25


class RobustResult:
    """What is known about one robust constraint, objective or variable's bounds.

    A ranged constraint reports its worse side. The worst case of a constraint that is far from
    active is looked for when it is first read.
    """

    def __init__(self, component: Any, parts: list[tuple[Survey, int]]) -> None:
        self.component, self._parts = component, parts
        survey, local = parts[0]
        self._problem = survey.problem
        self._row = self._problem.formulation.rows[survey.family.rows[local]]
        self._sign = self._problem.formulation.sense if self._row.is_objective else 1

    @cached_property
    def _cases(self) -> list[Case]:
        cases = [case for survey, local in self._parts for case in survey.worst(local)]
        return sorted(cases, key=lambda case: -case.H)

    def _point(self, case: Case) -> ComponentMap:
        pieces = self._problem.formulation.rows[case.row].pieces
        assert pieces
        return ComponentMap(zip(pieces[0].params, (case.params + 0.0).tolist()))

    @property
    def worst_case(self) -> ComponentMap:
        """The worst point of the set, as a map from parameter to value."""
        return self._point(self._cases[0])

    @property
    def worst_cases(self) -> list[ComponentMap]:
        """All distinct points found that are as bad as the worst, to the tolerance."""
        top, kept = self._cases[0], self._cases[:1]
        margin = min(self._parts[0][0].feasibility_tol, 1e-5 * top.magnitude) + 1e-8 * top.magnitude
        for case in self._cases[1:]:
            region = case.site.domain.placed(case.site.x)
            near = 1e-3 * (region.upper - region.lower)
            same = (
                k.family is case.family and (abs(k.params - case.params) <= near).all()
                for k in kept
            )
            if case.H >= top.H - margin and not any(same):
                kept.append(case)
        return [self._point(case) for case in kept]

    @property
    def value(self) -> float:
        """At `worst_case`: the constraint's excess (≤ 0 where it holds), or the objective."""
        return self._sign * self._cases[0].F + 0.0

    @property
    def bound(self) -> float:
        """What `value` cannot exceed anywhere in the set; for a maximum, fall below."""
        bound = self._cases[0].H
        if self.guarantee == "proved":
            bound = max(bound, *(survey.bounds[local] for survey, local in self._parts))
        return self._sign * float(bound) + 0.0

    @property
    def guarantee(self) -> str:
        """What `bound` rests on: "proved", "assumed" (the user's λ̄) or "sampled" (a search)."""
        if self._row.lambda_bar is not None and not isinstance(self._row.lambda_bar, str):
            return (
                "assumed" if all(survey.trusts_lambda for survey, _ in self._parts) else "sampled"
            )
        closed = all(np.isfinite(survey.bounds[local]) for survey, local in self._parts)
        return "proved" if closed else "sampled"

    @property
    def reason(self) -> str:
        """Why the proof did not close; empty if it did."""
        open_parts = (s.reasons[k] for s, k in self._parts if not np.isfinite(s.bounds[k]))
        return next(filter(None, open_parts), "")

    @cached_property
    def lambda_bar(self) -> float:
        """The λ̄ used. For the exact problem: the least that is enough at the worst case."""
        case = self._cases[0]
        if self._row.lambda_bar is not None or case.family.is_affine:
            return case.lambda_bar
        with np.errstate(all="ignore"):
            return needed_at(case.site, case.local)

    @property
    def conservatism(self) -> float:
        """H - F at the lower-level solution: what the overestimator gives away."""
        return self._cases[0].H - self._cases[0].F

    @contextmanager
    def at_worst_case(self, k: int = 0) -> Iterator[None]:
        """Inside, the model holds the worst case, with its decisions and its states.

        Args:
            k: Which of `worst_cases` to take.
        """
        point, formulation = self.worst_cases[k], self._problem.formulation
        case = next(case for case in self._cases if self._point(case) == point)
        with np.errstate(all="ignore"):
            values = self._problem.complete(case.site, nominal=False)
        leaves = [*formulation.params, *formulation.decisions, *formulation.states]
        with keeping_values(leaves):
            assign(leaves, values[formulation.walker.slots_of(leaves)].tolist())
            yield

    def _urgency(self) -> float:
        """For choosing the lines of a table, without any further search."""
        return np.inf if self._row.is_objective else max(s.nearness[k] for s, k in self._parts)

    def __repr__(self) -> str:
        return (
            f"RobustResult({self.component.name}: value={self.value:.6g}, bound={self.bound:.6g}, "
            f"{self.guarantee})"
        )


class RobustResults(Mapping):
    """A `RobustResult` for each robust component, or its name. An indexed one gives its worst."""

    def __init__(self, surveys: list[Survey]) -> None:
        self._model = surveys[0].problem.formulation.model if surveys else None
        parts = ComponentMap()
        for survey in surveys:
            for local, row in enumerate(survey.family.rows):
                source = survey.problem.formulation.rows[row].source
                parts.setdefault(source, []).append((survey, local))
        self._results = ComponentMap((key, RobustResult(key, own)) for key, own in parts.items())

    def __getitem__(self, component: Any) -> RobustResult:
        if isinstance(component, str) and self._model is not None:
            found = self._model.find_component(component)
            component = component if found is None else found
        if component in self._results:
            return self._results[component]
        if getattr(component, "is_indexed", bool)():
            own = [self._results[data] for data in component.values() if data in self._results]
            if own:
                return RobustResult(component, [part for each in own for part in each._parts])
        raise KeyError(
            f"'{getattr(component, 'name', component)}' has no robust result: it is not marked, "
            "does not depend on the uncertainty, or the solve found no solution."
        )

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def verdict(self) -> str:
        """One sentence on what the results rest on."""
        kinds = [result.guarantee for result in self._results.values()]
        if not kinds:
            return ""
        counts = [f"{kinds.count(k)} {k}" for k in ("proved", "assumed", "sampled") if k in kinds]
        reasons = (r.reason for r in self._results.values() if r.guarantee == "sampled")
        why = next(filter(None, reasons), "")
        return f"Robust bounds: {', '.join(counts)}" + (f" ({why.rstrip('.')})." if why else ".")

    def summary(self, rows: int | None = TABLE_ROWS) -> str:
        """A table for people.

        Args:
            rows: The most lines to show, those nearest to their limit; None shows all.
        """
        lines, footer = self._table(rows)
        widths = [max(map(len, column)) for column in zip(*lines)]
        text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join(text + footer)

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each component, and a column for each parameter."""
        import pandas

        fields = ["value", "bound", "guarantee", "lambda_bar", "conservatism"]

        def column(name: str) -> str:
            return f"{name} (parameter)" if name in fields else name

        records = [
            {column(param.name): value for param, value in result.worst_case.items()}
            | {name: getattr(result, name) for name in fields}
            for result in self._results.values()
        ]
        columns = list(dict.fromkeys(fields + [name for record in records for name in record]))
        index = pandas.Index([component.name for component in self], name="component")
        return pandas.DataFrame(records, index=index, columns=columns)

    def _table(self, rows: int | None) -> tuple[list[list[str]], list[str]]:
        results = list(self._results.values())
        footer = []
        if rows is not None and len(results) > rows:
            footer = [f"and {len(results) - rows} more, further from their limits"]
            results = sorted(results, key=lambda result: -result._urgency())[:rows]
        lines = [["component", "value", "bound", "guarantee", "worst case"]]
        for result in results:
            point = list(result.worst_case.items())
            shown = [f"{param.name}={value:.4g}" for param, value in point[:4]]
            where = ", ".join(shown + ["..."] * (len(point) > 4))
            numbers = (f"{number: .6g}" for number in (result.value, result.bound))
            lines.append([result.component.name, *numbers, result.guarantee, where])
        return lines, footer

    def _repr_html_(self) -> str:
        lines, footer = self._table(TABLE_ROWS)
        cells = [
            "".join(f"<{tag}>{escape(cell.strip())}</{tag}>" for cell in line)
            for tag, line in zip(["th"] + ["td"] * len(lines), lines)
        ]
        table = "".join(f"<tr>{row}</tr>" for row in cells)
        return f"<table>{table}</table>" + "".join(f"<p>{line}</p>" for line in footer)

    def __repr__(self) -> str:
        return self.summary()
