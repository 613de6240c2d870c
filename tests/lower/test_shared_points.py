"""Rows that share their states should also share the points at which those are solved."""

import numpy as np
import pyomo.environ as pyo
from modelling import near

import pyomo_robust as ro
from pyomo_robust.evaluation.system import Point


def test_limits_at_all_times_share_the_vertices_of_a_box(monkeypatch):
    """A stock loses its root each period, and must stay between 1 and 9 for any demands."""
    periods, moves, moved = 80, [], Point.moved
    monkeypatch.setattr(Point, "moved", lambda point, q: moves.append(q) or moved(point, q))
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(0, periods - 1)
    m.demand = pyo.Param(m.T, initialize=1, mutable=True)
    m.order = pyo.Var(m.T, bounds=(0, 5), initialize=2.5)
    m.stock = pyo.Var(m.T, bounds=(1, 9), initialize=2)

    @m.Constraint(m.T)
    def balance(m, t):
        before = m.stock[t - 1] if t else 1.0
        return m.stock[t] == before**0.5 + m.order[t] - m.demand[t]

    m.cost = pyo.Objective(expr=sum(m.order.values()))
    ro.robustify(m, ro.Box(m.demand, half_width=0.2), decisions=[m.order])
    steps = ro.iterations(m, start="given", guarantee="sampled")
    last = next(step for step in steps if step.kkt < 1e-6)
    assert list(last.decisions.values()) == near(np.full(periods, 1.2))
    assert len(moves) < periods
    list(steps)
    assert len(moves) < 20 * periods  # the search, too, keeps to a budget
