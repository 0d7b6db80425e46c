"""Which columns of a table hold its times."""

import re
from collections.abc import Callable, Sequence
from functools import cache

from stagewatch.transforms.archives.formats.source import FileSource
from stagewatch.transforms.archives.names import TIME_NAMES, fold
from stagewatch.transforms.archives.settings import ArchiveSettings
from stagewatch.transforms.archives.times.clues import (
    LARGEST,
    PARTS,
    is_date,
    is_elapsed,
    is_hhmm,
    part_named,
    start_of,
)
from stagewatch.transforms.archives.times.counts import number_format
from stagewatch.transforms.archives.times.shapes import kind_of

_DURATION = re.compile(r"duration|elapsed|dauer|(run|batch|cycle|up|down) ?time")
_OTHER_EVENT = re.compile(r"batch|lot|shift|order|start|insert|saved|export|upload|updated")
_DATE_NAMES = ("date", "datum")
_CLOCK_NAMES = ("time", "zeit", "uhrzeit", "ora", "tid")
_ZONE_NAMES = ("tz", "tz cd", "timezone", "time zone", "zeitzone", "zone", "utc offset", "offset", "tz offset")
_DOTTED_CLOCK = re.compile(r"[0-2]?\d\.[0-5]\d\.[0-5]\d")  # by its shape alone, a date
_FRACTION = re.compile(r"0(?:[.,]\d+)?")


