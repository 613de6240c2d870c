"""Fit a box or an ellipsoid to samples."""

from math import ceil
from typing import Any

import numpy as np

from pyomo_robust.errors import RobustModelError
from pyomo_robust.sets import arguments, parameters
from pyomo_robust.sets.labels import is_pandas


def read_samples(sources: list[Any], data: Any, kind: str) -> tuple[np.ndarray, list[Any] | None]:
    """The samples as rows, and the labels of their columns if those cannot be matched yet."""
    try:
        params = parameters.read(sources, kind)
        settled = parameters.is_settled(params)
    except parameters.NotReady:
        settled = False
    labels = None
    if settled:
        samples = arguments.matrix(arguments.kept(data), params, "data", convert=True)
    else:
        samples = np.array(data, dtype=float)
        samples = samples[:, None] if samples.ndim == 1 else samples
        labels = list(data.columns) if is_pandas(data) and data.ndim == 2 else None
    if samples.ndim != 2 or not len(samples) or not np.isfinite(samples).all():
        raise RobustModelError(
            f"`data` of {kind}.from_samples is empty or holds NaN. Give finite rows"
        )
    return samples, labels


def labelled(values: np.ndarray, labels: list[Any] | None) -> Any:
    """A vector or a square matrix, with the labels of the data if it had any left."""
    if labels is None:
        return values
    import pandas

    if values.ndim == 1:
        return pandas.Series(values, labels)
    return pandas.DataFrame(values, labels, labels)


def covered(count: int, coverage: float, kind: str) -> int:
    """How many of the samples the set must hold."""
    if not isinstance(coverage, int | float | np.number) or not 0 < coverage <= 1:
        raise RobustModelError(
            f"`coverage` of {kind}.from_samples is {coverage!r}. Give a fraction in (0, 1]"
        )
    return max(1, ceil(coverage * count - 1e-9))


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
