"""What the job's state says is not being watched, so that no stage is called quiet while nobody looks at it."""

from collections import defaultdict
from typing import NamedTuple

from stagewatch.charts.core.layout import Layout
from stagewatch.charts.core.times import parse_instant, roughly
from stagewatch.charts.core.wording import listed
from stagewatch.transforms.core.state import JobState

_REASONS = {"not_running": "not watched", "stalled": "no data", "no_steps": "no data", "refused": "no data"}


class StageCoverage(NamedTuple):
    """`text` says what is not watched, if anything. `is_unwatched`: nothing of the stage is."""

    text: str
    is_unwatched: bool


def stage_coverage(layout: Layout, state: JobState, line: str | None) -> list[StageCoverage]:
    """On one line, or over all of them."""
    lines = [line] if line else list(state.lines)
    paused: dict[str | None, set[str | None]] = defaultdict(set)  # by sensor, the lines; None is every one of either
    for pause in state.pauses:
        paused[pause.sensor].add(pause.line)
    idle = {each.line: _REASONS[each.reason] for each in state.unwatched if each.reason in _REASONS}
    records = [each.record for each in state.episodes if each.record.fault == "silent" and not each.record.variables]
    silent = {(record.line, stage.name) for record in records for stage in record.stages}
    found = []
    for stage in layout.stages:
        scopes = {sensor.name: paused[sensor.name] for sensor in stage.sensors}
        reasons = []
        for own in lines:
            if paused[None] & {None, own} or all(None in scope or own in scope for scope in scopes.values()):
                reasons.append("paused")
            elif reason := "no data" if (own, stage.name) in silent else idle.get(own):
                reasons.append(reason)
        if reasons or not lines:
            reason = reasons[0] if len(set(reasons)) == 1 else "not watched"
            is_unwatched = len(reasons) == len(lines)
            where = "" if is_unwatched else f" on {len(reasons):,} of {len(lines):,} lines"
            found.append(StageCoverage(reason + where, is_unwatched))
        else:
            names = [name for name, scope in scopes.items() if scope and (not line or scope & {None, line})]
            found.append(StageCoverage(f"{listed(names)} paused" if names else "", False))
    return found


def standstill(state: JobState, longest_ms: int) -> str:
    """A warning if no line has closed a step for that long, by the job's own clock."""
    heartbeat = state.heartbeat
    last = max((line.closed_at or 0 for line in state.lines.values()), default=0)
    quiet = parse_instant(heartbeat.time) - max(last, parse_instant(heartbeat.started))
    if quiet <= longest_ms:
        return ""
    return f"No new readings have been judged for {roughly(quiet)}, on any line. Check the feeds."
