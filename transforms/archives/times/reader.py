"""One file's time columns as instants."""

from collections.abc import Callable, Iterable, Sequence
from datetime import tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.transforms.archives.cells import as_text
from stagewatch.transforms.archives.numbers import NumberReader
from stagewatch.transforms.archives.settings import ArchiveError, ArchiveSettings
from stagewatch.transforms.archives.times.clues import CLOCK_PARTS, LARGEST, PARTS, TIMEZONE_SETTING, Clues
from stagewatch.transforms.archives.times.counts import COUNTS, Count, number_format
from stagewatch.transforms.archives.times.stamps import DAY, ORDERS, UNREADABLE, Stamps
from stagewatch.transforms.archives.times.zones import instants
from stagewatch.transforms.messages.fields import EARLIEST_MS, LATEST_MS

OUT_OF_RANGE = UNREADABLE + 1
_DAYS_TO_1904 = 1462
_TICKS_A_MILLISECOND = {"s": 0, "ms": 1, "us": 1000, "ns": 1_000_000}


class Times(NamedTuple):
    """Instants, or UNREADABLE or OUT_OF_RANGE. The two differ where a local time is repeated or skipped."""

    before: Ints
    after: Ints


class TimeReader:
    """`decide_order` is called at the first date whose day and month could be swapped, with that date's text.

    in_order: whether the times are those of successive rows, whose order may show that they are wrong.
    """

    def __init__(
        self,
        file: str,
        settings: ArchiveSettings,
        sample: Sequence[str],
        decide_order: Callable[[str], str],
        clues: Clues | None = None,
        in_order: bool = True,
    ) -> None:
        self._file, self._decide_order = file, decide_order
        self._clues = clues or Clues()
        zone = self._clues.zone or settings.timezone
        self._zone = None if str(zone) == "UTC" else ZoneInfo(zone) if isinstance(zone, str) else zone
        setting = settings.time_format or ""
        self._pattern = settings.time_pattern
        self.order = self._set_order = setting if setting in ORDERS else None
        self._numbers = NumberReader(file, settings)
        self._has_24_hours = not in_order or bool(self._pattern)
        self._counting = None
        if not (self._pattern or self._clues.start or "year" in self._clues.roles):
            self._counting = number_format(sample)
        if self._counting and setting in COUNTS:
            self._counting = setting
        if self._counting == "unknown":
            cause = f"times such as {next(filter(None, sample))!r} count from no known date"
            raise ArchiveError(file, cause, "`time_format` to epoch_s, epoch_ms, epoch_us, epoch_ns or spreadsheet")

    def read(self, columns: list[pa.Array]) -> Times:
        """`columns` is the time, the date and the time of day, or the parts that the clues name."""
        local, absolute, zones = self._local(self._written(columns))
        if (added := self._added(columns)) is not None:
            known = (local != UNREADABLE) & (np.abs(added) < LATEST_MS)
            local = np.where(known, local + np.round(np.where(known, added, 0)).astype(np.int64), UNREADABLE)
        return self._placed(local, absolute, zones)

    def _written(self, columns: list[pa.Array]) -> list[pa.Array]:
        """The date and the time of day, in one column or two."""
        clues = self._clues
        roles = clues.roles or ("written",) * len(columns)
        written = [column for role, column in zip(roles, columns, strict=True) if role == "written"]
        if clues.cycle_ms == PARTS["hour"]:
            written = [pc.binary_join_element_wise("0", as_text(written[0]), ":")]
        if clues.start:
            return [pa.repeat(clues.start, len(columns[0])), *([] if clues.unit_ms else written)]
        if "year" in roles:
            year, month, day = (
                pc.replace_substring_regex(as_text(columns[roles.index(part)]), r"\.0+$", "") if part in roles else "1"
                for part in ("year", "month", "day")
            )
            year = pc.replace_substring_regex(
                pc.replace_substring_regex(year, r"^([7-9]\d)$", r"19\1"), r"^(\d\d)$", r"20\1"
            )
            return [pc.binary_join_element_wise(year, month, day, "-"), *written]
        return written

    def _added(self, columns: list[pa.Array]) -> Floats | None:
        """The milliseconds that columns of numbers add to the written time."""
        clues = self._clues
        if clues.unit_ms and not clues.spacing_ms:
            return self._numbers.read(0, columns[0]) * clues.unit_ms
        parts = [
            _part_in_milliseconds(role, self._numbers.read(index, columns[index]))
            for index, role in enumerate(clues.roles)
            if role in (*CLOCK_PARTS, "yearday")
        ]
        with np.errstate(invalid="ignore"):
            return np.sum(parts, axis=0) if parts else None

    def _local(self, columns: list[pa.Array]) -> tuple[Ints, Flags, dict[str, Flags]]:
        """The times as their clocks show them, which of them are instants already, and the zones that others name."""
        kind = columns[0].type
        if len(columns) == 1 and pa.types.is_duration(kind):
            return _milliseconds(columns[0]), np.ones(len(columns[0]), bool), {}
        if len(columns) == 1 and pa.types.is_timestamp(kind):
            return _milliseconds(columns[0]), np.full(len(columns[0]), kind.tz is not None), {}
        if count := COUNTS.get(self._counting or ""):
            return self._counted(columns, count), np.full(len(columns[0]), not count.is_local), {}
        texts = _joined(columns)
        stamps = Stamps(texts, self._pattern)
        if self.order is None and (loose := stamps.loose & stamps.readable).any():
            self.order = self._decide_order(texts[int(loose.argmax())].as_py())
        local = stamps.times(self.order or "day_first")
        if self.order and not self._set_order and (local == UNREADABLE).any():
            self._refuse_mixed_orders(texts, stamps, local)
        if not self._has_24_hours and not stamps.absolute.any():
            self._refuse_half_days(texts, local)
        return local, stamps.absolute, stamps.zones

    def stamps(self, batches: Iterable[list[pa.Array]]) -> Iterable[Stamps]:
        """The written dates of `batches`, as evidence of their order."""
        written = (cells for cells in map(self._written, batches) if not pa.types.is_timestamp(cells[0].type))
        return () if self._counting else (Stamps(_joined(columns), self._pattern) for columns in written)

    def _counted(self, columns: list[pa.Array], count: Count) -> Ints:
        counts = self._numbers.read(0, columns[0])
        if self._counting == "spreadsheet" and self._clues.is_from_1904:
            counts = counts + _DAYS_TO_1904
        with np.errstate(all="ignore"):
            if count.at_1970:
                times = np.round((counts - count.at_1970) * count.unit_ms)
            else:  # to the microsecond first, so that 0.3 s is not 299 ms
                times = np.round(counts * (1000 * count.unit_ms)) // 1000
            for column in columns[1:]:
                clock = Stamps(_joined([pa.repeat("1970-01-01", len(column)), column]))
                times += np.where(clock.readable, clock.clock, np.round(self._numbers.read(1, column) * DAY))
        known = np.isfinite(times)
        return np.where(known, np.clip(np.where(known, times, 0), -1e18, 1e18).astype(np.int64), UNREADABLE)

    def _refuse_mixed_orders(self, texts: pa.Array, stamps: Stamps, local: Ints) -> None:
        other = "month_first" if self.order == "day_first" else "day_first"
        if (contrary := (local == UNREADABLE) & (stamps.times(other) != UNREADABLE)).any():
            cause = f"{texts[int(contrary.argmax())].as_py()!r} is written {other}, and other dates {self.order}"
            raise ArchiveError(self._file, cause, "`time_format` to read just one kind")

    def _refuse_half_days(self, texts: pa.Array, local: Ints) -> None:
        """A clock that has only the hours 1 to 12, and goes from 12 back to 1 within a day, has lost its AM and PM."""
        rows = np.flatnonzero(local != UNREADABLE)
        days, hours = np.divmod(local[rows] // PARTS["hour"], 24)
        self._has_24_hours = bool(((hours == 0) | (hours > 12)).any())
        turns = np.flatnonzero((np.diff(days) == 0) & (np.abs(np.diff(hours)) >= 10))
        if len(turns) and not self._has_24_hours:
            before, after = texts.take(rows[turns[0] :][:2]).to_pylist()
            cause = f"{after!r} follows {before!r}, as on a 12-hour clock without AM and PM; export it with them"
            raise ArchiveError(self._file, cause, "`time_format` to a pattern with %H if the times are right")

    def _placed(self, local: Ints, absolute: Flags, zones: dict[str, Flags]) -> Times:
        times = _in_range(local)
        if self._zone is None and not zones:
            return Times(times, times)
        before, after = times.copy(), times.copy()
        pending = ~absolute & (times > OUT_OF_RANGE)
        places: list[tuple[tzinfo | None, Flags]]
        places = [(self._named_zone(name), rows) for name, rows in zones.items()] + [(self._zone, pending)]
        for zone, members in places:
            if zone and len(rows := np.flatnonzero(pending & members)):
                before[rows], after[rows] = instants(times[rows], zone)
                pending[rows] = False
        return Times(_in_range(before), _in_range(after))

    def _named_zone(self, name: str) -> tzinfo:
        try:
            if "/" in name:
                return ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            pass
        if self._zone is None:
            raise ArchiveError(self._file, f"times end in {name!r}, which names no single zone", TIMEZONE_SETTING)
        return self._zone


def _part_in_milliseconds(role: str, numbers: Floats) -> Floats:
    """NaN for a number that no clock or calendar shows."""
    with np.errstate(invalid="ignore"):
        if role in ("hhmm", "hhmmss"):
            rest, seconds = np.divmod(numbers, 100) if role == "hhmmss" else (numbers, 0 * numbers)
            parts = zip(("hour", "minute", "second"), (*np.divmod(rest, 100), seconds), strict=True)
            return np.sum([_part_in_milliseconds(*part) for part in parts], axis=0)
        numbers = np.where((numbers >= 0) & (numbers < LARGEST[role] + 1), numbers, np.nan)
    return (numbers - 1) * DAY if role == "yearday" else numbers * PARTS[role]


def _in_range(times: Ints) -> Ints:
    if times.min(initial=0) >= EARLIEST_MS and times.max(initial=0) < LATEST_MS:
        return times
    return np.where((times == UNREADABLE) | ((times >= EARLIEST_MS) & (times < LATEST_MS)), times, OUT_OF_RANGE)


def _milliseconds(column: pa.Array) -> Ints:
    ticks = column.view(pa.int64())
    counts = (ticks.fill_null(UNREADABLE) if ticks.null_count else ticks).to_numpy()
    rate = _TICKS_A_MILLISECOND[column.type.unit]
    if rate == 1:
        return counts
    return np.where(counts == UNREADABLE, counts, counts // rate if rate else np.clip(counts, -(10**15), 10**15) * 1000)


def _joined(columns: list[pa.Array]) -> pa.Array:
    if len(columns) == 1:
        return as_text(columns[0])
    # Spreadsheets and databases pad a date with midnight, and a time of day with their day zero.
    date = pc.replace_substring_regex(as_text(columns[0]), r"[ T](00?:00(:00(\.0+)?)?Z?|12:00(:00)? AM)$", "")
    clock = pc.replace_substring_regex(as_text(columns[1]), r"^(1899|1900|1904|1970)-\d\d-\d\d[ T]", "")
    return pc.if_else(
        pc.equal(clock, ""), "", pc.binary_join_element_wise(date, clock, *map(as_text, columns[2:]), " ")
    )
