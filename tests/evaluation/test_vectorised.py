"""CasADi's instructions in NumPy, against CasADi itself."""

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_robust.evaluation.functions import Functions
from pyomo_robust.evaluation.tape import FUNCTIONS
from pyomo_robust.evaluation.vectorised import CHUNK, Vectorised
from pyomo_robust.evaluation.walker import Walker

EXPRESSIONS = {
    **{name: lambda x, y, f=name: getattr(pyo, f)(x * y) * y for name in sorted(FUNCTIONS)},
    "abs": lambda x, y: abs(x - y) * x,
    "powers": lambda x, y: x**y + x**2.5 - y**-3 + 2**x,
    "quotients": lambda x, y: 1 / x - y / (x + y),
    "linear": lambda x, y: 2 * x - y,
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_every_kernel_has_the_same_values_and_the_same_gaps(name):
    m, random = pyo.ConcreteModel(), np.random.default_rng(0)
    m.x, m.y = pyo.Var(), pyo.Var()
    functions = Functions(Walker().compile([(EXPRESSIONS[name](m.x, m.y), 0)]))
    for order in (-1, 0, 1, 2):
        (kernel,) = functions.kernels(order)
        inputs = random.uniform(-2, 2, (CHUNK + 9, kernel.function.nnz_in(0)))
        inputs[:50] = inputs[:50].round()  # poles, kinks and the ends of domains
        expected = np.vstack([kernel(part) for part in np.array_split(inputs, 20)])
        found = Vectorised.of(kernel.function)(inputs)
        assert found == pytest.approx(expected, rel=1e-9, abs=1e-12, nan_ok=True)


def test_an_unknown_instruction_is_left_to_casadi():
    x = casadi.SX.sym("x")
    assert Vectorised.of(casadi.Function("f", [x], [casadi.erf(x)])) is None
