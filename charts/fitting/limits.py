"""Limits that make all charts together keep one budget of false alarms.

Each chart's held-out statistic gives a curve from limit to alarm rate, extrapolated where the history runs out.
All charts get the same rate. That is lowered until the monitor itself, run over the history, keeps the budget.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from stagewatch.charts.core.arrays import Flags, Floats, Ints

_COUNTABLE = 25  # episodes; with fewer than this in the history, the tail is extrapolated
_TAIL_PEAKS = 20, 200  # the fewest and the most that a tail is fitted to
_PEAK_SPACING = 90  # steps; peaks closer than this run together, and the tail then looks longer than it is
_HEAVY_EVIDENCE = 4.0  # the likelihood ratio statistic that it takes to call a tail heavier than exponential
_HEAVIEST = 0.22  # of a tail's shape; residuals are compressed, so a heavier one is an accident of a few peaks
_CAUTION = 1.25  # on the budget, where all of it is extrapolated
_MOST_IN_ALARM = 0.05  # of the history's time, unless the budget itself asks for more
_USUAL_EPISODE = 40  # steps
_QUIET_STEPS = 10  # end an excursion; a signal is diagnosed for as long
_MOST_TRIALS = 6


class Trial(NamedTuple):
    """What the monitor gave in so many `steps` of the history."""

    steps: int
    episodes: int
    steps_in_alarm: int

    @property
    def alarm_share(self) -> float:
        return self.steps_in_alarm / max(self.steps, 1)


class Limits(NamedTuple):
    """trial: at these limits. extrapolated: whether a tail model set them."""

    limits: Floats
    trial: Trial
    extrapolated: bool


class _Curve:
    """One chart's limit as a function of how many episodes it should raise over the history."""

    def __init__(self, statistic: Floats, level: float, power: float) -> None:
        self._power = power
        self._peaks = _peaks(statistic, level) ** power
        wanted = int(np.clip(len(statistic) / _PEAK_SPACING, *_TAIL_PEAKS))
        for share in (2 * wanted / len(statistic), 4 * wanted / len(statistic), 8 * wanted / len(statistic), 0.1):
            level = float(np.quantile(statistic, 1 - min(share, 0.1)))
            peaks = _peaks(statistic, level) ** power
            if len(peaks) > wanted:
                break
        peaks = np.r_[peaks, level**power][: wanted + 1]
        self._floor, self._count = peaks[-1], max(len(peaks) - 1, 1)
        self._scale, self._shape = _pareto(peaks[:-1] - peaks[-1], np.std(statistic**power))

    def limit(self, count: float) -> float:
        depth = np.log(self._count / count)
        value = self._floor + self._scale * (np.expm1(self._shape * depth) / self._shape if self._shape else depth)
        if count > _COUNTABLE and len(self._peaks) > _COUNTABLE:
            value = np.interp(count, np.arange(len(self._peaks)) + 0.5, self._peaks)
        return float(max(value, 0) ** (1 / self._power))


class Calibration:
    """statistics: (charts, steps) from held-out normal running. budget: the mean steps to a false alarm."""

    def __init__(self, statistics: Floats, powers: list[float], budget: float) -> None:
        charts, steps = statistics.shape
        levels = np.quantile(statistics, 1 - np.clip(12 / budget / charts**0.5, min(0.01, 0.03 / charts), 0.5), axis=1)
        self._curves = [_Curve(*parts) for parts in zip(statistics, levels, powers, strict=True)]
        self._budget, self._lowest = budget, np.quantile(statistics, 0.5, axis=1) * (1 + 1e-6) + 1e-9
        self._wanted = steps / budget / min(1 + np.sqrt(budget / steps), _CAUTION)
        anchor = max(self._wanted, min(_COUNTABLE, steps / 200))
        low, high = anchor / charts / 2, anchor * (2 if anchor > _COUNTABLE else 1)
        for _ in range(12):  # charts often signal together, so each may have more than its equal share
            middle = np.sqrt(low * high)
            found = excursions(np.logical_or.reduce(statistics > self._at(middle)[:, None]))
            quiet_share = max(1 - np.diff(found).sum() / steps, 1 / steps)
            low, high = (middle, high) if len(found) / quiet_share <= anchor else (low, middle)
        self._count = low * self._wanted / anchor

    @property
    def limits(self) -> Floats:
        """By the statistics alone."""
        return self._at(self._count)

    def tried(self, monitor: Callable[[Floats], Trial], floors: Floats | float = 0.0) -> Limits:
        """The limits at which the `monitor` keeps the budget. It has seen the history, so it can only raise them."""
        count, most_in_alarm = self._count, max(_MOST_IN_ALARM, _USUAL_EPISODE / self._budget)
        for _ in range(_MOST_TRIALS):
            trial = monitor(limits := np.maximum(self._at(count), floors))
            allowed = trial.steps / self._budget
            # Chance alone gives some excess. A few long episodes keep the budget too, but nobody would want them.
            excess = max(trial.episodes / (allowed + 1 + np.sqrt(allowed)), trial.alarm_share / most_in_alarm)
            if excess <= 1:
                break
            count /= 2 * excess
        return Limits(limits, trial, bool(self._wanted < _COUNTABLE))

    def _at(self, count: float) -> Floats:
        return np.maximum([curve.limit(count) for curve in self._curves], self._lowest)


def excursions(above: Flags) -> Ints:
    """(excursions, 2): the row at which each begins, and the one by which it has been over for some steps."""
    rows = np.flatnonzero(above)
    starts = rows[np.diff(rows, prepend=-np.inf) > _QUIET_STEPS]
    ends = rows[np.diff(rows, append=np.inf) > _QUIET_STEPS] + _QUIET_STEPS
    return np.column_stack([starts, np.minimum(ends, len(above))])


def _peaks(statistic: Floats, level: float) -> Floats:
    """The height of each excursion above `level`, highest first."""
    starts = excursions(statistic > level)[:, 0]
    return -np.sort(-np.maximum.reduceat(statistic, starts).astype(float))


def _pareto(excesses: Floats, fallback: float) -> tuple[float, float]:
    """The scale and shape of a generalised Pareto tail: exponential, unless the excesses are clearly heavier."""
    count = len(excesses)
    if count < 3 or not excesses.any():
        return float(max(fallback, excesses.max(initial=0))), 0.0
    mean = excesses.mean()

    def shape(log_ratio: float) -> float:
        return float(np.log1p(np.exp(log_ratio) * excesses / mean).mean())

    def cost(log_ratio: float) -> float:
        """Minus the profile log-likelihood per excess, over the exponential's."""
        return float(np.log(shape(log_ratio)) - log_ratio + shape(log_ratio))

    best = minimize_scalar(cost, bounds=(-6, 6), method="bounded", options={"xatol": 1e-6})
    if -2 * count * best.fun < _HEAVY_EVIDENCE:
        return float(mean), 0.0
    return float(shape(best.x) * mean / np.exp(best.x)), min(shape(best.x), _HEAVIEST)
