"""A first plant file for an archive, with comments on what to add."""

import math
import re
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import PurePath

import msgspec
import yaml

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import FitSettings, Sensor
from stagewatch.charts.core.times import Duration
from stagewatch.charts.core.wording import counted, quoted
from stagewatch.pipeline.plant_file import suggestions
from stagewatch.pipeline.plant_file.assignments import assigned
from stagewatch.pipeline.plant_file.flow_sheet import DraftStage, flow_sheet
from stagewatch.pipeline.plant_file.load import LONGEST_PERIOD, MAX_SENSORS, parse_plant
from stagewatch.pipeline.plant_file.stops import Stops
from stagewatch.transforms.archives.names import VALUE_NAMES, bare
from stagewatch.transforms.archives.profile import Profile, profile
from stagewatch.transforms.archives.read import Archive
from stagewatch.transforms.archives.settings import ArchiveError, ArchiveSettings
from stagewatch.transforms.archives.tally import Tally

_PLAIN = re.compile(r"(?!(?:y|n|yes|no|on|off|true|false|null)$)[^\W\d][\w./-]*", re.IGNORECASE)
_MIXED = 0.3  # the share of readings that differ from another of the same time
_LISTS = ("time_column", "good_quality")
_TEMPLATE = """\
# A draft that `stagewatch fit` takes as it stands. `stagewatch check` grades its sensors.
plant: {plant}
period: {period}
false_alarm_every: {budget}  # the mean time to a false alarm that you accept, per line
accept_after: {accept_after}  # a change that has lasted this long, and no longer grows, becomes the new normal

{about_stages}
# A stage follows the one above it, unless it has `after: [names]`. `delay: 40s` is its transport time from
# upstream, and `topic:` its Kafka topic.
stages:
{stages}

# Move set points, feed rates and the weather here: they explain the sensors, and are never alarmed on.
{inputs}

# The tag that names the grade or recipe, if the plant has several. Without it, `fit` looks for modes by itself.
# mode: {mode}

# Leave out stops, and the time that a start takes to settle. A stage that stops by itself can have its own.
{running_when}

{archive}
"""
_ONE_STAGE = """\
# Neither the tags' names nor their readings show a flow, so all are in one stage, and `fit` finds which explain which.
# Split it into the plant's own, in the order of flow, and alarms will name the stage where a fault began."""
_BY_NAMES = "# The tags' names gave these stages. One comes after another only where its readings are seen to follow."
_BY_READINGS = (
    "# The readings gave these stages: the tags of one share their noise, and follow those of the one before."
)


def draft_plant_file(paths: Sequence[str], assignments: Sequence[str] = ()) -> tuple[str, Profile]:
    """The draft, and what was found. Each assignment is `KEY=VALUE`, for a key of the `archive` section."""
    _, settings = assigned(assignments, ArchiveSettings, "archive", _LISTS)
    try:
        found = profile(paths, settings)
    except ArchiveError as error:
        hint = ". `init` takes such a setting as --set KEY=VALUE" * bool(error.setting)
        raise InputError(f"{error}{hint}") from None
    period = found.period_ms
    if not found.sensors:
        raise InputError(f"{paths[0]}: found no column of numbers with times. {found.tally.in_one_line()}")
    if len(found.sensors) > MAX_SENSORS:
        raise InputError(f"{paths[0]}: {len(found.sensors):,} sensors, and the limit for one plant is {MAX_SENSORS:,}")
    if period is None or period > LONGEST_PERIOD:
        raise InputError(
            f"{paths[0]}: cannot tell the period, as no sensor has readings at two times within a year. "
            f"{found.tally.in_one_line()}"
        )
    if mixed := [tag.name for tag in found.sensors if bare(tag.name) in VALUE_NAMES and tag.conflict_share > _MIXED]:
        raise InputError(
            f"{paths[0]}: the column {mixed[0]!r} has several readings for each time, so it mixes tags. Name the "
            "column that tells them apart with --set tag_column=NAME --set value_column=NAME, or save a file for each"
        )
    sensors = [suggestions.as_sensor(tag, period) for tag in found.sensors]
    sheet = flow_sheet(sensors, suggestions.side_by_side(found.sensors, sensors, period), period)
    roles = suggestions.likely_roles(sensors, sheet.running)
    left_out = [
        f"      # - {yaml_scalar(tag.name)}  (left out: it {tag.why_no_sensor})"
        for tag in found.columns
        if tag.why_no_sensor
    ]
    text = _TEMPLATE.format(
        plant=yaml_scalar(
            re.sub(r"[^A-Za-z0-9]+", "-", PurePath(paths[0]).name.split(".")[0]).strip("-")[:60] or "plant"
        ),
        period=Duration(period),
        budget=Duration(max(FitSettings().false_alarm_every_ms, 200 * period)),
        accept_after=suggestions.accept_after(period),
        about_stages=_ONE_STAGE if len(sheet.stages) == 1 else _BY_NAMES if sheet.by_names else _BY_READINGS,
        stages="\n".join([*_stages(sheet.stages, sensors, period), *left_out]),
        inputs=_inputs(roles.inputs),
        mode=yaml_scalar(roles.modes[0]) if roles.modes else "NAME",
        running_when=_running_when(sheet.stops, sensors, period),
        archive="\n".join(_archive(found)),
    )
    found.tally = _tally(paths, text)
    for sentence in _choices(found, settings):
        found.tally.note(sentence)
    return text, found


