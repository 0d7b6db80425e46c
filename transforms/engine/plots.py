"""Keeps the latest readings and predictions of some lines, for live plots and for those of an episode."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.core.states import is_worded, state_name
from stagewatch.charts.core.times import parse_instant
from stagewatch.charts.monitor.results import Result
from stagewatch.transforms.alignment.aligner import ClosedSteps
from stagewatch.transforms.core.plots import PlotArrays, PlotRecord
from stagewatch.transforms.engine.context import Context

ALL_PLOTTED = 12  # lines; in a larger fleet, keeping every line's predictions would cost more than monitoring it
_MOST_PLOTTED = 32
_ASKED_FOR_MS = 600_000
_KEPT, _AFTER = 300, 60  # steps before a record, and after it where a backlog has them
_CLIP_SENSORS, _MOST_CLIPS = 6, 200
_FLEET_CELLS, _FLEET_BLOCKS = 4_000_000, 200  # of the readings of lines that are not plotted


class _Trace:
    def __init__(self) -> None:
        self.blocks: deque[PlotArrays] = deque()
        self.rows = self.unsent = 0
        self.moved: Floats | None = None

    def add(self, block: PlotArrays) -> None:
        while self.blocks and self.rows - len(self.blocks[0].times) >= _KEPT:
            self.rows -= len(self.blocks.popleft().times)
        self.blocks.append(block)
        self.rows, self.unsent = self.rows + len(block.times), self.unsent + len(block.times)

    def take_unsent(self) -> PlotArrays:
        kept = PlotArrays._make(array[-_KEPT:].copy() for array in PlotArrays.joined(self.blocks))
        unsent, self.unsent, self.blocks, self.rows = self.unsent, 0, deque([kept]), len(kept.times)
        return kept.rows(slice(-unsent, None))


class Plotter:
    """Nothing in it is stored. A line that is not plotted has its last few readings, and no predictions."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self._sensors = {sensor.name: column for column, sensor in enumerate(context.model.layout.sensors)}
        self._states = {sensor.name for sensor in context.model.layout.sensors if sensor.kind == "state"}
        self._traces: dict[str, _Trace] = {}
        self._fleet: deque[ClosedSteps] = deque()
        self._cells = 0
        self._asked: dict[str, int] = {}
        self._clips: list[PlotRecord] = []

    def __contains__(self, line: str) -> bool:
        return line in self._traces

    @property
    def lines(self) -> list[str]:
        return list(self._traces)

    def ask_for(self, line: str, now: int) -> None:
        self._asked = {line: now + _ASKED_FOR_MS} | {each: at for each, at in self._asked.items() if each != line}

    def wanted(self, lines: Collection[str], in_alarm: Iterable[str], now: int) -> set[str]:
        self._asked = {line: until for line, until in self._asked.items() if until > now and line in lines}
        return set(lines if len(lines) <= ALL_PLOTTED else [*self._asked, *in_alarm][:_MOST_PLOTTED])

    def start(self, line: str) -> None:
        trace = self._traces[line] = _Trace()
        for block in self._without_predictions(line):
            trace.add(block)

    def stop(self, line: str) -> None:
        self._traces.pop(line, None)

    def note_fleet(self, closed: ClosedSteps) -> None:
        while self._fleet and (self._cells > _FLEET_CELLS or len(self._fleet) >= _FLEET_BLOCKS):
            self._cells -= self._fleet.popleft().values.size
        self._fleet.append(closed)
        self._cells += closed.values.size

    def note(self, line: str, result: Result) -> None:
        if (found := result.evidence) and len(result.steps):
            unwatched = np.zeros(len(result.steps), np.int8) if result.unwatched is None else result.unwatched
            modes = np.full(len(unwatched), -1) if result.modes is None else result.modes
            times, trace = result.steps * self.context.period, self._traces[line]
            trace.add(PlotArrays(times, found.values, found.expected, found.spread, unwatched, modes))
            trace.moved = result.moved

    def clip(self, record: Alarm) -> None:
        """Keep the steps around an episode's first or last record."""
        names = [each.name for each in record.variables if each.name in self._sensors][:_CLIP_SENSORS]
        if record.event == "updated" or not names or len(self._clips) >= _MOST_CLIPS:
            return
        trace, time, period = self._traces.get(record.line), parse_instant(record.time), self.context.period
        columns, parts = [self._sensors[name] for name in names], []
        for block in trace.blocks if trace else self._without_predictions(record.line):
            near = block.rows(slice(*np.searchsorted(block.times, [time - _KEPT * period, time + _AFTER * period])))
            parts.append(PlotArrays._make(array[:, columns] if array.ndim > 1 else array for array in near))
        if parts:
            self._clips += self._records(record.line, names, PlotArrays.joined(parts), record.id)

    def take(self) -> list[PlotRecord]:
        """What has not been published yet."""
        records, self._clips = self._clips, []
        for line, trace in self._traces.items():
            if trace.unsent:
                records += self._records(line, self._sensors, trace.take_unsent(), moved=trace.moved)
        return records

    def _records(
        self,
        line: str,
        sensors: Collection[str],
        arrays: PlotArrays,
        episode: str | None = None,
        moved: Floats | None = None,
    ) -> Iterator[PlotRecord]:
        model, states = self.context.model, [k for k, name in enumerate(sensors) if name in self._states]
        codes = filter(is_worded, np.unique(arrays.values[:, states]).tolist())
        return PlotRecord(
            plant=model.layout.plant,
            line=line,
            sensors=tuple(sensors),
            episode=episode,
            mode_names=tuple(model.for_line(line).mode_names) if model.serves(line) else (),
            moved=() if moved is None else tuple(moved.tolist()),
            states=tuple(state_name(code, ()) for code in codes),
        ).holding(arrays)

    def _without_predictions(self, line: str) -> list[PlotArrays]:
        own = [block.of(block.lines.index(line)) for block in self._fleet if line in block.lines]
        if not own:
            return []
        steps: Ints = np.concatenate([each.steps for each in own])
        values = np.concatenate([each.values[:, : len(self._sensors)] for each in own])
        values, unknown = np.where(np.isfinite(values), values, np.nan), np.full(values.shape, np.nan)
        flags = np.zeros(len(steps), np.int8), np.full(len(steps), -1)
        return [PlotArrays(steps * self.context.period, values, unknown, unknown, *flags)]
