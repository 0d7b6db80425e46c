"""Reads the checkpoints of releases 0.1 and 0.2, which are versions 1 and 2."""

from collections.abc import Iterable

import msgspec

from stagewatch.charts.core.arrays import Arrays
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.core.packing import unnest
from stagewatch.transforms.engine.migration import old_choice, read_old_lines, shared_updates
from stagewatch.transforms.engine.snapshot import StoredEngine
from stagewatch.transforms.kafka.commands_reader import CommandState
from stagewatch.transforms.kafka.coordinator import CoordinatorState


class _Shared(msgspec.Struct):
    aligned: list[str]
    owners: dict[str, int]


class _Header(msgspec.Struct):
    """The values of `lines` and `updates` are among the arrays, in that order."""

    model: str
    lines: dict[str, bytes] = {}
    updates: dict[str, list[bytes]] = {}
    steady: _Shared | None = None
    promoted_over: str | None = None
    commands: CommandState | None = None


def read_old_checkpoints(files: Iterable[tuple[msgspec.Raw, Arrays]]) -> tuple[CoordinatorState, StoredEngine]:
    """A checkpoint, and then those that it builds on, the newest first."""
    newest, *earlier = (_read(*file) for file in files)
    for other in earlier:
        for line in newest.updates.keys() - newest.lines.keys():
            newest.updates[line][:0] = other.updates.get(line, ())
            if line in other.lines:
                newest.lines[line] = other.lines[line]
    if newest.updates.keys() - newest.lines.keys():
        raise InputError("the checkpoints that it builds on lack some of its lines")
    commands, models = newest.commands or CommandState(since=0), old_choice(newest.model, newest.promoted_over)
    coordinator = CoordinatorState(commands=commands, heard=bool(newest.lines.keys() - {DEFAULT_LINE}), models=models)
    return coordinator, read_old_lines(models, newest.lines, newest.updates, commands.pauses)


def _read(text: msgspec.Raw, arrays: Arrays) -> _Header:
    header, shared = msgspec.json.decode(text, type=_Header), unnest("steady", arrays)
    parts = (state.tobytes() for state in arrays.values())
    header.lines = {line: next(parts) for line in header.lines}
    header.updates = {line: [next(parts) for _ in own] for line, own in header.updates.items()}
    for line, update in shared_updates(header.steady.aligned, header.steady.owners, shared) if header.steady else ():
        if line in header.updates:
            header.updates[line].append(update)
    return header
