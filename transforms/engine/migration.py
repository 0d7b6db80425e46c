"""Reads what releases 0.1 and 0.2 stored of a line, and of a group of lines on a cluster."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import msgspec
import numpy as np

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.arrays import Arrays, Steps
from stagewatch.charts.core.packing import kind_of, unnest, unpack
from stagewatch.charts.core.times import format_instant, parse_instant
from stagewatch.charts.monitor.state import read_state
from stagewatch.transforms.alignment.grid import NEVER, ColumnNames
from stagewatch.transforms.alignment.stored import StoredAlignment, StoredStream, rows_by_owner
from stagewatch.transforms.alignment.stream import Row
from stagewatch.transforms.core.commands import Command
from stagewatch.transforms.engine.context import ModelChoice
from stagewatch.transforms.engine.episodes import EpisodeBook
from stagewatch.transforms.engine.inputs import Hold
from stagewatch.transforms.engine.journal import StoredMonitor
from stagewatch.transforms.engine.sequence import Numbered, Sequencer, SequenceState
from stagewatch.transforms.engine.snapshot import EngineHeader, StoredEngine

_LINE, _FLEET = ("line state", 1), ("fleet state", 1)
_ESTABLISHED = 1 << 20  # steps were not counted, and a line that has had any may be a real one


class _Stream(msgspec.Struct, array_like=True):
    stage: str | None
    topic: str
    partition: int
    heard: int
    first: int = NEVER
    reached: int = NEVER
    idle: bool = False
    to_report: bool = False
    doubted: list[Row] = []
    held: tuple[list[int], list[int]] | None = None


class _Aligner(msgspec.Struct, array_like=True):
    names: ColumnNames
    closed: int
    streams: list[_Stream]
    period: int | None = None


class _LineHeader(msgspec.Struct):
    model: str
    aligner: _Aligner | None
    sequence: SequenceState | None = None
    unheard: Alarm | None = None


class _Update(msgspec.Struct, array_like=True):
    """`heads` and `cells` count only beside a `header` or a `progress`, which is `reached`, `heard` and `closed`."""

    header: _LineHeader | None
    steps: bytes
    values: bytes
    heads: bytes
    cells: bytes
    progress: tuple[list[int], list[int], int] | None = None


class _FleetHeader(msgspec.Struct):
    model: str
    lines: list[str]
    promoted_over: str | None = None
    sequence: SequenceState | None = None
    pauses: list[Command] = []
    hold: Hold | None = None


def old_choice(model: str, promoted_over: str | None) -> ModelChoice:
    return ModelChoice(promoted_over, model, (promoted_over,)) if promoted_over else ModelChoice(model, model)


def read_old_key(key: str, data: bytes) -> StoredEngine:
    """A runner's state for one key. Release 0.1 kept a line's own state under its name."""
    if kind_of(data) != _FLEET[0]:
        line, arrays = unpack(data, *_LINE, _LineHeader)
        fleet, states = _FleetHeader(line.model, [key], sequence=line.sequence), {key: data}
    else:
        fleet, arrays = unpack(data, *_FLEET, _FleetHeader)
        states = {line: arrays[str(number)].tobytes() for number, line in enumerate(fleet.lines)}
    stored = read_old_lines(old_choice(fleet.model, fleet.promoted_over), states, {}, fleet.pauses)
    stored.header.hold = fleet.hold
    return stored._replace(sequencer=Sequencer.restore(key, fleet.sequence, unnest("sequence", arrays)))


def old_blocks(key: str, journal: Iterable[bytes]) -> Iterator[tuple[Numbered, int]]:
    """Release 0.2 stored the blocks that a group had taken in since its state, each with the wall clock's time."""
    for _, now, source, number, tables in map(msgspec.msgpack.decode, journal):
        yield Numbered(key, source, number, tables), now


