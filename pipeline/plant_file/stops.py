"""Finding the tag that tells when a plant has stopped. Only a plain stop counts, since it will go unwatched."""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats

_SHORTEST_STOP = 5  # readings, on average
_AT_REST = 0.02  # of the running level
_SELDOM = 0.15  # of the time; a tag that rests for longer may be the sun, the heating or an aerator
_NEARLY_ALL = 0.9


class Stops(NamedTuple):
    """The plant runs while the tag in `column` is `above` this, and has settled `settle` readings after a start.

    share: of the time that it was stopped.
    """

    column: int
    above: float
    settle: int
    share: float


def find_stops(readings: Floats) -> Stops | None:
    """The tag that tells when the plant runs, for `readings` (steps, tags).

    It rests at zero at times. Most other tags then leave their usual range, and none starts up, as a standby pump does.
    If it rests for much of the time, then nearly all others must fall with it.
    """
    best, best_score = None, (0.0, 0.0)
    resting = {column: level for column, tag in enumerate(readings.T) if (level := _rest_level(tag)) is not None}
    sample = readings[:: len(readings) // 5000 + 1]
    for column, above in resting.items():
        running, stopped = sample[:, column] > above, sample[:, column] <= above
        if not running.any() or not stopped.any():
            continue
        low, usual, high = _quantiles(sample[running], (0.02, 0.5, 0.98))
        (at_rest,) = _quantiles(sample[stopped], (0.5,))
        moving = (high > low) & (np.arange(len(low)) != column)
        share = float(stopped.sum() / (stopped.sum() + running.sum()))
        if share <= _SELDOM:
            follow, needed = moving & ((at_rest < low) | (at_rest > high)), 0.5
        else:  # the start-ups are then many, and so the lowest running readings are as low as those at rest
            follow, needed = moving & (at_rest < _quantiles(sample[running], (0.1,))[0]), _NEARLY_ALL
        starts_up = (at_rest > high) & (np.abs(usual) <= _AT_REST * at_rest) & (_changes(sample[stopped]) > 0.5)
        # Of equals, a switch says it most plainly.
        score = (follow.sum() / max(moving.sum(), 1), low[column] == high[column])
        if score[0] > needed and score > best_score and not starts_up.any():
            outside = ((readings[:, follow] < low[follow]) | (readings[:, follow] > high[follow])).mean(axis=1) > 0.25
            best, best_score = Stops(column, above, _settling(readings[:, column], above, outside), share), score
    return best


def _changes(rows: Floats) -> Floats:
    """How often each tag changes. One that is steady at a stop is a switch that says so."""
    return np.count_nonzero(np.diff(rows, axis=0), axis=0) / max(len(rows) - 1, 1)


def _quantiles(rows: Floats, shares: tuple[float, ...]) -> Floats:
    """(shares, tags), and NaN for a tag without readings."""
    ordered = np.sort(np.where(np.isfinite(rows), rows, np.nan), axis=0)
    last = np.maximum(np.isfinite(rows).sum(axis=0) - 1, 0)
    return np.take_along_axis(ordered, np.round(np.outer(shares, last)).astype(int), axis=0)


def _rest_level(readings: Floats) -> float | None:
    """A level between rest and running, for a tag that is nearly always in one of the two."""
    values = readings[np.isfinite(readings)]
    if not len(values) or (running := float(np.quantile(values, 0.7))) <= 0:
        return None
    resting = np.abs(values) <= _AT_REST * running
    count, spells = np.count_nonzero(resting), np.count_nonzero(np.diff(resting, prepend=False) & resting)
    between = np.count_nonzero(values < 0.25 * running) - count
    if count < max(0.005 * len(values), _SHORTEST_STOP * int(spells)) or between > count / 3:
        return None
    return 0.5 if np.isin(values, (0, 1)).all() else float(f"{0.2 * running:.1g}")


def _settling(gauge: Floats, above: float, outside: Flags) -> int:
    """The usual number of readings from a start until the other tags are back in their range."""
    starts = np.flatnonzero((gauge[1:] > above) & (gauge[:-1] <= above)) + 1
    back = np.r_[np.flatnonzero(~outside), len(gauge)]
    return int(np.median(back[np.searchsorted(back, starts)] - starts)) if len(starts) else 0
