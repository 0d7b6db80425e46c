"""An episode from the database as a page's script takes it, with what operators said about it."""

from collections.abc import Iterable, Sequence
from typing import Any

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.layout import Layout, Sensor
from stagewatch.charts.core.states import state_reading
from stagewatch.pipeline.cases.case import Case
from stagewatch.pipeline.web.episodes import episode_records, episode_row
from stagewatch.pipeline.web.series import Series, period_series
from stagewatch.transforms.core.plots import PlotRecord

_MOST_RECORDS = 40


def case_row(case: Case) -> dict[str, Any]:
    return episode_row(case.diagnosis, case.severity, case.raised, case.cleared, case.reason) | case_fields(case)


def case_fields(case: Case | None) -> dict[str, Any]:
    """What a row shows of the operators' acts."""
    if case is None or not case.acts:
        return {}
    notes = [act.text for act in case.acts if act.text]
    return {
        "acknowledged": case.acknowledged and case.acknowledged.by,
        "verdict": case.verdict,
        "name": case.name,
        "note": notes[-1][:200] if notes else None,
    }


def case_detail(
    case: Case | None, records: Sequence[Alarm], main: Alarm, layout: Layout, raised_ms: int
) -> dict[str, Any]:
    """Of very many records, the first, the `main` one and the latest."""
    kept = [each for k, each in enumerate(records) if k == 0 or each == main or k >= len(records) - _MOST_RECORDS]
    return {
        "records": episode_records(kept, layout, raised_ms),
        "main": kept.index(main),
        "skipped": len(records) - len(kept),
        "acts": case.acts if case else [],
    }


def clip_series(clips: Iterable[PlotRecord], sensor: Sensor, period_ms: int, start: int, end: int) -> list[Series]:
    """A sensor's readings between two instants, as far as an episode's clips hold them."""
    found = []
    for clip in clips:
        for word in clip.states:
            state_reading(word)  # from now on this process can name its code
        if sensor.name in clip.sensors:
            found += period_series(sensor, clip.arrays(), clip.sensors.index(sensor.name), period_ms, start, end)
    return found
