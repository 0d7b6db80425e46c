"""From batches of raw messages to blocks of readings and rejects."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Layout
from stagewatch.charts.core.packing import pack, unpack
from stagewatch.transforms.core.records import MessageBatch, ReadingBlock, ReadingTable, Reject, excerpt
from stagewatch.transforms.messages.envelopes.message import Message
from stagewatch.transforms.messages.envelopes.schemas import Fetch, Schemas
from stagewatch.transforms.messages.fields import BadMessage, Sample, shown
from stagewatch.transforms.messages.formats.catalogue import READERS
from stagewatch.transforms.messages.formats.native import BulkNative, ColumnMessage
from stagewatch.transforms.messages.formats.reader import SharedTag
from stagewatch.transforms.messages.guess import advice
from stagewatch.transforms.messages.memory import Memory
from stagewatch.transforms.messages.settings import Feed, check_feeds
from stagewatch.transforms.messages.tags import TagMap

MAX_MESSAGE_CELLS = 5_000_000  # a message's distinct times, each times the sensors of its stage
_STATE = ("decoder state", 3)  # 1 had only Sparkplug's part of `Memory`, and 2 only the aliases of watched metrics

_Rows = dict[tuple[int, str, int], list[float]]  # one message's values, by time, line and stage


class Decoded(NamedTuple):
    readings: list[ReadingBlock]
    rejects: list[Reject]


class _Foreign(BadMessage):
    """A sound message about other tags than the plant's."""


_KINDS = {_Foreign: "unknown_tags", SharedTag: "shared_tag"}


class Decoder:
    """Decodes the topics of `feeds`. No message makes it raise: each gives readings or a reject, or is counted.

    `skipped` counts tombstones, a gateway's messages about other tags, and those that hold no readings by design.
    `registry` gives schemas. What it raises is passed on, and the decoder's state is then of no use.
    """

    def __init__(
        self, layout: Layout, feeds: Iterable[Feed], state: bytes | None = None, registry: Fetch | None = None
    ) -> None:
        feeds = list(feeds)
        schemas = Schemas(registry)
        check_feeds(feeds)
        with_inputs = all(feed.stage is not None for feed in feeds)
        self._topics = {
            topic: _Topic(layout, [feed for feed in feeds if feed.topic == topic], with_inputs, schemas)
            for topic in dict.fromkeys(feed.topic for feed in feeds)
        }
        self.skipped: Counter[str] = Counter()
        self.restore(state)

    def decode(self, batch: MessageBatch) -> Decoded:
        """One block for each line and stage in the batch, and the rejects in order of offset."""
        tables, rejects = self.decode_tables(batch)
        return Decoded([block for table in tables for block in table.by_line()], rejects)

    def decode_tables(self, batch: MessageBatch) -> tuple[list[ReadingTable], list[Reject]]:
        """The same, with one table for each stage."""
        topic = self._topics.get(batch.topic)
        if topic is None:
            raise InputError(f"no stage is fed by the topic {batch.topic}; the topics are {', '.join(self._topics)}")
        return topic.decode(batch, self.skipped)

    def state(self) -> bytes:
        """What later messages depend on, such as Sparkplug's aliases. Store it together with the offsets."""
        return pack(*_STATE, {name: dict(topic.reader.memory) for name, topic in self._topics.items()}, {})

    def restore(self, state: bytes | None) -> None:
        """Go back to what `state` returned, or with None to the start."""
        stored = unpack(state, *_STATE, dict[str, dict[int, Memory]])[0] if state else {}
        for name, topic in self._topics.items():
            topic.reader.memory = defaultdict(Memory, stored.get(name, {}))


