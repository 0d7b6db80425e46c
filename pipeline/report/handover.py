"""The page for a shift's handover or a month's review, from the database of episodes."""

from collections import Counter, defaultdict
from functools import partial
from typing import NamedTuple

from msgspec import Raw
from msgspec.structs import replace

from stagewatch.charts.core.alarms import SEVERITIES
from stagewatch.charts.core.layout import Layout
from stagewatch.charts.core.times import Duration, format_instant, parse_instant
from stagewatch.charts.core.wording import counted
from stagewatch.pipeline.cases.case import FAULTS, Case, CaseQuery
from stagewatch.pipeline.cases.store import CaseStore
from stagewatch.pipeline.plant_file import Plant
from stagewatch.pipeline.report.shortlist import Shortlist
from stagewatch.pipeline.results import sentences
from stagewatch.pipeline.results.summary import SIGNIFICANCE
from stagewatch.pipeline.results.verdict import chance_of
from stagewatch.pipeline.web.cases import case_detail, case_row, clip_series
from stagewatch.pipeline.web.pages import Page, Tile, script_json
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.state import JobState

_MOST_LISTED = 2000
_MOST_SENSORS = 10
_DETAIL_BYTES = 6_000_000
_STALE_MS = 120_000
_VERDICTS = {"fault": "real fault", "intended": "intended change", "false_alarm": "false alarm"}


class SensorCount(NamedTuple):
    """The episodes that name it first; or that name only a stage, which is then the `name`."""

    name: str
    stage: str
    episodes: int
    faults: int
    false_alarms: int
    undecided: int
    seconds_open: float


def render(plant: Plant, store: CaseStore, query: CaseQuery, state: JobState | None) -> str:
    """`state` is the job's latest, if one was heard."""
    layout, cases, now = plant.layout, store.search(query), wall_clock()
    end = min(now, query.end or now)
    start = min((case.raised for case in cases), default=end) if query.start is None else query.start
    raised = [case for case in cases if case.raised >= start]
    # As in the console, an open episode is shown as it stands now.
    cases = [case if case.cleared else replace(case, diagnosis=store.records(case.id)[-1]) for case in cases]
    listed, details = sorted(cases, key=_urgency, reverse=True)[:_MOST_LISTED], Shortlist(_DETAIL_BYTES)
    for case in listed:
        details.offer(_urgency(case), case.id, partial(_detail, store, case, layout))
    lines = [query.line] if query.line else sorted({*(state.lines if state else ()), *(case.line for case in cases)})
    data = {
        "now": now,
        "lines": lines,
        "episodes": [case_row(case) for case in listed],
        "details": {name: Raw(detail) for name, detail in details.ranked().items()},
        "pauses": state and [pause for pause in state.pauses if not query.line or pause.line in (None, query.line)],
    }
    still_open = [case for case in cases if case.cleared is None]
    page = Page(__package__, "handover.html", ["handover.js"], ["handover.css"])
    return page.render(
        layout,
        data,
        plant.timezone,
        start=format_instant(start - start % 1000),
        end=format_instant(end - end % 1000),
        only={name: getattr(query, name) for name in ("line", "stage", "sensor", "verdict") if getattr(query, name)},
        headline=_headline(raised, still_open),
        heartbeat=state and state.heartbeat,
        is_stale=state and (state.heartbeat.stopped or now - parse_instant(state.heartbeat.time) > _STALE_MS),
        figures=[*_tiles(raised, still_open), _false_alarms(raised, end - start, max(1, len(lines)), plant)],
        left_out=len(cases) - len(listed),
        sensors=_sensor_counts(raised, end)[:_MOST_SENSORS],
    )


def _urgency(case: Case) -> tuple[bool, bool, int, int]:
    return case.cleared is None, bool(case.acts), SEVERITIES.index(case.severity), case.raised


def _detail(store: CaseStore, case: Case, layout: Layout) -> bytes:
    detail = case_detail(case, store.records(case.id), case.diagnosis, layout, case.raised)
    plotted, clips = {name for record in detail["records"] for name in record["plotted"]}, store.clips(case.id)
    sensors = (sensor for sensor in layout.sensors if sensor.name in plotted)
    series = {sensor.name: clip_series(clips, sensor, layout.period_ms, 0, 1 << 53) for sensor in sensors}
    return script_json(detail | {"series": series})


def _headline(raised: list[Case], still_open: list[Case]) -> str:
    trends = sum(case.diagnosis.category == "trend" for case in still_open)
    parts = [f"{counted(len(raised), 'episode')} raised" if raised else "No episode raised"]
    parts.append(f"{len(still_open) - trends:,} open" if len(still_open) > trends else "no alarm open")
    return ", ".join(parts) + f", and {counted(trends, 'slow trend')}" * bool(trends)


def _tiles(raised: list[Case], still_open: list[Case]) -> list[Tile]:
    severities, verdicts = Counter(case.severity for case in raised), Counter(case.verdict for case in raised)
    unseen = sum(not case.acknowledged for case in still_open)
    by_severity = (f"{severities[level]:,} {level}" for level in reversed(SEVERITIES) if severities[level])
    by_verdict = (counted(count, _VERDICTS.get(name, name)) for name, count in verdicts.most_common() if name)
    return [
        Tile("Raised", f"{len(raised):,}", ", ".join(by_severity)),
        Tile("Not acknowledged", f"{unseen:,}", f"of {len(still_open):,} still open", unseen > 0),
        Tile("With a verdict", f"{len(raised) - verdicts[None]:,} of {len(raised):,}", ", ".join(by_verdict)),
    ]


def _false_alarms(raised: list[Case], length_ms: int, lines: int, plant: Plant) -> Tile:
    """As in a backtest, the budget is for each line's process episodes."""
    every = plant.fit_settings.false_alarm_every_ms
    verdicts = Counter(case.verdict for case in raised if case.diagnosis.category == "process")
    count, allowed = verdicts["false_alarm"], max(0, length_ms) * lines / every
    is_over = chance_of(count, allowed) < SIGNIFICANCE
    detail = "over budget: " * is_over + f"one every {Duration(every)} allows {sentences.amount(allowed)}"
    detail += f" on {lines:,} lines" * (lines > 1) + f"; {verdicts[None]:,} more to judge" * bool(verdicts[None])
    return Tile("False alarms", f"{count:,}", detail, is_over)


def _sensor_counts(raised: list[Case], end: int) -> list[SensorCount]:
    """The most episodes first."""
    groups: dict[tuple[str, str], list[Case]] = defaultdict(list)
    for case in raised:
        named = [(each.name, each.stage) for each in case.diagnosis.variables]
        for first in (named or [(each.name, "") for each in case.diagnosis.stages])[:1]:
            groups[first].append(case)
    counts = []
    for (name, stage), own in groups.items():
        verdicts = Counter(case.verdict for case in own)
        seconds = sum(min(end, case.cleared or end) - case.raised for case in own) / 1000
        faults = sum(verdicts[each] for each in FAULTS)
        counts.append(SensorCount(name, stage, len(own), faults, verdicts["false_alarm"], verdicts[None], seconds))
    return sorted(counts, key=lambda row: (-row.episodes, -row.seconds_open))
