"""Taming the residuals of a sensor that jumps about in normal running.

Such a sensor's large residuals are weak evidence, and left as they are they would set every limit. They are
compressed by `scale * asinh(residual / scale)`, which leaves small ones alone. An infinite scale changes nothing.
"""

import numpy as np
from scipy.optimize import brentq

from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.core.compiled import kernel

_TAIL = 0.999  # the quantile of a residual's size that is judged; 3.3 deviations for normal data
_ORDINARY = 5.0  # deviations; a sensor whose wildest normal residuals are larger would set every limit
_WILDEST = 8.0  # deviations; so would a few wild values that were too many, or too late, to be left out as upsets
_STILL = 1e-3  # a sensor that never moved has no true scale, so its residuals must not drown the others'


def find_compression(residuals: Floats) -> Floats:
    """For standardised `residuals` (steps, sensors), the scales that make the largest in a thousand an ordinary one."""
    scales = np.full(residuals.shape[1], np.inf)
    for j, column in enumerate(residuals.T):
        sizes = np.abs(column[np.isfinite(column)])
        if len(sizes) and sizes.max() < _STILL:
            scales[j] = _ORDINARY
        elif len(sizes):
            scales[j] = min(_scale(np.quantile(sizes, _TAIL), _ORDINARY), _scale(sizes.max(), _WILDEST))
    return scales


def _scale(size: float, wanted: float) -> float:
    if size <= 1.01 * wanted:
        return np.inf
    return float(brentq(lambda scale: scale * np.arcsinh(size / scale) - wanted, 1e-3, 1e3))


@kernel
def compress(residuals: Floats, scales: Floats) -> Floats:
    """In place, on (steps, sensors)."""
    for j in range(len(scales)):
        for t in range(len(residuals) if np.isfinite(scales[j]) else 0):
            residuals[t, j] = scales[j] * np.arcsinh(residuals[t, j] / scales[j])
    return residuals
