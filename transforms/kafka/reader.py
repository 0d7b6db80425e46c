"""Reads every partition of the sensor topics from known offsets, and knows which of them have a backlog."""

import logging
import time
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import closing
from typing import Any

from kafka import TopicPartition
from kafka.errors import KafkaError, LogTruncationError, OffsetOutOfRangeError

from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.alignment.grid import NEVER, Source
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.records import MessageBatch, Reject
from stagewatch.transforms.kafka import clients
from stagewatch.transforms.kafka.batches import split
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.internals import keep_batches_whole, poll_batches
from stagewatch.transforms.kafka.snapshots import MISSING, BrokerSnapshot

log = logging.getLogger(__name__)
_POLL_MS = 100
# Smaller fetches make more rounds: at 64 kB, a fleet takes a third more processor time.
_FULL_FETCHES = {"fetch_min_bytes": 256 << 10, "fetch_max_wait_ms": 500}
_STALLED = 30.0  # seconds without a message, in a reading that has an end
_MOST_MESSAGES = 200_000  # in a round, roughly; compression makes the fetched bytes a poor guide


class Drained:
    """`at` is the instant up to which all that was written to each partition has been read."""

    def __init__(self) -> None:
        self.at: dict[Source, int] = {}
        self._goals: dict[Source, tuple[int, int]] = {}  # an end offset, and when it was one

    def note(self, source: Source, offset: int, end: int, settled: int) -> None:
        """A busy partition always has some backlog, so it counts as drained up to the last end that was reached."""
        goal, when = self._goals.setdefault(source, (end, settled))
        if offset >= min(goal, end):
            self.at[source] = settled if offset >= end else when
            del self._goals[source]

    def keep(self, snapshot: BrokerSnapshot, patience_ms: int) -> None:
        """A partition that cannot be read stays for `patience_ms`, and then no longer holds up its lines."""
        awaited = (source for source, since in snapshot.unreadable.items() if snapshot.at - since < patience_ms)
        self.at = {source: self.at.get(source, NEVER) for source in (*snapshot.ends, *awaited)}


