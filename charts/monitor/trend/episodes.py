"""A line's trend episodes: one for each sensor that has left its fitted level, until it is back or that is accepted."""

from collections.abc import Callable
from typing import NamedTuple

import msgspec
import numpy as np

from stagewatch.charts.core.alarms import Alarm, Reason
from stagewatch.charts.core.arrays import Arrays, Floats, Ints
from stagewatch.charts.core.times import parse_instant
from stagewatch.charts.models import trend
from stagewatch.charts.models.trend import BLOCKS, ERROR, LEARNING_BLOCKS, PREDICTION, TrendArrays
from stagewatch.charts.monitor.naming import Namer, Naming
from stagewatch.charts.monitor.records import Records, cleared
from stagewatch.charts.monitor.scoring import ONE_LINE
from stagewatch.charts.monitor.trend.attribution import Origin, origins
from stagewatch.charts.monitor.trend.forecast import Course
from stagewatch.charts.monitor.trend.records import Displacement, trend_record

MOST_ACCEPTED = 16  # changes that are remembered, to be undone or returned from
_LASTING = 12  # blocks; a fault that has passed by then is told by its process episode alone
_NEW_SIZE = 1.25  # the change of size that is worth an update
_NEW_TIME = 0.2  # of the time left; the same for a forecast
_UPDATES_IN_AN_AGE = 16  # so that a long episode is updated less and less often


class Foreseen(NamedTuple):
    """In the sensor's unit: its displacement by now, its fitted level's offset, and the limit for a trend.

    predictions: of its level, in the last blocks.
    """

    level: float
    offset: float
    limit: float
    predictions: Floats


class TrendEpisode(msgspec.Struct):
    """sensor, witness, explains: as in its latest `Origin`. raised, measured: the blocks up to then."""

    sensor: int
    witness: int
    explains: list[int]
    raised: int
    measured: int
    record: Alarm


class TrendState(msgspec.Struct):
    """accepted: by the id of each episode that an operator accepted, the offsets that its sensors had before."""

    open: list[TrendEpisode] = []
    accepted: dict[str, dict[int, float]] = {}


