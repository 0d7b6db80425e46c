"""The stateful step, which hosts an engine for each key on every runner."""

import secrets
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import msgspec
from apache_beam.metrics import Metrics
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.packing import kind_of
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.alignment.aligner import Clock
from stagewatch.transforms.alignment.grid import FOREVER, NEVER
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.records import ReadingTable, Reject
from stagewatch.transforms.core.settings import Alignment
from stagewatch.transforms.core.state import Counters
from stagewatch.transforms.core.tables import unpack_tables
from stagewatch.transforms.engine import snapshot
from stagewatch.transforms.engine.context import Context
from stagewatch.transforms.engine.engine import Engine
from stagewatch.transforms.engine.inputs import Hold, LineCheck, Order, ReadingBatch, Tick
from stagewatch.transforms.engine.keys import GROUP_PREFIX, JOB_KEY
from stagewatch.transforms.engine.migration import old_blocks, read_old_key
from stagewatch.transforms.engine.outputs import EngineOutput
from stagewatch.transforms.engine.replayed import Replayed
from stagewatch.transforms.engine.sequence import Numbered
from stagewatch.transforms.graph.elements import HostedEngine, KeySummary, StateCoder, Summarise, TakeSnapshot

# The names of state and timers are stored in savepoints.
_STATE = ReadModifyWriteStateSpec("line", StateCoder())
_PROMOTED = ReadModifyWriteStateSpec("promoted", beam.coders.BytesCoder())
_JOURNAL = BagStateSpec("journal", beam.coders.BytesCoder())
_VERSION = ReadModifyWriteStateSpec("version", beam.coders.StrUtf8Coder())
_IDLE = TimerSpec("idle", beam.TimeDomain.REAL_TIME)
_NAMESPACE = "stagewatch"
_STARTED = wall_clock()  # no stream is silent for the time before this worker was there to hear it
_JOURNAL_ENTRIES, _JOURNAL_BYTES = 200, 4 << 20


def monitor_step(streaming: bool) -> type["_Monitor"]:
    return _MonitorWithTimer if streaming else _Monitor


_Input = Steps | ReadingBatch | Tick | Order | LineCheck | Hold | Numbered


def _call(engine: Engine, item: _Input, now: int) -> Iterator[EngineOutput]:
    match item:
        case Steps():
            yield engine.monitor(item, now)
        case ReadingBatch():
            yield engine.process(item, now)
        case Tick():
            yield engine.tick(item)
        case Order():
            yield engine.command(item, now)
        case LineCheck():
            yield engine.check_lines(item, now)
        case Hold():
            engine.hold = item
        case Numbered():  # after a shuffle, each block in its turn
            for due in engine.sequencer.admit(item):
                if isinstance(due, Steps):
                    yield engine.monitor(due, now)
                else:
                    tables = unpack_tables(due) if isinstance(due, bytes) else list(map(ReadingTable.of, due))
                    yield engine.process(ReadingBatch(tables), now)
        case _:
            raise TypeError(f"MonitorPlant takes rows or blocks, not {type(item).__name__}")


