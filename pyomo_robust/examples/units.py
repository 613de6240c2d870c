"""Choose the units of a small plant: one of two reactors, and perhaps a separator after it.

A reactant decays by a first-order reaction, and at most a fifth of it may reach the product. The
feed and the rate constant are uncertain. Each unit has its own law for the share that is left, so
the equations of the states depend on the choice. Volumes are in m³, and times in hours.

| Model | Units | Volume | Cost |
|---|---|---|---|
| `nominal_model()` | A stirred tank alone | 20.00 | 58.85 |
| `build()` | A stirred tank and the separator | 7.33 | 69.20 |

The tank alone would need 29.33 m³ to be robust, and then cost 73.87.
"""

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_robust as ro

PRICES = {"tank": (10.0, 6.0), "tube": (25.0, 9.0)}  # a reactor costs a + b · volume ** 0.7
SEPARATOR_PRICE = 35.0
RECOVERY = 0.6  # the share of the reactant that the separator takes out
LIMIT = 0.2


def nominal_model() -> pyo.ConcreteModel:
    """The superstructure as an ordinary `pyomo.gdp` model."""
    m = pyo.ConcreteModel("units")
    m.feed = pyo.Param(initialize=10.0, mutable=True, doc="volume flow")
    m.rate = pyo.Param(initialize=2.0, mutable=True, doc="rate constant")

    m.volume = pyo.Var(bounds=(1, 40), initialize=10)
    m.price = pyo.Var(bounds=(0, 200), initialize=50, doc="of the reactor")
    m.left = pyo.Var(bounds=(0, 1), initialize=0.3, doc="share of the reactant after the reactor")
    m.impurity = pyo.Var(bounds=(0, LIMIT), initialize=0.2, doc="its share in the product")

    damkoehler = m.rate * m.volume / m.feed
    m.reactor = Disjunct(list(PRICES))
    m.reactor["tank"].law = pyo.Constraint(expr=m.left * (1 + damkoehler) == 1)
    m.reactor["tube"].law = pyo.Constraint(expr=m.left == pyo.exp(-damkoehler))
    for kind, (fixed, factor) in PRICES.items():
        m.reactor[kind].bill = pyo.Constraint(expr=m.price >= fixed + factor * m.volume**0.7)
    m.one_reactor = Disjunction(expr=list(m.reactor.values()))

    m.separator, m.bypass = Disjunct(), Disjunct()
    m.separator.law = pyo.Constraint(expr=m.impurity == (1 - RECOVERY) * m.left)
    m.bypass.law = pyo.Constraint(expr=m.impurity == m.left)
    m.finishing = Disjunction(expr=[m.separator, m.bypass])

    m.cost = pyo.Objective(expr=m.price + SEPARATOR_PRICE * m.separator.binary_indicator_var)
    return m


def build() -> pyo.ConcreteModel:
    """The plant that keeps its limit with 10% more or less feed, and a rate that is 25% off."""
    m = nominal_model()
    errors = ro.Box([m.feed, m.rate], relative=[0.1, 0.25])
    return ro.robustify(m, errors, decisions=[m.volume, m.price])
