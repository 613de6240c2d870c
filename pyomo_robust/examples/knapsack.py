"""Pack a knapsack that still closes when a few of its items are heavier than stated.

The budget set lets any `gamma` items gain their full deviation at once.
"""

import pyomo.environ as pyo

import pyomo_robust as ro

VALUES = (36, 18, 47, 29, 52, 14, 41, 25, 58, 33, 21, 44)
WEIGHTS = (17, 9, 21, 15, 24, 8, 22, 11, 27, 18, 12, 19)
DEVIATIONS = (2, 1, 7, 1, 8, 1, 2, 4, 9, 2, 1, 6)
CAPACITY = 100


def nominal_model() -> pyo.ConcreteModel:
    """The ordinary binary knapsack."""
    m = pyo.ConcreteModel("knapsack")
    m.goods = pyo.RangeSet(0, len(VALUES) - 1)
    m.weight = pyo.Param(m.goods, initialize=dict(enumerate(WEIGHTS)), mutable=True)
    m.x = pyo.Var(m.goods, within=pyo.Binary, initialize=0)
    m.worth = pyo.Objective(expr=sum(VALUES[i] * m.x[i] for i in m.goods), sense=pyo.maximize)
    m.capacity = pyo.Constraint(expr=sum(m.weight[i] * m.x[i] for i in m.goods) <= CAPACITY)
    return m


def build(gamma: float = 3) -> pyo.ConcreteModel:
    """The knapsack whose capacity holds on the whole budget set."""
    m = nominal_model()
    ro.robustify(m, ro.Budget(m.weight, half_width=DEVIATIONS, gamma=gamma))
    return m
