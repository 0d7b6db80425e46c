"""The board as the page's script reads it. Times are milliseconds."""

import re
from collections import Counter
from functools import cache
from itertools import islice, pairwise
from typing import Any

import numpy as np

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.times import parse_instant
from stagewatch.charts.core.wording import counted
from stagewatch.pipeline.jobs.console import coverage
from stagewatch.pipeline.jobs.console import load as isa
from stagewatch.pipeline.jobs.console.board import Board
from stagewatch.pipeline.jobs.operating.episodes import LoggedEpisode
from stagewatch.pipeline.results import sentences
from stagewatch.pipeline.results.episodes import STANDING_MS, refines
from stagewatch.pipeline.web.episodes import episode_records, episode_row
from stagewatch.pipeline.web.health import LineLevels, SensorHealth, ranked_sensors
from stagewatch.pipeline.web.pages import Tile
from stagewatch.transforms.core.state import OpenEpisode

_MOST_OPEN = 3000
_MOST_CLEARED = 500
_MOST_RANKED = 4000
_RAW_ERROR = re.compile(
    r": (\[Err(or|no) -?\d+\]|\w+(Error|Exception)\b).*", re.DOTALL
)  # a library's, in a job's problem


def overview(board: Board, line: str | None = None) -> dict[str, Any]:
    """Of one line or all. `current` says whether the absence of an episode means that all is well."""
    state, now, time_on = board.state, board.time_on(), cache(board.time_on)
    doubts = [_RAW_ERROR.sub(". Its log says why.", doubt) for doubt in board.doubts]
    if state and not doubts and (warning := coverage.standstill(state, board.max_silence_ms + board.layout.period_ms)):
        doubts = [warning]
    stages = coverage.stage_coverage(board.layout, state, None) if state else []
    episodes = list(board.open.values())
    own = [episode for episode in episodes if line in (None, episode.record.line)]
    past = reversed(board.log.cleared.values())
    ended = (each for each in past if each.latest.id not in board.open and line in (None, each.latest.line))
    load = board.load.load(now)
    return {
        "now": state and now,
        "current": not doubts,
        "headline": _headline(episodes, not doubts, all(stage.is_blind for stage in stages)),
        "doubts": doubts,
        "alarms": sum(episode.record.category != "trend" for episode in episodes),
        "model": state and state.heartbeat.model,
        "lines": list(dict.fromkeys([*(state.lines if state else ()), *(each.record.line for each in episodes)])),
        "times": {
            own: time
            for own in (state.lines if state else ())
            if abs((time := time_on(own)) - now) > board.max_silence_ms
        },
        "stages": coverage.stage_coverage(board.layout, state, line) if state and line else stages,
        "open": [_open_row(episode, time_on(episode.record.line)) for episode in own[:_MOST_OPEN]],
        "openCount": len(own),
        "cleared": [_cleared_row(each, board.layout.period_ms) for each in islice(ended, _MOST_CLEARED)],
        "pauses": state.pauses if state else [],
        "unwatched": state.unwatched if state else [],
        "tiles": [tile._asdict() for tile in _load_tiles(episodes, load, now)],
        "load": {"first": load.first_ms, "width": isa.PERIOD_MS, "counts": load.counts, "flood": isa.FLOOD},
        "receipts": list(reversed(board.receipts.values())),
    }


def detail(board: Board, episode_id: str) -> dict[str, Any] | None:
    """An open episode, or one that is known to have cleared. `acts` names what the job would take for it."""
    held, logged = board.open.get(episode_id), board.log.find(episode_id)
    if held:
        time = parse_instant(held.record.time)
        earlier = [each for each in logged.records if parse_instant(each.time) < time] if logged else []
        records, row = [*earlier, held.record], _open_row(held, board.time_on(held.record.line))
        main = held.record
        acts = ["pause"] if held.record.category == "data" else ["accept", "pause"]
    elif logged and not logged.is_open:
        records, row = logged.records, _cleared_row(logged, board.layout.period_ms)
        main = _diagnosis(logged, board.layout.period_ms)
        acts = ["undo"] if board.state and episode_id in board.state.accepted else []
    else:
        return None
    return {
        "episode": row,
        "records": episode_records(records, board.layout, board.zone, row["raised"]),
        "main": records.index(main),
        "acts": acts,
        "now": board.time_on(row["line"]),
    }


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
    """`since` is how far back the line's readings go, and `live` whether the job is publishing them."""
    state, readings = board.state, board.readings
    return {
        "series": [readings.series(line, sensor, episode, start, end) for sensor in sensors],
        "periods": readings.periods(line, is_complete=bool(state and len(state.plotted) >= len(state.lines))),
        "since": readings.since(line),
        "live": bool(state and line in state.plotted),
    }


def _diagnosis(episode: LoggedEpisode, period_ms: int) -> Alarm:
    """The record that stands for an episode which has cleared, as in a backtest."""
    diagnosis = episode.records[0]
    for previous, record in pairwise(episode.records):
        if refines(diagnosis, previous, record, (parse_instant(record.time) - episode.raised_ms) // period_ms):
            diagnosis = record
    return diagnosis


def _open_row(episode: OpenEpisode, now: int) -> dict[str, Any]:
    raised = parse_instant(episode.raised)
    return episode_row(episode.record, episode.record.severity, raised, None, None) | {"lasted": max(0, now - raised)}


def _cleared_row(episode: LoggedEpisode, period_ms: int) -> dict[str, Any]:
    raised, cleared = episode.raised_ms, episode.latest_ms
    row = episode_row(
        _diagnosis(episode, period_ms), episode.highest, raised, cleared, episode.latest.reason or "normal"
    )
    return row | {"lasted": cleared - raised}


def _headline(episodes: list[OpenEpisode], current: bool, is_blind: bool) -> str:
    if current and is_blind and all(episode.record.category == "trend" for episode in episodes):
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


def _load_tiles(episodes: list[OpenEpisode], load: isa.Load, now: int) -> list[Tile]:
    standing = sum(e.record.category != "trend" and now - parse_instant(e.raised) > STANDING_MS for e in episodes)
    return [
        Tile(
            "Alarm rate",
            f"{sentences.amount(load.per_hour)} an hour",
            f"over {sentences.amount(load.hours)} h; aim for 6 at most",
            load.rate_is_high,
        ),
        Tile(
            "Time in flood",
            sentences.percent(load.flood_share),
            f"peak of {max(load.counts):,}; aim for under 1%",
            load.floods_are_common,
        ),
        Tile("Standing alarms", f"{standing:,}", "open for over a day; aim for under 5", standing > isa.MOST_STANDING),
    ]
