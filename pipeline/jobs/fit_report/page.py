"""What a fit learned from, what it left out, the structure that it found, and how keen each sensor is."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.core.times import parse_instant
from stagewatch.charts.core.wording import counted
from stagewatch.charts.fitted.line import LineModel
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.fitted.sensitivity import SOON, smallest_step
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.pipeline.results import sentences
from stagewatch.pipeline.web.flow import lay_out
from stagewatch.pipeline.web.history import LineHistory
from stagewatch.pipeline.web.pages import Page, Tile
from stagewatch.pipeline.web.series import bucket_series

_MOST_LINES = 12
_MOST_POINTS = 250_000  # in all the plots together
_FEWEST_BUCKETS, _MOST_BUCKETS = 200, 4000
_MOST_PERIODS = 500
_NO_DELAY = 3  # steps; a link within so many is ordinary dynamics


def fit_report(
    model: PlantModel, history: Iterable[Steps], zone: str, cautions: Callable[[LineModel], list[str]]
) -> str:
    """The history is shown against what the model expects of it. Of many lines, the page has the first."""
    layout, seen = model.layout, dict[str, tuple[LineMonitor, LineHistory]]()
    names = set[str]()
    for block in history:
        names.add(block.line)
        if block.line not in seen and len(seen) < _MOST_LINES:
            kept = LineHistory(len(layout.sensors), model.timeline.longest_fill)
            seen[block.line] = LineMonitor(model, block.line, evidence=True), kept
        if block.line in seen:
            buckets = int(np.clip(_MOST_POINTS // len(layout.sensors) // len(seen), _FEWEST_BUCKETS, _MOST_BUCKETS))
            _add(block, *seen[block.line], model.for_line(block.line), buckets)
    lines = [_line(model, name, kept, cautions) for name, (_, kept) in sorted(seen.items())]
    return Page(__package__, "fit.html", ["fit.js"], ["fit.css"]).render(
        layout, {"lines": lines}, zone, model=model.id, flow=lay_out(layout), more=len(names) - len(seen), soon=SOON
    )


def _add(block: Steps, monitor: LineMonitor, kept: LineHistory, fitted: LineModel, buckets: int) -> None:
    result = monitor.update(block.steps, block.values)
    assert result.evidence
    kept.readings.add(result.steps, result.evidence.values, result.evidence.expected, result.evidence.spread, buckets)
    kept.note_periods(result.steps, result.modes, fitted.mode_names, result.unwatched, _MOST_PERIODS)


def _line(
    model: PlantModel, name: str, kept: LineHistory, cautions: Callable[[LineModel], list[str]]
) -> dict[str, Any]:
    fitted, period = model.for_line(name), model.layout.period_ms
    warnings = cautions(fitted)
    return {
        "name": name,
        "isNamed": name != DEFAULT_LINE,
        "range": [kept.readings.first * period, kept.readings.last * period],
        "tiles": [tile._asdict() for tile in _tiles(fitted, period)],
        "cautions": warnings,
        "notes": [note for note in fitted.summary.notes if note not in warnings],
        "periods": kept.periods(),
        "leftOut": sorted(_left_out(model, name), key=lambda entry: entry["start"]),
        "sensors": list(_sensors(model, fitted)),
        "series": [bucket_series(sensor, kept.readings, j) for j, sensor in enumerate(model.layout.sensors)],
    }


def _tiles(fitted: LineModel, period: int) -> list[Tile]:
    summary, watched = fitted.summary, fitted.summary.watched_share or 0
    unwatched = sum(sensor.treatment == "unwatched" for sensor in summary.sensors)
    found = f"{len(summary.upsets):,} left out, {len(summary.shifts):,} allowed for"
    return [
        Tile("Learned from", sentences.span(summary.steps * period / 1000), counted(summary.steps, "step")),
        Tile("Time watched", sentences.percent(watched), "of the history", alert=watched < 0.8),
        Tile("Sensors watched", f"{len(summary.sensors) - unwatched:,}", f"of {len(summary.sensors):,}", unwatched > 0),
        Tile("Unusual periods", f"{len(summary.upsets) + len(summary.shifts):,}", found),
        Tile("Modes", f"{len(summary.modes) or 1}", counted(len(summary.recurring), "recurring event")),
    ]


def _left_out(model: PlantModel, line: str) -> Iterator[dict[str, Any]]:
    summary = model.for_line(line).summary
    for upset in summary.upsets:
        yield _period("upset", upset.start, upset.end) | {"sensors": upset.sensors}
    for shift in summary.shifts:
        kind = "wear" if shift.gradual else "other level"
        yield _period(kind, shift.start, shift.end) | {"sensors": [shift.sensor], "size": shift.size}
    first, last = parse_instant(summary.start), parse_instant(summary.end)
    for each in model.settings.exclude:
        if each.line in (None, line) and each.end_ms >= first - 1 and each.start_ms <= last + 1:
            yield {"kind": "excluded", "start": each.start_ms, "end": each.end_ms, "sensors": []}


def _period(kind: str, start: str, end: str) -> dict[str, Any]:
    return {"kind": kind, "start": parse_instant(start), "end": parse_instant(end)}


def _sensors(model: PlantModel, fitted: LineModel) -> Iterator[dict[str, Any]]:
    columns, usual, steps = model.layout.columns, fitted.usual, smallest_step(fitted)
    names = [columns[column].name for column in fitted.screen.source]
    places, quick, levels = (
        {name: j for j, name in enumerate(names[: len(steps)])},
        usual.cascade.taps,
        usual.levels.taps,
    )
    for sensor in fitted.summary.sensors:
        row: dict[str, Any] = {"name": sensor.name, "treatment": sensor.treatment, "follows": [], "level": []}
        if (j := places.get(sensor.name)) is not None:
            own = np.flatnonzero((quick.row == j) & (quick.column != j))
            delays: dict[str, int] = {}
            for tap in own[np.argsort(-np.abs(quick.weight[own]))]:
                delays.setdefault(names[quick.column[tap]], int(quick.lag[tap]) * bool(quick.lag[tap] > _NO_DELAY))
            row |= {
                "noise": sensor.noise,
                "step": float(steps[j]),
                "drift": float(fitted.trend.limit[j]),
                "follows": list(delays.items()),
                "level": list(dict.fromkeys(names[column] for column in levels.column[levels.row == j])),
            }
        yield row
