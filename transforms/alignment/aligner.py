"""Closes each line's steps once all its streams have passed them. Plain state and arrays, with no clock of its own."""

from collections.abc import Callable, Mapping
from itertools import groupby, repeat
from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Arrays, Floats, Ints, Steps
from stagewatch.charts.core.times import nearest_step
from stagewatch.transforms.alignment.gate import Gate, admit_regular
from stagewatch.transforms.alignment.grid import FOREVER, NEVER, Source, StepGrid, present
from stagewatch.transforms.alignment.held import note_stamps
from stagewatch.transforms.alignment.lines import (
    CLOSED,
    CLOSED_AT,
    LAST_MESSAGE,
    STEPS,
    WAITING_SINCE,
    AlignedLine,
    LineTable,
)
from stagewatch.transforms.alignment.pending import Pending
from stagewatch.transforms.alignment.stored import AlignerHeader, StoredAlignment
from stagewatch.transforms.alignment.stream import (
    FREE,
    HEARD,
    IDLE,
    LINE,
    PATIENCE,
    REACHED,
    ROUTE,
    TO_REPORT,
    UNSEEN,
    WATERMARK,
    Stream,
    rank_of,
    source_of,
)
from stagewatch.transforms.core.records import ReadingBlock, ReadingTable, Reject

_STALL_MARGIN_MS = 10_000


class Clock(NamedTuple):
    """What a source knows of the wall clock, in milliseconds.

    since: from when it has been listening without a break.
    drained: when each partition last had no backlog, and each stage's whole topic. One that is left out has none.
    """

    now: int
    since: int = NEVER
    drained: Mapping[Source | str | None, int] = {}


class ClosedSteps(NamedTuple):
    """Line i has closed the rows from `bounds[i]` up to `bounds[i + 1]`, and at least one."""

    lines: list[str]
    bounds: Ints
    steps: Ints
    values: Floats

    def of(self, i: int) -> Steps:
        rows = slice(self.bounds[i], self.bounds[i + 1])
        return Steps(self.lines[i], self.steps[rows], self.values[rows])


