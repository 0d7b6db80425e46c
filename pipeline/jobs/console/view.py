"""The board as the page's script reads it. Filtering happens here, so that a large fleet costs the browser little."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

from stagewatch.charts.core.times import parse_instant, roughly
from stagewatch.charts.core.wording import counted
from stagewatch.pipeline.common.terminal import fault_name
from stagewatch.pipeline.jobs.console import load as isa
from stagewatch.pipeline.jobs.console.board import Board
from stagewatch.pipeline.jobs.operating import health
from stagewatch.pipeline.jobs.operating.episodes import LoggedEpisode
from stagewatch.pipeline.results import sentences
from stagewatch.pipeline.results.episodes import SEVERITIES, STANDING_MS, blamed
from stagewatch.pipeline.web.pages import Tile

_MOST_OPEN = 200
_MOST_CLEARED = 50
_MOST_LINES = 24


class EpisodeFilter(NamedTuple):
    """An empty field lets every episode through. Each of `words` must occur somewhere in the episode."""

    line: str = ""
    stage: str = ""
    words: str = ""

    def keeps(self, episode: LoggedEpisode) -> bool:
        record = episode.latest
        if self.line not in ("", record.line) or self.stage not in ("", episode.stage):
            return False
        text = " ".join((record.id, record.line, record.severity, fault_name(record.fault), record.message)).lower()
        return all(word in text for word in self.words.lower().split())


def overview(board: Board, wanted: EpisodeFilter) -> dict[str, Any]:
    """Times are milliseconds. `current` says whether the absence of an episode means that all is well."""
    episodes, now = board.episodes.most_urgent_first(), board.plant_time_ms
    kept = [episode for episode in episodes if wanted.keeps(episode)]
    cleared = filter(wanted.keeps, reversed(board.episodes.cleared.values()))
    load, heartbeat = board.load.load(now), board.heartbeat
    lines_in_alarm = len({episode.latest.line for episode in episodes})
    pauses = [pause for pause in board.pauses.values() if parse_instant(pause.until or pause.time) > now]
    current = not (board.trouble or health.troubles(heartbeat))
    return {
        "now": now,
        "current": current,
        "headline": _headline(episodes, current),
        "doubts": [board.trouble] if board.trouble else health.doubts(board.episodes, heartbeat),
        "model": heartbeat and heartbeat.model,
        "tiles": [tile._asdict() for tile in (_heartbeat_tile(board), *_load_tiles(episodes, load, now))],
        "stages": _stages(board, [episode for episode in episodes if wanted.line in ("", episode.latest.line)]),
        "lines": _lines(episodes),
        "linesInAlarm": lines_in_alarm,
        "lineCount": max(heartbeat.lines if heartbeat else 0, lines_in_alarm),
        "openTotal": len(episodes),
        "open": list(map(_row, kept[:_MOST_OPEN])),
        "openCount": len(kept),
        "cleared": list(map(_row, islice(cleared, _MOST_CLEARED))),
        "load": {"first": load.first_ms, "width": isa.PERIOD_MS, "counts": load.counts, "flood": isa.FLOOD},
        "pauses": pauses,
        "paused": any(pause.sensor is None and pause.line in (None, wanted.line) for pause in pauses),
        "receipts": list(reversed(board.receipts.values())),
    }


def detail(board: Board, episode_id: str) -> dict[str, Any] | None:
    episode = board.episodes.find(episode_id)
    return _row(episode) | {"records": list(episode.records)} if episode else None


def _headline(episodes: list[LoggedEpisode], current: bool) -> str:
    if not episodes:
        return "No open episode" if current else "The plant's state is not known"
    lines, high = len({e.latest.line for e in episodes}), sum(e.latest.severity == "high" for e in episodes)
    text = counted(len(episodes), "open episode") + f" on {lines:,} lines" * (lines > 1)
    return text + f", {high:,} of high severity" * bool(high) + ", when last heard" * (not current)


def _heartbeat_tile(board: Board) -> Tile:
    heartbeat = board.heartbeat
    if heartbeat is None:
        return Tile("Last heartbeat", "none", "no job has been heard", alert=True)
    age = max(0, round(health.now_ms() - parse_instant(heartbeat.time), -3))
    doing = "stopped" if heartbeat.stopped else f"watching {counted(heartbeat.lines, 'line')}"
    value = f"{roughly(age)} ago" if age >= 2000 else "just now"
    return Tile("Last heartbeat", value, f"{heartbeat.runner} job, {doing}", alert=bool(health.silence(heartbeat)))


def _load_tiles(episodes: list[LoggedEpisode], load: isa.Load, now: int) -> list[Tile]:
    standing = sum(now - episode.raised_ms > STANDING_MS for episode in episodes)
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


def _state(episodes: list[LoggedEpisode]) -> dict[str, Any]:
    """Of a stage or a line, from its open episodes."""
    severities = [episode.latest.severity for episode in episodes]
    return {
        "count": len(episodes),
        "category": "process" if any(e.latest.category == "process" for e in episodes) else "data",
        "severity": max(severities, key=SEVERITIES.index, default=None),
    }


def _stages(board: Board, episodes: list[LoggedEpisode]) -> list[dict[str, Any]]:
    by_stage = _grouped((episode.stage, episode) for episode in episodes)
    states = []
    for stage in board.layout.stages:
        own = by_stage.get(stage.name, [])
        causes = Counter(f"{''.join(blamed(e.latest)[:1])} {fault_name(e.latest.fault)}".strip() for e in own)
        named = [f"{count:,} × " * (count > 1) + cause for cause, count in causes.most_common(2)]
        states.append(_state(own) | {"causes": named})
    return states


def _lines(episodes: list[LoggedEpisode]) -> list[dict[str, Any]]:
    """Those with the most urgent episodes."""
    by_line = _grouped((episode.latest.line, episode) for episode in episodes)
    return [_state(own) | {"name": line} for line, own in islice(by_line.items(), _MOST_LINES)]


def _grouped(pairs: Iterable[tuple[str, LoggedEpisode]]) -> dict[str, list[LoggedEpisode]]:
    groups = defaultdict(list)
    for name, episode in pairs:
        groups[name].append(episode)
    return groups


def _row(episode: LoggedEpisode) -> dict[str, Any]:
    record = episode.latest
    return {
        "id": record.id,
        "line": record.line,
        "category": record.category,
        "severity": record.severity if episode.is_open else episode.highest,
        "raised": episode.raised_ms,
        "cleared": None if episode.is_open else episode.latest_ms,
        "reason": record.reason,
        "stage": episode.stage,
        "fault": record.fault,
        "sensors": blamed(record),
    }
