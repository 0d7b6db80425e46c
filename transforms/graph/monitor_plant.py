"""The graph: one stateful step, keyed by line."""

from collections.abc import Iterator, Mapping
from os import PathLike
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import StandardOptions

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.core.optional import optional_tags
from stagewatch.transforms.core.records import ReadingBlock, ReadingTable, Reject
from stagewatch.transforms.core.settings import Alignment
from stagewatch.transforms.engine.inputs import Addressed, ReadingBatch
from stagewatch.transforms.engine.keys import JOB_KEY
from stagewatch.transforms.engine.outputs import LineScores
from stagewatch.transforms.engine.replayed import Replayed
from stagewatch.transforms.engine.sequence import Numbered
from stagewatch.transforms.graph.arguments import as_alignment, as_model
from stagewatch.transforms.graph.elements import Block, Call, holds_blocks
from stagewatch.transforms.graph.monitor import monitor_step
from stagewatch.transforms.graph.rows.fields import FieldNames, RowReader
from stagewatch.transforms.graph.rows.gather import GatherRows
from stagewatch.transforms.graph.rows.outputs import as_rows


class Monitored(dict[str, Any]):
    """The collections that `MonitorPlant` gives, by name or as attributes."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


class MonitorPlant(beam.PTransform):
    """Monitor a plant's lines, and give `alarms`, `scores` and `rejects`, each as rows with a schema.

    model: a fitted model, or the path of its file.
    alignment: as in the plant file, such as `{"allowed_lateness": "5s"}`; it applies to streams only.
    time_field, line_field: the input's fields for the time and the line. The line is `line` if there is such a field.
    tag_field, value_field: for rows of one reading each. Without them, each sensor has a field of its own name.

    Stagewatch's own jobs pass blocks of arrays instead of rows, and get records and blocks back. With `evidence`,
    their scores keep the readings and residuals; `replayed` holds commands for a backtest to carry out again.
    """

    def __init__(
        self,
        model: PlantModel | str | PathLike[str],
        alignment: Alignment | Mapping[str, str] | None = None,
        *,
        time_field: str = "time",
        line_field: str | None = None,
        tag_field: str | None = None,
        value_field: str | None = None,
        evidence: bool = False,
        replayed: Replayed | None = None,
    ) -> None:
        super().__init__()
        self._model, self._alignment = as_model(model), as_alignment(alignment)
        self._fields, self._evidence = FieldNames(time_field, line_field, tag_field, value_field), evidence
        self._replayed = replayed

    def expand(self, elements: beam.PCollection) -> Any:  # Beam would take `Monitored` for an element type
        if not isinstance(elements, beam.PCollection):
            raise InputError("MonitorPlant takes one PCollection; apply it to the rows, after reading them")
        # The embedded runner fires timers at once, so there the source sends ticks instead.
        streaming = not elements.is_bounded or elements.pipeline.options.view_as(StandardOptions).streaming
        if not elements.windowing.is_default():
            elements = elements | "Unwindow" >> beam.WindowInto(beam.window.GlobalWindows())
        if holds_blocks(elements.element_type):
            return self._monitor(elements, streaming)
        reader = RowReader(elements.element_type, self._model.layout, self._fields, optional_tags(self._model))
        endless = not elements.is_bounded
        blocks = elements | "Gather" >> GatherRows(reader, self._model.layout, endless)
        return Monitored(as_rows(self._monitor(blocks, endless), self._model))

    def _monitor(self, blocks: beam.PCollection, streaming: bool) -> Monitored:
        monitor = monitor_step(streaming)(self._model, self._alignment, self._evidence, self._replayed)
        # Rejects pass through the monitor too: a Flatten would end the fusion that the embedded job relies on.
        outputs = (
            blocks
            | "KeyByLine" >> beam.ParDo(_KeyByLine()).with_output_types(tuple[str, Block])
            | "Monitor" >> beam.ParDo(monitor).with_outputs("scores", "rejects", "control", main="alarms")
        )
        types = {"alarms": Alarm, "scores": LineScores, "rejects": Reject, "control": Block}
        for name, element_type in types.items():
            outputs[name].element_type = element_type
        return Monitored({name: outputs[name] for name in types})


class _KeyByLine(beam.DoFn):
    def process(self, element: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(element, Steps | Numbered):
            yield element.line, element
        elif isinstance(element, Call):
            yield JOB_KEY, element.request
        elif isinstance(element, Addressed):
            yield element.key, element.item
        elif isinstance(element, ReadingBlock):
            yield element.line, ReadingBatch([ReadingTable.of(element)])
        elif isinstance(element, Reject):
            yield element.line or f"{element.topic}/{element.partition}", element
        else:
            raise TypeError(f"MonitorPlant takes rows or blocks, not {type(element).__name__}")
