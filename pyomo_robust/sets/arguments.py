"""Keep the numeric arguments of a set, and read them as vectors and matrices."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

from pyomo_robust.sets import limits
from pyomo_robust.sets.reading import sheets, slices
from pyomo_robust.sets.reading.entries import (
    AS_WRITTEN,
    PLAIN,
    RATIO,
    Unit,
    known,
    numbers,
    objects,
    require_constructed,
)
from pyomo_robust.sets.reading.labels import folded, locate, shown
from pyomo_robust.sets.reading.parameters import NotReady, Parameters
from pyomo_robust.sets.reading.sheets import Axis, Sheet, pandas_axis, unlabelled

# Whatever a user gives: numbers, expressions, components, arrays, mappings or pandas objects.
Argument: TypeAlias = Any


class Table:
    """A mapping as a list of pairs, so that components as keys survive clone and pickle."""

    def __init__(self, pairs: list[tuple[object, Argument]]) -> None:
        self.keys = [key for key, _ in pairs]
        self.entries = [entry for _, entry in pairs]


def kept(argument: Argument) -> Argument:
    """An argument as a set stores it: containers are copied, and components are not."""
    if argument is None or isinstance(argument, _UNCOPIED):
        return argument
    if isinstance(argument, np.ndarray):
        if argument.dtype.names:  # as `genfromtxt` gives with names
            rows = _grid(argument.ravel().tolist(), len(argument.dtype.names))
            return Sheet(rows, unlabelled(len(rows)), Axis(argument.dtype.names))
        if np.ma.is_masked(argument):
            argument = np.where(np.ma.getmaskarray(argument), np.nan, np.ma.getdata(argument))
        if argument.ndim == 0:
            return argument.item()
        return argument if argument.size > limits.ENTRIES else np.array(argument)
    if _is_pandas(argument) or sparse.issparse(argument):
        return argument.copy()
    if hasattr(argument, "columns") and hasattr(argument, "to_numpy"):  # another library's frame
        cells = np.array(argument.to_numpy())
        return Sheet(cells, pandas_axis(range(len(cells))), Axis(list(argument.columns)))
    if isinstance(argument, Mapping):
        return Table(list(zip(argument, kept(list(argument.values())))))
    if isinstance(argument, Iterable) and not isinstance(argument, set | frozenset):
        return [entry if entry.__class__ is float else kept(entry) for entry in argument]
    return argument


_UNCOPIED = (float, int, str, IndexedComponent_slice, IndexedComponent, NumericValue)


def is_single(argument: Argument) -> bool:
    """Whether this is one number or expression, and no collection."""
    if isinstance(argument, IndexedComponent_slice | Table | Sheet):
        return False
    if isinstance(argument, IndexedComponent):
        return not argument.is_indexed()
    if isinstance(argument, np.ndarray):
        return argument.ndim == 0
    return isinstance(argument, str) or not isinstance(argument, Iterable)


def require_single(argument: Argument, params: Parameters, name: str) -> None:
    """Refuse a collection."""
    if not is_single(argument):
        raise params.error(f"`{name}` has several entries. Give one number")


def scalar(argument: Argument, params: Parameters, name: str) -> float:
    """One finite number without units that is not negative."""
    require_single(argument, params, name)
    number = float(numbers(_cells([argument])[None], params, name, lambda *_: "", RATIO)[0, 0])
    if number < 0:
        raise params.error(f"`{name}` is negative ({number:g}). Make it 0 or more")
    return number


def vector(
    argument: Argument, params: Parameters, name: str, unit: Unit = None, decisions: bool = False
) -> np.ndarray:
    """One finite number for each parameter. The last two arguments are those of `numbers`."""
    if argument.__class__ in (int, float) and abs(argument) < np.inf:
        return np.full(len(params), float(argument))
    cells = _entries(argument, params, name)[None]
    return numbers(
        cells, params, name, lambda _, k: f" for '{params.items[k].name}'", unit, decisions
    )[0]


def size(
    argument: Argument, params: Parameters, name: str, unit: Unit = None, decisions: bool = False
) -> np.ndarray:
    """A `vector` that must not be negative."""
    values = vector(argument, params, name, unit, decisions)
    negative = known(values) < 0
    if negative.any():
        k = negative.argmax()
        raise params.error(
            f"`{name}` is negative ({values[k]:g}) for '{params.items[k].name}'. Make it 0 or more"
        )
    return values


def points(argument: Argument, params: Parameters, name: str) -> np.ndarray:
    """A table with a row for each point, in the parameters' units."""
    sheet = sheets.without_blanks(_sheet(argument, params, name))
    return _values(sheets.by_parameter(sheet, params, name), params, name, None)


def square(argument: Argument, params: Parameters, name: str) -> np.ndarray:
    """A table with a row and a column for each parameter."""
    argument = [argument] if len(params) == 1 and is_single(argument) else argument
    sheet = sheets.without_blanks(_sheet(argument, params, name))
    return _values(sheets.both_ways(sheet, params, name), params, name, _coefficient(params))


