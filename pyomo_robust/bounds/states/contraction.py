"""Solve linear systems whose matrix is only known to lie in an interval."""

from dataclasses import dataclass

import numpy as np

from pyomo_robust.arithmetic import intervals as iv


def solve(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """A stack of systems in floating point; NaN for each that is singular or not finite."""
    scale = 1 / np.abs(matrices).max(axis=2, keepdims=True)
    matrices, sides = matrices * scale, sides * scale
    result = np.full(sides.shape, np.nan)
    usable = np.isfinite(matrices).all(axis=(1, 2))
    try:
        result[usable] = np.linalg.solve(matrices[usable], sides[usable])
    except np.linalg.LinAlgError:
        usable[usable] = np.linalg.slogdet(matrices[usable])[0] != 0
        result[usable] = np.linalg.solve(matrices[usable], sides[usable])
    return result


def inverse(matrices: np.ndarray) -> np.ndarray:
    """The inverse of each matrix of a stack, or NaN."""
    return solve(matrices, np.eye(matrices.shape[1])[None])


@dataclass(frozen=True, eq=False)
class Contraction:
    """For a stack of interval matrices J: C ≈ J⁻¹, E ≥ |I - C J|, and N ≈ (I - E)⁻¹."""

    C: np.ndarray
    E: np.ndarray
    N: np.ndarray

    @classmethod
    def of(cls, J: np.ndarray, C: np.ndarray) -> "Contraction":
        """The contraction of J, preconditioned by C."""
        identity = np.eye(C.shape[1])
        E = iv.above(iv.magnitude(iv.matmul(C, J) - identity), 1)
        # A floor keeps the inversion clear of subnormal numbers.
        E = np.maximum(E, 1e-100)
        return cls(C, E, inverse(identity - E))

    def amplify(self, v: np.ndarray) -> np.ndarray:
        """For each column v ≥ 0, a u > 0 with v + E u < u; NaN if none is found.

        Such a u shows that E has a spectral radius below one. So every J is regular, and
        |J⁻¹ b| ≤ u whenever |C b| ≤ v.
        """
        u = np.abs(self.N @ v) + 1e-200
        for margin in (1e-6, 1e-3, 1e-1):
            u = np.maximum(u, np.abs(self.N @ (v + margin * u)))
            u = (v + self.E @ u) * (1 + margin) + margin * u
            holds = (iv.above(v + self.E @ u, v.shape[1] + 1) < u).all(axis=1, keepdims=True)
            if (holds | ~np.isfinite(u)).all():
                break
        return np.where(holds, u, np.nan)

    def solve(self, b: np.ndarray) -> np.ndarray:
        """An enclosure of x = J⁻¹ b, from x = C b + (I - C J) x."""
        first = iv.matmul(self.C, b)
        rest = iv.above(self.E @ self.amplify(iv.magnitude(first)), b.shape[2])
        return iv.add(first, np.array([-rest, rest]))
