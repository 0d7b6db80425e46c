"""Finding the sensors that wander in normal running, and how their baselines should follow them."""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.fitted.line import MEAN_LENGTHS
from stagewatch.charts.models import baseline
from stagewatch.charts.models.baseline import Wander
from stagewatch.charts.models.levels import SLOW_RATE

ONE_STEP_RATES = SLOW_RATE * 2.0 ** np.arange(5)
_BLOCK = 200  # steps
_FEWEST_BLOCKS = 8
_SLOW_SHARE = 0.2  # of the level's variance, that a wandering sensor keeps in the means of blocks
_MEMORY = 12  # steps; a fixed level's errors may be correlated for this long
_BLOCK_COUNTS = (16, 64, 256)
_SHORTEST_BLOCK = 50
_EXCESS = 5.0  # the variance of block means, over that of independent residuals
_START = 2.0  # a run may begin this many times as far from the history's level as the history itself went
_SMALLEST_GAIN = 0.05  # of the errors' variance; a quicker baseline learns faults away, so it must clearly pay
_MOST_ROWS = 30_000


class FittedBaselines(NamedTuple):
    """scale: of what is left of the errors once `wander` has followed them. standard: that, over `scale`."""

    wander: Wander
    scale: Floats
    standard: Floats


def wanders(one_step: Floats, level: Floats, finest_step: float, finest_level: float) -> bool:
    """Whether a fixed level fails this sensor, by its two models' errors. Noise below the `finest` does not count."""
    level, one_step = _without_outliers(level), _without_outliers(one_step)
    length = min(_BLOCK, len(level) // _FEWEST_BLOCKS)
    if length > _MEMORY:
        share = _block_means(level, length).var(ddof=1) / max(level.var(), finest_level**2)
        if share > max(_SLOW_SHARE, _MEMORY / length):
            return True
    for length in (len(one_step) // count for count in _BLOCK_COUNTS):
        if length >= _SHORTEST_BLOCK:
            typical = np.quantile(np.abs(_block_means(one_step, length)), 0.68)
            if (typical / max(float(one_step.std()), finest_step)) ** 2 * length > _EXCESS:
                return True
    return False


def fit_baselines(errors: Floats, steps: Ints, wandering: Flags, rates: Floats, finest: Floats) -> FittedBaselines:
    """For `errors` (steps, sensors): each wandering sensor gets the slowest of `rates` that follows it well."""
    rate, scale = np.zeros(len(finest)), np.maximum(root_mean_square(errors), finest)
    variance, standard = np.zeros(len(finest)), errors / scale
    if wandering.any():
        own = np.ascontiguousarray(standard[:, wandering])
        # One-step errors are mostly noise, so the level's own range is that of their long means.
        level_variance = np.array([_level_variance(column) for column in own.T])
        tried = [_left(own[:_MOST_ROWS], steps, np.full(own.shape[1], each), level_variance) for each in rates]
        squares = np.square([root_mean_square(left) for left in tried])
        rate[wandering] = rates[np.argmax((1 - _SMALLEST_GAIN) * squares <= squares.min(axis=0), axis=0)]
        left = _left(own, steps, rate[wandering], level_variance)
        factors = np.maximum(root_mean_square(left), finest[wandering] / scale[wandering])
        scale[wandering] *= factors
        variance[wandering], standard[:, wandering] = _START**2 * level_variance / factors**2, left / factors
    return FittedBaselines(Wander(rate, variance), scale, standard)


def root_mean_square(values: Floats) -> Floats:
    """Of each column, without its NaN."""
    present = np.isfinite(values)
    return np.sqrt(np.square(np.where(present, values, 0)).sum(axis=0) / np.maximum(present.sum(axis=0), 1))


def mean_spread(residuals: Floats) -> Floats:
    """(sensors, MEAN_LENGTHS): the deviation of the mean of so many `residuals`, and no less than for white noise."""
    spreads = np.tile(MEAN_LENGTHS**-0.5, (residuals.shape[1], 1))
    for row, column in zip(spreads, residuals[-_MOST_ROWS:].T, strict=True):
        sums = np.r_[0, np.cumsum(column[np.isfinite(column)])]
        for i, length in enumerate(MEAN_LENGTHS[len(sums) > MEAN_LENGTHS]):
            row[i] = max(row[i], np.sqrt(np.mean(np.square(sums[length:] - sums[:-length]))) / length)
    return spreads


def _left(errors: Floats, steps: Ints, rate: Floats, variance: Floats) -> Floats:
    """What a baseline that follows only the level leaves of `errors`."""
    wander = Wander(rate, variance)
    pace = np.full(len(rate), baseline.LEVEL_ONLY)
    return baseline.standardise(errors, np.zeros_like(errors), steps, wander.start(), wander, pace)


def _level_variance(errors: Floats) -> float:
    values = errors[np.isfinite(errors)]
    return float(np.mean(_block_means(values, min(max(len(values) // _FEWEST_BLOCKS, 1), _SHORTEST_BLOCK)) ** 2))


def _block_means(values: Floats, length: int) -> Floats:
    return values[: len(values) // length * length].reshape(-1, length).mean(axis=1)


def _without_outliers(errors: Floats) -> Floats:
    values = errors[np.isfinite(errors)]
    return (
        np.clip(values, *np.quantile(values[:: len(values) // _MOST_ROWS + 1], (0.01, 0.99))) if len(values) else values
    )
