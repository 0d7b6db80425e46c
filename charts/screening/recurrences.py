"""Events that come again and again in normal running, such as a daily wash or a soot blower.

One begins when a sensor leaps from its recent level. For as long as the sensors that it moves stay within the course
that it took in the history, their readings are no evidence. One that is overdue, or comes far too often, is an alarm.
"""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Arrays, Flags, Floats, Ints
from stagewatch.charts.core.compiled import inner, kernel, line_of
from stagewatch.charts.screening.screen import Event
from stagewatch.charts.screening.timeline import NEVER

OVERDUE, TOO_OFTEN = range(6, 8)  # after the states' kinds of event
LEVEL_RATE = 0.25  # of the moving mean that is a sensor's recent level
_CERTAIN = 3  # steps on its course, after which an event counts as having come
_EARLY_IN_A_ROW = 2  # one early wash is an operator's choice
_AGE, _WAITED, _EARLY, _HAS_COME = range(4)


class Recurrences(NamedTuple):
    """For each kind of event: the `leap` that begins it, its `length`, and the steps from one to the next.

    Those are at least `soonest` and at most `latest`, and count only while its first sensor is read.
    bounds: each kind's part of `sensors`, the first of which leaps.
    low, high: (those sensors, ages), how far each may be from its level before the event.
    """

    leap: Floats
    length: Ints
    soonest: Ints
    latest: Ints
    bounds: Ints
    sensors: Ints
    low: Floats
    high: Floats

    @classmethod
    def none(cls) -> "Recurrences":
        no, courses = np.zeros(0, np.int64), np.zeros((0, 0))
        return cls(np.zeros(0), no, no, no, np.zeros(1, np.int64), no, courses, courses)

    def start(self) -> Arrays:
        counts = np.zeros((1, len(self.leap), 4), np.int64)
        counts[..., _AGE] = -1
        return {"level": np.full((1, len(self.sensors)), np.nan), "counts": counts}

    def apply(self, state: Arrays, steps: Ints, fresh: Floats, restarts: Flags) -> list[Event]:
        """Blank the events' readings in `fresh`. The subject of each `Event` is its kind's first sensor."""
        return _follow(steps, fresh, restarts, self, state["level"], state["counts"]) if len(self.leap) else []


@kernel
def _follow(steps: Ints, fresh: Floats, restarts: Flags, known: Recurrences, levels: Floats, of: Ints) -> list[Event]:
    events = [(0, 0, 0, 0, 0, 0.0)][:0]  # empty, and of a known type
    readings = np.empty(len(known.sensors))
    for t in range(len(steps)):
        level = levels[line_of(t, len(levels))]
        for i, j in enumerate(known.sensors):
            readings[i] = fresh[t, j]
            level[i] = np.nan if restarts[t] else level[i]
        for k in range(len(known.leap)):
            counts, first, end = of[line_of(t, len(levels)), k], known.bounds[k], known.bounds[k + 1]
            age = counts[_AGE] + 1
            is_on = age < known.length[k] and (age > 0 or (readings[first] - level[first]) / known.leap[k] > 1)
            for i in range(first, end if is_on else first):
                away = readings[i] - level[i]
                is_on &= not (away < known.low[i, age] or away > known.high[i, age])
            counts[_AGE] = age if is_on and not restarts[t] else -1
            for i in range(first, end):
                if is_on:
                    fresh[t, known.sensors[i]] = np.nan
                elif np.isnan(level[i]):
                    level[i] = readings[i]
                elif not np.isnan(readings[i]):
                    level[i] += LEVEL_RATE * (readings[i] - level[i])
            has_come = counts[_AGE] == min(_CERTAIN, known.length[k]) - 1
            if has_come or not np.isnan(readings[first]):
                _count(t, steps[t], has_come, known, k, counts, events)
    return events


@inner
def _count(t: int, step: int, has_come: bool, known: Recurrences, k: int, counts: Ints, events: list[Event]) -> None:
    sensor, waited = known.sensors[known.bounds[k]], counts[_WAITED] + 1
    if waited == known.soonest[k]:
        if counts[_EARLY] >= _EARLY_IN_A_ROW:
            events.append((t, step, TOO_OFTEN, sensor, NEVER, 0.0))
        counts[_EARLY] = 0
    if has_come:
        if counts[_WAITED] > known.latest[k]:
            events.append((t, step, OVERDUE, sensor, NEVER, 0.0))
        elif waited < known.soonest[k] and counts[_HAS_COME]:
            counts[_EARLY] += 1
            if counts[_EARLY] == _EARLY_IN_A_ROW:
                events.append((t, step, TOO_OFTEN, sensor, step, float(waited)))
        waited, counts[_HAS_COME] = 0, 1
    elif waited == known.latest[k] + 1:
        events.append((t, step, OVERDUE, sensor, step, float(waited)))
    counts[_WAITED] = waited
