"""The job behind `episodes`."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import msgspec

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.core.times import Duration, format_instant, local_clock, period_bound, roughly
from stagewatch.charts.core.wording import counted
from stagewatch.pipeline.cases.case import FAULTS, Case, CaseQuery, verdict_of
from stagewatch.pipeline.common import terminal
from stagewatch.pipeline.common.outputs import refuse_overwriting, write_file
from stagewatch.pipeline.jobs.cases.keeper import caught_up
from stagewatch.pipeline.jobs.live.topics import connection_for
from stagewatch.pipeline.jobs.operating.job_reader import JobReader
from stagewatch.pipeline.plant_file import Plant
from stagewatch.pipeline.plant_file.labels import Label, labels_csv
from stagewatch.pipeline.report.handover import render
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.state import JobState
from stagewatch.transforms.kafka.clients import Unreachable

_MOST_SHOWN = 100


def new_query(plant: Plant, since: str | None, until: str | None, verdict: str | None, **places: Any) -> CaseQuery:
    start, end = _instant("--since", since, plant.timezone), _instant("--until", until, plant.timezone)
    if start is not None and end is not None and end < start:
        raise InputError("--until is before --since")
    kind = "none" if verdict == "none" else verdict_of(verdict)
    return CaseQuery(start=start, end=end, verdict=kind, **places)


def run_episodes(
    plant: Plant, query: CaseQuery, as_json: bool, labels_path: str | None, report_path: str | None
) -> None:
    refuse_overwriting(filter(None, [labels_path, report_path]), [plant.path, plant.database])
    with caught_up(plant) as (store, _):
        cases = store.search(query)
        if report_path:
            write_file(report_path, render(plant, store, query, _state(plant)).encode())
    if labels_path:
        labels = [_label(case) for case in reversed(cases) if case.verdict in FAULTS]
        write_file(labels_path, labels_csv(labels))
    if as_json:
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(map(_in_utc, cases)))
        return
    if labels_path:
        terminal.say(f"Wrote {counted(len(labels), 'label')} to {labels_path}.", "bold")
    if report_path:
        terminal.say(f"Open {report_path} for the report on {counted(len(cases), 'episode')}.", "bold")
    if not (labels_path or report_path):
        _show(cases, plant.timezone)


def _state(plant: Plant) -> JobState | None:
    """The page says so if it has none."""
    with suppress(Unreachable, InputError), JobReader(connection_for(plant), plant.layout.plant) as reader:
        return reader.look()
    return None


def _instant(flag: str, text: str | None, zone: str) -> int | None:
    if text is None:
        return None
    try:
        if text.strip().endswith(("s", "min", "h", "d")):
            return max(wall_clock() - Duration.parse(text), 0)
        return period_bound(text, zone, is_end=flag == "--until")
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def _label(case: Case) -> Label:
    """It has no stage, since the monitor's own word for that could not judge the monitor."""
    end = max(case.latest, wall_clock() // 1000 * 1000) if case.cleared is None else case.cleared
    return Label(case.line, case.onset, end, (), case.name, case.advice)


def _in_utc(case: Case) -> dict[str, Any]:
    fields: dict[str, Any] = msgspec.to_builtins(case)
    for each in (fields, *fields["acts"]):
        times = each.keys() & {"onset", "raised", "latest", "cleared", "time"}
        each |= {key: format_instant(each[key]) for key in times if each[key] is not None}
    return fields


def _show(cases: Sequence[Case], zone: str) -> None:
    named_lines = any(case.line != DEFAULT_LINE for case in cases)
    rows = (
        [
            case.id,
            *[case.line] * named_lines,
            local_clock(format_instant(case.raised), zone),
            "open" if case.cleared is None else roughly(case.cleared - case.raised),
            case.severity,
            case.name or (case.verdict or "acknowledged" * bool(case.acknowledged)).replace("_", " "),
            case.diagnosis.message,
        ]
        for case in cases
    )
    if cases:
        headers = ["id", *["line"] * named_lines, f"raised ({zone})", "lasted", "severity", "verdict", "diagnosis"]
        terminal.table(headers, rows, right=["lasted"], most=_MOST_SHOWN, whole=["id"])
    terminal.say(f"{counted(len(cases), 'episode')}.", "bold")
