"""Puts the report together, within its size."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from msgspec import Raw

from stagewatch.charts.core.times import parse_instant, wall_time
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.pipeline.report import overview, payload
from stagewatch.pipeline.report.contents import DAY_MS, READING_CELLS, SENSOR_LIMIT, TIMELINE_CELLS, ReportContents
from stagewatch.pipeline.results import sentences
from stagewatch.pipeline.results.episodes import SETTLING_STEPS
from stagewatch.pipeline.results.summary import Summary
from stagewatch.pipeline.web import flow
from stagewatch.pipeline.web.health import ranked_sensors
from stagewatch.pipeline.web.pages import Page, script_json
from stagewatch.pipeline.web.series import bucket_series
from stagewatch.transforms.archives.tally import Tally

_SCRIPTS = ("timeline.js", "marks.js", "labels.js", "report.js")
_MOST_BYTES = 9_900_000
_MOST_LINES = 1000
_MOST_LABELS = 500
_MOST_SENSORS = 600
_MOST_RANKED = 4000
_MOST_FITS = 20
_MOST_BARS = 200
_MOST_CHANGES = 200


def render(contents: ReportContents, summary: Summary, tally: Tally) -> str:
    page = Page(__package__, "report.html", _SCRIPTS, ["report.css"])
    layout, data = contents.layout, _data(contents, summary)
    values = {
        "summary": summary,
        "verdict": overview.verdict(summary),
        "headline": overview.headline(summary),
        "most_severe": contents.most_severe,
        "wearing": sentences.wearing_sentence(summary, contents.zone),
        "cautions": overview.cautions(summary, contents.zone),
        "figures": overview.tiles(summary),
        "flow": flow.lay_out(layout),
        "lines_drawn": len(data["lines"]),
        "episodes_listed": len(data["episodes"]),
        "labels_listed": len(data["labels"]),
        "accepted_faults": sentences.accepted_faults(summary).replace("`", ""),
        "most_changes": _MOST_CHANGES,
        "modes": overview.mode_rows(summary),
        "settling": SETTLING_STEPS,
        "load": data["load"] and data["load"]["each"],
        "sensors": overview.sensor_rows(contents, tally)[:_MOST_SENSORS],
        "fits": _fits(contents.model),
        "fit_count": len(contents.model.lines),
        "units": {sensor.name: sensor.unit for sensor in layout.sensors},
    }
    text = page.render(layout, data, contents.zone, **values)
    if (excess := len(text.encode()) - _MOST_BYTES) <= 0:
        return text
    # Very long names or very many stages have taken room, so the least important plots go.
    for plots in data["labelSeries"], data["readings"], data["details"]:
        while excess > 0 and len(plots) > 1:
            excess -= len(plots.popitem()[1])
    return page.render(layout, data, contents.zone, **values)


def _data(contents: ReportContents, summary: Summary) -> dict[str, Any]:
    layout, rows = contents.layout, contents.rows.ranked()
    by_episodes = sorted(
        summary.lines, key=lambda each: (-each.process_episodes - each.trend_episodes, -each.data_episodes)
    )
    lines = [each.line for each in by_episodes[:_MOST_LINES]]
    levels = {line: history.levels for line, history in sorted(contents.histories.items())}
    return {
        "charts": contents.charts,
        "rowSensors": [sensor.name for sensor in layout.sensors] if contents.by_sensor_too else [],
        "sensorLimit": SENSOR_LIMIT,
        "lineNames": [each.line for each in summary.lines],
        "end": parse_instant(summary.end),
        "lines": list(_lines(contents, lines)),
        "readings": dict(_readings(contents, lines)),
        "health": ranked_sensors(layout, levels, contents.still_open, _MOST_RANKED),
        "judged": summary.labels is not None,
        "labels": _labels(contents, summary),
        "labelSeries": {name: Raw(entry) for name, entry in contents.labels.series.ranked().items()},
        "mostSevere": contents.most_severe and contents.most_severe.diagnosis.id,
        "episodes": list(map(Raw, rows.values())),
        "isListWhole": len(rows) == contents.by_day.total(),
        "byStage": [contents.by_stage[stage.name] for stage in layout.stages],
        "details": {name: Raw(detail) for name, detail in contents.details.ranked().items() if name in rows},
        "load": _load(contents, summary),
    }


def _lines(contents: ReportContents, lines: list[str]) -> Iterator[dict[str, Any]]:
    """The scores and periods of as many as the page has room for."""
    cells = 0
    for line in lines:
        timeline, history = contents.timelines[line], contents.histories[line]
        timeline.thin(contents.score_buckets)
        if cells and cells + timeline.peaks.size > TIMELINE_CELLS:
            break
        cells += timeline.peaks.size
        for periods in history.modes, history.unwatched:
            periods.thin(contents.periods)
        ends = {"first": history.readings.first, "last": history.readings.last}
        yield {
            "name": line,
            "periods": history.periods(),
            **ends,
            **payload.timeline_entry(timeline, contents.layout.period_ms),
        }


def _readings(contents: ReportContents, lines: list[str]) -> Iterator[tuple[str, Raw]]:
    """Each sensor's series over the whole run, for as many lines as the page has room for."""
    cells, sensors = 0, contents.layout.sensors
    for line in lines:
        buckets = contents.histories[line].readings
        buckets.thin(contents.reading_buckets)
        if cells and cells + len(buckets.keys) * len(sensors) > READING_CELLS:
            break
        cells += len(buckets.keys) * len(sensors)
        yield line, Raw(script_json([bucket_series(sensor, buckets, k) for k, sensor in enumerate(sensors)]))


