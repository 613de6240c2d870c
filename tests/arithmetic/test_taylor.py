"""Taylor models, against arithmetic in 40 digits."""

import random

import mpmath
import numpy as np
import pytest

from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.arithmetic import monomials, operations, series
from pyomo_robust.arithmetic.matrices import IntervalMatrix
from pyomo_robust.arithmetic.taylor import TaylorModel

BATCH = 6
# Each function, with a range for the centres of its argument and a constant.
CASES = [
    *((name, (-3, 3), 1.0) for name in "square exp sin cos sinh cosh tanh atan asinh abs".split()),
    *((name, (-0.7, 0.7), 1.0) for name in "asin acos atanh tan".split()),
    *((name, (1.3, 4), 1.0) for name in "log log10 acosh".split()),
    *(("pow", (0.3, 3), p) for p in (0.5, -0.5, 1 / 3, 2.7)),
    *(("pow", (-3, -0.3), p) for p in (-1.0, -2.0)),
    ("hypot", (-1, 1), 1e-4),
    ("sinhc", (0, 5), 1.0),
]


@pytest.fixture(autouse=True)
def quiet_and_precise():
    with np.errstate(all="ignore"), mpmath.workdps(40):
        yield


def exactly(name, constant):
    return {
        "square": lambda x: x * x,
        "abs": abs,
        "pow": lambda x: x**constant,
        "hypot": lambda x: mpmath.sqrt(x * x + constant),
        "sinhc": lambda x: mpmath.hyp0f1(1.5, x / 4),
    }.get(name) or getattr(mpmath, name)


def random_models(rng, space, centers=(-2, 2), size=0.3):
    coefficients = rng.normal(size=(BATCH, space.size)) * 0.3**space.degrees
    coefficients *= size * rng.random((BATCH, 1)) / space.norms(coefficients)[1:].sum(0)[:, None]
    coefficients[:, 0] = rng.uniform(*centers, BATCH)
    return TaylorModel.of(space, coefficients)


def points(rng, space, count=4):
    """Points on the boundary, where the tail is largest, and one near the centre."""
    t = rng.normal(size=(count, space.dim))
    t = t / np.linalg.norm(t, axis=1, keepdims=True) * (1 - 1e-15) if space.is_ball else np.sign(t)
    return np.vstack([t, 0.05 * t[:1]])


def values(model, t):
    powers = [
        mpmath.fprod(mpmath.mpf(x) ** int(e) for x, e in zip(t, row))
        for row in model.space.exponents
    ]
    return [mpmath.fdot(row.tolist(), powers) for row in model.coefficients]


def check(model, t, expected, shrinks=True):
    """The number of values that the model bounds, and bounds rightly."""
    size = np.linalg.norm(t, 2 if model.space.is_ball else np.inf) ** 2 if shrinks else 1.0
    for k, (polynomial, value) in enumerate(zip(values(model, t), expected)):
        if iv.is_known(model.range[:, k]):
            assert model.range[0, k] <= value <= model.range[1, k]
        if np.isfinite(model.error[k]):
            assert abs(value - polynomial) <= model.noise[k] + model.tail[k] * size
    return np.isfinite(model.error).sum()


@pytest.mark.parametrize(("name", "centers", "constant"), CASES)
def test_a_function_and_its_derivative(name, centers, constant):
    rng, f, checked = np.random.default_rng(len(name)), exactly(name, constant), 0
    constants = np.full((2, BATCH), constant)
    for space in (monomials.space(2, 3, True), monomials.space(1, 9), monomials.space(3, 1)):
        a = random_models(rng, space, centers)
        result = operations.value(name, [a], constants)
        (slope,) = operations.derivatives(name, [a], constants, result)
        tangent = operations.by_tangent(name, a, constants)
        for t in points(rng, space, 3):
            x = values(a, t)
            checked += check(result, t, [f(v) for v in x])
            check(slope, t, [mpmath.diff(f, v) for v in x])
            check(tangent, t, [f(v) for v in x], shrinks=False)
    assert checked >= 48


