"""An episode as a page's script takes it: a row for lists, and the records behind it. Times are milliseconds."""

from collections.abc import Sequence
from typing import Any

import msgspec

from stagewatch.charts.core.alarms import Alarm, Reason, Severity
from stagewatch.charts.core.layout import Layout
from stagewatch.charts.core.times import parse_instant
from stagewatch.pipeline.results.episodes import blamed

PLOTTED_SENSORS = 4
MOST_VARIABLES = 12
_LEFT_OUT = ("schema", "id", "plant", "line", "signature")


def episode_row(
    diagnosis: Alarm, severity: Severity, raised_ms: int, cleared_ms: int | None, reason: Reason | None
) -> dict[str, Any]:
    """`diagnosis` is the record that stands for the episode."""
    forecasts = [variable.forecast.time for variable in diagnosis.variables if variable.forecast]
    return {
        "id": diagnosis.id,
        "line": diagnosis.line,
        "category": diagnosis.category,
        "severity": severity,
        "raised": raised_ms,
        "cleared": cleared_ms,
        "reason": reason,
        "mode": diagnosis.mode,
        "fault": diagnosis.fault,
        "stages": [stage.name for stage in diagnosis.stages[:MOST_VARIABLES]],
        "sensors": blamed(diagnosis)[:MOST_VARIABLES],
        "limitAt": min(map(parse_instant, forecasts), default=None),
        "resembles": diagnosis.resembles and diagnosis.resembles.name,
    }


def episode_records(records: Sequence[Alarm], layout: Layout, raised_ms: int) -> list[dict[str, Any]]:
    """The records as they were published, with the sensors to plot, and when the episode `began` by each.

    A later diagnosis may put the main change after the alarm. The episode still began before it.
    """
    entries, began = [], min(parse_instant(records[0].onset), raised_ms)
    for record in records:
        onsets = map(parse_instant, (record.onset, *(variable.onset for variable in record.variables)))
        began = next((onset for onset in onsets if onset <= raised_ms), began)
        entry = msgspec.structs.asdict(record) | {"began": began, "plotted": plotted_sensors(record, layout)}
        entry["variables"] = [msgspec.structs.asdict(variable) for variable in record.variables[:MOST_VARIABLES]]
        entries.append({key: value for key, value in entry.items() if key not in _LEFT_OUT})
    return entries


def plotted_sensors(record: Alarm, layout: Layout) -> list[str]:
    """Those that a record blames. If it blames a stage, an input or the mode's tag, they are its stages' first."""
    stages, sensors = {stage.name for stage in record.stages}, {sensor.name for sensor in layout.sensors}
    own = [sensor.name for stage in layout.stages if stage.name in stages for sensor in stage.sensors]
    return ([name for name in blamed(record) if name in sensors] or own)[:PLOTTED_SENSORS]
