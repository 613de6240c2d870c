"""Pyomo expressions as polynomials in some unknowns, with coefficients in the decisions.

A term is number · monomial · factors. The monomial is a product of unknowns. The factors are
decisions, or parts of the expression that hold no unknown and are not multiplied out.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from functools import reduce
from typing import NamedTuple

import pyomo.core.expr as EXPR
from pyomo.core.expr.base import ExpressionBase
from pyomo.core.util import quicksum

from pyomo_robust.evaluation.walker import number_of
from pyomo_robust.formulation.folding import ExpressionFold
from pyomo_robust.modeling.annotations import Expr
from pyomo_robust.status import time_left

MOST_TERMS = 2_000_000  # in one product

# A number below this share of its `noise` is what rounding has left of a zero. To keep it would
# turn 0·x = 0 into x = 0.
ROUNDING = 1e-12


class Powers(NamedTuple):
    """Which unknowns and which factors a term has, each as sorted numbers with repetition."""

    monomial: tuple[int, ...] = ()
    factors: tuple[int, ...] = ()


class Number(NamedTuple):
    """A computed number. Its rounding error is about `noise` times the machine's precision."""

    value: float
    noise: float


Polynomial = dict[Powers, Number]
CONSTANT = Powers()


class NoPolynomial(Exception):
    """An expression cannot be expanded. The message completes "it ..."."""


def single(value: float, term: Powers = CONSTANT) -> Polynomial:
    """A polynomial of one term."""
    return {term: Number(value, abs(value))} if value else {}


def combined(parts: Iterable[tuple[float, Polynomial]]) -> Polynomial:
    """The sum of weight · polynomial."""
    return _collected(
        (term, weight * value, abs(weight) * noise)
        for weight, polynomial in parts
        for term, (value, noise) in polynomial.items()
    )


def product(a: Polynomial, b: Polynomial) -> Polynomial:
    """The product, multiplied out."""
    time_left()
    if len(a) * len(b) > MOST_TERMS:
        raise NoPolynomial(f"has more than the limit of {MOST_TERMS:,} terms when multiplied out")
    return _collected(
        (
            Powers(tuple(sorted(s.monomial + t.monomial)), tuple(sorted(s.factors + t.factors))),
            x.value * y.value,
            max(abs(x.value) * y.noise, x.noise * abs(y.value)),
        )
        for s, x in a.items()
        for t, y in b.items()
    )


def pinned(polynomial: Polynomial) -> tuple[int, Number] | None:
    """The factor f and its value, if the polynomial is a·f + b, and is to be zero."""
    terms = [term for term in polynomial if term.factors]
    if len(terms) != 1 or len(terms[0].factors) != 1:
        return None
    a, b = polynomial[terms[0]], polynomial.get(CONSTANT, Number(0.0, 0.0))
    value = -b.value / a.value
    return terms[0].factors[0], Number(value, max(b.noise, abs(value) * a.noise) / abs(a.value))


def substituted(polynomial: Polynomial, factor: int, number: Number) -> Polynomial:
    """The polynomial with a number in the place of one factor."""
    terms = []
    for term, (value, noise) in polynomial.items():
        for _ in range(term.factors.count(factor)):
            noise = max(noise * abs(number.value), abs(value) * number.noise)
            value *= number.value
        others = tuple(k for k in term.factors if k != factor)
        terms.append((Powers(term.monomial, others), value, noise))
    return _collected(terms)


def _collected(terms: Iterable[tuple[Powers, float, float]]) -> Polynomial:
    sums: dict[Powers, tuple[float, float]] = {}
    for term, value, noise in terms:
        so_far = sums.get(term, (0.0, 0.0))
        sums[term] = so_far[0] + value, so_far[1] + noise
    return {t: Number(v, noise) for t, (v, noise) in sums.items() if abs(v) > ROUNDING * noise}


def _number(polynomial: Polynomial) -> float | None:
    """The value of a polynomial that is just a number."""
    if polynomial.keys() <= {CONSTANT}:
        return polynomial[CONSTANT].value if polynomial else 0.0
    return None


def _has_unknowns(polynomial: Polynomial) -> bool:
    return any(term.monomial for term in polynomial)


class Algebra:
    """Expands expressions, and numbers their factors so that equal ones cancel."""

    def __init__(self) -> None:
        self._factors: list[Expr] = []
        self._position: dict[Hashable, int] = {}

    def expansion(
        self, replaced: Callable[[Expr], Polynomial | None]
    ) -> ExpressionFold[Polynomial]:
        """A function from expression to polynomial. `replaced` gives those of some leaves."""

        def of_leaf(leaf: Expr) -> Polynomial:
            if (polynomial := replaced(leaf)) is not None:
                return polynomial
            number = number_of(leaf) if getattr(leaf, "fixed", True) else math.nan
            return self._factor(id(leaf), leaf) if math.isnan(number) else single(number)

        return ExpressionFold(of_leaf, self._of_operation)

    def expression(self, polynomial: Polynomial) -> Expr:
        """A polynomial without its monomials, as a Pyomo expression."""
        terms = [
            reduce(_times, (self._factors[k] for k in term.factors), number.value)
            for term, number in polynomial.items()
        ]
        return terms[0] if len(terms) == 1 else quicksum(terms)

    def _factor(self, key: Hashable, expr: Expr) -> Polynomial:
        if key not in self._position:
            self._position[key] = len(self._factors)
            self._factors.append(expr)
        return single(1.0, Powers(factors=(self._position[key],)))

    def _of_operation(self, node: ExpressionBase, arguments: list[Polynomial]) -> Polynomial:
        if isinstance(node, EXPR.SumExpression | EXPR.NPV_SumExpression):
            return combined((1.0, each) for each in arguments)
        if isinstance(node, EXPR.NegationExpression):
            return combined([(-1.0, arguments[0])])
        has_unknowns = any(map(_has_unknowns, arguments))
        if isinstance(node, EXPR.ProductExpression):
            if has_unknowns or min(map(len, arguments)) <= 1:
                return product(*arguments)
        elif isinstance(node, EXPR.DivisionExpression) and not _has_unknowns(arguments[1]):
            return product(arguments[0], self._whole(node, [single(1.0), arguments[1]]))
        elif isinstance(node, EXPR.PowExpression) and (has_unknowns or len(arguments[0]) == 1):
            power = _number(arguments[1])
            if power is not None and power >= 0 and power % 1 == 0:
                return reduce(product, (arguments[0] for _ in range(int(power))), single(1.0))
        if has_unknowns:
            raise NoPolynomial("is not a polynomial in the uncertain parameters")
        return self._whole(node, arguments)

    def _whole(self, node: ExpressionBase, arguments: list[Polynomial]) -> Polynomial:
        """An operation that is not multiplied out: a number, or else one factor."""
        expr = node.create_node_with_local_data(tuple(map(self.expression, arguments)))
        if all(_number(each) is not None for each in arguments):
            if not math.isfinite(number := number_of(expr)):
                raise NoPolynomial("is undefined at a point of its set")
            return single(number)
        contents = (frozenset((t, n.value) for t, n in each.items()) for each in arguments)
        return self._factor((node.getname(), *contents), expr)


def _times(a: Expr, b: Expr) -> Expr:
    return b if a.__class__ is float and a == 1 else a * b
