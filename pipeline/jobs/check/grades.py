"""Grades for an archive's sensors. Each is profiled by the code that `fit` uses."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Floats, Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Sensor
from stagewatch.charts.core.states import is_status
from stagewatch.charts.core.times import Duration, format_instant, roughly
from stagewatch.charts.core.wording import listed, quoted
from stagewatch.charts.fitting.history import FEWEST_STEPS
from stagewatch.charts.fitting.sensors import FEWEST_CHANGES, copies, profile_of
from stagewatch.charts.fitting.survey import survey
from stagewatch.charts.screening.recognition import missing_codes, recognise_kind
from stagewatch.charts.screening.timeline import Rows, Timeline
from stagewatch.pipeline.plant_file import Plant
from stagewatch.transforms.archives.read import Archive
from stagewatch.transforms.archives.tally import Tally

MOST_READINGS = 25_000_000  # kept for the profiles; coverage and bad values are counted over all
_ENOUGH_COVERAGE = 0.9
_MANY_BAD = 0.01

ADVICE = {
    "no data": "has no usable reading, so `fit` leaves it out. Check the export, or remove it from the plant file.",
    "constant": "never changes here, so a move beyond `min_shift` is an alarm. Set points go in `inputs`.",
    "nearly constant": f"changes under {FEWEST_CHANGES} times, too seldom to be modelled. Set points go in `inputs`.",
    "duplicate": "is a copy of another sensor, perhaps in other units. It adds nothing, so remove one of the two.",
    "slow": "gets a new value less often than every step. It is judged when it does; nothing needs doing.",
    "sparse": "is sent in few steps, and never twice the same. If it is sent on change, give it `on_change: true`.",
    "gaps": "is missing in over a tenth of the steps, and is not watched then. Check the link or the export.",
    "bad values": "is often status text or of bad quality, which counts as missing. Check the instrument.",
    "code": 'has a value that looks like a code for "no reading". List it in the sensor\'s `missing_values`.',
    "like a counter": "only rises, or starts over. Give it `kind: counter`, and its rate will be watched.",
    "like an angle": "leaps from one end of a full turn to the other. Give it `kind: angle`.",
    "upsets": "was far from normal at times. `fit` leaves those periods out, and its --report shows them.",
    "wear": "crept away for a long time, and came back. `fit` allows for that; if it was normal, use another period.",
    "shifted": "stood at another level for a long time, as when it is replaced. `fit` learns its latest steady level.",
    "words": "holds words, which count as bad values. If they are its states, give it `kind: state`.",
}
# These are no findings: they say how a tag that the plant file describes will be watched.
KINDS = {
    "counter": "is watched by its rate, so starting over or rolling over is no alarm.",
    "angle": "is watched around the circle, so going from 359 to 0 is a move of one degree.",
    "state": "raises an alarm in a state that the history lacks, or in one that lasts far longer than it ever did.",
}
_LIKE = {"counter": "like a counter", "angle": "like an angle"}


class Finding(NamedTuple):
    grade: str
    detail: str = ""


@dataclass
class SensorGrade:
    """`coverage` is the share of the archive's steps with a usable reading. `findings` maps each grade to its lines."""

    name: str
    stage: str
    coverage: float
    bad_values: int
    kind: str = "reading"
    findings: dict[str, list[str]] = field(default_factory=dict)
    details: dict[str, str] = field(default_factory=dict)


class Grading(NamedTuple):
    sensors: list[SensorGrade]
    lines: int
    notes: list[str]
    tally: Tally


class _Extent:
    """How each line's steps are spread over time."""

    def __init__(self) -> None:
        self.spans: dict[str, tuple[int, int]] = {}
        self.steps = self.adjacent = 0

    def add(self, block: Steps) -> None:
        first, last = self.spans.get(block.line, (int(block.steps[0]), int(block.steps[0]) - 1))
        self.spans[block.line] = first, int(block.steps[-1])
        self.steps += len(block.steps)
        self.adjacent += int(np.count_nonzero(np.diff(block.steps, prepend=last) == 1))


