"""What a table's header, titles and name say of its times: their parts, their zone, and where they count from."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

from stagewatch.transforms.archives.formats.source import FileSource, numbered
from stagewatch.transforms.archives.names import bare, fold, split_unit
from stagewatch.transforms.archives.numbers import readings_of
from stagewatch.transforms.archives.settings import ArchiveError, ArchiveSettings
from stagewatch.transforms.archives.times.counts import RARE_COUNTS, number_format
from stagewatch.transforms.archives.times.shapes import HOURS_AHEAD, kind_of
from stagewatch.transforms.archives.times.stamps import DAY

NO_DATE = "1970-01-01"
TIMEZONE_SETTING = "`timezone`, as in `timezone: America/Chicago`"
PARTS = {"hour": 3_600_000, "minute": 60_000, "second": 1000, "millisecond": 1, "microsecond": 0.001}  # in ms
LARGEST = {"yearday": 366, "hour": 24, "minute": 59, "second": 60, "millisecond": 999, "microsecond": 999_999}
CLOCK_PARTS = (*PARTS, "hhmm", "hhmmss")
_PART_NAMES = {
    "year": "year yr yyyy yy #yy jahr année año ano anno 年",
    "month": "month mon mo monat mois mes mês mese 月",
    "day": "day dy dd tag jour día dia giorno 日",
    "yearday": "doy yearday jday dayofyear julianday",
    "hour": "hour hours hr hh stunde heure hora 时 時",
    "minute": "minute minutes min mn mi mm minuto 分",
    "second": "second seconds sec ss sekunde seconde segundo 秒",
    "millisecond": "millisecond milliseconds millitm millis milli msec msecs ms millisec millisekunde millisekunden",
    "microsecond": "microsecond microseconds micros usec μs mikrosekunden",
    "hhmm": "hhmm hrmin hrmn hourminute",
}
_PART_OF = {name: part for part, names in _PART_NAMES.items() for name in names.split()}
_ELAPSED = re.compile(r"x value|t|seconds|(elapsed|relative|test|run)? ?(time|zeit)|elapsed.*")
_ELAPSED_UNITS = {"ms": 1, "msec": 1, "s": 1000, "sec": 1000, "seconds": 1000, "min": 60_000, "minutes": 60_000}
_ELAPSED_UNITS |= {"h": 3_600_000, "hours": 3_600_000}
_OFFSET = re.compile(r"(?:GMT|UTC) ?([-+−]) ?(\d\d?)(?::?([0-5]\d))?(?!\d)", re.IGNORECASE)
_ZONE_TITLE = re.compile(r"#? *(time ?zone|zeitzone|(all )?(times|time ?stamps) (are )?in )")
_BIAS = re.compile(r"\) ?\((-?\d{1,3})\)$")  # Windows gives the minutes behind UTC, after the zone's name
_SOME_ZONE = re.compile(r"(?i:(standard|daylight|summer) time)|[(\[ _](?:[A-Z]{1,3}[SD]T)\b")
_NO_ZONE = re.compile(r"local|lokal|(zone|in)\W*$", re.IGNORECASE)
_CLOCK_HEADINGS = ("time", "zeit", "uhrzeit", "hora", "heure", "tid")
_DIGITS_OF_CLOCK = re.compile(r"(?:[01]?\d|2[0-4])(?:[0-5]\d){1,2}|[0-5]?\d", re.ASCII)
_DIGITS_OF_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d", re.ASCII)
_LOST_HOUR = re.compile(r"[0-5]\d:[0-5]\d[.,]\d")  # how Excel saves a stamp that has a fraction of a second
_DATE_IN_NAME = re.compile(r"(?<!\d)(20\d\d)[-_.]?(0[1-9]|1[0-2])[-_.]?([0-3]\d)")


class Clues(NamedTuple):
    """roles: for each time column, `written` or the part of a time that it holds.

    zone: that of times which name none. start: the date of bare times of day, or the time that numbers count from.
    unit_ms: what those numbers count. spacing_ms: the time from row to row, where the column is blank.
    cycle_ms: how often times without a date start again. note: what the user should know of all this.
    """

    roles: tuple[str, ...] = ()
    zone: tzinfo | None = None
    start: str = ""
    unit_ms: int = 0
    spacing_ms: float = 0
    cycle_ms: int = 0
    note: str = ""
    is_from_1904: bool = False


def part_named(label: str) -> str:
    return _PART_OF.get(label.replace(" ", ""), "")


def label_of(source: FileSource, column: int) -> str:
    """A column's folded name, which may stand in another row of the header than the sensors' names do."""
    return bare(next(filter(None, (row[column] for row in (source.names, *source.other_headers))), ""))


def is_elapsed(label: str) -> bool:
    return bool(_ELAPSED.fullmatch(label))


def start_of(preamble: Sequence[Sequence[str]]) -> str:
    """The date above the table, with its time of day if there is one. A row that speaks of a start goes first."""
    rows = sorted(preamble[:200], key=lambda row: not re.search("start|begin", row[0], re.IGNORECASE))
    cells = [part for row in rows for cell in row[:4] for part in (cell, cell.partition(": ")[2].strip())]
    first = {kind_of(cell): cell for cell in reversed(cells)}
    return first.get("stamp") or (f"{first['date']} {first.get('clock', '')}".strip() if "date" in first else "")


def find_clues(source: FileSource, columns: Sequence[int], settings: ArchiveSettings) -> Clues:
    headings = [row[column] for column in columns for row in (source.names, *source.other_headers)]
    clues = Clues(
        _roles(source, columns, settings), _zone(source, headings, settings), is_from_1904=source.is_from_1904
    )
    notes = (
        [f"Times were read in {clues.zone}, as the header says."]
        if clues.zone and str(clues.zone) != settings.timezone
        else []
    )
    cells = [cell for cell in source.sample(columns[0]) if cell]
    label = bare(source.names[columns[0]])
    if settings.time_pattern or clues.roles.count("written") != 1:
        pass
    elif cells and all(map(_LOST_HOUR.fullmatch, cells)):
        clues = clues._replace(start=NO_DATE, cycle_ms=int(PARTS["hour"]))
        notes.append(f"{source.name} has minutes and seconds without a date; they were read as starting on {NO_DATE}.")
    elif cells and 2 * sum(kind_of(cell) == "clock" for cell in cells) > len(cells):
        in_name = _DATE_IN_NAME.search(source.titles[0])
        date = re.sub(r"[ T]\d+:.*", "", start_of(source.preamble)) or ("-".join(in_name.groups()) if in_name else "")
        clues = clues._replace(start=date or NO_DATE, cycle_ms=DAY)
        notes.append(f"{source.name} has times of day without a date; they were read as starting on {clues.start}.")
    elif (counting := number_format(cells)) in RARE_COUNTS and not settings.time_format:
        notes.append(f"The times of {source.name} were read as {counting}; `time_format` overrides that.")
    elif is_elapsed(label) and _counts_from_zero(cells):
        unit = next((_ELAPSED_UNITS[u] for h in headings if (u := fold(split_unit(h)[1] or h)) in _ELAPSED_UNITS), 0)
        start = start_of(source.preamble) or NO_DATE * bool(unit)
        steps = (readings_of(row[1]) for row in source.preamble if len(row) > 1 and fold(row[0]) == "delta x")
        spacing = 0 if cells else min(next(steps, {}).values(), default=0) * 1000
        if start and (cells or spacing) and not (settings.time_format or "").startswith(("epoch", "spreadsheet")):
            clues = clues._replace(start=start, unit_ms=unit or 1000, spacing_ms=spacing)
            why = "since it has no date" if start == NO_DATE else "which stands above its table"
            notes.append(f"The times of {source.name} were counted from {start}, {why}.")
    return clues._replace(note=" ".join(notes))


def _counts_from_zero(cells: list[str]) -> bool:
    """Unlike a spreadsheet's days or the seconds since 1970."""
    numbers = [min(found.values()) for cell in cells if (found := readings_of(cell))]
    return not cells or (2 * len(numbers) > len(cells) and min(numbers) < 25_000)


