"""What a job decides for all its lines, on any runner: commands, the model in force, and which lines are overdue."""

import logging
import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Protocol

import msgspec

from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.alignment.grid import NEVER
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.commands import LESSONS, Command, standing_pauses
from stagewatch.transforms.core.records import Reject
from stagewatch.transforms.core.status import HEARTBEAT_SECONDS, Receipt
from stagewatch.transforms.engine.context import ModelChoice, serves_any_line
from stagewatch.transforms.engine.inputs import Addressed, LineCheck, Order
from stagewatch.transforms.engine.keys import JOB_KEY, fixed_keys, key_of, model_file_for
from stagewatch.transforms.engine.migration import old_choice
from stagewatch.transforms.kafka.commands_reader import CommandsReader, CommandState
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.snapshots import BrokerSnapshot
from stagewatch.transforms.messages.settings import Feed

log = logging.getLogger(__name__)
_COMMAND_SECONDS = 5.0  # in one turn
_CHECK_EVERY_MS = HEARTBEAT_SECONDS * 1000 - 500
_CHECK_FOR_MS = 30_000  # after the last readings; a quiet job's engines have nothing new to say


class CoordinatorState(msgspec.Struct, kw_only=True):
    """keys: those of the engines that have been sent anything. heard: some line has sent a reading.

    promotion: the command that gave the model in force. retired: lines of the model that are no longer expected.
    lessons: about known faults, where each new line gets an engine of its own.
    promoted_over: release 0.2 had it in place of `models`.
    """

    commands: CommandState
    keys: set[str] = set()
    heard: bool = False
    models: ModelChoice | None = None
    promotion: Command | None = None
    retired: list[str] = []
    lessons: list[Command] = []
    promoted_over: str | None = None


class ModelStore(Protocol):
    """Where a promoted model is kept."""

    def keep_model(self, model: PlantModel) -> None: ...
    def model(self, model_id: str) -> PlantModel: ...


class Coordinator:
    """`groups` is as in `key_of`. A runner hands the state over anew for each call, so `attach` it first."""

    state: CoordinatorState

    def __init__(self, given: PlantModel, connection: Connection, silence_ms: int, groups: int | None) -> None:
        self._given, self._connection, self._silence, self._groups = given, connection, silence_ms, groups
        self.model = given  # the one in force
        self._commands_seen: int | None = None
        self._reported: set[str] = set()
        self._checked_at = self._read_at = NEVER
        self._first_check: int | None = None

    def attach(self, state: CoordinatorState, store: ModelStore) -> None:
        self.state, self._store, given = state, store, self._given.id
        promoted = state.promotion.model if state.promotion else None
        models = state.models or old_choice(promoted or given, state.promoted_over)
        state.models = models = models.started_with(given)
        state.keys.update(fixed_keys(self._groups))
        if models.in_force != promoted:
            state.promotion = None
        if models.in_force != self.model.id:
            self.model = self._given if models.in_force == given else store.model(models.in_force)
            self.model.timezone = self._given.timezone
            log.info("going on with the model %s, which was promoted in place of %s", models.in_force, given)

    def note_readings(self, keys: Iterable[str] = ()) -> Iterator[Addressed]:
        """Readings have been sent to the engines, among them these for the first time."""
        self._read_at = wall_clock()
        yield from self._introduce(keys)
        if not self.state.heard:
            self.state.heard = True
            if serves_any_line(self.model) and (key := key_of(DEFAULT_LINE, self._groups)) in self.state.keys:
                yield Addressed(key, LineCheck(heard=True))

    def take_commands(
        self, topic: BrokerSnapshot, drained: Collection[int], feeds: Sequence[Feed] | None = None
    ) -> Iterator[Addressed | Receipt | Reject]:
        """A command waits until what was sent before it is read, so that a replay after a crash has caught up."""
        with closing(CommandsReader(self._connection, self.state.commands, self._commands_seen)) as reader:
            yield from reader.follow(topic)
            deadline = time.monotonic() + _COMMAND_SECONDS
            while reader.may_take(drained) and time.monotonic() < deadline:
                for each in reader.take(self.model.layout, feeds):
                    yield from self._pass_on(each) if isinstance(each, Order) else [each]
            self._commands_seen = reader.seen_at

    def check_lines(self, snapshot: BrokerSnapshot, drained: Collection[int]) -> Iterator[Addressed]:
        """Every few seconds. On a cluster, each engine answers with its summary."""
        now, state = wall_clock(), self.state
        self._first_check = self._first_check or now
        overdue: dict[str, list[str]] = {}
        waited = min(drained, default=snapshot.at) - snapshot.since >= self._silence
        if waited and not (state.heard and serves_any_line(self.model)):
            for line in sorted(self.model.lines.keys() - self._reported - set(state.retired)):
                self._reported.add(line)
                overdue.setdefault(key_of(line, self._groups), []).append(line)
        yield from self._introduce(overdue)
        due = now - self._checked_at >= _CHECK_EVERY_MS and now - max(self._read_at, self._first_check) < _CHECK_FOR_MS
        self._checked_at = now if due else self._checked_at
        for key in state.keys if due else overdue:
            yield Addressed(key, LineCheck(overdue.get(key, ()), state.heard, now - self._read_at < self._silence))

    def _pass_on(self, order: Order) -> Iterator[Addressed | Receipt]:
        command, state = order.command, self.state
        if command.line is not None:
            if command.action == "retire" and command.line in self.model.lines.keys() - set(state.retired):
                state.retired.append(command.line)
            yield Addressed(key_of(command.line, self._groups), order)
            return
        if order.model and state.models:
            self._store.keep_model(order.model)
            self.model, state.promotion, state.models = order.model, command, state.models.promoting(order.model.id)
            self.model.timezone = self._given.timezone
            self._reported.clear()
        if command.action in LESSONS and self._groups == 0:
            state.lessons.append(command)
        for key in state.keys:
            yield Addressed(key, self._order(command, key))
        yield Receipt(command=command, outcome="applied")

    def _introduce(self, keys: Iterable[str]) -> Iterator[Addressed]:
        """Give new engines the commands that still hold."""
        state = self.state
        for key in set(keys) - state.keys:
            state.keys.add(key)
            pauses = standing_pauses(state.commands.pauses, wall_clock())
            for command in filter(None, (state.promotion, *state.lessons, *pauses)):
                yield Addressed(key, self._order(command, key))

    def _order(self, command: Command, key: str) -> Order:
        if command.action != "promote":
            return Order(command)
        if key == JOB_KEY:
            return Order(command, self.model)
        return Order(command, model_file=model_file_for(self.model, key, self._groups))
