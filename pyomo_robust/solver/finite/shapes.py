"""The range and the curvature of expressions, by the rules of composition.

A flag that is set is certain. One that is not set says nothing. Functions count as convex on their
own domains, as in `-log(x)`. The ranges are not rounded outward, so no proof may rest on them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from pyomo_robust.evaluation.tape import Program

Mask = np.ndarray | bool


@dataclass(frozen=True)
class Shape:
    """Arrays with one entry for each use of a tape. `is_constant`: it reads no variable."""

    low: np.ndarray
    high: np.ndarray
    is_convex: np.ndarray
    is_concave: np.ndarray
    is_constant: np.ndarray

    @property
    def is_affine(self) -> np.ndarray:
        return self.is_convex & self.is_concave


def _shape(
    low: np.ndarray, high: np.ndarray, convex: Mask, concave: Mask, constant: np.ndarray
) -> Shape:
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    return Shape(low, high, constant | convex, constant | concave, constant)


def _composed(
    a: Shape, ends: tuple[np.ndarray, np.ndarray], convex: Mask, concave: Mask, way: np.ndarray
) -> Shape:
    """f(a), where f has these ends and curvature on a's range. It rises where `way` is 1."""
    rises, falls = way > 0, way < 0
    return _shape(
        *ends,
        convex & (a.is_affine | rises & a.is_convex | falls & a.is_concave),
        concave & (a.is_affine | rises & a.is_concave | falls & a.is_convex),
        a.is_constant,
    )


def _add(a: Shape, b: Shape) -> Shape:
    flags = (a.is_convex & b.is_convex, a.is_concave & b.is_concave, a.is_constant & b.is_constant)
    return _shape(a.low + b.low, a.high + b.high, *flags)


def _negative(a: Shape) -> Shape:
    return Shape(-a.high, -a.low, a.is_concave, a.is_convex, a.is_constant)


def _sign(a: Shape) -> np.ndarray:
    return np.where(a.low >= 0, 1, np.where(a.high <= 0, -1, 0))


def _product(a: Shape, b: Shape) -> Shape:
    if a is b:
        return _power(a, 2.0)
    corners = np.array([x * y for x in (a.low, a.high) for y in (b.low, b.high)])
    corners[np.isnan(corners)] = 0.0  # 0 · ∞, where the ∞ is never reached
    ends = corners.min(axis=0), corners.max(axis=0)
    one = _composed(a, ends, b.is_constant, b.is_constant, _sign(b))
    other = _composed(b, ends, a.is_constant, a.is_constant, _sign(a))
    convex = b.is_constant & one.is_convex | a.is_constant & other.is_convex
    concave = b.is_constant & one.is_concave | a.is_constant & other.is_concave
    return _shape(*ends, convex, concave, a.is_constant & b.is_constant)


def _even(function: np.ufunc) -> Callable[[Shape], Shape]:
    """The rule of a convex function that is symmetric about 0."""

    def rule(a: Shape) -> Shape:
        least, most = np.clip(0.0, a.low, a.high), np.maximum(-a.low, a.high)
        return _composed(a, (function(least), function(most)), True, False, _sign(a))

    return rule


def _power(a: Shape, exponent: float | np.ndarray) -> Shape:
    p = np.broadcast_to(exponent, a.low.shape)
    whole, even, sign = p % 1 == 0, p % 2 == 0, _sign(a)
    side = np.where(whole, sign, 1)  # a root is defined for a base ≥ 0 only
    least = np.where(whole, np.abs(np.clip(0.0, a.low, a.high)), np.maximum(a.low, 0.0) + 0.0)
    most = np.where(whole, np.maximum(-a.low, a.high), a.high) + 0.0
    small, large = np.sort([least**p, most**p], axis=0)
    is_signed = whole & ~even & (side <= 0)
    low = np.where(is_signed, np.where(p > 0, a.low**p, -large), small)
    high = np.where(is_signed, np.where(p > 0, a.high**p, np.where(side, -small, large)), large)
    outward = (p >= 1) | (p <= 0)
    convex = outward & (side > 0) | even & ((p > 0) | (side < 0)) | (p == 1)
    concave = ~outward | whole & ~even & (side < 0) | (p == 1)
    way = np.sign(p) * np.where(even, side, (p > 0) | (side != 0))
    way = np.where(~whole & (p > 1) & (sign <= 0), 0, way)  # its domain might not be convex
    return _composed(a, (low, high), convex, concave, way)


def _rising(function: np.ufunc, convex: bool, start: float = -np.inf) -> Callable[[Shape], Shape]:
    """The rule of a function that rises from `start` on, and is convex or else concave."""

    def rule(a: Shape) -> Shape:
        ends = function(np.maximum(a.low, start)), function(a.high)
        return _composed(a, ends, convex, not convex, np.ones(1))

    return rule


