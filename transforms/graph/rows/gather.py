"""From rows in any order to each line's numbered blocks, in order of time."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.metrics import Metrics
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from stagewatch.charts.core.arrays import Floats, Ints, Steps
from stagewatch.charts.core.layout import Layout
from stagewatch.charts.core.packing import pack, unpack
from stagewatch.transforms.alignment.grid import FOREVER, NEVER
from stagewatch.transforms.alignment.pending import Pending
from stagewatch.transforms.core.records import ReadingBlock, Reject, excerpt, stage_columns
from stagewatch.transforms.engine.sequence import Numbered
from stagewatch.transforms.graph.elements import Block, stamped
from stagewatch.transforms.graph.rows.fields import RowReader
from stagewatch.transforms.messages.fields import BadMessage

BLOCK_VALUES = 500_000


class _Rows(NamedTuple):
    """stamps: (rows,), Beam's own timestamps; times: (rows,); values: (rows, columns)."""

    stamps: Ints
    times: Ints
    values: Floats

    @classmethod
    def join(cls, blocks: Iterable["_Rows"]) -> "_Rows":
        return cls(*map(np.concatenate, zip(*blocks, strict=True)))

    def pick(self, rows: Any) -> "_Rows":
        return _Rows(*(array[rows] for array in self))


class _RowsCoder(beam.coders.Coder):
    def encode(self, value: _Rows) -> bytes:
        return pack("block of rows", 1, None, value._asdict())

    def decode(self, encoded: bytes) -> _Rows:
        return _Rows(**unpack(bytes(encoded), "block of rows", 1, type(None))[1])

    def is_deterministic(self) -> bool:
        return False


beam.coders.registry.register_coder(_Rows, _RowsCoder)


class GatherRows(beam.PTransform):
    """Gives `Numbered` blocks, and a `Reject` for each row that cannot be read."""

    def __init__(self, reader: RowReader, layout: Layout, streaming: bool) -> None:
        super().__init__()
        self._reader, self._layout, self._streaming = reader, layout, streaming

    def expand(self, rows: beam.PCollection) -> beam.PCollection:
        packed = rows | "Pack" >> beam.ParDo(_Pack(self._reader)).with_outputs("rejects", main="rows")
        packed.rows.element_type, packed.rejects.element_type = beam.typehints.KV[str, _Rows], Block
        if self._streaming:
            ordered = packed.rows | "Order" >> beam.ParDo(_FollowWatermark(self._layout)).with_output_types(Block)
        else:
            lines = packed.rows | "Group" >> beam.GroupByKey()
            ordered = lines | "Sort" >> beam.FlatMap(_sorted_steps, self._layout.period_ms).with_output_types(Block)
        return (ordered, packed.rejects) | "Join" >> beam.Flatten().with_output_types(Block)


