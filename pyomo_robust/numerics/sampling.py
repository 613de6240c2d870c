"""Points that fill a cube more evenly than random ones, and directions made from them."""

from functools import lru_cache

import numpy as np

# In more dimensions the few points that are drawn here gain nothing from Sobol's sequence.
MOST_SOBOL_DIMENSIONS = 64
_EDGE = 2.0**-53


def evenly(count: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """Points of the open unit cube: Sobol's sequence with a random shift, which wraps around."""
    if dim > MOST_SOBOL_DIMENSIONS:
        return rng.random((count, dim)).clip(_EDGE)
    points = _sobol(dim, max(count - 1, 0).bit_length())[:count] + rng.random(dim)
    return (points % 1).clip(_EDGE)


def directions(uniform: np.ndarray) -> np.ndarray:
    """A unit vector for each point of the open unit cube. Uniform points give uniform ones."""
    from scipy.special import ndtri

    normal = ndtri(uniform)
    return normal / np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), _EDGE)


@lru_cache(maxsize=64)
def _sobol(dim: int, doublings: int) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.Sobol(dim, scramble=False).random_base2(doublings)
