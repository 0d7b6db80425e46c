"""Which of a stream's readings to admit. Those in order pass in bulk; each late or far-off one is looked at."""

from collections.abc import Callable

import msgspec
import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.core.compiled import inner, kernel
from stagewatch.charts.core.times import format_instant, nearest_step, roughly
from stagewatch.transforms.alignment.grid import NEVER, StepGrid, compiled_nearest_step, present
from stagewatch.transforms.alignment.held import carry, note_stamps, only_held
from stagewatch.transforms.alignment.pending import Pending
from stagewatch.transforms.alignment.stream import HEARD, LINE, REACHED, REGULAR, WATERMARK, Row, Stream, rank_of
from stagewatch.transforms.core.records import ReadingBlock, Reject

_DAY = 86_400_000
_WITNESSES = 2  # so that no single stamp can refute a good one
_MOST_UNCONFIRMED = 10_000
_Limits = tuple[int, int, int, int, int]  # `Timing.limits`


class Gate:
    """Admits one stream's readings to `pending`, or adds them to `rejects`.

    `closed` is the instant before which the line's steps are closed, and `now` is the wall clock.
    """

    def __init__(self, line: str, stream: Stream, grid: StepGrid, pending: Pending, closed: int, now: int) -> None:
        self.stream, self._line, self._pending, self._closed, self._now = stream, line, pending, closed, now
        self._timing, self._start = grid.timing, grid.parts[stream.stage].start
        self._on_change = grid.on_change[stream.stage]
        self._any_held, self._all_held = stream.stage in grid.any_held, stream.stage in grid.all_held
        self.rejects: list[Reject] = []

    def admit(self, block: ReadingBlock) -> None:
        stream, rejects = self.stream, self.rejects
        offsets, times, values = block.offsets, block.times, block.values
        while len(times):
            run = 0
            if not stream.unconfirmed:
                run, reached = _regular_run(
                    times, stream.reached, self._closed, present(self._now), self._timing.limits
                )
                self._reach(reached)
                self._append(times[:run], values[:run])
                if run == len(times):
                    return
            row = Row(int(times[run]), int(offsets[run]), values[run].tobytes())
            end = run + max(1, self._late_run(times[run:]))
            self._offer(row)
            if end > run + 1:  # a backfill costs one record, and no Python for each reading
                last = {"last_offset": int(offsets[end - 1]), "last_time": format_instant(int(times[end - 1]))}
                rejects[-1] = msgspec.structs.replace(rejects[-1], count=end - run, **last)
            offsets, times, values = offsets[end:], times[end:], values[end:]

    def confirm_until(self, until: int) -> None:
        """Take the unconfirmed readings up to an instant that the line has reached without this stream."""
        stream = self.stream
        for row in stream.unconfirmed:
            if row.time < until:
                self._keep(row)
                stream.reached = max(stream.reached, row.time)
        stream.unconfirmed = [row for row in stream.unconfirmed if row.time >= until]

    def finish(self) -> None:
        """No more readings will come, so believe those that none has refuted."""
        while self.stream.unconfirmed:
            self._believe(next(iter(self._witnesses()), self.stream.unconfirmed[0]))
        self.stream.idle = True

    def _offer(self, row: Row) -> None:
        stream = self.stream
        if stream.idle and self._closed <= row.time < stream.reached - self._timing.jump:
            stream.reached = row.time - 1  # its clock had leapt ahead, and has been set right
        if problem := self._problem(row.time):
            if problem[0] != "late" or not self._carry_forward(row):
                self.rejects.append(self._reject(row, *problem))
        elif not stream.unconfirmed and not self._leaps(row.time):
            self._trust(row)
        elif len(stream.unconfirmed) >= _MOST_UNCONFIRMED:
            self.rejects.append(
                self._reject(row, "far_off", "too many readings repeat a stamp that none has confirmed")
            )
        else:
            if not stream.unconfirmed or row.time > stream.unconfirmed[-1].time:
                stream.heard = self._now
            stream.unconfirmed.append(row)
            self._decide()

    def _late_run(self, times: Ints) -> int:
        """How many of the first readings are plainly late."""
        stream, timing = self.stream, self._timing
        if self._any_held:
            return 0
        own = NEVER if stream.idle else timing.start_of(timing.open_step(stream.reached))
        return _run_before(times, max(self._closed, own))

    def _leaps(self, time: int) -> bool:
        timing, reached = self._timing, self.stream.reached
        return time > reached + timing.jump or time > max(reached, present(self._now)) + timing.skew

    def _problem(self, time: int) -> tuple[str, str] | None:
        timing, reached = self._timing, self.stream.reached
        if time > present(self._now) + timing.ahead:
            lead = roughly(time - self._now)
            return "far_off", f"its stamp is {lead} ahead of this machine's clock, more than `alignment.max_ahead`"
        if nearest_step(time, timing.period) < timing.open_step(reached):
            return "late", f"its stream had reached {format_instant(reached)}, {roughly(reached - time)} further"
        if time < self._closed and not (
            self._all_held and time > reached
        ):  # a held value still counts from the next step on
            return "late", "its step had been closed without this stream, which was no longer awaited or not yet known"
        return None

    def _decide(self) -> None:
        """Decide on the first unconfirmed reading, once enough other steps have followed it."""
        stream, timing = self.stream, self._timing
        if not (rows := self._witnesses()):
            return
        if rows[0].time > present(self._now) + timing.skew:
            self._decide_future(rows)
            return
        suspect, *followers = rows
        step = nearest_step(suspect.time, timing.period)
        witnesses = {nearest_step(row.time, timing.period): row.time for row in followers}
        witnesses.pop(step, None)
        if len(witnesses) < _WITNESSES:
            return
        ahead, behind = suspect.time - max(witnesses.values()), min(witnesses.values()) - suspect.time
        if ahead > timing.jump:
            reason = f"its stamp is {roughly(ahead)} ahead of the readings that followed it"
        elif stream.reached == NEVER and not self._all_held and behind > max(_DAY, timing.jump):
            reason = f"its stamp is {roughly(behind)} before the readings that followed it"
        else:
            self._believe(suspect)
            return
        self._refute(lambda time: nearest_step(time, timing.period) == step, reason)

    def _decide_future(self, rows: list[Row]) -> None:
        """A clock that is fast is believed once it has stayed so: steps closed by mistake cannot be opened again."""
        suspect, skew = rows[0], self._timing.skew
        since = max(row.time for row in rows[-_WITNESSES:])
        if since < suspect.time - skew:
            reason = f"its stamp is {roughly(suspect.time - since)} ahead of the readings that followed it"
            self._refute(lambda time: time > since + skew, reason)
        elif rows[-1].time > suspect.time + skew or len(rows) >= _MOST_UNCONFIRMED:
            self._believe(suspect)

    def _refute(self, wrong: Callable[[int], bool], reason: str) -> None:
        """Reject the unconfirmed readings whose stamps are wrong, and offer the others again."""
        rows, self.stream.unconfirmed = self.stream.unconfirmed, []
        self.rejects += [self._reject(row, "far_off", reason) for row in rows if wrong(row.time)]
        for row in rows:
            if not wrong(row.time):
                self._offer(row)

    def _witnesses(self) -> list[Row]:
        """The unconfirmed readings that tell the time. A stream opens with held values of any age, which do not."""
        rows = self.stream.unconfirmed
        if self.stream.reached > NEVER or not self._any_held:
            return rows
        if self._all_held:
            return [row for row in rows if row.time >= rows[0].time - self._timing.jump]
        return [row for row in rows if not only_held(self._on_change, np.frombuffer(row.cells))]

    def _believe(self, suspect: Row) -> None:
        """Trust an unconfirmed reading and those that led up to it, and offer the others again."""
        rows, self.stream.unconfirmed = self.stream.unconfirmed, []
        place = rows.index(suspect)
        others = []
        for row in rows[: place + 1]:
            if suspect.time - self._timing.jump <= row.time <= suspect.time:
                self._trust(row)
            else:
                others.append(row)
        for row in others + rows[place + 1 :]:
            self._offer(row)

    def _carry_forward(self, row: Row) -> bool:
        """Let a late reading's held values count from the first open step. Returns whether that was all of it."""
        if not self._any_held:
            return False
        values = np.frombuffer(row.cells)
        first_open = max(self._closed, self._timing.start_of(self._timing.open_step(self.stream.reached)))
        times, carried = carry(self._on_change, self.stream.table.held[self.stream.place], row.time, values, first_open)
        self._wait(times, carried)
        return 0 < len(times) == np.count_nonzero(~np.isnan(values))

    def _trust(self, row: Row) -> None:
        if self.stream.first == NEVER or self.stream.idle:
            self.stream.first = row.time
        self._keep(row)
        self._reach(row.time)

    def _keep(self, row: Row) -> None:
        values = np.frombuffer(row.cells)[None].copy()
        self._append(np.array([row.time], np.int64), values)

    def _append(self, times: Ints, values: Floats) -> None:
        self._wait(times, values)
        if self._any_held:
            note_stamps(self.stream.table.held, np.full(len(times), self.stream.place), times, values)

    def _wait(self, times: Ints, values: Floats) -> None:
        if len(times):
            self._pending.append(np.array(self.stream.line), times, values, rank_of(self.stream.route), self._start)

    def _reach(self, time: int) -> None:
        stream = self.stream
        if time > stream.reached:
            stream.reached, stream.heard, stream.idle = time, self._now, False

    def _reject(self, row: Row, kind: str, reason: str) -> Reject:
        stage, topic, partition = self.stream.route
        return Reject(
            kind=kind,
            reason=f"a reading of {stage or 'the inputs'} is {kind.replace('_', ' ')}: {reason}",
            topic=topic or None,
            partition=partition,
            offset=row.offset,
            line=self._line,
            time=format_instant(row.time),
        )


