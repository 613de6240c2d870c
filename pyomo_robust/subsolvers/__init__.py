"""Clarabel and Ipopt behind Pyomo's solver interface, and the choice among all subsolvers."""

from pyomo_robust.subsolvers.choice import Outcome, Subsolver, choose, choose_integer

__all__ = ["Outcome", "Subsolver", "choose", "choose_integer"]
