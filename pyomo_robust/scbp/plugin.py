"""A released import path. The code is in `pyomo_robust.solver.plugin`."""

from pyomo_robust.solver.plugin import LegacyScbp, Scbp, ScbpResults, iterations

__all__ = ["LegacyScbp", "Scbp", "ScbpResults", "iterations"]
