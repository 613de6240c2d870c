"""What cuts a region out of its balls and box, as cones in the unit coordinates t."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_robust.evaluation.degree import degrees
from pyomo_robust.geometry.region import Convex, Region


@dataclass(frozen=True, eq=False)
class Restriction:
    """‖matrix t + offset‖ ≤ level + slopeᵀt, in the norm of this order. `matrix` may be empty."""

    matrix: sparse.coo_array
    offset: np.ndarray
    order: int
    level: float
    slope: np.ndarray

    @property
    def coordinates(self) -> np.ndarray:
        """Those that it reads."""
        return np.union1d(self.matrix.col, np.flatnonzero(self.slope))


def is_conic(region: Region) -> bool:
    """Whether all the smooth constraints of a region are linear or quadratic."""
    return all((degrees(c.program, c.slots, len(c.values)) <= 2).all() for c in region.convex)


def restrictions(region: Region) -> list[Restriction]:
    """The restrictions of a region that `is_conic`."""
    none, flat = sparse.coo_array((0, region.dim)), np.zeros(region.dim)
    found = [Restriction(none, np.zeros(0), 2, b, -a) for a, b in zip(region.A, region.b)]
    for norm in region.norms:
        found.append(Restriction(sparse.coo_array(norm.matrix), norm.offset, norm.order, 1.0, flat))
    for convex in region.convex:
        found += _quadratics(region, convex)
    return [each for each in found if len(each.coordinates)]


def _quadratics(region: Region, convex: Convex) -> list[Restriction]:
    from pyomo_robust.evaluation.functions import Functions  # imports CasADi

    values = convex.values.copy()
    values[convex.slots] = region.center + region.matrix @ region.inside
    to_slots = np.zeros((len(values), region.dim))
    to_slots[convex.slots] = region.matrix.toarray()
    found = []
    for k in range(convex.program.size):
        g = Functions(convex.program.select([k]))
        _, first, second = g.hessian_pattern()
        gradient = g.jacobian(values) @ to_slots[g.jacobian_pattern()[1]]
        hessian = sparse.csr_array((g.hessian(values), (first, second)), (len(values),) * 2)
        room = -g(values)[0]
        if room > 0:  # else it is constant on the region, which has an interior
            curvature = to_slots.T @ (hessian @ to_slots) / (2 * room)
            found.append(_cone(curvature, gradient / room, region.inside))
    return found


def _cone(curvature: np.ndarray, gradient: np.ndarray, inside: np.ndarray) -> Restriction:
    """‖Fd‖² ≤ 1 − gᵀd, with d = t − inside, is the cone ‖(Fd, gᵀd/2)‖ ≤ 1 − gᵀd/2."""
    eigenvalues, vectors = np.linalg.eigh(curvature)
    keep = eigenvalues > 1e-14 * max(eigenvalues.max(initial=0), 1)
    factor = (vectors[:, keep] * np.sqrt(eigenvalues[keep])).T
    if keep.any():
        gradient = gradient / 2
        factor = np.vstack([factor, gradient])
    level = 1 + float(gradient @ inside)
    return Restriction(sparse.coo_array(factor), -factor @ inside, 2, level, -gradient)
