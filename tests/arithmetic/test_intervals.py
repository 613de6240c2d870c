"""Each enclosure holds the value, gradient and Hessian that mpmath computes in high precision."""

import random
from fractions import Fraction
from functools import reduce
from operator import add, mul, neg, sub, truediv

import mpmath
import numpy as np
import pytest

from pyomo_robust.arithmetic import directed, elementary, jets
from pyomo_robust.arithmetic import intervals as iv
from pyomo_robust.bounds.cover.overestimator import largest_eigenvalue, taylor_maximum
from pyomo_robust.bounds.expressions.terms import BlockSum
from pyomo_robust.evaluation.tape import FUNCTIONS, Group, Program, Tape

RULES = {
    **{name: getattr(mpmath, name) for name in FUNCTIONS},
    "add": lambda *terms: reduce(add, terms),
    "sub": sub,
    "mul": mul,
    "div": truediv,
    "neg": neg,
    "abs": abs,
    "pow": pow,
    "powc": pow,
}
ORDERS = [(0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1)]  # as a jet lists its components


@pytest.fixture(autouse=True)
def quiet_and_precise():
    with np.errstate(all="ignore"), mpmath.workdps(40):
        yield


def random_tape(rng, length):
    """A function of two variables and two constants, in which every node is used."""
    operations = []
    for node in range(4, 4 + length):
        last, other = node - 1 if operations else 0, rng.randrange(node)
        if rng.random() < 0.55:
            name = rng.choice(["add", "add", "sub", "mul", "mul", "div", "pow"])
            operations.append((name, tuple(rng.sample([last, other], 2)), None))
        elif rng.random() < 0.3:
            operations.append(
                ("powc", (last,), rng.choice([2, 3, 4, -1, -2, 0.5, 1.7, -0.3, 0, 1]))
            )
        else:
            operations.append((rng.choice([*sorted(FUNCTIONS), "abs", "neg"]), (last,), None))
    return Tape((True, True, False, False), tuple(operations))


def enclosure(tape, constants, box):
    """The jets of a tape on boxes of shape (2, 2, cells)."""
    program = Program((Group(tape, np.arange(4)[None], np.zeros(1, dtype=int)),), 1)
    terms = BlockSum.of(program, np.array([0, 0, *constants], dtype=float), np.arange(2))
    seeds = np.zeros((2, 3, *box.shape[1:]))
    seeds[:, 0], seeds[:, 1, 0], seeds[:, 2, 1] = box, 1.0, 1.0
    return terms.enclose_all(seeds, 2, 2)[:, :, 0]


def check(tape, constants, box, rng):
    """The number of finite enclosures that were compared."""

    def exact(a, b):
        return tape.run([a, b, *map(mpmath.mpf, constants)], RULES)

    compared, jet = 0, enclosure(tape, constants, box)
    for cell in np.flatnonzero(iv.magnitude(jet[:, 0]) < 1e30):
        at = [mpmath.mpf(rng.choice([a, b, rng.uniform(a, b)])) for a, b in box[:, :, cell].T]
        assert jet[0, 0, cell] <= exact(*at) + 1e-38 and exact(*at) - 1e-38 <= jet[1, 0, cell], tape
        for (lower, upper), order in zip(jet[:, 1:, cell].T, ORDERS[1:]):
            if max(-lower, upper) < 1e30:
                value = mpmath.diff(exact, at, order)
                assert lower - 1e-30 <= value.real <= upper + 1e-30, (tape, order)
                compared += 1
    return compared


def random_boxes(rng, count):
    centers = np.array([[rng.uniform(-2, 2) for _ in range(count)] for _ in range(2)])
    radii = np.array([rng.choice([0, 1e-9, 1e-3, 0.1, 1]) for _ in range(count)])
    return np.array([centers - radii, centers + radii])


@pytest.mark.parametrize("seed", range(4))
def test_random_expressions(seed):
    rng, compared = random.Random(seed), 0
    for _ in range(50):
        constants = [rng.uniform(-2, 2), rng.choice([-2, 1, 2, 3, 0.5])]
        compared += check(random_tape(rng, rng.randint(1, 7)), constants, random_boxes(rng, 4), rng)
    assert compared > 300


@pytest.mark.parametrize("name", [*sorted(FUNCTIONS), "abs"])
def test_each_function(name):
    rng = random.Random(name)
    tape = Tape((True, True, False, False), (("mul", (0, 1), None), (name, (4,), None)))
    assert check(tape, [0, 0], random_boxes(rng, 30), rng) >= 10


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_values_at_every_magnitude(name):
    sizes = np.concatenate([10.0 ** np.linspace(-320, 300, 63), [1, 1 - 2**-53, 1 + 2**-52, 710]])
    x = np.concatenate([sizes, -sizes, np.arange(-8, 9) * np.pi / 2])
    x = x[np.abs(x) < 1e6] if name in ("exp", "sinh", "cosh", "tanh") else x
    lower, upper = elementary.VALUES[name](iv.point(x))
    known = lower <= upper
    assert known.sum() > 20
    for argument, low, high in zip(x[known], lower[known], upper[known]):
        assert low <= RULES[name](mpmath.mpf(argument)) <= high


