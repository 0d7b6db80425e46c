"""An engine's lines: how they come and go, and what commands do to them."""

import logging
from collections.abc import Iterable, Sequence

from stagewatch.charts.core.alarms import Alarm, Reason
from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.core.times import format_instant, parse_instant
from stagewatch.transforms.alignment.aligner import Aligner
from stagewatch.transforms.alignment.grid import present
from stagewatch.transforms.alignment.lines import CLOSED
from stagewatch.transforms.core.commands import LESSONS, Command
from stagewatch.transforms.core.records import ReadingBlock
from stagewatch.transforms.core.status import Receipt
from stagewatch.transforms.engine.context import Context, serves_any_line
from stagewatch.transforms.engine.episodes import EpisodeBook
from stagewatch.transforms.engine.levels import FleetLevels
from stagewatch.transforms.engine.monitors import Monitors
from stagewatch.transforms.engine.outputs import EngineOutput
from stagewatch.transforms.engine.pauses import PauseBook
from stagewatch.transforms.engine.refusals import UNKNOWN_LINE, refuse
from stagewatch.transforms.engine.snapshot import StoredEngine

log = logging.getLogger(__name__)
STRAY_STEPS = 100  # a line that the model does not name may be a slip until it has had this many steps
_LAPSE_SILENCES = 10  # times `max_silence`
_MOST_REFUSED = 20


