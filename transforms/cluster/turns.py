"""What a job on a cluster does once a second, in one place. No Beam in it.

KafkaIO only hands over messages. So one step looks at the topics itself: it holds the lease, commits offsets, reads
the partitions that KafkaIO does not, tells the engines when quiet is not silence, and lets the coordinator act.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.alignment.grid import NEVER, Source
from stagewatch.transforms.cluster.access import Access, connection_of
from stagewatch.transforms.cluster.cursor import Cursor, CursorDecoder, Decoding, Progress
from stagewatch.transforms.cluster.own_partitions import OwnPartitions
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.state import Counters
from stagewatch.transforms.core.status import HEARTBEAT_SECONDS
from stagewatch.transforms.engine.inputs import Addressed, Hold
from stagewatch.transforms.engine.summary import JobHealth, not_fitted
from stagewatch.transforms.kafka import clients
from stagewatch.transforms.kafka.coordinator import Coordinator, CoordinatorState, ModelStore
from stagewatch.transforms.kafka.decoding import LiveDecoder
from stagewatch.transforms.kafka.group import Claim, GroupKeeper
from stagewatch.transforms.kafka.reader import Drained, partition_lag, read_between
from stagewatch.transforms.kafka.snapshots import BrokerObserver, BrokerSnapshot

log = logging.getLogger(__name__)
_UNREAD_MS = 300_000  # that KafkaIO may bring nothing of a partition with messages, before it is read here
_STUCK_MS = 5000  # without progress, before a partition's next message is looked at
STATE_KIND, _OWN_SOURCE = "overseer's state", "overseer"  # both are stored; blocks are numbered under the second


class ClusterSettings(NamedTuple):
    """`claim` was made when the job was submitted. With `reads_all`, there is no KafkaIO."""

    model: PlantModel
    decoding: Decoding
    access: Access
    claim: Claim
    reads_all: bool = False


class ClusterHealth(NamedTuple):
    """`engines` is how many must have sent a summary before the job's state is known."""

    job: JobHealth
    engines: int
    at: int


class PartitionView(msgspec.Struct):
    """offset: the next to be read, once any has been. first_end: the end when the job first saw the partition.

    own: it is read here, since KafkaIO does not.
    """

    first_end: int
    offset: int | None = None
    own: bool = False


class ClusterState(CoordinatorState, kw_only=True):
    """job: the claim's, which a job keeps when it is submitted again. cursor, topics: of the own partitions."""

    job: str
    next_turn: int = 0
    looked: bool = False
    partitions: dict[Source, PartitionView] = msgspec.field(default_factory=dict)
    cursor: Cursor = msgspec.field(default_factory=Cursor)
    topics: dict[str, str] = msgspec.field(default_factory=dict)
    messages: int = 0
    skipped: dict[str, int] = msgspec.field(default_factory=dict)