class TopicReader:
    """`offsets` are those of the next messages, and `topics` the ids of the topics that they belong to."""

    def __init__(
        self, connection: Connection, offsets: dict[Source, int], topics: dict[str, str], patience_ms: int = 0
    ) -> None:
        self._connection, self._patience_ms = connection, patience_ms
        self._consumer: Any = None
        self._assigned: set[Source] = set()
        self._drained = Drained()
        self._most_batches = 50
        self._fetching: dict[str, int] = {}
        self._snapshot: BrokerSnapshot | None = None
        self._check_range_after: int | None = NEVER  # offsets may be out of range, until a snapshot after this says
        self.offsets, self.topics = dict(offsets), dict(topics)
        self.lag: dict[Source, int] = {}
        self.trouble = clients.Trouble(log, "reading again")

    @property
    def drained(self) -> dict[Source, int]:
        return self._drained.at

    def follow(self, snapshot: BrokerSnapshot) -> list[Reject]:
        """Take on new partitions and topics. Returns a reject for each run of messages that can no longer be read."""
        if snapshot is self._snapshot:
            return []
        self._snapshot = snapshot
        gaps = [
            gap for topic, identity in snapshot.topics.items() for gap in self._follow_topic(topic, identity, snapshot)
        ]
        for source in self.offsets.keys() - snapshot.ends.keys():
            if source[0] not in snapshot.topics:  # no longer in the plant file
                del self.offsets[source]
        self.topics = {topic: self.topics[topic] for topic in snapshot.topics}
        if self._check_range_after is not None and snapshot.at > self._check_range_after:
            gaps += filter(None, map(self._check_range, snapshot.ends))
            self._check_range_after = None
        self._drained.keep(snapshot, self._patience_ms)
        self._measure_backlog(skip_markers=True)
        return gaps

    def wait_for_full_fetches(self) -> None:
        """From now on, have the broker hold its answer until there is much to read, or for half a second."""
        if not self._fetching:
            self._fetching = _FULL_FETCHES
            self.close()

    def poll(
        self, paused: Collection[Source], take: Callable[[MessageBatch], bool] | None = None
    ) -> list[MessageBatch]:
        """A batch that `take` turns down is read again later."""
        if self._check_range_after is not None or not self.lag:
            time.sleep(_POLL_MS / 1000)
            return []
        try:
            self._prepare(paused)
            polled = poll_batches(self._consumer, self._fetching.get("fetch_max_wait_ms", _POLL_MS), self._most_batches)
            batches = [split(*source, records, self.offsets[source]) for source, records in polled.items()]
            self.trouble.clear()
        except (OffsetOutOfRangeError, LogTruncationError) as error:
            log.warning("a partition no longer holds the offset that is next: %s", clients.describe(error))
            self._check_range_after = wall_clock()
            self.close()
            return []
        except (KafkaError, clients.Unreachable, InputError) as error:
            self.trouble.note(f"cannot read: {clients.describe(error)}")
            self.close()
            time.sleep(0.5)
            return []
        for (source, records), batch in zip(polled.items(), batches, strict=True):
            if take is None or not batch.offsets or take(batch):
                self.offsets[source] = records[-1].offset + 1
            else:
                self._consumer.seek(TopicPartition(*source), self.offsets[source])
        if messages := sum(len(batch.offsets) for batch in batches):
            self._most_batches = max(1, _MOST_MESSAGES * sum(map(len, polled.values())) // messages)
        self._measure_backlog(fetched=polled.keys())
        return batches

    def close(self) -> None:
        if self._consumer:
            self._consumer.close(autocommit=False, timeout_ms=1000)
        self._consumer, self._assigned = None, set()

    def _follow_topic(self, topic: str, identity: str, snapshot: BrokerSnapshot) -> Iterator[Reject]:
        known = self.topics.get(topic)
        if identity == MISSING:
            self.topics.setdefault(topic, MISSING)
            return
        if known and known != identity:
            yield made_anew(topic)
            self.offsets = {source: offset for source, offset in self.offsets.items() if source[0] != topic}
            self.close()
        self.topics[topic] = identity
        starts = snapshot.ends if known is None and self._connection.start == "latest" else snapshot.beginnings
        for source in sorted(starts.keys() - self.offsets.keys()):
            if source[0] == topic:
                self.offsets[source] = starts[source]
                if known is not None:
                    log.info("reading the new partition %s of %s", source[1], topic)

    def _check_range(self, source: Source) -> Reject | None:
        assert self._snapshot
        (topic, partition), offset = source, self.offsets[source]
        beginning, end = self._snapshot.beginnings[source], self._snapshot.ends[source]
        if beginning <= offset <= end:
            return None
        self.offsets[source] = beginning
        place = f"partition {partition} of {topic}"
        if offset < beginning:
            return expired(source, offset, beginning)
        reason = f"{place} ends at offset {end}, before {offset}, which was next; reading it from its beginning"
        return _gap(reason, topic, partition, offset)

    def _prepare(self, paused: Collection[Source]) -> None:
        if self._consumer is None:
            self._consumer = clients.consumer(self._connection, **self._fetching)
            keep_batches_whole(self._consumer)
        consumer = self._consumer
        if self._assigned != self.lag.keys():
            consumer.assign([TopicPartition(*source) for source in self.lag])
            for source in self.lag.keys() - self._assigned:
                consumer.seek(TopicPartition(*source), self.offsets[source])
            self._assigned = set(self.lag)
        wanted, present = {TopicPartition(*source) for source in paused if source in self._assigned}, consumer.paused()
        consumer.pause(*wanted - present)
        consumer.resume(*present - wanted)

    def _measure_backlog(self, fetched: Collection[Source] = (), skip_markers: bool = False) -> None:
        assert self._snapshot
        lag = {}
        for source, end in self._snapshot.ends.items():
            if skip_markers and self.offsets[source] < end and source in self._assigned:
                self._skip_markers(source)
            offset = self.offsets[source]
            self._drained.note(source, offset, end, self._snapshot.settled[source])
            fresher = self._consumer.highwater(TopicPartition(*source)) if source in fetched else None
            # The high watermark counts open transactions too, which are no backlog that could be read.
            fresher = fresher if self._snapshot.settled[source] == self._snapshot.at else None
            lag[source] = max(0, end - offset, (fresher or 0) - offset)
        self.lag = lag

    def _skip_markers(self, source: Source) -> None:
        """Transactions and compaction use up offsets that give no message."""
        try:
            position = self._consumer.position(TopicPartition(*source), timeout_ms=0)
        except KafkaError:
            self.close()
        else:
            self.offsets[source] = max(self.offsets[source], position or 0)


def read_between(
    connection: Connection, snapshot: BrokerSnapshot, starts: dict[Source, int], ends: dict[Source, int]
) -> Iterator[MessageBatch]:
    """What the partitions still hold from `starts` up to `ends`. `starts` moves on, and stops short if they stall."""
    if not starts:
        return
    part = snapshot.only({topic for topic, _ in starts}, starts.__contains__)
    ends = {source: min(ends[source], end) for source, end in part.ends.items()}
    offsets = {source: min(max(starts[source], part.beginnings[source]), end) for source, end in ends.items()}
    with closing(TopicReader(connection, offsets, part.topics)) as reader:
        progressed = time.monotonic()
        while time.monotonic() - progressed < _STALLED:
            reader.follow(part._replace(ends=ends))  # as a new snapshot, after which markers are skipped
            starts.update({source: min(reader.offsets[source], end) for source, end in ends.items()})
            if not any(reader.lag.values()):
                return
            for batch in reader.poll([source for source, lag in reader.lag.items() if not lag]):
                progressed = time.monotonic()
                if count := bisect_left(batch.offsets, ends[batch.topic, batch.partition]):
                    yield MessageBatch._make([*batch[:2], *(column[:count] for column in batch[2:])])


def partition_lag(
    snapshot: BrokerSnapshot | None, messages: Mapping[Source, int], drained: Mapping[Source, int], started: int
) -> list[tuple[str, int, int, float]]:
    """Each partition with its unread messages, and the seconds since it was last read to its end."""
    now, since = wall_clock(), {**(snapshot.unreadable if snapshot else {}), **drained}
    return [(*source, messages.get(source, 0), max(0, now - max(at, started)) / 1000) for source, at in since.items()]


def expired(source: Source, offset: int, beginning: int) -> Reject:
    topic, partition = source
    lost = f"lost offsets {offset} to {beginning - 1} to retention before they were read"
    return _gap(f"partition {partition} of {topic} {lost}", topic, partition, offset)


def made_anew(topic: str) -> Reject:
    return _gap(f"the topic {topic} was deleted and made again; reading it from its beginning", topic)


def _gap(reason: str, topic: str, partition: int | None = None, offset: int | None = None) -> Reject:
    log.warning("gap: %s", reason)
    return Reject(kind="gap", reason=reason, topic=topic, partition=partition, offset=offset)
