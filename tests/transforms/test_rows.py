"""MonitorPlant in somebody else's pipeline."""

import random
import re
from datetime import UTC, datetime
from typing import NamedTuple

import apache_beam as beam
import msgspec
import numpy as np
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.test_stream import TestStream as Scripted
from apache_beam.transforms.window import TimestampedValue
from apache_beam.typehints.schemas import named_fields_from_element_type
from apache_beam.utils.timestamp import Timestamp

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Layout, Sensor, Stage
from stagewatch.charts.core.states import state_code
from stagewatch.charts.core.times import format_instant
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.transforms.core.records import Reject
from stagewatch.transforms.graph.monitor_plant import MonitorPlant
from stagewatch.transforms.graph.rows import gather
from stagewatch.transforms.graph.rows.fields import FieldNames, RowReader
from support.collect import Collected
from support.streaming import FIRST, LAYOUT, STILL_OPEN, expected, model, readings, worn

NAMES = [sensor.name for sensor in LAYOUT.sensors]
LINES = {"a": readings(400, 1), "b": readings(400, 2)}


class Wide(NamedTuple):
    time: Timestamp
    line: str
    flow: float
    level: float | None
    heat: float
    moisture: float
    operator: str = "night shift"


def wide(line, row):
    return Wide(Timestamp(FIRST + row), line, *LINES[line][row].tolist())


