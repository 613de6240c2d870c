"""A linear relaxation of a nonconvex program, with a column for each nonlinear operation.

A product with a whole-numbered factor is exact, by that factor's binary digits. So is a function
of a whole number with few values. Any other product gets McCormick's planes, and any other
function its tangents and its chord, on the sides where those are valid.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from math import inf, isfinite, nan

import numpy as np

from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.evaluation.tape import FUNCTIONS, Group, Program, Tape
from pyomo_robust.solver.finite.program import FiniteProgram, rounded_inward
from pyomo_robust.solver.finite.shapes import shapes
from pyomo_robust.solver.integer.linear import Form, MixedIntegerProgram, total

MOST_DIGITS = 10  # binary ones, of a factor
MOST_VALUES = 32  # of a function's argument
FIRST_TANGENTS = 7
LARGEST = 1e7  # a larger bound would spoil the linear program, and counts as none


@dataclass(frozen=True, eq=False)
class _Curve:
    """value = f(argument), where sign · f is convex."""

    value: Form
    argument: Form
    function: Functions
    sign: float


class Envelopes:
    """Adds to a linear program whose first columns are the variables of the nonlinear one."""

    def __init__(self, program: FiniteProgram, linear: MixedIntegerProgram) -> None:
        self.linear, self.curves = linear, list[_Curve]()
        self._whole = _whole_columns(program)
        for k in self._whole:
            linear.lower[k], linear.upper[k] = map(
                float, rounded_inward(linear.lower[k], linear.upper[k], True)
            )
        self._definitions: dict[int, Callable[[list[float]], float]] = {}
        self._digits, self._times = cache(self._new_digits), cache(self._new_product)
        self._applied, self._values = cache(self._new_function), cache(self._new_values)
        rules, terms = self._rules(), [list[Form]() for _ in range(program.program.size)]
        leaves = [
            Form({}, value) if k < 0 else Form({k: 1.0})
            for k, value in zip(program.columns.tolist(), program.values.tolist())
        ]
        for group in program.program.groups:
            for row, slots in zip(group.rows, group.slots):
                if program.degrees[row] > 1:
                    terms[row].append(group.tape.run([leaves[slot] for slot in slots], rules))
        self.outputs = {row: total(own) for row, own in enumerate(terms) if own}

    def add_tangents(self, x: np.ndarray) -> None:
        """Of each curve, where these values of the variables put its argument."""
        columns = x.tolist() + [nan] * (len(self.linear.lower) - len(x))
        for k, definition in self._definitions.items():
            columns[k] = definition(columns)
        for curve in self.curves:
            self._add_tangent(curve, curve.argument.at(columns))

    def _rules(self) -> dict[str, Callable[..., Form]]:
        apply = self._apply

        def power(base: Form, exponent: Form) -> Form:
            if not exponent.factors:
                return apply("powc", base, exponent.constant)
            return apply("exp", self._product(exponent, apply("log", base)))

        return {
            **{name: partial(apply, name) for name in (*FUNCTIONS, "abs", "powc")},
            "add": lambda *terms: total(list(terms)),
            "sub": lambda a, b: a - b,
            "neg": lambda a: a * -1.0,
            "mul": self._product,
            "div": lambda a, b: self._product(a, apply("powc", b, -1.0)),
            "pow": power,
            "external": lambda *_: self._define(-inf, inf, lambda _: nan),
        }

    def _define(self, low: float, high: float, value: Callable[[list[float]], float]) -> Form:
        self._definitions[len(self.linear.lower)] = value
        return self.linear.column(
            low if abs(low) <= LARGEST else -inf, high if abs(high) <= LARGEST else inf
        )

    def _range(self, form: Form) -> tuple[float, float]:
        low, high = self.linear.range(form)
        return low if low >= -LARGEST else -inf, high if high <= LARGEST else inf

    def _count(self, form: Form) -> float:
        """The number of values that a form can take, if it is one whole-numbered column."""
        if len(form.factors) != 1 or (k := next(iter(form.factors))) not in self._whole:
            return inf
        return self.linear.upper[k] - self.linear.lower[k] + 1

    def _product(self, a: Form, b: Form) -> Form:
        if not (a.factors and b.factors):
            return b * a.constant if b.factors else a * b.constant
        if a == b:
            return self._apply("powc", a, 2.0)
        for one, other in sorted([(a, b), (b, a)], key=lambda pair: self._count(pair[0])):
            columns = [Form({k: 1.0}) for k in one.factors]
            if all(self._count(column) <= 2**MOST_DIGITS for column in columns):
                parts = [self._exact(c, other) * f for c, f in zip(columns, one.factors.values())]
                return total([other * one.constant, *parts])
        return self._times(a, b)

    def _exact(self, whole: Form, other: Form) -> Form:
        """The product of a whole-numbered column and a form."""
        value, least = self._times(whole, other), self.linear.range(whole)[0]
        if self._count(whole) > 2:
            parts = [
                self._times(digit, other) * 2.0**k for k, digit in enumerate(self._digits(whole))
            ]
            self.linear.require(total([other * least, *parts]) - value, is_equality=True)
        return value

    def _new_digits(self, whole: Form) -> list[Form]:
        count = int(self._count(whole) - 1).bit_length()
        digits = [self.linear.column(0.0, 1.0, True) for _ in range(count)]
        number = total([digit * 2.0**k for k, digit in enumerate(digits)])
        self.linear.require(number + self.linear.range(whole)[0] - whole, is_equality=True)
        return digits

    def _new_product(self, a: Form, b: Form) -> Form:
        ends = self._range(a), self._range(b)
        corners = [x * y if x and y else 0.0 for x in ends[0] for y in ends[1]]
        value = self._define(min(corners), max(corners), lambda at: a.at(at) * b.at(at))
        for i, x in enumerate(ends[0]):
            for j, y in enumerate(ends[1]):
                if isfinite(x + y):
                    self.linear.require((b * x + a * y - x * y - value) * (1 if i == j else -1))
        return value

    def _apply(self, name: str, argument: Form, exponent: float | None = None) -> Form:
        if not argument.factors:
            return Form({}, _at(_function(name, exponent), argument.constant))
        return argument if exponent == 1 else self._applied(name, argument, exponent)

    def _new_function(self, name: str, argument: Form, exponent: float | None) -> Form:
        function, (low, high) = _function(name, exponent), self._range(argument)
        shape = shapes(function.program, np.array([low]), np.array([high]), np.zeros(1, dtype=int))
        value = self._define(shape.low[0], shape.high[0], lambda at: _at(function, argument.at(at)))
        if self._count(argument) <= MOST_VALUES:
            ((k, factor),) = argument.factors.items()
            cases = self._values(k)
            heights = [_at(function, argument.constant + factor * n) for n in cases]
            table = total([case * height for case, height in zip(cases.values(), heights)])
            self.linear.require(table - value, is_equality=True)
        for sign in [1.0] * int(shape.is_convex[0]) + [-1.0] * int(shape.is_concave[0]):
            self.curves.append(curve := _Curve(value, argument, function, sign))
            is_bounded = isfinite(high - low)
            for u in (
                np.linspace(low, high, FIRST_TANGENTS) if is_bounded else [np.clip(1, low, high)]
            ):
                self._add_tangent(curve, float(u))
            if is_bounded and low < high:
                first, last = _at(function, low), _at(function, high)
                if abs(first) + abs(last) <= LARGEST:
                    chord = (argument - low) * ((last - first) / (high - low)) + first
                    self.linear.require((value - chord) * sign)
        return value

    def _new_values(self, k: int) -> dict[float, Form]:
        """For each value of a whole-numbered column, a binary that is 1 just there."""
        numbers = np.arange(self.linear.lower[k], self.linear.upper[k] + 1).tolist()
        cases = {number: self.linear.column(0.0, 1.0, True) for number in numbers}
        self.linear.require(total(list(cases.values())) - 1.0, is_equality=True)
        self.linear.require(total([c * n for n, c in cases.items()]) - Form({k: 1.0}), True)
        return cases

    def _add_tangent(self, curve: _Curve, u: float) -> None:
        u = float(np.clip(u, *self._range(curve.argument)))
        height, slope = _at(curve.function, u), float(curve.function.jacobian(np.array([u])).sum())
        if abs(slope) + abs(height) <= LARGEST:
            self.linear.require(((curve.argument - u) * slope + height - curve.value) * curve.sign)


def _whole_columns(program: FiniteProgram) -> set[int]:
    """The integers, and the variables that a linear equality makes a whole multiple of them."""
    rows, slopes, constants = program.linear
    whole = set(np.flatnonzero(program.is_integer).tolist())
    for k in np.flatnonzero(program.is_equality[rows]):
        own = slice(slopes.indptr[k], slopes.indptr[k + 1])
        factors = dict(zip(slopes.indices[own].tolist(), slopes.data[own]))
        if len(rest := factors.keys() - whole) == 1:
            numbers = np.array([constants[k], *factors.values()]) / factors[min(rest)]
            whole |= rest if (numbers % 1 == 0).all() else set()
    return whole


@cache
def _function(name: str, exponent: float | None) -> Functions:
    tape, zero = Tape((True,), ((name, (0,), exponent),)), np.zeros(1, dtype=int)
    return Functions(Program((Group(tape, zero[None], zero),), 1))


def _at(function: Functions, u: float) -> float:
    return float(function(np.array([u], dtype=float))[0])
