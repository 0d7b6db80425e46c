"""Keeps the database up with the job's topics."""

import logging
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import msgspec

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.cases.store import CaseStore
from stagewatch.pipeline.jobs.operating.episodes import read_alarm
from stagewatch.pipeline.jobs.operating.follow import TopicFollower, TopicPosition
from stagewatch.transforms.core.plots import PlotRecord, read_readings
from stagewatch.transforms.kafka import clients
from stagewatch.transforms.kafka.connection import Connection

log = logging.getLogger(__name__)
_SAVE_EVERY = 30.0  # seconds, while only live readings pass


class CaseKeeper:
    """Records and the offsets after them are stored together, so a kill at any moment loses and repeats nothing."""

    def __init__(self, store: CaseStore, connection: Connection, plant: str) -> None:
        self._store, self._connection, self._plant = store, connection, plant
        self._saved, self._saved_at = b"", 0.0
        self._follower = self._follow()

    def __enter__(self) -> "CaseKeeper":
        return self

    def __exit__(self, *_: object) -> None:
        self._follower.close()

    def poll(self) -> list[Alarm | PlotRecord]:
        """Store what is new, after a short wait at most. It may be called again after an error."""
        records = list(self._kept(self._follower.poll()))
        if records or time.monotonic() - self._saved_at > _SAVE_EVERY:
            self._save(records)
        return records

    def catch_up(self) -> None:
        """Store all that the topics hold now."""
        for _ in self._follower.patiently(self.poll, lambda: self._follower.caught_up):
            pass
        self._save([])

    def _save(self, records: list[Alarm | PlotRecord]) -> None:
        try:
            self._store.add(records, positions=self._follower.positions)
        except InputError:  # such as a full disk; these records must be read again
            self._follower.close()
            self._follower.positions = msgspec.json.decode(self._saved, type=dict[str, TopicPosition])
            raise
        self._saved, self._saved_at = msgspec.json.encode(self._follower.positions), time.monotonic()

    def _follow(self) -> TopicFollower:
        connection, positions = self._connection, self._store.setting("positions", dict[str, TopicPosition]) or {}
        self._saved = msgspec.json.encode(positions)
        return TopicFollower(
            connection, [connection.alarms_topic], optional=[connection.plots_topic], positions=positions
        )

    def _kept(self, messages: Iterable[Any]) -> Iterator[Alarm | PlotRecord]:
        live = f"readings/{self._plant}/".encode()
        for message in messages:
            record: Alarm | PlotRecord | None = None
            if message.topic == self._connection.alarms_topic:
                record = read_alarm(message.value)
            elif not (message.key or b"").startswith(live):
                record = clip if (clip := read_readings(message.value)) and clip.episode else None
            if record and record.plant == self._plant:
                yield record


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
                    trouble.note(f"episodes are not being kept: {error}")
                    done.wait(1)

    thread = threading.Thread(target=keep, name="cases", daemon=True)
    thread.start()
    try:
        yield trouble
    finally:
        done.set()
        thread.join(5)  # it may be waiting for a broker that is away
