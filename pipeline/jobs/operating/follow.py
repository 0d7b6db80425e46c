"""Reads whole topics and follows them. It joins no consumer group, so any number may run beside the job."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import msgspec
from kafka import TopicPartition
from kafka.admin import OffsetSpec
from kafka.errors import KafkaError, NoError, OffsetOutOfRangeError, UnknownTopicOrPartitionError, for_code

from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.kafka import clients
from stagewatch.transforms.kafka.connection import Connection

log = logging.getLogger(__name__)
_LOOK_EVERY = 2.0  # seconds between looks for new partitions, which also show that the broker still answers
_PATIENCE = 30.0  # seconds without progress, in a reading that has an end


class TopicPosition(msgspec.Struct):
    """The next offset of each partition. They hold only for the topic with this `id`, not for one made anew."""

    id: str
    offsets: dict[int, int] = {}


class TopicFollower:
    """`missing` names those of `topics` that do not exist.

    optional: further topics, which are read only where they exist and may be read.
    positions: where to go on from; it is kept up to date. Other topics are read from their beginning.
    tails: for a topic of which only the end is wanted, how many records of each partition.
    """

    def __init__(
        self,
        connection: Connection,
        topics: Sequence[str],
        *,
        optional: Sequence[str] = (),
        positions: dict[str, TopicPosition] | None = None,
        tails: Mapping[str, int] | None = None,
    ) -> None:
        self.positions = {} if positions is None else positions
        self.missing: list[str] = []
        self._connection = connection
        self._topics, self._optional = [*topics, *optional], optional
        self._tails = tails or {}
        self._admin: Any = None
        self._consumer: Any = None
        self._ends: dict[TopicPartition, int] | None = None
        self._next_look = 0.0
        self._skipped: set[str] = set()

    def __enter__(self) -> "TopicFollower":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def caught_up(self) -> bool:
        """Whether all that the topics held at the last look has been read."""
        return self._ends is not None and all(self._offset(source) >= end for source, end in self._ends.items())

    def poll(self) -> list[Any]:
        """The next messages, after a short wait at most. After `clients.Unreachable` it may be called again."""
        try:
            if time.monotonic() >= self._next_look:
                self._look()
            return self._fetch()
        except OffsetOutOfRangeError:
            self.close()  # the next look finds where the partition now begins
            return []
        except KafkaError as error:
            self.close()
            raise clients.Unreachable(f"Kafka does not answer: {clients.describe(error)}") from None
        except (clients.Unreachable, InputError):
            self.close()
            raise

    def to_end(self) -> Iterator[Any]:
        """Every message that the topics hold now."""
        return self.patiently(self.poll, lambda: self.caught_up)

    def patiently(self, poll: Callable[[], list[Any]], done: Callable[[], bool]) -> Iterator[Any]:
        """What `poll` gives until `done`, for as long as the offsets move on."""
        progressed, reached = time.monotonic(), b""
        while not done():
            yield from poll()
            if reached != (now := msgspec.json.encode(self.positions)):
                progressed, reached = time.monotonic(), now
            elif time.monotonic() - progressed > _PATIENCE:
                raise clients.Unreachable(f"Kafka sends no more of {', '.join(self._topics)}")

    def skipped(self, topic: str) -> bool:
        """Whether the topic has older records than its tail."""
        return topic in self._skipped

    def _offset(self, source: TopicPartition) -> int:
        return self.positions[source.topic].offsets[source.partition]

    def _fetch(self) -> list[Any]:
        if not self._ends:
            time.sleep(0.2)
            return []
        messages = [message for batch in self._consumer.poll(200, 2000).values() for message in batch]
        for source in self._ends:  # the consumer's position also passes the markers that transactions leave
            self.positions[source.topic].offsets[source.partition] = self._consumer.position(source)
        return messages

    def _look(self) -> None:
        self._admin = self._admin or clients.admin(self._connection)
        sources = self._sources()
        beginnings, ends = (self._offsets(sources, which) for which in (OffsetSpec.EARLIEST, OffsetSpec.LATEST))
        moved = [self._place(source, beginnings[source], ends[source]) for source in sources]
        if sources and (any(moved) or self._ends is None or self._ends.keys() != ends.keys()):
            if self._consumer:  # it may know the topic under its old id
                self._consumer.close()
                self._consumer = None
            self._consumer = clients.consumer(self._connection)
            self._consumer.assign(sources)
            for source in sources:
                self._consumer.seek(source, self._offset(source))
        self._ends = ends
        self._next_look = time.monotonic() + _LOOK_EVERY

    def _sources(self) -> list[TopicPartition]:
        sources, missing = [], []
        for topic in self._admin.describe_topics(self._topics):
            name, error, identity = topic["name"], for_code(topic["error_code"]), str(topic.get("topic_id"))
            if error is not NoError and name in self._optional:
                continue
            if error is UnknownTopicOrPartitionError:
                missing.append(name)
            elif error is not NoError:
                failure = clients.Unreachable if error.retriable else InputError
                raise failure(f"the topic {name} cannot be read: {error.__name__}")
            else:
                if name not in self.positions or self.positions[name].id != identity:
                    self.positions[name] = TopicPosition(identity)
                sources += [TopicPartition(name, each["partition_index"]) for each in topic["partitions"]]
        self.missing = missing
        return sources

    def _offsets(self, sources: list[TopicPartition], which: Any) -> dict[TopicPartition, int]:
        found = self._admin.list_partition_offsets(dict.fromkeys(sources, which), "read_committed") if sources else {}
        return {source: each.offset for source, each in found.items()}

    def _place(self, source: TopicPartition, beginning: int, end: int) -> bool:
        """Give a partition an offset that it holds. Returns whether that took a change."""
        offsets = self.positions[source.topic].offsets
        offset = offsets.get(source.partition)
        if offset is not None and beginning <= offset <= end:
            return False
        if offset is not None and offset < beginning:
            log.warning("%d records of %s expired before they were read", beginning - offset, source.topic)
        offsets[source.partition] = max(beginning, end - self._tails.get(source.topic, end))
        if offsets[source.partition] > beginning:
            self._skipped.add(source.topic)
        return True

    def close(self) -> None:
        for client in filter(None, (self._consumer, self._admin)):
            client.close()
        self._consumer = self._admin = self._ends = None
        self._next_look = 0.0
