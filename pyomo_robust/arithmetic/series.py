"""The elementary functions of Taylor models, each with its derivative.

Powers, exp and the sine solve linear differential equations along each ray from t = 0. That gives a
recurrence for the blocks of their Taylor polynomials. What the polynomial leaves of the equation,
integrated along the ray, bounds its tail. The other functions are integrals or sums of these.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from math import factorial

import numpy as np

from pyomo_robust.arithmetic import elementary
from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic.taylor import TaylorModel

ONE, TWO, HALF = (iv.point(np.array([x])) for x in (1.0, 2.0, 0.5))
MAX_SINHC = 400.0
LOG10_E = iv.widen(iv.point(np.array([0.4342944819032518])))


@dataclass(frozen=True, eq=False)
class _Series:
    """Coefficients with their noise, and the integral along a ray of the recurrence's defect."""

    coefficients: np.ndarray
    noise: np.ndarray
    defect: np.ndarray


def _series(
    a: TaylorModel,
    first: tuple[np.ndarray, np.ndarray],
    rate: np.ndarray | complex,
    is_power: bool,
) -> _Series:
    """The Taylor polynomial q of a^rate or of exp(rate a), from q(0) as a centre and a radius.

    With D = Σ t ∂/∂t, the first solves a Dq = rate q Da, and the second Dq = rate q Da.
    """
    space, ones = a.space, np.ones(len(a))
    i, j = np.indices(space.pair_degrees.shape)[..., None]
    total = np.maximum(i + j, 1)
    pivot = a.coefficients[:, 0] if is_power else ones
    least = iv.absolute(a.center)[0] if is_power else ones
    # Block i of a and block j of q give this share of block i + j.
    shares = (i > 0) * (rate * i - is_power * j) / total * ones
    sizes = (i > 0) * (np.abs(rate) * i + is_power * j) / total * ones
    by_degree = (j[..., 0], np.abs(i - j)[..., 0])  # entry [d, i] is that of the pair (i, d - i)
    coefficients = space.recur(a.coefficients, first[0], shares[by_degree] / pivot)
    # The same recurrence on norms bounds how far errors in the data can move the result.
    norms = np.array([a.norms / np.abs(pivot), (a.norms + a.noise) / least])
    majorants = np.zeros(norms.shape)
    majorants[:, 0] = np.abs(first[0]), np.abs(first[0]) + first[1]
    for d in range(1, space.order + 1):
        factors = sizes[by_degree][d, 1 : d + 1] * norms[:, 1 : d + 1]
        majorants[:, d] = (factors * majorants[:, d - 1 :: -1]).sum(axis=1)
    steps = 2 * np.cumsum(space.terms + space.order + 12) * (np.arange(space.order + 1) > 0) + 4
    noise = (majorants[1] - majorants[0]).sum(axis=0) + steps * iv.EPS @ majorants[1]
    noise = iv.above(noise, space.order + 1)
    left_out = (np.abs(shares) + 8 * iv.EPS * sizes) * (i + j > space.order)
    q = space.peaks(coefficients, space.norms(coefficients)) + noise
    defect = np.einsum("ijb,ib,jb->b", left_out, a.peaks() + a.noise, q)
    return _Series(coefficients, noise, iv.above(defect, i.size + 8))


def _ranges(a: TaylorModel) -> tuple[np.ndarray, np.ndarray]:
    """The range of a's polynomial, and an interval that holds both it and the range of a."""
    own = a.polynomial().range
    return own, iv.hull(own, a.range)


def _finished(
    a: TaylorModel, series: _Series, growth: np.ndarray, slope: np.ndarray, known: np.ndarray
) -> TaylorModel:
    """`growth` magnifies the defect, and `slope` bounds f', which passes on the tail of a."""
    tail = iv.above(series.defect * growth + slope * a.tail, 4)
    return TaylorModel.of(a.space, series.coefficients, series.noise, tail).within(known)


def exp(a: TaylorModel) -> TaylorModel:
    """e^a."""
    values, (own, both) = elementary.VALUES["exp"], _ranges(a)
    series = _series(a, iv.center_radius(values(a.center)), 1.0, False)
    # The defect lies mostly near the end of the ray, from where a has little room to grow.
    order, speed = a.space.order, np.arange(a.space.order + 1) @ (a.norms + a.noise) * (1 + 1e-9)
    near_end = np.where(speed < order - 0.5, (order + 1) / (order - speed), np.inf)
    growth = np.minimum(values(iv.sub(own, own))[1], near_end)
    return _finished(a, series, growth, values(both)[1], values(a.range))


