"""From a plant file's keys to the settings of each part, with the checks that span several keys."""

import re
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any
from zoneinfo import available_timezones

from msgspec.structs import replace

from stagewatch.charts.catalogue.registry import check_chart_name, make_chart
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import ChartChoice, Exclusion, FitSettings, Layout, RunningWhen, Sensor, Stage
from stagewatch.charts.core.parameters import BadParameter
from stagewatch.charts.core.times import Duration, nearest_step, period_bound
from stagewatch.pipeline.plant_file.convert import convert, nearest
from stagewatch.pipeline.plant_file.document import MAX_BYTES, Document
from stagewatch.pipeline.plant_file.keys import DEFAULT_CHARTS, PlantKeys, RunningWhenKeys, SensorKeys, SourceKeys
from stagewatch.pipeline.plant_file.servers import MqttSettings, OpcUaSettings
from stagewatch.transforms.archives.settings import ArchiveSettings
from stagewatch.transforms.core.settings import Alignment, KafkaSettings
from stagewatch.transforms.core.storage import read_bounded
from stagewatch.transforms.core.text import encoding_of
from stagewatch.transforms.messages.settings import Feed, check_feeds

MAX_SENSORS = 5000
MAX_DELAY_STEPS = 100_000
LONGEST_PERIOD = Duration.parse("366d")
_LONGEST_WAIT = Duration.parse("3660000d")
_TOPIC = re.compile(r"(?!\.\.?$)[A-Za-z0-9._-]{1,249}")
_Keys = tuple[str | int, ...]


@dataclass(frozen=True)
class Plant:
    """A checked plant file. A model is tied to `layout` alone, so all else may change without a refit.

    feeds: one for each stage that names a topic, and one for the inputs if they have a topic of their own.
    """

    path: str
    layout: Layout
    fit_settings: FitSettings
    archive: ArchiveSettings
    alignment: Alignment
    kafka: KafkaSettings
    feeds: tuple[Feed, ...]
    opcua: OpcUaSettings | None = None
    mqtt: MqttSettings | None = None
    timezone: str = "UTC"
    database_file: str | None = None

    @property
    def database(self) -> Path:
        return self.folder / (self.database_file or f"{Path(self.path).stem}.sqlite")

    @property
    def folder(self) -> Path:
        """Where the file's relative paths start."""
        return Path() if "://" in self.path else Path(self.path).parent


def load_plant(path: str) -> Plant:
    """Read and check a plant file. An `InputError` names the line and the cause."""
    path = str(path)
    content = read_bounded(path, MAX_BYTES, "a plant file")
    if not (encoding := encoding_of(content)):
        raise InputError(f"{path}: text that is neither Unicode nor Windows-1252; save it as UTF-8")
    return parse_plant(content.decode(encoding, "replace"), path)


def parse_plant(text: str, name: str) -> Plant:
    """The same for a plant file's text, which errors call `name`."""
    document = Document(name, text.replace("\xa0", " "))  # as pasted from a web page
    return _Builder(document, convert(document, PlantKeys)).plant()


