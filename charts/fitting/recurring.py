"""Finding the events that recur in a history: brief, alike, and either many or as regular as a clock."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from scipy.signal import lfilter

from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.fitting.history import fill_forward
from stagewatch.charts.screening.recurrences import LEVEL_RATE, Recurrences
from stagewatch.charts.screening.screen import ALWAYS

_LEAP = 6.0  # deviations of a sensor from its recent level
_MOVED = 4.0  # the same, of the usual event's course, for a sensor to be part of it
_MARGIN = 4.0  # the same, beyond the history's courses
_FEWEST, _MANY = 4, 9  # events; fewer than many are upsets, unless they keep time
_ON_TIME = 0.03  # of the usual interval
_REGULAR = 2.5  # how much further apart than usual events may have been, if one is ever to be called overdue
_MOST = 0.75  # of the events, which must be alike, or on time
_ALIKE = 0.4  # of the usual course's size, by which an event may differ from it
_LEFT = 0.33  # of its height, the most that an event leaves behind
_LONGEST = 240  # steps
_MOST_SHARE = 0.12  # of the time; what takes longer is a mode, and is watched
_MOST_KINDS = 32


class Recurrence(NamedTuple):
    """A kind of event, as in `Recurrences`. `rows` are those at which the history's began."""

    leap: float
    rows: Ints
    sensors: Ints
    low: Floats
    high: Floats
    soonest: int
    latest: int


def find_recurrences(fresh: Floats, sensors: int, usable: Flags) -> list[Recurrence]:
    """`fresh`: (steps, the model's columns). What an input moves with needs no other explanation."""
    found, values, read = list[Recurrence](), fill_forward(np.ascontiguousarray(fresh.T)), np.isfinite(fresh.T) & usable
    candidates = [(j, *leaps) for j in range(sensors) for leaps in _leaps(values[j], read[j])]
    taken = np.zeros((sensors, len(usable)), bool)
    for j, _, leap, rows in sorted(candidates, key=lambda candidate: -candidate[1]):
        if len(found) == _MOST_KINDS or taken[j, rows].mean() > 1 - _MOST:
            continue
        kind = _recurrence(values, read, j, leap, rows)
        if kind and kind.sensors.max() < sensors:
            found.append(kind)
            for row in kind.rows:
                taken[kind.sensors, max(row - 2, 0) : row + kind.low.shape[1]] = True
    return found


def as_recurrences(kinds: list[Recurrence]) -> Recurrences:
    if not kinds:
        return Recurrences.none()
    lengths = np.array([kind.low.shape[1] for kind in kinds])

    def stacked(courses: list[Floats]) -> Floats:
        return np.vstack([np.pad(each, ((0, 0), (0, lengths.max() - each.shape[1]))) for each in courses])

    return Recurrences(
        leap=np.array([kind.leap for kind in kinds]),
        length=lengths,
        soonest=np.array([kind.soonest for kind in kinds]),
        latest=np.array([kind.latest for kind in kinds]),
        bounds=np.cumsum([0, *(len(kind.sensors) for kind in kinds)]),
        sensors=np.concatenate([kind.sensors for kind in kinds]),
        low=stacked([kind.low for kind in kinds]),
        high=stacked([kind.high for kind in kinds]),
    )


def _levels(values: Floats) -> Floats:
    """Each column's recent level before each step."""
    return values[..., :1] + lfilter([0, LEVEL_RATE], [1, LEVEL_RATE - 1], values - values[..., :1])


def _deviation(values: Floats) -> Floats:
    """Along the last axis, of normal values, and hardly of the events among them."""
    return np.quantile(np.abs(values), 0.8, axis=-1) / 1.2816