def linear_rows(
    matrix: Argument, sides: Argument, params: Parameters, names: tuple[str, str]
) -> tuple[np.ndarray, np.ndarray]:
    """A matrix, and its right-hand sides in the order of its rows."""
    sheet, unit = _sheet(matrix, params, names[0]), _coefficient(params)
    axis, cells = (None, None) if is_single(sides) else _line(sides, params, names[1])
    # Rows that share their labels with the sides are constraints, whatever they are called.
    may_turn = axis is None or axis.is_default or sheets.same_labels(sheet.rows, axis) is None
    sheet = sheets.by_parameter(sheet, params, names[0], may_turn)
    rows = sheet.rows
    if axis is None or cells is None:
        cells = _cells([sides] * len(rows.labels))
    elif len(cells) != len(rows.labels):
        raise params.error(
            f"`{names[1]}` has {len(cells)} entries for {len(rows.labels)} rows. Give one each"
        )
    elif not (isinstance(rows.labels, range) or isinstance(axis.labels, range)):
        cells = cells[_order_of_sides(rows, axis, params, names)]
    right = numbers(cells[None], params, names[1], lambda _, k: f" in row {rows.name(k)}", unit)
    return _values(sheet, params, names[0], unit), right[0]


def _order_of_sides(
    rows: Axis, sides: Axis, params: Parameters, names: tuple[str, str]
) -> list[int]:
    order = sheets.same_labels(rows, sides)
    if order is not None:
        return order
    ours, theirs = (list(map(folded, axis.labels)) for axis in (rows, sides))
    if not (rows.is_default or sides.is_default or ours == theirs):
        cause = (
            f"the rows of `{names[0]}` are labelled {shown(rows.labels)}, but `{names[1]}` has "
            f"{shown(sides.labels)}"
        )
        if set(ours) & set(theirs):
            raise params.error(f"{cause}. Give both the same labels, or pass arrays")
        params.warn(f"{cause}, so they are paired in order. Give both the same labels")
    return list(range(len(ours)))


def _coefficient(params: Parameters) -> Unit:
    """A coefficient's units depend on those of several parameters, so it is not converted."""
    return AS_WRITTEN if any(item.get_units() is not None for item in params.items) else PLAIN


def _values(sheet: Sheet, params: Parameters, name: str, unit: Unit) -> np.ndarray:
    return numbers(sheet.cells, params, name, lambda i, k: f" in {sheet.place(i, k)}", unit)


def _entries(argument: Argument, params: Parameters, name: str) -> np.ndarray:
    """The cell of each parameter in a vector."""
    if is_single(argument):
        return _cells([argument] * len(params))
    if isinstance(argument, np.ndarray) and argument.size == len(params):
        return argument.ravel()
    if isinstance(argument, Sheet) or (_is_pandas(argument) and argument.ndim == 2):
        sheet = sheets.without_blanks(_sheet(argument, params, name))
        rows = sheets.by_parameter(sheet, params, name).cells
        if len(rows) != 1:
            raise params.error(f"`{name}` has {len(rows)} entries for each parameter. Give one")
        return rows[0]
    if (direct := _by_own_keys(argument, params)) is not None:
        return _cells(direct)
    axis, cells = _line(argument, params, name)
    if isinstance(argument, Table):  # Its order means nothing.
        found = locate(axis.labels, params, name)
        if None in found:
            raise params.error(
                f"`{name}` has no entry for '{params.items[found.index(None)].name}'. Its keys "
                f"are {shown(axis.labels)}. Give one for each parameter"
            )
        return cells[np.array(found)]
    if isinstance(axis.labels, range) and len(cells) != len(params):
        raise params.error(
            f"`{name}` has {len(cells)} entries for {len(params)} parameters. "
            "Give one for each, or one number for all"
        )
    return sheets.by_parameter(Sheet(cells[None], unlabelled(1), axis), params, name).cells[0]


def _by_own_keys(argument: Argument, params: Parameters) -> list[Argument] | None:
    """The entries, if each parameter's own key finds one. This reads no more of a large table."""
    if isinstance(argument, Table) and set(map(type, argument.keys)) <= {int, str, tuple}:
        argument = dict(zip(argument.keys, argument.entries))
    elif not (isinstance(argument, IndexedComponent) and argument.is_constructed()):
        return None
    try:
        found = [argument[key] for key in params.keys if key in argument]
    except ValueError:  # an entry without a value
        return None
    return found if len(found) == len(params) else None


def _line(argument: Argument, params: Parameters, name: str) -> tuple[Axis, np.ndarray]:
    """The labels and the cells of something with one dimension."""
    if isinstance(argument, IndexedComponent_slice | IndexedComponent):
        argument = _table(argument, params, name)
    if isinstance(argument, Table):
        return Axis(argument.keys), _cells(argument.entries)
    if getattr(argument, "ndim", 1) == 2 and argument.shape[1] == 1:
        argument = argument.iloc[:, 0] if _is_pandas(argument) else argument[:, 0]
    if isinstance(argument, set | frozenset | Sheet) or getattr(argument, "ndim", 1) != 1:
        raise params.error(f"`{name}` is not a vector. Give a list, or a one-dimensional array")
    if _is_pandas(argument):
        return pandas_axis(argument.index), _from_pandas(argument)
    return unlabelled(len(argument)), _cells(argument)


