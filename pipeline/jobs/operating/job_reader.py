"""Reads what a running job publishes about itself, and judges whether it is still running."""

import time
from collections.abc import Iterator
from typing import Any

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import parse_instant, roughly
from stagewatch.pipeline.jobs.operating.episodes import read_alarm
from stagewatch.pipeline.jobs.operating.follow import TopicFollower
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.plots import PlotRecord, read_readings
from stagewatch.transforms.core.state import JobState, StateAssembler
from stagewatch.transforms.core.status import HEARTBEAT_SECONDS, Receipt, read_status
from stagewatch.transforms.kafka.connection import Connection

_MISSED_BEATS = 6  # enough for a slow checkpoint
_CLOCKS_DIFFER = 2.0  # seconds that a heartbeat's stamp may be ahead, and still tell its age
_LAG_SECONDS = 60
_FIRST_TAIL = 16  # records of each partition of the status topic; more are read if no state is among them
_PLOTS_TAIL = 3000


class JobReader:
    """`state` is the latest that the job has published, once the reader has `caught_up`.

    With `history`, it also reads all alarms and receipts that Kafka still has, and the latest readings.
    """

    def __init__(self, connection: Connection, plant: str, history: bool = False) -> None:
        self._connection, self._plant, self._history = connection, plant, history
        self._tail = _FIRST_TAIL
        self._follower = self._follow()
        self._assembler = StateAssembler(plant)
        self._heard_at: float | None = None  # by this machine's monotonic clock
        self._live = False
        self.state: JobState | None = None

    def __enter__(self) -> "JobReader":
        return self

    def __exit__(self, *_: object) -> None:
        self._follower.close()

    @property
    def caught_up(self) -> bool:
        """Whether all that was there when the reader connected has been read."""
        return self._live

    @property
    def missing(self) -> list[str]:
        """The status topic, if it does not exist."""
        return self._follower.missing

    def poll(self) -> list[Alarm | Receipt | PlotRecord]:
        """What is new besides the state, after a short wait at most. It may be called again after an error."""
        live, self._live = self._live, False
        messages = self._follower.poll()
        news = list(self._take(messages, live))
        self._live = live or self._follower.caught_up
        if self._live and not live and self.state is None and self._follower.skipped(self._connection.status_topic):
            self._follower.close()
            self._tail, self._live = 8 * self._tail, False
            self._follower = self._follow()
        return news

    def look(self) -> JobState | None:
        """Catch up. If the last heartbeat's stamp cannot show that the job runs, wait a while for the next."""
        for _ in self._follower.patiently(self.poll, lambda: self._live):
            pass
        deadline = time.monotonic() + 2 * HEARTBEAT_SECONDS + 1
        while self.state and not self.state.heartbeat.stopped and self.silence() and time.monotonic() < deadline:
            self.poll()
        return self.state

    def past(self) -> Iterator[object]:
        """With `history`, the records that were there when the reader connected."""
        return self._follower.patiently(self.poll, lambda: self._live)

    def require_state(self) -> JobState:
        if state := self.look():
            return state
        topic = self._connection.status_topic
        cause = "does not exist" if self.missing else f"holds no state of {self._plant}"
        raise InputError(f"the topic {topic} {cause}, so what is open is not known; is `stagewatch run` running?")

    def silence(self) -> str:
        """Why the job cannot be taken to be running. Empty while it is."""
        if self.state is None:
            return "No heartbeat has been seen, so the job may not be running."
        heartbeat = self.state.heartbeat
        if heartbeat.stopped:
            return f"The job was stopped at {heartbeat.time[:19]}Z, and nothing is being watched."
        if self._heard_at is None:
            return "The last heartbeat is stamped ahead of this clock and none has followed, so the job may be down."
        if (age := time.monotonic() - self._heard_at) > _MISSED_BEATS * heartbeat.every_seconds:
            return f"The last heartbeat was {roughly(age * 1000)} ago, so the job may be down."
        return ""

    def troubles(self) -> list[str]:
        """Why the job may be missing what happens now. Empty for one that is working."""
        if (reason := self.silence()) or self.state is None:
            return [reason]
        heartbeat = self.state.heartbeat
        found = [f"The job reports: {problem.removesuffix('.')}." for problem in heartbeat.problems]
        if heartbeat.lag_seconds > _LAG_SECONDS:
            found.append(f"The job is {roughly(heartbeat.lag_seconds * 1000)} behind the sensor topics.")
        return found

    def _follow(self) -> TopicFollower:
        connection, status = self._connection, self._connection.status_topic
        if not self._history:
            return TopicFollower(connection, [status], tails={status: self._tail})
        optional, tails = [connection.alarms_topic, connection.plots_topic], {connection.plots_topic: _PLOTS_TAIL}
        return TopicFollower(connection, [status], optional=optional, tails=tails)

    def _take(self, messages: list[Any], live: bool) -> Iterator[Alarm | Receipt | PlotRecord]:
        states: dict[bytes, list[bytes]] = {}
        for message in messages:
            key, value = message.key or b"", message.value
            if message.topic == self._connection.alarms_topic:
                if (alarm := read_alarm(value)) and alarm.plant == self._plant:
                    yield alarm
            elif key.startswith(b"state/"):
                states.setdefault(key, []).append(value)
            elif key.startswith(b"readings/"):
                if (readings := read_readings(value)) and readings.plant == self._plant:
                    yield readings
            elif isinstance(receipt := read_status(value), Receipt) and receipt.command.plant == self._plant:
                yield receipt
        for back in (2, 1):  # the one before the newest, in case that is not whole
            for values in states.values():
                if len(values) >= back and (state := self._assembler.add(values[-back])):
                    self._note(state, live)

    def _note(self, state: JobState, live: bool) -> None:
        """A heartbeat that is seen to arrive needs no clocks that agree. Of an older one, only its stamp can tell."""
        age = 0.0 if live else (wall_clock() - parse_instant(state.heartbeat.time)) / 1000
        self.state, self._heard_at = state, None if age < -_CLOCKS_DIFFER else time.monotonic() - age
