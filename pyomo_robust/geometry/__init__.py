"""What the rest of the package asks of a `Region`, in its unit coordinates t."""

import numpy as np

from pyomo_robust.geometry.extremes import maximize_linear, support_bound
from pyomo_robust.geometry.inequalities import (
    Operator,
    constraints,
    contains,
    curvature,
    lift,
    operator,
    smooth,
)
from pyomo_robust.geometry.projection import project
from pyomo_robust.geometry.region import Region, per_region
from pyomo_robust.geometry.sampling import sample, sample_pieces
from pyomo_robust.geometry.search import spread
from pyomo_robust.geometry.simple import placed

__all__ = [
    "constraints",
    "contains",
    "curvature",
    "lift",
    "maximize_linear",
    "placed",
    "point",
    "project",
    "sample",
    "sample_pieces",
    "smooth",
    "spread",
    "support_bound",
]


def point(region: Region, t: np.ndarray) -> np.ndarray:
    """The parameter values w at t, or at each row of t. They never leave the region's bounds."""
    w = region.center + (
        (_operator(region) @ t.T).T if t.shape[-1] else np.zeros((*t.shape[:-1], 1))
    )
    return np.minimum(np.maximum(w, region.lower), region.upper)


@per_region
def _operator(region: Region) -> Operator:
    return operator(region.matrix)