def _tally(paths: Sequence[str], draft: str) -> Tally:
    """What the draft uses of the archive, found by reading it as every other command will."""
    plant = parse_plant(draft, "the draft")
    archive = Archive(paths, plant.layout, plant.archive)
    deque(archive.blocks(), maxlen=0)
    return archive.tally


def _choices(found: Profile, given: ArchiveSettings) -> Iterator[str]:
    """What the draft decided about whole columns, which the tally of rows and values does not show."""
    if found.settings.line_column != given.line_column:
        lines = counted(len(found.lines), "line")
        yield f"The column {found.settings.line_column!r} was taken to name copies of the plant, and gives {lines}."
    for reason in dict.fromkeys(tag.why_no_sensor for tag in found.columns if tag.why_no_sensor):
        names = [tag.name for tag in found.columns if tag.why_no_sensor == reason]
        yield f"Left out, as {'each' if len(names) > 1 else 'it'} {reason}: {quoted(names, 5)}."


def yaml_scalar(text: str) -> str:
    if _PLAIN.fullmatch(text):
        return text
    return yaml.safe_dump(text, default_style='"', allow_unicode=text.isprintable(), width=math.inf).strip()


def _value(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return yaml_scalar(value) if isinstance(value, str) else str(value)


def _keys(struct: msgspec.Struct) -> str:
    """The fields that differ from their defaults, on one line."""
    given = (field.name for field in msgspec.structs.fields(struct) if getattr(struct, field.name) != field.default)
    return f"{{{', '.join(f'{name}: {_value(getattr(struct, name))}' for name in given)}}}"


def sensor_entry(sensor: Sensor) -> str:
    return yaml_scalar(sensor.name) if sensor == Sensor(sensor.name) else _keys(sensor)


def _stages(stages: list[DraftStage], sensors: list[Sensor], period_ms: int) -> Iterator[str]:
    for stage in stages:
        yield f"  - name: {yaml_scalar(stage.name)}"
        if len(stages) > 1:
            yield f"    after: {_value(stage.after)}" + f"  # {stage.evidence}" * bool(stage.evidence)
        if stage.delay:
            yield f"    delay: {stage.delay}"
        if stage.stops:
            yield f"    {_running_when(stage.stops, sensors, period_ms)}"
        yield "    sensors:"
        yield from (f"      - {sensor_entry(sensor)}" for sensor in stage.sensors)


def _inputs(likely: dict[Sensor, str]) -> str:
    if not likely:
        return "# inputs: [NAME]"
    entries = (f"#   - {sensor_entry(sensor)}  # {evidence}" for sensor, evidence in likely.items())
    return "\n".join(["# These may be such tags. They stay watched until you move them.", "# inputs:", *entries])


def _running_when(stops: Stops | None, sensors: list[Sensor], period_ms: int) -> str:
    if stops is None:
        return "# running_when: {sensor: NAME, above: 0, settle: 10min}"
    keys = suggestions.running_when(stops, sensors[stops.column], period_ms)
    return f"running_when: {_keys(keys)}  # stopped for {stops.share:.1%} of the time, by most other tags too"


def _archive(found: Profile) -> list[str]:
    settings = {key: value for key, value in msgspec.structs.asdict(found.settings).items() if value}
    times = " and ".join(repr(name) if name else "the unnamed column" for name in found.time_columns)
    lines = [f"# Times were found in {times}."]
    if len(found.lines) > 1:
        lines.append(
            f"# The archive holds {len(found.lines):,} lines, each a copy of the plant: {quoted(found.lines, 3)}."
        )
    if found.repeat_share >= 0.3:
        lines.append(
            "# Many rows share a time, and only the last counts. If they are of several lines, set line_column."
        )
    lines.append("archive:")
    for key, value in settings.items():
        lines.append(
            f"  {key}: {_value(value)}" + "  # of times that name none, such as Europe/Berlin" * (key == "timezone")
        )
    return lines