class Turns:
    """Lives in a worker's memory, with threads that talk to the broker. `attach` the stored state before each call."""

    def __init__(self, settings: ClusterSettings, job: str) -> None:
        self._settings, self._connection = settings, connection_of(settings.access)
        decoding = settings.decoding
        self._silence, self._topics = decoding.messages.silence_ms, {f.stage: f.topic for f in decoding.messages.feeds}
        self._observer = BrokerObserver(self._connection, list(dict.fromkeys(self._topics.values()))).__enter__()
        claim = msgspec.structs.replace(settings.claim, job=job)
        self._group = GroupKeeper(self._connection, claim, lambda: self._observer.latest).__enter__()
        self._coordinator = Coordinator(settings.model, self._connection, self._silence, decoding.groups)
        self._decoder, self._trial = CursorDecoder(decoding), LiveDecoder(decoding.messages)
        self._own = OwnPartitions(self._connection)
        self._refused = clients.Trouble(log, "the workers reach Kafka now")
        self._started, self._drained = wall_clock(), Drained()
        self._lag: dict[Source, int] = {}
        self._moved: dict[Source, tuple[int, int]] = {}  # an offset with a backlog, and since when it has been next
        self._held_at = self._beat_at = NEVER
        self._engines: int | None = None

    def attach(self, state: ClusterState, store: ModelStore) -> None:
        self._state = state
        self._coordinator.attach(state, store)
        self._engines = len(state.keys) if self._engines is None else self._engines

    def close(self) -> None:
        self._own.close()
        self._group.__exit__()
        self._observer.__exit__()

    def note(self, progress: Progress) -> Iterator[Addressed]:
        view = self._state.partitions.setdefault((progress.topic, progress.partition), PartitionView(progress.offset))
        view.offset, view.own = progress.offset, False  # KafkaIO reads it, after all
        self._trial.forget((progress.topic, progress.partition))
        self._count(progress.messages, progress.skipped)
        if progress.has_readings:
            yield from self._coordinator.note_readings(progress.keys)

    def turn(self) -> Iterator[Any]:
        """Gives inputs for the engines, rejects, receipts and a `ClusterHealth`."""
        if self._group.rival:
            raise self._group.rival
        if refusal := self._observer.refusal:
            if self._settings.reads_all:
                raise refusal
            self._refused.note(f"no commands are taken and no heartbeats sent, as the Python workers fail: {refusal}")
        now, snapshot, state = wall_clock(), self._observer.latest, self._state
        if snapshot and self._observer.commands and self._group.cleared and not self._observer.outage():
            self._assign(snapshot)
            yield from self._read(snapshot)
            self._measure(snapshot, now)
            drained = self._drained.at.values()
            yield from self._coordinator.take_commands(
                self._observer.commands, () if self._registry_wait() else drained
            )
            yield from self._coordinator.check_lines(snapshot, drained)
        if state.looked:  # workers that have never reached Kafka must not keep silence from being reported
            yield from self._hold(now)
        if self._group.cleared and now - self._beat_at >= HEARTBEAT_SECONDS * 1000 - 500:
            self._beat_at = now
            self._group.commit({source: view.offset for source, view in state.partitions.items() if view.offset})
            yield self._health(now)

    def _assign(self, snapshot: BrokerSnapshot) -> None:
        """KafkaIO reads only the partitions that there were when the job first started."""
        state, reads_all = self._state, self._settings.reads_all
        for source, end in snapshot.ends.items():
            if source not in state.partitions:
                view = state.partitions[source] = PartitionView(end)
                if state.looked:
                    log.info("reading the new partition %s of %s", source[1], source[0])
                if state.looked or reads_all:
                    from_start = state.looked or self._connection.start == "earliest"
                    view.offset, view.own = snapshot.beginnings[source] if from_start else end, True
            view = state.partitions[source]
            if reads_all and not view.own:
                raise InputError("the job's state was written with --kafka_reader=kafkaio; start it with that again")
            unread_for = snapshot.at - self._moved.get(source, (0, snapshot.at))[1]
            if view.offset is None and unread_for > _UNREAD_MS and not self._registry_wait():
                log.warning("KafkaIO does not read partition %s of %s, so it is read without", source[1], source[0])
                view.offset, view.own = view.first_end, True
        state.looked = True

    def _read(self, snapshot: BrokerSnapshot) -> Iterator[Any]:
        state, decoder = self._state, self._decoder
        views = {source: state.partitions[source] for source in snapshot.ends}
        offsets = {source: view.offset or 0 for source, view in views.items() if view.own}
        if offsets:
            decoder.begin(state.cursor)
        for gaps in self._own.read(snapshot, offsets, state.topics, decoder.live):
            blocks = decoder.finish(state.cursor, _OWN_SOURCE)
            yield from (*gaps, *blocks.items)
            self._count(blocks.messages, blocks.skipped)
            if blocks.has_readings:
                yield from self._coordinator.note_readings(state.cursor.new_keys())
        for source, offset in offsets.items():
            views[source].offset = offset

    def _count(self, messages: int, skipped: dict[str, int]) -> None:
        self._state.messages += messages
        self._state.skipped = dict(Counter(self._state.skipped) + Counter(skipped))

    def _measure(self, snapshot: BrokerSnapshot, now: int) -> None:
        from_start = self._connection.start == "earliest" and now - self._settings.claim.started < _UNREAD_MS
        self._lag = {}
        for source, end in snapshot.ends.items():
            view = self._state.partitions[source]
            unread = snapshot.beginnings[source] if from_start else view.first_end
            offset = unread if view.offset is None else view.offset
            self._lag[source] = max(0, end - offset)
            self._drained.note(source, offset, end, snapshot.settled[source])
            if offset >= end:
                self._moved.pop(source, None)
            elif self._moved.get(source, (None,))[0] != offset:
                self._moved[source] = offset, now
            elif not view.own and now - self._moved[source][1] > _STUCK_MS:
                self._look_into(source, offset, snapshot)
        self._drained.keep(snapshot, self._silence)

    def _look_into(self, source: Source, offset: int, snapshot: BrokerSnapshot) -> None:
        """KafkaIO has brought nothing more. The next message may wait for its schema; or there may be none, since
        transactions and compaction use up offsets."""
        view, reached = self._state.partitions[source], {source: offset}
        if batch := next(read_between(self._connection, snapshot, reached, snapshot.ends), None):
            if self._settings.decoding.messages.registry:
                self._trial.take(batch)
                self._trial.collect()
        elif view.offset is not None:
            view.offset = reached[source]
        if view.offset is not None:
            self._moved[source] = offset, wall_clock()

    def _registry_wait(self) -> str | None:
        return self._decoder.live.trouble.cause or self._trial.trouble.cause

    def _hold(self, now: int) -> Iterator[Addressed]:
        drained = self._drained.at or dict.fromkeys(self._state.partitions, NEVER)
        behind: dict[Any, int] = {source: at for source, at in drained.items() if now - at > self._silence // 3}
        if behind and now - self._held_at > self._silence // 3:
            self._held_at = now
            for stage, topic in self._topics.items():  # one that has sent nothing may be on any partition
                behind[stage] = min((at for source, at in drained.items() if source[0] == topic), default=now)
            hold = Hold(list(behind.items()), until=now + self._silence)
            yield from (Addressed(key, hold) for key in self._state.keys)

    def _health(self, now: int) -> ClusterHealth:
        model, state = self._coordinator.model, self._state
        lag = partition_lag(self._observer.latest, self._lag, self._drained.at, self._started)
        job = JobHealth(
            plant=model.layout.plant,
            period_ms=model.layout.period_ms,
            runner="cluster",
            model=model.id,
            started=self._settings.claim.started,
            problems=list(filter(None, (*self._observer.problems(), self._registry_wait()))),
            counters=Counters(messages=state.messages, skipped=dict(state.skipped), lag=lag),
            not_fitted=not_fitted(model),
        )
        return ClusterHealth(job, self._engines or 0, now)
