"""Cuts a clip around each episode from the stream of results: its records, and the traces of its sensors."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.alarms import Alarm, Reason, Severity
from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.core.layout import Layout
from stagewatch.charts.core.times import parse_instant
from stagewatch.charts.monitor.results import Explanation, Result
from stagewatch.pipeline.results.episodes import higher, refines
from stagewatch.pipeline.web.episodes import plotted_sensors
from stagewatch.pipeline.web.traces import CONTEXT_STEPS, Trace, TraceWindow

_MOST_RECORDS = 8
_MOST_TRACES = 40


class ClipRecord(NamedTuple):
    """`lull` is the number of steps since the episode's previous record."""

    alarm: Alarm
    explanation: Explanation | None
    step: int
    lull: int


@dataclass
class Clip:
    """`diagnosis` stands for the episode, and `peak` is the highest multiple of a chart's limit.

    severity: the highest that it reached. reason: why it was cleared.
    records: that one, the first, the last, and of the rest those after the longest lulls, when news is likeliest.
    blamed_since: the stages that `diagnosis` and all later records name, each with the first onset given for it.
    """

    diagnosis: Alarm
    first_step: int
    labelled: bool
    records: list[ClipRecord] = field(default_factory=list)
    diagnoses: int = 0
    cleared_step: int | None = None
    reason: Reason | None = None
    severity: Severity = "low"
    peak: float = 0.0
    traces: dict[str, Trace] = field(default_factory=dict)
    blamed_since: dict[str, str] = field(default_factory=dict)

    def rows(self, steps: Ints) -> slice:
        """Those of `steps` at which the episode was open."""
        last = steps[-1] if self.cleared_step is None else self.cleared_step
        return slice(*np.searchsorted(steps, [self.first_step, last + 1]))

    def add(self, alarm: Alarm, step: int, explanation: Explanation | None) -> None:
        self.diagnoses += 1
        self.severity = higher(self.severity, alarm.severity)
        if self.records and refines(self.diagnosis, self.records[-1].alarm, alarm, step - self.first_step):
            self.diagnosis, self.blamed_since = alarm, {}
        for stage in alarm.stages:
            onsets = (variable.onset for variable in alarm.variables if variable.stage == stage.name)
            self.blamed_since.setdefault(stage.name, next(onsets, alarm.onset))
        self.records.append(ClipRecord(alarm, explanation, step, step - self.records[-1].step if self.records else 0))
        if len(self.records) > _MOST_RECORDS:
            spare = (i for i in range(1, _MOST_RECORDS) if self.records[i].alarm is not self.diagnosis)
            del self.records[min(spare, key=lambda i: self.records[i].lull)]


class Clipper:
    """One line's unfinished clips, and its latest steps, in which the next onset may turn out to lie."""

    def __init__(self, layout: Layout, limits: Floats) -> None:
        self._layout, self._limits = layout, limits
        self._clips: dict[str, Clip] = {}
        self._recent = TraceWindow(np.empty(0, np.int64), *[np.empty((0, len(layout.sensors)))] * len(Trace.COLUMNS))

    def add(self, result: Result, labelled: Collection[str], keep: int) -> Iterator[Clip]:
        """Yield the clips that these steps complete. `keep` is how far back a clip can reach from its alarm."""
        evidence = result.evidence
        assert evidence is not None
        window = TraceWindow(result.steps, evidence.values, evidence.expected, evidence.residuals, evidence.spread)
        explanations = {(found.id, found.time_step): found for found in evidence.explanations}
        for alarm in result.alarms:
            step = self._step(alarm.time)
            clip = self._clips.setdefault(alarm.id, Clip(alarm, step, alarm.id in labelled))
            if alarm.event == "cleared":
                clip.cleared_step, clip.reason = step, alarm.reason
            else:
                clip.cleared_step, clip.reason = None, None  # an acceptance can be undone
                self._record(clip, alarm, explanations.get((alarm.id, step)), keep)
        self._measure(result)
        for name, clip in list(self._clips.items()):
            last = result.steps[-1] if clip.cleared_step is None else clip.cleared_step + CONTEXT_STEPS
            for trace in clip.traces.values():
                trace.add(window, last)
            if clip.cleared_step is not None and last <= result.steps[-1]:
                yield self._clips.pop(name)
        self._recent = self._recent.then(window, keep)

    def finish(self) -> Iterator[Clip]:
        yield from self._clips.values()

    def _step(self, instant: str) -> int:
        return parse_instant(instant) // self._layout.period_ms

    def _record(self, clip: Clip, alarm: Alarm, explanation: Explanation | None, keep: int) -> None:
        step, onsets = self._step(alarm.time), {variable.name: variable.onset for variable in alarm.variables}
        clip.add(alarm, step, explanation)
        if len(clip.traces) >= _MOST_TRACES:
            wanted = {name for record in clip.records for name in plotted_sensors(record.alarm, self._layout)}
            clip.traces = {name: trace for name, trace in clip.traces.items() if name in wanted}
        for name in plotted_sensors(alarm, self._layout):
            if name not in clip.traces:
                onset = self._step(onsets.get(name, alarm.onset))
                column = [sensor.name for sensor in self._layout.sensors].index(name)
                clip.traces[name] = Trace(column, max(onset - CONTEXT_STEPS, step - keep))
                clip.traces[name].add(self._recent, step)

    def _measure(self, result: Result) -> None:
        """While episodes overlap, the line's statistics are those of the strongest, so each takes its own stages'."""
        clips = [clip for clip in self._clips.values() if clip.diagnosis.category == "process"]
        open_episodes = np.zeros(len(result.steps), np.int32)
        for clip in clips:
            open_episodes[clip.rows(result.steps)] += 1
        for clip in clips:
            rows, named = clip.rows(result.steps), {stage.name for stage in clip.diagnosis.stages}
            stages = [stage.name in named for stage in self._layout.stages]
            own = np.fmax.reduce(result.stage_scores[rows][:, :, stages], axis=2, initial=np.nan)
            ratios = np.where(open_episodes[rows, None] > 1, own, result.statistics[rows]) / self._limits
            clip.peak = float(np.max(ratios, initial=clip.peak, where=np.isfinite(ratios)))