def _sheet(argument: Argument, params: Parameters, name: str) -> Sheet:
    """Something with two dimensions, as it is laid out."""
    if isinstance(argument, Sheet):
        return argument
    if is_single(argument) or isinstance(argument, set | frozenset):
        raise params.error(f"`{name}` is not a table. Give rows with an entry for each parameter")
    if isinstance(argument, IndexedComponent_slice | IndexedComponent):
        argument = _table(argument, params, name)
    if isinstance(argument, Table):
        table = _nested(argument)
        return _of_rows(table.entries, Axis(table.keys), params, name)
    count = argument.shape[0] if sparse.issparse(argument) else len(argument)
    if count * len(params) > limits.ENTRIES:
        limits.require(count * len(params), limits.ENTRIES, "entries", f"`{name}` of {params}")
    if _is_pandas(argument):
        if argument.ndim == 1:
            return Sheet(
                _from_pandas(argument)[:, None], pandas_axis(argument.index), unlabelled(1)
            )
        axes = pandas_axis(argument.index), pandas_axis(argument.columns)
        return Sheet(_from_pandas(argument), *axes)
    argument = argument.toarray() if sparse.issparse(argument) else argument
    if isinstance(argument, np.ndarray) and argument.ndim == 2:
        return Sheet(argument, unlabelled(count), unlabelled(argument.shape[1]))
    return _of_rows(argument, unlabelled(count), params, name)


def _of_rows(rows: Argument, axis: Axis, params: Parameters, name: str) -> Sheet:
    if not len(rows):
        return Sheet(np.zeros((0, len(params))), axis, unlabelled(len(params)))
    if all(map(is_single, rows)):
        return Sheet(_cells(rows)[:, None], axis, unlabelled(1))
    if len(params) > 1 and any(map(is_single, rows)):
        raise params.error(f"`{name}` is not a table. Give a list of rows")
    lines = [_line([row] if is_single(row) else row, params, name) for row in rows]
    columns = lines[0][0]
    orders = [_order_in(columns, labels) for labels, _ in lines]
    if all(order is not None for order in orders):
        return Sheet(
            np.array([line[1][order] for line, order in zip(lines, orders)]), axis, columns
        )
    # Rows of different forms are each matched to the parameters.
    cells = [_entries(row, params, f"{name}[{axis.name(k)}]") for k, row in enumerate(rows)]
    return Sheet(np.array(cells), axis, unlabelled(len(params)))


def _order_in(wanted: Axis, given: Axis) -> list[int] | slice | None:
    if isinstance(wanted.labels, range) or isinstance(given.labels, range):
        return slice(None) if wanted.labels == given.labels else None
    return sheets.same_labels(wanted, given)


def _table(component: Argument, params: Parameters, name: str) -> Table:
    if isinstance(component, IndexedComponent_slice):
        return Table(slices.wildcard_items(component))
    require_constructed(component, params, name)
    # A Param makes its entries at new points of a time grid only when they are asked for.
    indices = component.index_set()
    late = [key for key in dict.fromkeys(params.keys) if key not in component and key in indices]
    try:
        return Table([(key, component[key]) for key in [*component, *late]])
    except ValueError:
        cause = f"'{component.name}' in `{name}` lacks values. Give it one for each parameter"
        raise params.error(cause, NotReady) from None


def _nested(table: Table) -> Table:
    """A mapping from rows to rows, also if it came as one from (row, column) to numbers."""
    rows: dict[object, list[tuple[object, Argument]]] = {}
    for key, entry in zip(table.keys, table.entries):
        if not (isinstance(key, tuple) and is_single(entry)):
            return table
        rows.setdefault(key[0], []).append((key[1] if len(key) == 2 else key[1:], entry))
    return Table([(row, Table(pairs)) for row, pairs in rows.items()])


def _cells(entries: Argument) -> np.ndarray:
    if isinstance(entries, np.ndarray):
        return entries
    if all(isinstance(entry, int | float | np.integer | np.floating) for entry in entries):
        return np.array(entries, dtype=float)
    return objects(entries)


def _grid(rows: list[tuple[object, ...]], width: int) -> np.ndarray:
    return objects(cell for row in rows for cell in row).reshape(len(rows), width)


def _from_pandas(data: Argument) -> np.ndarray:
    cells = data.to_numpy()
    return cells if cells.dtype.kind in "biuf" else data.astype(object).to_numpy()


def _is_pandas(thing: object) -> bool:
    """Whether this is a Series or a DataFrame, found without importing pandas."""
    return hasattr(type(thing), "iloc")
