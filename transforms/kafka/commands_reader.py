"""Reads the commands topic, and decides which commands are sound."""

import logging
from collections.abc import Iterable, Iterator, Sequence

import msgspec

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Layout
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.transforms.alignment.grid import Source
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.commands import Command, ModelPart, standing_pauses
from stagewatch.transforms.core.layouts import differences
from stagewatch.transforms.core.records import Reject, excerpt
from stagewatch.transforms.core.status import Receipt
from stagewatch.transforms.engine.inputs import Order
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.reader import TopicReader, read_between
from stagewatch.transforms.kafka.snapshots import BrokerSnapshot
from stagewatch.transforms.messages.decoder import Decoder
from stagewatch.transforms.messages.settings import Feed

log = logging.getLogger(__name__)
_CATCH_UP_MS = 30_000  # the longest that a command waits for the job to read what was sent before it
_REMEMBERED = 1000  # ids of commands that were carried out
_UPLOADS = 20  # models whose command has yet to come
_LARGEST_MODEL = 2 << 30


class CommandState(msgspec.Struct):
    """What a job stores of the commands topic.

    since: when the job first started. What was sent before that was meant for another.
    uploads: where each model begins whose command has yet to come. pauses: those for every line, new ones too.
    """

    since: int
    topics: dict[str, str] = {}
    offsets: list[tuple[str, int, int]] = []
    done: list[str] = []
    uploads: dict[str, int] = {}
    pauses: list[Command] = []


class _Action(msgspec.Struct):
    action: str = ""


class CommandsReader:
    """`seen_at` is when the commands that wait were first noticed."""

    def __init__(self, connection: Connection, state: CommandState, seen_at: int | None) -> None:
        self._connection = msgspec.structs.replace(connection, start="earliest")
        offsets = {(topic, partition): offset for topic, partition, offset in state.offsets}
        self._reader = TopicReader(self._connection, offsets, state.topics)
        self._snapshot: BrokerSnapshot | None = None
        self.state, self.seen_at = state, seen_at

    def follow(self, snapshot: BrokerSnapshot) -> list[Reject]:
        self._snapshot, gaps = snapshot, self._reader.follow(snapshot)
        self.seen_at = (self.seen_at or snapshot.at) if any(self._reader.lag.values()) else None
        self._note_position()
        return gaps

    def may_take(self, drained: Iterable[int]) -> bool:
        """Whether commands wait, and the sensor topics have been read as far as they went when those came."""
        if self.seen_at is None:
            return False
        return min(drained, default=self.seen_at) >= self.seen_at or wall_clock() - self.seen_at >= _CATCH_UP_MS

    def take(self, layout: Layout, feeds: Sequence[Feed] | None) -> Iterator[Order | Receipt | Reject]:
        """The next commands, in order. Each that is refused gives a reject, and a receipt if it could be read.

        A job that gives its `feeds` can start anew on them, and so takes a model with other tags.
        """
        for batch in self._reader.poll(()):
            source = batch.topic, batch.partition
            for offset, value, sent in zip(batch.offsets, batch.values, batch.times, strict=True):
                if value is None or 0 <= sent < self.state.since:
                    continue
                command = None
                try:
                    if command := self._parse(value, offset):
                        yield self._check(command, layout, feeds, source, offset)
                except InputError as error:
                    reason = f"a command is refused: {error}"
                    place = {"topic": batch.topic, "partition": batch.partition, "offset": offset}
                    yield Reject(kind="command", reason=reason, payload=excerpt(value), **place)  # type: ignore[arg-type]
                    if command:
                        yield Receipt(command=command, outcome="refused", line=command.line, reason=str(error))
                    else:
                        log.warning("%s", reason)
        if self._snapshot:
            self._reader.follow(self._snapshot._replace())  # as a new snapshot, after which markers are skipped
        self._note_position()
        if not any(self._reader.lag.values()):
            self.seen_at = None

    def close(self) -> None:
        self._reader.close()

    def _note_position(self) -> None:
        self.state.topics = dict(self._reader.topics)
        self.state.offsets = [(*source, offset) for source, offset in self._reader.offsets.items()]

    def _parse(self, value: bytes, offset: int) -> Command | None:
        """None for a part of a model, and for a command that has come before."""
        state = self.state
        try:
            if msgspec.json.decode(value, type=_Action).action == "model_part":
                state.uploads.setdefault(msgspec.json.decode(value, type=ModelPart).id, offset)
                state.uploads = dict(list(state.uploads.items())[-_UPLOADS:])
                return None
            command = msgspec.json.decode(value, type=Command)
        except (ValueError, RecursionError) as error:
            raise InputError(f"it is malformed: {str(error)[:200]}") from None
        if command.id in state.done:
            return None
        if command.action != "plot":
            state.done = [*state.done[1 - _REMEMBERED :], command.id]
        return command

    def _check(
        self, command: Command, layout: Layout, feeds: Sequence[Feed] | None, source: Source, offset: int
    ) -> Order:
        if command.plant != layout.plant:
            raise InputError(f"it is for the plant {command.plant[:100]}, and this job watches {layout.plant}")
        if command.sensor is not None and command.sensor not in (sensor.name for sensor in layout.sensors):
            raise InputError(f"the plant has no sensor {command.sensor}")
        self.state.pauses = standing_pauses([*self.state.pauses, command], wall_clock())
        if command.action != "promote":
            return Order(command)
        promoted = _opened(self._model_file(command, source, offset))
        if promoted.id != command.model:
            raise InputError(f"the file that came with it holds the model {promoted.id}, not {command.model}")
        if difference := next(differences(layout, promoted.layout, in_tags=feeds is None), None):
            raise InputError(f"the model was fitted for another plant file: {difference}; start the job with it")
        if feeds:
            Decoder(promoted.layout, feeds)  # which refuses formats that name a tag that has gone
        return Order(command, promoted)

    def _model_file(self, command: Command, source: Source, end: int) -> bytes:
        """Read again, so that no state has to hold a model that is only partly sent."""
        assert self._snapshot
        start = self.state.uploads.pop(command.id, end)
        parts: dict[int, ModelPart] = {}
        size = 0
        snapshot = self._snapshot._replace(ends={source: end})  # the command may be newer than the snapshot
        for batch in read_between(self._connection, snapshot, {source: start}, {source: end}):
            for part in filter(None, map(_part, batch.values)):
                if part.id == command.id:
                    parts[part.part], size = part, size + len(part.data)
            if size > _LARGEST_MODEL:
                raise InputError(f"its model is larger than {_LARGEST_MODEL >> 30} GB")
        if not parts or sorted(parts) != list(range(len(parts))) or parts[0].parts != len(parts):
            raise InputError("its model file did not arrive whole; send it again")
        return b"".join(parts[number].data for number in range(len(parts)))


def _part(value: bytes | None) -> ModelPart | None:
    try:
        return msgspec.json.decode(value or b"", type=ModelPart)
    except (ValueError, RecursionError):
        return None


def _opened(data: bytes) -> PlantModel:
    """A model file holds numbers and the names of installed charts. One that the monitor cannot start on is refused."""
    try:
        model = PlantModel.from_bytes(data)
        for line in model.lines:
            LineMonitor(model, line)
    except InputError:
        raise
    except Exception as error:  # a file with a good checksum and unsound contents must not end the job
        raise InputError(f"its model cannot be used: {type(error).__name__}: {error}") from None
    if not model.lines:
        raise InputError("its model has no line")
    return model
