"""PCA and dynamic PCA monitoring with T² and Q (Russell, Chiang and Braatz 2000), and contribution plots."""

import numpy as np

from stagewatch.charts.fitting.history import fill_forward
from stagewatch.charts.fitting.limits import excursions

_KEPT_VARIANCE = 0.9


class Pca:
    """With `lags`, each row is stacked on those before it. A missing value repeats the last one."""

    def __init__(self, history, lags=0):
        known = np.ma.masked_invalid(history)
        self._lags, self._centre = lags, known.mean(axis=0).filled(np.nan)
        self._scale = np.where(known.ptp(axis=0).filled(0), known.std(axis=0).filled(1), 1)
        variances, directions = np.linalg.eigh(np.cov(self._stacked(history).T))
        kept = np.cumsum(variances) > (1 - _KEPT_VARIANCE) * variances.sum()
        self._variances, self._directions = variances[kept], directions[:, kept]

    def _stacked(self, readings):
        values = fill_forward(np.ascontiguousarray(((readings - self._centre) / self._scale).T)).T
        return np.hstack([values[np.maximum(np.arange(len(values)) - lag, 0)] for lag in range(self._lags + 1)])

    def contributions(self, readings):
        """(2, steps, sensors): each sensor's part of T² and of Q."""
        values = self._stacked(readings)
        scores = values @ self._directions
        parts = np.stack([scores / np.sqrt(self._variances) @ self._directions.T, values - scores @ self._directions.T])
        return np.square(parts).reshape(2, len(values), self._lags + 1, -1).sum(axis=2)

    def statistics(self, readings):
        """(2, steps): T² and Q."""
        return self.contributions(readings).sum(axis=2)


def limits_for_episodes(normal, allowed):
    """The lowest limits for T² and Q at which the statistics `normal`, (2, steps), raise at most `allowed` episodes."""
    ranked = -np.sort(-normal, axis=1)
    limits = ranked[:, 0]
    for rank in np.unique(np.geomspace(1, normal.shape[1] // 20, 200).astype(int)):
        above = (normal > ranked[:, [rank]]).any(axis=0)
        if len(excursions(above)) > allowed:
            break
        limits = ranked[:, rank]
    return limits
