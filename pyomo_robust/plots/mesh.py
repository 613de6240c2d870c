"""Points that cover a line or a plane through a convex region, right up to its edge."""

import numpy as np

from pyomo_robust import geometry
from pyomo_robust.geometry.region import Region

LINE_POINTS = 201
RINGS, RAYS = 24, 96  # a multiple of eight rays meets the corners of a box


def mesh(region: Region, coordinates: list[int]) -> np.ndarray:
    """Points t that differ from the region's middle in one or two coordinates, on the last axis."""
    if len(coordinates) == 1:
        ends = _edge(region, coordinates, np.array([[-1.0], [1.0]]))
        return np.linspace(ends[0], ends[1], LINE_POINTS)
    angles = np.linspace(0, 2 * np.pi, RAYS + 1)
    rim = _edge(region, coordinates, np.column_stack([np.cos(angles), np.sin(angles)]))
    return np.linspace(np.broadcast_to(region.inside, rim.shape), rim, RINGS + 1)


def _edge(region: Region, coordinates: list[int], directions: np.ndarray) -> np.ndarray:
    """Where rays from the middle leave the region, by bisection."""
    rays = np.zeros((len(directions), region.dim))
    rays[:, coordinates] = directions
    reach = np.zeros((len(rays), 1))
    for step in 2.0 ** -np.arange(-1, 50):  # the region lies in [-1, 1]ⁿ
        inside = geometry.contains(region, region.inside + (reach + step) * rays)
        reach[inside] += step
    return region.inside + reach * rays
