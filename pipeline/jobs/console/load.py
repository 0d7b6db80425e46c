"""The alarm load by the measures of ISA-18.2, which counts alarms for one operator in periods of ten minutes."""

from collections import Counter
from typing import Any

from stagewatch.charts.core.times import parse_instant
from stagewatch.pipeline.cases.case import CaseQuery
from stagewatch.pipeline.jobs.console.board import Board
from stagewatch.pipeline.results import sentences
from stagewatch.pipeline.results.episodes import STANDING_MS
from stagewatch.pipeline.web.pages import Tile

_PERIOD_MS = 600_000
_PERIODS, _PERIODS_AN_HOUR = 144, 6
_FLOOD = 10  # more alarms than this in one period
_MOST_AN_HOUR, _MOST_FLOOD_SHARE, _MOST_STANDING = 6, 0.01, 4  # the standard's targets


def alarm_load(board: Board) -> dict[str, Any]:
    """The episodes raised in each period of the last day. Rates are over the part of it that is known to be watched."""
    now = board.time_on()
    first = now // _PERIOD_MS - _PERIODS + 1
    cases = board.cases.search(CaseQuery(start=first * _PERIOD_MS))
    raised = Counter(case.raised // _PERIOD_MS for case in cases)
    counts = [raised[first + k] for k in range(_PERIODS)]
    earlier = board.cases.search(CaseQuery(end=first * _PERIOD_MS, most=1))
    started = parse_instant(board.state.heartbeat.started) if board.state else now
    since = min(now, started, *(case.raised for case in cases + earlier))
    watched = _PERIODS - max(0, since // _PERIOD_MS - first)
    hours = max(watched / _PERIODS_AN_HOUR, 1)  # one alarm in the first minutes is no rate
    rate, flooded = sum(counts) / hours, sum(count > _FLOOD for count in counts) / watched
    alarms = (each for each in board.open.values() if each.record.category != "trend")
    standing = sum(now - parse_instant(each.raised) > STANDING_MS for each in alarms)
    over, peak = f"over {sentences.amount(hours)} h", f"peak of {max(counts):,}"
    tiles = [
        Tile("Alarm rate", f"{sentences.amount(rate)} an hour", f"{over}; aim for 6 at most", rate > _MOST_AN_HOUR),
        Tile("Time in flood", sentences.percent(flooded), f"{peak}; aim for under 1%", flooded >= _MOST_FLOOD_SHARE),
        Tile("Standing alarms", f"{standing:,}", "open for over a day; aim for under 5", standing > _MOST_STANDING),
    ]
    bars = {"first": first * _PERIOD_MS, "width": _PERIOD_MS, "counts": counts, "flood": _FLOOD}
    return bars | {"tiles": [tile._asdict() for tile in tiles]}
