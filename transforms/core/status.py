"""The records of the status topic: heartbeats, and a receipt for each command. Light to import."""

from typing import Literal

import msgspec

from stagewatch.charts.core.times import parse_instant
from stagewatch.transforms.core.commands import Command

HEARTBEAT_SECONDS = 5


class Heartbeat(msgspec.Struct, frozen=True, kw_only=True, tag="heartbeat", tag_field="kind"):
    """How a job is doing at `time`. The next one follows in `every_seconds`, unless the job has `stopped`.

    problems: a sentence for each thing that is wrong; a healthy job has none.
    lag_seconds: how long ago the partition that is furthest behind was last read to its end.
    oldest_step, newest_step: the earliest and the latest of the lines' last closed steps.
    """

    schema: int = 1
    plant: str
    time: str
    every_seconds: int = HEARTBEAT_SECONDS
    runner: Literal["embedded", "cluster"]
    started: str
    stopped: bool = False
    model: str
    problems: tuple[str, ...] = ()
    lines: int = 0
    open_episodes: int = 0
    pauses: int = 0
    lag_messages: int = 0
    lag_seconds: float = 0.0
    oldest_step: str | None = None
    newest_step: str | None = None

    @property
    def key(self) -> bytes:
        return f"heartbeat/{self.plant}".encode()


class Receipt(msgspec.Struct, frozen=True, kw_only=True, tag="receipt", tag_field="kind"):
    """What became of a command on one `line`, or, with no line, in the job as a whole.

    effective: the first step that the command applies to; None if it was refused, or the line has had no step yet.
    paused_until: after a pause or its end, until when the line or sensor is paused by all that is in force.
    """

    schema: int = 1
    command: Command
    outcome: Literal["applied", "refused"]
    line: str | None = None
    effective: str | None = None
    reason: str | None = None
    paused_until: str | None = None

    def __post_init__(self) -> None:
        for text in (self.effective, self.paused_until):
            if text is not None:
                parse_instant(text)

    @property
    def key(self) -> bytes:
        """Its own, so that a compacted topic keeps every receipt and only the last heartbeat."""
        return f"receipt/{self.command.id}/{self.line or ''}".encode()


def read_status(value: bytes | None) -> Heartbeat | Receipt | None:
    """None for a record that is neither."""
    try:
        return msgspec.json.decode(value or b"", type=Heartbeat | Receipt)
    except (ValueError, RecursionError):
        return None
