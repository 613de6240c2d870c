"""Invest for the best worst-case return (Ben-Tal & Nemirovski 1999; Bertsimas & Sim 2004).

Asset i returns pᵢ + sᵢzᵢ, and those that promise more vary more.

| Set | 150 assets | 1,000 assets |
|---|---|---|
| "ball": ‖z‖₂ ≤ 1.5 | 1.15 | 1.15 |
| "budget": ‖z‖∞ ≤ 1 and ‖z‖₁ ≤ 5 | 1.1708896 | 1.1813804 |
"""

import math
from typing import Any

import pyomo.environ as pyo

import pyomo_robust as ro

RADIUS = 1.5
GAMMA = 5


def mean(i: int, n: int) -> float:
    """pᵢ, for asset i of n."""
    return 1.15 + 0.05 * i / n


def spread(i: int, n: int) -> float:
    """sᵢ, for asset i of n."""
    return 0.05 * math.sqrt(2 * i * n * (n + 1)) / (3 * n)


def nominal_model(n: int = 150) -> pyo.ConcreteModel:
    """The model at z = 0, which puts everything in the last asset."""
    m, total = _investment(n)
    m.total_return = pyo.Objective(expr=total, sense=pyo.maximize)
    return m


def build(n: int = 150, uncertainty: str = "ball") -> pyo.ConcreteModel:
    """The robust model, for the set "ball" or "budget"."""
    if uncertainty not in ("ball", "budget"):
        raise ValueError(f"The set '{uncertainty}' is unknown. Use 'ball' or 'budget'.")
    m, total = _investment(n)
    m.total_return = ro.RobustObjective(
        expr=total,
        sense=pyo.maximize,
        uncertainty=ro.Ball(m.z, radius=RADIUS)
        if uncertainty == "ball"
        else ro.Budget(m.z, half_width=1, gamma=GAMMA),
    )
    return m


def _investment(n: int) -> tuple[pyo.ConcreteModel, Any]:
    m = pyo.ConcreteModel("portfolio")
    m.assets = pyo.RangeSet(n)
    m.z = pyo.Param(m.assets, initialize=0.0, mutable=True)
    m.x = pyo.Var(m.assets, within=pyo.NonNegativeReals, initialize=1 / n)
    m.invested = pyo.Constraint(expr=sum(m.x.values()) == 1)
    return m, sum((mean(i, n) + spread(i, n) * m.z[i]) * m.x[i] for i in m.assets)
