"""Expressions read into programs, against Pyomo's own values and derivatives."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import differentiate

from pyomo_robust.errors import RobustModelError
from pyomo_robust.evaluation.degree import degrees, degrees_in_all
from pyomo_robust.evaluation.functions import OFTEN, Functions
from pyomo_robust.evaluation.walker import Walker


def model(n):
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    m.x = pyo.Var(range(n), initialize=lambda *_: rng.uniform(0.5, 1))
    m.p = pyo.Param(range(n), initialize=lambda *_: rng.uniform(0.5, 1), mutable=True)
    m.linear = pyo.Expression(expr=sum(m.p[i] * m.x[i] for i in range(n)))
    m.squares = pyo.Expression(expr=sum(m.x[i] * m.x[i - 1] ** 2 for i in range(1, n // 2)))
    return m


SPLIT = {
    "a mean": lambda m: m.squares / len(m.x) - 3 * m.linear,
    "factors within factors": lambda m: (
        2 - (m.x[0] - m.squares * m.p[1] ** 2) / (m.p[0] + m.p[0] ** 2)
    ),
    "many exponents": lambda m: sum(x ** (1 + 0.0137 * i) for i, x in m.x.items()),
}
WHOLE = {
    "a variable factor": lambda m: m.x[0] * m.linear + 1 / m.squares,
    "a logarithm": lambda m: 3 * pyo.log(m.squares),
    "a product of sums": lambda m: m.linear * m.squares * m.x[1],
    "a variance": lambda m: 2 - sum((x - m.linear / 60) ** 2 for x in m.x.values()) / 59,
    "a shared sum": lambda m: m.linear + 2 * m.linear + pyo.sqrt(m.linear),
    "a sum within a sum": lambda m: pyo.sqrt(sum((x - m.linear / 60) ** 2 for x in m.x.values())),
}


@pytest.mark.parametrize("name", SPLIT | WHOLE)
def test_wide_sums_have_the_right_derivatives(name):
    m = model(60)
    expression, x = (SPLIT | WHOLE)[name](m), list(m.x.values())
    walker = Walker(x)
    functions, values = Functions(walker.compile([(1, expression)] * 2)), walker.values()
    assert functions(values) == pytest.approx([1 - pyo.value(expression)] * 2)

    def gradient(values):
        return np.bincount(functions.jacobian_pattern()[1], functions.jacobian(values), 60) / 2

    assert -gradient(values) == pytest.approx(differentiate(expression, wrt_list=x))
    hessian = np.zeros((2, 60, 60))
    np.add.at(hessian, functions.hessian_pattern(), functions.hessian(values))
    steps = 1e-5 * np.eye(60, len(values))
    expected = np.array([gradient(values + step) - gradient(values - step) for step in steps])
    assert hessian[1] == pytest.approx(expected / 2e-5, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("name", SPLIT)
def test_tapes_do_not_grow_with_a_sum(name):
    def operations(m):
        groups = Walker().compile([(SPLIT[name](m), 0)]).groups
        return sum(len(group.tape.operations) for group in groups)

    assert operations(model(100)) == operations(model(1000))


@pytest.mark.parametrize("method", ["__call__", "magnitudes", "jacobian", "hessian"])
def test_a_program_that_is_called_often_gives_the_same(method):
    m, walker = model(6), Walker()
    rows = [m.x[i] * pyo.exp(m.x[i - 1] * m.p[i]) + m.x[0] for i in range(2, 6)]
    rows += [m.p[0], m.linear, m.squares, pyo.log(-m.x[0])]
    evaluate = getattr(Functions(walker.compile([(row, 0) for row in rows])), method)
    batch = walker.values() * np.array([[1], [1.5], [2]])
    first = evaluate(batch)
    for _ in range(OFTEN):
        evaluate(batch)
    assert evaluate(batch) == pytest.approx(first, nan_ok=True)
    assert evaluate(batch[1]) == pytest.approx(first[1], nan_ok=True)
    assert evaluate(batch[:0]).shape == first[:0].shape


def test_a_sum_in_many_terms_is_read_once():
    program = Walker().compile([(WHOLE["a variance"](model(200)), 0)])
    assert sum(group.slots.size for group in program.groups) < 4 * 200


def test_a_hessian_too_large_for_memory_is_refused():
    m = model(5001)
    functions = Functions(Walker().compile([(sum(m.x.values()) ** 2, 0)]))
    with pytest.raises(RobustModelError, match="5,001 variables.*a variable of its own"):
        functions.hessian_pattern()


def test_degrees_are_pyomos():
    m = model(60)
    x, y, p = m.x[0], m.x[1], m.p[0]
    rows = [p, x / p, x * y**2, m.squares / 2, p / x, pyo.exp(p) * x, pyo.sin(x), x**0.5, abs(x)]
    walker = Walker([x])
    program = walker.compile([(row, 0) for row in rows])
    expected = [np.inf if (d := row.polynomial_degree()) is None else d for row in rows]
    assert degrees_in_all(program).tolist() == expected
    assert degrees(program, np.array([0]), len(walker.leaves))[:4].tolist() == [0, 1, 1, 2]
