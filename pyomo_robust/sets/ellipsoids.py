"""Balls and ellipsoids."""

import numpy as np

from pyomo_robust.errors import RobustModelError
from pyomo_robust.geometry.region import Piece
from pyomo_robust.geometry.simple import ellipsoid_region
from pyomo_robust.sets import fitting, limits
from pyomo_robust.sets.arguments import Argument, kept, require_single, scalar, size, square
from pyomo_robust.sets.base import UncertaintySet
from pyomo_robust.sets.boxes import center_of
from pyomo_robust.sets.reading.parameters import Parameters

# How far a correlation matrix may be from symmetric and semidefinite, through rounding.
ROUNDING = 1e-8


class Ball(UncertaintySet):
    """The points with ‖w - center‖₂ ≤ radius.

    The centre defaults to the nominal point. It and the radius may be expressions in the decisions.
    """

    def __init__(self, params: Argument, center: Argument = None, radius: Argument = 1) -> None:
        super().__init__(params)
        self.center, self.radius = kept(center), kept(radius)
        self._check_early()

    def _pieces(self, params: Parameters) -> tuple[Piece, ...]:
        center = center_of(self.center, params, decisions=True)
        require_single(self.radius, params, "radius")
        radius = size(self.radius, params, "radius", decisions=True)
        if object in (center.dtype, radius.dtype):
            unit = ellipsoid_region(np.zeros(len(params)), np.ones(len(params)))
            return (Piece(params.items, unit, tuple(center.tolist()), tuple(radius.tolist())),)
        return (Piece(params.items, ellipsoid_region(center, radius)),)


class Ellipsoid(UncertaintySet):
    """The points with (w - center)ᵀ Σ⁻¹ (w - center) ≤ radius².

    Σ is `covariance`, or the diagonal matrix of the squared `half_axes`. If it is singular, the set
    is flat: w = center + radius · Σ^½ z with ‖z‖₂ ≤ 1. The centre defaults to the nominal point
    and the radius to 1. `confidence` sets the radius so that a normal distribution with this
    centre and covariance falls in the set with that probability.
    """

    def __init__(
        self,
        params: Argument,
        center: Argument = None,
        *,
        half_axes: Argument = None,
        covariance: Argument = None,
        radius: Argument = None,
        confidence: Argument = None,
    ) -> None:
        super().__init__(params)
        if (half_axes is None) == (covariance is None):
            raise RobustModelError(f"{self!r} needs one shape. Give `half_axes` or `covariance`")
        if radius is not None and confidence is not None:
            raise RobustModelError(f"{self!r} has two sizes. Give `radius` or `confidence`")
        self.center, self.half_axes = kept(center), kept(half_axes)
        self.covariance = kept(covariance)
        self.radius, self.confidence = kept(1 if radius is None else radius), kept(confidence)
        self._check_early()

    @classmethod
    def from_samples(
        cls, params: Argument, data: Argument, coverage: Argument = 1.0
    ) -> UncertaintySet:
        """The data's mean and covariance, with the least radius that holds `coverage` of it."""
        return fitting.Fitted(params, data, coverage, "Ellipsoid", cls._fit).now()

    @classmethod
    def _fit(cls, params: Argument, samples: np.ndarray, count: int) -> "Ellipsoid":
        limits.require(samples.shape[1], limits.DENSE_PARAMETERS, "columns", "The `data` to fit")
        mean, covariance = fitting.moments(samples)
        scale, eigenvalues, vectors = _spectrum(covariance)
        used = eigenvalues > 0
        whitened = (samples - mean) / scale @ vectors[:, used] / np.sqrt(eigenvalues[used])
        # The margin keeps the last sample inside in spite of rounding.
        radius = np.sort(np.linalg.norm(whitened, axis=1))[count - 1] * (1 + 1e-12)
        return cls(params, mean, covariance=covariance, radius=float(radius))

    def _pieces(self, params: Parameters) -> tuple[Piece, ...]:
        center = center_of(self.center, params)
        if self.half_axes is not None:
            axes = size(self.half_axes, params, "half_axes")
        else:
            if len(params) > limits.DENSE_PARAMETERS:
                limits.require(len(params), limits.DENSE_PARAMETERS, "parameters", repr(self))
            axes = _root(square(self.covariance, params, "covariance"), params)
        radius = self._radius(
            params, int(np.count_nonzero(axes)) if axes.ndim == 1 else axes.shape[1]
        )
        axes = radius * axes if radius else np.zeros(len(params))
        return (Piece(params.items, ellipsoid_region(center, axes)),)

    def _radius(self, params: Parameters, rank: int) -> float:
        if self.confidence is None:
            return scalar(self.radius, params, "radius")
        from scipy.special import gammaincinv

        confidence = scalar(self.confidence, params, "confidence")
        if confidence >= 1:
            raise params.error(f"`confidence` is {confidence:g}. Give a probability below 1")
        # The quantile of χ² with `rank` degrees of freedom.
        return float(np.sqrt(2 * gammaincinv(rank / 2, confidence))) if rank else 0.0


def _root(covariance: np.ndarray, params: Parameters) -> np.ndarray:
    """L of full column rank with L Lᵀ = covariance; a vector if that is diagonal."""
    variance = np.diag(covariance)
    bound = np.outer(np.sqrt(np.abs(variance)), np.sqrt(np.abs(variance)))
    if (np.abs(covariance - covariance.T) > ROUNDING * bound).any():
        raise params.error("`covariance` is not symmetric. Check its entries")
    indefinite = params.error(
        "`covariance` is not positive semidefinite. Check its entries, or raise its negative "
        "eigenvalues to zero"
    )
    if (variance < 0).any() or (np.abs(covariance) > bound * (1 + ROUNDING)).any():
        raise indefinite
    if np.count_nonzero(covariance) == np.count_nonzero(variance):
        return np.sqrt(variance)
    _, eigenvalues, vectors = _spectrum((covariance + covariance.T) / 2)
    if eigenvalues[0] < 0:
        raise indefinite
    used = eigenvalues > 0
    return np.sqrt(variance)[:, None] * vectors[:, used] * np.sqrt(eigenvalues[used])


def _spectrum(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The deviations and the eigenpairs of the correlation, whose rank no choice of units moves."""
    scale = np.sqrt(np.diag(covariance))
    scale[scale == 0] = 1
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    top = eigenvalues[-1]
    eigenvalues[(eigenvalues > -ROUNDING * top) & (eigenvalues < 1e-15 * len(scale) * top)] = 0
    return scale, eigenvalues, vectors
