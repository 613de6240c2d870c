"""Turn a `Program` back into Pyomo expressions, with other leaves, and differentiate it."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyomo.core.expr as EXPR
from pyomo.core.util import quicksum

from pyomo_robust.evaluation.tape import FUNCTIONS, Program, Tape

Gradient = dict[int, Any]


class Undefined(ArithmeticError):
    """A part of output `row` has only numbers in it, and no value."""

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row


def is_number(expr: Any) -> bool:
    """Whether this is a plain number."""
    return isinstance(expr, float | int)


def total(terms: Sequence[Any]) -> Any:
    """The sum, with its numbers added up."""
    number = sum(term for term in terms if is_number(term))
    rest = [term for term in terms if not is_number(term)]
    if number or not rest:
        rest.append(number)
    return rest[0] if len(rest) == 1 else quicksum(rest)


def times(a: Any, b: Any) -> Any:
    """The product, without factors of 1, and 0 if either is."""
    if is_number(b):
        a, b = b, a
    if is_number(a) and a in (0, 1, -1):
        return 0 if a == 0 else (b if a == 1 else -b)
    return a * b


def negated(expr: Any) -> Any:
    """−expr, term by term, so that two minus signs cancel in print."""
    terms = expr.args if isinstance(expr, EXPR.SumExpression) else [expr]
    return total([t.arg(0) if isinstance(t, EXPR.NegationExpression) else -t for t in terms])


def _over(a: Any, b: Any) -> Any:
    return times(a, 1 / b) if is_number(b) else (0 if is_number(a) and a == 0 else a / b)


def _power(base: Any, exponent: Any) -> Any:
    if not is_number(exponent):
        return base**exponent
    if is_number(base):
        return math.pow(base, exponent)
    if exponent in (0, 1):
        return base if exponent else 1
    return base ** (int(exponent) if exponent % 1 == 0 else exponent)


_RULES: dict[str, Callable[..., Any]] = {
    **{name: getattr(EXPR, name) for name in FUNCTIONS},
    "add": lambda *terms: total(terms),
    "sub": lambda a, b: total([a, -b]),
    "mul": times,
    "div": _over,
    "neg": lambda a: -a,
    "abs": abs,
    "pow": _power,
    "powc": _power,
}

# The derivative of f(a), from a and f.
_SLOPES: dict[str, Callable[[Any, Any], Any]] = {
    "neg": lambda a, f: -1,
    "abs": lambda a, f: a / f,
    "exp": lambda a, f: f,
    "log": lambda a, f: 1 / a,
    "log10": lambda a, f: 1 / (math.log(10) * a),
    "sqrt": lambda a, f: 0.5 / f,
    "sin": lambda a, f: EXPR.cos(a),
    "cos": lambda a, f: -EXPR.sin(a),
    "tan": lambda a, f: 1 + f**2,
    "asin": lambda a, f: 1 / EXPR.sqrt(1 - a**2),
    "acos": lambda a, f: -1 / EXPR.sqrt(1 - a**2),
    "atan": lambda a, f: 1 / (1 + a**2),
    "sinh": lambda a, f: EXPR.cosh(a),
    "cosh": lambda a, f: EXPR.sinh(a),
    "tanh": lambda a, f: 1 - f**2,
    "asinh": lambda a, f: 1 / EXPR.sqrt(a**2 + 1),
    "acosh": lambda a, f: 1 / EXPR.sqrt(a**2 - 1),
    "atanh": lambda a, f: 1 / (1 - a**2),
}


def expressions(program: Program, leaves: Sequence[Any]) -> list[Any]:
    """The outputs, with `leaves[k]` in slot k."""
    terms: list[list[Any]] = [[] for _ in range(program.size)]
    for tape, row, slots in _uses(program):
        try:
            terms[row].append(tape.run([leaves[slot] for slot in slots], _RULES))
        except (ArithmeticError, ValueError):
            raise Undefined(row) from None
    return [total(each) for each in terms]


def gradients(program: Program, leaves: Sequence[Any], by: np.ndarray) -> list[Gradient]:
    """For each output, its derivatives by those of the slots `by` that it reads."""
    wanted = set(by.tolist())
    terms: list[dict[int, list[Any]]] = [{} for _ in range(program.size)]
    for tape, row, slots in _uses(program):
        if wanted.isdisjoint(slots):
            continue
        try:
            found = _backwards(tape, [leaves[s] for s in slots], [s in wanted for s in slots])
        except (ArithmeticError, ValueError):
            raise Undefined(row) from None
        for slot, parts in zip(slots, found):
            if parts:
                terms[row].setdefault(slot, []).extend(parts)
    return [{slot: total(parts) for slot, parts in each.items()} for each in terms]


def _uses(program: Program) -> Iterator[tuple[Tape, int, list[int]]]:
    for group in program.groups:
        for row, slots in zip(group.rows.tolist(), group.slots.tolist()):
            yield group.tape, row, slots


def _backwards(tape: Tape, nodes: list[Any], moves: list[bool]) -> list[list[Any]]:
    """Reverse-mode differentiation: for each node, the terms of the result's derivative by it."""
    first = len(nodes)
    steps = []
    for name, arguments, constant in tape.operations:
        values = [nodes[k] for k in arguments] + ([] if constant is None else [constant])
        steps.append((name, arguments, values))
        nodes.append(_RULES[name](*values))
        moves.append(any(moves[k] for k in arguments))
    terms: list[list[Any]] = [[] for _ in nodes]
    terms[-1].append(1)
    for node in reversed(range(first, len(nodes))):
        name, arguments, values = steps[node - first]
        weight = total(terms[node])
        if is_number(weight) and weight == 0:
            continue
        for position, k in enumerate(arguments):
            if moves[k]:
                terms[k].append(times(weight, _partial(name, position, values, nodes[node])))
    return terms


def _partial(name: str, position: int, values: list[Any], result: Any) -> Any:
    if name in _SLOPES:
        return _SLOPES[name](values[0], result)
    if name in ("add", "sub"):
        return -1 if name == "sub" and position else 1
    a, b = values
    if name == "mul":
        return a if position else b
    if name == "div":
        return -_over(result, b) if position else _over(1, b)
    return times(result, EXPR.log(a)) if position else times(b, _power(a, b - 1))
