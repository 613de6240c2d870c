"""Clarabel and Ipopt behind Pyomo's solver interface, and the choice among all subsolvers."""

from pyomo_robust.subsolvers.choice import Subsolver, SubsolverOutcome, choose, choose_integer

__all__ = ["SubsolverOutcome", "Subsolver", "choose", "choose_integer"]