@inner
def _is_regular(time: int, reached: int, closed: int, now: int, limits: _Limits) -> bool:
    """Neither late nor far off."""
    period, lateness, jump, skew, ahead = limits
    late = compiled_nearest_step(time, period) < compiled_nearest_step(reached - lateness, period)
    return not late and closed <= time <= min(reached + jump, max(reached, now) + skew, now + ahead)


@kernel
def admit_regular(
    fields: Ints, closed: Ints, places: Ints, times: Ints, now: int, latest: int, limits: _Limits
) -> Flags:
    """Move the streams at `places` on. A stream's readings from its first irregular one on are left for its `Gate`."""
    admitted = np.zeros(len(times), np.bool_)
    for row, place in enumerate(places):
        if place >= 0 and fields[REGULAR, place]:
            time, reached = times[row], fields[REACHED, place]
            admitted[row] = _is_regular(time, reached, closed[fields[LINE, place]], latest, limits)
            if not admitted[row]:
                fields[REGULAR, place] = 0
            elif time > reached:
                fields[REACHED, place], fields[WATERMARK, place], fields[HEARD, place] = time, time, now
    return admitted


@kernel
def _regular_run(times: Ints, reached: int, closed: int, now: int, limits: _Limits) -> tuple[int, int]:
    """How many of the first readings are regular, and `reached` after them."""
    for row, time in enumerate(times):
        if not _is_regular(time, reached, closed, now, limits):
            return row, reached
        reached = max(reached, time)
    return len(times), reached


@kernel
def _run_before(times: Ints, limit: int) -> int:
    for row, time in enumerate(times):
        if time >= limit:
            return row
    return len(times)
