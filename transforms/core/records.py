"""What travels between a source, the decoder and the aligner."""

from collections.abc import Iterable, Sequence
from itertools import compress, repeat
from typing import NamedTuple

import msgspec
import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.core.layout import Layout

_EXCERPT_BYTES = 1000


class MessageBatch(NamedTuple):
    """Raw messages of one partition, in rising order of offset. A value of None is a tombstone.

    times: the records' own timestamps in milliseconds, negative where one has none; or empty, if none is known.
    """

    topic: str
    partition: int
    offsets: Sequence[int]
    keys: Sequence[bytes | None]
    values: Sequence[bytes | None]
    times: Sequence[int] = ()


class ReadingBlock(NamedTuple):
    """Readings of one stream (a line's stage on one partition), in order of arrival. Stage None is the inputs.

    offsets: (rows,) int64, never falling; the rows of one message share its offset, and rise in time.
    times: (rows,) int64 milliseconds.
    values: (rows, width) float64, for the columns `stage_columns(layout)[stage]`. A row of NaN only tells the time.
    """

    line: str
    stage: str | None
    topic: str
    partition: int
    offsets: Ints
    times: Ints
    values: Floats


class ReadingTable(NamedTuple):
    """As `ReadingBlock`, but of any number of lines: `lines` names each row's."""

    lines: list[str]
    stage: str | None
    topic: str
    partition: int
    offsets: Ints
    times: Ints
    values: Floats

    @classmethod
    def of(cls, block: ReadingBlock) -> "ReadingTable":
        return cls([block.line] * len(block.times), *block[1:])

    def only(self, chosen: Flags) -> "ReadingTable":
        lines = list(compress(self.lines, chosen.tolist()))
        return self._replace(
            lines=lines, offsets=self.offsets[chosen], times=self.times[chosen], values=self.values[chosen]
        )

    def by_line(self) -> Iterable[ReadingBlock]:
        """Sort once and cut, so that a line costs three slices."""
        names, stream, arrays = dict.fromkeys(self.lines), self[1:4], self[4:]
        if len(names) == 1:
            return [ReadingBlock(self.lines[0], *stream, *arrays)]
        numbers = dict(zip(names, range(len(names)), strict=True))
        codes = np.fromiter(map(numbers.__getitem__, self.lines), np.int32, len(self.lines))
        order = codes.argsort(kind="stable")
        ends = np.bincount(codes).cumsum().tolist()
        cuts = list(map(slice, [0, *ends], ends))
        parts = (map(array[order].__getitem__, cuts) for array in arrays)
        return map(ReadingBlock._make, zip(names, *map(repeat, stream), *parts, strict=False))


class Reject(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A message or a reading that was not used.

    `kind` is one word, for counting; `reason` is a sentence; `payload` is the start of the message.
    One record may stand for a run of `count` alike; it then tells of the first, and of where the last was.
    """

    kind: str
    reason: str
    topic: str | None = None
    partition: int | None = None
    offset: int | None = None
    line: str | None = None
    time: str | None = None
    payload: str | None = None
    count: int = 1
    last_offset: int | None = None
    last_time: str | None = None

    @property
    def key(self) -> bytes:
        return (self.line or self.topic or "").encode()

    def to_json(self) -> bytes:
        return msgspec.json.encode(self)


def excerpt(payload: bytes) -> str:
    """The start of a message, as text."""
    return payload[:_EXCERPT_BYTES].decode(errors="backslashreplace")


def stage_columns(layout: Layout) -> dict[str | None, slice]:
    """Each stage's part of `layout.columns`. The columns of no stage, if there are any, come last, under None."""
    parts: dict[str | None, slice] = {}
    start = 0
    for stage in layout.stages:
        parts[stage.name] = slice(start, start + len(stage.sensors))
        start += len(stage.sensors)
    if start < (width := len(layout.columns)):
        parts[None] = slice(start, width)
    return parts


def blocks_by_line(blocks: Iterable[ReadingBlock]) -> dict[str, list[ReadingBlock]]:
    lines: dict[str, list[ReadingBlock]] = {}
    for block in blocks:
        lines.setdefault(block.line, []).append(block)
    return lines
