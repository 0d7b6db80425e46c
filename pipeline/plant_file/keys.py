"""The plant file's keys. The reader and the JSON Schema both follow from these types."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from stagewatch.charts.core.layout import FitSettings, SensorKind
from stagewatch.charts.core.times import Duration
from stagewatch.charts.core.wording import listed
from stagewatch.pipeline.plant_file.servers import MqttSettings, OpcUaSettings
from stagewatch.transforms.archives.settings import MAX_NAME, ArchiveSettings
from stagewatch.transforms.core.settings import Alignment, KafkaSettings
from stagewatch.transforms.messages.settings import FormatSetting

DEFAULT_CHARTS = listed([chart.type for chart in FitSettings().charts])
Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME)]
Topic = Annotated[str, Meta(description="The Kafka topic that carries these readings.")]
Chart = Annotated[
    str | dict[str, Any],
    Meta(description="A chart's name, or its `type` and parameters: {type: cmewma, smoothing: 0.2}."),
]


class SensorKeys(Struct, frozen=True):
    """A sensor. Its name is that of its column, or its tag."""

    name: Name
    unit: Annotated[str, Meta(max_length=MAX_NAME)] = ""
    description: Annotated[str, Meta(max_length=1000)] = ""
    on_change: Annotated[bool | None, Meta(description="Sent only when it changes, so its last value is held.")] = None
    kind: Annotated[SensorKind, Meta(description="A counter's rate is watched, and an angle wraps at 360.")] = "reading"
    range: Annotated[tuple[float, ...] | None, Meta(description="Readings outside [low, high] are bad values.")] = None
    missing_values: Annotated[tuple[float, ...], Meta(description="Codes that stand for no reading.")] = ()
    min_shift: Annotated[float | None, Meta(description="The smallest move worth an alarm, in its unit.")] = None
    states: Annotated[tuple[Name, ...], Meta(description="The words of a state, by which alarms name it.")] = ()
    operating_limits: Annotated[
        tuple[float | None, ...], Meta(description="[low, high], where it must not go; either may be null.")
    ] = (None, None)
    formula: Annotated[str, Meta(description="Works it out from other tags, as in POWER / FLOW.")] = ""


class SourceKeys(Struct, frozen=True, kw_only=True):
    """Sensors that arrive together."""

    sensors: Annotated[tuple[Name | SensorKeys, ...], Meta(min_length=1)]
    topic: Topic | None = None
    format: Annotated[FormatSetting, Meta(description="The form of the topic's messages.")] = "native"
    on_change: Annotated[bool, Meta(description="The default of `on_change` for these sensors.")] = False


class RunningWhenKeys(Struct, frozen=True):
    """It is watched while `sensor` is within these bounds or `states`, from `settle` after a start."""

    sensor: Name
    above: float | None = None
    below: float | None = None
    states: tuple[Name, ...] = ()
    settle: Duration = Duration(0)


class StageKeys(SourceKeys, frozen=True):
    """A stage of the plant."""

    name: Name
    after: Annotated[
        tuple[Name, ...] | None, Meta(description="The stages that feed this one; by default, the one above.")
    ] = None
    delay: Annotated[Duration, Meta(description="The transport time from upstream.")] = Duration(0)
    charts: Annotated[tuple[Chart, ...], Meta(description="Further charts, for this stage alone.")] = ()
    running_when: RunningWhenKeys | None = None


class ExcludeKeys(Struct, frozen=True):
    """A period of the history to leave out, ends included. Times are ISO 8601, by default in `archive.timezone`."""

    start: str
    end: str
    line: Name | None = None


class ModelKeys(Struct, frozen=True):
    """How normal running is learned, and how faults are diagnosed."""

    lags: Annotated[int, Meta(ge=1, le=50)] | Literal["auto"] = "auto"
    diagnosis: Literal["signatures", "step_down"] = "signatures"
    exclude: tuple[ExcludeKeys, ...] = ()
    pooled: Annotated[bool, Meta(description="One model from all the history's lines, for any line.")] = False


class PlantKeys(Struct, frozen=True):
    """A Stagewatch plant file."""

    plant: Annotated[Name, Meta(description="The plant's name, which every alarm carries.")]
    period: Annotated[Duration, Meta(description="The time from one step to the next.")]
    stages: Annotated[tuple[StageKeys, ...], Meta(min_length=1, description="The stages, in the order of flow.")]
    false_alarm_every: Annotated[
        Duration, Meta(description="The mean time to a false process alarm, per line, for all charts together.")
    ] = Duration(FitSettings().false_alarm_every_ms)
    accept_after: Annotated[
        Duration | None, Meta(description="A change that has lasted this long, and no longer grows, becomes normal.")
    ] = None
    timezone: Annotated[Name, Meta(description="The zone in which people are shown times, such as Europe/Oslo.")] = (
        "UTC"
    )
    database: Annotated[Name | None, Meta(description="The file that keeps the episodes and their notes.")] = None
    mode: Annotated[Name | SensorKeys | None, Meta(description="The tag whose value names the operating mode.")] = None
    inputs: Annotated[
        tuple[Name | SensorKeys, ...] | SourceKeys, Meta(description="Explain the sensors, and are never alarmed on.")
    ] = ()
    running_when: RunningWhenKeys | None = None
    model: ModelKeys = ModelKeys()
    charts: Annotated[tuple[Chart, ...] | None, Meta(description=f"By default {DEFAULT_CHARTS}.")] = None
    alignment: Alignment = Alignment()
    archive: ArchiveSettings = ArchiveSettings()
    kafka: KafkaSettings = KafkaSettings()
    opcua: OpcUaSettings | None = None
    mqtt: MqttSettings | None = None
