"""The nonlinear operations of a graph, on Taylor models and on intervals.

Each has one or two arguments and a constant: the exponent of "pow", or the c in "hypot", which is
√(x² + c). That is the smooth absolute value of which flowsheets make their phase switches. "sinhc"
is the smooth part of a logarithmic mean.
"""

import numpy as np

from pyomo_robust.arithmetic import directed, elementary, series
from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic.taylor import TaylorModel

BINARY = ("mul", "div")


def value(name: str, arguments: list[TaylorModel], constant: np.ndarray) -> TaylorModel:
    """The result of an operation."""
    a = arguments[0]
    if name == "mul":
        return a * arguments[1]
    if name == "div":
        return series.quotient(a, arguments[1])
    if name == "pow":
        return series.power(a, constant)
    if name == "hypot":
        return series.hypot(a, constant)
    return series.sinhc(a) if name == "sinhc" else series.FUNCTIONS[name](a)


def derivatives(
    name: str, arguments: list[TaylorModel], constant: np.ndarray, result: TaylorModel
) -> list[TaylorModel]:
    """Its derivative by each argument. Those of a quotient are yet to be divided by the divisor."""
    a = arguments[0]
    if name == "mul":
        return arguments[::-1]
    if name == "div":
        return [TaylorModel.constant(a.space, np.ones((2, len(a)))), -result]
    if name == "pow":
        slope = series.power(a, directed.add(constant, -series.ONE)).scaled(constant)
    elif name == "hypot":
        slope = series.hypot_slope(a, constant, result)
    elif name == "sinhc":
        slope = series.sinhc(a, 1)
    else:
        slope = series.DERIVATIVES[name](a, result)
    return [slope.within(ranges(name, a.range, constant)[1])]


def ranges(
    name: str, x: np.ndarray, constant: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A function of one argument on the intervals x, with its first and second derivatives."""
    if name == "hypot":
        ends = [iv.point(end) for end in x]
        low, high = (iv.mul(end, iv.reciprocal(_hypot(end, constant))) for end in ends)
        convex = np.array([np.zeros_like(x[0]), np.full_like(x[0], np.inf)])
        return _hypot(x, constant), np.array([low[0], high[1]]), convex
    if name == "sinhc":
        return _sinhc(x, 0), _sinhc(x, 1), np.full(x.shape, np.nan)
    if name == "pow":
        values = elementary.power(x, constant)
        first, second = elementary.power_slopes(x, constant)
    else:
        values = elementary.VALUES[name](x)
        first, second = elementary.SLOPES[name](x, values)
    return values, np.where(iv.is_known(values), first, np.nan), second


def _hypot(x: np.ndarray, constant: np.ndarray) -> np.ndarray:
    return elementary.VALUES["sqrt"](iv.add(iv.square(x), constant))


def _sinhc(x: np.ndarray, derivative: int) -> np.ndarray:
    terms, rest = series.sinhc_terms(iv.magnitude(x), derivative)
    total = terms[-1]
    for term in terms[-2::-1]:
        total = iv.add(iv.mul(x, total), term)
    return iv.add(total, np.array([-rest, rest]))


def by_tangent(name: str, a: TaylorModel, constant: np.ndarray) -> TaylorModel:
    """The function as its tangent at t = 0, for a kink or wherever else its series is of no use.

    The tail of this model does not shrink towards t = 0.
    """
    middle = iv.point(a.coefficients[:, 0])
    height, slope = (np.mean(part, axis=0) for part in ranges(name, middle, constant)[:2])
    slope = np.where(np.isfinite(slope), slope, 0.0)
    values, first, second = ranges(name, a.range, constant)

    def gap(x: np.ndarray, fx: np.ndarray) -> np.ndarray:
        return iv.sub(iv.sub(fx, iv.point(height)), iv.scale(iv.sub(x, middle), slope))

    # By the mean-value theorem, from the point of the range that is nearest to the middle.
    near = iv.point(np.clip(middle[0], *a.range))
    at_near = gap(near, ranges(name, near, constant)[0])
    change = iv.mul(iv.sub(first, iv.point(slope)), iv.sub(a.range, near))
    gaps = iv.intersect(gap(a.range, values), iv.add(at_near, change))
    # A convex function is highest above a line at an end, and is above its own tangents.
    ends = [gap(end, ranges(name, end, constant)[0]) for end in map(iv.point, a.range)]
    tilt = iv.sub(ranges(name, near, constant)[1], iv.point(slope))
    both = iv.hull(iv.hull(*ends), iv.add(at_near, iv.mul(tilt, iv.sub(a.range, near))))
    gaps = iv.intersect(gaps, np.where((second[0] >= 0) | (second[1] <= 0), both, np.nan))
    line = a.shifted(-middle).scaled(iv.point(slope)).shifted(iv.point(height))
    return line.widened(iv.magnitude(gaps)).within(values)


def by_range(model: TaylorModel) -> TaylorModel:
    """A constant, with the whole range as its tail."""
    middle, radius = iv.center_radius(model.range)
    return TaylorModel.constant(model.space, iv.point(middle)).widened(radius).within(model.range)
