"""The board as the page's script reads it. Times are milliseconds."""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import parse_instant
from stagewatch.charts.core.wording import counted
from stagewatch.pipeline.cases.case import Case, CaseQuery
from stagewatch.pipeline.jobs.console import coverage
from stagewatch.pipeline.jobs.console.board import Board
from stagewatch.pipeline.jobs.console.load import alarm_load
from stagewatch.pipeline.web.cases import case_detail, case_fields, case_row, clip_series
from stagewatch.pipeline.web.episodes import episode_row
from stagewatch.pipeline.web.health import LineLevels, SensorHealth, ranked_sensors
from stagewatch.transforms.core.state import OpenEpisode

_MOST_OPEN = 3000
_MOST_PAST = 500
_MOST_SHADED = 100
_MOST_RANKED = 4000
_LIBRARY_ERROR = re.compile(r": (\[Err(or|no) -?\d+\]|\w+(Error|Exception)\b).*", re.DOTALL)
_NOT_KEEPING = "Episodes are not reaching the database, so History may lack some. The console's log says why."


def overview(board: Board, line: str | None = None) -> dict[str, Any]:
    """Of one line or all. `current` says whether the absence of an episode means that all is well."""
    state, now = board.state, board.time_on()
    warnings = [_LIBRARY_ERROR.sub(". Its log says why.", warning) for warning in board.warnings]
    if state and not warnings and (idle := coverage.standstill(state, board.max_silence_ms + board.layout.period_ms)):
        warnings = [idle]
    stages = coverage.stage_coverage(board.layout, state, None) if state else []
    times = {own: board.time_on(own) for own in (state.lines if state else ())}
    episodes = list(board.open.values())
    own = [episode for episode in episodes if line in (None, episode.record.line)]
    cases = _cases(board, (episode.record.id for episode in own[:_MOST_OPEN]))
    return {
        "now": state and now,
        "current": not warnings,
        "headline": _headline(episodes, not warnings, all(stage.is_unwatched for stage in stages)),
        "warnings": warnings or [_NOT_KEEPING] * (not board.is_keeping),
        "alarms": sum(episode.record.category != "trend" for episode in episodes),
        "model": state and state.heartbeat.model,
        "lines": list(dict.fromkeys([*(state.lines if state else ()), *(each.record.line for each in episodes)])),
        "times": {own: time for own, time in times.items() if abs(time - now) > board.max_silence_ms},
        "stages": coverage.stage_coverage(board.layout, state, line) if state and line else stages,
        "open": [_open_row(episode, cases.get(episode.record.id)) for episode in own[:_MOST_OPEN]],
        "openCount": len(own),
        "pauses": state.pauses if state else [],
        "unwatched": state.unwatched if state else [],
        "receipts": list(reversed(board.receipts.values())),
    }


def history(board: Board, line: str | None, stage: str | None, until: int | None) -> dict[str, Any]:
    """The latest episodes that were raised by `until` and have cleared. `earlier` is the `until` of the next page."""
    cases = board.cases.search(CaseQuery(end=until, line=line, stage=stage, most=_MOST_PAST))
    return {
        "cleared": [case_row(case) for case in cases if case.cleared is not None and case.id not in board.open],
        "earlier": cases[-1].raised if len(cases) == _MOST_PAST else None,
        "load": alarm_load(board),
    }


def detail(board: Board, episode_id: str) -> dict[str, Any] | None:
    """An open episode, or one that is known to have cleared. `commands` names what the job would take for it."""
    held, case = board.open.get(episode_id), _cases(board, [episode_id]).get(episode_id)
    records = board.cases.records(episode_id) if case else []
    if held:
        main, row = held.record, _open_row(held, case)
        records = [*(each for each in records if parse_instant(each.time) < parse_instant(main.time)), main]
        commands = ["pause"] if main.category == "data" else ["accept", "pause"]
    elif case and case.cleared is not None:
        main, row = case.diagnosis, case_row(case)
        commands = ["undo"] if board.state and episode_id in board.state.accepted else []
    else:
        return None
    shown = case_detail(case, records, main, board.layout, row["raised"])
    names = {fault.name: fault.advice for fault in (board.state.known if board.state else ())}
    return shown | {"episode": row, "commands": commands, "names": names, "now": board.time_on(row["line"])}


