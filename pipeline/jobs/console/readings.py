"""The readings that a job has published for plots, in bounded memory."""

from typing import Any

import numpy as np

from stagewatch.charts.core.layout import Layout
from stagewatch.charts.core.states import state_reading
from stagewatch.charts.core.times import Duration
from stagewatch.pipeline.web.health import LineLevels
from stagewatch.pipeline.web.history import NO_DATA, LineHistory
from stagewatch.pipeline.web.series import Series, bucket_series, period_series
from stagewatch.transforms.core.plots import PlotArrays, PlotRecord

_KEPT_FOR = Duration.parse("30d")
_MOST_LINES = 64
_STEP_CELLS, _FEWEST_STEPS, _MOST_STEPS = 4_000_000, 300, 7200  # of 24 bytes, for all lines together
_BUCKET_CELLS, _FEWEST_BUCKETS, _MOST_BUCKETS = 1_500_000, 64, 2048  # of 64 bytes
_MOST_PERIODS = 500
_CELLS = ("values", "expected", "spread")


class _RecentLine:
    """latest: its last steps in full. history: these and the earlier ones, coarsely."""

    def __init__(self, history: LineHistory, latest: PlotArrays) -> None:
        self.history, self.latest = history, latest


class RecentReadings:
    def __init__(self, layout: Layout, max_silence_ms: int) -> None:
        self._period, self._longest_gap = layout.period_ms, max_silence_ms // layout.period_ms
        self._sensors = {sensor.name: sensor for sensor in layout.sensors}
        self._columns = {name: column for column, name in enumerate(self._sensors)}
        self._lines: dict[str, _RecentLine] = {}

    def add(self, record: PlotRecord) -> None:
        for word in record.states:
            state_reading(word)  # from now on this process can name its code
        if len((arrays := record.arrays()).times):
            self._add_steps(record, arrays)

    def series(self, line: str, name: str, start: int, end: int) -> list[Series]:
        """All that there is of a sensor between two instants."""
        if (recent := self._lines.get(line)) is None:
            return []
        sensor, column = self._sensors[name], self._columns[name]
        found = period_series(sensor, recent.latest, column, self._period, start, end)
        if max(start, recent.history.readings.first * self._period) < recent.latest.times[0]:
            found.append(bucket_series(sensor, recent.history.readings, column))
        return found

    def periods(self, line: str, is_complete: bool) -> dict[str, Any] | None:
        """Unless the job publishes every line's readings, a gap in them does not show that there were none."""
        if line not in self._lines:
            return None
        periods = self._lines[line].history.periods()
        return periods | {"unwatched": [run for run in periods["unwatched"] if is_complete or run[2] != NO_DATA]}

    def since(self, line: str) -> int | None:
        return self._lines[line].history.readings.first * self._period if line in self._lines else None

    def levels(self, line: str) -> LineLevels | None:
        return self._lines[line].history.levels if line in self._lines else None

    def _add_steps(self, record: PlotRecord, arrays: PlotArrays) -> None:
        # The job's model may have other sensors than this plant file. Place -1 is a column that is added for those.
        places = {name: place for place, name in enumerate(record.sensors)}
        columns = [places.get(name, -1) for name in self._sensors]
        padded = (np.pad(getattr(arrays, name), ((0, 0), (0, 1)), constant_values=np.nan) for name in _CELLS)
        arrays = arrays._replace(**{name: cells[:, columns] for name, cells in zip(_CELLS, padded, strict=True)})
        recent = self._lines.pop(record.line, None)
        if recent is None or arrays.times[-1] < recent.history.readings.first * self._period:  # a clock was put right
            recent = _RecentLine(LineHistory(len(columns), self._longest_gap), arrays.rows(slice(0)))
        else:
            arrays = arrays.rows(arrays.times > recent.latest.times[-1])
        self._lines[record.line] = recent
        if len(self._lines) > _MOST_LINES:
            del self._lines[next(iter(self._lines))]
        if not len(arrays.times):
            return
        cells, steps, history = len(columns) * len(self._lines), arrays.times // self._period, recent.history
        most = min(_MOST_STEPS, max(_FEWEST_STEPS, _STEP_CELLS // cells))
        recent.latest = PlotArrays.joined([recent.latest, arrays]).rows(slice(-most, None))
        buckets = min(_MOST_BUCKETS, max(_FEWEST_BUCKETS, _BUCKET_CELLS // cells))
        history.readings.add(steps, arrays.values, arrays.expected, arrays.spread, buckets)
        history.note_periods(steps, arrays.modes, record.mode_names, arrays.unwatched, _MOST_PERIODS)
        moved = np.array([*record.moved, None], float)[columns] if len(record.moved) == len(places) else None
        history.note_levels(moved, arrays.spread)
        history.forget(int(steps[-1]) - max(_KEPT_FOR // self._period, _MOST_STEPS))
