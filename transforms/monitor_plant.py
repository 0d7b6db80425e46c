"""The graph: decoding, then one stateful step keyed by line."""

import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from stagewatch.charts.alarms import Alarm
from stagewatch.charts.arrays import Steps
from stagewatch.charts.model import PlantModel
from stagewatch.transforms.alignment.aligner import Clock
from stagewatch.transforms.alignment.stream import FOREVER, NEVER
from stagewatch.transforms.elements import Arrival, Barrier, Block, LineState, StateCoder
from stagewatch.transforms.line_watch import LineWatch, Output, Scores, Watching, by_line, refuse
from stagewatch.transforms.messages.decoder import Decoder
from stagewatch.transforms.messages.settings import Feed
from stagewatch.transforms.records import MessageBatch, Readings, Reject
from stagewatch.transforms.settings import Alignment

_STATE = ReadModifyWriteStateSpec("line", StateCoder())
_IDLE = TimerSpec("idle", beam.TimeDomain.REAL_TIME)
_NAMESPACE = "stagewatch"


class Monitored(dict[str, Any]):
    """The collections that `MonitorPlant` gives, by name or as attributes."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


class MonitorPlant(beam.PTransform):
    """Monitor a plant's lines, and give `alarms`, `scores` and `rejects`.

    The input holds blocks: `Steps` (closed, each line's in rising order), `Readings` (to be aligned), or
    `MessageBatch`es from the topics of `feeds`. With `evidence`, scores keep the readings and residuals.
    """

    def __init__(
        self, model: PlantModel, alignment: Alignment | None = None, feeds: Sequence[Feed] = (), evidence: bool = False
    ) -> None:
        super().__init__()
        if not isinstance(model, PlantModel):
            raise TypeError(f"MonitorPlant needs a PlantModel, not {type(model).__name__}")
        self._model, self._alignment = model, alignment or Alignment()
        self._feeds, self._evidence = tuple(feeds), evidence

    def expand(self, blocks: beam.PCollection) -> Monitored:
        # The embedded runner fires timers at once, so there the source sends ticks instead.
        streaming = not blocks.is_bounded or blocks.pipeline.options.view_as(StandardOptions).streaming
        monitor = (_MonitorWithTimer if streaming else _Monitor)(self._model, self._alignment, self._evidence)
        if not blocks.windowing.is_default():
            blocks = blocks | "Unwindow" >> beam.WindowInto(beam.window.GlobalWindows())
        # Rejects pass through the monitor too: a Flatten would end the fusion that the embedded job relies on.
        outputs = (
            blocks
            | "KeyByLine" >> beam.ParDo(_KeyByLine(self._model, self._feeds)).with_output_types(tuple[str, Block])
            | "Monitor" >> beam.ParDo(monitor).with_outputs("scores", "rejects", "control", main="alarms")
        )
        types = {"alarms": Alarm, "scores": Scores, "rejects": Reject, "control": Block}
        for name, element_type in types.items():
            outputs[name].element_type = element_type
        return Monitored({name: outputs[name] for name in types})


class _KeyByLine(beam.DoFn):
    def __init__(self, model: PlantModel, feeds: Sequence[Feed]) -> None:
        self._layout, self._feeds = model.layout, feeds

    def setup(self) -> None:
        self._decoder = Decoder(self._layout, self._feeds)

    def process(self, element: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(element, Steps | Arrival | Barrier | LineState):
            yield element.line, element
        elif isinstance(element, Readings):
            yield element.line, Arrival(element.line, [element])
        elif isinstance(element, Reject):
            yield element.line or f"{element.topic}/{element.partition}", element
        elif isinstance(element, MessageBatch):
            readings, rejects = self._decoder.decode(element)
            yield from ((f"{element.topic}/{element.partition}", reject) for reject in rejects)
            yield from ((line, Arrival(line, blocks)) for line, blocks in by_line(readings).items())
        else:
            raise TypeError(f"MonitorPlant takes Steps, Readings or MessageBatch, not {type(element).__name__}")


class _Monitor(beam.DoFn):
    """Only stores each line's `LineWatch`, which the runner encodes when a bundle ends and not before."""

    def __init__(self, model: PlantModel, alignment: Alignment, evidence: bool) -> None:
        self._model, self._alignment, self._evidence = model, alignment, evidence
        self._readings = Metrics.counter(_NAMESPACE, "readings")
        self._rejects = Metrics.counter(_NAMESPACE, "rejects")
        self._alarms = Metrics.counter(_NAMESPACE, "alarms")

    def setup(self) -> None:
        self._watching = Watching(self._model, self._alignment, self._evidence)
        self._since = _now()

    def process(self, element: Any, state: Any = beam.DoFn.StateParam(_STATE)) -> Iterable[Any]:  # noqa: B008
        return self._process(*element, state)[1]

    def _process(self, line: str, item: Any, state: Any) -> tuple[LineWatch | None, list[Any]]:
        if isinstance(item, Reject):
            return None, self._tagged([item])
        if isinstance(item, Arrival) and not self._model.serves(line):
            reason = "the model was fitted line by line, and has none for this line"
            return None, self._tagged(refuse(item.blocks, "unknown_line", reason))
        watch, outputs = self._revive(line, item.data if isinstance(item, LineState) else state.read())
        control: Any = None
        if isinstance(item, Steps):
            self._readings.inc(len(item.steps))
            outputs += watch.update(item)
        elif isinstance(item, Arrival):
            self._readings.inc(sum(len(block.times) for block in item.blocks))
            outputs += watch.receive(item.blocks, item.clock.now if item.clock else _now(), item.horizon)
            if item.clock:
                outputs += watch.tick(item.clock, item.horizon) if item.tick else []
                control = watch.status(item.clock.since, item.horizon)
        elif isinstance(item, Barrier):
            control = LineState(line, watch.to_bytes())
        state.write(watch)
        tagged = self._tagged(outputs)
        return watch, [*tagged, TaggedOutput("control", control)] if control else tagged

    def _revive(self, line: str, stored: LineWatch | bytes | None) -> tuple[LineWatch, list[Output]]:
        if isinstance(stored, LineWatch):
            return stored, []
        watch = LineWatch(self._watching, line, _now(), stored)
        return watch, [*watch.handed_over]

    def _tagged(self, outputs: Iterable[Output]) -> list[Any]:
        tagged: list[Any] = []
        for output in outputs:
            if isinstance(output, Scores):
                tagged.append(TaggedOutput("scores", output))
            elif isinstance(output, Reject):
                self._rejects.inc()
                tagged.append(TaggedOutput("rejects", output))
            else:
                self._alarms.inc()
                tagged.append(output)
        return tagged


class _MonitorWithTimer(_Monitor):
    """On a cluster no source sees the backlog, so a timer on the wall clock passes over quiet streams."""

    def process(
        self,
        element: Any,
        state: Any = beam.DoFn.StateParam(_STATE),  # noqa: B008
        timer: Any = beam.DoFn.TimerParam(_IDLE),  # noqa: B008
    ) -> Iterable[Any]:
        watch, outputs = self._process(*element, state)
        if watch:
            self._arm(timer, watch)
        return outputs

    @on_timer(_IDLE)
    def idle(
        self,
        line: Any = beam.DoFn.KeyParam,
        state: Any = beam.DoFn.StateParam(_STATE),  # noqa: B008
        timer: Any = beam.DoFn.TimerParam(_IDLE),  # noqa: B008
    ) -> Iterable[Any]:
        watch, outputs = self._revive(line, state.read())
        # The runner's clock fired the timer, and it may be ahead of this worker's.
        if (due := watch.due(NEVER)) < FOREVER:
            outputs += watch.tick(Clock(max(_now(), due), self._since))
        state.write(watch)
        self._arm(timer, watch)
        return self._tagged(outputs)

    def _arm(self, timer: Any, watch: LineWatch) -> None:
        if (due := watch.due(self._since)) < FOREVER:
            timer.set(Timestamp(micros=due * 1000))


def _now() -> int:
    return time.time_ns() // 1_000_000
