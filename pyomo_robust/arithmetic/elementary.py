"""The elementary functions on intervals, each with its first two derivatives.

A value is unknown unless the function is defined on the whole interval.
"""

from collections.abc import Callable

import numpy as np

from pyomo_robust.arithmetic import directed
from pyomo_robust.arithmetic import intervals as iv

# The error allowed to NumPy's elementary functions, in units in the last place.
ULPS = 8
LARGE = 1e300

# The functions that are defined at the edge of their domain, and that domain.
CLOSED_DOMAINS = {
    "sqrt": (0.0, np.inf),
    "asin": (-1.0, 1.0),
    "acos": (-1.0, 1.0),
    "acosh": (1.0, np.inf),
}

Pair = tuple[np.ndarray, np.ndarray]


def _library(function: np.ufunc, x: np.ndarray, exact_at: float) -> np.ndarray:
    """Enclose an increasing function, which is exact at one argument, as in exp 0 or log 1."""
    ends = function(x)
    result = ends.copy()
    np.minimum(result[:1], LARGE, out=result[:1])  # an end that overflowed is only known to be big
    np.maximum(result[1:], -LARGE, out=result[1:])
    return np.where(x == exact_at, ends, iv.widen(result, ULPS))


def _only_if(defined: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.where(defined, x, np.nan)


def _half_turns(x: np.ndarray, shift: float) -> np.ndarray:
    """x / π - shift, with room for one more rounding."""
    turns = x / np.pi - shift
    pad = (np.abs(turns) + 2) * (4 * iv.EPS)
    return np.array([turns[0] - pad[0], turns[1] + pad[1]])


def _wave(function: np.ufunc, x: np.ndarray, shift: float) -> np.ndarray:
    """A sine or cosine: it has its peaks where x / π - shift is even, its troughs where odd."""
    ends = function(x)
    pad = np.where(x == 0, 0.0, np.abs(ends) * (ULPS * iv.EPS) + iv.TINY)
    result = iv.hull(ends - pad, ends + pad)
    first, last = 0.5 * _half_turns(x, shift)
    np.copyto(result[:1], -1.0, where=np.floor(last - 0.5) >= first - 0.5)
    np.copyto(result[1:], 1.0, where=np.floor(last) >= first)
    return np.minimum(np.maximum(result, -1.0), 1.0)


def _tan(x: np.ndarray) -> np.ndarray:
    first, last = _half_turns(x, 0.5)
    return _only_if(np.floor(last) < first, _library(np.tan, x, 0))


def _acos(x: np.ndarray) -> np.ndarray:
    return _only_if(iv.magnitude(x) <= 1, _library(np.arccos, x[::-1], 1))


VALUES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "abs": iv.absolute,
    "square": iv.square,
    "reciprocal": iv.reciprocal,
    "exp": lambda x: np.maximum(_library(np.exp, x, 0), 0.0),
    "log": lambda x: _only_if(x[0] > 0, _library(np.log, x, 1)),
    "log10": lambda x: _only_if(x[0] > 0, _library(np.log10, x, 1)),
    "sqrt": lambda x: _only_if(x[0] >= 0, np.where(x == 0, 0.0, iv.widen(np.sqrt(x)))),
    "sin": lambda x: _wave(np.sin, x, 0.5),
    "cos": lambda x: _wave(np.cos, x, 0.0),
    "tan": _tan,
    "asin": lambda x: _only_if(iv.magnitude(x) <= 1, _library(np.arcsin, x, 0)),
    "acos": _acos,
    "atan": lambda x: _library(np.arctan, x, 0),
    "sinh": lambda x: _library(np.sinh, x, 0),
    "cosh": lambda x: np.maximum(_library(np.cosh, iv.absolute(x), 0), 1.0),
    "tanh": lambda x: np.clip(_library(np.tanh, x, 0), -1.0, 1.0),
    "asinh": lambda x: _library(np.arcsinh, x, 0),
    "acosh": lambda x: _only_if(x[0] >= 1, _library(np.arccosh, x, 1)),
    "atanh": lambda x: _only_if(iv.magnitude(x) < 1, _library(np.arctanh, x, 0)),
}


def power(x: np.ndarray, p: np.ndarray, slope: bool = False) -> np.ndarray:
    """x to the power p. A negative x needs an exact integer p.

    With `slope`, a negative power of an x that starts at zero is infinite, not undefined.
    """
    whole = (p[0] == p[1]) & (p[0] == np.rint(p[0]))
    x = np.where(whole & (p[0] % 2 == 0), iv.absolute(x), x) + 0.0  # -0.0 becomes 0.0
    # What is left is monotone in x and in p, so the corners decide.
    corners = np.array([x ** p[0], x ** p[1]])
    exact = (x == 0) | (np.abs(x) == 1)
    pad = np.where(exact, 0.0, np.abs(corners) * (ULPS * iv.EPS) + iv.TINY)
    lower = (np.minimum(corners, LARGE) - np.minimum(pad, LARGE / 2)).min(axis=(0, 1))
    upper = (np.maximum(corners, -LARGE) + np.minimum(pad, LARGE / 2)).max(axis=(0, 1))
    lower = np.where(x[0] >= 0, np.maximum(lower, 0.0), lower)
    no_pole = (p[0] >= 0) | iv.excludes_zero(x) | (slope & (x[0] >= 0))
    defined = (whole | (x[0] >= 0)) & no_pole & iv.is_known(x) & iv.is_known(p)
    return _only_if(defined, np.array([lower, upper]))