def _leaps(values: Floats, read: Flags) -> list[tuple[float, float, Ints]]:
    """Upwards and downwards: the usual leap in deviations, the least one in the unit, and the rows of the leaps."""
    if read.sum() < read.size / 4:
        return []
    away, found = np.where(read, values - _levels(values), 0), list[tuple[float, float, Ints]]()
    least = _LEAP * float(_deviation(away[read][:: len(away) // 5000 + 1]))
    rows = np.flatnonzero(np.abs(away) > least) if least > 1e-9 * np.abs(values).max() else np.zeros(0, np.int64)
    for sign in (1, -1):
        own = rows[sign * away[rows] > 0]
        first = own[np.diff(own, prepend=-_LONGEST) > 1 / LEVEL_RATE]
        if len(first) >= _FEWEST:
            # Of a leap and the one back, the first has the longer calm before it.
            calm = np.median(np.diff(rows, prepend=0)[np.searchsorted(rows, first)])
            if calm * len(first) > (1 - 3 * _MOST_SHARE) * read.sum() / 2:
                found.append((float(np.median(np.abs(away[first]))) / least, sign * least, first))
    return found


def _recurrence(values: Floats, read: Flags, first: int, leap: float, rows: Ints) -> Recurrence | None:
    ages = np.arange(min(int(2 * _MOST_SHARE * read[first].sum() / len(rows)), 2 * _LONGEST))
    rows = rows[(rows > 0) & (rows + len(ages) < values.shape[1])]
    if len(rows) < _FEWEST or len(ages) < 4:
        return None
    shown = rows[:: len(rows) // 200 + 1]
    before = np.maximum(shown[:, None] + np.arange(-30, 1), 0)
    # Ordinary stretches say how far each sensor gets from a level in so many steps.
    calm = np.random.default_rng(0).choice(np.flatnonzero(read[first, 30 : -len(ages)]) + 30, 100)
    calm_before = calm[:, None] + np.arange(-30, 1)

    def courses(j: int, starts: Ints, past: Ints) -> Floats:
        return values[j, starts[:, None] + ages] - _levels(values[j, past])[:, -1:]

    def course(j: int) -> tuple[Floats, Floats, Floats]:
        own, spread = courses(j, shown, before), _deviation(courses(j, calm, calm_before).T)
        return own, np.median(own, axis=0), np.maximum.accumulate(spread) + 1e-300

    own, usual, spread = course(first)
    if not 0 < (length := _length(usual, spread)) <= len(ages) // 2:
        return None
    if abs(usual[length : 2 * length].mean()) > _LEFT * np.abs(usual[:length]).max():
        return None  # a switch, which only seems to pass because the plant switches so often
    alike = np.linalg.norm((own - usual)[:, :length], axis=1) < _ALIKE * np.linalg.norm(usual[:length])
    intervals = np.diff(np.cumsum(read[first])[rows])
    on_time = np.mean(np.abs(intervals / np.median(intervals) - 1) < _ON_TIME) >= _MOST
    if alike.mean() < _MOST or not (on_time or alike.sum() >= _MANY):
        return None
    moved = {first: (own[alike], spread)}
    for j in range(len(values)):
        own, usual, spread = course(j)
        if j != first and read[j].any() and (np.abs(usual) > _MOVED * spread)[: 2 * length].any():
            moved[j], length = (own[alike], spread), max(length, _length(usual, spread))
    if length > len(ages) // 2:
        return None
    low, high = np.array([_envelope(own[:, :length], spread[:length]) for own, spread in moved.values()]).swapaxes(0, 1)
    regular = intervals.max() < _REGULAR * np.median(intervals) or on_time
    latest = int(1.5 * intervals.max()) if regular else ALWAYS
    return Recurrence(leap, rows, np.array([*moved]), low, high, int(intervals.min()) // 2, latest)


def _length(usual: Floats, spread: Floats) -> int:
    """The steps until the usual course is back within the noise for good, and half as many again for its tail."""
    away = np.flatnonzero(np.abs(usual) > np.maximum(2 * spread, 0.02 * np.abs(usual).max()))
    return 3 * (int(away.max(initial=-1)) + 1) // 2 + 2 * bool(len(away))


def _envelope(courses: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """An event may be a little larger or smaller, and after its first step a little sooner or later, than before."""
    low, high, slack = courses.min(axis=0), courses.max(axis=0), 2 * (courses.shape[1] // 16) + 3
    low[1:], high[1:] = minimum_filter1d(low, slack)[1:], maximum_filter1d(high, slack)[1:]
    return low - np.abs(low) / 4 - _MARGIN * spread, high + np.abs(high) / 4 + _MARGIN * spread