class _Builder:
    def __init__(self, document: Document, keys: PlantKeys) -> None:
        self.path, self.error, self.keys = document.path, document.error_at, keys
        self.owners: dict[str, str] = {}
        self.formulas: dict[_Keys, Sensor] = {}

    def plant(self) -> Plant:
        keys = self.keys
        self._check_durations()
        parts = self._stages(), self._inputs(), self._running_when(keys.running_when, ()), self._mode()
        self._check_formulas()
        layout = Layout(keys.plant, int(keys.period), *parts)
        feeds, exclusions = self._feeds(), self._exclusions()
        charts = self._charts()  # last, since it imports the charts' compiled code
        settings = FitSettings(
            false_alarm_every_ms=int(keys.false_alarm_every),
            lags=keys.model.lags,
            charts=charts,
            diagnosis=keys.model.diagnosis,
            exclude=exclusions,
            accept_after_ms=None if keys.accept_after is None else int(keys.accept_after),
            pooled=keys.model.pooled,
        )
        return Plant(
            self.path,
            layout,
            settings,
            keys.archive,
            keys.alignment,
            keys.kafka,
            feeds,
            keys.opcua,
            keys.mqtt,
            self._timezone(),
            keys.database,
        )

    def _timezone(self) -> str:
        zone = self.keys.timezone
        if zone != "UTC" and zone not in available_timezones() - {"localtime", "Factory"}:  # no browser knows these
            raise self.error(("timezone",), f"{zone!r} is not a time zone; write one such as Europe/Oslo")
        return zone

    def _check_durations(self) -> None:
        keys = self.keys
        if not 1 <= keys.period <= LONGEST_PERIOD:
            raise self.error(("period",), f"period must be from 1ms to {LONGEST_PERIOD}")
        waits: dict[_Keys, tuple[int | None, int]] = {
            ("false_alarm_every",): (keys.false_alarm_every, 2 * keys.period),
            ("accept_after",): (keys.accept_after, keys.period),
            ("alignment", "max_silence"): (keys.alignment.max_silence, keys.period),
            ("alignment", "allowed_lateness"): (keys.alignment.allowed_lateness, 0),
        }
        gauges: dict[_Keys, RunningWhenKeys | None] = {(): keys.running_when}
        gauges |= {("stages", index): stage.running_when for index, stage in enumerate(keys.stages)}
        waits |= {(*place, "running_when", "settle"): (when.settle, 0) for place, when in gauges.items() if when}
        for place, (wait, least) in waits.items():
            if wait is not None and not least <= wait <= _LONGEST_WAIT:
                span = f"from {Duration(least)} to {_LONGEST_WAIT}"
                raise self.error(place, f"with a period of {keys.period}, {place[-1]} must be {span}, not {wait}")

    def _stages(self) -> tuple[Stage, ...]:
        names = [stage.name for stage in self.keys.stages]
        known = set(names)
        stages: dict[str, Stage] = {}
        for index, stage in enumerate(self.keys.stages):
            place = ("stages", index)
            if stage.name in stages:
                raise self.error((*place, "name"), f"two stages are called {stage.name!r}")
            if "|" in stage.name:
                raise self.error((*place, "name"), "a stage's name cannot hold |, which separates stages in labels")
            after = names[max(index - 1, 0) : index] if stage.after is None else stage.after
            for position, name in enumerate(after):
                if name not in known:
                    cause = f"unknown stage {name!r} in after; {nearest(name, names)}"
                    raise self.error((*place, "after", position), cause)
            delay = nearest_step(int(stage.delay), self.keys.period)
            if delay > MAX_DELAY_STEPS:
                raise self.error((*place, "delay"), f"delay is longer than {MAX_DELAY_STEPS:,} periods, the limit")
            sensors = self._sensors(stage, place, f"stage {stage.name!r}")
            if all(sensor.formula for sensor in sensors):
                raise self.error((*place, "sensors"), "a stage needs a sensor that is read; list one of the formula's")
            when = self._running_when(stage.running_when, place)
            stages[stage.name] = Stage(stage.name, sensors, tuple(dict.fromkeys(after)), delay, when)
        self._refuse_cycle(stages)
        return tuple(stages.values())

    def _refuse_cycle(self, stages: dict[str, Stage]) -> None:
        try:
            TopologicalSorter({name: stage.after for name, stage in stages.items()}).prepare()
        except CycleError as error:
            cycle = error.args[1]
            first = min(map(list(stages).index, cycle))
            raise self.error(
                ("stages", first, "after"),
                f"the stages form a cycle: {' -> '.join(map(repr, cycle))}; leave the recycle out of `after` "
                "(a stage without `after` follows the one above it)",
            ) from None

    def _inputs(self) -> tuple[Sensor, ...]:
        inputs = self.keys.inputs
        source = inputs if isinstance(inputs, SourceKeys) else SourceKeys(sensors=inputs)
        return self._sensors(source, ("inputs",), "inputs")

    def _sensors(self, source: SourceKeys, place: _Keys, owner: str) -> tuple[Sensor, ...]:
        sensors = []
        for index, entry in enumerate(source.sensors):
            keys = SensorKeys(entry) if isinstance(entry, str) else entry
            here = (*place, "sensors", index)
            if not keys.name.strip():
                raise self.error(here, "a sensor's name is blank")
            if keys.name in self.owners:
                raise self.error(here, f"the sensor {keys.name!r} is already listed in {self.owners[keys.name]}")
            self.owners[keys.name] = owner
            if len(self.owners) > MAX_SENSORS:
                raise self.error(here, f"more than {MAX_SENSORS:,} sensors, the limit for one plant")
            sensors.append(self._sensor(keys, here, source.on_change and not keys.formula))
            if keys.formula:
                self.formulas[(*here, "formula")] = sensors[-1]
        return tuple(sensors)

    def _check_formulas(self) -> None:
        later = {sensor.name for sensor in self.formulas.values()}
        for place, sensor in sorted(self.formulas.items(), key=lambda entry: entry[0][0] != "inputs"):
            try:
                operands = sensor.operands
            except InputError as error:
                raise self.error(place, str(error)) from None
            if sensor.kind != "reading" or sensor.on_change:
                raise self.error(place, "a formula gives a plain reading; give `kind` or `on_change` to its tags")
            if unknown_yet := later.intersection(operands):
                raise self.error(place, f"{min(unknown_yet)!r} is not worked out yet; list it above, or as an input")
            later.remove(sensor.name)
            bare = re.sub(r"'[^']*'|\"[^\"]*\"", "", sensor.formula)
            for name in self.owners:
                if name in bare and re.search(r"[^\w.]", name):
                    raise self.error(place, f"write the tag as {name!r}, in quotes, or its name is read as arithmetic")

    def _sensor(self, keys: SensorKeys, place: _Keys, on_change: bool) -> Sensor:
        if keys.range is not None and not (len(keys.range) == 2 and keys.range[0] < keys.range[1]):
            raise self.error((*place, "range"), "range is the lowest and the highest good reading, as in [0, 100]")
        if keys.min_shift is not None and not keys.min_shift >= 0:
            raise self.error((*place, "min_shift"), "min_shift cannot be negative")
        low, high = keys.operating_limits if len(keys.operating_limits) == 2 else (1, 0)
        if low is not None and high is not None and low >= high:
            cause = "operating_limits is a low and a high limit, as in [2, 7.5], or [null, 7.5] for only one"
            raise self.error((*place, "operating_limits"), cause)
        return Sensor(
            name=keys.name,
            unit=keys.unit,
            description=keys.description,
            on_change=on_change if keys.on_change is None else keys.on_change,
            kind="state" if keys.states else keys.kind,
            range=None if keys.range is None else (keys.range[0], keys.range[1]),
            missing_values=keys.missing_values,
            min_shift=keys.min_shift,
            states=keys.states,
            operating_limits=(low, high),
            formula=keys.formula,
        )

    def _mode(self) -> Sensor | None:
        if self.keys.mode is None:
            return None
        keys = SensorKeys(self.keys.mode) if isinstance(self.keys.mode, str) else self.keys.mode
        if keys.formula:
            raise self.error(("mode", "formula"), "the mode is a tag that is read, and cannot be a formula")
        return self._sensor(replace(keys, kind="state"), ("mode",), on_change=False)

    def _running_when(self, keys: RunningWhenKeys | None, owner: _Keys) -> RunningWhen | None:
        place = (*owner, "running_when")
        if keys is None:
            return None
        if keys.above is None and keys.below is None and not keys.states:
            raise self.error(place, "running_when needs above, below or both, or else states")
        if keys.above is not None and keys.below is not None and keys.above >= keys.below:
            raise self.error((*place, "below"), f"no reading is above {keys.above:g} and below {keys.below:g}")
        return RunningWhen(keys.sensor, keys.above, keys.below, -(-keys.settle // self.keys.period), keys.states)

    def _feeds(self) -> tuple[Feed, ...]:
        sources: list[tuple[_Keys, str | None, SourceKeys]]
        sources = [(("stages", index), stage.name, stage) for index, stage in enumerate(self.keys.stages)]
        if isinstance(self.keys.inputs, SourceKeys):
            sources.append((("inputs",), None, self.keys.inputs))
        own = ("alarms_topic", "rejects_topic", "scores_topic", "commands_topic", "status_topic", "plots_topic")
        written = {key: getattr(self.keys.kafka, key) for key in own}
        for key, topic in written.items():
            self._check_topic(("kafka", key), topic)
        feeds = []
        first: dict[str, Feed] = {}
        for place, name, source in sources:
            self._check_topic((*place, "topic"), source.topic)
            if source.topic and source.topic in written.values():
                raise self.error(
                    (*place, "topic"), f"the job would read its own output: kafka also names {source.topic}"
                )
            if source.topic:
                feeds.append(Feed(name, source.topic, source.format))
                try:
                    check_feeds([first.setdefault(source.topic, feeds[-1]), feeds[-1]])
                except InputError as error:
                    raise self.error((*place, "format"), str(error)) from None
        return tuple(feeds)

    def _check_topic(self, place: _Keys, topic: str | None) -> None:
        if topic is not None and not _TOPIC.fullmatch(topic):
            raise self.error(
                place, f"{topic[:60]!r} is no Kafka topic: use up to 249 letters, digits, '.', '_' and '-'"
            )

    def _exclusions(self) -> tuple[Exclusion, ...]:
        exclusions = []
        for index, keys in enumerate(self.keys.model.exclude):
            place = ("model", "exclude", index)
            start, end = self._instant((*place, "start"), keys.start), self._instant((*place, "end"), keys.end)
            if end < start:
                raise self.error(place, "this period ends before it starts")
            exclusions.append(Exclusion(start, end, keys.line))
        return tuple(exclusions)

    def _instant(self, place: _Keys, text: str) -> int:
        try:
            return period_bound(text, self.keys.archive.timezone, is_end=place[-1] == "end")
        except InputError as error:
            raise self.error(place, str(error)) from None

    def _charts(self) -> tuple[ChartChoice, ...]:
        placed = [(("charts", index), entry, None) for index, entry in enumerate(self.keys.charts or ())] + [
            (("stages", number, "charts", index), entry, stage.name)
            for number, stage in enumerate(self.keys.stages)
            for index, entry in enumerate(stage.charts)
        ]
        charts = list(FitSettings().charts) if self.keys.charts is None else []
        choices = [(place, self._chart(place, entry, stage)) for place, entry, stage in placed]
        for place, choice in choices:
            if choice in charts:
                raise self.error(place, f"the chart {choice.type!r} is listed twice with the same parameters")
            charts.append(choice)
            self._check_parameters(place, choice)
        if not charts:
            raise self.error(("charts",), f"charts is an empty list; leave it out for {DEFAULT_CHARTS}")
        return tuple(charts)

    def _chart(self, place: _Keys, entry: str | dict[str, Any], stage: str | None) -> ChartChoice:
        parameters = {"type": entry} if isinstance(entry, str) else dict(entry)
        name = parameters.pop("type", None)
        if not isinstance(name, str):
            raise self.error(place, "a chart needs its type, as in {type: cmewma, smoothing: 0.2}")
        try:
            check_chart_name(name)
        except InputError as error:
            raise self.error((*place, "type"), str(error)) from None
        return ChartChoice(name, parameters, stage)

    def _check_parameters(self, place: _Keys, choice: ChartChoice) -> None:
        try:
            make_chart(choice.type, choice.parameters)
        except ValueError as error:
            raise self.error((*place, error.key if isinstance(error, BadParameter) else "type"), str(error)) from None
