"""Turn the cells of a sheet into numbers, at the model's current values and in the right units."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.param import ParamData
from pyomo.core.base.units_container import UnitsError, units
from pyomo.core.expr.numvalue import NumericValue, value
from pyomo.core.expr.visitor import (
    identify_mutable_parameters,
    identify_variables,
    replace_expressions,
)

from pyomo_robust.sets.reading.parameters import NotReady, Parameter, Parameters
from pyomo_robust.sets.reading.sheets import is_missing

Entry: TypeAlias = float | NumericValue

# In place of a unit. A ratio must have none, a plain number's are dropped, and either may be a
# percentage. An entry that is used as written is not converted at all.
RATIO, PLAIN, AS_WRITTEN = "ratio", "plain", "as written"
Unit: TypeAlias = NumericValue | str | None


class _BadCell(Exception):
    """What a cell holds, and the remedy."""


def numbers(
    cells: np.ndarray,
    params: Parameters,
    name: str,
    place: Callable[[int, int], str],
    unit: Unit = None,
    decisions: bool = False,
) -> np.ndarray:
    """The finite number in each cell. Without a `unit`, a column is in its parameter's.

    With `decisions`, the result has dtype object if any entry is an expression in unfixed Vars.
    `place` says where a cell is, for messages.
    """
    if cells.dtype.kind in "biuf" and np.isfinite(cells).all():
        return cells.astype(float)
    targets: Sequence[Unit] = (
        list(map(_unit_of, params.items)) if unit is None else [unit] * cells.shape[1]
    )
    table, read, results = cells.tolist(), {}, []
    for row, line in enumerate(table):
        for column, (cell, target) in enumerate(zip(line, targets)):
            key = id(cell), id(target)  # one expression often stands for all
            if key not in read:
                try:
                    read[key] = _number(cell, target, params, name, decisions)
                except _BadCell as bad:
                    holds, remedy = bad.args
                    raise params.error(f"`{name}` {holds}{place(row, column)}. {remedy}") from None
            results.append(read[key])
    is_plain = all(isinstance(result, float) for result in read.values())
    return (np.array(results) if is_plain else objects(results)).reshape(cells.shape)


def objects(entries: Iterable[object]) -> np.ndarray:
    """A vector that holds these entries as they are."""
    return np.fromiter(entries, dtype=object)


def known(values: np.ndarray) -> np.ndarray:
    """The entries that are numbers, with NaN in place of the expressions."""
    if values.dtype != object:
        return values
    return np.array([np.nan if isinstance(v, NumericValue) else v for v in values], dtype=float)


def frozen(
    expression: Entry, params: Parameters, name: str, keep: Iterable[Parameter] = ()
) -> Entry:
    """The expression with numbers in place of its Params and fixed Vars, but for those to keep."""
    leaves = [*identify_mutable_parameters(expression), *identify_variables(expression)]
    spared = set(map(id, keep))
    values = {}
    for leaf in leaves:
        component = leaf.parent_component() if hasattr(leaf, "parent_component") else None
        if component is None or id(leaf) in spared:
            continue
        require_constructed(component, params, name)
        if not leaf.is_variable_type() or leaf.fixed:
            values[id(leaf)] = value(leaf, exception=False)
            if values[id(leaf)] is None:
                raise params.error(f"'{leaf.name}' in `{name}` has no value. Give it one", NotReady)
    return replace_expressions(expression, values)


def require_constructed(component: IndexedComponent, params: Parameters, name: str) -> None:
    """Refuse, for now, a component that has no values yet."""
    if not component.is_constructed():
        cause = f"'{component.name}' in `{name}` is not constructed. Add it to the model"
        raise params.error(cause, NotReady)


def _unit_of(item: Parameter) -> Unit:
    unit = item.get_units()
    return PLAIN if unit is None else unit


def _number(cell: object, unit: Unit, params: Parameters, name: str, decisions: bool) -> Entry:
    if not isinstance(cell, NumericValue):
        return _finite(_plain(cell))
    if isinstance(cell, IndexedComponent):
        require_constructed(cell, params, name)
    if cell.__class__ is ParamData and cell.get_units() is None:
        if (number := cell(exception=False)) is not None:
            return _finite(_plain(number))
    try:
        entry = frozen(_converted(cell, unit, params, name), params, name)
        variable = next(identify_variables(entry), None)
        if variable is None:
            return _finite(float(value(entry)))
    except (ArithmeticError, TypeError) as error:
        raise params.error(f"`{name}` cannot be evaluated ({error}). Check its values") from None
    if not decisions:
        raise params.error(
            f"`{name}` depends on the unfixed Var '{variable.name}'. Fix it: only the centre and "
            "size of a Ball or a Box may depend on decisions"
        )
    return entry


def _plain(cell: object) -> float:
    if is_missing(cell):
        return np.nan
    if isinstance(cell, str):
        with suppress(ValueError):
            return float(cell.replace("\N{MINUS SIGN}", "-").replace("_", "?"))
        remedy = "Give a number"
        if "," in cell:
            remedy += ". If it came from a file, read that with decimal=',' or thousands=','"
        raise _BadCell(f"has the text {cell[:40]!r}", remedy)
    if not isinstance(cell, complex | list):
        with suppress(TypeError, ValueError):
            return float(cell)  # type: ignore[arg-type]
    raise _BadCell(f"has a {type(cell).__name__}", "Give a number")


def _finite(number: float) -> float:
    if number != number:
        raise _BadCell("has a missing, masked or NaN entry", "Fill it in, or drop its row")
    if abs(number) == np.inf:
        raise _BadCell("is infinite", "A set must not be unbounded, so give a finite number")
    return number


def _converted(entry: NumericValue, unit: Unit, params: Parameters, name: str) -> Entry:
    """An entry without units is taken to be in those of its parameter."""
    if unit is AS_WRITTEN or not _has_units(entry):
        return entry
    try:
        own = units.get_units(entry)
        if own is None or str(own) == "dimensionless":
            return entry
        if isinstance(unit, NumericValue):
            return units.convert(entry, to_units=unit)
        # 10 % is 0.1. An angle would convert too, but nothing says that radians are meant.
        if str(units.pint_registry.get_root_units(str(own))[1]) == "dimensionless":
            return units.convert(entry, to_units=units.dimensionless)
        if unit is PLAIN:
            return entry
    except UnitsError:
        pass
    if isinstance(unit, str):
        raise params.error(f"`{name}` ({entry}) has units. Give a plain number or a percentage")
    raise params.error(
        f"the units of `{name}` ({entry}) do not convert to {unit}. Use the parameter's units, or "
        "`relative` for a share of its value"
    )


def _has_units(entry: NumericValue) -> bool:
    """Asking Pyomo would load pint, which a model without units need not have."""
    stack = [entry]
    while stack:
        node = stack.pop()
        if node.is_expression_type():
            stack += [part for part in node.args if isinstance(part, NumericValue)]
        elif (
            node.get_units() is not None
            if hasattr(node, "get_units")
            else hasattr(node, "_pint_unit")
        ):
            return True
    return False
