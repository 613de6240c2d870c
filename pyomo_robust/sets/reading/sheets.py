"""The one reader of labelled data: it finds the parameters on a table's columns, or on its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_robust.sets.reading.labels import (
    Labels,
    counts_from,
    folded,
    is_number,
    locate,
    quoted,
    shown,
)
from pyomo_robust.sets.reading.parameters import Parameters

_SEPARATORS = ";\t|, "
_TOTALS = {("total",), ("totals",), ("sum",), ("grandtotal",)}


@dataclass(frozen=True, eq=False)
class Axis:
    """The labels of the rows or of the columns. `is_default` marks pandas' own 0, 1, 2, …"""

    labels: Labels
    is_default: bool = False

    def name(self, k: int) -> str:
        """One of the labels, for a message."""
        return quoted(self.labels[k])

    def only(self, places: Sequence[int]) -> "Axis":
        """Some of the labels."""
        return Axis([self.labels[k] for k in places], self.is_default)


def unlabelled(count: int) -> Axis:
    """An axis that has only positions."""
    return Axis(range(count), True)


def pandas_axis(labels: Labels) -> Axis:
    """An axis that pandas may have numbered itself."""
    return Axis(list(labels), counts_from(labels, 0))


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table of cells, which may still be numbers, expressions, text or missing."""

    cells: np.ndarray
    rows: Axis
    columns: Axis

    @property
    def transposed(self) -> "Sheet":
        """The rows as columns."""
        return Sheet(self.cells.T, self.columns, self.rows)

    def with_columns(self, places: Sequence[int]) -> "Sheet":
        """These columns, in this order."""
        return Sheet(self.cells[:, places], self.rows, self.columns.only(places))

    def with_rows(self, places: Sequence[int]) -> "Sheet":
        """These rows, in this order."""
        return self.transposed.with_columns(places).transposed

    def place(self, row: int, column: int) -> str:
        """Where a cell is, for a message."""
        return f"row {self.rows.name(row)}, column {self.columns.name(column)}"


def is_missing(cell: object) -> bool:
    """Whether a cell is None, NaN, blank text, or one of pandas' marks for no value."""
    if isinstance(cell, float):
        return cell != cell
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or type(cell).__name__ in ("NAType", "NaTType")


def without_blanks(sheet: Sheet) -> Sheet:
    """The sheet without the empty rows, and empty nameless columns, that a spreadsheet leaves."""
    cells = sheet.cells
    blank = np.vectorize(is_missing, [bool])(cells) if cells.dtype == object else cells != cells
    if not blank.any() or blank.all():
        return sheet
    nameless = [str(label).startswith("Unnamed: ") for label in sheet.columns.labels]
    sheet = sheet.with_columns(np.flatnonzero(~(blank.all(axis=0) & nameless)).tolist())
    empty = blank.all(axis=1)
    return sheet.with_rows(np.flatnonzero(~empty).tolist()) if empty.any() else sheet


def by_parameter(sheet: Sheet, params: Parameters, name: str, may_turn: bool = True) -> Sheet:
    """The sheet with one column for each parameter, in their order."""
    on_columns = _found(sheet.columns, params, name)
    if _is_complete(on_columns, sheet, params):
        _warn_of_totals(sheet, params, name)
        return sheet.with_columns([k for k in on_columns if k is not None])
    fits = sheet.cells.shape[1] == len(params)
    turned = _with_label_column(sheet, params, name).transposed
    if may_turn and not turned.columns.is_default:
        on_rows = _found(turned.columns, params, name, strict=not fits)
        if _is_complete(on_rows, turned, params):
            if not (fits and turned.cells.shape[0] == len(params) and _counts(turned.columns)):
                return turned.with_columns([k for k in on_rows if k is not None])
            params.warn(
                f"the rows of `{name}` are numbered as the parameters are, but each row is read "
                "as one point, with a column for each parameter. Label the columns to say so"
            )
            return sheet
        if not (fits and all(map(is_number, turned.columns.labels))):
            _refuse_partial(on_rows, turned.columns, params, name, on_columns)
    _refuse_partial(on_columns, sheet.columns, params, name)
    if not fits:
        raise params.error(_misfit(sheet, params, name))
    if not sheet.columns.is_default:
        _warn_of_position(sheet, params, name)
    return sheet


def both_ways(sheet: Sheet, params: Parameters, name: str) -> Sheet:
    """The sheet with a row and a column for each parameter. A bare axis follows the other."""
    sheet = _with_label_column(sheet, params, name, is_square=True)
    rows, columns = sheet.rows, sheet.columns
    if len(rows.labels) == len(columns.labels) and rows.is_default != columns.is_default:
        rows = columns = rows if columns.is_default else columns
    elif not (rows.is_default or columns.is_default):
        order = same_labels(columns, rows)
        sheet = sheet if order is None else sheet.with_rows(order)
        rows = sheet.rows
    sheet = by_parameter(replace(sheet, rows=rows, columns=columns), params, name, False)
    return by_parameter(sheet.transposed, params, name, False).transposed


def same_labels(wanted: Axis, given: Axis) -> list[int] | None:
    """Where `given` has each label of `wanted`; None unless they have the same labels."""
    for form in (repr, folded):
        places = {form(label): k for k, label in enumerate(given.labels)}
        order = [places.get(form(label), -1) for label in wanted.labels]
        if sorted(order) == list(range(len(given.labels))):
            return order
    return None