def _roles(source: FileSource, columns: Sequence[int], settings: ArchiveSettings) -> tuple[str, ...]:
    """By the columns' names, or else by their order, from the year down."""
    if len(columns) == 1:
        return ("written",)
    firsts = [next(filter(None, source.sample(column)), "") for column in columns]
    written = [bool(kind_of(cell, settings.time_pattern)) for cell in firsts]
    written[-1] |= written[-2] and bool(re.search("[:A-Za-z]", firsts[-1]))  # a zone, or AM and PM
    named = [part_named(label_of(source, column)) for column in columns]
    # Where a date is all that goes before it, a number above 24 is no hour.
    last = [cell for cell in source.sample(columns[-1]) if cell]
    is_late = all(map(_DIGITS_OF_CLOCK.fullmatch, last)) and any(int(cell) > 24 for cell in last)
    after_date = (len(columns) == 2 and kind_of(firsts[0]) != "stamp") or named[-2] in ("day", "yearday")
    if not settings.time_pattern and (is_hhmm(source, columns[-1]) or (is_late and after_date and not named[-1])):
        named[-1] = "hhmmss" if max(map(len, last)) > 4 else "hhmm"
    if named[:2] in (["year", "yearday"], ["year", "day"]) and "month" not in named:
        coarse = ["year", "yearday"]
    elif len(columns) > 2 and not written[0]:
        coarse = named[:3] if set(named[:3]) == {"year", "month", "day"} else ["year", "month", "day"]
    else:
        coarse = ["written"] if named[1] in CLOCK_PARTS and not written[1] else ["written", "written"]
    order = ["millisecond"] * len(columns) if coarse == ["written", "written"] else [*PARTS, *PARTS]
    finer = range(len(coarse), len(columns))
    return *coarse, *(
        "written" if written[i] else named[i] if named[i] in CLOCK_PARTS else order[i - len(coarse)] for i in finer
    )


