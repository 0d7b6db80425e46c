"""From KafkaIO's single records to each line's numbered blocks, with every partition in order of offset."""

import time
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import apache_beam as beam
import msgspec
import numpy as np
from apache_beam.metrics import Metrics
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from stagewatch.charts.core.packing import pack, unpack
from stagewatch.transforms.cluster.access import Access, connection_of
from stagewatch.transforms.cluster.cursor import Cursor, CursorDecoder, Decoding, Progress
from stagewatch.transforms.cluster.skips import Skips
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.records import MessageBatch, Reject
from stagewatch.transforms.graph.elements import Block

BATCH_MESSAGES = 20_000
BATCH_BYTES = 8 << 20
MAX_WAITING_MESSAGES = 200_000


class DecodeRecords(beam.PTransform):
    """Takes rows with `topic`, `partition`, `offset`, `key`, `value` and `timestamp`; gives blocks and rejects.

    Offsets may have gaps of their own, left by transactions or compaction. So a batch that does not follow the last
    waits for `patience_ms` at most; 0 is for a runner that keeps a partition's order. With `access`, a gap is looked
    into, and each batch also gives its `Progress`.
    """

    def __init__(self, decoding: Decoding, patience_ms: int, access: Access | None = None) -> None:
        super().__init__()
        CursorDecoder(decoding)  # refuses wrong settings now, and not on a worker
        self._decode = _Decode(decoding, patience_ms, access)

    def expand(self, records: beam.PCollection) -> beam.PCollection:
        return (
            records
            | "Batch" >> beam.ParDo(_Batch()).with_output_types(tuple[str, MessageBatch])
            | "Decode" >> beam.ParDo(self._decode).with_output_types(Block)
        )


class _Batch(beam.DoFn):
    """Fused with the source, where a bundle holds each partition's records in order."""

    def start_bundle(self) -> None:
        self._records: dict[tuple[str, int], list[Any]] = {}
        self._count = self._bytes = 0

    def process(self, record: Any) -> Iterable[Any] | None:
        self._records.setdefault((record.topic, record.partition), []).append(record)
        self._count += 1
        self._bytes += len(record.value or b"")
        return self._batches() if self._count >= BATCH_MESSAGES or self._bytes >= BATCH_BYTES else None

    def finish_bundle(self) -> Iterable[Any]:
        # KafkaIO stamps records by the wall clock too, and asking for each one's stamp is slow.
        return [GlobalWindows.windowed_value(batch, _instant(wall_clock())) for batch in self._batches()]

    def _batches(self) -> list[tuple[str, MessageBatch]]:
        batches = []
        for (topic, partition), records in self._records.items():
            parts = zip(*((each.offset, each.key, each.value, each.timestamp) for each in records), strict=True)
            batches.append((f"{topic}/{partition}", MessageBatch(topic, partition, *parts)))
        self.start_bundle()
        return batches


class PackedCoder(beam.coders.Coder):
    """State in the versioned container. MessagePack holds the bytes of messages as they are."""

    def __init__(self, kind: str, value_type: type) -> None:
        self._kind, self._type = kind, value_type

    def encode(self, value: Any) -> bytes:
        return pack(self._kind, 1, None, {"body": np.frombuffer(msgspec.msgpack.encode(value), np.uint8)})

    def decode(self, encoded: bytes) -> Any:
        _, arrays = unpack(bytes(encoded), self._kind, 1, type(None))
        return msgspec.msgpack.decode(arrays["body"].data, type=self._type)

    def is_deterministic(self) -> bool:
        return False


_CURSOR = ReadModifyWriteStateSpec("cursor", PackedCoder("partition state", Cursor))
_WAITING = BagStateSpec("waiting", PackedCoder("message batch", MessageBatch))
_PATIENCE = TimerSpec("patience", beam.TimeDomain.REAL_TIME)