class _Pack(beam.DoFn):
    def __init__(self, reader: RowReader) -> None:
        self._reader = reader
        self._unwatched = Metrics.counter("stagewatch", "skipped_messages")

    def start_bundle(self) -> None:
        self._lines: dict[str, list[tuple[int, int, list[float]]]] = {}
        self._values = 0

    def process(self, row: Any, stamp: Any = beam.DoFn.TimestampParam) -> Iterable[Any]:
        try:
            found = self._reader.read(row)
        except BadMessage as error:
            payload = excerpt(repr(row).encode(errors="backslashreplace"))
            return [beam.pvalue.TaggedOutput("rejects", Reject(kind="malformed", reason=str(error), payload=payload))]
        if found is None:
            self._unwatched.inc()
            return []
        line, time, values = found
        self._lines.setdefault(line, []).append((stamp.micros // 1000, time, values))
        self._values += len(values)
        return self.finish_bundle() if self._values >= BLOCK_VALUES else []

    def finish_bundle(self) -> list[Any]:
        """A block bears its earliest stamp, so that the watermark cannot pass any of its rows."""
        blocks = {line: _Rows(*map(np.array, zip(*rows, strict=True))) for line, rows in self._lines.items()}
        self.start_bundle()
        return [GlobalWindows.windowed_value(block, _timestamp(block[1].stamps.min())) for block in blocks.items()]


def _timestamp(milliseconds: Any) -> Timestamp:
    return Timestamp(micros=int(milliseconds) * 1000)


def _sorted_steps(group: tuple[str, Iterable[_Rows]], period: int) -> Iterator[Any]:
    """As for an archive: all of a line's rows are at hand, and so none is late."""
    line, blocks = group
    pending, width = Pending(), 0
    for block in blocks:
        pending.append(np.array(0), block.times, block.values, 0, 0)
        width = block.values.shape[1]
    _, steps, values = pending.take(np.array([NEVER]), np.array([FOREVER]), period, width)
    size = max(1, BLOCK_VALUES // width)
    parts = (Steps(line, steps[at : at + size], values[at : at + size]) for at in range(0, len(steps), size))
    return stamped(parts, period)


_HELD = BagStateSpec("held", _RowsCoder())
# The blocks sent so far, the rows sent so far, and the stamp that the timer is set to.
_PROGRESS = ReadModifyWriteStateSpec("progress", beam.coders.TupleCoder([beam.coders.VarIntCoder()] * 3))
_PASSED = TimerSpec("passed", beam.TimeDomain.WATERMARK)


class _FollowWatermark(beam.DoFn):
    """Holds rows until the watermark has passed their stamps, then lets them go in order of time.

    The timer is set to a median: the earliest stamp would free a backlog one step at a time, and the latest may be a
    stray one, years ahead.
    """

    def __init__(self, layout: Layout) -> None:
        self._parts = stage_columns(layout)

    def process(
        self,
        element: tuple[str, _Rows],
        held: Any = beam.DoFn.StateParam(_HELD),  # noqa: B008
        progress: Any = beam.DoFn.StateParam(_PROGRESS),  # noqa: B008
        timer: Any = beam.DoFn.TimerParam(_PASSED),  # noqa: B008
    ) -> None:
        held.add(element[1])
        blocks, rows, due = progress.read() or (0, 0, FOREVER)
        if (median := _median(element[1])) < due:
            progress.write((blocks, rows, median))
            timer.set(_timestamp(median))

    @on_timer(_PASSED)
    def release(
        self,
        line: Any = beam.DoFn.KeyParam,
        passed: Any = beam.DoFn.TimestampParam,
        held: Any = beam.DoFn.StateParam(_HELD),  # noqa: B008
        progress: Any = beam.DoFn.StateParam(_PROGRESS),  # noqa: B008
        timer: Any = beam.DoFn.TimerParam(_PASSED),  # noqa: B008
    ) -> Iterator[Numbered]:
        if not (waiting := list(held.read())):
            return
        blocks, rows, _ = progress.read()
        joined = _Rows.join(waiting)
        ripe = joined.stamps <= passed.micros // 1000
        free, rest = joined.pick(ripe), joined.pick(~ripe)
        held.clear()
        due = FOREVER
        if len(rest.times):
            held.add(rest)
            timer.set(_timestamp(due := _median(rest)))
        progress.write((blocks + 1, rows + len(free.times), due))
        free = free.pick(free.times.argsort(kind="stable"))
        yield Numbered(line, "", blocks, list(self._by_stage(line, free, rows)))

    def _by_stage(self, line: str, rows: _Rows, first: int) -> Iterator[ReadingBlock]:
        for stage, part in self._parts.items():
            if len(sent := np.flatnonzero(~np.isnan(rows.values[:, part]).all(axis=1))):
                yield ReadingBlock(line, stage, "", 0, first + sent, rows.times[sent], rows.values[sent, part])


def _median(rows: _Rows) -> int:
    return int(np.sort(rows.stamps)[(len(rows.stamps) - 1) // 2])
