"""The embedded streaming job. Each round goes in this order:

1. Read a batch from every partition that is not paused, and give it to the engine.
2. Once a second: let the engine find idle streams, and carry out any commands.
3. If an alarm depends on the wall clock, or there was a command, write a checkpoint that holds its records.
4. Publish the records, and then the state.
5. Every few seconds: wait until all alarms are confirmed, and take a checkpoint. Another thread writes it, and
   its offsets are then committed to the group.

The engine is inside Beam's graph, so a call to it reads `result = yield request`.
"""

import hashlib
import logging
import socket
import time
from collections.abc import Generator, Iterable, Sequence
from contextlib import ExitStack
from copy import deepcopy
from typing import Any

import msgspec

from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.alignment.grid import Source, StepGrid
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.layouts import differences
from stagewatch.transforms.core.records import Reject
from stagewatch.transforms.core.settings import Alignment
from stagewatch.transforms.core.status import Receipt
from stagewatch.transforms.embedded.checkpoints import Checkpoint, CheckpointWriter, StateFolder
from stagewatch.transforms.embedded.health import Health
from stagewatch.transforms.embedded.outbox import Outbox
from stagewatch.transforms.embedded.runner import call_embedded
from stagewatch.transforms.embedded.watermarks import WatermarkAlignment
from stagewatch.transforms.engine.inputs import Addressed, ReadingBatch, Tick
from stagewatch.transforms.engine.outputs import EngineOutput
from stagewatch.transforms.engine.scores import LatestScores
from stagewatch.transforms.engine.snapshot import Snapshot
from stagewatch.transforms.engine.summary import EngineSummary
from stagewatch.transforms.graph.arguments import by_reference
from stagewatch.transforms.graph.elements import Summarise, TakeSnapshot
from stagewatch.transforms.graph.monitor_plant import MonitorPlant
from stagewatch.transforms.kafka.commands_reader import CommandState
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.coordinator import Coordinator, CoordinatorState
from stagewatch.transforms.kafka.decoding import DecodingSettings, LiveDecoder
from stagewatch.transforms.kafka.group import Claim, GroupKeeper
from stagewatch.transforms.kafka.reader import TopicReader
from stagewatch.transforms.kafka.registry import registry_for
from stagewatch.transforms.kafka.snapshots import BrokerObserver, BrokerSnapshot
from stagewatch.transforms.kafka.stop import Stop
from stagewatch.transforms.messages.settings import Feed

log = logging.getLogger(__name__)
# A round has a price however little it reads, so a job that has caught up lets messages gather.
_SHORTEST_ROUND = 0.02  # seconds
_MANY_LINES = 100  # from here on, a round is dear enough to wait for a full one
_SUMMARY_EVERY, _SUMMARY_AFTER_ALARMS = 2.5, 0.5  # seconds
_Calls = Generator[Any, Any, None]