def power_slopes(x: np.ndarray, p: np.ndarray) -> Pair:
    """p x^(p-1) and p (p-1) x^(p-2)."""
    less = directed.add(p, np.full_like(p, -1.0))
    least = directed.add(p, np.full_like(p, -2.0))
    times = directed.mul_keeping_zeros
    return times(p, power(x, less, True)), times(times(p, less), power(x, least, True))


def _one_plus(x: np.ndarray) -> np.ndarray:
    return iv.widen(1.0 + x)


def _steep_reciprocal(x: np.ndarray) -> np.ndarray:
    """1 / x for an x known to be nonnegative; infinite at zero."""
    return iv.widen(1.0 / np.abs(np.maximum(x[::-1], 0.0)))


def _cube(x: np.ndarray) -> np.ndarray:
    return iv.widen(x * x * x, 2)


def _inverse_root(x: np.ndarray, radicand: np.ndarray, sign: float) -> Pair:
    """radicand^(-1/2) and its derivative, for a radicand whose own is -2 sign x."""
    first = _steep_reciprocal(iv.widen(np.sqrt(np.maximum(radicand, 0.0))))
    return first, iv.mul(iv.scale(x, sign), _cube(first))


def _inverse_quadratic(x: np.ndarray, sign: float) -> Pair:
    """1 / (1 + sign x²) and its derivative."""
    first = iv.reciprocal(_one_plus(iv.scale(iv.square(x), sign)))
    return first, iv.mul(iv.scale(x, -2 * sign), iv.square(first))


def _tangent(value: np.ndarray, sign: float) -> Pair:
    """The derivatives of tan (sign 1) and tanh (sign -1), from their value."""
    first = _one_plus(iv.scale(iv.square(value), sign))
    return first, iv.mul(iv.scale(value, 2 * sign), first)


def _log_slopes(x: np.ndarray, _: np.ndarray) -> Pair:
    first = iv.reciprocal(x)
    return first, iv.neg(iv.square(first))


def _sqrt_slopes(_: np.ndarray, value: np.ndarray) -> Pair:
    first = _steep_reciprocal(2 * value)
    return first, iv.neg(2 * _cube(first))


def _abs_slopes(x: np.ndarray, _: np.ndarray) -> Pair:
    """Even at an end of x, the kink has every slope in [-1, 1] and an infinite curvature."""
    first = np.array([np.where(x[0] > 0, 1.0, -1.0), np.where(x[1] < 0, -1.0, 1.0)])
    return first, np.array([np.zeros_like(x[0]), np.where(iv.excludes_zero(x), 0.0, np.inf)])


def _times(factor: float, slopes: Pair) -> Pair:
    """Both slopes times a factor that may itself be rounded."""
    return iv.widen(iv.scale(slopes[0], factor), 2), iv.widen(iv.scale(slopes[1], factor), 2)


def _asin_slopes(x: np.ndarray, _: np.ndarray) -> Pair:
    return _inverse_root(x, _one_plus(iv.neg(iv.square(x))), 1)


# Each takes the argument x and the function's value v.
SLOPES: dict[str, Callable[[np.ndarray, np.ndarray], Pair]] = {
    "abs": _abs_slopes,
    "square": lambda x, v: (iv.add(x, x), np.full_like(x, 2.0)),
    "reciprocal": lambda x, v: (iv.neg(iv.square(v)), iv.widen(2 * _cube(v))),
    "exp": lambda x, v: (v, v),
    "log": _log_slopes,
    "log10": lambda x, v: _times(0.4342944819032518, _log_slopes(x, v)),
    "sqrt": _sqrt_slopes,
    "sin": lambda x, v: (VALUES["cos"](x), iv.neg(v)),
    "cos": lambda x, v: (iv.neg(VALUES["sin"](x)), iv.neg(v)),
    "tan": lambda x, v: _tangent(v, 1),
    "asin": _asin_slopes,
    "acos": lambda x, v: _times(-1, _asin_slopes(x, v)),
    "atan": lambda x, v: _inverse_quadratic(x, 1),
    "sinh": lambda x, v: (VALUES["cosh"](x), v),
    "cosh": lambda x, v: (VALUES["sinh"](x), v),
    "tanh": lambda x, v: _tangent(v, -1),
    "asinh": lambda x, v: _inverse_root(x, _one_plus(iv.square(x)), -1),
    "acosh": lambda x, v: _inverse_root(x, iv.widen(iv.square(x) - 1.0), -1),
    "atanh": lambda x, v: _inverse_quadratic(x, -1),
}