def grade_archive(plant: Plant, paths: Sequence[str], progress: Callable[[float], None] | None = None) -> Grading:
    layout, extent = plant.layout, _Extent()
    archive = Archive(paths, layout, plant.archive)
    usable = np.zeros(len(layout.columns), np.int64)
    refused = np.zeros_like(usable)
    bounded = [(i, column) for i, column in enumerate(layout.columns) if column.range or column.missing_values]
    kept: dict[str, list[Steps]] = defaultdict(list)
    room = MOST_READINGS
    for block in archive.blocks(progress):
        extent.add(block)
        usable += np.isfinite(block.values).sum(axis=0)
        for index, column in bounded:
            refused[index] += _refused(column, block.values[:, index])
        if room > 0:
            kept[block.line].append(block)
            room -= block.values.size
    stages = {sensor.name: stage.name for stage in layout.stages for sensor in stage.sensors}
    sensors = [
        SensorGrade(
            name=column.name,
            stage=stages.get(column.name, "(mode)" if layout.mode and layout.mode.name == column.name else "(input)"),
            coverage=int(usable[index] - refused[index]) / extent.steps,
            bad_values=archive.tally.bad_by_sensor[column.name] + int(refused[index]),
            kind=column.kind,
        )
        for index, column in enumerate(layout.columns)
    ]
    notes, short, worked_out = _extent_notes(plant, extent), [], np.zeros(len(sensors))
    for line, blocks in kept.items():
        rows = _as_fitted(plant, line, blocks)
        values = rows.values
        worked_out += np.isfinite(values).sum(axis=0) / max(len(values), 1) / len(kept)
        if len(values) < FEWEST_STEPS and (room > 0 or blocks[-1].steps[-1] == extent.spans[line][1]):
            short.append(f"{line!r} has {len(values):,}" if len(kept) > 1 else f"it has {len(values):,}")
        for index, finding in (*_findings(plant, rows), *_unusual(plant, blocks)) if len(values) else ():
            sensors[index].findings.setdefault(finding.grade, []).append(line)
            sensors[index].details.setdefault(finding.grade, finding.detail)
    for sensor, column, share in zip(sensors, layout.columns, worked_out.tolist(), strict=True):
        if "code" in sensor.findings:  # which is what upset it
            sensor.findings.pop("upsets", None)
            sensor.details.pop("upsets", None)
        sensor.coverage = share if column.formula else sensor.coverage
        words = [reject.text or "" for reject in archive.tally.rejects if reject.column == sensor.name]
        words = [word for word in dict.fromkeys(words) if word[:1].isalpha() and not is_status(word)]
        if words and "no data" in sensor.findings:
            sensor.findings["words"] = sensor.findings.pop("no data")
            sensor.details = {"words": quoted(words, 3)} | {k: v for k, v in sensor.details.items() if k != "no data"}
    if short:
        notes.append(f"Too short to fit, which takes {FEWEST_STEPS} running steps: {listed(short)}.")
    if room <= 0:
        notes.append(f"The grades are those of the first {MOST_READINGS:,} readings.")
    return Grading(sensors, len(kept), notes, archive.tally)


def _refused(sensor: Sensor, readings: Floats) -> int:
    """How many readings its `range` and `missing_values` turn into bad values."""
    low, high = sensor.range or (-np.inf, np.inf)
    readings = readings[np.isfinite(readings)]
    return int(np.count_nonzero((readings < low) | (readings > high) | np.isin(readings, sensor.missing_values)))


def _as_fitted(plant: Plant, line: str, blocks: list[Steps]) -> Rows:
    """The rows with held sensors held, and without stops and excluded periods."""
    timeline = Timeline(plant.layout)
    state, parts = timeline.start(), []
    for block in blocks:
        rows: Rows = timeline.rows(state, block.steps, block.values)
        kept, times = rows.given & rows.watched, rows.steps * plant.layout.period_ms
        for exclusion in plant.fit_settings.exclude:
            if exclusion.line in (None, line):
                kept &= (times < exclusion.start_ms) | (times > exclusion.end_ms)
        parts.append([part[kept] for part in rows])
    return Rows._make(map(np.concatenate, zip(*parts, strict=True)))


