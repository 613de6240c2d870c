"""Uncertainty sets and their geometry."""

from pyomo_robust.sets.base import UncertaintySet
from pyomo_robust.sets.boxes import Box, Budget
from pyomo_robust.sets.constrained import ConvexSet, Polytope
from pyomo_robust.sets.ellipsoids import Ball, Ellipsoid
from pyomo_robust.sets.pyros import from_pyros
from pyomo_robust.sets.scenarios import Scenarios

__all__ = [
    "Ball",
    "Box",
    "Budget",
    "ConvexSet",
    "Ellipsoid",
    "Polytope",
    "Scenarios",
    "UncertaintySet",
    "from_pyros",
]
