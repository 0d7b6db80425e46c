"""Follows alarm records into episodes, and keeps only those that are open."""

from collections import Counter
from dataclasses import dataclass

from stagewatch.charts.alarms import Alarm
from stagewatch.charts.times import parse_instant


@dataclass
class Episode:
    """`raised` is its first record, and `latest` its last so far. `labelled` says that it began within a label."""

    raised: Alarm
    latest: Alarm
    raised_ms: int
    latest_ms: int
    labelled: bool = False

    @property
    def is_open(self) -> bool:
        return self.latest.event != "cleared"

    @property
    def is_process(self) -> bool:
        return self.raised.category == "process"


class Episodes:
    """The open episodes, the first few of all, and counts of the rest by their last diagnosis."""

    def __init__(self, keep: int) -> None:
        self.open: dict[str, Episode] = {}
        self.first: list[Episode] = []
        self.by_line: Counter[tuple[str, str]] = Counter()
        self._keep = keep
        self._faults: Counter[str] = Counter()
        self._stages: Counter[str] = Counter()

    def add(self, alarm: Alarm) -> Episode:
        time = parse_instant(alarm.time)
        if episode := self.open.get(alarm.id):
            self._count(episode.latest, -1)
            episode.latest, episode.latest_ms = alarm, time
        else:
            episode = self.open[alarm.id] = Episode(alarm, alarm, time, time)
            self.by_line[alarm.line, alarm.category] += 1
            if len(self.first) < self._keep:
                self.first.append(episode)
        self._count(alarm, 1)
        if not episode.is_open:
            del self.open[alarm.id]
        return episode

    @property
    def by_fault(self) -> dict[str, int]:
        return dict((+self._faults).most_common())

    @property
    def by_stage(self) -> dict[str, int]:
        return dict((+self._stages).most_common())

    def _count(self, alarm: Alarm, change: int) -> None:
        self._faults[alarm.fault] += change
        if alarm.stages:
            self._stages[alarm.stages[0].name] += change
