"""Turn a `Program` back into Pyomo expressions, with other leaves, and differentiate it."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import numpy as np
import pyomo.core.expr as EXPR
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.var import VarData
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.util import quicksum

from pyomo_robust.errors import RobustModelError
from pyomo_robust.evaluation.tape import FUNCTIONS, Program, Tape
from pyomo_robust.evaluation.walker import Walker
from pyomo_robust.modeling.annotations import Expr

Gradient = dict[int, Expr]


class UndefinedRow(ArithmeticError):
    """A part of output `row` has only numbers in it, and no value."""

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row


def is_number(expr: Expr) -> bool:
    """Whether this is a plain number."""
    return isinstance(expr, float | int)


def total(terms: Sequence[Expr]) -> Expr:
    """The sum, with its numbers added up."""
    number = sum(term for term in terms if is_number(term))
    rest = [term for term in terms if not is_number(term)]
    if number or not rest:
        rest.append(number)
    return rest[0] if len(rest) == 1 else quicksum(rest)


def times(a: Expr, b: Expr) -> Expr:
    """The product, without factors of 1, and 0 if either is."""
    if is_number(b):
        a, b = b, a
    if is_number(a) and a in (0, 1, -1):
        return 0 if a == 0 else (b if a == 1 else -b)
    return a * b


def negated(expr: Expr) -> Expr:
    """−expr, term by term, so that two minus signs cancel in print."""
    terms = expr.args if isinstance(expr, EXPR.SumExpression) else [expr]
    return total([t.arg(0) if isinstance(t, EXPR.NegationExpression) else -t for t in terms])


def _over(a: Expr, b: Expr) -> Expr:
    return times(a, 1 / b) if is_number(b) else (0 if is_number(a) and a == 0 else a / b)


def _power(base: Expr, exponent: Expr) -> Expr:
    if not is_number(exponent):
        return base**exponent
    if is_number(base):
        return math.pow(base, exponent)
    if exponent in (0, 1):
        return base if exponent else 1
    return base ** (int(exponent) if exponent % 1 == 0 else exponent)


_RULES: dict[str, Callable[..., Expr]] = {
    **{name: getattr(EXPR, name) for name in FUNCTIONS},
    "add": lambda *terms: total(terms),
    "sub": lambda a, b: total([a, -b]),
    "external": lambda *arguments: arguments[-1].expression(arguments[:-1]),
    "mul": times,
    "div": _over,
    "neg": lambda a: -a,
    "abs": abs,
    "pow": _power,
    "powc": _power,
}

# Pyomo's `differentiate` has no rule for the hyperbolic functions. Its rule for abs divides last,
# which leaves the slope of w·|w| undefined at 0.
_OWN_SLOPES: dict[str, Callable[[Expr], Expr]] = {
    "abs": lambda a: a / abs(a),
    "sinh": EXPR.cosh,
    "cosh": EXPR.sinh,
    "tanh": lambda a: 1 - EXPR.tanh(a) ** 2,
    "asinh": lambda a: 1 / EXPR.sqrt(a**2 + 1),
    "acosh": lambda a: 1 / EXPR.sqrt(a**2 - 1),
    "atanh": lambda a: 1 / (1 - a**2),
}


def _or_nan(name: str, *arguments: Expr) -> Expr:
    """An operation's result, or NaN. A factor of 0 still gives 0, as the slope of w·|w| needs."""
    numbers = [each for each in arguments if is_number(each)]
    if any(map(math.isnan, numbers)):
        return 0 if name == "mul" and 0 in numbers else math.nan
    try:
        return _RULES[name](*arguments)
    except (ArithmeticError, ValueError):
        return math.nan


_SLOPE_RULES: dict[str, Callable[..., Expr]] = {name: partial(_or_nan, name) for name in _RULES}


def expressions(
    program: Program, leaves: Sequence[Expr], rules: dict[str, Callable[..., Expr]] = _RULES
) -> list[Expr]:
    """The outputs, with `leaves[k]` in slot k."""
    terms: list[list[Expr]] = [[] for _ in range(program.size)]
    for tape, row, slots in _uses(program):
        try:
            terms[row].append(term := tape.run([leaves[slot] for slot in slots], rules))
        except (ArithmeticError, ValueError):
            raise UndefinedRow(row) from None
        if is_number(term) and math.isnan(term):
            raise UndefinedRow(row)
    return [total(each) for each in terms]


def gradients(program: Program, leaves: Sequence[Expr], by: np.ndarray) -> list[Gradient]:
    """For each output, its derivatives by those of the slots `by` that it reads."""
    wanted = set(by.tolist())
    terms: list[dict[int, list[Expr]]] = [{} for _ in range(program.size)]
    derived = cache(_derivatives)
    for tape, row, slots in _uses(program):
        if not (moving := tuple(k for k, slot in enumerate(slots) if slot in wanted)):
            continue
        if tape.uses("external"):
            name = next(f.name for kind, _, f in tape.operations if kind == "external")
            raise RobustModelError(
                f"The derivative of the external function '{name}' is no Pyomo expression. Solve "
                "the model with SolverFactory('scbp') instead."
            )
        slopes, numbers = derived(tape, moving)
        try:
            found = expressions(slopes, [*(leaves[slot] for slot in slots), *numbers], _SLOPE_RULES)
        except UndefinedRow:
            raise UndefinedRow(row) from None
        for k, slope in zip(moving, found):
            terms[row].setdefault(slots[k], []).append(slope)
    return [{slot: total(parts) for slot, parts in each.items()} for each in terms]


def _uses(program: Program) -> Iterator[tuple[Tape, int, list[int]]]:
    for group in program.groups:
        for row, slots in zip(group.rows.tolist(), group.slots.tolist()):
            yield group.tape, row, slots


def _derivatives(tape: Tape, by: tuple[int, ...]) -> tuple[Program, list[float]]:
    """A tape's derivatives by some inputs. They read its inputs, and after those these numbers."""
    inputs = [VarData() for _ in tape.active]
    disguised: list[tuple[ExpressionData, Expr]] = []

    def disguise(name: str, a: Expr) -> ExpressionData:
        # Pyomo is shown slope · a, which has the same derivative, and then both get their meaning.
        slope = ExpressionData(0.0)
        value = ExpressionData(EXPR.ProductExpression((slope, a)))
        disguised.extend([(slope, _OWN_SLOPES[name](a)), (value, _RULES[name](a))])
        return value

    rules = _RULES | {name: partial(disguise, name) for name in _OWN_SLOPES}
    slopes = differentiate(
        tape.run(inputs, rules), wrt_list=[inputs[k] for k in by], mode=Modes.reverse_symbolic
    )
    for named, meaning in disguised:
        named.set_value(meaning)
    walker = Walker(inputs)
    program = walker.compile([(slope, 0) for slope in slopes])
    return program, walker.leaves[len(inputs) :]
