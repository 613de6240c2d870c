"""Write convex quadratic relations as cones: b − Ax in the cone, the form that Clarabel reads."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo.common.dependencies import numpy as np
from pyomo.contrib.solver.common.util import IncompatibleModelError

from pyomo_robust.subsolvers.quadratic import Relation

Row = dict[int, float]

# Eigenvalues of a matrix with unit diagonal count as zero below this.
_ROUNDING = 1e-11


@dataclass(slots=True)
class Cone:
    """The rows of A and b for one relation, with ‖Fx‖² as its convex quadratic part.

    | kind | relation | b − Ax |
    |---|---|---|
    | "zero", "linear" | aᵀx + c = 0, ≤ 0 | t = −aᵀx − c |
    | "rotated" | ‖Fx‖² ≤ t | (t/2σ + σ/2, t/2σ − σ/2, Fx), for any σ > 0 |
    | "norm" | ‖Fx‖² ≤ r², r a number or a variable | (r, Fx) |
    """

    kind: str
    rows: list[Row]
    offsets: list[float]
    sigma: float = 1.0

    def multiplier(self, slacks: Sequence[float], duals: Sequence[float], start: int) -> float:
        """The multiplier of the relation as it was written, from the cone's at `start`."""
        if self.kind == "rotated":
            return (duals[start] + duals[start + 1]) / (2 * self.sigma)
        if self.kind == "norm":
            # At the tip the squared form has no gradient, and so no multiplier.
            return duals[start] / (2 * slacks[start]) if slacks[start] > 1e-9 else 0.0
        return duals[start]


def to_cone(relation: Relation, variables: Sequence[Any], near: Sequence[float] | None) -> Cone:
    """The cone of a relation; balanced for solutions close to `near`, if that is given."""
    body = relation.body
    if not body.products:
        return Cone("zero" if relation.equality else "linear", [body.linear], [-body.constant])
    factor = None if relation.equality else square_root(body.products)
    if factor is None:
        return _second_order(relation, variables)
    zeros = [0.0] * len(factor)
    if body.constant <= 0 and not any(body.linear.values()):
        return Cone("norm", [{}, *factor], [math.sqrt(-body.constant), *zeros])
    # The first two entries cancel unless σ² is about as large as t.
    t = -body.constant - (sum(c * near[i] for i, c in body.linear.items()) if near else 0.0)
    sigma = math.sqrt(max(abs(t), 1e-6)) if near else 1.0
    row = {i: c / (2 * sigma) for i, c in body.linear.items()}
    offset = -body.constant / (2 * sigma)
    offsets = [offset + sigma / 2, offset - sigma / 2, *zeros]
    return Cone("rotated", [row, row, *factor], offsets, sigma)


def _second_order(relation: Relation, variables: Sequence[Any]) -> Cone:
    """The cone of ‖Fx‖² + c ≤ a s², where c ≥ 0 and the variable s has a lower bound ≥ 0."""
    body = relation.body
    negative = [i for (i, j), c in body.products.items() if i == j and c < 0]
    if len(negative) == 1 and not relation.equality and not any(body.linear.values()):
        s = negative[0]
        factor = square_root({pair: c for pair, c in body.products.items() if pair != (s, s)})
        lower = variables[s].lb
        if factor is not None and body.constant >= 0 and lower is not None and lower >= 0:
            rows = [{s: -math.sqrt(-body.products[s, s])}, {}, *factor]
            return Cone("norm", rows, [0.0, math.sqrt(body.constant)] + [0.0] * len(factor))
    raise IncompatibleModelError(
        f"'{relation.owner.name}' is not convex. Clarabel takes convex quadratic inequalities, "
        "and cones sum(a*z**2) <= s**2 in which s has a lower bound of 0 or more."
    )


def square_root(products: Mapping[tuple[int, int], float]) -> list[Row] | None:
    """The rows of F with ‖Fx‖² = Σ products[i, j] xᵢ xⱼ; None if that sum is not convex."""
    if any(c < 0 for (i, j), c in products.items() if i == j):
        return None
    coupled = sorted({k for pair in products if pair[0] != pair[1] for k in pair})
    place = {column: k for k, column in enumerate(coupled)}
    rows = [{i: math.sqrt(c)} for (i, _), c in products.items() if i not in place]
    if not coupled:
        return rows
    matrix = np.zeros((len(coupled), len(coupled)))
    for (i, j), c in products.items():
        if i in place:
            matrix[place[i], place[j]] = matrix[place[j], place[i]] = c if i == j else c / 2
    # With a unit diagonal, the test does not depend on the variables' units.
    scale = np.sqrt(matrix.diagonal())
    if not scale.all():
        return None
    eigenvalues, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    if eigenvalues[0] < -_ROUNDING * eigenvalues[-1]:
        return None
    keep = eigenvalues > np.finfo(float).eps * len(coupled) * eigenvalues[-1]
    factor = (vectors[:, keep] * np.sqrt(eigenvalues[keep])).T * scale
    return rows + [dict(zip(coupled, row)) for row in factor.tolist()]
