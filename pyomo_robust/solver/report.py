"""`results.robust`: a `RobustResult` for each robust component, and tables of them."""

from collections import Counter
from collections.abc import Iterator, Mapping, MutableMapping
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.component import Component, ComponentData

from pyomo_robust.errors import names
from pyomo_robust.modeling.annotations import Source
from pyomo_robust.names import ByName, Name, Shelf
from pyomo_robust.numerics.context import numerics
from pyomo_robust.search.verification import Verification
from pyomo_robust.solver.worst_case import RobustResult
from pyomo_robust.tables import Tabular

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["RobustResult", "RobustResults"]

SHOWN_PARAMS = 4


class RobustResults(Tabular, Mapping):
    """A `RobustResult` for each robust component, or its name. An indexed one gives its worst."""

    def __init__(self, verifications: list[Verification]) -> None:
        self._verifications = verifications
        parts: dict[int, tuple[Source, list[tuple[Verification, int]]]] = {}
        rows = [
            (row, verification, k)
            for verification in verifications
            for k, row in enumerate(verification.family.rows.tolist())
        ]
        for row, verification, local in sorted(rows, key=lambda each: each[0]):
            source = verification.problem.formulation.rows[row].source
            parts.setdefault(id(source), (source, []))[1].append((verification, local))
        self._results: MutableMapping = ComponentMap(
            (c, RobustResult(c, own)) for c, own in parts.values()
        )

    def __getitem__(self, component: Component | ComponentData | str) -> RobustResult:
        if isinstance(component, str) and self._verifications:
            found = self._verifications[0].problem.formulation.model.find_component(component)
            component = component if found is None else found
        if not self._verifications and (stored := self._stored(component)):
            return stored
        if component in self._results:
            return self._results[component]
        if not isinstance(component, str) and getattr(component, "is_indexed", bool)():
            own = [self._results[data] for data in component.values() if data in self._results]
            if own:
                return RobustResult(component, [part for each in own for part in each._parts])
        raise KeyError(
            f"'{getattr(component, 'name', component)}' has no robust result: it is not marked, "
            "does not depend on the uncertainty, or the solve found no solution."
        )

    def _stored(self, component: Component | ComponentData | str) -> RobustResult | None:
        """Among pickled results: that of a name, or the worst of its elements."""
        name = Name.of(component)
        keys = (
            [name]
            if name in self._results
            else [k for k in self._results if k.startswith(f"{name}[")]
        )
        if not keys:
            return None
        own = [self._results[key] for key in keys]
        worst = max(own, key=lambda result: result.value).plain(
            Shelf(), name if isinstance(component, str) else component
        )
        worst.bound = max(result.bound for result in own)
        worst.guarantee = max(
            (r.guarantee for r in own), key=("proved", "assumed", "sampled").index
        )
        return worst

    def __iter__(self) -> Iterator[Source]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __getstate__(self) -> dict[str, object]:
        self._complete()
        shelf = Shelf()
        results = ByName((key, result.plain(shelf)) for key, result in self._results.items())
        return {"_verifications": [], "_results": results}

    def _complete(self) -> None:
        """Find all worst cases together, which is quicker than one by one."""
        with numerics():
            for verification in self._verifications:
                verification.complete(np.arange(len(verification.family.rows)))

    def verdict(self) -> str:
        """What the results rest on, in a few sentences."""
        kinds = Counter(result.guarantee for result in self._results.values())
        if not kinds:
            return ""
        counts = [f"{kinds[k]:,} {k}" for k in ("proved", "assumed", "sampled") if kinds[k]]
        reasons = (r.reason for r in self._results.values() if r.guarantee == "sampled")
        why = next(filter(None, reasons), "")
        verdict = f"Robust bounds: {', '.join(counts)}" + (f" ({why.rstrip('.')})." if why else ".")
        if kinds["sampled"] and any(
            verification.guarantee == "auto" for verification in self._verifications
        ):
            verdict += " guarantee='proved' takes more time for the proof."
        if held := [result for result in self._results.values() if _has_margin(result)]:
            verdict += (
                f" The proof needs a margin of up to {max(result.margin for result in held):.3g} "
                f"on {names([result.component for result in held])}, so a better design may exist."
            )
        return verdict

    def to_dataframe(self) -> "DataFrame":
        """A pandas DataFrame with a row for each component, and a column for each parameter."""
        import pandas

        fields = ["value", "bound", "guarantee", "lambda_bar", "conservatism"]

        def column(name: str) -> str:
            return f"{name} (parameter)" if name in fields else name

        self._complete()
        records = [
            {column(param.name): value for param, value in result.worst_case.items()}
            | {name: getattr(result, name) for name in fields}
            for result in self._results.values()
        ]
        columns = list(dict.fromkeys(fields + [name for record in records for name in record]))
        index = pandas.Index([component.name for component in self], name="component")
        return pandas.DataFrame(records, index=index, columns=columns)

    def _table(self, rows: int | None) -> tuple[list[list[str]], list[str]]:
        """The lines nearest to their limits. A sampled value has no bound, so none is shown."""
        results = list(self._results.values())
        footer = []
        if rows is not None and len(results) > rows:
            footer = [f"and {len(results) - rows:,} more, further from their limits"]
            results = sorted(results, key=lambda result: -result.urgency)[:rows]
        has_margins = any(map(_has_margin, results))
        lines = [
            ["component", "value", "bound", *["margin"] * has_margins, "guarantee", "worst case"]
        ]
        for result in results:
            bound = " -" if result.guarantee == "sampled" else _shown(result.bound, result)
            numbers = [_shown(result.value, result), bound, _shown(result.margin, result)]
            lines.append(
                [
                    result.component.name,
                    *numbers[: 2 + has_margins],
                    result.guarantee,
                    _where(result),
                ]
            )
        return lines, footer


def _has_margin(result: RobustResult) -> bool:
    return bool(result.margin and result._tidy(result.margin))


def _shown(number: float, result: RobustResult) -> str:
    return f"{result._tidy(number): .6g}"


def _where(result: RobustResult) -> str:
    """The worst case. Of many parameters, those that it moves come first."""
    params, point = result._tidy_point()
    numbers = point.tolist()
    moved = (k for k, param in enumerate(params) if numbers[k] != getattr(param, "value", 0))
    first = dict.fromkeys([*islice(moved, SHOWN_PARAMS), *range(len(point))[:SHOWN_PARAMS]])
    shown = [f"{params[k].name}={numbers[k]:.4g}" for k in sorted(islice(first, SHOWN_PARAMS))]
    return ", ".join(shown + ["..."] * (len(point) > SHOWN_PARAMS))
