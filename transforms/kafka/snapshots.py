"""Looks at the broker once a second, on a thread of its own, so that the job never waits for an answer."""

import logging
import threading
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from kafka import TopicPartition
from kafka.admin import ConfigResource, OffsetSpec
from kafka.errors import KafkaError, NoError, UnknownTopicOrPartitionError, for_code

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import roughly
from stagewatch.transforms.alignment.grid import NEVER, Source
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.kafka import clients
from stagewatch.transforms.kafka.connection import Connection

log = logging.getLogger(__name__)
_EVERY = 1.0  # seconds
_OVERDUE_MS = 15_000  # for an answer
_LONG_TRANSACTION_MS = 120_000  # twice what a producer allows itself by default
MISSING = ""  # the id of a topic that does not exist


class BrokerSnapshot(NamedTuple):
    """The topics' ids and the partitions' offsets `at` an instant. The broker has answered without a break `since`.

    ends: the last stable offsets, which stop short of any open transaction.
    settled: the instant up to which all that was written lies before the end; `at`, unless a transaction is open.
    unreadable: the partitions with no leader that answers, and since when. They have no offsets here.
    """

    at: int
    since: int
    topics: dict[str, str]
    beginnings: dict[Source, int]
    ends: dict[Source, int]
    settled: dict[Source, int]
    unreadable: dict[Source, int]

    def only(self, topics: Collection[str], wanted: Callable[[Source], bool] = lambda _: True) -> "BrokerSnapshot":
        def part(whole: dict[Source, int]) -> dict[Source, int]:
            return {source: value for source, value in whole.items() if source[0] in topics and wanted(source)}

        return self._replace(
            topics={topic: self.topics[topic] for topic in topics},
            beginnings=part(self.beginnings),
            ends=part(self.ends),
            settled=part(self.settled),
            unreadable=part(self.unreadable),
        )


class _Offsets(NamedTuple):
    beginning: int
    written: int
    stable: int