def is_hhmm(source: FileSource, column: int) -> bool:
    """Whether a column after a date holds times of day in digits, such as 930, 0800 or 174500.

    Under a plain heading, 30 might be seconds, and under none, a reading.
    """
    label, cells = label_of(source, column), [cell for cell in source.sample(column) if cell]
    widths = set(map(len, cells))
    if not cells or not all(map(_DIGITS_OF_CLOCK.fullmatch, cells)) or (max(widths) > 4 and min(widths) < 5):
        return False
    if part_named(label) == "hhmm" or (label.upper() in HOURS_AHEAD and len(label) > 2):
        return True
    if label in _CLOCK_HEADINGS or part_named(label) == "hour":
        return max(widths) > 2
    is_padded = widths in ({4}, {6}) and (label == numbered(column) or any(cell[0] == "0" for cell in cells))
    return is_padded and not part_named(label) and column > 0 and is_date(source.sample(column - 1))


def is_date(cells: list[str]) -> bool:
    return any(cells) and all(_DIGITS_OF_DATE.fullmatch(cell) or kind_of(cell) == "date" for cell in cells if cell)


def _zone(source: FileSource, headings: list[str], settings: ArchiveSettings) -> tzinfo | None:
    """The zone over the time column. One in the titles may be no more than the exporting PC's, so a setting wins."""
    titles = _zone_titles(source) if settings.timezone == "UTC" else []
    if zone := next(filter(None, map(_named_zone, headings + titles)), None):
        return zone
    unknown = [*filter(_SOME_ZONE.search, headings), *(title for title in titles if not _NO_ZONE.search(title))]
    if unknown and settings.timezone == "UTC":
        raise ArchiveError(source.name, f"{unknown[0][:80]!r} names no single zone", TIMEZONE_SETTING)
    return None


def _zone_titles(source: FileSource) -> list[str]:
    return [" ".join(row).strip() for row in source.preamble[:200] if _ZONE_TITLE.match(fold(row[0]))]


def _named_zone(text: str) -> tzinfo | None:
    for name in re.findall(r"[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+){1,2}", text[:300]):
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(name)
    if (found := _BIAS.search(text)) and int(found[1]) % 15 == 0:
        return timezone(-timedelta(minutes=int(found[1])))
    if (found := _OFFSET.search(text)) and int(found[2]) <= 14:
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(offset if found[1] == "+" else -offset)
    words = re.findall(r"[A-Za-z]+", text[:300])
    hours = {
        HOURS_AHEAD[word.upper()] for word in words if word.lower() == "utc" or (len(word) > 2 and word in HOURS_AHEAD)
    }
    return timezone(timedelta(hours=hours.pop())) if len(hours) == 1 else None