def _labels(contents: ReportContents, summary: Summary) -> list[dict[str, Any]]:
    faults = summary.labels.faults if summary.labels else []
    kept = set(map(id, sentences.failures_first(faults)[:_MOST_LABELS]))
    return [
        {
            "number": number + 1,
            "line": fault.line,
            "start": parse_instant(fault.start),
            "end": parse_instant(fault.end),
            "stages": fault.stages,
            "description": fault.description[:160],
            "outcome": sentences.outcome(fault),
            "failed": (fault.outcome == "missed" and not fault.unwatched) or sentences.is_wrong(fault),
            "unwatched": fault.unwatched,
            "delay": fault.delay_seconds,
            "flagged": fault.signal_share is not None and (fault.signal_share, sentences.percent(fault.signal_share)),
            "named": fault.named_stage,
            "resembles": fault.resembles,
            "episode": fault.episode,
            "furthest": contents.labels.furthest.get(number, []),
        }
        for number, fault in enumerate(faults)
        if id(fault) in kept
    ]


def _load(contents: ReportContents, summary: Summary) -> dict[str, Any] | None:
    """Episodes by day, or by several days in a long run. A run of under three days needs no plot."""
    first, last = (wall_time(parse_instant(each), contents.zone) // DAY_MS for each in (summary.start, summary.end))
    if last - first < 2 or not contents.by_day:
        return None
    width = 1 + (last - first) // _MOST_BARS
    bars: Counter[tuple[int, str]] = Counter()
    for (day, category), count in contents.by_day.items():
        bars[(day - (day - first) % width) * DAY_MS, category] += count
    return {
        "each": "each day" if width == 1 else f"in each {width} days",
        "width": width * DAY_MS,
        "range": (first * DAY_MS, (last + width) * DAY_MS),
        "days": [(*bar, count) for bar, count in bars.items()],
    }


def _fits(model: PlantModel) -> list[dict[str, Any]]:
    """The first lines' fits. Sensors that needed special treatment come first."""
    count = min(_MOST_FITS, max(1, _MOST_SENSORS // len(model.layout.sensors)))
    return [
        {
            "line": line,
            "summary": fitted.summary,
            "limits": list(zip(fitted.chart_names, map(float, fitted.limits), strict=True)),
            "sensors": sorted(fitted.summary.sensors, key=lambda sensor: sensor.treatment == "normal")[:_MOST_SENSORS],
        }
        for line, fitted in list(model.lines.items())[:count]
    ]
