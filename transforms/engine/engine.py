"""The engine. A reading goes from `process` to the aligner, its closed step to the monitor, and any alarm out."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import msgspec
import numpy as np

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.packing import nest
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.alignment.aligner import ClosedSteps
from stagewatch.transforms.alignment.grid import FOREVER, NEVER
from stagewatch.transforms.alignment.stream import UNSEEN, source_of
from stagewatch.transforms.core.commands import LESSONS
from stagewatch.transforms.core.runs import as_runs
from stagewatch.transforms.core.state import Counters
from stagewatch.transforms.core.status import Receipt
from stagewatch.transforms.engine.context import Context, ModelChoice
from stagewatch.transforms.engine.inputs import Hold, LineCheck, Order, ReadingBatch, Tick
from stagewatch.transforms.engine.journal import JournalEntry
from stagewatch.transforms.engine.lines import Lines
from stagewatch.transforms.engine.outputs import Backlog, EngineOutput, scores_of
from stagewatch.transforms.engine.refusals import refuse_steps
from stagewatch.transforms.engine.sequence import Sequencer
from stagewatch.transforms.engine.snapshot import EngineHeader, Head, Snapshot, StoredEngine
from stagewatch.transforms.engine.summary import EngineSummary, summarise

log = logging.getLogger(__name__)
MOST_WAITING, MOST_WAITING_BYTES = 1_000_000, 256 << 20  # readings that wait for slower streams; the larger counts


class Engine:
    """The lines under one key: all of an embedded job, a group on a cluster, or one line of a backtest.

    Its course follows from its state, its inputs and their `now`, which is the wall clock in milliseconds.
    `sequencer`, `hold` and the `unreported` counts are its host's, and are stored with it.
    """

    def __init__(self, context: Context) -> None:
        self._lines = lines = Lines(context)
        self._aligner, self._monitors = lines.aligner, lines.monitors
        self._models = ModelChoice(context.model.id, context.model.id)
        self._most_waiting = max(MOST_WAITING, MOST_WAITING_BYTES // context.grid.reading_bytes)
        self.sequencer = Sequencer()
        self.hold: Hold | None = None
        self.unreported: Counters | None = None

    def process(self, batch: ReadingBatch, now: int) -> EngineOutput:
        out = EngineOutput(readings=sum(len(table.times) for table in batch.tables))
        accept = partial(self._lines.accept, now=now, out=out)
        for table in batch.tables:
            rejects = self._aligner.add(table, now, accept)
            out.rejects += rejects
        out.rejects = as_runs(out.rejects)
        return self._close(now, batch.watermark, out)

    def monitor(self, steps: Steps, now: int) -> EngineOutput:
        """Steps that need no alignment, such as an archive's."""
        lines, out = self._lines, EngineOutput(readings=len(steps.steps))
        replayed = lines.context.replayed
        if not lines.context.model.serves(steps.line):
            return EngineOutput(rejects=refuse_steps(steps, lines.context.period))
        lines.add(steps.line, out)
        parts = replayed.interleaved(steps, self._monitors.last_step(steps.line)) if replayed else [([], steps)]
        for receipts, part in parts:
            before = len(out.alarms)
            for receipt in receipts:
                self._replay(receipt, out)
            result = self._monitors.update_one(part)
            lines.publish(result.alarms, out)
            # A backtest reads its records from the results, so those of commands travel with the steps after them.
            out.scores.append(
                scores_of(part.line, result._replace(alarms=out.alarms[before:]), lines.context.promoted_charts)
            )
        return out

    def tick(self, tick: Tick) -> EngineOutput:
        """Stop waiting for the streams that have been quiet for too long, and close the steps that waited for them."""
        looked_at = self._aligner.mark_idle(tick.clock)
        out = self._close(tick.clock.now, tick.watermark, EngineOutput())
        for line in looked_at:
            if all(stream.idle and stream.reached == NEVER for stream in line.streams):
                self._lines.report_unheard(line.name, tick.clock.now, out)
        return out

    def due(self, since: int) -> int:
        """When, by the wall clock, a tick may next change something."""
        return self._aligner.due(since)

    def check_lines(self, check: LineCheck, now: int) -> EngineOutput:
        lines, out = self._lines, EngineOutput()
        if check.heard:
            lines.drop_placeholder(now, out)
        for line in filter(lines.context.model.serves, check.overdue):
            if line not in self._aligner:
                lines.add(line, out)
                lines.report_unheard(line, now, out)
        if check.busy:
            lines.drop_lapsed(now, out)
        lines.pauses.drop_ended(lines.next_steps() if any(lines.pauses) else {}, now)
        return out

    def command(self, order: Order, now: int) -> EngineOutput:
        """Carry a command out from each line's next step on, with a receipt for each line."""
        lines, out, command = self._lines, EngineOutput(), order.command
        if command.action == "plot":
            self._monitors.plotter.ask_for(str(command.line), now)
            return out
        if command.line is not None and command.line not in self._monitors:
            reason = f"the job has no line {command.line}"
            return EngineOutput(
                receipts=[Receipt(command=command, outcome="refused", line=command.line, reason=reason)]
            )
        if command.action in ("pause", "resume"):
            lines.pauses.take(command)
        if order.model:
            self._promote(order.model)
        if command.action in LESSONS:
            lines.context = lines.context.taught(command)
        if command.example:  # the job's own receipt has the signatures, which a fleet's would repeat
            command = msgspec.structs.replace(command, example=msgspec.structs.replace(command.example, signatures=()))
        for line in list(self._monitors) if command.line is None else [command.line]:
            receipt = lines.receipt(command, line)
            try:
                lines.carry_out(receipt, now, out)
            except InputError as error:
                receipt = Receipt(command=command, outcome="refused", line=line, reason=str(error))
            out.receipts.append(receipt)
        return out

    def summarise(self, now: int) -> EngineSummary:
        """What is open, paused and not watched; and the readings to plot, which each summary has only once."""
        return summarise(self._lines, now)

    def snapshot(self, whole: bool = False) -> Snapshot:
        """Unless it is `whole`, it may build on the snapshots before it."""
        return Snapshot(self.head(), self._monitors.next_entry(whole, in_turns=True))

    def journal_entry(self, whole: bool) -> JournalEntry:
        """For a host that stores the `head` apart, and cannot delete single entries."""
        return self._monitors.next_entry(whole, in_turns=False)

    def head(self) -> Head:
        lines, (sequence, waiting) = self._lines, self.sequencer.state()
        aligner, arrays = self._aligner.state() if self._aligner.lines.by_name else (None, {})
        header = EngineHeader(
            self._models, list(self._monitors), lines.episodes, list(lines.pauses), aligner, sequence, self.hold
        )
        header.known, header.unreported = lines.context.catalogue.faults, self.unreported
        return Head(msgspec.Raw(msgspec.json.encode(header)), nest("aligner", arrays) | nest("sequence", waiting))

    def to_bytes(self) -> bytes:
        """The whole state. Unlike a snapshot, it leaves the journal as it is."""
        return self.head().to_bytes(self._monitors.states())

    @classmethod
    def restore(
        cls, context: Context, stored: StoredEngine, now: int, promoted: Callable[[str], PlantModel] | None = None
    ) -> tuple["Engine", EngineOutput]:
        """Also gives the records that clear what was open under another model.

        `promoted` finds a model by its id. Without it, the context's model is the one in force.
        """
        self, out, header = cls(context), EngineOutput(), stored.header
        models = header.models.started_with(context.model.id)
        if promoted and models.in_force != context.model.id:
            self._lines.context = context.with_model(promoted(models.in_force))
        if promoted:
            self._models = models
        self._lines.context = self._lines.context.knowing(header.known)
        self.sequencer, self.hold, self.unreported = stored.sequencer, header.hold, header.unreported
        self._lines.load(stored, now, out)
        return self, out

    def _promote(self, model: PlantModel) -> None:
        self._lines.context, self._models = self._lines.context.with_model(model), self._models.promoting(model.id)

    def _replay(self, receipt: Receipt, out: EngineOutput) -> None:
        replayed = self._lines.context.replayed
        if replayed and receipt.command.model:
            self._promote(replayed.models[receipt.command.model])
        if receipt.command.action in LESSONS:
            self._lines.context = self._lines.context.taught(receipt.command)
        with suppress(InputError):  # with other data or another model, the episode may not be there
            self._lines.carry_out(receipt, 0, out)
        self._lines.add(str(receipt.line), out)  # a line that was retired has come back

    def _close(self, now: int, watermark: int, out: EngineOutput) -> EngineOutput:
        aligner = self._aligner
        self._monitor(aligner.close(now, watermark), now, out)
        while (surplus := aligner.surplus()).sum() > self._most_waiting:  # no pause of a partition has helped
            line = aligner.lines.by_place[int(surplus.argmax())]
            log.warning("too many readings wait, so the line %s goes on without its slowest stream", line.name)
            if min(stream.watermark for stream in line.streams) <= watermark:
                aligner.skip_slowest_stream(line.name)
            aligner.by_the_clock.add(line.name)
            self._monitor(aligner.close(now, only=line.name), now, out)
            watermark = FOREVER
        for name, stages in aligner.fallen_silent().items():
            self._lines.publish(self._monitors.edit(name).pass_over(stages), out)
        for line in aligner.lines.at(np.flatnonzero(surplus)):
            slowest = min(line.streams, key=lambda stream: stream.watermark)
            sources = tuple(each.route[1:] for each in line.streams if not each.idle and each.route[2] != UNSEEN)
            out.backlogs.append(Backlog(int(surplus[line.place]), source_of(slowest.route), sources, slowest.watermark))
        alarmed = (aligner.lines.by_name.get(name) for name in {alarm.line for alarm in out.alarms})
        out.unrepeatable |= {line.name for line in alarmed if line and any(each.idle for each in line.streams)}
        out.unrepeatable, aligner.by_the_clock = out.unrepeatable | aligner.by_the_clock, set()
        return out

    def _monitor(self, closed: ClosedSteps, now: int, out: EngineOutput) -> None:
        if closed.lines:
            self._lines.note_heard(closed.lines, now, out)
            alarms, scores = self._monitors.update(closed)
            self._lines.publish(alarms, out)
            out.scores.append(scores)