class BrokerObserver:
    """`latest` is of the sensor topics, and `commands` of the commands topic. `absent` holds the missing outputs."""

    def __init__(self, connection: Connection, topics: Sequence[str]) -> None:
        self._connection, self._topics = connection, list(topics)
        self._outputs = list(filter(None, (connection.alarms_topic, connection.rejects_topic, connection.scores_topic)))
        self._admin: Any = None
        self._unknown_leader = False
        self._since: int | None = None
        self._last: BrokerSnapshot | None = None
        self._goals: dict[Source, tuple[int, int]] = {}  # a high watermark, and when it was one
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="observer", daemon=True)
        self._missing = {topic: clients.Trouble(log, f"the topic {topic} is there now") for topic in topics}
        self._leaderless = clients.Trouble(log, "every partition has a leader again")
        self._no_commands = clients.Trouble(log, "the commands topic can be read now", every=3600)
        self.trouble = clients.Trouble(log, "Kafka answers again")
        self.latest: BrokerSnapshot | None = None
        self.commands: BrokerSnapshot | None = None
        self.absent: frozenset[str] = frozenset()
        self.refusal: InputError | None = None  # of the credentials, before any were accepted

    def __enter__(self) -> "BrokerObserver":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join(0 if self.trouble.cause else 5)

    def outage(self) -> str | None:
        """Why nothing can be read."""
        if self.trouble.cause or self.latest is None:
            return self.trouble.cause or "starting"
        age = wall_clock() - self.latest.at
        return f"Kafka has not answered for {roughly(age)}" if age > _OVERDUE_MS else None

    def problems(self) -> list[str]:
        if (outage := self.outage()) or not (snapshot := self.latest):
            return [str(outage)]
        found = [trouble.cause for trouble in (*self._missing.values(), self._leaderless) if trouble.cause]
        found += [f"the topic {topic} does not exist" for topic in sorted(self.absent)]
        for (topic, partition), settled in snapshot.settled.items():
            if (age := snapshot.at - max(settled, snapshot.since)) > _LONG_TRANSACTION_MS:
                found.append(f"a transaction has held up partition {partition} of {topic} for {roughly(age)}")
        return found

    def look(self) -> BrokerSnapshot:
        """BrokerSnapshot now, on this thread."""
        if self._unknown_leader:  # the client learns of a broker that has joined only when it connects
            self.disconnect()
        self._admin = self._admin or clients.admin(self._connection)
        snapshot = self._last = self._snapshot()
        self.commands = snapshot.only([self._connection.commands_topic])
        self.latest = snapshot.only(self._topics)
        return self.latest

    def disconnect(self) -> None:
        if self._admin:
            self._admin.close()
        self._admin = None

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                first = self.latest is None
                self.look()
                self.trouble.clear()
                if first:
                    self.warn_of_compaction()
            except Exception as error:  # whatever the client raises, the next attempt starts with a new one
                if isinstance(error, InputError) and self.latest is None:
                    self.refusal = error
                    break
                plain = isinstance(error, InputError | clients.Unreachable)
                self.trouble.note(str(error) if plain else f"Kafka does not answer: {clients.describe(error)}")
                self._since = None
                self.disconnect()
            self._closing.wait(_EVERY)
        self.disconnect()

    def warn_of_compaction(self) -> None:
        with suppress(KafkaError):  # the job may not be allowed to see a topic's settings
            for topic in sorted(set(self._outputs) - self.absent):
                resource = ConfigResource("TOPIC", topic, ["cleanup.policy"])
                if "compact" in str(self._admin.describe_configs([resource], config_filter="all")).replace(topic, ""):
                    log.warning("the topic %s is compacted, so Kafka keeps only its last record for each line", topic)

    def _snapshot(self) -> BrokerSnapshot:
        at = wall_clock()
        topics, leaders = self._describe()
        offsets: dict[Source, _Offsets] = {}
        for leader in set(leaders.values()) - {-1}:
            offsets |= self._offsets([source for source, own in leaders.items() if own == leader])
        before = self._last.unreadable if self._last else {}
        unreadable = {source: before.get(source, at) for source in leaders.keys() - offsets.keys()}
        self._unknown_leader = any(leaders[source] != -1 for source in unreadable)
        if lost := sorted(source for source in unreadable if source[0] in self._topics):
            more = f", and {len(lost) - 5} more" if len(lost) > 5 else ""
            named = ", ".join(f"partition {partition} of {topic}" for topic, partition in lost[:5])
            if not any(source[0] in self._topics for source in offsets):
                raise clients.Unreachable(f"no leader answers for {named}{more}")
            self._leaderless.note(f"no leader answers for {named}{more}")
        else:
            self._leaderless.clear()
        if self._since is None or wall_clock() - at > _OVERDUE_MS:
            self._since = wall_clock()
        return BrokerSnapshot(
            at=at,
            since=self._since,
            topics=topics,
            beginnings={source: each.beginning for source, each in offsets.items()},
            ends={source: each.stable for source, each in offsets.items()},
            settled={source: self._settled(source, each, at) for source, each in offsets.items()},
            unreadable=unreadable,
        )

    def _describe(self) -> tuple[dict[str, str], dict[Source, int]]:
        """The id of each topic that is read, and the leader of each of their partitions."""
        commands = self._connection.commands_topic
        topics: dict[str, str] = {}
        leaders: dict[Source, int] = {}
        absent: set[str] = set()
        for topic in self._admin.describe_topics([*self._topics, commands, *self._outputs]):
            name, error = topic["name"], for_code(topic["error_code"])
            if name in self._outputs:
                absent |= {name} if error is UnknownTopicOrPartitionError else set()
            elif error is NoError:
                topics[name] = str(topic.get("topic_id") or "unknown")
                leaders |= {TopicPartition(name, p["partition_index"]): p["leader_id"] for p in topic["partitions"]}
                self._missing.get(name, self._no_commands).clear()
            elif name == commands:
                topics[name] = MISSING
                if error is not UnknownTopicOrPartitionError:
                    self._no_commands.note(f"no commands are taken, as {name} cannot be read: {error.__name__}")
            elif error is UnknownTopicOrPartitionError:
                topics[name] = MISSING
                self._missing[name].note(f"the topic {name} does not exist")
            elif error.retriable:
                topics[name] = MISSING
                self._missing[name].note(f"the topic {name} cannot be read: {error.__name__}")
            else:
                raise InputError(f"the topic {name} cannot be read: {error.__name__}")
        self.absent = frozenset(absent)
        return topics, leaders

    def _offsets(self, partitions: list[Source]) -> dict[Source, _Offsets]:
        """Of those partitions of one leader that it answers for. The client lists all or none, so halve on failure."""

        def listed(which: Any, isolation: str) -> dict[Source, Any]:
            return self._admin.list_partition_offsets(dict.fromkeys(partitions, which), isolation, timeout_ms=300)

        try:
            first = listed(OffsetSpec.EARLIEST, "read_committed")
            written, stable = listed(OffsetSpec.LATEST, "read_uncommitted"), listed(OffsetSpec.LATEST, "read_committed")
        except KafkaError as error:
            if len(partitions) == 1 or not hasattr(error, "errno"):  # only a broker's own answer has a number
                return {}
            half = len(partitions) // 2
            return self._offsets(partitions[:half]) | self._offsets(partitions[half:])
        return {each: _Offsets(first[each].offset, written[each].offset, stable[each].offset) for each in partitions}

    def _settled(self, source: Source, offsets: _Offsets, at: int) -> int:
        """Some transaction may always be open, so this goes by the last high watermark that has become stable."""
        if offsets.stable >= offsets.written:
            self._goals.pop(source, None)
            return at
        goal, when = self._goals.setdefault(source, (offsets.written, at))
        if offsets.stable < goal:
            return self._last.settled.get(source, NEVER) if self._last else NEVER
        self._goals[source] = (offsets.written, at)
        return when
