"""Write convex quadratic relations as cones: b − Ax in the cone, the form that Clarabel reads."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_robust.subsolvers.table import Table

Row = dict[int, float]

# Eigenvalues of a matrix with unit diagonal count as zero below this.
_ROUNDING = 1e-11


class NotConvex(ValueError):
    """A row of a table is neither convex nor a cone."""

    def __init__(self, row: int) -> None:
        super().__init__(f"Row {row} is not convex.")
        self.row = row


@dataclass(slots=True)
class Cone:
    """The rows of A and b for one relation, with ‖Fx‖² as its convex quadratic part.

    | kind | relation | b − Ax |
    |---|---|---|
    | "rotated" | ‖Fx‖² ≤ t = −aᵀx − c | (t/2σ + σ/2, t/2σ − σ/2, Fx), for any σ > 0 |
    | "norm" | ‖Fx‖² ≤ r², r a number or a variable | (r, Fx) |
    """

    kind: str
    rows: list[Row]
    offsets: list[float]
    sigma: float = 1.0

    def multiplier(self, slacks: np.ndarray, duals: np.ndarray, start: int) -> float:
        """The multiplier of the relation as it was written, from the cone's at `start`."""
        if self.kind == "rotated":
            return (duals[start] + duals[start + 1]) / (2 * self.sigma)
        # At the tip the squared form has no gradient, and so no multiplier.
        return duals[start] / (2 * slacks[start]) if slacks[start] > 1e-9 else 0.0


def to_cone(table: Table, row: int, near: Sequence[float] | None) -> Cone:
    """The cone of a curved row; balanced for solutions close to `near`, if that is given."""
    if table.equality[row]:
        raise NotConvex(row)
    body = table.curved[row]
    factor = square_root(body.products)
    if factor is None:
        return _second_order(table, row)
    zeros = [0.0] * len(factor)
    if body.constant <= 0 and not any(body.linear.values()):
        return Cone("norm", [{}, *factor], [math.sqrt(-body.constant), *zeros])
    # The first two entries cancel unless σ² is about as large as t.
    t = -body.constant - (sum(c * near[i] for i, c in body.linear.items()) if near else 0.0)
    sigma = math.sqrt(max(abs(t), 1e-6)) if near else 1.0
    line = {i: c / (2 * sigma) for i, c in body.linear.items()}
    offset = -body.constant / (2 * sigma)
    offsets = [offset + sigma / 2, offset - sigma / 2, *zeros]
    return Cone("rotated", [line, line, *factor], offsets, sigma)


def _second_order(table: Table, row: int) -> Cone:
    """The cone of ‖Fx‖² + c ≤ a s², where c ≥ 0 and the variable s has a lower bound ≥ 0."""
    body = table.curved[row]
    negative = [i for (i, j), c in body.products.items() if i == j and c < 0]
    if len(negative) == 1 and not any(body.linear.values()):
        s = negative[0]
        factor = square_root({pair: c for pair, c in body.products.items() if pair != (s, s)})
        if factor is not None and body.constant >= 0 and table.nonnegative[s]:
            rows = [{s: -math.sqrt(-body.products[s, s])}, {}, *factor]
            return Cone("norm", rows, [0.0, math.sqrt(body.constant)] + [0.0] * len(factor))
    raise NotConvex(row)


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