def read_old_lines(
    models: ModelChoice, states: Mapping[str, bytes], updates: Mapping[str, Sequence[bytes]], pauses: Sequence[Command]
) -> StoredEngine:
    """`updates` tell what has happened to a line since its state. `pauses` are those of every line."""
    stored = StoredEngine(EngineHeader(models, list(states), EpisodeBook(), list(pauses)), {}, {}, Sequencer())
    book = stored.header.episodes
    for line, state in states.items():
        header, arrays = unpack(state, *_LINE, _LineHeader)
        monitor, waiting = arrays["monitor"].tobytes(), unnest("aligner", arrays)
        found = [msgspec.msgpack.decode(data, type=_Update) for data in updates.get(line, ())]
        for update in found:
            header, waiting = _updated(header, waiting, update)
        stored.monitors[line] = StoredMonitor(monitor, _steps(line, found))
        if header.aligner:
            stored.alignments[line] = _alignment(header.aligner, waiting)
        if header.unheard:
            book.note([header.unheard])
            book.unheard[line] = header.unheard.id
        if monitor:
            own = read_state(monitor)[0]
            book.note(own.records)
            stored.header.pauses += _own_pauses(line, own.paused, own.period_ms, pauses)
    return stored


def shared_updates(aligned: list[str], owners: dict[str, int], arrays: Arrays) -> Iterator[tuple[str, bytes]]:
    """A checkpoint of 0.2 kept some lines' updates in arrays that they shared."""
    heads, cells = (
        np.split(arrays[name], arrays[size].cumsum()) for name, size in [("heads", "rows"), ("cells", "used")]
    )
    for i, line in enumerate(aligned):
        progress = arrays["reached"][i].tolist(), arrays["heard"][i].tolist(), int(arrays["closed"][i])
        yield line, msgspec.msgpack.encode(_Update(None, b"", b"", heads[i].tobytes(), cells[i].tobytes(), progress))
    rows = rows_by_owner(arrays["owners"], max(owners.values()) + 1) if owners else []
    for line, owner in owners.items():
        steps, values = (arrays[name][rows[owner]].tobytes() for name in ("steps", "values"))
        yield line, msgspec.msgpack.encode(_Update(None, steps, values, b"", b""))


def _updated(header: _LineHeader, waiting: Arrays, update: _Update) -> tuple[_LineHeader, Arrays]:
    header = update.header or header
    if update.progress and (aligner := header.aligner):
        by_stage, (reached, heard, aligner.closed) = {each.stage: each for each in aligner.streams}, update.progress
        for (stage, _), own_reached, own_heard in zip(aligner.names, reached, heard, strict=True):
            by_stage[stage].reached, by_stage[stage].heard = own_reached, own_heard
    if update.header or update.progress:
        waiting = {"heads": np.frombuffer(update.heads, "<i8").reshape(-1, 4), "cells": np.frombuffer(update.cells)}
    return header, waiting


def _steps(line: str, updates: Sequence[_Update]) -> list[Steps]:
    steps = np.frombuffer(b"".join(update.steps for update in updates), "<i8")
    if not len(steps):
        return []
    values, order = np.frombuffer(b"".join(update.values for update in updates)), steps.argsort()
    return [Steps(line, steps[order], values.reshape(len(steps), -1)[order])]


def _alignment(old: _Aligner, waiting: Arrays) -> StoredAlignment:
    streams = [
        StoredStream(
            route=(each.stage, each.topic, each.partition),
            fields=[each.heard, each.first, each.reached, each.idle, each.to_report],
            unconfirmed=each.doubted,
            held=None if each.held is None else np.array(each.held),
        )
        for each in old.streams
    ]
    fields = [old.closed, _ESTABLISHED * (old.closed > NEVER), NEVER, NEVER, NEVER]
    return StoredAlignment(old.names, old.period, fields, streams, waiting["heads"], waiting["cells"])


def _own_pauses(line: str, paused: Mapping[str, int], period: int, shared: Sequence[Command]) -> Iterator[Command]:
    """Only its monitor knew of a single line's pause, and not who had asked for it."""
    for name, step in paused.items():
        same = (each for each in shared if each.sensor == (name or None))
        if all(-(-parse_instant(str(each.until)) // period) < step for each in same):
            until = format_instant(step * period)
            yield Command(
                id=f"stored-{step}",
                action="pause",
                plant="",
                by="unknown",
                time=until,
                line=line,
                sensor=name or None,
                until=until,
            )
