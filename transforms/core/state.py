"""The job's own statement of what is open, paused and not watched. Every reader shows this, and works none of it out.

The job publishes all of it with each heartbeat and after each change, so no reader depends on an old record.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any, Literal

import msgspec

from stagewatch.charts.core.alarms import SEVERITIES, Alarm, Severity, Trait
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import format_instant, parse_instant
from stagewatch.charts.known.examples import KnownFault
from stagewatch.transforms.core.status import Heartbeat

_LARGEST_PART = 500_000  # bytes; brokers take a megabyte by default
_LISTS = ("episodes", "pauses", "unwatched", "plotted", "levels", "known")
_MAPS = ("lines", "accepted", "scores")


class OpenEpisode(msgspec.Struct, frozen=True):
    """record: its latest. raised: the time of its first. highest: the highest severity that it has reached.

    signature: in a published state, its clearest so far, which may be newer than its record.
    """

    record: Alarm
    raised: str
    highest: Severity
    signature: tuple[Trait, ...] = ()

    @classmethod
    def after(cls, record: Alarm, before: "OpenEpisode | None") -> "OpenEpisode":
        if before is None:  # where its first record is not known, the onset is the best there is
            return cls(record, record.time if record.event == "raised" else record.onset, record.severity)
        return cls(record, before.raised, max(before.highest, record.severity, key=SEVERITIES.index))

    @property
    def urgency(self) -> tuple[int, int]:
        """Sorts the most severe first, and then the newest."""
        return -SEVERITIES.index(self.record.severity), -parse_instant(self.raised)


class Pause(msgspec.Struct, frozen=True):
    """Of a `line` or else every line, and of a `sensor` or else every sensor, until the stamps reach `until`."""

    line: str | None
    sensor: str | None
    until: str
    by: str = ""
    note: str = ""
    time: str | None = None

    @property
    def scope(self) -> str:
        lines = "every line" if self.line is None else f"line {self.line}"
        return f"{self.sensor} on {lines}" if self.sensor else lines


class Unwatched(msgspec.Struct, frozen=True):
    """Something that is not watched, other than for a pause or an open `data` episode. `detail` is a sentence.

    not_running: the line is stopped, starting or changing its mode. stalled: it gets messages and closes no steps.
    no_steps: it has yet to close a step. refused: its readings are rejected. not_fitted: the model omits `sensors`.
    """

    reason: Literal["not_running", "stalled", "no_steps", "refused", "not_fitted"]
    detail: str
    line: str | None = None
    sensors: tuple[str, ...] = ()


class LineState(msgspec.Struct, frozen=True, array_like=True):
    """In milliseconds: the instant of its last closed step, and when the job closed it, if that was since its start."""

    last_step: int | None
    closed_at: int | None = None
    mode: str | None = None


class SensorLevel(msgspec.Struct, frozen=True, array_like=True):
    """In the sensor's unit: how far it has `moved` from its fitted level, and a healthy reading's spread about that."""

    line: str
    sensor: str
    moved: float
    spread: float


class Counters(msgspec.Struct, kw_only=True):
    """For the metrics. The totals start again with the process.

    alarms: by `category/event`. dropped: by topic. lag: topic, partition, messages and seconds.
    """

    messages: int = 0
    readings: int = 0
    steps: int = 0
    rejects: dict[str, int] = {}
    skipped: dict[str, int] = {}
    alarms: dict[str, int] = {}
    dropped: dict[str, int] = {}
    lag: list[tuple[str, int, int, float]] = []
    paused_partitions: int = 0
    waiting_readings: int = 0
    unconfirmed_records: int = 0
    checkpoint_age_seconds: float | None = None
    checkpoint_bytes: int | None = None


class JobState(msgspec.Struct, frozen=True, kw_only=True, tag="state", tag_field="kind"):
    """episodes: the most urgent first. accepted: the line of each episode whose acceptance can be undone.

    plotted: the lines whose readings are being published. scores: their latest, by line, chart and stage.
    levels: of the other lines' sensors, those furthest from their fitted levels.
    A large state is published in `parts`, which share the `heartbeat` and each hold some of the rest.
    """

    schema: Literal[1] = 1
    heartbeat: Heartbeat
    episodes: list[OpenEpisode] = []
    pauses: list[Pause] = []
    unwatched: list[Unwatched] = []
    lines: dict[str, LineState] = {}
    accepted: dict[str, str] = {}
    plotted: list[str] = []
    scores: dict[str, dict[str, dict[str, float | None]]] = {}
    levels: list[SensorLevel] = []
    known: list[KnownFault] = []
    counters: Counters = msgspec.field(default_factory=Counters)
    part: int = 0
    parts: int = 1

    def line_of(self, episode_id: str, undo: bool = False) -> str:
        """The line on which to accept an episode, or to undo that. Raises `InputError` where that cannot be done."""
        record = next((each.record for each in self.episodes if each.record.id == episode_id), None)
        if undo:
            if episode_id not in self.accepted:
                raise InputError(f"the episode {episode_id} has not been accepted, or too many others have been since")
            return self.accepted[episode_id]
        if record is None:
            raise InputError(f"there is no episode {episode_id} among the open ones, which `stagewatch alarms` lists")
        if record.category == "data":
            raise InputError(f"{episode_id} is about missing data, which cannot be accepted; mend or pause the sensor")
        return record.line

    def to_records(self) -> list[tuple[bytes, bytes]]:
        """Keys and values for the status topic."""
        values = [msgspec.json.encode(self)]
        if len(values[0]) > _LARGEST_PART:
            parts = list(self._split())
            numbered = (msgspec.structs.replace(part, part=n, parts=len(parts)) for n, part in enumerate(parts))
            values = list(map(msgspec.json.encode, numbered))
        return [(f"state/{self.heartbeat.plant}/{number}".encode(), value) for number, value in enumerate(values)]

    def _split(self) -> Iterator["JobState"]:
        longest = max(len(getattr(self, name)) for name in (*_LISTS, *_MAPS))
        if longest <= 1 or len(msgspec.json.encode(self)) <= _LARGEST_PART:
            yield self
            return
        for first in (True, False):
            half: dict[str, Any] = {}
            for name in (*_LISTS, *_MAPS):
                whole = getattr(self, name)
                cut = (0, len(whole) // 2) if first else (len(whole) // 2, None)
                half[name] = type(whole)(islice(whole.items() if name in _MAPS else whole, *cut))
            yield from msgspec.structs.replace(self, **half)._split()


class StateAssembler:
    """Puts one plant's state together from the status topic, on whose partitions its parts may come in any order."""

    def __init__(self, plant: str) -> None:
        self._plant = plant
        self._parts: dict[int, JobState] = {}

    def add(self, value: bytes | None) -> JobState | None:
        """The state that this record completes, if it does."""
        try:
            part = msgspec.json.decode(value or b"", type=JobState)
            for text in _instants(part):
                format_instant(parse_instant(text))
        except (ValueError, OverflowError, RecursionError):
            return None
        if part.heartbeat.plant != self._plant:
            return None
        self._parts[part.part] = part
        parts = [each for _, each in sorted(self._parts.items()) if each.heartbeat == part.heartbeat]
        if len(parts) != part.parts:
            return None
        whole: dict[str, Any] = {name: [item for each in parts for item in getattr(each, name)] for name in _LISTS}
        whole |= {name: {k: v for each in parts for k, v in getattr(each, name).items()} for name in _MAPS}
        return msgspec.structs.replace(part, part=0, parts=1, **whole)


def _instants(state: JobState) -> Iterator[str]:
    yield from filter(None, (state.heartbeat.time, state.heartbeat.newest_step))
    yield from (pause.until for pause in state.pauses)
    for episode in state.episodes:
        yield from (episode.raised, episode.record.time, episode.record.onset)
