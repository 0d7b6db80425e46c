"""The exponentially weighted moving average."""

import numpy as np

from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.core.compiled import inner, kernel


@inner
def ewma_step(mean: float, x: float, smoothing: float) -> float:
    """The next EWMA. A missing value leaves it as it is."""
    return mean if np.isnan(x) else (1 - smoothing) * mean + smoothing * x


@kernel
def ewma_variance(smoothing: float) -> float:
    """The steady-state variance of the EWMA of independent values of unit variance."""
    return smoothing / (2 - smoothing)


def smooth(values: Floats, average: Floats, smoothing: float, furthest: float = np.inf) -> Floats:
    """The EWMA of each column of `values` (steps, variables). It advances `average` in place.

    If that is (lines, variables) for several lines, then `values` are one step of each line.
    A value counts as no further from the average than `furthest`.
    """
    if average.size == values.shape[1]:
        return _smooth(values, average.reshape(-1), smoothing, furthest)
    return _smooth(values.reshape(1, -1), average.reshape(-1), smoothing, furthest).reshape(values.shape)


@kernel
def _smooth(values: Floats, average: Floats, smoothing: float, furthest: float) -> Floats:
    out = np.empty_like(values)
    for t in range(len(values)):
        for j in range(len(average)):
            x, low, high = values[t, j], average[j] - furthest, average[j] + furthest
            average[j] = out[t, j] = ewma_step(average[j], low if x < low else high if x > high else x, smoothing)
    return out