@pytest.mark.parametrize(
    ("operation", "exact"),
    [
        (iv.add, add),
        (iv.sub, sub),
        (iv.mul, mul),
        (directed.add, add),
        (directed.mul, mul),
        (directed.div, truediv),
    ],
)
def test_arithmetic_against_fractions(operation, exact):
    rng = np.random.default_rng(0)
    scales = 10.0 ** rng.choice([0, 0, 0, 9, -9, 140, -160, -170], (2, 1, 400))
    a, b = np.sort(rng.standard_normal((2, 2, 400)) * scales, axis=1)
    result = operation(a, b)
    finite = np.flatnonzero(np.isfinite(result).all(axis=0))
    assert len(finite) > 150
    for k in finite:
        corners = [exact(Fraction(x), Fraction(y)) for x in a[:, k] for y in b[:, k]]
        assert Fraction(result[0, k]) <= min(corners) and max(corners) <= Fraction(result[1, k])


def test_exact_results_stay_exact():
    one, three, tenth = (iv.point(np.array([x])) for x in (1.0, 3.0, 0.1))
    assert (directed.add(one, iv.neg(directed.mul(one, one))) == 0).all()
    assert (directed.div(tenth, tenth) == 1).all()
    assert (directed.sqrt(directed.square(three)) == 3).all()
    lower, upper = directed.div(one, three)[:, 0]
    assert Fraction(lower) < Fraction(1, 3) < Fraction(upper) == np.nextafter(lower, 1)


@pytest.mark.parametrize(
    ("name", "ends"),
    [
        ("sqrt", (-1e-300, 1)),
        ("log", (0, 1)),
        ("reciprocal", (0, 1)),
        ("tan", (1.5, 1.6)),
        ("tan", (np.pi / 2, np.pi / 2 + 1e-15)),
        ("asin", (0, 1 + 2**-52)),
        ("acosh", (1 - 2**-53, 2)),
        ("atanh", (0, 1)),
    ],
)
def test_a_point_outside_the_domain_makes_the_value_unknown(name, ends):
    assert np.isnan(elementary.VALUES[name](np.array(ends, dtype=float)[:, None])).all()


@pytest.mark.parametrize("name", sorted(elementary.VALUES))
def test_no_function_hides_an_unknown_argument(name):
    for ends in ([np.nan, np.nan], [np.nan, 0.5], [0.5, np.nan]):
        assert not iv.is_known(elementary.VALUES[name](np.array(ends)[:, None])).any()


@pytest.mark.parametrize(
    ("base", "exponent", "expected"),
    [
        ((-2, 1), (2, 2), (0, 4)),
        ((-2, 1), (3, 3), (-8, 1)),
        ((-2, -1), (-1, -1), (-1, -0.5)),
        ((0, 4), (0.5, 2), (0, 16)),
        ((-1, 1), (-2, -2), (np.nan, np.nan)),
        ((0, 1), (-0.5, -0.5), (np.nan, np.nan)),
        ((-2, -1), (2, 3), (np.nan, np.nan)),
        ((np.nan, np.nan), (0, 0), (np.nan, np.nan)),
        ((1, 1), (np.nan, np.nan), (np.nan, np.nan)),
    ],
)
def test_powers(base, exponent, expected):
    x, p = (np.array(ends, dtype=float)[:, None] for ends in (base, exponent))
    np.testing.assert_allclose(elementary.power(x, p)[:, 0], expected, rtol=1e-14)


def test_sums_allow_for_cancellation():
    terms = iv.point(np.array([1e16, 1.0, -1e16, 1.0, 0.1]))
    lower, upper = iv.sum_by(terms, np.array([0, 0, 0, 0, 2]), 3)
    assert lower[0] <= 2 <= upper[0] and lower[1] == upper[1] == 0
    lower, upper = iv.total(terms[:, None, :4])
    assert lower <= 2 <= upper


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_the_overestimator_lies_above_every_quadratic_in_its_intervals(dim):
    rng, count = np.random.default_rng(dim), 200
    g, H = rng.standard_normal((count, dim)), rng.standard_normal((count, dim, dim))
    H = H + H.transpose(0, 2, 1) - 4 * rng.random((count, 1, 1)) * np.eye(dim)
    steps = np.array([-rng.random((count, dim)), rng.random((count, dim))])
    steps *= rng.random((count, dim)) > 0.1
    bound, _ = taylor_maximum(iv.around(g, 0.01), iv.around(H, 0.01), steps, np.zeros(count))
    d = steps[0] + np.clip(rng.uniform(-0.3, 1.3, (300, count, dim)), 0, 1) * (steps[1] - steps[0])
    size = np.abs(d).sum(axis=2)
    values = (g * d).sum(axis=2) + 0.5 * np.einsum("spi,pij,spj->sp", d, H, d)
    assert (values + 0.01 * size + 0.005 * size**2 <= bound).all()
    top = np.linalg.eigvalsh(H)[:, -1]
    assert (top < largest_eigenvalue(H)).all() and (largest_eigenvalue(H) < top + 1e-10).all()


def test_the_overestimator_is_exact_on_a_concave_ridge():
    g, H = np.array([[0.2, -0.4]]), -np.array([[[1.0, -2.0], [-2.0, 4.0]]])
    steps = np.array([[[-1.0, -1.0]], [[1.0, 1.0]]])
    bound, _ = taylor_maximum(iv.point(g), iv.point(H), steps, np.zeros(1))
    assert 0.02 <= bound[0] <= 0.02 + 1e-12


def test_the_hessian_is_unpacked_symmetrically():
    jet = iv.point(np.arange(10.0)[:, None])
    assert jets.hessian(jet, 3)[0, 0].tolist() == [[4, 7, 8], [7, 5, 9], [8, 9, 6]]