def plain(value):
    """A row as JSON would give it."""
    if hasattr(value, "_asdict"):
        return {name: plain(field) for name, field in value._asdict().items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def in_order(alarms):
    found = [plain(alarm) for alarm in alarms if alarm.category == "process"]
    return sorted(found, key=lambda alarm: (alarm["line"], alarm["time"]))


def batch(rows, row_type, transform):
    with beam.Pipeline(FnApiRunner()) as pipeline:
        monitored = pipeline | beam.Create(rows).with_output_types(row_type) | transform
        # Through a shuffle, so that each row is encoded by its schema.
        return {name: Collected(rows | name >> beam.Reshuffle()) for name, rows in monitored.items()}


def test_a_trend_and_its_forecast_reach_the_rows():
    values, (mixer, dryer) = worn(3000), LAYOUT.stages
    limited = Sensor("moisture", operating_limits=(None, float(2 * values[-100:, 3].mean() - values[:100, 3].mean())))
    fitted = model(layout=Layout("mill", 1000, (mixer, Stage("dryer", (dryer.sensors[0], limited), dryer.after))))
    rows = [Wide(Timestamp(FIRST + row), "a", *own) for row, own in enumerate(values.tolist())]
    found = [plain(each) for each in batch(rows, Wide, MonitorPlant(fitted))["alarms"] if each.category == "trend"]
    assert sorted(found, key=lambda alarm: alarm["time"]) == expected(values, fitted=fitted, category="trend")
    assert any(alarm["variables"][0]["forecast"] for alarm in found)


def test_rows_in_any_order_give_the_monitors_alarms_and_scores(monkeypatch):
    monkeypatch.setattr(gather, "BLOCK_VALUES", 200)
    rows = [wide(line, row) for line in LINES for row in range(400)]
    random.Random(1).shuffle(rows)
    outputs = batch(rows, Wide, MonitorPlant(model()))
    assert in_order(outputs["alarms"]) == expected(LINES["a"], "a") + expected(LINES["b"], "b") != []
    assert outputs["rejects"] == []
    scores = sorted((score for score in outputs["scores"] if score.line == "a"), key=lambda score: score.time)
    result = LineMonitor(model(), "a").update(FIRST + np.arange(400), LINES["a"])
    assert [score.alarm for score in scores] == result.alarm.tolist()
    chart = model().for_line("a").chart_names[0]
    assert scores[120].stages["dryer"][chart] == pytest.approx(result.stage_scores[120, 0, 1], abs=1e-3)


class Narrow(NamedTuple):
    at: str
    name: str
    reading: float | None


def test_rows_of_one_reading_each_work_with_a_model_file_and_bad_rows_are_rejected(tmp_path):
    (tmp_path / "plant.model").write_bytes(model().to_bytes())
    rows = [
        Narrow(format_instant((FIRST + row) * 1000), name, value)
        for row, values in enumerate(LINES["a"].tolist())
        for name, value in zip([*NAMES, "unwatched"], [*values, 0.0], strict=True)
    ]
    transform = MonitorPlant(tmp_path / "plant.model", time_field="at", tag_field="name", value_field="reading")
    outputs = batch([*rows, Narrow("soon", "flow", 1.0)], Narrow, transform)
    assert in_order(outputs["alarms"]) == expected(LINES["a"], "main")
    (reject,) = outputs["rejects"]
    assert "`at` 'soon' is neither" in reject.reason
    assert "flow" in reject.payload


def test_a_line_that_the_model_does_not_know_is_rejected():
    outputs = batch([wide("a", 0), wide("b", 0)], Wide, MonitorPlant(model(lines=("a", "c"))))
    assert [(reject.kind, reject.line) for reject in outputs["rejects"]] == [("unknown_line", "b")]


def test_a_stream_is_put_in_order_by_its_watermark():
    stray = wide("a", 0)._replace(time=Timestamp.from_utc_datetime(datetime(2100, 1, 1, tzinfo=UTC)))
    stream = Scripted().add_elements([TimestampedValue(stray, stray.time)])
    for start in range(0, 400, 100):
        rows = [wide(line, row) for line in LINES for row in range(start, start + 100)]
        random.Random(start).shuffle(rows)
        for first in range(0, 200, 40):
            stream = stream.add_elements([TimestampedValue(row, row.time) for row in rows[first : first + 40]])
        stream = stream.advance_watermark_to(FIRST + start + 100)
    stream = stream.add_elements([TimestampedValue(wide("b", 5), FIRST + 5)]).advance_watermark_to_infinity()
    with beam.Pipeline(BundleBasedDirectRunner(), PipelineOptions(["--streaming"])) as pipeline:
        rows = pipeline | stream | beam.Map(lambda row: row).with_output_types(Wide)
        monitored = rows | beam.WindowInto(beam.window.FixedWindows(60)) | MonitorPlant(model())
        alarms, rejects = Collected(monitored.alarms), Collected(monitored.rejects)
    assert in_order(alarms) == [alarm for line in LINES for alarm in expected(LINES[line][:-STILL_OPEN], line)]
    assert {(reject.kind, reject.line) for reject in rejects} == {("late", "b"), ("far_off", "a")}


def test_the_outputs_have_schemas_with_the_fields_of_the_records():
    rows = beam.Pipeline(FnApiRunner()) | beam.Create([beam.Row(time=1, **dict.fromkeys(NAMES, 1.0))])
    outputs = rows | MonitorPlant(model())
    fields = {
        name: [field for field, _ in named_fields_from_element_type(outputs[name].element_type)] for name in outputs
    }
    assert fields["alarms"] == [field.name for field in msgspec.structs.fields(Alarm)]
    assert {"time", "line", "signal", "alarm", "charts", "stages"} <= set(fields["scores"])
    assert set(fields["rejects"]) <= set(Reject.__struct_fields__)
    assert list(outputs) == ["alarms", "scores", "rejects"]


GOOD = {"time": 1.0} | dict.fromkeys(NAMES, 1.0)


@pytest.mark.parametrize(
    ("element", "options", "error"),
    [
        (GOOD, {}, "needs rows with a schema"),
        ("text", {}, "needs rows with a schema"),
        (beam.Row(time=1, Flow=1.0), {}, "has no field `flow` (nor 3 more that it needs); is it `Flow`?"),
        (beam.Row(**GOOD), {"time_field": "stamp"}, "has no field `stamp`"),
        (beam.Row(**GOOD), {"line_field": "flow"}, "`flow` of MonitorPlant's input cannot hold a line's name"),
        (beam.Row(**GOOD | {"heat": b"1"}), {}, "`heat` of MonitorPlant's input cannot hold a number"),
        (beam.Row(**GOOD), {"tag_field": "flow"}, "go together"),
        (beam.Row(**GOOD), {"alignment": {"lateness": "5s"}}, "maps allowed_lateness, max_silence"),
        (beam.Row(**GOOD), {"alignment": {"max_silence": 5}}, "'5' is not a duration"),
    ],
)
def test_wrong_input_is_refused_when_the_pipeline_is_built(element, options, error):
    rows = beam.Pipeline(FnApiRunner()) | beam.Create([element])
    with pytest.raises(InputError, match=re.escape(error)):
        rows | MonitorPlant(model(), **options)


def test_words_are_read_as_in_messages_and_an_optional_sensor_needs_no_field():
    row_type = NamedTuple("Words", [("time", int), ("heat", str), ("step", str), ("pump", str)])  # noqa: UP014
    stages = (Stage("s", (Sensor("heat"), Sensor("step", kind="state"), Sensor("spare"))),)
    layout = Layout("p", 1000, stages, inputs=(Sensor("pump"),))
    reader = RowReader(row_type, layout, FieldNames("time", None, None, None), optional={"spare"})
    values = reader.read(row_type(FIRST, "Open", "Drain", "ON"))[2]
    np.testing.assert_array_equal(values, [np.inf, state_code("drain"), np.nan, 1])