class KafkaJob:
    """Follows the topics of `feeds` until `stop` is requested. Other threads may read `health` and `scores`."""

    def __init__(
        self,
        model: PlantModel,
        feeds: Sequence[Feed],
        alignment: Alignment,
        connection: Connection,
        folder: StateFolder,
        checkpoint_every_ms: int,
        stop: Stop,
    ) -> None:
        self._alignment, self._connection, self._folder, self._stop = alignment, connection, folder, stop
        self._checkpoint_every, self._settings = checkpoint_every_ms / 1000, _digest(feeds, alignment)
        self._restored, self._writer = folder.load(), CheckpointWriter(folder)
        new = CoordinatorState(commands=CommandState(since=stop.since))
        start = self._restored[0] if self._restored else Checkpoint(settings=self._settings, coordinator=new)
        start.coordinator.commands.since = start.coordinator.commands.since or stop.since
        self._coordinator = Coordinator(model, connection, StepGrid(model.layout, alignment).timing.silence, None)
        self._coordinator.attach(start.coordinator, self._writer)
        self._layout, self._feeds = self._coordinator.model.layout, feeds
        grid = StepGrid(self._layout, alignment)

        self._observer = BrokerObserver(connection, list(dict.fromkeys(feed.topic for feed in feeds)))
        offsets = {(topic, partition): offset for topic, partition, offset in start.offsets}
        self._reader = TopicReader(connection, offsets, start.topics, patience_ms=grid.timing.silence)
        decoding = DecodingSettings(self._layout, tuple(feeds), registry_for(connection), grid.timing.silence)
        self._decoder = LiveDecoder(decoding)
        self._decoder.decoder.restore(start.decoder)
        self._partitions = WatermarkAlignment(feeds, grid.reading_bytes)
        self._outbox = Outbox(connection, stop)
        claim = Claim.new(connection, f"on {socket.gethostname()} in {folder.path.absolute()}", folder.identity())
        self._group = GroupKeeper(connection, claim, lambda: self._observer.latest)
        parts = self._observer, self._reader, self._decoder, self._outbox
        self.health, self.scores = Health(self._coordinator.model, *parts, self._checkpoint_every), LatestScores()

        self._seen: BrokerSnapshot | None = None
        self._polled_at = self._summarised_at = 0.0
        self._news = False  # alarms or commands, since the last summary
        self._changed = self._commanded = False  # since the last checkpoint
        self._unrepeatable: set[str] = set()  # lines whose course since the last checkpoint depends on the clock
        self._being_saved: set[str] = set()  # the same, of the checkpoint that may not be written yet
        self._saved: Checkpoint | None = None
        self._to_commit: tuple[dict[Source, int], dict[str, int]] | None = None  # offsets, and the outbox's marks

    @property
    def has_other_tags(self) -> bool:
        """Whether a model was promoted that reads other tags. The job then ends at a checkpoint, to be made anew."""
        layout = self._coordinator.model.layout
        return layout is not self._layout and any(differences(self._layout, layout))

    def run(self) -> None:
        with self._observer, self._group, ExitStack() as stack:
            for part in (self._reader, self._outbox, self._writer):
                stack.callback(part.close)
            call_embedded(self._rounds(), MonitorPlant(by_reference(self._coordinator.model), self._alignment))

    def _rounds(self) -> _Calls:
        while not self._may_work():
            if self._stop.requested:
                return
            self._stop.sleep(0.02)
        self._outbox.open()
        yield from self._restore()
        with self.health.beating():
            yield from self._publish()
            while not self._stop.requested and self._may_work():
                yield from self._read()
                if self.has_other_tags:
                    yield from self._save(whole=True)
                    self._writer.wait()
                    break
                yield from self._publish()
                if self._saved is None or self.health.checkpoint_age >= self._checkpoint_every:
                    yield from self._checkpoint()
                self._commit()
                self.health.turned_at = time.monotonic()
            yield from self._checkpoint(last=True)
            self._commit()
        log.info("stopped at a checkpoint, after %s messages", f"{self._outbox.counters.messages:,}")

    def _may_work(self) -> bool:
        if refusal := self._observer.refusal or self._group.rival:
            raise refusal
        return self._group.cleared

    def _restore(self) -> _Calls:
        if self._restored is None:
            log.info("%s holds no checkpoint: starting at the %s messages", self._folder.path, self._connection.start)
            return
        (checkpoint, engine), self._restored, model = self._restored, None, self._coordinator.model
        self._outbox.add_records(checkpoint.outbox)
        self._outbox.release()
        self._take(output := (yield engine))
        yield from self._summarise()
        summary = self.health.summary
        episodes = f"open episodes carried over: {len(summary.episodes)}"
        if (before := engine.header.models.in_force) != model.id:
            closed = sum(alarm.event == "cleared" for alarm in output.alarms)
            episodes = f"open episodes closed: {closed}, carried over: {len(summary.episodes)}"
            log.info("the model has changed from %s to %s: the charts start anew", before, model.id)
            self._commanded = True  # so that its records are not published before it is stored
        if checkpoint.settings != self._settings:
            log.info("the plant file's topics, formats or alignment have changed")
        log.info("going on from the checkpoint; offsets are kept; lines: %d; %s", len(summary.lines), episodes)

    def _read(self) -> _Calls:
        snapshot, reader, partitions = self._observer.latest, self._reader, self._partitions
        assert snapshot
        gaps = reader.follow(snapshot)
        if len(self.health.summary.lines) >= _MANY_LINES:
            reader.wait_for_full_fetches()
        if not any(reader.lag.values()):
            time.sleep(max(0.0, self._polled_at + _SHORTEST_ROUND - time.monotonic()))
        self._polled_at = time.monotonic()
        reader.poll(partitions.paused | self._decoder.blocked, self._decoder.take)
        messages, tables, rejects = self._decoder.collect()
        self._outbox.counters.messages += messages
        self._outbox.add(EngineOutput(rejects=gaps + rejects))
        before = partitions.watermark
        partitions.advance(tables, reader.lag)
        if tables or partitions.watermark != before:
            self._take(output := (yield ReadingBatch(tables, partitions.watermark)))
            partitions.apply_backpressure(output.backlogs, reader.lag)
            self._changed |= bool(tables)
        if tables:
            yield from self._coordinate(self._coordinator.note_readings())
        if snapshot is not self._seen:  # only a new snapshot can show that a stream has been quiet
            self._seen = snapshot
            yield from self._tick(snapshot)
        self._outbox.counters.paused_partitions = len(partitions.paused)

    def _tick(self, snapshot: BrokerSnapshot) -> _Calls:
        partitions, drained, commands = self._partitions, self._reader.drained, self._observer.commands
        assert commands
        self._take(
            output := (yield Tick(partitions.clock(wall_clock(), snapshot.since, drained), partitions.watermark))
        )
        partitions.apply_backpressure(output.backlogs, self._reader.lag)
        yield from self._coordinate(self._coordinator.check_lines(snapshot, drained.values()))
        awaited = () if self._decoder.trouble.cause else drained.values()
        yield from self._coordinate(self._coordinator.take_commands(commands, awaited, self._feeds), commanded=True)

    def _coordinate(self, items: Iterable[Addressed | Receipt | Reject], commanded: bool = False) -> _Calls:
        for item in items:
            if isinstance(item, Addressed):
                output: EngineOutput = yield item.item
            else:
                output = EngineOutput(receipts=[item]) if isinstance(item, Receipt) else EngineOutput(rejects=[item])
            self._take(output)
            self._commanded |= commanded and bool(output.receipts or output.rejects)

    def _take(self, output: EngineOutput) -> None:
        model = self._coordinator.model
        self._outbox.add(output)
        self._outbox.add_scores(model, output.scores)
        self.scores.note(model, output.scores)
        self._unrepeatable |= output.unrepeatable
        self._news |= bool(output.alarms or output.receipts)
        self._changed |= bool(output.scores or output.unrepeatable or output.receipts)

    def _publish(self) -> _Calls:
        held, commanded = self._outbox.held_alarms.keys(), self._commanded
        if commanded or self._unrepeatable & held:
            yield from self._save()
            self._writer.wait()
        elif self._being_saved & held:
            self._writer.wait()
        self._outbox.release()
        every = _SUMMARY_AFTER_ALARMS if self._news else _SUMMARY_EVERY
        if commanded or time.monotonic() - self._summarised_at >= every:
            yield from self._summarise()

    def _summarise(self) -> _Calls:
        summary: EngineSummary = yield Summarise()
        self._outbox.publish_plots(summary.plots)
        self.health.note(summary, self._coordinator.model, self._news)
        self._summarised_at, self._news = time.monotonic(), False

    def _checkpoint(self, last: bool = False) -> _Calls:
        outbox = self._outbox
        outbox.end_runs()
        outbox.release()
        confirmed = outbox.publisher.flush(self._stop)
        yield from self._summarise()
        if last:
            outbox.flush_sides()
        self.health.checkpointed_at = time.monotonic()
        self._writer.wait()
        self._commit()
        yield from self._save(whole=last)
        if confirmed:
            self._to_commit = {source: self._reader.offsets[source] for source in self._reader.lag}, outbox.marks()
        if last:
            self._writer.wait()
            if len(outbox):
                log.warning("%d records are unpublished; the checkpoint keeps them for the next start", len(outbox))

    def _commit(self) -> None:
        if self._writer.is_done() and self._to_commit and self._outbox.has_passed(self._to_commit[1]):
            self._group.commit(self._to_commit[0])
            self._to_commit = None
        self._outbox.counters.checkpoint_bytes = self._writer.size

    def _save(self, whole: bool = False) -> _Calls:
        """Take the checkpoint, and leave it to be written."""
        self._writer.wait()
        self._outbox.end_runs()
        checkpoint = Checkpoint(
            settings=self._settings,
            coordinator=deepcopy(self._coordinator.state),
            topics=dict(self._reader.topics),
            offsets=[(*source, offset) for source, offset in self._reader.offsets.items()],
            decoder=self._decoder.decoder.state(),
            outbox=self._outbox.unconfirmed(),
        )
        if self._changed or whole or checkpoint != self._saved:
            snapshot: Snapshot = yield TakeSnapshot(whole)
            self._writer.start(checkpoint, snapshot)
        self._being_saved, self._unrepeatable = self._unrepeatable, set()
        self._saved, self._changed, self._commanded = checkpoint, False, False


def _digest(feeds: Sequence[Feed], alignment: Alignment) -> str:
    return hashlib.sha256(msgspec.json.encode([feeds, alignment], enc_hook=int)).hexdigest()[:16]
