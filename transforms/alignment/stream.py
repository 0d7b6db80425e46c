"""Every stream's progress, in arrays that all lines share. A stream is one line's stage on one partition."""

import zlib

import msgspec
import numpy as np

from stagewatch.charts.core.arrays import Ints
from stagewatch.transforms.alignment.grid import NEVER, Source, StepGrid

UNSEEN = -1  # the partition of a stage that has sent nothing yet

# The rows of `StreamTable.fields`. `Stream` describes those up to TO_REPORT. The others follow from a line's streams:
# WATERMARK is how far the stream lets its line close, PATIENCE how long it may be quiet, and REGULAR whether its next
# readings may be admitted in bulk.
LINE, ROUTE, HEARD, FIRST, REACHED, IDLE, TO_REPORT, WATERMARK, PATIENCE, REGULAR = range(10)
FREE = -1  # the line of a place that holds no stream

Route = tuple[str | None, str, int]  # a stage, a topic and a partition


class Row(msgspec.Struct, array_like=True):
    """One reading; `cells` are its float64 values."""

    time: int
    offset: int
    cells: bytes


def source_of(route: Route) -> Source | str | None:
    """Its partition; or its stage, which may turn up on any, if that has sent nothing."""
    return route[0] if route[2] == UNSEEN else route[1:]


def rank_of(route: Route) -> int:
    """Decides between readings with the same stamp, whatever the order in which they were read."""
    return zlib.crc32(route[1].encode()) << 24 | max(route[2], 0)


class _Field:
    def __init__(self, row: int) -> None:
        self._row = row

    def __get__(self, stream: "Stream", _: type) -> int:
        return stream.table.fields.item(self._row, stream.place)

    def __set__(self, stream: "Stream", value: int) -> None:
        stream.table.fields[self._row, stream.place] = value


class Stream:
    """One place of the table.

    first, reached: its earliest and latest trusted stamps. heard: when it last moved on, by the wall clock.
    idle: it is not waited for. to_report: going idle left its stage silent, and that has yet to be reported.
    unconfirmed: a far-off reading and those that came after it, until they confirm or refute it.
    """

    __slots__ = ("place", "route", "table", "unconfirmed")
    line, heard, first, reached = _Field(LINE), _Field(HEARD), _Field(FIRST), _Field(REACHED)
    idle, to_report = _Field(IDLE), _Field(TO_REPORT)
    watermark, patience, regular = _Field(WATERMARK), _Field(PATIENCE), _Field(REGULAR)

    def __init__(self, table: "StreamTable", place: int, route: Route) -> None:
        self.table, self.place, self.route = table, place, route
        self.unconfirmed: list[Row] = []

    @property
    def stage(self) -> str | None:
        return self.route[0]


class StreamTable:
    """fields: (fields, places). held: (places, 2, columns), as in `held.py`. routes: each with its number."""

    def __init__(self, grid: StepGrid) -> None:
        held_width = max((len(flags) for flags in grid.on_change.values() if flags.any()), default=0)
        self.fields, self.held = np.empty((REGULAR + 1, 0), np.int64), np.empty((0, 2, held_width), np.int64)
        self.streams: list[Stream] = []
        self.routes: dict[Route, int] = {}
        self._free: list[int] = []

    def add(self, line: int, route: Route, now: int) -> Stream:
        if not self._free:
            self._grow()
        place = self._free.pop()
        stream = self.streams[place] = Stream(self, place, route)
        number = self.routes.setdefault(route, len(self.routes))
        self.fields[:, place] = line, number, now, NEVER, NEVER, False, False, NEVER, 0, False
        self.held[place] = NEVER
        return stream

    def remove(self, stream: Stream) -> None:
        stream.line, stream.idle, stream.to_report = FREE, True, False
        self._free.append(stream.place)

    def at(self, places: Ints) -> list[Stream]:
        return [self.streams[place] for place in places.tolist()]

    def _grow(self) -> None:
        size = len(self.streams)
        more = max(size // 2, 4)
        self.fields = np.hstack([self.fields, np.zeros((len(self.fields), more), np.int64)])
        self.held = np.vstack([self.held, np.zeros((more, *self.held.shape[1:]), np.int64)])
        self.streams += [Stream(self, place, (None, "", UNSEEN)) for place in range(size, size + more)]
        for stream in reversed(self.streams[size:]):
            self.remove(stream)
