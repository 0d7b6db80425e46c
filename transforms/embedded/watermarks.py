"""Watermark alignment: keeps partitions abreast in event time, by pausing those that are ahead. No Kafka in it."""

from collections.abc import Iterable, Mapping, Sequence

from stagewatch.transforms.alignment.aligner import Clock
from stagewatch.transforms.alignment.grid import FOREVER, NEVER, Source
from stagewatch.transforms.core.records import ReadingTable
from stagewatch.transforms.engine.outputs import Backlog
from stagewatch.transforms.messages.settings import Feed

_SURPLUS_BYTES = 16 << 20  # of readings that wait for slower streams, before faster ones are paused


class WatermarkAlignment:
    """`watermark` is the event time that every partition with a backlog has reached.

    No step closes beyond it, since such a partition may hold a stream that a line does not know of yet.
    """

    def __init__(self, feeds: Sequence[Feed], reading_bytes: int) -> None:
        self._most_surplus = _SURPLUS_BYTES // reading_bytes
        self._topics: dict[str | None, set[str]] = {None: {feed.topic for feed in feeds}}
        self._topics |= {feed.stage: {feed.topic} for feed in feeds}
        self._reached: dict[Source, int] = {}
        self._slowest: Source | None = None
        self.paused: set[Source] = set()
        self.watermark = NEVER

    def advance(self, tables: Sequence[ReadingTable], lag: Mapping[Source, int]) -> None:
        """It goes by the last stamps of a partition's newest batch, so that a far-off one is soon forgotten."""
        reached: dict[Source, int] = {}
        for table in tables:
            source = table.topic, table.partition
            reached[source] = max(reached.get(source, NEVER), _furthest_last_stamp(table))
        self._reached |= reached
        behind = {
            source: self._reached.get(source, NEVER)
            for source, messages in lag.items()
            if messages and source not in self.paused
        }
        self._slowest = min(behind, key=behind.__getitem__, default=None)
        self.watermark = behind[self._slowest] if self._slowest else FOREVER

    def clock(self, now: int, since: int, drained: Mapping[Source, int]) -> Clock:
        times: dict[Source | str | None, int] = {
            stage: min((drained[source] for source in self._sources(stage, drained)), default=now)
            for stage in self._topics
        }
        times.update(drained.items())
        return Clock(now, since, times)

    def apply_backpressure(self, backlogs: Sequence[Backlog], sources: Iterable[Source]) -> None:
        """Pause the partitions of the lines that hold the most, but none that such a line waits for."""
        total, paused = sum(backlog.surplus for backlog in backlogs), set[Source]()
        awaited: set[Source | str | None] = set()
        for backlog in backlogs if total > self._most_surplus else ():
            if 2 * backlog.surplus * len(backlogs) >= total:
                paused.update(backlog.sources)
                awaited.add(self._slowest if self.watermark < backlog.reached else backlog.awaited)
        for each in awaited:
            paused -= {each} if isinstance(each, tuple) else set(self._sources(each, sources))
        self.paused = paused

    def _sources(self, stage: str | None, sources: Iterable[Source]) -> list[Source]:
        return [source for source in sources if source[0] in self._topics[stage]]


def _furthest_last_stamp(table: ReadingTable) -> int:
    if table.times[-1] == table.times.max():
        return int(table.times[-1])
    return int(max(dict(zip(table.lines, table.times.tolist(), strict=True)).values()))
