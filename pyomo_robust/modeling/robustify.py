"""A released import path. The code is in `pyomo_robust.formulation.robustify`."""

from pyomo_robust.formulation.robustify import robustify

__all__ = ["robustify"]