def _unusual(plant: Plant, blocks: list[Steps]) -> Iterator[tuple[int, Finding]]:
    try:
        upsets, shifts = survey(plant.layout, blocks, plant.fit_settings)
    except InputError:  # too short, or nothing changes, which the other findings say
        return
    index = {sensor.name: j for j, sensor in enumerate(plant.layout.sensors)}
    for name, count in Counter(upset.sensors[0] for upset in upsets).items():
        yield index[name], Finding("upsets", f"{count:,}")
    for shift in shifts:
        period = f"{shift.start[:10]} to {shift.end[:10]}"
        yield index[shift.sensor], Finding("wear" if shift.gradual else "shifted", period)


def _findings(plant: Plant, rows: Rows) -> Iterator[tuple[int, Finding]]:
    values, columns, watched = rows.values, plant.layout.columns, len(plant.layout.sensors)
    for index, sensor in enumerate(columns):
        for finding in _findings_of(sensor, values[rows.running(index), index], plant.layout.period_ms):
            if index < watched or finding.grade not in ("nearly constant", "slow"):
                yield index, finding
    with np.errstate(all="ignore"):
        twins = copies(values[:, :watched])
    for index, original in twins.items():
        yield index, Finding("duplicate", f"of {columns[original].name}")


def _findings_of(sensor: Sensor, readings: Floats, period_ms: int) -> Iterator[Finding]:
    found = profile_of(readings)
    if not found.readings:
        yield Finding("no data")
        return
    empty, bad = int(np.isnan(readings).sum()), int(np.isinf(readings).sum())
    intervals = np.diff(np.flatnonzero(~np.isnan(readings)))
    usual = int(np.median(intervals)) if len(intervals) else 1
    if sensor.kind == "state":  # it is meant to keep its value
        yield from [Finding("bad values")] * (bad > _MANY_BAD * len(readings))
        return
    codes = missing_codes(readings)
    if unnamed := [f"{code:.8g}" for code in codes if code not in sensor.missing_values]:
        yield Finding("code", listed(unnamed))
    if sensor.kind == "reading" and (kind := recognise_kind(readings[~np.isin(readings, codes)])) in _LIKE:
        yield Finding(_LIKE[kind])
    if found.constant:
        yield Finding("constant", f"at {readings[np.isfinite(readings)][0] + 0:g}")
    elif found.changes < FEWEST_CHANGES:
        yield Finding("nearly constant", f"{found.changes} changes")
    elif found.slow and not sensor.on_change:
        yield Finding("slow", f"about every {roughly(len(readings) / found.changes * period_ms)}")
    elif usual > 1 and np.mean(np.abs(intervals - usual) <= 0.2 * usual) > 0.8:
        yield Finding("slow", f"about every {roughly(usual * period_ms)}")
    elif empty > (1 - _ENOUGH_COVERAGE) * len(readings):
        scattered = np.count_nonzero(intervals > 1) > 0.3 * len(intervals)
        yield Finding("sparse" if scattered and not found.repeat_share else "gaps")
    if bad > _MANY_BAD * len(readings):
        yield Finding("bad values")


def _extent_notes(plant: Plant, extent: _Extent) -> list[str]:
    period = plant.layout.period_ms
    first, last = min(span[0] for span in extent.spans.values()), max(span[1] for span in extent.spans.values())
    possible = sum(end - start + 1 for start, end in extent.spans.values())
    lines = f" on {len(extent.spans):,} lines" if len(extent.spans) > 1 else ""
    gaps = f", and {roughly((possible - extent.steps) * period)} of gaps" if possible > extent.steps else ""
    notes = [
        f"{extent.steps:,} steps{lines} from {format_instant(first * period)} to {format_instant(last * period)}{gaps}."
    ]
    if extent.adjacent < extent.steps / 2 and not any(column.on_change for column in plant.layout.columns):
        notes.append(
            f"Most steps do not follow another: the rows are further apart than the period, {Duration(period)}. "
            "Lengthen `period`, or set `on_change: true` if the sensors are sent on change."
        )
    return notes
