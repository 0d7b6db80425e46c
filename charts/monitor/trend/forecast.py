"""The course of a displacement so far, and when it will reach a limit.

From an onset on, it is taken to be  a + b (exp(k u) - 1) / (exp(k) - 1),  where u runs from 0 at the onset to 1 now.
That is a step for a very negative k, a straight line for k near 0, and wear that quickens for a positive k. Every
onset and k is fitted by least squares, and weighs by its likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import ndtri

from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.models.trend import BLOCKS

_CURVATURES = np.array([-60, -15, -4, -1.5, 1e-6, 0.5, 1, 1.5, 2, 3, 4.5, 6])[:, None]
_PRIOR = np.array([1, 1, 1, 1, 6, 2, 2, 2, 2, 1, 1, 1])[:, None]  # most wear is straight, or quickens a little
_QUANTILES = ndtri((np.arange(5) + 0.5) / 5)[:, None]  # of b, for each onset and k
_CORRELATED = 2.0  # the variance of the fit, over what independent windows would give
_ROUGHNESS = 0.15  # of the time left; no wear follows a formula more closely than this
_NEGLIGIBLE = 1e-4  # of the best odds
_FURTHEST = 10  # times the course's age; later than this is never


class Arrival(NamedTuple):
    """Steps, with a 90% interval. `latest` is infinite if it may never come."""

    step: float
    earliest: float
    latest: float


class Course:
    """steps, blocks, levels: the mean step of each span so far, its blocks, and its displacement. None is NaN.

    deviation: of the displacement over a window, in normal running.
    level: the displacement at step `now`. rate: its change in a step. is_moving: that is clearly away from zero.
    """

    def __init__(self, steps: Floats, blocks: Floats, levels: Floats, deviation: float, now: int) -> None:
        # The first point stands for the fit, which found no displacement. A running median takes out brief faults.
        steps = np.r_[steps[0] - max(now - steps[-1], 1) * 2, steps]
        levels = np.r_[0, median_filter(levels, 5, mode="nearest")]
        weights = np.minimum(np.r_[BLOCKS, blocks] / BLOCKS, 1) / deviation**2
        self._now, ages = now, now - steps[:-1]
        shapes = np.expm1(_CURVATURES[..., None] * np.maximum(1 - (now - steps) / ages[:, None], 0))
        shapes /= np.expm1(_CURVATURES)[..., None]
        share = weights / weights.sum()
        mean_shape, mean_level = shapes @ share, levels @ share
        centred = shapes - mean_shape[..., None]
        energy = centred**2 @ weights
        growth = centred @ (weights * levels) / energy
        misfit = (levels - mean_level) ** 2 @ weights - growth**2 * energy
        scale = _CORRELATED * max(misfit.min() / max(len(steps) - 4, 1), 1)
        odds = _PRIOR * np.diff(steps) * np.exp((misfit.min() - misfit) / (2 * scale)) / np.sqrt(energy)
        curvature, onset = likely = np.nonzero(odds >= _NEGLIGIBLE * odds.max())
        self._k, self._ages = _CURVATURES[curvature, 0], ages[onset]
        self._b = growth[likely] + _QUANTILES * np.sqrt(scale / energy[likely])
        self._a = mean_level - self._b * mean_shape[likely]
        self._odds = np.tile(odds[likely], len(_QUANTILES))

        self.onset = int(np.ceil(self._quantiles(now - self._ages, 0.5)))
        self.level = float(self._quantiles(self._a + self._b, 0.5))
        rates = self._b * self._k / -np.expm1(-self._k) / self._ages
        self.rate = float(self._quantiles(rates, 0.5))
        slowest = self._quantiles(rates * np.sign(self.level), 0.1)
        self.is_moving = bool(slowest * (now - self.onset) > abs(self.level) / 10)

    def arrival(self, target: float) -> Arrival | None:
        """When the displacement will be `target`, if it is likely to get there."""
        with np.errstate(all="ignore"):
            left = (np.log1p((target - self._a) / self._b * np.expm1(self._k)) / self._k - 1) * self._ages
        comes = (self._b * (target - self.level) > 0) & (left < _FURTHEST * (self._now - self.onset))
        soonest, likely, latest = self._quantiles(np.where(comes, np.maximum(left, 0), np.inf), [0.05, 0.5, 0.95])
        if np.isinf(likely):
            return None
        interval = min(soonest, likely * (1 - _ROUGHNESS)), max(latest, likely * (1 + _ROUGHNESS))
        return Arrival(*(self._now + float(each) for each in (likely, *interval)))

    def _quantiles(self, values: Floats, shares: float | list[float]) -> Floats:
        values = np.broadcast_to(values, self._b.shape).ravel()
        order = values.argsort()
        total = self._odds[order].cumsum()
        return values[order[total.searchsorted(total[-1] * np.asarray(shares))]]