class Trends:
    """Keeps the episodes in step with one line's `arrays`. Its records go to `records.alarms`.

    withheld: gives the sensors that are paused, or are held by a process episode that was raised after a step.
    """

    def __init__(self, state: TrendState, arrays: Arrays, records: Records, namer: Namer) -> None:
        self._namer = namer
        self.state, self._records, self._line, self._model = state, records, records.fitted, records.fitted.trend
        self.withheld: Callable[[int], set[int]] = lambda _: set()
        self.rebind(arrays)

    def rebind(self, arrays: Arrays) -> None:
        self._stacked = TrendArrays(**arrays)
        self._own = TrendArrays(*(array[0] for array in self._stacked))

    @property
    def levels(self) -> Floats:
        """How far each sensor is from its fitted level, in its unit; 0 while that is unknown."""
        return np.where(np.isnan(self._own.level), 0.0, self._own.level)

    def take(self, rows: tuple[Ints, Floats, Floats, Floats, Floats], offsets: Floats | None) -> None:
        """Take `rows` as `trend.advance` does. `offsets` gets the fitted levels' at each of them."""
        start = 0
        while start < len(rows[0]):
            if offsets is not None:
                offsets[start:] = self._own.offset
            start, due = trend.advance(self._model, self._stacked, ONE_LINE, start, rows)
            if due:
                self.look(int(rows[0][start - 1]))

    def look(self, step: int) -> None:
        """Raise, update and clear the episodes, at the end of a block."""
        own, limit = self._own, self._model.limit
        self._return_to_earlier_levels()
        unclaimed, waiting = list(self.state.open), self.withheld(step - _LASTING * int(self._model.block_rows))
        if not unclaimed and waiting.issuperset(np.flatnonzero(np.abs(own.level) > limit).tolist()):
            return
        found = origins(self._line, own.level, [e.sensor for e in unclaimed], [e.witness for e in unclaimed])
        for origin in found:
            # The sensor that moved may only show later than one that is predicted from it.
            mistaken = (
                e
                for e in unclaimed
                if {e.sensor, e.witness} & {*origin.explains} and e.sensor not in {o.sensor for o in found}
            )
            episode = next((each for each in unclaimed if each.sensor == origin.sensor), None) or next(mistaken, None)
            if episode:
                unclaimed.remove(episode)
                self._update(episode, origin, step)
            elif origin.sensor not in waiting and self._latest()[origin.witness] / own.level[origin.witness] > 0.5:
                self._raise(origin, step)
        moved = self._line.usual.movement @ self.levels
        for episode in unclaimed:
            if min(abs(own.level[episode.sensor]), abs(moved[episode.sensor])) < limit[episode.sensor] / 2:
                self._close(episode, step, "normal")
        own.seen[:], own.block[2] = self.levels, 0 if self.state.open else -1

    def find(self, episode_id: str) -> TrendEpisode | None:
        return next((episode for episode in self.state.open if episode.record.id == episode_id), None)

    def names(self, sensor: int) -> bool:
        return any(episode.sensor == sensor for episode in self.state.open)

    def accept(self, episode_id: str, moved: list[int], displaced: list[int], step: int) -> None:
        """Learn anew the fitted levels of the sensors that have `moved`, and of those that they have `displaced`."""
        for episode in [episode for episode in self.state.open if episode.sensor in moved]:
            displaced = [*displaced, *episode.explains]
            self._close(episode, step, "accepted")
        sensors = sorted({*moved, *displaced} - {episode.sensor for episode in self.state.open})
        self.state.accepted[episode_id] = {j: float(self._own.offset[j]) for j in sensors}
        if len(self.state.accepted) > MOST_ACCEPTED:
            del self.state.accepted[next(iter(self.state.accepted))]
        self._learn(dict.fromkeys(sensors, 0.0))

    def undo(self, episode_id: str) -> bool:
        """Whether an acceptance had this id."""
        offsets = self.state.accepted.pop(episode_id, None)
        for j, offset in (offsets or {}).items():
            self._own.offset[j], self._own.learning[j] = offset, 0
        return offsets is not None

    def start_in_a_pool(self, own_levels: Floats | None, worn: dict[int, float]) -> None:
        """A line that the history lacks is taken to be sound at first, but for what an earlier model found `worn`."""
        if own_levels is None:
            self._learn(dict.fromkeys(range(len(self._model.limit)), 0.0) | worn)
        else:
            self._own.offset[:] = own_levels

    def _learn(self, displacements: dict[int, float]) -> None:
        """Take these sensors' fitted levels from their next readings, which are known to be displaced so far."""
        own = self._own
        for j, displacement in displacements.items():
            own.learned[j], own.learning[j], own.level[j] = -displacement, LEARNING_BLOCKS, np.nan
            own.window[:, j], own.memory[:, j], own.sums[:, j] = np.nan, np.nan, 0

    def foresee(self, sensor: int) -> Foreseen | None:
        """None unless an open trend concerns this sensor."""
        blocks = self._own.window[ERROR, sensor] - self._own.offset[sensor]
        if np.isnan(blocks[-3:]).any() or not any(sensor in (each.sensor, *each.explains) for each in self.state.open):
            return None
        # Medians, so that a step among the blocks is not taken for a slope.
        level = float(np.median(blocks[-3:]) + 2 * np.nanmedian(np.diff(blocks)))
        offset, limit = float(self._own.offset[sensor]), float(self._model.limit[sensor])
        return Foreseen(level, offset, limit, self._own.window[PREDICTION, sensor])

    def _latest(self) -> Floats:
        return np.nan_to_num(self._own.window[ERROR, :, -1] - self._own.offset)

    def _return_to_earlier_levels(self) -> None:
        """A sensor that is back where it was before an accepted change has been mended, and has not moved again."""
        own, limit = self._own, self._model.limit
        for offsets in reversed(self.state.accepted.values()):
            for j, offset in offsets.items():
                earlier = own.level[j] + own.offset[j] - offset
                if abs(earlier) < limit[j] / 2 < abs(own.level[j]):
                    own.offset[j], own.level[j] = offset, earlier

    def _blocks(self) -> int:
        return int(self._own.spans[:, 1].sum())

    def _measure(self, sensor: int, weights: Floats, step: int) -> Displacement:
        own, used = self._own, np.flatnonzero(weights)
        levels = np.nan_to_num(own.memory[:, used] - own.offset[used]) @ weights[used]
        known = np.isfinite(own.memory[:, sensor])
        deviation = float(np.linalg.norm(weights[used] * self._model.deviation[used]))
        course = Course(own.spans[known, 0], own.spans[known, 1], levels[known], deviation, step)
        latest = self._latest()
        shift = float(np.clip(course.level, *(latest @ weights + np.array([-2, 2]) * deviation)))
        # One that is measured by the others should be where they put it, and not at its own fitted level.
        fitted = own.window[PREDICTION, sensor] + own.offset[sensor] + latest[sensor] - latest @ weights
        return Displacement(sensor, shift, float(fitted[-1]), float(np.nanmean(fitted)), course)

    def _record(self, origin: Origin, step: int, last: Alarm | None = None) -> Alarm:
        measured = [self._measure(each.sensor, each.weights, step) for each in (origin, origin.rival) if each]
        naming = self._namer.trend(self.levels, [origin.sensor, origin.witness], step, last)
        return self._namer.named(trend_record(self._records, step, measured), naming)

    def _raise(self, origin: Origin, step: int) -> None:
        record, now = self._record(origin, step), self._blocks()
        self.state.open.append(TrendEpisode(origin.sensor, origin.witness, origin.explains, now, now, record))
        self._records.alarms.append((step, record))

    def _update(self, episode: TrendEpisode, origin: Origin, step: int) -> None:
        now, last = self._blocks(), episode.record
        episode.witness, episode.explains = origin.witness, origin.explains
        pause = max(BLOCKS // 2, (now - episode.raised) // _UPDATES_IN_AN_AGE)
        if origin.sensor == episode.sensor and now - episode.measured < pause:
            return
        record, episode.measured = self._record(origin, step, last), now
        if _differs(record, last, self._model.limit[origin.sensor]) or Naming((), record.resembles).is_news(last):
            episode.sensor = origin.sensor
            episode.record = msgspec.structs.replace(record, id=last.id, event="updated")
            self._records.alarms.append((step, episode.record))

    def _close(self, episode: TrendEpisode, step: int, reason: Reason) -> None:
        last = episode.record
        if reason == "accepted" and np.isfinite(self._own.memory[:, episode.sensor]).any():
            weights = 1.0 * (np.arange(len(self._model.limit)) == episode.sensor)
            now = trend_record(self._records, step, [self._measure(episode.sensor, weights, step)])
            last = self._namer.named(msgspec.structs.replace(now, id=last.id), Naming(last.signature, last.resembles))
        self.state.open.remove(episode)
        self._records.alarms.append((step, cleared(last, self._records.time(step), reason)))


def _differs(record: Alarm, last: Alarm, limit: float) -> bool:
    new, old = record.variables[0], last.variables[0]
    if (new.name, record.severity, bool(new.forecast)) != (old.name, last.severity, bool(old.forecast)):
        return True
    if new.forecast and old.forecast:
        now, due, was_due = map(parse_instant, (record.time, new.forecast.time, old.forecast.time))
        if abs(due - was_due) > _NEW_TIME * (due - now):
            return True
    return abs(new.shift - old.shift) > max((_NEW_SIZE - 1) * abs(old.shift), limit / 2)