class Aligner:
    """Call `add` for each table, then `close`. While no stream is idle, the order of the streams changes nothing.

    by_the_clock: lines on which the wall clock has decided something. The caller may empty it.
    """

    def __init__(self, grid: StepGrid) -> None:
        self._grid, self._timing = grid, grid.timing
        self.lines, self._pending = LineTable(grid), Pending()
        self._streams = self.lines.streams
        self._confirming: set[int] = set()  # the places of the lines with unconfirmed readings
        self._longest_wait = grid.timing.silence + grid.timing.lateness + grid.timing.period + _STALL_MARGIN_MS
        self.by_the_clock: set[str] = set()

    def __contains__(self, line: str) -> bool:
        return line in self.lines.by_name

    def add(self, table: ReadingTable, now: int, accept: Callable[[ReadingBlock], bool]) -> list[Reject]:
        """Returns what was late or far off. `accept` is asked about each line whose readings are new or irregular."""
        route, fields = table[1:4], self._streams.fields
        known = self.lines.places.get(route, {})
        places = np.fromiter(map(known.get, table.lines, repeat(-1)), np.int64, len(table.lines))
        closed, limits = self.lines.fields[CLOSED], self._timing.limits
        regular = admit_regular(fields, closed, places, table.times, now, present(now), limits)
        rows = slice(None) if (all_regular := regular.all()) else regular
        places, times, values = places[rows], table.times[rows], table.values[rows]
        if len(places):
            self._pending.append(
                fields[LINE, places], times, values, rank_of(route), self._grid.parts[table.stage].start
            )
            self._note_messages(fields[LINE, places], now)
            if table.stage in self._grid.any_held:
                note_stamps(self._streams.held, places, times, values)
        blocks = () if all_regular else table.only(~regular).by_line()
        return [reject for block in blocks if accept(block) for reject in self._add_irregular(block, now)]

    def close(self, now: int, watermark: int = FOREVER, only: str | None = None) -> ClosedSteps:
        """The steps that every stream has passed. Readings before `watermark` may yet come from unknown streams."""
        timing, lines, fields = self._timing, self.lines, self._streams.fields
        count = lines.fields.shape[1] + 1  # the last is for the streams' free places
        reached, furthest = np.full(count, FOREVER), np.full(count, NEVER)
        np.maximum.at(furthest, fields[LINE], fields[REACHED])
        np.minimum.at(reached, fields[LINE], fields[WATERMARK])
        end = timing.open_step(np.minimum(reached[:-1], watermark))
        flushed = np.minimum(end, nearest_step(furthest[:-1], timing.period) + 1)
        end = np.where(reached[:-1] == FOREVER, flushed, end)  # with all streams idle, nothing more is awaited
        until, closed = timing.start_of(end), lines.fields[CLOSED]
        closing = (until > closed) & (until > NEVER // 2)
        if only is not None:
            closing &= np.arange(len(closing)) == lines.by_name[only].place
        for line in [lines.by_place[place] for place in self._confirming if closing[place]]:
            for stream in line.streams:
                self._gate(line, stream, now).confirm_until(int(until[line.place]))
            self._refresh(line)
        taken = self._pending.take(closed, np.where(closing, until, NEVER), timing.period, self._grid.width)
        closed[closing] = until[closing]
        starts = np.flatnonzero(np.diff(taken.lines, prepend=-1))
        places, bounds = taken.lines[starts], np.append(starts, len(taken.lines))
        lines.fields[STEPS, places] += np.diff(bounds)
        lines.fields[CLOSED_AT, places], lines.fields[WAITING_SINCE, places] = now, NEVER
        return ClosedSteps([lines.by_place[place].name for place in places.tolist()], bounds, taken.steps, taken.values)

    def finish(self, now: int) -> list[Reject]:
        """The input has ended, so that `close` may close every step."""
        rejects: list[Reject] = []
        for line in self.lines.by_name.values():
            for stream in line.streams:
                (gate := self._gate(line, stream, now)).finish()
                rejects += gate.rejects
            self._refresh(line)
        return rejects

    def mark_idle(self, clock: Clock) -> list[AlignedLine]:
        """Stop waiting for streams that have been quiet with no backlog. Returns the lines that were looked at."""
        fields = self._streams.fields
        drained = np.array([clock.drained.get(source_of(route), clock.now) for route in self._streams.routes], np.int64)
        quiet = drained[fields[ROUTE]] - np.maximum(fields[HEARD], clock.since) if len(drained) else fields[HEARD]
        lines = self.lines.at(np.unique(fields[LINE, (quiet >= fields[PATIENCE]) & (fields[IDLE] == 0)]))
        for line in lines:
            # A stage keeps the stream that came furthest, so that an idle line closes all its steps.
            for stream in sorted(line.streams, key=lambda stream: stream.reached):
                if not stream.idle and quiet[stream.place] >= stream.patience:
                    self._set_idle(line, stream)
            if all(stream.idle for stream in line.streams):
                self._confirm_by_clock(line, clock.now)
            self._refresh(line)
        return lines

    def skip_slowest_stream(self, name: str) -> None:
        """What it still brings for steps that close without it is late."""
        line = self.lines.by_name[name]
        min(line.streams, key=lambda stream: stream.watermark).idle = True
        self.by_the_clock.add(name)
        self._refresh(line)

    def fallen_silent(self) -> dict[str, list[str]]:
        """Each line's stages that went idle, once: when their last readings have closed, which would seem to end it."""
        fallen: dict[str, list[str]] = {}
        for stream in self._streams.at(np.flatnonzero(self._streams.fields[TO_REPORT])):
            if stream.reached < self.lines.fields[CLOSED, stream.line]:
                stream.to_report = False
                if stream.idle and stream.stage is not None:
                    fallen.setdefault(self.lines.by_place[stream.line].name, []).append(stream.stage)
        return {line: [stage for stage in self._grid.parts if stage in own] for line, own in fallen.items()}

    def due(self, since: int = NEVER) -> int:
        """When, by the wall clock, a stream may next go idle."""
        fields = self._streams.fields
        return int((np.maximum(fields[HEARD], since) + fields[PATIENCE]).min(where=fields[IDLE] == 0, initial=FOREVER))

    def surplus(self) -> Ints:
        """For each line's place, how many more readings wait than would if its streams ran abreast."""
        count = self.lines.fields.shape[1]
        streams = np.bincount(self._streams.fields[LINE] - FREE, minlength=count + 1)[1:]
        return np.maximum(self._pending.counts(count) - streams * (self._timing.lateness // self._timing.period + 3), 0)

    def stalled(self) -> dict[str, int]:
        """Lines whose messages have closed no step for longer than a stream is awaited, and until when that counts."""
        since, last = self.lines.fields[[WAITING_SINCE, LAST_MESSAGE]]
        lines = self.lines.at((since > NEVER) & (last - np.maximum(since, 0) > self._longest_wait))
        return {line.name: int(last[line.place]) + self._longest_wait for line in lines}

    def idle_lines(self, most_steps: int) -> list[tuple[str, int]]:
        """Those with fewer steps than this whose streams are all idle, with when they last sent, the earliest first."""
        fields = self._streams.fields
        awaited = np.isin(np.arange(self.lines.fields.shape[1]), fields[LINE, fields[IDLE] == 0])
        places = np.flatnonzero(~awaited & (self.lines.fields[STEPS] < most_steps)).tolist()
        lines = filter(None, map(self.lines.by_place.get, places))
        return sorted(
            ((line.name, max(each.heard for each in line.streams)) for line in lines), key=lambda each: each[1]
        )

    def remove(self, name: str) -> None:
        if line := self.lines.by_name.get(name):
            self._pending.drop(line.place)
            self._confirming.discard(line.place)
            self.lines.remove(line)

    def state(self) -> tuple[AlignerHeader, Arrays]:
        """A copy, which `stored_lines` takes apart for `load`."""
        confirming = (stream for place in self._confirming for stream in self.lines.by_place[place].streams)
        header = AlignerHeader(
            names=self._grid.names,
            period=self._timing.period,
            lines={name: line.place for name, line in self.lines.by_name.items()},
            routes=list(self._streams.routes),
            unconfirmed={stream.place: list(stream.unconfirmed) for stream in confirming if stream.unconfirmed},
        )
        heads, cells = self._pending.arrays()
        streams = {"streams": self._streams.fields[: TO_REPORT + 1].copy(), "held": self._streams.held.copy()}
        return header, {"lines": self.lines.fields.copy(), "heads": heads, "cells": cells} | streams

    def load(self, name: str, stored: StoredAlignment, now: int) -> None:
        line, timing = self.lines.add(name), self._timing
        stored = stored if stored.names == self._grid.names else stored.renamed(self._grid.names)
        self.lines.fields[:, line.place] = stored.fields
        if (closed := stored.fields[CLOSED]) > NEVER:  # the period may have changed
            self.lines.fields[CLOSED, line.place] = timing.start_of(nearest_step(closed - 1, timing.period) + 1)
        for own in stored.streams:
            stream = self.lines.add_stream(line, own.route, now)
            self._streams.fields[HEARD : TO_REPORT + 1, stream.place], stream.unconfirmed = own.fields, own.unconfirmed
            if own.held is not None and stream.stage in self._grid.any_held:
                width = min(own.held.shape[1], self._streams.held.shape[2])
                self._streams.held[stream.place, :, :width] = own.held[:, :width]
        for (rank, stage), run in groupby(stored.readings(), lambda reading: reading[1:3]):
            times, _, _, values = zip(*run, strict=True)
            start = self._grid.parts[stage].start
            self._pending.append(np.array(line.place), np.array(times), np.array(values), rank, start)
        self.lines.expect_missing_stages(line, now)
        self._refresh(line)

    def _add_irregular(self, block: ReadingBlock, now: int) -> list[Reject]:
        lines = self.lines
        if (line := lines.by_name.get(block.line)) is None:
            lines.expect_missing_stages(line := lines.add(block.line), now)
        self._note_messages(np.array([line.place]), now)
        idle = [stream.idle for stream in line.streams]
        known = lines.stream(line, block[1:4])
        stream = known or lines.add_stream(line, block[1:4], now)
        (gate := self._gate(line, stream, now)).admit(block)
        if any(idle) or any(reject.kind != "late" for reject in gate.rejects):
            self.by_the_clock.add(line.name)
        if not known and sum(reject.count for reject in gate.rejects) == len(block.times):
            lines.remove_stream(line, stream)  # a stray reading makes no stream to wait for
        else:
            if not known and (unseen := lines.stream(line, (block.stage, "", UNSEEN))):
                lines.remove_stream(line, unseen)
            if all(idle) and not stream.idle:  # the line is back, and its other stages may be about to follow
                for other in line.streams:
                    other.idle, other.heard = False, now
        self._refresh(line)
        return gate.rejects

    def _note_messages(self, places: Ints, now: int) -> None:
        since, last = self.lines.fields[WAITING_SINCE], self.lines.fields[LAST_MESSAGE]
        since[places[(since[places] == NEVER) | (last[places] < now - self._longest_wait)]] = now
        last[places] = now

    def _set_idle(self, line: AlignedLine, stream: Stream) -> None:
        stream.idle = True
        self.by_the_clock.add(line.name)
        last = all(other.idle for other in line.streams if other.stage == stream.stage)
        stream.to_report = last and stream.stage not in self._grid.all_held
        if not last and not stream.unconfirmed:
            self.lines.remove_stream(line, stream)  # the stage goes on in another partition

    def _confirm_by_clock(self, line: AlignedLine, now: int) -> None:
        """With no stream left to confirm an unconfirmed stamp, believe those that tell about the right time."""
        margin = self._timing.jump + self._timing.silence
        for stream in line.streams:
            if timely := [row.time for row in stream.unconfirmed if abs(row.time - now) <= margin]:
                self._gate(line, stream, now).confirm_until(max(timely) + 1)

    def _gate(self, line: AlignedLine, stream: Stream, now: int) -> Gate:
        return Gate(line.name, stream, self._grid, self._pending, int(self.lines.fields[CLOSED, line.place]), now)

    def _refresh(self, line: AlignedLine) -> None:
        self.lines.refresh(line)
        if any(stream.unconfirmed for stream in line.streams):
            self._confirming.add(line.place)
        else:
            self._confirming.discard(line.place)