class Lines:
    """refused: the latest lines whose readings were rejected, with why and when."""

    def __init__(self, context: Context) -> None:
        self.aligner, self.monitors = Aligner(context.grid), Monitors(context)
        self.episodes, self.pauses, self.levels = EpisodeBook(), PauseBook(), FleetLevels()
        self.refused: dict[str, tuple[str, int]] = {}
        self._no_strays_at: int | None = None

    @property
    def context(self) -> Context:
        return self.monitors.context

    @context.setter
    def context(self, context: Context) -> None:
        self.monitors.context = self.monitors.plotter.context = context

    def publish(self, alarms: Sequence[Alarm], out: EngineOutput) -> None:
        """Every record leaves through here, so that the published state always agrees with the records."""
        self.episodes.note(alarms)
        out.alarms += alarms
        for alarm in alarms if self.context.plots else ():
            self.monitors.plotter.clip(alarm)

    def next_steps(self) -> dict[str, int | None]:
        """The instant of each line's next step, if it has had one."""
        return {line: self._next_step(line) for line in self.monitors}

    def add(self, line: str, out: EngineOutput) -> None:
        if line not in self.monitors:
            self.monitors.add(line)
            for pause in self.pauses:
                if pause.line in (None, line):
                    out.receipts.append(receipt := self.receipt(pause, line))
                    self.carry_out(receipt, 0, out)

    def accept(self, block: ReadingBlock, now: int, out: EngineOutput) -> bool:
        """Whether to align these readings, which are a new line's or irregular."""
        line, context = block.line, self.context
        if known := self.aligner.lines.by_name.get(line):
            latest = present(now) + context.grid.timing.ahead
            if self.aligner.lines.fields[CLOSED, known.place] > latest >= block.times[-1]:
                log.warning("the line %s had closed steps that lie in the future, and starts anew", line)
                self._drop(line, now, "stopped", "Its times came from a wrong clock", out, keep_pauses=True)
        elif not context.model.serves(line) or not self._make_room(now, out):
            full = f"the job already has {context.alignment.max_lines:,} lines, which is `alignment.max_lines`"
            (reject,) = (
                refuse([block], "too_many_lines", full)
                if context.model.serves(line)
                else refuse([block], *UNKNOWN_LINE)
            )
            out.rejects.append(reject)
            out.readings -= len(block.times)
            if line in self.refused or len(self.refused) < _MOST_REFUSED:
                self.refused[line] = reject.reason, now
            return False
        elif line != DEFAULT_LINE:
            self.drop_placeholder(now, out)
        self.refused.pop(line, None)
        self.add(line, out)
        return True

    def load(self, stored: StoredEngine, now: int, out: EngineOutput) -> None:
        self.episodes, self.pauses = stored.header.episodes, PauseBook(stored.header.pauses)
        grid, same_model = self.context.grid, stored.header.models.in_force == self.context.model.id
        for line, monitor in stored.monitors.items():
            alignment = stored.alignments.get(line)
            if alignment and (alignment.names, alignment.period) != (grid.names, grid.timing.period):
                monitor = monitor._replace(steps=[])  # of no use once the plant's columns or period have changed
            self.publish(self.monitors.load(line, monitor), out)
            if alignment:
                self.aligner.load(line, alignment, now)
            if not same_model:
                self._after_new_model(line, now, out)

    def receipt(self, command: Command, line: str) -> Receipt:
        """For a command that is about to be carried out."""
        step = self._next_step(line)
        until = self.pauses.until(line, command.sensor) if command.action in ("pause", "resume") else None
        effective = None if step is None else format_instant(step)
        return Receipt(command=command, outcome="applied", line=line, effective=effective, paused_until=until)

    def carry_out(self, receipt: Receipt, now: int, out: EngineOutput) -> None:
        """A backtest has the same receipts, and so does the same. Raises `InputError` for what cannot be done."""
        command, line = receipt.command, str(receipt.line)
        out.unrepeatable.add(line)
        if command.action == "promote":
            self.publish(self.monitors.adopt(line), out)
            self._after_new_model(line, now, out)
        elif command.action == "retire":
            self._drop(line, now, "stopped", "The line was retired", out)
        elif command.action in LESSONS:
            self.monitors.edit(line).namer.catalogue = self.context.catalogue
        elif command.action == "accept":
            self.publish(self.monitors.edit(line).accept(str(command.episode)), out)
        elif command.action == "undo":
            self.publish(self.monitors.edit(line).undo(str(command.episode)), out)
            self.episodes.undone(line, str(command.episode))
        else:
            self._pause(line, command.sensor, receipt.paused_until or command.until, now, out)

    def report_unheard(self, line: str, now: int, out: EngineOutput) -> None:
        context, book = self.context, self.episodes
        paused = (until := self.pauses.until(line, None)) and parse_instant(until) > now
        if line not in book.unheard and self.monitors.last_step(line) is None and not paused:
            self.publish([book.raise_unheard(context.model, line, now - context.grid.timing.silence, now)], out)
            out.unrepeatable.add(line)

    def note_heard(self, lines: Iterable[str], now: int, out: EngineOutput) -> None:
        for line in self.episodes.unheard.keys() & lines if self.episodes.unheard else ():
            self.publish(self.episodes.clear_unheard(line, now, "normal", "Readings have arrived"), out)
            out.unrepeatable.add(line)

    def drop_placeholder(self, now: int, out: EngineOutput) -> None:
        """A model for any line names none, so the default line stands for the plant until some line has sent."""
        if DEFAULT_LINE in self.monitors and DEFAULT_LINE not in self.aligner and serves_any_line(self.context.model):
            self._drop(DEFAULT_LINE, now, "normal", "Readings have arrived", out)

    def drop_lapsed(self, now: int, out: EngineOutput) -> None:
        for line, heard in self._strays():
            if now - heard >= _LAPSE_SILENCES * self.context.grid.timing.silence:
                self._lapse(line, now, out)

    def _strays(self) -> list[tuple[str, int]]:
        """Lines that sent only briefly and are silent, with when they last sent, the earliest first."""
        if not serves_any_line(self.context.model):
            return []
        paused = {pause.line for pause in self.pauses}
        return [each for each in self.aligner.idle_lines(STRAY_STEPS) if each[0] not in paused]

    def _lapse(self, line: str, now: int, out: EngineOutput) -> None:
        log.info("the line %s has lapsed: it sent only briefly, and is silent", line)
        self._drop(line, now, "stopped", "The line sent only briefly, and its name has lapsed", out)

    def _make_room(self, now: int, out: EngineOutput) -> bool:
        if len(self.aligner.lines.by_name) < self.context.alignment.max_lines:
            return True
        if self._no_strays_at != now and (strays := self._strays()):
            self._lapse(strays[0][0], now, out)
            return True
        self._no_strays_at = now  # so that a flood of names costs one search
        return False

    def _pause(self, line: str, sensor: str | None, until: str | None, now: int, out: EngineOutput) -> None:
        past = self.monitors.last_step(line) or 0
        step = -(-parse_instant(until) // self.context.period) if until else past
        self.publish(self.monitors.edit(line).pause(step, sensor), out)
        if until and sensor is None:
            self.publish(self.episodes.clear_unheard(line, now, "paused", "The line is paused"), out)

    def _after_new_model(self, line: str, now: int, out: EngineOutput) -> None:
        self.episodes.accepted.pop(line, None)
        if line not in self.monitors:
            log.warning("the line %s is dropped: the new model has none for it", line)
            self._drop(line, now, "new_model", "The model was replaced", out)

    def _drop(
        self, line: str, now: int, reason: Reason, why: str, out: EngineOutput, keep_pauses: bool = False
    ) -> None:
        step = self._next_step(line) if line in self.monitors else None
        self.publish(self.episodes.clear_line(line, now // 1000 * 1000 if step is None else step, reason, why), out)
        self.aligner.remove(line)
        self.monitors.remove(line)
        if not keep_pauses:
            self.pauses.forget(line)
        out.unrepeatable.add(line)

    def _next_step(self, line: str) -> int | None:
        last = self.monitors.last_step(line)
        return None if last is None else (last + 1) * self.context.period
