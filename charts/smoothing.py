"""The exponentially weighted moving average."""

import numpy as np

from stagewatch.charts.arrays import Floats
from stagewatch.charts.compiled import kernel


@kernel
def smooth(values: Floats, average: Floats, smoothing: float) -> Floats:
    """The EWMA of each column of `values` (steps, variables). It advances `average` in place, and holds it on NaN."""
    out = np.empty_like(values)
    for t in range(len(values)):
        for j in range(len(average)):
            value, last = values[t, j], average[j]
            average[j] = out[t, j] = last if np.isnan(value) else last + smoothing * (value - last)
    return out


def smoothed_variance(smoothing: float) -> float:
    """The steady-state variance of the EWMA of independent values of unit variance."""
    return smoothing / (2 - smoothing)
