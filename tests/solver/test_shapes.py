"""What is called convex, bounded or defined must be so, at any points that are tried."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_robust.evaluation.functions import MANY, Functions
from pyomo_robust.evaluation.walker import Walker
from pyomo_robust.formulation.reader import formulate
from pyomo_robust.solver.finite.convexity import Convexity
from pyomo_robust.solver.finite.relaxation import Relaxation
from pyomo_robust.solver.finite.shapes import are_defined, shapes
from pyomo_robust.solver.integer.envelopes import Envelopes
from pyomo_robust.solver.integer.linear import MixedIntegerProgram

UNARY = [abs, *(getattr(pyo, n) for n in "exp log sqrt sin cosh sinh tanh atan asinh asin".split())]


def random_expression(rng, m, depth):
    if not depth:
        return (m.x, m.y, m.p)[rng.integers(3)]
    a, b = (random_expression(rng, m, rng.integers(depth)) for _ in range(2))
    c = float(rng.choice([-3, -2, -1, -0.5, 0.5, 1.5, 2, 3]))
    unary = UNARY[rng.integers(len(UNARY))]
    forms = (a + b, a - b, a * b, a * a, a / b, c / a, c * a, a + c, a**c, a**b, abs(c) ** a)
    return unary(a) if rng.random() < 0.35 else forms[rng.integers(len(forms))]


@pytest.mark.parametrize("seed", range(8))
def test_random_expressions(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x, m.y, m.p = pyo.Var(), pyo.Var(), pyo.Param(initialize=1, mutable=True)
    walker = Walker([m.x, m.y, m.p])
    program = walker.compile([(random_expression(rng, m, 3), 0) for _ in range(150)])
    low, high = walker.values(), walker.values()
    low[:3] = rng.choice([-3, -1, 0, 0.5], 3)
    high[:3] = low[:3] + [*rng.choice([1, 2.5], 2), seed % 2]
    with np.errstate(all="ignore"):
        shape, defined = shapes(program, low, high, np.arange(2)), are_defined(program, low, high)
        # So many points are evaluated by NumPy. CasADi would simplify sqrt(x) * sqrt(x) to x.
        one, other = low + (high - low) * rng.beta(0.5, 0.5, (2, MANY, len(low)))
        other[:, 2] = one[:, 2]
        a, b, middle = map(Functions(program), (one, other, (one + other) / 2))
        slack = 1e-9 * (1 + np.abs(a) + np.abs(b))
        sag = (a + b) / 2 - middle
        is_hole = np.isfinite(a + b) & np.isnan(middle)
        assert not ((a < shape.low - slack) | (a > shape.high + slack)).any()
    assert not ((sag < -slack) | is_hole)[:, shape.is_convex & ~shape.is_constant].any()
    assert not ((sag > slack) | is_hole)[:, shape.is_concave & ~shape.is_constant].any()
    assert not np.isnan(a[:, defined]).any()
    assert (shape.is_convex & ~shape.is_concave).sum() >= 8 and 30 <= defined.sum() < 150


@pytest.mark.parametrize("seed", range(4))
def test_envelopes_cut_off_no_point(seed):
    """With x continuous, and y and p whole, each expression's own value must stay feasible."""
    rng, exact = np.random.default_rng(seed), 0
    for _ in range(25):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(low := rng.choice([-2, 0, 0.5]), low + 3))
        m.y = pyo.Var(within=pyo.Integers, bounds=(-2, 3))
        m.p = pyo.Var(within=pyo.Integers, bounds=(1, 40))
        m.cost = pyo.Objective(expr=random_expression(rng, m, 3) + m.x * m.y + m.x * m.p)
        program, linear = Relaxation(formulate(m)).program, MixedIntegerProgram()
        if len(program.slots) > 3:  # an abs has become a variable
            continue
        for column in zip(program.lower, program.upper, program.is_integer):
            linear.column(*column)
        x, other = rng.uniform(program.lower, program.upper, (2, 3))
        x = np.where(program.is_integer, x.round(), x)
        with np.errstate(all="ignore"):
            envelopes = Envelopes(program, linear)
            envelopes.add_tangents(other)
            value = program.functions(np.tile(program.at(x), (MANY, 1)))[0, 0]
        if abs(value) < 1e5:
            linear.lower[:3] = linear.upper[:3] = x.tolist()
            least, most = (
                s * linear.solve(envelopes.outputs[0] * s, 1e9, None).bound for s in (1, -1)
            )
            assert least - 1e-3 <= value <= most + 1e-3, m.cost.expr
            exact += most - least < 1e-2
    assert exact >= 3


@pytest.mark.parametrize(
    ("relation", "bounds", "expected"),
    [
        (lambda m: m.x**2 - m.x * m.y + m.y**2 <= m.t, None, True),
        (lambda m: m.x**2 - 3 * m.x * m.y + m.y**2 <= m.t, None, False),
        (lambda m: 1e-15 * m.x * m.y + m.y**2 <= m.t, None, False),
        (lambda m: m.t == pyo.exp(m.x), None, True),
        (lambda m: -pyo.exp(m.x) == -2 * m.t, (None, 9), True),
        (lambda m: m.t == pyo.exp(m.x), (2, None), False),
        (lambda m: m.t == -pyo.exp(m.x), None, False),
        (lambda m: m.t**3 == pyo.exp(m.x), None, False),
    ],
)
def test_quadratic_forms_and_equalities_that_define_the_cost(relation, bounds, expected):
    m = pyo.ConcreteModel()
    m.x, m.y, m.t = pyo.Var(), pyo.Var(), pyo.Var(bounds=bounds)
    m.cost, m.row = pyo.Objective(expr=m.t - m.x), pyo.Constraint(rule=relation)
    assert Convexity.of(Relaxation(formulate(m)).program).is_convex == expected
