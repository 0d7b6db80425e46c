"""Finding upsets inside a history. Left in, they would set limits so wide that real faults pass."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import label, maximum_filter1d, uniform_filter1d

from stagewatch.charts.core.arrays import Flags, Floats

_WINDOWS = (12, 48, 192)  # steps; a long upset can be too faint to show in a short window
_OUT, _EDGE = 6.5, 3.0  # robust standard deviations: to be an upset, and to belong to one
_CLIP = 4.0  # deviations; one wild value must not make an upset of its whole window
_PADDING = 3  # steps, since an upset's edges are too faint to find
_UNJUDGED = 6  # steps after a start, for which an equation may lack its lags
_MOST_REPEATS = 8  # what a sensor does more often than this, and so often in the history, is its normal running
_REPEAT_SPACING = 2000
_STRAY_WINDOW = 24
_MOST_LEFT_OUT = 0.1  # of the history; what a plant does for longer than this is its normal running


class Upset(NamedTuple):
    """Rows `start` up to `end`, where `sensor` was `severity` times as far out as normal running allows."""

    start: int
    end: int
    sensor: int
    severity: float


def find(residuals: Floats, sensor: int, finest: float = 0.0) -> list[Upset]:
    """The upsets in one sensor's residuals: lasting shifts or noise, and values too wild for its own tails.

    `finest` is the least noise that it is credited with.
    """
    rows = np.flatnonzero(np.isfinite(residuals))
    if len(rows) < 50 or np.abs(residuals[rows]).max() < _EDGE * finest:
        return []
    standard = _robust(residuals[rows])
    clipped = np.clip(standard, -_CLIP, _CLIP)
    out = np.abs(standard) / _wildest(np.abs(standard))
    out[out < 1] = 0
    wild = out > 0
    sums, sizes = np.r_[0, np.cumsum(clipped)], np.r_[0, np.cumsum(np.abs(clipped))]
    for window in _WINDOWS:
        if len(rows) >= 12 * window:
            shift = np.abs(_robust(sums[window:] - sums[:-window]))
            noise = _robust(np.sqrt(sizes[window:] - sizes[:-window]))
            score = np.maximum(shift, noise)
            if score.max() > _OUT:
                np.maximum(out, np.pad(score / _OUT, (window // 2, window // 2 - 1), "edge"), out=out)
    if out.max() < 1:
        return []
    runs, _ = label(maximum_filter1d(out > _EDGE / _OUT, 2 * _PADDING + 1))
    upsets = []
    for run in np.unique(runs[out >= 1]):
        own = np.flatnonzero(runs == run)
        start, end = _trimmed(clipped, int(own[0]), int(own[-1]) + 1, wild)
        first = max(rows[start - 1] + 1 if start else 0, rows[start] - _UNJUDGED)
        upsets.append(Upset(int(first), int(rows[end - 1]) + 1, sensor, float(out[own].max())))
    return upsets if len(upsets) <= max(_MOST_REPEATS, len(rows) / _REPEAT_SPACING) else []


def _trimmed(clipped: Floats, start: int, end: int, wild: Flags) -> tuple[int, int]:
    """The likeliest ends of an upset, which the window that found it has smeared."""
    squares = np.square(clipped[start:end])
    sums = np.r_[0, np.cumsum(squares - (1 + squares.mean()) / 2)]
    last = int(np.argmax(sums - np.minimum.accumulate(sums)))
    first, wildest = int(np.argmin(sums[: last + 1])), np.flatnonzero(wild[start:end])
    first, last = int(wildest.min(initial=first)), int(wildest.max(initial=last))
    padding = _PADDING + (last - first) // 4
    return start + max(first - padding, 0), min(start + last + 1 + padding, end)


def leave_out(upsets: list[Upset], usable: Flags) -> tuple[Flags, list[Upset]]:
    """The rows to leave out, worst first until there is no room for more, and the upsets that they cover."""
    rows, taken = np.zeros(len(usable), bool), []
    room = _MOST_LEFT_OUT * usable.sum()
    for upset in sorted(upsets, key=lambda upset: -upset.severity):
        span = slice(upset.start, upset.end)
        cost = (usable[span] & ~rows[span]).sum()
        if cost <= room:
            rows[span], room = True, room - cost
            taken.append(upset)
    return rows, taken


def strays(residuals: Floats) -> Flags:
    """The steps, in standardised residuals (steps, sensors), at which some sensor is off for longer than by chance."""
    steps, sensors = residuals.shape
    by_chance = np.sqrt(2 * np.log(steps * sensors)) + 1
    rows = np.zeros(steps, bool)
    for column in residuals.T:
        sums = uniform_filter1d(np.nan_to_num(np.clip(column, -_CLIP, _CLIP)), _STRAY_WINDOW) * _STRAY_WINDOW**0.5
        rows |= np.abs(sums) > by_chance * max(np.quantile(np.abs(sums[:: steps // 5000 + 1]), 0.68), 1)
    return maximum_filter1d(rows, 2 * _STRAY_WINDOW)


def _robust(values: Floats) -> Floats:
    """Standardised by the median and the 80th percentile of the distance from it."""
    sample = values[:: max(len(values) // 5000, 1)]
    middle = np.median(sample)
    scale = np.quantile(np.abs(sample - middle), 0.8) / 1.2816
    return (values - middle) / max(scale, 0.1 * np.abs(sample - middle).mean(), 1e-12)


def _wildest(sizes: Floats) -> float:
    """A size that a Pareto tail, fitted to the large values but not the largest, would reach once in 150 histories."""
    count = min(max(60, len(sizes) // 200), len(sizes) // 3)
    top = -np.sort(-np.partition(sizes, -count)[-count:])
    floor = max(top[-1], 1.0)
    slope = max(np.log(np.maximum(top[count // 4], floor) / floor) / np.log(4), 0.08)
    return float(floor * np.exp(slope * (np.log(count) + 5)))