class _Topic:
    def __init__(self, layout: Layout, feeds: Sequence[Feed], with_inputs: bool, schemas: Schemas) -> None:
        self._schemas = schemas
        self.settings = feeds[0].settings
        self._tags = tags = TagMap(layout, feeds, with_inputs)
        self.reader = READERS[self.settings.type](self.settings, tags)
        self._foreign_seen = False
        plain = self.settings.type == "native" and not (self.settings.line_from_key or tags.names_lines)
        plain = plain and self.settings.time_from != "record"
        self._bulk = BulkNative(tags) if plain and BulkNative.can_read(list(tags.fixed)) else None

    def decode(self, batch: MessageBatch, skipped: Counter[str]) -> tuple[list[ReadingTable], list[Reject]]:
        tables: list[list[ColumnMessage]] = [[] for _ in self._tags.stages]
        rest: Iterable[int] = range(len(batch.values))
        if self._bulk:
            table = self._bulk.read(batch.values)
            for stage, part in self._by_stage(table):
                tables[stage].append(part)
            rest = np.delete(np.arange(len(batch.values)), table.positions).tolist()
        rows, rejects = self._one_by_one(batch, rest, skipped)
        for stage, found in rows.items():
            positions, lines, times, values = zip(*found, strict=True)
            tables[stage].append(
                ColumnMessage(np.array(positions), list(lines), np.array(times, np.int64), np.array(values))
            )
        offsets = np.asarray(batch.offsets, np.int64)
        readings = []
        for name, parts in zip(self._tags.stages, tables, strict=True):
            if parts:
                whole = _merge(parts)
                place = (name, batch.topic, batch.partition)
                readings.append(ReadingTable(whole.lines, *place, offsets[whole.positions], whole.times, whole.values))
        return readings, rejects

    def _by_stage(self, table: ColumnMessage) -> Iterator[tuple[int, ColumnMessage]]:
        """Each stage's columns, in the messages that name any of them."""
        if len(self._tags.stages) == 1:
            if table.lines:
                yield 0, table
            return
        starts = np.cumsum([0, *self._tags.widths])
        sent = np.logical_or.reduceat(~np.isnan(table.values), starts[:-1], axis=1)
        for stage in np.flatnonzero(sent.any(axis=0)).tolist():
            rows = np.flatnonzero(sent[:, stage])
            lines = list(map(table.lines.__getitem__, rows.tolist()))
            values = table.values[rows, starts[stage] : starts[stage + 1]]
            yield stage, ColumnMessage(table.positions[rows], lines, table.times[rows], values)

    def _one_by_one(
        self, batch: MessageBatch, positions: Iterable[int], skipped: Counter[str]
    ) -> tuple[dict[int, list[tuple[int, str, int, list[float]]]], list[Reject]]:
        by_stage: dict[int, list[tuple[int, str, int, list[float]]]] = {}
        rejects = []
        for position in positions:
            message = None
            try:
                message = Message(batch, position, self._schemas)
                if message.body is None:
                    skipped["tombstone"] += 1
                    continue
                rows = self._rows(self.reader.read(message))
            except BadMessage as error:
                kind, reason = _KINDS.get(type(error), "malformed"), str(error)
                # A gateway's topic often carries far more tags than are watched, so one example is enough.
                if isinstance(error, _Foreign) and self.settings.type != "native":
                    if self._foreign_seen:
                        skipped[kind] += 1
                        continue
                    self._foreign_seen = True
                    reason += "; further such messages on this topic are only counted"
                if message and not isinstance(error, SharedTag):
                    reason += advice(message, self.settings)
                rejects.append(_reject(batch, position, kind, reason))
                continue
            finally:
                while self.reader.left_out:
                    rejects.append(_reject(batch, position, "unknown_tags", self.reader.left_out.pop()))
            if not rows:
                skipped["no_readings"] += 1
            for (time, line, stage), values in sorted(rows.items()):
                by_stage.setdefault(stage, []).append((position, line, time, values))
        return by_stage, rejects

    def _rows(self, samples: Iterable[Sample]) -> _Rows:
        tags, rows, cells, unknown = self._tags, _Rows(), 0, None

        def new_row(key: tuple[int, str, int]) -> list[float]:
            nonlocal cells
            cells += tags.widths[key[2]]
            if cells > MAX_MESSAGE_CELLS:
                raise BadMessage(f"the message's times and sensors make more than {MAX_MESSAGE_CELLS:,} values")
            return rows.setdefault(key, [math.nan] * tags.widths[key[2]])

        for line, time, tag, value in samples:
            if tag is None:
                for stage in range(0 if tags.names_lines else tags.own_stages):
                    new_row((time, line, stage))
            elif place := tags.place(tag):
                key = (time, place.line or line, place.stage)
                (rows.get(key) or new_row(key))[place.column] = place.meaning.reading(value)
            elif unknown is None:
                unknown = tag
        if unknown is not None and not rows:
            raise _Foreign(f"the message has tags such as {shown(unknown)}, and none such as {shown(tags.example())}")
        return rows


def _reject(batch: MessageBatch, position: int, kind: str, reason: str) -> Reject:
    offset, payload = int(batch.offsets[position]), excerpt(batch.values[position] or b"")
    return Reject(
        kind=kind, reason=reason, topic=batch.topic, partition=batch.partition, offset=offset, payload=payload
    )


def _merge(tables: list[ColumnMessage]) -> ColumnMessage:
    if len(tables) == 1:
        return tables[0]
    positions, lines, times, values = zip(*tables, strict=True)
    order = np.concatenate(positions).argsort(kind="stable")
    names = [line for part in lines for line in part]
    return ColumnMessage(
        np.concatenate(positions)[order],
        [names[row] for row in order.tolist()],
        np.concatenate(times)[order],
        np.concatenate(values)[order],
    )