def _sigmoid(function: np.ufunc, steepens: bool) -> Callable[[Shape], Shape]:
    """The rule of an odd function that rises, and is convex on one side of 0."""

    def rule(a: Shape) -> Shape:
        bend = _sign(a) * (1 if steepens else -1)
        return _composed(a, (function(a.low), function(a.high)), bend > 0, bend < 0, np.ones(1))

    return rule


def _within(limit: float) -> Callable[..., Shape]:
    """The rule of a function of which only the largest size is known."""

    def rule(*arguments: Shape) -> Shape:
        constant = reduce(np.logical_and, (each.is_constant for each in arguments))
        high = np.full(constant.shape, limit)
        return _shape(-high, high, False, False, constant)

    return rule


_exp, _log = _rising(np.exp, True), _rising(np.log, False, 0.0)


def _general_power(a: Shape, b: Shape) -> Shape:
    is_number = b.is_constant & (b.low == b.high)
    fixed = _power(a, np.where(is_number, b.low, 1.0))
    positive, unknown = _exp(_product(_log(a), b)), _within(np.inf)(a, b)
    choices = zip(vars(fixed).values(), vars(positive).values(), vars(unknown).values())
    return Shape(*(np.where(is_number, x, np.where(a.low > 0, y, z)) for x, y, z in choices))


class _Rules(dict[str, Callable[..., Shape]]):
    def __missing__(self, name: str) -> Callable[..., Shape]:
        return lambda *given: _within(np.inf)(*(a for a in given if isinstance(a, Shape)))


_RULES = _Rules(
    add=lambda *terms: reduce(_add, terms),
    sub=lambda a, b: _add(a, _negative(b)),
    neg=_negative,
    mul=_product,
    div=lambda a, b: _product(a, _power(b, -1.0)),
    powc=_power,
    pow=_general_power,
    exp=_exp,
    log=_log,
    log10=_rising(np.log10, False, 0.0),
    sqrt=_rising(np.sqrt, False, 0.0),
    abs=_even(np.abs),
    cosh=_even(np.cosh),
    sinh=_sigmoid(np.sinh, True),
    asinh=_sigmoid(np.arcsinh, False),
    tanh=_sigmoid(np.tanh, False),
    atan=_sigmoid(np.arctan, False),
    sin=_within(1.0),
    cos=_within(1.0),
)


def shapes(program: Program, low: np.ndarray, high: np.ndarray, variables: np.ndarray) -> Shape:
    """Each output's shape in the slots `variables`, with all slots between `low` and `high`."""
    is_constant = np.ones(len(low), dtype=bool)
    is_constant[variables] = False
    total = Shape(*np.zeros((2, program.size)), *np.ones((3, program.size), dtype=bool))
    with np.errstate(all="ignore"):
        for group in program.groups:
            inputs = [_shape(low[k], high[k], True, True, is_constant[k]) for k in group.slots.T]
            term = group.tape.run(inputs, _RULES)
            for name, part in vars(total).items():
                join = np.logical_and if part.dtype == bool else np.add
                join.at(part, group.rows, getattr(term, name))
    return _shape(total.low, total.high, total.is_convex, total.is_concave, total.is_constant)


def are_defined(program: Program, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A mask of the outputs that certainly have a value wherever the slots are in their ranges."""
    defined = np.ones(program.size, dtype=bool)

    def checked(name: str, rows: np.ndarray, *arguments: Shape) -> Shape:
        defined[rows[~(_is_in_domain(name, *arguments) & np.ones(len(rows), dtype=bool))]] = False
        return _RULES[name](*arguments)

    with np.errstate(all="ignore"):
        for group in program.groups:
            rules = {name: partial(checked, name, group.rows) for name, *_ in group.tape.operations}
            varies = np.zeros(len(group.rows), dtype=bool)
            group.tape.run(
                [_shape(low[k], high[k], True, True, varies) for k in group.slots.T], rules
            )
    return defined


def _is_in_domain(name: str, a: Shape, *others: Shape | float) -> Mask:
    b = others[0] if others else 0.0
    if name == "div" and isinstance(b, Shape):
        return (b.low > 0) | (b.high < 0)
    if name in ("pow", "powc"):
        least, most = (b.low, b.high) if isinstance(b, Shape) else (b, b)
        is_whole = (least == most) & (np.mod(least, 1) == 0)
        return (a.low > 0) | (least > 0) & (is_whole | (a.low == 0)) | is_whole & (a.high < 0)
    if name in ("log", "log10", "sqrt"):
        return a.low >= 0 if name == "sqrt" else a.low > 0
    return name in _RULES