class _Monitor(beam.DoFn):
    """The runner encodes each key's engine when a bundle ends."""

    def __init__(self, model: PlantModel, alignment: Alignment, evidence: bool, replayed: Replayed | None) -> None:
        self._model, self._alignment, self._evidence, self._replayed = model, alignment, evidence, replayed
        self._readings = Metrics.counter(_NAMESPACE, "readings")
        self._rejects = Metrics.counter(_NAMESPACE, "rejects")
        self._alarms = Metrics.counter(_NAMESPACE, "alarms")

    def setup(self) -> None:
        self._of_a_line = Context(self._model, self._alignment, self._evidence, self._replayed)
        self._of_many = Context(self._model, self._alignment, plots=True)
        self._last_opened: tuple[bytes, PlantModel] | None = None

    def process(self, element: Any, state: Any = beam.DoFn.StateParam(_STATE)) -> Iterable[Any]:  # noqa: B008
        key, item = element
        if isinstance(item, Reject):
            return self._tagged([EngineOutput(rejects=[item])])
        hosted, outputs = self._open(key, state.read())
        if key == JOB_KEY:
            tagged = [TaggedOutput("control", self._answer(hosted, item))]
        else:
            tagged = self._tagged([*outputs, *_call(hosted.engine, item, wall_clock())])
        state.write(hosted)
        return tagged

    def _answer(self, hosted: HostedEngine, item: Any) -> Any:
        """The embedded job gets each call's result back whole."""
        now = wall_clock()
        match item:
            case Summarise():
                return hosted.engine.summarise(now)
            case TakeSnapshot():
                return hosted.engine.snapshot(item.whole)
            case snapshot.StoredEngine():
                hosted.engine, output = Engine.restore(self._of_many, item, now)
                return output
        return next(_call(hosted.engine, item, now))

    def _open(
        self, key: str, stored: HostedEngine | bytes | None, journal: Iterable[bytes] = (), promoted: Any = None
    ) -> tuple[HostedEngine, list[EngineOutput]]:
        of_many = key == JOB_KEY or key.startswith(GROUP_PREFIX)
        context = self._of_many if of_many else self._of_a_line
        if not isinstance(stored, bytes):
            return stored or HostedEngine(Engine(context), head_only=of_many), []

        def find(model_id: str) -> PlantModel:
            return self._replayed.models[model_id] if self._replayed else self._opened(promoted.read(), model_id)

        entries = sorted(journal, key=_place)  # a bag keeps no order
        if kind_of(stored) == snapshot.FORMAT[0]:
            entries = [msgspec.msgpack.decode(entry)[1] for entry in entries]
            engine, output = Engine.restore(context, snapshot.read_engine(key, stored, entries), wall_clock(), find)
        else:
            engine, output = Engine.restore(context, read_old_key(key, stored), wall_clock(), find)
            for block, now in old_blocks(key, entries):  # only under another model do these give an alarm
                output.alarms += [alarm for again in _call(engine, block, now) for alarm in again.alarms]
        return HostedEngine(engine, head_only=of_many), [output]

    def _opened(self, data: bytes, model_id: str) -> PlantModel:
        """Keys mostly share one file, so the last is kept."""
        last = self._last_opened
        if not last or last[1].id != model_id or last[0] != data:
            last = self._last_opened = data, PlantModel.from_bytes(data)
            last[1].id = model_id  # that of the whole file, of which this may be a part
        return last[1]

    def _tagged(self, outputs: Iterable[EngineOutput]) -> list[Any]:
        tagged: list[Any] = []
        for output in outputs:
            self._readings.inc(output.readings)
            self._alarms.inc(len(output.alarms))
            self._rejects.inc(sum(reject.count for reject in output.rejects))
            tagged += output.alarms
            for tag, items in (("scores", output.scores), ("rejects", output.rejects), ("control", output.receipts)):
                tagged += [TaggedOutput(tag, item) for item in items]
        return tagged


def _place(entry: bytes) -> int:
    return msgspec.msgpack.decode(entry, type=list[Any])[0]


class _Cells(msgspec.Struct):
    key: str
    state: Any
    promoted: Any
    journal: Any
    version: Any
    timer: Any


_in_memory: dict[str, HostedEngine] = {}  # a worker has several copies of the step, and any may get a key's next bundle