@pytest.mark.parametrize(("name", "centers", "constant"), CASES)
def test_the_noise_bounds_the_error_of_the_coefficients(name, centers, constant):
    space, f = monomials.space(1, 5), exactly(name, constant)
    a = random_models(np.random.default_rng(0), space, centers, 0.2)[:2]
    result = operations.value(name, [a], np.full((2, 2), constant))
    for k in range(2):
        inner = a.coefficients[k, ::-1].tolist()
        exact = mpmath.taylor(lambda t, inner=inner: f(mpmath.polyval(inner, t)), 0, 5)
        miss = sum(abs(c - e) for c, e in zip(result.coefficients[k].tolist(), exact))
        assert miss <= result.noise[k] < 1e-9


@pytest.mark.parametrize("seed", range(12))
def test_random_expressions(seed):
    rng, choose = np.random.default_rng(seed), random.Random(seed).choice
    space = monomials.space(1 + seed % 3, 2 + seed % 5, seed % 2 == 0)
    t = points(rng, space)
    # Each leaf is known only to within its tail.
    leaves = [random_models(rng, space) for _ in range(3)]
    miss = 10.0 ** rng.integers(-12, -2) * rng.choice([-1, 1], BATCH)
    pool = [(a.widened(np.abs(miss)), np.array([values(a, p) for p in t]) + miss) for a in leaves]
    two, apply = iv.point(np.full(BATCH, 2.0)), np.vectorize
    for _ in range(14):
        (a, x), (b, y) = choose(pool), choose(pool)
        pool.append(
            choose(
                [
                    lambda a=a, b=b, x=x, y=y: (a * b, x * y),
                    lambda a=a, b=b, x=x, y=y: (a - b.scaled(two / 8), x - y / 4),
                    lambda a=a, b=b, x=x, y=y: (
                        series.quotient(a, (b * b).shifted(two)),
                        x / (y * y + 2),
                    ),
                    lambda a=a, x=x: (series.FUNCTIONS["sin"](a), apply(mpmath.sin)(x)),
                    lambda a=a, x=x: (series.exp(-(a * a)), apply(mpmath.exp)(-x * x)),
                    lambda a=a, x=x: (
                        series.FUNCTIONS["log"]((a * a).shifted(two)),
                        apply(mpmath.log)(x * x + 2),
                    ),
                ]
            )()
        )
    for model, expected in pool[3:]:
        for point, row in zip(t, expected):
            assert check(model, point, row, shrinks=False)
            check(model.cut(1), point, row, shrinks=False)


def test_the_tail_falls_with_the_order():
    tails = []
    for order in (4, 8, 12):
        space = monomials.space(1, order)
        a = TaylorModel.of(space, np.pad([[2.0, 0.4]], [(0, 0), (0, order - 1)]))
        tails.append(series.FUNCTIONS["log"](a).tail[0] / (0.2 ** (order + 1) / (order + 1)))
    assert all(1 <= ratio < 20 for ratio in tails)


def test_a_quotient_near_zero_over_zero():
    space = monomials.space(1, 6)
    x = TaylorModel.of(space, np.pad([[0.3, 0.28]], [(0, 0), (0, 5)]))
    quotient = series.quotient(series.FUNCTIONS["sin"](x), x)
    assert check(quotient, [-1.0], [mpmath.sinc(mpmath.mpf(0.3) - 0.28)]) and quotient.error < 1e-4


@pytest.mark.parametrize("name", ["log", "asin", "acosh", "atanh", "tan"])
def test_a_function_that_may_be_undefined_has_no_model(name):
    space = monomials.space(1, 4)
    a = TaylorModel.of(space, np.array([[0.9, 0.95, 0, 0, 0]]))
    result = series.FUNCTIONS[name](a)
    zero = TaylorModel.constant(space, np.zeros((2, 1)))
    assert np.isnan(result.tail) and np.isnan((zero * result).range).all()


