"""A released import path. The code is in `pyomo_robust.solver`."""

from pyomo_robust.solver.plugin import LegacyScbp, Scbp
from pyomo_robust.solver.results import ScbpResults
from pyomo_robust.solver.stepping import iterations

__all__ = ["LegacyScbp", "Scbp", "ScbpResults", "iterations"]
