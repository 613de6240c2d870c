"""Small models with known answers, and what the tests of the modelling layer share."""

import io
import re

import pyomo.environ as pyo
import pytest

import pyomo_robust as ro

# With `counterpart=True`, a model that is affine in the uncertainty skips the iteration.
routes = pytest.mark.parametrize("counterpart", [True, False], ids=["direct", "iterated"])


def near(expected, tolerance=1e-5):
    return pytest.approx(expected, rel=tolerance, abs=tolerance)


def solve(model, counterpart=True, **options):
    """Solve, and insist on an optimum."""
    results = pyo.SolverFactory("scbp").solve(model, counterpart=counterpart, **options)
    assert pyo.check_optimal_termination(results), results.solver.message
    return results


def proved(results):
    return {result.guarantee for result in results.robust.values()} == {"proved"}


def parabola():
    """The lowest unit disc above a parabola: x = (0, 1.25), touching at w = (±√0.75, -0.5)."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], initialize=1)
    m.w = pyo.Param([1, 2], initialize=0, mutable=True)
    m.height = pyo.Objective(expr=m.x[2])
    m.above = ro.RobustConstraint(
        expr=(m.x[1] + m.w[1]) ** 2 <= m.x[2] + m.w[2], uncertainty=ro.Ball(m.w, radius=1)
    )
    return m


def bare():
    """Maximise x in [0, 10]. The parameter p is 2, and the set m.U lets it run from 1 to 3."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10), initialize=1)
    m.p = pyo.Param(initialize=2, mutable=True, within=pyo.Any)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.U = ro.Box(m.p, half_width=1)
    return m


def tank():
    """`bare`, with the state y = p x and the limit y ≤ 6. Made robust, it has x = 2."""
    m = bare()
    m.y = pyo.Var(initialize=1)
    m.balance = pyo.Constraint(expr=m.y == m.p * m.x)
    m.limit = pyo.Constraint(expr=m.y <= 6)
    return m


def printed(model):
    """All that `pprint` shows, but for the stale flags, which a solve of any model moves."""
    stream = io.StringIO()
    model.pprint(ostream=stream)
    return re.sub(r"(True|False) : +(True|False) : ", r"\1 : ", stream.getvalue())
