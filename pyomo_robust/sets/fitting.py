"""Fit a box or an ellipsoid to samples."""

from collections.abc import Callable
from contextlib import suppress
from math import ceil

import numpy as np

from pyomo_robust.geometry.region import Piece
from pyomo_robust.sets import arguments
from pyomo_robust.sets.arguments import Argument
from pyomo_robust.sets.base import UncertaintySet
from pyomo_robust.sets.reading import parameters
from pyomo_robust.sets.reading.parameters import NotReady, Parameters

# Makes a set on some parameters that holds this many of the samples.
Fit = Callable[[Argument, np.ndarray, int], UncertaintySet]


class Fitted(UncertaintySet):
    """A set that is fitted when it is read, since its model may not have all its parameters yet."""

    def __init__(
        self, params: Argument, data: Argument, coverage: Argument, kind: str, fit: Fit
    ) -> None:
        self._sources, self._kind, self._fit = parameters.sources(params, kind), kind, fit
        self.data, self.coverage = arguments.kept(data), coverage

    def now(self) -> UncertaintySet:
        """The set itself if the model is complete, and else this stand-in."""
        with suppress(NotReady):
            params = self._read()
            if parameters.is_settled(params):
                return self._fitted(params)
        return self

    def _name(self) -> str:
        return self._kind

    def _pieces(self, params: Parameters) -> tuple[Piece, ...]:
        return self._fitted(params)._pieces(params)

    def _fitted(self, params: Parameters) -> UncertaintySet:
        coverage = arguments.scalar(self.coverage, params, "coverage")
        if not 0 < coverage <= 1:
            raise params.error(f"`coverage` is {coverage:g}. Give a fraction in (0, 1]")
        samples = arguments.points(self.data, params, "data")
        if not len(samples):
            raise params.error("`data` has no rows. Give at least one")
        return self._fit(self._sources, samples, max(1, ceil(coverage * len(samples) - 1e-9)))


def central_box(samples: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of the `count` samples nearest the median, in the standardised maximum norm."""
    deviation = samples.std(axis=0)
    scaled = np.abs(samples - np.median(samples, axis=0)) / np.where(deviation > 0, deviation, 1)
    chosen = samples[np.argsort(scaled.max(axis=1), kind="stable")[:count]]
    return chosen.min(axis=0), chosen.max(axis=0)


def moments(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance. A constant column gets a variance of exactly zero."""
    offsets = samples - samples[0]
    mean = offsets.mean(axis=0)
    centered = offsets - mean
    return samples[0] + mean, centered.T @ centered / max(len(samples) - 1, 1)