def _found(axis: Axis, params: Parameters, name: str, strict: bool = True) -> list[int | None]:
    nowhere: list[int | None] = [None] * len(params)
    if isinstance(axis.labels, range) or (axis.is_default and not _is_indexed_from_zero(params)):
        return nowhere
    if not strict and len(set(map(folded, axis.labels))) < len(axis.labels):
        return nowhere  # rows may well share a label, as long as they are not the parameters
    return locate(axis.labels, params, name)


def _is_indexed_from_zero(params: Parameters) -> bool:
    component = params.items[0].parent_component()
    return 0 in params.keys or (component.is_indexed() and 0 in component.index_set())


def _is_complete(found: list[int | None], sheet: Sheet, params: Parameters) -> bool:
    """Whether each parameter has a label. Two components on one index may share theirs."""
    if None in found:
        return False
    return len(set(found)) == len(params) or sheet.cells.shape[1] != len(params)


def _counts(axis: Axis) -> bool:
    return counts_from(axis.labels, 0) or counts_from(axis.labels, 1)


def _with_label_column(
    sheet: Sheet, params: Parameters, name: str, is_square: bool = False
) -> Sheet:
    """The sheet with a column as its row labels, if one names the parameters."""
    height, width = sheet.cells.shape
    if not (sheet.rows.is_default and height and width > 1) or isinstance(sheet.rows.labels, range):
        return sheet
    # Numbers label the rows only from the first column, and only if it is one too many.
    fits = width == (height if is_square else len(params))
    for k in range(width if sheet.cells.dtype == object else 1):
        labels = Axis(sheet.cells[:, k].tolist())
        if _is_text(labels.labels):
            is_named = set(_found(labels, params, name, strict=False)) != {None}
            is_meant = (is_square or is_named) and not _misread(sheet, params, name)
        else:
            is_meant = not (k or fits or None in _found(labels, params, name, strict=False))
        if is_meant:
            return replace(sheet.with_columns([j for j in range(width) if j != k]), rows=labels)
    return sheet


def _refuse_partial(
    found: list[int | None],
    axis: Axis,
    params: Parameters,
    name: str,
    other: Sequence[int | None] = (),
) -> None:
    """Labels for only some parameters are a slip, unless the other axis has more of them."""
    lacking = found.count(None)
    if axis.is_default or lacking in (0, len(params)) or (other and other.count(None) <= lacking):
        return
    raise params.error(
        f"`{name}` has labels for some parameters, but none for "
        f"'{params.items[found.index(None)].name}'. Its labels are {shown(axis.labels)}. "
        "Label them all, or pass an array"
    )


def _misfit(sheet: Sheet, params: Parameters, name: str) -> str:
    count = f"one for each of the {len(params)} parameters" if len(params) > 1 else "just one"
    cause = f"`{name}` has the shape {sheet.cells.shape}"
    if not sheet.columns.is_default:
        cause += f", and its labels ({shown(sheet.columns.labels)}) name no parameter"
    return f"{cause}. {_misread(sheet, params, name) or f'Give it columns: {count}'}"


def _warn_of_position(sheet: Sheet, params: Parameters, name: str) -> None:
    if remedy := _misread(sheet, params, name):
        raise params.error(
            f"the labels of `{name}` ({shown(sheet.columns.labels)}) name no parameter. {remedy}"
        )
    remedy = "Label them by the parameters' indices or names, or pass an array"
    if all(isinstance(label, str) and is_number(label) for label in sheet.columns.labels):
        remedy += ". If the file has no header, these were its first row: read it with header=None"
    params.warn(
        f"the labels of `{name}` ({shown(sheet.columns.labels)}) name no parameter, so its "
        f"entries are taken in order. {remedy}"
    )


def _misread(sheet: Sheet, params: Parameters, name: str) -> str:
    """The remedy, if the sheet shows that a file was read with the wrong settings."""
    if sheet.cells.dtype != object:
        return ""
    top = sheet.cells[:20].tolist()
    if any(None not in _found(Axis(row), params, name, False) for row in top if _is_text(row)):
        return "A later row does, so the file has lines above its header. Read it with skiprows="
    lines = [cell for row in top[-1:] for cell in row if isinstance(cell, str)]
    for separator in _SEPARATORS:
        if separator in str(sheet.columns.labels[0]) and any(separator in line for line in lines):
            if len(sheet.columns.labels) == 1 or separator not in ", ":
                return f"Its columns were not split. Read the file with sep={separator!r}"
    if len(sheet.columns.labels) == 1 and not sheet.rows.is_default:
        return "If it came from a file, check sep= and skiprows="
    return ""


def _is_text(row: Labels) -> bool:
    return any(isinstance(cell, str) and not is_number(cell) for cell in row)


def _warn_of_totals(sheet: Sheet, params: Parameters, name: str) -> None:
    if len(sheet.cells) > 1:
        last = [sheet.rows.labels[-1], *sheet.cells[-1]]
        if any(isinstance(cell, str) and folded(cell) in _TOTALS for cell in last):
            params.warn(f"the last row of `{name}` is a total, and is read as data. Drop it")
