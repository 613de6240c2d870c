"""Uncertainty sets and their geometry."""

from pyomo_robust.sets.base import UncertaintySet
from pyomo_robust.sets.boxes import Box, Budget
from pyomo_robust.sets.ellipsoids import Ball, Ellipsoid

__all__ = ["Ball", "Box", "Budget", "Ellipsoid", "UncertaintySet"]