def _wave(a: TaylorModel, name: str) -> TaylorModel:
    """The cosine or the sine, as a part of e^(i a), whose size is one."""
    cos, sin = (iv.center_radius(elementary.VALUES[f](a.center)) for f in ("cos", "sin"))
    series = _series(a, (cos[0] + 1j * sin[0], iv.above(cos[1] + sin[1], 1)), 1j, False)
    part = series.coefficients.real if name == "cos" else series.coefficients.imag
    ones, known = np.ones(len(a)), elementary.VALUES[name](a.range)
    return _finished(a, replace(series, coefficients=part.copy()), ones, ones, known)


def power(a: TaylorModel, p: np.ndarray) -> TaylorModel:
    """a^p, for a p that is exact up to two roundings. There is no series where a may be zero."""
    p, (own, both) = p + np.zeros((2, len(a))), _ranges(a)
    first = iv.center_radius(elementary.power(a.center, p))
    series = _series(a, first, iv.center_radius(p)[0], True)
    exponents = p, iv.neg(iv.add(p, ONE))
    ends = [elementary.power(iv.absolute(own), exponent)[1] for exponent in exponents]
    growth = np.where(iv.excludes_zero(both), ends[0] * ends[1], np.nan)
    slope = iv.magnitude(p) * elementary.power(iv.absolute(both), iv.sub(p, ONE))[1]
    return _finished(a, series, growth, slope, elementary.power(a.range, p))


def reciprocal(a: TaylorModel) -> TaylorModel:
    """1 / a."""
    return power(a, -ONE)


def quotient(a: TaylorModel, b: TaylorModel, inverse: TaylorModel | None = None) -> TaylorModel:
    """a / b, where `inverse` is 1 / b. Its tail is that of a - q b over b, mild even near 0 / 0."""
    q = a * (reciprocal(b) if inverse is None else inverse)
    left = a.tail + q.spread(0) * b.tail + q.dropped(b)
    return q.capped(iv.above(left * iv.magnitude(iv.reciprocal(b.range)), 4))


def _integral(name: str) -> Callable[[TaylorModel], TaylorModel]:
    """A function from its derivative: D f(a) = f'(a) Da, and D multiplies block d by d."""

    def function(a: TaylorModel) -> TaylorModel:
        space, values, both = a.space, elementary.VALUES[name], _ranges(a)[1]
        noise = (a.noise + iv.EPS * a.spread()) * (space.order + 1)
        rate = TaylorModel.of(space, a.coefficients * space.degrees, noise)
        product = DERIVATIVES[name](a.polynomial(), a) * rate
        coefficients = product.coefficients / np.maximum(space.degrees, 1)
        coefficients[:, 0], radius = iv.center_radius(values(a.center))
        noise = iv.above(product.noise + radius + iv.EPS * product.spread(), 2)
        slope = iv.magnitude(elementary.SLOPES[name](both, values(both))[0])
        slope = np.where(iv.is_known(values(both)), slope, np.nan)
        # The product's tail shrinks as |t|², so its integral along the ray is no larger.
        series = _Series(coefficients, noise, product.tail)
        return _finished(a, series, np.ones(len(a)), slope, values(a.range))

    return function


def _signs(a: TaylorModel) -> np.ndarray:
    return iv.point(np.where(a.coefficients[:, 0] < 0, -1.0, 1.0))


def _absolute(a: TaylorModel) -> TaylorModel:
    signed = a.scaled(_signs(a))
    has_kink = ~(iv.ordered(a.range * _signs(a)[0])[0] >= 0)
    tail = np.where(has_kink, np.nan, signed.tail)
    return replace(signed, tail=tail, range=iv.absolute(a.range))


def _sign(a: TaylorModel) -> TaylorModel:
    known = np.where(iv.is_known(a.range), elementary.SLOPES["abs"](a.range, a.range)[0], np.nan)
    tail = np.where(known[0] == known[1], 0.0, np.nan)
    return replace(TaylorModel.constant(a.space, iv.point(known[1])), tail=tail, range=known)


def hypot(a: TaylorModel, c: np.ndarray) -> TaylorModel:
    """√(a² + c). Away from the bend that is |a| + c / (|a| + √(a² + c))."""
    root, size = power((a * a).shifted(c), HALF), a.scaled(_signs(a))
    root = root.within(elementary.VALUES["sqrt"](iv.add(iv.square(a.range), c)))
    return _better(root, size + reciprocal(size + root).scaled(c))


def hypot_slope(a: TaylorModel, c: np.ndarray, root: TaylorModel) -> TaylorModel:
    """a / root, for that root. Away from the bend it is ± (1 - c / (root (|a| + root)))."""
    signs = _signs(a)
    rest = reciprocal(root * (a.scaled(signs) + root)).scaled(c)
    return _better(quotient(a, root), (-rest).shifted(ONE).scaled(signs))


