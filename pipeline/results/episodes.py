"""Follows alarm records into episodes, and keeps only those that are open."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import get_args

from stagewatch.charts.core.alarms import SEVERITIES, Alarm, Category, Severity
from stagewatch.charts.core.times import parse_instant

SETTLING_STEPS = 10
_SHRUNK = 0.8  # of the size; a smaller fall is within the error of the estimate
STANDING_MS = 86_400_000  # an alarm that has been open for a day is what ISA-18.2 calls stale


def higher(one: Severity, other: Severity) -> Severity:
    return max(one, other, key=SEVERITIES.index)


def refines(diagnosis: Alarm, previous: Alarm, update: Alarm, age_steps: int) -> bool:
    """Whether a record this long after the alarm replaces the diagnosis that stands for its episode.

    That is the one of ten steps after the alarm, kept up to date unless other sensors are named, which are mostly
    its effects, or it shrinks, which is mostly its end. A trend's sensors may change. A known fault's name counts
    whenever it comes or goes.
    """
    names = {record.resembles and record.resembles.name for record in (diagnosis, update)}
    if update.event != "updated" or age_steps <= SETTLING_STEPS or len(names) > 1:
        return update.event == "updated"
    sizes = {variable.name: abs(variable.shift) for variable in update.variables}
    if any(sizes.get(first.name, math.inf) < _SHRUNK * abs(first.shift) for first in diagnosis.variables[:1]):
        return False
    return update.category == "trend" or blamed(update) == blamed(previous) == blamed(diagnosis)


def blamed(alarm: Alarm) -> list[str]:
    return [variable.name for variable in alarm.variables]


@dataclass
class TrackedEpisode:
    """Its first record, the one that stands for it, and its last so far.

    severity: the highest that it has reached. labelled: it began within a label.
    """

    raised: Alarm
    diagnosis: Alarm
    latest: Alarm
    raised_ms: int
    latest_ms: int
    severity: Severity
    labelled: bool = False

    @property
    def is_open(self) -> bool:
        return self.latest.event != "cleared"

    @property
    def is_process(self) -> bool:
        return self.raised.category == "process"


class EpisodeTracker:
    """The open episodes, the first `keep` of each category, and counts of all."""

    def __init__(self, period_ms: int, keep: int) -> None:
        self.open: dict[str, TrackedEpisode] = {}
        self.first: dict[str, list[TrackedEpisode]] = {category: [] for category in get_args(Category)}
        self.by_line: Counter[tuple[str, str]] = Counter()
        self.by_reason: Counter[str] = Counter()
        self._severities: Counter[str] = Counter()
        self._period, self._keep = period_ms, keep
        self._faults: Counter[str] = Counter()
        self._stages: Counter[str] = Counter()

    def add(self, alarm: Alarm) -> TrackedEpisode:
        time = parse_instant(alarm.time)
        if episode := self.open.get(alarm.id):
            self._count(episode, -1)
            if refines(episode.diagnosis, episode.latest, alarm, (time - episode.raised_ms) // self._period):
                episode.diagnosis = alarm
            episode.latest, episode.latest_ms = alarm, time
            episode.severity = higher(episode.severity, alarm.severity)
        else:
            episode = self.open[alarm.id] = TrackedEpisode(
                raised=alarm, diagnosis=alarm, latest=alarm, raised_ms=time, latest_ms=time, severity=alarm.severity
            )
            self.by_line[alarm.line, alarm.category] += 1
            if len(self.first[alarm.category]) < self._keep:
                self.first[alarm.category].append(episode)
        self._count(episode, 1)
        if not episode.is_open:
            del self.open[alarm.id]
            self.by_reason[alarm.reason or "normal"] += 1
        return episode

    @property
    def by_fault(self) -> dict[str, int]:
        return dict((+self._faults).most_common())

    @property
    def by_stage(self) -> dict[str, int]:
        return dict((+self._stages).most_common())

    @property
    def by_severity(self) -> dict[str, int]:
        return {level: self._severities[level] for level in reversed(SEVERITIES) if self._severities[level]}

    def _count(self, episode: TrackedEpisode, change: int) -> None:
        alarm = episode.diagnosis
        self._severities[episode.severity] += change
        self._faults[alarm.fault] += change
        if alarm.stages:
            self._stages[alarm.stages[0].name] += change