def health(board: Board, line: str | None = None) -> list[SensorHealth]:
    """Every sensor of the lines whose readings are published, and of the others the furthest from their levels."""
    if (state := board.state) is None:
        return []
    columns = {sensor.name: column for column, sensor in enumerate(board.layout.sensors)}
    levels: dict[str, LineLevels] = {}
    for each in state.levels:
        if each.sensor in columns and each.line in state.lines:
            mode = state.lines[each.line].mode
            own = levels.setdefault(
                each.line, LineLevels(np.full(len(columns), np.nan), np.full(len(columns), np.nan), mode)
            )
            own.moved[columns[each.sensor]], own.spread[columns[each.sensor]] = each.moved, each.spread
    levels |= {name: found for name in state.plotted if (found := board.readings.levels(name))}
    levels = {name: own for name, own in levels.items() if line in (None, name)}
    records = [each.record for each in board.open.values() if line in (None, each.record.line)]
    ranked = ranked_sensors(board.layout, levels, records, _MOST_RANKED)
    return [row for row in ranked if row.moved is not None or row.episode]


def plot(board: Board, line: str, sensors: list[str], episode: str | None, start: int, end: int) -> dict[str, Any]:
    """`since` is how far back the line's readings go, and `live` whether the job is publishing them.

    Without an `episode`, it also gives the `episodes` that name the first sensor in this period.
    """
    state, readings, period = board.state, board.readings, board.layout.period_ms
    clips, cases = [], []
    with suppress(InputError):
        if episode:
            clips = board.cases.clips(episode)
        elif sensors:
            cases = board.cases.search(CaseQuery(start=start, end=end, line=line, sensor=sensors[0], most=_MOST_SHADED))
    by_name = {sensor.name: sensor for sensor in board.layout.sensors}
    return {
        # Clips come last, since they may lack `expected`.
        "series": [
            readings.series(line, name, start, end) + clip_series(clips, by_name[name], period, start, end)
            for name in sensors
        ],
        "periods": readings.periods(line, is_complete=bool(state and len(state.plotted) >= len(state.lines))),
        "episodes": [case_row(case) for case in cases if case.cleared is not None or case.id in board.open],
        "since": readings.since(line),
        "live": bool(state and line in state.plotted),
    }


def _cases(board: Board, ids: Iterable[str]) -> dict[str, Case]:
    """What is open must be shown even if the database fails."""
    with suppress(InputError):
        return board.cases.get_many(ids)
    return {}


def _open_row(episode: OpenEpisode, case: Case | None) -> dict[str, Any]:
    record = episode.record
    return episode_row(record, record.severity, parse_instant(episode.raised), None, None) | case_fields(case)


def _headline(episodes: list[OpenEpisode], current: bool, is_unwatched: bool) -> str:
    if current and is_unwatched and all(episode.record.category == "trend" for episode in episodes):
        return "Nothing is being watched"
    if not episodes:
        return "No open episode" if current else "The plant's state is not known"
    alarms = [episode.record for episode in episodes if episode.record.category != "trend"]
    lines, high = len({record.line for record in alarms}), Counter(record.severity for record in alarms)["high"]
    parts = [counted(len(alarms), "open episode") + f" on {lines:,} lines" * (lines > 1)] * bool(alarms)
    parts += [f"{high:,} of high severity"] * bool(high)
    if trends := len(episodes) - len(alarms):
        parts.append("and " * bool(alarms) + counted(trends, "slow trend"))
    return ", ".join(parts) + ", when last heard" * (not current)