def _better(first: TaylorModel, second: TaylorModel) -> TaylorModel:
    """The model with the smaller error, of two for one function. The first is changed."""
    places = np.flatnonzero(~(first.error <= second.error) & np.isfinite(second.error))
    first.store(places, second[places].within(first.range[:, places]))
    return first


def _tanh(a: TaylorModel) -> TaylorModel:
    signs = _signs(a)  # they keep the exponential small
    return reciprocal(exp(a.scaled(-2 * signs)).shifted(ONE)).scaled(2 * signs).shifted(-signs)


def sinhc(w: TaylorModel, derivative: int = 0) -> TaylorModel:
    """sinh(√w) / √w = Σ w^j / (2j + 1)!, or its first derivative. It is smooth through w = 0."""
    size = iv.above(w.spread(0) + np.nan_to_num(w.tail), 1)
    terms, rest = sinhc_terms(size, derivative)
    result = TaylorModel.constant(w.space, terms[-1] + np.zeros((2, len(w))))
    for term in terms[-2::-1]:
        result = (result * w).shifted(term)
    # The terms that are left out change the polynomial, and the tail, by at most `rest` each.
    return replace(result.widened(rest), noise=iv.above(result.noise + rest, 1))


def sinhc_terms(size: np.ndarray, derivative: int) -> tuple[list[np.ndarray], np.ndarray]:
    """The first coefficients of that series, and a bound on the rest wherever |w| ≤ size."""
    largest = min(np.nan_to_num(size).max(initial=0.0), MAX_SINHC)
    terms: list[np.ndarray] = []
    for j in count(derivative):
        term = j**derivative / factorial(2 * j + 1)
        # From here on each term is less than half of the one before.
        if len(terms) > 1 and term * largest ** len(terms) < iv.EPS / 64 and largest < j * j:
            break
        terms.append(iv.widen(iv.point(np.array([term]))))
    return terms, np.where(size <= MAX_SINHC, 3 * term * size ** len(terms) + iv.TINY, np.nan)


def _one_minus_square(a: TaylorModel) -> TaylorModel:
    return (-(a * a)).shifted(ONE)


def _ranged(
    name: str, function: Callable[[TaylorModel], TaylorModel]
) -> Callable[[TaylorModel], TaylorModel]:
    """A function that is made of others, with its own range."""
    return lambda a: function(a).within(elementary.VALUES[name](a.range))


FUNCTIONS: dict[str, Callable[[TaylorModel], TaylorModel]] = {
    "square": lambda a: a * a,
    "abs": _absolute,
    "exp": exp,
    "sin": lambda a: _wave(a, "sin"),
    "cos": lambda a: _wave(a, "cos"),
    "tan": _ranged("tan", lambda a: _wave(a, "sin") * reciprocal(_wave(a, "cos"))),
    "sinh": _ranged("sinh", lambda a: (exp(a) - exp(-a)).scaled(HALF)),
    "cosh": _ranged("cosh", lambda a: (exp(a) + exp(-a)).scaled(HALF)),
    "tanh": _ranged("tanh", _tanh),
    **{
        name: _integral(name)
        for name in ("log", "log10", "asin", "acos", "atan", "asinh", "acosh", "atanh")
    },
}

# Each takes the argument a and the function's value v.
DERIVATIVES: dict[str, Callable[[TaylorModel, TaylorModel], TaylorModel]] = {
    "square": lambda a, v: a.scaled(TWO),
    "abs": lambda a, v: _sign(a),
    "exp": lambda a, v: v,
    "sin": lambda a, v: _wave(a, "cos"),
    "cos": lambda a, v: -_wave(a, "sin"),
    "tan": lambda a, v: (v * v).shifted(ONE),
    "sinh": lambda a, v: FUNCTIONS["cosh"](a),
    "cosh": lambda a, v: FUNCTIONS["sinh"](a),
    "tanh": lambda a, v: _one_minus_square(v),
    "log": lambda a, v: reciprocal(a),
    "log10": lambda a, v: reciprocal(a).scaled(LOG10_E),
    "asin": lambda a, v: power(_one_minus_square(a), -HALF),
    "acos": lambda a, v: -power(_one_minus_square(a), -HALF),
    "atan": lambda a, v: reciprocal((a * a).shifted(ONE)),
    "asinh": lambda a, v: power((a * a).shifted(ONE), -HALF),
    "acosh": lambda a, v: power(-_one_minus_square(a), -HALF),
    "atanh": lambda a, v: reciprocal(_one_minus_square(a)),
}
