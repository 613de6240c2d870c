"""Small problems that show the method of Houska & Diehl (Math. Program. 2012) at work.

Each function takes `lambda_bar`, as `RobustConstraint` does.
"""

from typing import Any

import pyomo.environ as pyo

import pyomo_robust as ro


def _plane(start: tuple[float, float]) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], initialize=dict(enumerate(start, 1)))
    m.w = pyo.Param([1, 2], initialize=0.0, mutable=True)
    return m


def example_104(lambda_bar: Any = None) -> pyo.ConcreteModel:
    """The paper's problem (104): a concave objective on the unit disc, in disguise.

    The worst case is w = x, so the constraint says ‖x‖ ≤ 1. The solution is x = (0, −1), with the
    value −4. A method that only ever uses a convex Hessian gains one bit in each iteration here.
    The paper lets w range over the plane; a ball of radius 2 holds every worst case that matters.
    """
    m = _plane((0.3, -0.8))
    m.objective = pyo.Objective(expr=-(m.x[1] ** 2) - (m.x[2] - 1) ** 2)
    m.disc = ro.RobustConstraint(
        expr=sum(2 * m.x[i] * m.w[i] - m.w[i] ** 2 for i in m.x) <= 1,
        uncertainty=ro.Ball(m.w, radius=2),
        lambda_bar=lambda_bar,
    )
    return m


def parabola(lambda_bar: Any = None) -> pyo.ConcreteModel:
    """Drop a unit disc into a parabola. Its centre comes to rest at x = (0, 1.25).

    The disc touches at w = (±√3/2, −1/2). The constraint is quadratic in w, so by the paper's
    Lemma 2 the least valid curvature bound, λ̄ = 1, costs nothing. For a larger one the height is
    λ̄ + 1/(4λ̄).
    """
    m = _plane((1.0, 1.0))
    m.height = pyo.Objective(expr=m.x[2])
    m.above = ro.RobustConstraint(
        expr=(m.x[1] + m.w[1]) ** 2 <= m.x[2] + m.w[2],
        uncertainty=ro.Ball(m.w, radius=1),
        lambda_bar=lambda_bar,
    )
    return m


def wave(lambda_bar: Any = None) -> pyo.ConcreteModel:
    """The least x above sin 2w on [−1, 1]: an illustration of the paper's Lemma 1.

    The exact answer is 1. The curvature is at most 4, so λ̄ = 2 is valid. With it the concave
    overestimator gives 2.4005, which is safe, and less than the 4 that linearising gives.
    """
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.0)
    m.w = pyo.Param(initialize=0.0, mutable=True)
    m.height = pyo.Objective(expr=m.x)
    m.above = ro.RobustConstraint(
        expr=pyo.sin(2 * m.w) <= m.x, uncertainty=ro.Ball(m.w, radius=1), lambda_bar=lambda_bar
    )
    return m
