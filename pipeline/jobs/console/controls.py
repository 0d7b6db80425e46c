"""Turns what the page asks for into a command for the job, or a note in the database."""

import hmac
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeVar

import msgspec

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import Duration
from stagewatch.pipeline.cases.case import new_act
from stagewatch.pipeline.jobs.console.board import Board
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.commands import Command, new_command, new_pause

SHORTEST_TOKEN = 16
_Request = TypeVar("_Request")


class _Asked(msgspec.Struct, forbid_unknown_fields=True):
    """A pause must give its `line` and `sensor`, with null for every one. A model cannot be promoted from the page."""

    action: Literal["accept", "undo", "pause", "resume"]
    by: str
    note: str = ""
    episode: str = ""
    line: str | None = ""
    sensor: str | None = ""
    duration: str = ""


class _Noted(msgspec.Struct, forbid_unknown_fields=True):
    episode: str
    by: str
    acknowledge: bool = False
    note: str = ""
    verdict: str | None = None
    name: str = ""
    advice: str = ""


def keep_note(body: bytes, board: Board) -> None:
    asked = _decoded(body, _Noted)
    fields = {name: getattr(asked, name) for name in ("acknowledge", "verdict", "name", "advice")}
    act = new_act(asked.by, text=asked.note, **fields)
    if (held := board.open.get(asked.episode)) and not board.cases.get(asked.episode):
        board.cases.add([held.record])  # its records may have expired, or not be read yet
    board.cases.note(asked.episode, act)
    with board.lock:
        board.version += 1


def _decoded(body: bytes, kind: type[_Request]) -> _Request:
    try:
        return msgspec.json.decode(body, type=kind)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the request makes no sense: {error}") from None


@dataclass(frozen=True)
class Controls:
    """`send` returns once the command is on its way. A pause counts from what `clock` gives."""

    token: str
    send: Callable[[Command], object]
    clock: Callable[[], int] = wall_clock

    def admits(self, token: str) -> bool:
        return hmac.compare_digest(token.encode(), self.token.encode())

    def command(self, body: bytes, board: Board) -> Command:
        asked = _decoded(body, _Asked)
        plant, by, state = board.layout.plant, asked.by.strip(), board.state
        if not by:
            raise InputError("give your name, which is kept with the command")
        if state is None:
            raise InputError("no job has been heard from, so there is nothing to steer")
        if asked.action in ("accept", "undo"):
            line = state.line_of(asked.episode, undo=asked.action == "undo")
            return new_command(asked.action, plant, by, note=asked.note, line=line, episode=asked.episode)
        scope = {"line": asked.line, "sensor": asked.sensor}
        if "" in scope.values():
            raise InputError("choose the line and the sensor")
        if asked.action == "resume":
            return new_command("resume", plant, by, note=asked.note, **scope)
        if asked.line is not None and asked.line not in state.lines:
            raise InputError(f"the job has no line {asked.line!r}")
        if asked.sensor is not None and all(sensor.name != asked.sensor for sensor in board.layout.sensors):
            raise InputError(f"the plant has no sensor {asked.sensor!r}")
        if not (length := Duration.parse(asked.duration)):
            raise InputError("a pause needs a length, such as 30min or 8h")
        return new_pause(plant, length, by, self.clock(), note=asked.note, **scope)
