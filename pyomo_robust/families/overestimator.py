"""The paper's overestimator H = F + λ̄ · gap(t). The solver and `robust.overestimate` share it."""

from collections.abc import Sequence
from typing import TypeVar

from pyomo.core.expr.numvalue import NumericValue

from pyomo_robust.geometry.region import Region

Number = TypeVar("Number", float, NumericValue)


def gap(region: Region, t: Sequence[Number]) -> Number:
    """Σ (1 - ‖t‖²), over the balls and the box coordinates. It is never negative in the set.

    Its second derivative is -2 I, so a large enough λ̄ makes H concave in t.
    """
    factors = [*(ball.tolist() for ball in region.balls), *([k] for k in region.box.tolist())]
    return sum(1 - sum(t[k] ** 2 for k in factor) for factor in factors)  # type: ignore[return-value]


def overestimator(F: Number, lambda_bar: Number, region: Region, t: Sequence[Number]) -> Number:
    """H, from F at the point t of a region."""
    return F + lambda_bar * gap(region, t)
