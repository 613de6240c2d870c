"""Read the numeric arguments of a set, at their current values."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.units_container import UnitsError, units
from pyomo.core.expr.numvalue import NumericValue, value
from pyomo.core.expr.visitor import (
    identify_mutable_parameters,
    identify_variables,
    replace_expressions,
)
from scipy import sparse

from pyomo_robust.sets import limits
from pyomo_robust.sets.labels import align, is_pandas, locate
from pyomo_robust.sets.parameters import NotReady, Parameters


def kept(argument: Any) -> Any:
    """An argument as a set stores it: containers are copied, and components are not."""
    if isinstance(argument, IndexedComponent_slice | IndexedComponent | NumericValue | str):
        return argument
    if isinstance(argument, np.ndarray):
        return argument if argument.size > limits.ENTRIES else np.array(argument)
    if is_pandas(argument) or sparse.issparse(argument):
        return argument.copy()
    if isinstance(argument, Mapping):
        return Table([(key, kept(entry)) for key, entry in argument.items()])
    if isinstance(argument, Iterable) and not isinstance(argument, set | frozenset):
        return [entry if entry.__class__ is float else kept(entry) for entry in argument]
    return argument


class Table:
    """A mapping as a list of pairs, so that components as keys survive clone and pickle."""

    def __init__(self, pairs: list[tuple[Any, Any]]) -> None:
        self.keys = [key for key, _ in pairs]
        self.entries = [entry for _, entry in pairs]


def vector(
    argument: Any, params: Parameters, name: str, *, decisions: bool = False, convert: bool = True
) -> np.ndarray:
    """One finite number for each parameter, in that parameter's units if `convert`.

    With `decisions`, the array has dtype object if any entry is an expression in unfixed Vars.
    """
    if argument.__class__ in (int, float) and abs(argument) < np.inf:
        return np.full(len(params), float(argument))
    entries = _entries(argument, params, name)
    if len(entries) != len(params):
        raise params.error(
            f"`{name}` has {len(entries)} entries for {len(params)} parameters. "
            "Give one for each, or one number for all"
        )
    return _numbers(entries, params, name, decisions, convert)


def size(argument: Any, params: Parameters, name: str, **options: bool) -> np.ndarray:
    """A `vector` that must not be negative."""
    values = vector(argument, params, name, **options)
    negative = known(values) < 0
    if negative.any():
        k = negative.argmax()
        raise params.error(
            f"`{name}` is negative ({values[k]:g}) for '{params.items[k].name}'. Make it 0 or more"
        )
    return values


def scalar(argument: Any, params: Parameters, name: str) -> float:
    """One finite number that is not negative."""
    require_single(argument, params, name)
    number = float(_numbers([argument], params, name)[0])
    if number < 0:
        raise params.error(f"`{name}` is negative ({number:g}). Make it 0 or more")
    return number


def column(argument: Any, count: int, params: Parameters, name: str) -> np.ndarray:
    """One number for each of `count` rows."""
    if is_single(argument):
        argument = [argument] * count
    elif isinstance(argument, Table):
        argument = argument.entries
    elif isinstance(argument, IndexedComponent):
        argument = _table(argument, params, name).entries
    entries = _sequence(argument, params, name)
    if len(entries) != count:
        raise params.error(f"`{name}` has {len(entries)} entries for {count} rows. Give one each")
    return _numbers(entries, params, name)


def matrix(argument: Any, params: Parameters, name: str, *, convert: bool = False) -> np.ndarray:
    """A table with one column for each parameter. Each of its rows is read as a `vector`."""
    if isinstance(argument, IndexedComponent) and argument.is_indexed():
        argument = _table(argument, params, name)
    if isinstance(argument, Table):
        argument = _rows(argument, params, name)
    if isinstance(argument, IndexedComponent_slice) or is_single(argument):
        raise params.error(f"`{name}` is not a table. Give rows with an entry for each parameter")
    count = argument.shape[0] if sparse.issparse(argument) else len(argument)
    if count * len(params) > limits.ENTRIES:
        limits.require(count * len(params), limits.ENTRIES, "entries", f"`{name}` of {params}")
    if is_pandas(argument):
        if argument.ndim == 2:
            argument = argument.iloc[:, align(argument.columns, params, name)]
        argument = argument.to_numpy()
    table = _plain(argument.toarray() if sparse.issparse(argument) else argument)
    if table is None:
        if len(params) > 1 and any(is_single(row) for row in argument):
            raise params.error(f"`{name}` is not a table. Give a list of rows")
        rows = [vector(row, params, name, convert=convert) for row in argument]
        return np.array(rows).reshape(count, len(params))
    if table.ndim == 1 and (len(params) == 1 or not count):
        table = table.reshape(count, len(params))
    if table.ndim != 2 or table.shape[1] != len(params):
        raise params.error(
            f"`{name}` has the shape {table.shape}. Give rows of {len(params)} entries, one for "
            "each parameter"
        )
    return _finite(table, params, name)


def square(argument: Any, params: Parameters, name: str) -> np.ndarray:
    """A `matrix` that also has one row for each parameter."""
    if isinstance(argument, IndexedComponent) and argument.is_indexed():
        argument = _table(argument, params, name)
    if is_pandas(argument):
        argument = argument.iloc[align(argument.index, params, name)]
    elif isinstance(argument, Table):
        argument = _look_up(rows_of(argument), params, name)
    elif len(params) == 1 and is_single(argument):
        argument = [argument]
    table = matrix(argument, params, name)
    if len(table) != len(params):
        raise params.error(
            f"`{name}` has the shape {table.shape}. Give a square matrix of order {len(params)}"
        )
    return table


def rows_of(table: Table) -> Table:
    """A mapping from rows to rows, also if it came as one from (row, column) to numbers."""
    if not all(isinstance(k, tuple) and is_single(e) for k, e in zip(table.keys, table.entries)):
        return table
    rows: dict[Any, list[tuple[Any, Any]]] = {}
    for (row, *rest), entry in zip(table.keys, table.entries):
        rows.setdefault(row, []).append((rest[0] if len(rest) == 1 else tuple(rest), entry))
    return Table([(row, Table(pairs)) for row, pairs in rows.items()])


def known(values: np.ndarray) -> np.ndarray:
    """The entries that are numbers, with NaN in place of the expressions."""
    if values.dtype != object:
        return values
    return np.array([np.nan if isinstance(v, NumericValue) else v for v in values], dtype=float)


def is_single(argument: Any) -> bool:
    """Whether this is one number or expression, and no collection."""
    if isinstance(argument, IndexedComponent_slice | Table):
        return False
    if isinstance(argument, IndexedComponent):
        return not argument.is_indexed()
    if isinstance(argument, np.ndarray):
        return argument.ndim == 0
    return isinstance(argument, str) or not isinstance(argument, Iterable)


def require_single(argument: Any, params: Parameters, name: str) -> None:
    """Refuse a collection."""
    if not is_single(argument):
        raise params.error(f"`{name}` has several entries. Give one number")


def frozen(expression: Any, params: Parameters, name: str, keep: Iterable[Any] = ()) -> Any:
    """The expression with numbers in place of its Params and fixed Vars, but for those to keep."""
    leaves = [*identify_mutable_parameters(expression), *identify_variables(expression)]
    spared = set(map(id, keep))
    numbers = {}
    for leaf in leaves:
        component = leaf.parent_component() if hasattr(leaf, "parent_component") else None
        if component is None or id(leaf) in spared:
            continue
        if not component.is_constructed():
            raise _not_constructed(component, params, name)
        if not leaf.is_variable_type() or leaf.fixed:
            numbers[id(leaf)] = value(leaf, exception=False)
            if numbers[id(leaf)] is None:
                raise params.error(f"'{leaf.name}' in `{name}` has no value. Give it one", NotReady)
    return replace_expressions(expression, numbers)


def _entries(argument: Any, params: Parameters, name: str) -> Any:
    if is_single(argument):
        return [argument] * len(params)
    if isinstance(argument, IndexedComponent_slice | IndexedComponent):
        table = _table(argument, params, name, params.keys)
        if len(table.keys) == len(params) and set(locate(table.keys, params)) == {None}:
            return table.entries
        return _look_up(table, params, name)
    if isinstance(argument, Table):
        return _look_up(argument, params, name)
    if is_pandas(argument) and argument.ndim == 1:
        return argument.to_numpy()[align(argument.index, params, name)]
    if isinstance(argument, np.ndarray) and argument.ndim > 1 and argument.size == len(params):
        return argument.ravel()
    return _sequence(argument, params, name)


def _sequence(argument: Any, params: Parameters, name: str) -> Any:
    if isinstance(argument, set | frozenset) or getattr(argument, "ndim", 1) != 1:
        raise params.error(f"`{name}` is not a vector. Give a list, or a one-dimensional array")
    return argument.to_numpy() if is_pandas(argument) else argument


def _table(component: Any, params: Parameters, name: str, wanted: Iterable[Any] = ()) -> Table:
    if isinstance(component, IndexedComponent_slice):
        return Table(list(component.wildcard_items()))
    if not component.is_constructed():
        raise _not_constructed(component, params, name)
    # A Param makes its entries at new points of a time grid only when they are asked for.
    late = [key for key in wanted if key not in component and key in component.index_set()]
    try:
        return Table([(key, component[key]) for key in [*component, *late]])
    except ValueError:
        cause = f"'{component.name}' in `{name}` lacks values. Give it one for each parameter"
        raise params.error(cause, NotReady) from None


def _rows(table: Table, params: Parameters, name: str) -> list[Any]:
    """A mapping by component holds columns, and any other holds rows."""
    if not any(hasattr(key, "parent_component") for key in table.keys):
        return rows_of(table).entries
    columns = _look_up(table, params, name)
    if any(is_single(each) for each in columns) or len(set(map(len, columns))) > 1:
        raise params.error(f"`{name}` is not a table. Give each parameter a list of one length")
    return [list(row) for row in zip(*columns)]


def _look_up(table: Table, params: Parameters, name: str) -> list[Any]:
    found = locate(table.keys, params)
    if None in found:
        missing = params.items[found.index(None)]
        raise params.error(f"`{name}` has no entry for '{missing.name}'. Give one for each")
    return [table.entries[k] for k in found if k is not None]


def _plain(entries: Any) -> np.ndarray | None:
    """The entries as an array, if they are nothing but numbers in a regular shape."""
    if isinstance(entries, np.ndarray):
        return entries.astype(float) if entries.dtype.kind in "biuf" else None
    if all(isinstance(entry, int | float | np.integer | np.floating) for entry in entries):
        return np.array(entries, dtype=float)
    if all(isinstance(entry, list | np.ndarray) and not is_single(entry) for entry in entries):
        rows = [_plain(entry) for entry in entries]
        if len({None if row is None else row.shape for row in rows}) == 1 and rows[0] is not None:
            return np.array(rows)
    return None


def _numbers(
    entries: Any, params: Parameters, name: str, decisions: bool = False, convert: bool = False
) -> np.ndarray:
    values = _plain(entries)
    if values is not None and values.ndim == 1:
        return _finite(values, params, name)
    targets = [item.get_units() for item in params.items] if convert else [None] * len(entries)
    pairs = {(id(entry), id(unit)): (entry, unit) for entry, unit in zip(entries, targets)}
    read = {key: _number(*pair, params, name, decisions) for key, pair in pairs.items()}
    if isinstance(entries, np.ndarray) and entries.dtype != object:
        raise params.error(f"`{name}` does not hold real numbers. Give numbers")
    result = [read[id(entry), id(unit)] for entry, unit in zip(entries, targets)]
    _finite(np.array([r for r in result if isinstance(r, float)]), params, name)
    return np.array(result) if all(isinstance(r, float) for r in result) else objects(result)


def objects(entries: Iterable[Any]) -> np.ndarray:
    """A vector of numbers and expressions."""
    return np.fromiter(entries, dtype=object)


def _number(entry: Any, unit: Any, params: Parameters, name: str, decisions: bool) -> Any:
    if not isinstance(entry, NumericValue):
        try:
            if is_single(entry) and not isinstance(entry, str | complex):
                return float(entry)
        except (TypeError, ValueError):
            pass
        raise params.error(f"`{name}` has a {type(entry).__name__} as an entry. Give a number")
    if isinstance(entry, IndexedComponent) and not entry.is_constructed():
        raise _not_constructed(entry, params, name)
    try:
        entry = frozen(_converted(entry, unit, params, name), params, name)
        variable = next(identify_variables(entry), None)
        if variable is None:
            return float(value(entry))
    except (ArithmeticError, TypeError) as error:
        raise params.error(f"`{name}` cannot be evaluated ({error}). Check its values") from None
    if not decisions:
        raise params.error(
            f"`{name}` depends on the unfixed Var '{variable.name}'. Fix it: only the centre and "
            "size of a Ball or a Box may depend on decisions"
        )
    return entry


def _converted(entry: Any, unit: Any, params: Parameters, name: str) -> Any:
    """An entry without units is taken to be in those of its parameter."""
    if unit is None:
        return entry
    try:
        own = units.get_units(entry)
        if own is None or str(own) == "dimensionless":
            return entry
        return units.convert(entry, to_units=unit)
    except UnitsError:
        raise params.error(
            f"the units of `{name}` ({entry}) do not convert to {unit}. Use the parameter's units"
        ) from None


def _finite(values: np.ndarray, params: Parameters, name: str) -> np.ndarray:
    if np.isfinite(values).all():
        return values
    if np.isnan(values).any():
        raise params.error(f"`{name}` holds NaN. Give finite numbers")
    raise params.error(
        f"`{name}` is infinite, and a set must not be unbounded. Give finite numbers"
    )


def _not_constructed(component: Any, params: Parameters, name: str) -> Exception:
    cause = f"'{component.name}' in `{name}` is not constructed. Add it to the model"
    return params.error(cause, NotReady)
