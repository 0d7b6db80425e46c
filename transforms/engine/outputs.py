"""What an engine gives out."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.monitor.results import Result
from stagewatch.transforms.alignment.grid import Source
from stagewatch.transforms.core.records import Reject
from stagewatch.transforms.core.state import Counters
from stagewatch.transforms.core.status import Receipt


class LineScores(NamedTuple):
    """What the monitor made of a block of one line's steps."""

    line: str
    result: Result


class PromotedScores(LineScores):
    """Of a model that was promoted, and whose `charts` the steps after the monitor do not know."""

    charts: tuple[str, ...] = ()


def scores_of(line: str, result: Result, promoted_charts: tuple[str, ...] | None) -> LineScores:
    if promoted_charts is None:
        return LineScores(line, result)
    scores = PromotedScores(line, result)
    scores.charts = promoted_charts
    return scores


class ManyScores(NamedTuple):
    """The scores of lines that were monitored together, with their number of `steps` in all."""

    lines: Sequence[str]
    steps: int
    results: Sequence[Result]
    promoted_charts: tuple[str, ...] | None

    def each(self) -> Iterator[LineScores]:
        return (scores_of(line, self.results[i], self.promoted_charts) for i, line in enumerate(self.lines))


class Backlog(NamedTuple):
    """A line on which `surplus` readings wait because its streams are apart, for the source to pause partitions by.

    awaited: the slowest stream's partition, or a stage that has sent nothing. sources: the partitions of its streams.
    reached: how far the slowest stream has come.
    """

    surplus: int
    awaited: Source | str | None
    sources: tuple[Source, ...]
    reached: int


class EngineOutput(msgspec.Struct):
    """All that one call has caused.

    readings: how many were taken in. backlogs: those that there are after the call.
    unrepeatable: lines on which the same messages might not give the same alarms again, at another time.
    """

    alarms: list[Alarm] = []
    scores: list[LineScores | ManyScores] = []
    rejects: list[Reject] = []
    receipts: list[Receipt] = []
    readings: int = 0
    backlogs: list[Backlog] = []
    unrepeatable: set[str] = set()

    def count(self, counters: Counters) -> None:
        counters.readings += self.readings
        for scores in self.scores:
            counters.steps += scores.steps if isinstance(scores, ManyScores) else len(scores.result.steps)
        for reject in self.rejects:
            counters.rejects[reject.kind] = counters.rejects.get(reject.kind, 0) + reject.count
        for alarm in self.alarms:
            kind = f"{alarm.category}/{alarm.event}"
            counters.alarms[kind] = counters.alarms.get(kind, 0) + 1
