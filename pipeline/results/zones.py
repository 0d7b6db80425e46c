"""Times as the plant's people read them. Records stay in UTC."""

import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.times import format_instant, parse_instant
from stagewatch.charts.diagnosis.sentences import clock

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def wall_time(time: int, zone: str) -> int:
    """What the zone's clocks show at an instant, as if that were UTC."""
    offset = None if zone == "UTC" else (_EPOCH + timedelta(milliseconds=time)).astimezone(ZoneInfo(zone)).utcoffset()
    return time + (offset or timedelta()) // timedelta(milliseconds=1)


def local_clock(instant: str, zone: str) -> str:
    return _local(instant, zone).replace("T", " ").removesuffix("Z")


def local_message(record: Alarm, zone: str) -> str:
    """The record's message, with the times that it names in the zone."""
    if zone == "UTC":
        return record.message
    instants = [record.onset, *(v.onset for v in record.variables)]
    instants += [v.forecast.time for v in record.variables if v.forecast]
    now = _local(record.time, zone)
    shown = {clock(each, record.time): clock(_local(each, zone), now) for each in instants}
    shown |= {local_clock(each, "UTC"): local_clock(each, zone) for each in instants}
    return re.sub(
        r"(\d{4}-\d\d-\d\d )?\d\d:\d\d:\d\d(\.\d+)?", lambda found: shown.get(found[0], found[0]), record.message
    )


def _local(instant: str, zone: str) -> str:
    return format_instant(wall_time(parse_instant(instant), zone))
