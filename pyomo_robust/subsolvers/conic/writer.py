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

from pyomo_robust.status import time_left
from pyomo_robust.subsolvers.conic.program import ONE, ConicProgram, Kind


@dataclass(frozen=True)
class Written:
    """What stands for each column; and for each row its constraint, or its body if it is free."""

    columns: list[NumericValue]
    rows: list[NumericValue]


def write(
    program: ConicProgram,
    block: BlockData,
    given: Mapping[int, NumericValue] | None = None,
    first: Mapping[str, int] | None = None,
) -> Written:
    """Fill a `Var` or a `Constraint` for each name. Columns in `given` are those expressions.

    The block has the components in `first` already, whose elements are numbered from there. Others
    are added to it, and numbered from 0.
    """
    first = first or {}
    columns: list[NumericValue] = [1.0, *[None] * (program.width - 1)]
    for column, expr in (given or {}).items():
        columns[column] = expr
    for name, batch in _by_name(program.column_names).items():
        if new := [column for column in batch if columns[column] is None]:
            if name not in first:
                block.add_component(name, Var(range(len(new))))
            component = block.component(name)
            for k, column in enumerate(new, first.get(name, 0)):
                columns[column] = component[k]
            _restrict([columns[column] for column in new], program, new)

    terms, kinds = program.terms, program.kinds.tolist()
    ends = np.searchsorted(terms.row, np.arange(program.height + 1)).tolist()
    table = list(zip(terms.first.tolist(), terms.second.tolist(), terms.factor.tolist()))
    rows: list[NumericValue] = [None] * program.height
    for name, batch in _by_name(program.row_names).items():
        for row in batch:
            time_left()
            rows[row] = _row(kinds[row], table[ends[row] : ends[row + 1]], columns)
        if bound := [row for row in batch if kinds[row] != Kind.FREE]:
            if name not in first:
                block.add_component(name, Constraint(range(len(bound))))
            constraints = block.component(name)
            for k, row in enumerate(bound, first.get(name, 0)):
                rows[row] = constraints.add(k, rows[row])
    return Written(columns, rows)


def _by_name(batches: list[tuple[str, np.ndarray]]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = defaultdict(list)
    for name, batch in batches:
        found[name] += batch.tolist()
    return found


def _restrict(variables: list[VarData], program: ConicProgram, columns: list[int]) -> None:
    """Give the variables of these columns their bounds and domains."""
    for position in np.flatnonzero(np.isfinite(program.lower[columns])).tolist():
        variables[position].lower = float(program.lower[columns[position]])
    for position in np.flatnonzero(np.isfinite(program.upper[columns])).tolist():
        variables[position].upper = float(program.upper[columns[position]])
    for position in np.flatnonzero(program.integer[columns]).tolist():
        variables[position].domain = Integers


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
    body = _sum(terms, columns) if terms else LinearExpression([])
    return body == bound if kind == Kind.EQUALITY else body <= bound


def _sum(terms: list[tuple[int, int, float]], columns: list[NumericValue]) -> NumericValue:
    """The linear terms, and then the products."""
    linear = [(c, columns[i]) for i, j, c in terms if j == ONE]
    if linear and all(column.__class__ is VarData for _, column in linear):
        total = LinearExpression(list(map(MonomialTermExpression, linear)))
    else:
        total = quicksum(c * column for c, column in linear)
    if len(linear) == len(terms):
        return total
    return total + quicksum(
        c * columns[i] ** 2 if i == j else c * columns[i] * columns[j]
        for i, j, c in terms
        if j != ONE
    )
