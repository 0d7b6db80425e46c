"""Durations and instants. Both are whole milliseconds; instants count from the Unix epoch, in UTC."""

import re
from datetime import UTC, date, datetime, timedelta
from typing import TypeVar
from zoneinfo import ZoneInfo

from stagewatch.charts.core.errors import InputError

_UNITS = {"d": 86_400_000, "h": 3_600_000, "min": 60_000, "s": 1000, "ms": 1}
_DURATION = re.compile(r"\s*(\d{1,15}(?:\.\d{1,15})?)\s*(ms|s|min|h|d)\s*")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_Instants = TypeVar("_Instants")


class Duration(int):
    """Milliseconds that read and print as `500ms`, `3min` or `30d`."""

    @classmethod
    def parse(cls, text: str) -> "Duration":
        match = _DURATION.fullmatch(text)
        if not match:
            raise InputError(f"{text!r} is not a duration; write a number and a unit, as in 500ms, 1s, 3min, 2h or 30d")
        return cls(round(float(match[1]) * _UNITS[match[2]]))

    def __str__(self) -> str:
        unit = next(unit for unit, size in _UNITS.items() if self % size == 0) if self else "s"
        return f"{self // _UNITS[unit]}{unit}"


def roughly(milliseconds: float) -> str:
    """A measured length of time for people to read, such as `2.5 h`."""
    unit = next((unit for unit, size in _UNITS.items() if milliseconds >= 2 * size), "s")
    amount = milliseconds / _UNITS[unit]
    return f"{amount:,.0f} {unit}" if amount >= 10 else f"{amount:.2g} {unit}"


def nearest_step(time: _Instants, period: int) -> _Instants:
    """The step that an instant (or an array of them) belongs to: the nearest multiple of `period`."""
    return (time + period // 2) // period  # type: ignore[operator, return-value]


def format_instant(time: int) -> str:
    """ISO 8601 in UTC, with milliseconds only where there are any."""
    moment = _EPOCH + timedelta(milliseconds=int(time))
    return moment.isoformat(timespec="milliseconds" if time % 1000 else "seconds").replace("+00:00", "Z")


def parse_instant(text: str) -> int:
    """Read ISO 8601; a time without a zone is UTC."""
    moment = datetime.fromisoformat(text)
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta(milliseconds=1)


def wall_time(time: int, zone: str) -> int:
    """What the zone's clocks show at an instant, as if that were UTC."""
    offset = None if zone == "UTC" else (_EPOCH + timedelta(milliseconds=time)).astimezone(ZoneInfo(zone)).utcoffset()
    return time + (offset or timedelta()) // timedelta(milliseconds=1)


def local_clock(instant: str, zone: str) -> str:
    """Such as `2026-01-31 09:00:00`."""
    return format_instant(wall_time(parse_instant(instant), zone)).replace("T", " ").removesuffix("Z")


def period_bound(text: str, zone: str, is_end: bool) -> int:
    """ISO 8601, by default in `zone`. An end takes in the whole of a bare date, and the later of a repeated hour."""
    try:
        if is_end and len(text) <= len("2026-01-31"):
            text = f"{date.fromisoformat(text)}T23:59:59.999"
        moment = datetime.fromisoformat(text)
        if moment.tzinfo is None and zone != "UTC":
            moment = moment.replace(tzinfo=ZoneInfo(zone), fold=is_end)
        return parse_instant(moment.isoformat())
    except (ValueError, OverflowError):
        raise InputError(f"{text[:60]!r} is not a time; write it as in 2026-01-31T08:00:00Z") from None