class _Decode(beam.DoFn):
    def __init__(self, decoding: Decoding, patience_ms: int, access: Access | None) -> None:
        self._decoding, self._patience_ms, self._access = decoding, patience_ms, access
        self._messages = Metrics.counter("stagewatch", "messages")
        self._skipped = Metrics.counter("stagewatch", "skipped_messages")
        self._overtaken = Metrics.counter("stagewatch", "overtaken_messages")

    def setup(self) -> None:
        self._decoder = CursorDecoder(self._decoding)
        topics = sorted({feed.topic for feed in self._decoding.messages.feeds})
        self._skips = Skips(connection_of(self._access), topics) if self._access else None

    def teardown(self) -> None:
        if self._skips:
            self._skips.close()

    def process(
        self,
        element: Any,
        state: Any = beam.DoFn.StateParam(_CURSOR),  # noqa: B008
        bag: Any = beam.DoFn.StateParam(_WAITING),  # noqa: B008
        timer: Any = beam.DoFn.TimerParam(_PATIENCE),  # noqa: B008
    ) -> Iterator[Any]:
        batch: MessageBatch = element[1]
        cursor = state.read() or Cursor()
        if not self._patience_ms or _follows(cursor, batch.offsets[0]):
            yield from self._decoded(cursor, batch)
        else:
            if not cursor.waiting:
                self._arm(timer)
            bag.add(batch)
            cursor.waiting.append((batch.offsets[0], len(batch.offsets)))
        if sum(length for _, length in cursor.waiting) > MAX_WAITING_MESSAGES:
            yield from self._release(cursor, bag, gaps=True)
        elif cursor.waiting and _follows(cursor, min(cursor.waiting)[0]):
            yield from self._release(cursor, bag, gaps=False)
            if cursor.waiting:  # for another gap, which gets its own time
                self._arm(timer)
        state.write(cursor)

    @on_timer(_PATIENCE)
    def give_up(
        self,
        state: Any = beam.DoFn.StateParam(_CURSOR),  # noqa: B008
        bag: Any = beam.DoFn.StateParam(_WAITING),  # noqa: B008
    ) -> Iterator[Any]:
        cursor = state.read() or Cursor()
        if cursor.waiting:
            yield from self._release(cursor, bag, gaps=True)
            state.write(cursor)

    def _arm(self, timer: Any) -> None:
        timer.set(_instant(wall_clock() + self._patience_ms))

    def _release(self, cursor: Cursor, bag: Any, gaps: bool) -> Iterator[Any]:
        batches = sorted(bag.read(), key=lambda batch: batch.offsets[0])
        bag.clear()
        cursor.waiting = []
        for batch in batches:
            if gaps or _follows(cursor, batch.offsets[0]):
                yield from self._decoded(cursor, batch)
            else:
                bag.add(batch)
                cursor.waiting.append((batch.offsets[0], len(batch.offsets)))

    def _decoded(self, cursor: Cursor, batch: MessageBatch) -> Iterator[Any]:
        first = batch.offsets[0]
        skipped: Iterable[MessageBatch | Reject] = ()
        if first < (cursor.offset or 0):
            self._overtaken.inc(len(batch.offsets))
        elif self._skips and cursor.offset is not None and first > cursor.offset:
            skipped = self._skips.between((batch.topic, batch.partition), cursor.offset, first)
        for each in chain(skipped, [batch]):
            if isinstance(each, Reject):
                yield each
                continue
            cursor.offset = max(cursor.offset or 0, each.offsets[-1] + 1)
            self._decoder.begin(cursor)
            while self._decoder.live.blocked or not self._decoder.live.take(each):
                time.sleep(0.2)  # for the schema registry; the coordinator is another step, and goes on
            blocks = self._decoder.finish(cursor, f"{batch.topic}/{batch.partition}")
            yield from blocks.items
            if self._access:
                yield Progress(each.topic, each.partition, each.offsets[-1] + 1, cursor.new_keys(), *blocks[1:])
            self._messages.inc(blocks.messages)
            self._skipped.inc(sum(blocks.skipped.values()))


def _instant(milliseconds: int) -> Timestamp:
    return Timestamp(micros=milliseconds * 1000)


def _follows(cursor: Cursor, offset: int) -> bool:
    """Where a job begins in a partition is not known, unless it is at the very start."""
    return offset <= (cursor.offset or 0)
