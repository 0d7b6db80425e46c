"""PCA and dynamic PCA monitoring with T² and Q (Russell, Chiang and Braatz 2000), and contribution plots."""

import numpy as np

from stagewatch.charts.fitting.history import fill_forward

_KEPT_VARIANCE = 0.9


class Pca:
    """With `lags`, each row is stacked on those before it. A missing value repeats the last one."""

    def __init__(self, history, lags=0):
        deviation = np.nanstd(history, axis=0)
        self._lags, self._centre, self._scale = lags, np.nanmean(history, axis=0), np.where(deviation, deviation, 1)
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