class _MonitorWithTimer(_Monitor):
    """On a cluster no source sees the backlog, so a timer on the wall clock finds the idle streams.

    A group's engine stays in the worker's memory, for as long as the stored version is the one that it wrote. The
    runner stores its head and its journal.
    """

    def process(
        self,
        element: Any,
        state: Any = beam.DoFn.StateParam(_STATE),  # noqa: B008
        promoted: Any = beam.DoFn.StateParam(_PROMOTED),  # noqa: B008
        journal: Any = beam.DoFn.StateParam(_JOURNAL),  # noqa: B008
        version: Any = beam.DoFn.StateParam(_VERSION),  # noqa: B008
        timer: Any = beam.DoFn.TimerParam(_IDLE),  # noqa: B008
    ) -> Iterable[Any]:
        key, item = element
        if isinstance(item, Reject):
            output, counters = EngineOutput(rejects=[item]), Counters()
            output.count(counters)
            return [*self._tagged([output]), TaggedOutput("control", counters)]
        cells = _Cells(key, state, promoted, journal, version, timer)
        hosted, outputs = self._take_out(cells)
        if isinstance(item, Order) and item.model_file:
            promoted.write(item.model_file)
            item = Order(item.command, self._opened(item.model_file, str(item.command.model)))
        outputs += _call(hosted.engine, item, wall_clock())
        return self._put_back(cells, hosted, outputs, asked=isinstance(item, LineCheck | Order))

    @on_timer(_IDLE)
    def idle(
        self,
        key: Any = beam.DoFn.KeyParam,
        state: Any = beam.DoFn.StateParam(_STATE),  # noqa: B008
        promoted: Any = beam.DoFn.StateParam(_PROMOTED),  # noqa: B008
        journal: Any = beam.DoFn.StateParam(_JOURNAL),  # noqa: B008
        version: Any = beam.DoFn.StateParam(_VERSION),  # noqa: B008
        timer: Any = beam.DoFn.TimerParam(_IDLE),  # noqa: B008
    ) -> Iterable[Any]:
        cells = _Cells(key, state, promoted, journal, version, timer)
        hosted, outputs = self._take_out(cells)
        engine = hosted.engine
        now = max(wall_clock(), engine.due(NEVER))  # the runner's clock fired the timer, and may be ahead of this one
        if engine.hold and engine.hold.until <= now:
            engine.hold = None
        if now < FOREVER:
            outputs.append(engine.tick(Tick(Clock(now, _STARTED, dict(engine.hold.drained) if engine.hold else {}))))
        return self._put_back(cells, hosted, outputs, asked=True, earliest=now + 1000 if engine.hold else NEVER)

    def _take_out(self, cells: _Cells) -> tuple[HostedEngine, list[EngineOutput]]:
        """It leaves the cache until it is put back, so that a bundle which fails half-way leaves nothing there."""
        hosted = _in_memory.pop(cells.key, None)
        if hosted and hosted.version == f"{self._model.id} {cells.version.read()}":
            return hosted, []
        journal = cells.journal.read() if cells.key.startswith(GROUP_PREFIX) else ()
        return self._open(cells.key, cells.state.read(), journal, cells.promoted)

    def _put_back(
        self, cells: _Cells, hosted: HostedEngine, outputs: list[EngineOutput], asked: bool, earliest: int = NEVER
    ) -> list[Any]:
        engine, tagged = hosted.engine, self._tagged(outputs)
        # Counts wait for a summary, since each element would cost the step that publishes them a bundle.
        engine.unreported = counters = engine.unreported or Counters()
        for output in outputs:
            output.count(counters)
        changed = any(output.alarms or output.receipts or output.unrepeatable for output in outputs)
        if asked or changed:
            summary = KeySummary(cells.key, engine.summarise(wall_clock()), changed)
            tagged = [TaggedOutput("control", counters), TaggedOutput("control", summary), *tagged]
            engine.unreported = None
        if hosted.head_only:
            self._add_to_journal(cells, hosted)
        cells.state.write(hosted)
        if (due := engine.due(_STARTED)) < FOREVER:
            cells.timer.set(Timestamp(micros=max(due, earliest) * 1000))
        return tagged

    def _add_to_journal(self, cells: _Cells, hosted: HostedEngine) -> None:
        entry = hosted.engine.journal_entry(whole=hosted.entries >= _JOURNAL_ENTRIES or hosted.room <= 0)
        if not entry.depth:
            cells.journal.clear()
            hosted.entries, hosted.room = 0, _JOURNAL_BYTES
        if entry.monitors or entry.steps:
            cells.journal.add(data := msgspec.msgpack.encode((hosted.entries, entry.to_bytes())))
            hosted.entries += 1
            hosted.room = hosted.room - len(data) if entry.depth else max(len(data), _JOURNAL_BYTES)
        cells.version.write(version := secrets.token_hex(8))
        hosted.version, _in_memory[cells.key] = f"{self._model.id} {version}", hosted
