"""Two models with every kind of set, mark and rule, which the folder `pickles` holds.

Version 0.1.0 wrote those files by calling `write()`. They stand for the files that users have
kept, so no later version may write them. Pyomo reads only the pickles of its own version, so there
is one for each. For another, run `write()` with commit 8a037d1 first on the path.
"""

import pickle
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.version import version_info

import pyomo_robust as ro

FILE = Path(__file__).parent / "pickles" / f"pyomo-{version_info[0]}.{version_info[1]}.pickle"
SQUARE = [[1, 1], [1, -1], [-1, 1], [-1, -1]]

# The most of 3 w[0] + 4 w[1] on each set, by hand.
SUPPORTS = {
    "ball": 10,
    "box": 11,
    "widths": 14,
    "relative": 3.5,
    "axes": 73**0.5,
    "covariance": 74**0.5,
    "budget": 5.5,
    "polytope": 4,
    "convex": (3 ** (4 / 3) + 4 ** (4 / 3)) ** 0.75,
    "convex by a rule": 5,
    "scenarios": 8,
    "product": 11,
    "intersection": 4.8,
    "union": 9,
    "scaled": 2.5,
    "box of samples": 7,
    "ellipsoid of samples": 50**0.5,
    "pyros": 7,
}


def disc(params):
    return [params[0] ** 2 + params[1] ** 2 <= 1]


def sets(m):
    from pyomo.contrib.pyros import BoxSet

    w, ball = m.w, ro.Ball(m.w)
    return {
        "ball": ro.Ball(w, radius=m.radius),
        "box": ro.Box(w, [-1, -1], {0: 1, 1: 2}),
        "widths": ro.Box(w, half_width=m.radius),
        "relative": ro.Box(w, relative=1, center=[0.25, 0.25]),
        "axes": ro.Ellipsoid(w, half_axes=[1, 2]),
        "covariance": ro.Ellipsoid(w, covariance=np.array([[2, 1], [1, 2]])),
        "budget": ro.Budget(w, 1, 1.5),
        "polytope": ro.Polytope(w, SQUARE, [1] * 4),
        "convex": ro.ConvexSet(w, [w[0] ** 4 + w[1] ** 4 <= 1]),
        "convex by a rule": ro.ConvexSet(w, disc),
        "scenarios": ro.Scenarios(w, [[1, 1], [0, 2]]),
        "product": ro.Ball(w[0]) * ro.Box(w[1], -2, 2),
        "intersection": ball & ro.Polytope(w, [[0, 1]], [0.6]),
        "union": ball | ro.Scenarios(w, [[3, 0]]),
        "scaled": ball.scaled(0.5),
        "box of samples": ro.Box.from_samples(w, SQUARE),
        "ellipsoid of samples": ro.Ellipsoid.from_samples(w, SQUARE),
        "pyros": ro.from_pyros(w, BoxSet([(-1, 1)] * 2)),
    }


def cover(m, name):
    return 3 * m.w[0] + 4 * m.w[1] <= m.x[name]


def set_of(m, name):
    return m.sets[name]


def marked():
    """One robust constraint for each set, one on a set that moves, and a robust objective."""
    m = pyo.ConcreteModel()
    m.w = pyo.Param([0, 1], initialize=0, mutable=True)
    m.radius = pyo.Param(initialize=2, mutable=True)
    m.x, m.aim = pyo.Var(list(SUPPORTS), initialize=20), pyo.Var(bounds=(0, 9), initialize=3)
    m.sets = sets(m)
    m.cover = ro.RobustConstraint(list(SUPPORTS), rule=cover, uncertainty=set_of)
    error = ro.Box(m.w[0], half_width=0.2 * m.aim)
    m.reach = ro.RobustConstraint(expr=m.aim + m.w[0] >= 1, uncertainty=error, lambda_bar=0)
    m.cost = ro.RobustObjective(expr=sum(m.x.values()) + m.aim + m.w[1], uncertainty=ro.Ball(m.w))
    return m


def robustified():
    """A state and rules of each order: valve = 4, line = inflow, and curve = inflow²."""
    m = pyo.ConcreteModel()
    m.inflow = pyo.Param(initialize=2, mutable=True)
    m.valve, m.level = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(bounds=(0, 2), initialize=1)
    m.flat, m.line, m.curve = (pyo.Var(initialize=2) for _ in range(3))
    m.balance = pyo.Constraint(expr=m.level**3 + m.level == m.inflow * m.valve)
    m.above = pyo.Constraint(expr=m.flat >= m.inflow)
    m.follow = pyo.Constraint(expr=(-1e-4, m.line - m.inflow, 1e-4))
    m.bend = pyo.Constraint(expr=(-1e-4, m.curve - m.inflow**2, 1e-4))
    m.gain = pyo.Objective(expr=m.valve - m.flat, sense=pyo.maximize)
    m.design = ro.Decisions(m.valve)
    m.constant = ro.Adjustable(m.flat, order=0)
    m.quadratic = ro.Adjustable(m.curve, order=2, on=m.inflow)
    ro.robustify(m, ro.Ball(m.inflow, radius=0.5), adjustable=m.line, objective="worst_case")
    return m


def write():
    """Pickle both models, before a solve and after one."""
    models = {}
    for build in (marked, robustified):
        models[build.__name__, "new"], models[build.__name__, "solved"] = build(), build()
        solver = pyo.SolverFactory("scbp")
        pyo.assert_optimal_termination(solver.solve(models[build.__name__, "solved"]))
    rule = ro.decision_rule(models["robustified", "solved"].curve)
    FILE.write_bytes(pickle.dumps({**models, "rule": rule}, protocol=4))
