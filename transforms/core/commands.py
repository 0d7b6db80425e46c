"""The records of the commands topic, by which an operator steers a running job. Light to import."""

import getpass
import secrets
from collections.abc import Iterable
from typing import Annotated, Any, Literal

import msgspec

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import Duration, format_instant, parse_instant
from stagewatch.charts.known.examples import LONGEST_NAME, Example
from stagewatch.transforms.core.clock import wall_clock

Action = Literal["accept", "undo", "pause", "resume", "promote", "retire", "plot", "teach", "rename"]
LESSONS = ("teach", "rename")
_Name = Annotated[str, msgspec.Meta(min_length=1, max_length=1000)]
_NEEDS: dict[str, tuple[str, ...]] = {
    "accept": ("line", "episode"),
    "undo": ("line", "episode"),
    "pause": ("until",),
    "promote": ("model",),
}
_NEEDS |= {"resume": (), "retire": ("line",), "plot": ("line",), "teach": ("example",), "rename": ("fault",)}
_MAY_HAVE = {"pause": ("line", "sensor"), "resume": ("line", "sensor"), "rename": ("name",)}
_LONGEST_PAUSE = Duration.parse("366d")


class Command(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What `by` asked for at `time`. A command that comes again under the same `id` is carried out once.

    accept, undo: of the `episode` with this id on `line`.
    pause: `until` an instant; of `line` or else every line, and of `sensor` or else every sensor.
    resume: ends the pause of just that `line` and `sensor`. Other pauses that cover them go on.
    retire: forget a `line`. plot: publish the readings of a `line` for a while.
    promote: the `model` with this id, whose file goes before the command as `ModelPart` records.
    teach: an `example` of a known fault, to every line. rename: give a known `fault` this `name`, or else forget it.
    """

    schema: Literal[1] = 1
    id: _Name
    action: Action
    plant: str
    by: _Name
    time: str
    note: Annotated[str, msgspec.Meta(max_length=2000)] = ""
    line: _Name | None = None
    episode: _Name | None = None
    sensor: _Name | None = None
    until: str | None = None
    model: _Name | None = None
    example: Example | None = None
    fault: _Name | None = None
    name: Annotated[str, msgspec.Meta(min_length=1, max_length=LONGEST_NAME)] | None = None

    def __post_init__(self) -> None:
        needed = _NEEDS[self.action]
        for name in ("line", "episode", "sensor", "until", "model", "example", "fault", "name"):
            given = getattr(self, name) is not None
            if name in needed and not given:
                raise ValueError(f"{self.action} needs `{name}`")
            if given and name not in (*needed, *_MAY_HAVE.get(self.action, ())):
                raise ValueError(f"{self.action} takes no `{name}`")
        for name in ("time", "until"):
            try:
                if (text := getattr(self, name)) is not None:
                    format_instant(parse_instant(text))
            except (ValueError, OverflowError):
                raise ValueError(f"`{name}` is not a time in ISO 8601") from None

    @property
    def summary(self) -> str:
        if self.action in ("retire", "plot"):
            return f"{self.action} line {self.line}"
        if self.example:
            what = f"teach {self.example.name} from" if self.example.name else "forget"
            return f"{what} the fault of {self.example.seen}"
        if self.fault:
            return f"rename {self.fault} to {self.name}" if self.name else f"forget {self.fault}"
        subject = self.episode or self.model or self.sensor or "all sensors"
        subject += f" until {self.until}" if self.until else ""
        return f"{self.action} {subject}{f' on line {self.line}' if self.line else ''}"

    def to_json(self) -> bytes:
        return msgspec.json.encode(self)


class ModelPart(msgspec.Struct, frozen=True, kw_only=True):
    """Piece `part` of `parts`, counting from 0, of the model file for the `promote` command with this `id`."""

    schema: Literal[1] = 1
    id: _Name
    action: Literal["model_part"] = "model_part"
    part: Annotated[int, msgspec.Meta(ge=0)]
    parts: Annotated[int, msgspec.Meta(ge=1)]
    data: bytes


def new_command(action: Action, plant: str, by: str | None = None, **fields: Any) -> Command:
    """A command with a new id and the time now, by this account's user unless `by` says otherwise."""
    now = format_instant(wall_clock())
    written = {"id": secrets.token_hex(8), "action": action, "plant": plant, "by": by or this_user(), "time": now}
    try:
        return msgspec.convert(written | fields, Command)
    except msgspec.ValidationError as error:
        raise InputError(f"the command cannot be sent: {error}") from None


def new_pause(plant: str, duration: int, by: str | None = None, now: int | None = None, **fields: Any) -> Command:
    """A pause of `duration` milliseconds from `now`, or with 0 the end of one."""
    if duration > _LONGEST_PAUSE:
        raise InputError(f"a pause lasts {_LONGEST_PAUSE} at most")
    if not duration:
        return new_command("resume", plant, by, **fields)
    return new_command("pause", plant, by, until=format_instant((now or wall_clock()) + duration), **fields)


def standing_pauses(commands: Iterable[Command], now: int) -> list[Command]:
    """The pauses of every line that still hold, which lines that are new get too. A later one replaces an earlier."""
    latest = {each.sensor: each for each in commands if each.action in ("pause", "resume") and each.line is None}
    return [pause for pause in latest.values() if pause.until and parse_instant(pause.until) > now]


def this_user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"