@pytest.mark.parametrize(("dim", "order", "batch"), [(2, 3, 2), (3, 5, 200), (7, 6, 2), (0, 0, 3)])
def test_products_of_polynomials(dim, order, batch):
    rng, space = np.random.default_rng(0), monomials.space(dim, order)
    half = space.degrees <= order // 2
    a, b = rng.normal(size=(2, batch, space.size)) * [[half], [space.degrees <= (order + 1) // 2]]
    powers = space.monomials(rng.uniform(-1, 1, (3, dim))).T
    assert space.multiply(a, b) @ powers == pytest.approx((a @ powers) * (b @ powers))
    # 1 / a by its recurrence, times a, is one.
    a[:, 0] = 5.0
    inverse = series.reciprocal(TaylorModel.of(space, a)).coefficients
    assert np.abs(space.multiply(a, inverse) - (space.degrees == 0)).max() < 1e-10


@pytest.mark.parametrize("is_ball", [False, True])
def test_norms_bound_the_blocks(is_ball):
    rng, space = np.random.default_rng(0), monomials.space(4, 4, is_ball)
    t = points(rng, space, 50)
    # On a ball, the bound is attained by (aᵀt)^d at t = a.
    line = np.pad(np.append(0, t[0])[None], [(0, 0), (0, space.size - 5)])
    cube = space.multiply(space.multiply(line, line), line)
    assert space.norms(cube)[3, 0] == pytest.approx((t[0] @ t[0]) ** 3)
    a = rng.normal(size=(20, space.size))
    for norms, block in zip(space.norms(a), space.blocks):
        assert (np.abs(a[:, block] @ space.monomials(t)[:, block].T).max(axis=1) <= norms).all()


@pytest.mark.parametrize("size", [1e-120, 1.0, 1e120])
def test_peaks_lie_between_the_values_and_the_norms(size):
    rng, space = np.random.default_rng(0), monomials.space(6, 6, True)
    t, a = points(rng, space, 3000), rng.normal(size=(8, space.size))
    # Each block of 1 / (1 - bᵀt) attains its norm at t = b.
    line = np.pad(np.append(1, -t[0])[None], [(0, 0), (0, space.size - 7)])
    a[0] = series.reciprocal(TaylorModel.of(space, line)).coefficients[0]
    model = TaylorModel.of(space, size * a)
    for peaks, block in zip(model.peaks(), space.blocks):
        found = model.coefficients[:, block] @ space.monomials(t)[:, block].T
        assert (np.abs(found).max(axis=1) <= peaks).all()
    assert (model.peaks() <= model.norms).all()
    assert (model.peaks()[2:5, 1:] < 0.85 * model.norms[2:5, 1:]).all()


def test_tails_that_rest_on_peaks(monkeypatch):
    rng, space = np.random.default_rng(0), monomials.space(6, 6, True)
    # Powers of |t|² are as large as their peaks allow everywhere, and far below their norms.
    bowl = np.zeros((BATCH, space.size))
    bowl[:, (space.degrees == 2) & (space.exponents.max(axis=1) == 2)] = -0.25
    a = TaylorModel.of(space, bowl + random_models(rng, space, (1, 2), 0.02).coefficients)
    inverse = series.reciprocal(a.tightened())
    for t in points(rng, space, 2):
        x = values(a, t)
        assert check(inverse, t, [1 / v for v in x]) == BATCH
        assert check(inverse * inverse, t, [1 / v**2 for v in x]) == BATCH
    monkeypatch.setattr(monomials, "MANY_PRODUCTS", np.inf)
    assert (inverse.tail < 0.5 * series.reciprocal(a).tail).all()


def test_interval_matrices():
    rng = np.random.default_rng(0)

    def random_matrix(height, width):
        rows, columns = rng.integers(height, size=30), rng.integers(width, size=30)
        entries = rng.normal(size=30) * 10.0 ** rng.integers(-8, 8, 30)
        exact = mpmath.zeros(height, width)
        for i, j, entry in zip(rows.tolist(), columns.tolist(), entries.tolist()):
            exact[i, j] += entry
        return IntervalMatrix.summed(rows, columns, iv.point(entries), (height, width)), exact

    (A, a), (B, b), (C, c) = random_matrix(5, 6), random_matrix(6, 4), random_matrix(4, 5)
    found, exact, x = A @ B + C.T, a * b + c.T, rng.normal(size=4)
    for i, j, (lower, upper) in zip(found.rows.tolist(), found.columns.tolist(), found.values.T):
        assert lower <= exact[i, j] <= upper
    products = zip(exact * mpmath.matrix(x.tolist()), *found.times(iv.point(x)))
    for (value, lower, upper), near, error in zip(products, found.middle @ x, found.error @ abs(x)):
        assert lower <= value <= upper and abs(value - near) <= error
