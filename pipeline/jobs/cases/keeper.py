"""Keeps the database up with the job's topics, and the job up with the names in the database."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import msgspec

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.cases.store import CaseStore, open_cases
from stagewatch.pipeline.common import terminal
from stagewatch.pipeline.jobs.live.logs import start_logging
from stagewatch.pipeline.jobs.live.topics import connection_for
from stagewatch.pipeline.jobs.operating.episodes import read_alarm
from stagewatch.pipeline.jobs.operating.follow import TopicFollower, TopicPosition
from stagewatch.pipeline.plant_file import Plant
from stagewatch.transforms.core.commands import Command, new_command
from stagewatch.transforms.core.plots import PlotRecord, read_readings
from stagewatch.transforms.core.state import JobState, StateAssembler
from stagewatch.transforms.kafka import clients
from stagewatch.transforms.kafka.commands import publish_command
from stagewatch.transforms.kafka.connection import Connection

log = logging.getLogger(__name__)
_Positions = dict[str, TopicPosition]
_SAVE_EVERY = 30.0  # seconds, while only heartbeats pass


class CaseKeeper:
    """Records and the offsets after them are stored together, so a kill at any moment loses and repeats nothing."""

    def __init__(self, store: CaseStore, connection: Connection, plant: str) -> None:
        self._store, self._connection, self._plant = store, connection, plant
        positions = store.setting("positions", _Positions) or {}
        self._saved, self._saved_at = msgspec.json.encode(positions), 0.0
        topics = [connection.alarms_topic, connection.status_topic]
        self._follower = TopicFollower(connection, topics, positions=positions)
        self._assembler = StateAssembler(plant)
        self._state: JobState | None = None

    def __enter__(self) -> "CaseKeeper":
        return self

    def __exit__(self, *_: object) -> None:
        self._follower.close()

    def poll(self) -> list[Alarm | PlotRecord]:
        """Store what is new, after a short wait at most. It may be called again after an error."""
        records = list(self._take(self._follower.poll()))
        if records or time.monotonic() - self._saved_at > _SAVE_EVERY:
            self._save(records)
        if self._follower.caught_up:
            if self._state:
                self._reconcile(self._state)
            self._state = None
            self.teach()
        return records

    def catch_up(self) -> None:
        """Store all that the topics hold now."""
        for _ in self._follower.patiently(self.poll, lambda: self._follower.caught_up):
            pass
        self._save([])

    def teach(self) -> None:
        teach(self._store, self._plant, partial(publish_command, self._connection))

    def _reconcile(self, state: JobState) -> None:
        self._store.reconcile(state)
        if state.lines and state.heartbeat.started != self._store.setting("job_started", str):
            self._store.teach_again([fault.name for fault in state.known])
            self._store.add([], job_started=state.heartbeat.started)

    def _save(self, records: list[Alarm | PlotRecord]) -> None:
        try:
            self._store.add(records, positions=self._follower.positions)
        except InputError:  # such as a full disk; these records must be read again
            self._follower.close()
            self._follower.positions = msgspec.json.decode(self._saved, type=_Positions)
            raise
        self._saved, self._saved_at = msgspec.json.encode(self._follower.positions), time.monotonic()

    def _take(self, messages: Iterable[Any]) -> Iterator[Alarm | PlotRecord]:
        states = {}  # the newest of each part
        for message in messages:
            key, record = message.key or b"", None
            if message.topic == self._connection.alarms_topic:
                record = read_alarm(message.value)
            elif key.startswith(b"state/"):
                states[key] = message.value
            elif key.startswith(b"readings/") and (clip := read_readings(message.value)) and clip.episode:
                yield from [clip] * (clip.plant == self._plant)
            if record and record.plant == self._plant:
                yield record
        for value in states.values():
            self._state = self._assembler.add(value) or self._state


def teach(store: CaseStore, plant: str, send: Callable[[Command], object]) -> None:
    """Send a command for each name that has been given or taken back. What `send` fails on is sent next time."""
    store.teach(lambda example, by: send(new_command("teach", plant, by, example=example)))


@contextmanager
def keeping(store: CaseStore, connection: Connection, plant: str) -> Iterator[clients.Trouble]:
    """Keep the database up to date from another thread. The `cause` of what it yields says why that fails, if so."""
    done, trouble = threading.Event(), clients.Trouble(log, "episodes are being kept again")

    def keep() -> None:
        with CaseKeeper(store, connection, plant) as keeper:
            while not done.is_set():
                try:
                    keeper.poll()
                    trouble.clear()
                except (clients.Unreachable, InputError) as error:
                    trouble.note(f"episodes are not being kept, or names not taught: {error}")
                    done.wait(1)

    thread = threading.Thread(target=keep, name="cases", daemon=True)
    thread.start()
    try:
        yield trouble
    finally:
        done.set()
        thread.join(5)  # it may be waiting for a broker that is away


@contextmanager
def caught_up(plant: Plant) -> Iterator[tuple[CaseStore, Callable[[], bool]]]:
    """For a command: the database, and a function that teaches the job and says whether it could.

    Where Kafka cannot be used, this warns, and gives the database as it is.
    """
    connection, is_new = connection_for(plant), not plant.database.exists()
    start_logging()
    with open_cases(plant) as store, CaseKeeper(store, connection, plant.layout.plant) as keeper:
        if is_new:
            terminal.warn(f"there was no database of episodes, so {plant.database} has been started")

        def tried(call: Callable[[], None]) -> bool:
            try:
                call()
            except (clients.Unreachable, InputError) as error:
                terminal.warn(f"{error}; the database and the job may be behind each other")
                return False
            return True

        answers = tried(keeper.catch_up)
        yield store, lambda: answers and tried(keeper.teach)
