"""Write a `ConicProgram` as Pyomo components."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from pyomo.core.base import Constraint, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.set import Integers
from pyomo.core.base.var import VarData
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.util import quicksum

from pyomo_robust.counterpart.conic import ONE, ConicProgram, Kind
from pyomo_robust.status import time_left


@dataclass(frozen=True)
class Written:
    """What stands for each column; and for each row its constraint, or its body if it is free."""

    columns: list[NumericValue]
    rows: list[NumericValue]


def write(
    program: ConicProgram, block: BlockData, given: Mapping[int, NumericValue] | None = None
) -> Written:
    """Add a `Var` and a `Constraint` for each name. Columns in `given` are those expressions."""
    columns: list[NumericValue] = [1.0, *[None] * (program.width - 1)]
    for column, expr in (given or {}).items():
        columns[column] = expr
    for name, batch in _by_name(program.column_names).items():
        if new := [column for column in batch if columns[column] is None]:
            for column, variable in zip(new, _variables(program, new, block, name)):
                columns[column] = variable

    terms, kinds = program.terms, program.kinds.tolist()
    ends = np.searchsorted(terms.row, np.arange(program.height + 1)).tolist()
    table = list(zip(terms.first.tolist(), terms.second.tolist(), terms.factor.tolist()))
    rows: list[NumericValue] = [None] * program.height
    for name, batch in _by_name(program.row_names).items():
        for row in batch:
            time_left()
            rows[row] = _row(kinds[row], table[ends[row] : ends[row + 1]], columns)
        if bound := [row for row in batch if kinds[row] != Kind.FREE]:
            block.add_component(name, constraints := Constraint(range(len(bound))))
            for k, row in enumerate(bound):
                rows[row] = constraints.add(k, rows[row])
    return Written(columns, rows)


def _by_name(batches: list[tuple[str, np.ndarray]]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = defaultdict(list)
    for name, batch in batches:
        found[name] += batch.tolist()
    return found


def _variables(
    program: ConicProgram, columns: list[int], block: BlockData, name: str
) -> list[VarData]:
    block.add_component(name, component := Var(range(len(columns))))
    variables = list(component.values())
    for position in np.flatnonzero(np.isfinite(program.lower[columns])).tolist():
        variables[position].lower = float(program.lower[columns[position]])
    for position in np.flatnonzero(np.isfinite(program.upper[columns])).tolist():
        variables[position].upper = float(program.upper[columns[position]])
    for position in np.flatnonzero(program.integer[columns]).tolist():
        variables[position].domain = Integers
    return variables


def _row(
    kind: int, terms: list[tuple[int, int, float]], columns: list[NumericValue]
) -> NumericValue:
    if kind == Kind.CONE:
        squares = _sum([term for term in terms if term[2] > 0], columns)
        return squares <= _sum([(i, j, -c) for i, j, c in terms if c < 0], columns)
    if kind == Kind.FREE:
        return _sum(terms, columns)
    bound = 0.0
    if terms and terms[0][0] == ONE:
        bound, terms = -terms[0][2], terms[1:]
    body = _sum(terms, columns)
    return body == bound if kind == Kind.EQUALITY else body <= bound


def _sum(terms: list[tuple[int, int, float]], columns: list[NumericValue]) -> NumericValue:
    if terms and all(j == ONE and columns[i].__class__ is VarData for i, j, _ in terms):
        return LinearExpression([MonomialTermExpression((c, columns[i])) for i, _, c in terms])
    return quicksum(
        c * columns[i]
        if j == ONE
        else (c * columns[i] ** 2 if i == j else c * columns[i] * columns[j])
        for i, j, c in terms
    )
