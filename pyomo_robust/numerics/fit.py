"""Fit multipliers to a gradient, by a linear program."""

import numpy as np

from pyomo_robust.numerics.conic import Cones, solve_conic
from pyomo_robust.numerics.triplets import Triplets

TOLERANCE = 1e-12
PRICE = 1e-9  # of a multiplier, which picks the least of equally good ones


def least_push(
    G: Triplets,
    gradient: np.ndarray,
    can_fall: np.ndarray,
    can_rise: np.ndarray,
    is_free: np.ndarray,
    is_share: np.ndarray,
) -> np.ndarray | None:
    """The χ that makes Σ |gradient + G χ| least, or None if the solver fails.

    A positive entry counts only if its variable `can_fall`, and a negative one if it `can_rise`.
    Each χ is ≥ 0 unless it `is_free`, and those that are shares add up to 1.
    """
    (n, m), up, down = G.shape, np.flatnonzero(can_fall), np.flatnonzero(can_rise)
    # The unknowns are χ, and then a bound on each entry.
    minus, bounds = Triplets.diagonal(-np.ones(m + n)), Triplets.diagonal(-np.ones(n))
    pushes = [Triplets.placed([(0, 0, G.scaled(s)), (0, m, bounds)], (n, m + n)) for s in (1, -1)]
    signed = np.flatnonzero(np.append(~is_free, np.ones(n)))
    shares = Triplets.of(np.append(is_share, np.zeros(n))[None])
    blocks = [shares, pushes[0].take(up), pushes[1].take(down), minus.take(signed)]
    b = np.concatenate([[is_share.any()], -gradient[up], gradient[down], np.zeros(len(signed))])
    cost, A = np.append(PRICE * ~is_free, np.ones(n)), Triplets.stacked(blocks, m + n)
    found = solve_conic(None, cost, A, b, Cones(1, len(b) - 1), TOLERANCE)
    return found.x[:m] if found.usable else None
