"""Size a reactor and its cooler, when the rate constant and the heat transfer are uncertain.

The plant is that of Halemane & Grossmann (1983), with the data of PyROS's tutorial. The design is
the reactor's size and the cooler's area. The operation is the recycle flow and the reactor's
temperature. Units are m, h, K, kJ, kmol and kg.

| Model | Cost |
|---|---|
| `nominal_model()` | 9774.58 |
| `build()`, with one operation for all cases | 10064.11 |
| `build(order=1)`, with an operation affine in (k, U) | 9855.95 |
"""

import pyomo.environ as pyo

import pyomo_robust as ro

FEED = 45.36
CONVERSION = 0.9
FEED_TEMPERATURE = 333.0
WATER_TEMPERATURE = 300.0
HEAT_OF_REACTION = 23260.0
HEAT_CAPACITY = 167.4
WATER_HEAT_CAPACITY = 4.184
APPROACH = 11.1  # the least temperature difference at each end of the cooler


def nominal_model() -> pyo.ConcreteModel:
    """The plant as an ordinary Pyomo model."""
    m = pyo.ConcreteModel("reactor")
    m.k = pyo.Param(initialize=10.0, mutable=True, doc="rate constant")
    m.U = pyo.Param(initialize=1635.0, mutable=True, doc="heat transfer coefficient")

    m.V_hat = pyo.Var(bounds=(0, 20), initialize=20, doc="size of the reactor")
    m.A = pyo.Var(bounds=(0, 10), initialize=10, doc="area of the cooler")
    m.F1 = pyo.Var(initialize=50, doc="recycle flow")
    m.T1 = pyo.Var(bounds=(311, 389), initialize=389, doc="temperature of the reactor")

    m.V = pyo.Var(bounds=(0, None), initialize=5.3, doc="volume in use")
    m.Q = pyo.Var(initialize=5.24e5, doc="heat removed")
    m.T2 = pyo.Var(bounds=(311, 389), initialize=326.4, doc="temperature of the cooled recycle")
    m.Tw = pyo.Var(bounds=(301, 355), initialize=350.5, doc="temperature of the warmed water")
    m.Fw = pyo.Var(initialize=2480, doc="water flow")

    reacted = CONVERSION * FEED
    hot_end, cold_end = m.T1 - m.Tw, m.T2 - WATER_TEMPERATURE
    log_mean = (hot_end - cold_end) / (pyo.log(hot_end) - pyo.log(cold_end))
    warming = FEED * HEAT_CAPACITY * (m.T1 - FEED_TEMPERATURE)
    m.mass_balance = pyo.Constraint(expr=3.204 * m.V * m.k * pyo.exp(-555.6 / m.T1) == reacted)
    m.heat_balance = pyo.Constraint(expr=warming + m.Q == HEAT_OF_REACTION * reacted)
    m.recycle = pyo.Constraint(expr=m.Q == HEAT_CAPACITY * m.F1 * (m.T1 - m.T2))
    m.water = pyo.Constraint(expr=m.Q == WATER_HEAT_CAPACITY * m.Fw * (m.Tw - WATER_TEMPERATURE))
    m.transfer = pyo.Constraint(expr=m.Q == m.U * m.A * log_mean)

    m.capacity = pyo.Constraint(expr=m.V <= m.V_hat)
    m.cooling = pyo.Constraint(expr=m.T1 - m.T2 >= 1)
    m.hot_approach = pyo.Constraint(expr=hot_end >= APPROACH)
    m.cold_approach = pyo.Constraint(expr=cold_end >= APPROACH)

    m.cost = pyo.Objective(
        expr=691.2 * m.V_hat**0.7 + 873.6 * m.A**0.6 + 7.056 * m.F1 + 1.76 * m.Fw
    )
    return m


def build(order: int | None = None) -> pyo.ConcreteModel:
    """The plant, made safe for errors of 5% in k and in U.

    Args:
        order: The degree of the rule by which the operation follows k and U: 0, 1 or 2. With
            None, the operation is decided together with the design.
    """
    m = nominal_model()
    design, operation = [m.V_hat, m.A], [m.F1, m.T1]
    ro.robustify(
        m,
        ro.Box([m.k, m.U], relative=0.05),
        decisions=design + operation if order is None else design,
        adjustable=None if order is None else operation,
        order=order or 0,
    )
    return m