class TimeColumns:
    """`labels` holds each column's folded name. The methods choose among the `free` columns."""

    def __init__(self, source: FileSource, labels: Sequence[str], settings: ArchiveSettings) -> None:
        self._source, self._labels, self._settings = source, labels, settings
        self._sample = source.sample
        self._has_date_column = not set(labels).isdisjoint((*_DATE_NAMES, "data"))
        self.kind = cache(self._kind)

    def _kind(self, column: int) -> str:
        """What most of a column's cells are: `stamp`, `date`, `clock`, or empty for anything else."""
        if self._source.holds_numbers(column) and not self._settings.time_pattern:
            return ""
        cells = [cell for cell in self._sample(column) if cell]
        named = self._labels[column] in TIME_NAMES
        if not named and not any(kind_of(cell, self._settings.time_pattern) for cell in cells[:: len(cells) // 5 + 1]):
            return ""
        kinds = [kind_of(cell, self._settings.time_pattern) for cell in cells]
        if sum(map(bool, kinds)) <= (0 if named else len(kinds) / 2):
            return ""
        if self._labels[column] in _CLOCK_NAMES and all(map(_DOTTED_CLOCK.fullmatch, cells)) and self._has_date_column:
            return "clock"
        return "stamp" if "stamp" in kinds else max(("date", "clock"), key=kinds.count)

    def find(self, free: Sequence[int]) -> tuple[int, ...]:
        """The column of times, or those that together give one. Empty if there is none."""
        usual = {name: rank for rank, name in enumerate(TIME_NAMES)}
        ranked = sorted(free, key=lambda column: usual.get(self._labels[column], len(usual)))
        time = (
            self._written(ranked)
            or self._in_digits(free)
            or self._calendar(ranked)
            or self._counted(ranked)
            or self._undated(ranked)
        )
        if time and self.kind(time[-1]) in ("stamp", "clock") and self._ends_time(time[-1] + 1, time[-1], free):
            return *time, time[-1] + 1
        return (*time, *self._finer_parts(time, free)) if time else ()

    def _ends_time(self, column: int, stamps: int, free: Sequence[int]) -> bool:
        """Whether a column holds the zone, or the AM and PM, that the stamps before it lack."""
        if column not in free or self._settings.time_pattern or self._source.holds_numbers(column):
            return False
        if self._labels[column] not in _ZONE_NAMES and not set(map(fold, self._sample(column))) <= {"am", "pm"}:
            return False
        pairs = zip(self._sample(stamps), self._sample(column), strict=True)
        # Under a vaguer heading, a word or a signed number may be a reading.
        is_plain = self._labels[column] not in ("zone", "offset")
        return any(self._sample(column)) and all(
            zone and stamp[-1:].isdigit() and kind_of(f"{stamp} {zone}") and (is_plain or re.search("[:/]", zone))
            for stamp, zone in pairs
            if stamp
        )

    def _written(self, free: list[int]) -> tuple[int, ...]:
        labels = self._labels
        if free and labels[free[0]] in TIME_NAMES[:5] and "date" not in labels and self.kind(free[0]) == "stamp":
            return (free[0],)
        stamps, dates, clocks = ([c for c in free if self.kind(c) == kind] for kind in ("stamp", "date", "clock"))
        midnights = [c for c in stamps if self._all(c, lambda cell: cell.endswith(("00:00:00", "00:00:00.000")))]
        clocks += [c for c in stamps if self._all(c, lambda cell: cell.startswith("1899-12-3"))]
        clocks = [c for c in clocks if not _DURATION.search(labels[c])]
        whole = [c for c in stamps if c not in midnights + clocks]
        serials = [c for c in free if labels[c] in _DATE_NAMES and number_format(self._sample(c))]
        days = [column for column in dates + midnights + serials if column not in clocks]
        if clocks and days:
            # Beside a whole stamp, a date and a clock count only if they plainly belong together.
            together = abs(clocks[0] - days[0]) == 1 and not any(labels[column] in TIME_NAMES for column in whole)
            together &= all(self._distinct(days[0], clocks[0]) > self._distinct(column) for column in whole)
            if not whole or together or labels[clocks[0]] in TIME_NAMES:
                return days[0], clocks[0]
        counted = () if stamps else self._counted(free)
        if dates and counted and is_hhmm(self._source, counted[0]):
            return dates[0], counted[0]
        is_temperature = dates and counted and labels[counted[0]] == "t"
        if counted and labels[counted[0]] in TIME_NAMES and not is_temperature:
            return counted
        in_utc = [c for c in stamps if self._settings.timezone == "UTC" and "utc" in fold(self._source.names[c])]
        if len(whole) > 1 and _OTHER_EVENT.search(labels[whole[0]]):
            whole.sort(key=self._distinct, reverse=True)
        return tuple((in_utc + whole + stamps + dates)[:1])

    def _in_digits(self, free: Sequence[int]) -> tuple[int, ...]:
        """A date and a time of day as in `20260113 0800`, among the first columns."""
        pairs = ((column, column + 1) for column in free[:8] if column + 1 in free)
        return next((pair for pair in pairs if is_date(self._sample(pair[0])) and is_hhmm(self._source, pair[1])), ())

    def _distinct(self, *columns: int) -> int:
        """How many of the first rows these columns tell apart."""
        return len(set(zip(*map(self._sample, columns), strict=True)))

    def _calendar(self, free: list[int]) -> tuple[int, ...]:
        """The year, the month and the day in a column each, or the year and the day of the year."""
        parts = {part_named(self._labels[column]): column for column in reversed(free)}
        if "month" not in parts and "mm" in self._labels and self._labels.index("mm") in free:
            parts["month"] = self._labels.index("mm")
        choices = (("year", "month", "day"), ("year", "yearday"), ("year", "day", "hhmm"))
        return next((tuple(map(parts.__getitem__, names)) for names in choices if parts.keys() >= set(names)), ())

    def _counted(self, free: list[int]) -> tuple[int, ...]:
        """A column of numbers is the time if its name says so, or if it comes first and its size does."""
        labels = self._labels
        named = [column for column in free if labels[column] in TIME_NAMES or "time" in labels[column]]
        formats = {column: number_format(self._sample(column)) for column in [*named, *sorted(free)[:1]]}
        known = [column for column, found in formats.items() if found not in (None, "unknown")]
        unknown = [column for column in named if formats[column] and labels[column] in TIME_NAMES]
        if known and labels[known[0]] in _DATE_NAMES and unknown and unknown[0] != known[0]:
            return known[0], unknown[0]  # a spreadsheet's day, and its fraction of a day
        blank = [column for column in named if labels[column] in TIME_NAMES and not any(self._sample(column))]
        return tuple((known + unknown + blank)[:1])

    def _undated(self, free: list[int]) -> tuple[int, ...]:
        """Times of day, or the time since a start."""
        clocks = [c for c in free if self.kind(c) == "clock" and (self._labels[c] in TIME_NAMES or c == min(free))]
        # A date that could not be read must not be passed over.
        if clocks and not any(
            "date" in label or label in _DATE_NAMES for label in self._labels if label != self._labels[clocks[0]]
        ):
            return (clocks[0],)
        counts_on = start_of(self._source.preamble) or self._settings.time_format
        return tuple(column for column in free if counts_on and is_elapsed(self._labels[column]))[:1]

    def _finer_parts(self, time: tuple[int, ...], free: Sequence[int]) -> list[int]:
        """The columns that hold what the written time lacks, from the hour down."""
        free = [column for column in free if column not in time]
        if is_hhmm(self._source, time[-1]):
            return []
        if any(self.kind(column) in ("stamp", "clock") for column in time):
            written = " ".join(cell for column in time for cell in self._sample(column)[:20])
            if re.search(r":\d\d[.,;]\d*[1-9]", written):
                return []
            if re.search(r":\d\d:\d\d", written):
                return self._fraction(time, free)
            seconds = self._named("second", [column for column in free if column == max(time) + 1])
            return seconds and [*seconds, *self._fraction((*time, *seconds), free)]
        if self.kind(time[0]) != "date" and part_named(self._labels[time[0]]) != "year":
            is_whole = len(time) == 1 and self._all(time[0], str.isdigit)
            return self._fraction(time, free) if is_whole and number_format(self._sample(time[0])) == "epoch_s" else []
        clocks = [c for c in free if self.kind(c) == "clock" and self._labels[c] in (*TIME_NAMES, "hour")]
        if clocks := clocks or [column for column in free if is_hhmm(self._source, column)]:
            return clocks[:1]
        found: list[int] = []
        for part in PARTS:
            if not (columns := self._named(part, free)):
                break
            found += columns
        return found

    def _fraction(self, time: tuple[int, ...], free: Sequence[int]) -> list[int]:
        """The column of a second's parts. It follows the time, or else tells apart rows that share their second."""
        repeats = 3 * self._distinct(*time) < 2 * len(self._sample(time[0]))
        near = [column for column in free if column not in time and (repeats or column == max(time) + 1)]
        fractions = [c for c in self._named("second", near) if self._all(c, _FRACTION.fullmatch)]
        return self._named("millisecond", near) or self._named("microsecond", near) or fractions

    def _named(self, part: str, columns: Sequence[int]) -> list[int]:
        """The first of `columns` that is called after this part of a time and holds such numbers, if there is one."""
        whole = re.compile(r"(\d{1,6})([.,]\d+)?" if part == "second" else r"(\d{1,6})([.,]0+)?", re.ASCII)

        def fits(cell: str) -> bool:
            return bool((found := whole.fullmatch(cell)) and int(found[1]) <= LARGEST[part])

        return [c for c in columns if part_named(self._labels[c]) == part and self._all(c, fits)][:1]

    def _all(self, column: int, holds: Callable[[str], object]) -> bool:
        return all(holds(cell) for cell in self._sample(column) if cell)
