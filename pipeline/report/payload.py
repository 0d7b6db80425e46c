"""The data that the page's script reads, as JSON that is safe inside a script element. Times are milliseconds."""

from base64 import b64encode
from typing import Any

import numpy as np

from stagewatch.charts.core.layout import Layout
from stagewatch.charts.core.times import parse_instant
from stagewatch.charts.monitor.results import Explanation
from stagewatch.pipeline.report.clips import Clip
from stagewatch.pipeline.report.timeline import ScoreTimeline
from stagewatch.pipeline.results.episodes import SETTLING_STEPS, blamed
from stagewatch.pipeline.web.episodes import episode_records, episode_row
from stagewatch.pipeline.web.pages import script_json
from stagewatch.pipeline.web.series import packed, runs, trace_series

_MOST_TRACES = 16
_SIGNATURE_STEPS = 200
_CODES_AN_OCTAVE = 512
_CODE_OF_LIMIT = 8192


def timeline_entry(timeline: ScoreTimeline, period_ms: int) -> dict[str, Any]:
    """A peak's code is its logarithm, rounded up so that what was above the limit stays above; 0 is no score."""
    with np.errstate(divide="ignore"):
        octaves = np.log2(np.maximum(timeline.peaks, 0, dtype=np.float64))
    codes = np.nan_to_num(np.clip(np.ceil(octaves * _CODES_AN_OCTAVE) + _CODE_OF_LIMIT, 1, 65_535))
    return {
        "width": period_ms << timeline.shift,
        "keys": runs(timeline.keys),
        "codes": b64encode(codes.astype("<u2").tobytes()).decode(),
    }


def row(clip: Clip, layout: Layout) -> bytes:
    alarm, raised = clip.diagnosis, clip.first_step * layout.period_ms
    cleared = None if clip.cleared_step is None else clip.cleared_step * layout.period_ms
    own = {
        "labelled": clip.labelled,
        "onset": min(parse_instant(alarm.onset), raised),
        "peak": round(clip.peak, 2),
        "message": alarm.message,
        "joined": _joined(clip),
        "blamedSince": [(stage, parse_instant(onset)) for stage, onset in clip.blamed_since.items()],
    }
    return script_json(episode_row(alarm, clip.severity, raised, cleared, clip.reason) | own)


def _joined(clip: Clip) -> list[tuple[str, str, str]]:
    """The time, stage and name of the first new sensor in each later record that names one."""
    known, found = set(blamed(clip.diagnosis)), []
    for alarm, *_ in clip.records:
        new = [variable for variable in alarm.variables if variable.name not in known]
        if new and parse_instant(alarm.time) > parse_instant(clip.diagnosis.time):
            found.append((alarm.time, new[0].stage, new[0].name))
            known.update(blamed(alarm))
    return found


def detail(clip: Clip, layout: Layout) -> bytes:
    alarms = [record.alarm for record in clip.records]
    records, main = episode_records(alarms, layout, clip.first_step * layout.period_ms), alarms.index(clip.diagnosis)
    for entry, record in zip(records, clip.records, strict=True):
        if record.explanation:
            _explain(entry, record.explanation, clip.first_step, layout.period_ms)
    plotted = list(dict.fromkeys(name for entry in (records[main], *records) for name in entry["plotted"]))
    sensors = {sensor.name: sensor for sensor in layout.sensors}
    series = {name: trace_series(sensors[name], clip.traces[name]) for name in plotted[:_MOST_TRACES]}
    return script_json({"records": records, "main": main, "skipped": clip.diagnoses - len(records), "series": series})


def _explain(entry: dict[str, Any], explanation: Explanation, raised: int, period_ms: int) -> None:
    """A signature ends where the diagnosis has settled, since the model allows for the fault from then on."""
    entry["runnerUp"] = explanation.runner_up
    causes = {cause.variable: cause for cause in explanation.causes}
    for variable in entry["variables"]:
        if cause := causes.get(variable["name"]):
            variable["share"] = round(float(cause.share), 3)
            start = explanation.time_step - len(cause.footprint) + 1
            steps = min(_SIGNATURE_STEPS, max(0, max(raised, cause.onset_step) + SETTLING_STEPS + 1 - start))
            variable |= {"fittedFrom": start * period_ms, "fitted": packed(np.asarray(cause.footprint)[:steps])}
