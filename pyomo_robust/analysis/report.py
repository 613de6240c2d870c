"""A released import path. The code is in `pyomo_robust.solver.report`."""

from pyomo_robust.solver.report import RobustResult, RobustResults

__all__ = ["RobustResult", "RobustResults"]
