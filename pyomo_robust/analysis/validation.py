"""What `validate` returns: the value of each constraint in each sample, and their statistics."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.component import Component, ComponentData

from pyomo_robust.errors import names
from pyomo_robust.formulation.problem import Row
from pyomo_robust.tables import Tabular
from pyomo_robust.wording import counted

if TYPE_CHECKING:
    from pandas import DataFrame

NOISE = 1e-3  # of the tolerance; a smaller value is printed as 0


@dataclass(frozen=True, eq=False)
class Sampled:
    """The rows that share a set. `F[k, j]` is row j at `points[k]`, or NaN if it has no value."""

    rows: list[Row]
    points: np.ndarray
    F: np.ndarray
    tolerances: np.ndarray

    def point(self, sample: int) -> ComponentMap:
        pieces = self.rows[0].pieces
        assert pieces
        return ComponentMap(zip(pieces[0].params, self.points[sample].tolist()))


Column = tuple[Sampled, int]


class Statistics:
    """How some constraints fared together. Each array has one entry for each sample.

    Attributes:
        samples: The number of samples.
    """

    def __init__(self, columns: list[Column], samples: int) -> None:
        self._columns, self.samples = columns, samples

    @cached_property
    def excesses(self) -> np.ndarray:
        """The largest value in each sample: ≤ 0 where all hold, and NaN where one has no value."""
        own = (part.F[:, j] for part, j in self._columns if not part.rows[j].is_objective)
        return np.where(
            self.failed, np.nan, reduce(np.maximum, own, np.full(self.samples, -np.inf))
        )

    @cached_property
    def failed(self) -> np.ndarray:
        """Where the states did not converge, or a function is undefined."""
        missing = (np.isnan(part.F[:, j]) for part, j in self._columns)
        return reduce(np.logical_or, missing, np.zeros(self.samples, dtype=bool))

    @cached_property
    def violated(self) -> np.ndarray:
        """Where a limit is exceeded by more than the tolerance, or the sample failed."""
        limits = ((part, j) for part, j in self._columns if not part.rows[j].is_objective)
        above = (part.F[:, j] > part.tolerances[j] for part, j in limits)
        return reduce(np.logical_or, above, self.failed)

    @property
    def failures(self) -> int:
        """The number of samples that failed."""
        return int(self.failed.sum())

    @property
    def violation_rate(self) -> float:
        """The share of the samples that are violated or failed."""
        return float(self.violated.mean())

    @property
    def max_excess(self) -> float:
        """The largest value in the samples that did not fail. If negative, it is the margin."""
        return float(np.fmax.reduce(self.excesses))

    @property
    def max_violation(self) -> float:
        """The largest value, or 0 if that is negative. Infinite if a sample failed."""
        return np.inf if self.failures else max(self.max_excess, 0.0)

    @property
    def worst_sample(self) -> ComponentMap:
        """The parameters at the first sample that failed, or else at the largest value."""
        if not self._columns:
            return ComponentMap()
        sample = int(self.excesses.argmax())  # NumPy takes NaN to be the largest
        heights = [
            np.minimum(part.F[sample, j], -np.inf if part.rows[j].is_objective else np.inf)
            for part, j in self._columns
        ]
        return self._columns[int(np.argmax(heights))][0].point(sample)

    def _largest_shown(self) -> str:
        largest = self.max_excess
        noise = NOISE * min(part.tolerances[j] for part, j in self._columns)
        return " -" if np.isnan(largest) else f"{largest if abs(largest) > noise else 0.0: .6g}"

    def __repr__(self) -> str:
        return (
            f"Statistics(max_violation={self.max_violation:.6g}, "
            f"violation_rate={self.violation_rate:.6g}, failures={self.failures})"
        )


class ByConstraint(Mapping):
    """`Statistics` for each robust constraint, or variable with robust bounds.

    An indexed component is a key too, and stands for all its elements together.
    """

    def __init__(self, columns: list[Column], samples: int) -> None:
        groups, self._samples = ComponentMap(), samples
        for part, j in columns:
            groups.setdefault(part.rows[j].source, []).append((part, j))
        self._own = ComponentMap((key, Statistics(own, samples)) for key, own in groups.items())

    def __getitem__(self, component: Component | ComponentData) -> Statistics:
        if component in self._own:
            return self._own[component]
        if getattr(component, "is_indexed", bool)():
            parts = [self._own[data] for data in component.values() if data in self._own]
            if parts:
                return Statistics([c for part in parts for c in part._columns], self._samples)
        raise KeyError(
            f"'{getattr(component, 'name', component)}' was not sampled: it is not a marked "
            "constraint or bound of the model, or it does not depend on the uncertainty."
        )

    def __iter__(self) -> Iterator[ComponentData]:
        return iter(self._own)

    def __len__(self) -> int:
        return len(self._own)


class Validation(Tabular, Statistics):
    """The `Statistics` of all robust constraints together. `report[c]` has those of one.

    Attributes:
        by_constraint: A mapping from each component to its `Statistics`.
        objective: The model's objective if that is marked, and else None.
        objectives: Its value in each sample, or None.
    """

    def __init__(self, parts: list[Sampled], samples: int, sense: int) -> None:
        columns = [(part, j) for part in parts for j in range(len(part.rows))]
        Statistics.__init__(self, columns, samples)
        limits = [(part, j) for part, j in columns if not part.rows[j].is_objective]
        goals = [(part, j) for part, j in columns if part.rows[j].is_objective]
        self.by_constraint = ByConstraint(limits, samples)
        self.objective = goals[0][0].rows[goals[0][1]].source if goals else None
        self.objectives = sense * np.max([p.F[:, j] for p, j in goals], axis=0) if goals else None

    def __getitem__(self, component: Component | ComponentData) -> Statistics:
        return self.by_constraint[component]

    def __contains__(self, component: object) -> bool:
        return component in self.by_constraint

    def __iter__(self) -> Iterator[ComponentData]:
        return iter(self.by_constraint)

    def failure_message(self) -> str:
        """How many samples failed, for which components, and where; empty if none did."""
        if not self.failures:
            return ""
        sources = [part.rows[j].source for part, j in self._columns if np.isnan(part.F[:, j]).any()]
        point = [f"{param.name} = {value:.6g}" for param, value in self.worst_sample.items()]
        where = ", ".join(point[:8] + ["..."] * (len(point) > 8))
        counts = "counts as a violation" if self.failures == 1 else "count as violations"
        return (
            f"{self.failures:,} of {counted(self.samples, 'sample')} failed, and {counts}: "
            f"{names(list({id(source): source for source in sources}.values()))} is undefined, or "
            f"its states do not converge, as at {where}."
        )

    def to_dataframe(self) -> "DataFrame":
        """A pandas DataFrame with the statistics of each constraint."""
        import pandas

        fields = ["max_violation", "violation_rate", "max_excess", "failures"]
        records = [[getattr(own, name) for name in fields] for own in self.by_constraint.values()]
        index = pandas.Index([component.name for component in self], name="component")
        return pandas.DataFrame(records, index=index, columns=fields)

    def ranked(self) -> list[tuple[ComponentData, Statistics]]:
        """The pairs of `by_constraint`, the most often violated first, then by `max_excess`."""
        pairs = self.by_constraint.items()
        return sorted(pairs, key=lambda pair: (-pair[1].violation_rate, -pair[1].max_excess))

    def _table(self, rows: int | None) -> tuple[list[list[str]], list[str]]:
        ranked, lines = self.ranked(), [["component", "violated", "largest value", "failed"]]
        for component, own in ranked[:rows]:
            numbers = (f"{own.violation_rate:.2%}", own._largest_shown(), f"{own.failures:,}")
            lines.append([component.name, *numbers])
        hidden = len(ranked) + 1 - len(lines)
        notes = [f"and {hidden:,} more, violated no more often"] if hidden else []
        violated = int(self.violated.sum())
        verb = "violates" if violated == 1 else "violate"
        notes.append(f"{violated:,} of {counted(self.samples, 'sample')} {verb} a constraint.")
        if self.objective is not None and self.objectives is not None:
            low, high = np.fmin.reduce(self.objectives), np.fmax.reduce(self.objectives)
            notes.append(f"'{self.objective.name}' ranges from {low:.6g} to {high:.6g}.")
        return lines, notes + [self.failure_message()] * bool(self.failures)
