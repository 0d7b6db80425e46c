"""What an archive holds, found without a plant file: its sensors, their units, its period and its layout."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, permutations
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Sensor
from stagewatch.transforms.archives.cells import distinct
from stagewatch.transforms.archives.columns import Columns
from stagewatch.transforms.archives.formats.source import FileSource
from stagewatch.transforms.archives.found import Found
from stagewatch.transforms.archives.names import VALUE_NAMES, bare, fold
from stagewatch.transforms.archives.naming import only_value, row_of_units, subjects
from stagewatch.transforms.archives.numbers import readings_of
from stagewatch.transforms.archives.opening import open_tables
from stagewatch.transforms.archives.rows import ArchiveRows, times_of
from stagewatch.transforms.archives.settings import MAX_COLUMNS, MAX_NAME, ArchiveError, ArchiveSettings
from stagewatch.transforms.archives.spare import Spare, names_a_line, spare_columns
from stagewatch.transforms.archives.table import Shared, Table
from stagewatch.transforms.archives.tally import Tally
from stagewatch.transforms.archives.times.clues import NO_DATE
from stagewatch.transforms.archives.times.row_order import RESOLUTIONS
from stagewatch.transforms.archives.times.shapes import kind_of
from stagewatch.transforms.archives.units import same_quantity
from stagewatch.transforms.messages.fields import EARLIEST_MS, LATEST_MS
from stagewatch.transforms.messages.values import Meaning

_READINGS_KEPT = 8_000_000  # of all tags together
_MIXED = 0.3  # the share of readings that have the time of another
_SHORTEST_SERIES = 10
_MARKER = re.compile(r"\$\w+\$")  # WinCC logs its own stops and counts as tags such as $RT_OFF$
_PART_NUMBER = re.compile(r"^\d+$|\s*\(\d+\)$|[ _.-]\d\d?$")


@dataclass
class Profile:
    """`settings` adds to those given what a plant file has to say.

    title: which of the tables' titles tells their tags apart, where their headers do not.
    tag_runs: with one reading a row, how many runs of rows have one tag each.
    """

    settings: ArchiveSettings
    columns: list[Found]
    time_columns: list[str]
    lines: list[str]
    spare: list[Spare]
    title: int | None
    tally: Tally
    tag_runs: int = 0

    @property
    def sensors(self) -> list[Found]:
        return [column for column in self.columns if not column.why_no_sensor]

    @property
    def repeat_share(self) -> float:
        """The share of readings that have the time of another."""
        repeats = sum(np.count_nonzero(sensor.gaps == 0) for sensor in self.sensors)
        return float(repeats / max(sum(len(sensor.gaps) for sensor in self.sensors), 1))

    @property
    def period_ms(self) -> int | None:
        """The usual interval of the faster sensors."""
        intervals = sorted(filter(None, (sensor.interval for sensor in self.sensors)))
        return intervals[len(intervals) // 4] if intervals else None


class _Guess(NamedTuple):
    """One way to read an archive. `title` picks, of each table's titles, the one that goes into its tags' names.

    by_name: whether series are parted by a column of names. Plain numbers that come in turn may be a clock's minutes.
    """

    settings: ArchiveSettings
    title: int | None = None
    period_ms: int | None = None
    by_name: bool = False


def profile(paths: Sequence[str], settings: ArchiveSettings) -> Profile:
    """The plain reading of an archive, unless it mixes several series into one and another reading parts them."""
    found = _profile(paths, _Guess(settings))
    if found.title is not None:
        found = _profile(paths, _Guess(settings, found.title))
    elif not settings.line_column:
        found = next(_parted(paths, found, settings), found)
    if not settings.line_column and np.median([tag.conflict_share for tag in found.sensors] or [0]) > _MIXED:
        likely = "".join(f", perhaps to {spare.name!r}" for spare in found.spare[:1])
        raise ArchiveError(
            paths[0],
            "many rows share a time and differ, so it mixes tags or lines, or its times lack a part",
            f"`tag_column` and `value_column`, `time_column`, or `line_column`{likely}. "
            "With `line_column: line`, the last row of each time counts",
        )
    return found


def _parted(paths: Sequence[str], mixed: Profile, settings: ArchiveSettings) -> Iterator[Profile]:
    for guess in _other_guesses(mixed, settings):
        try:
            parted = _profile(paths, guess)
        except InputError:
            continue
        if not parted.period_ms or parted.repeat_share >= 0.05:
            continue
        is_long = np.median([tag.numbers for tag in parted.sensors]) >= _SHORTEST_SERIES * max(len(parted.lines), 1)
        if mixed.repeat_share >= _MIXED or (guess.by_name and is_long and _took_turns(mixed, parted)):
            yield parted
        elif guess.by_name and is_long and parted.tag_runs == len(parted.sensors) > 1:
            spans = sorted(tag.readings.keys[[0, -1]].tolist() for tag in parted.sensors)
            if all(earlier[1] < later[0] for earlier, later in pairwise(spans)):
                tags, values = parted.settings.tag_column, parted.settings.value_column
                cause = f"the column {tags!r} may name tags that cover different times, or be a state"
                raise ArchiveError(
                    paths[0],
                    cause,
                    f"`tag_column: {tags}` and `value_column: {values}`, or for a state `line_column: line`",
                )
            yield parted


def _took_turns(mixed: Profile, parted: Profile) -> bool:
    """Series that are sampled in turn share no time, but each is slower than all together, and no less regular."""

    def regularity(found: Profile) -> float:
        shares = [np.mean(np.abs(tag.gaps / tag.interval - 1) < 0.2) for tag in found.sensors if tag.interval]
        return float(np.median(shares))

    if (parted.period_ms or 0) <= 1.5 * (mixed.period_ms or math.inf):
        return False
    return regularity(parted) > 0.8 or regularity(mixed) < 0.8


def _other_guesses(first: Profile, settings: ArchiveSettings) -> Iterator[_Guess]:
    """A column may name each row's tag or line, or the stamps may have lost their seconds."""
    repeats = first.repeat_share >= _MIXED
    for spare in first.spare[:3]:
        if spare.value and not first.settings.tag_column:
            yield _Guess(replace(settings, tag_column=spare.name, value_column=spare.value), by_name=spare.is_name)
        elif repeats or spare.alternates or names_a_line(spare.name):
            yield _Guess(replace(settings, line_column=spare.name), by_name=spare.is_name)
    for line, tag in permutations(first.spare[:3], 2) if repeats and not first.settings.tag_column else ():
        if tag.value:
            yield _Guess(replace(settings, line_column=line.name, tag_column=tag.name, value_column=tag.value))
    differ = any(sensor.conflict_share > 0.1 for sensor in first.sensors)
    if repeats and differ and first.period_ms in RESOLUTIONS and not any(spare.alternates for spare in first.spare):
        counts = np.unique(first.sensors[0].readings.keys, return_counts=True)[1]
        yield _Guess(settings, period_ms=max(first.period_ms // int(np.quantile(counts, 0.5, method="higher")), 1))


def _profile(paths: Sequence[str], guess: _Guess) -> Profile:
    """Which tags are states in words is known only after a first reading."""
    first = _read(paths, guess, {})
    states = [column for column in first.columns if column.states]
    return _read(paths, guess, {tag.name: tag.states for tag in states}) if any(tag.others for tag in states) else first


def _read(paths: Sequence[str], guess: _Guess, states: dict[str, tuple[str, ...]]) -> Profile:
    tally, settings = Tally(), guess.settings
    found: dict[str, Found] = {}
    with open_tables(paths, None, settings, tally) as tables:
        parts = [(source, _readable(source, columns)) for source, several in tables for columns in several]
        if guess.title is not None:
            parts = _named_by_title(parts, guess.title)
        parts = list(_under_first_names(parts))
        source, first = parts[0]
        spare = spare_columns(source, first)
        for part in parts:
            for column in _listed_in(*part):
                found.setdefault(column.name, column)
        columns = list(found.values())
        sensors = [
            Sensor(name, kind="state", states=states[name]) if name in states else Sensor(name) for name in found
        ]
        meanings = [Meaning(None, sensor, is_input=False) for sensor in sensors]
        shared = Shared(sensors, meanings, settings, guess.period_ms, tally)
        shared.tables += [Table(*part, shared) for part in parts if part[1].values]
        single = [only_value(table.source, table.columns.values) is not None for table in shared.tables]
        for table in shared.tables:  # after all are made, since this lets go of the samples
            table.source.prepare(table.columns.values)
        spans = [_fill(columns, table, shared, one) for table, one in zip(shared.tables, single, strict=True)]
    for position, column in enumerate(columns):
        column.unit = shared.words.in_cells.get(position, shared.units.of(position))[:MAX_NAME]
        if position not in shared.words.in_cells:
            column.words = shared.words.seen[position]
    if first.tag is not None:
        settings = _with_long_layout(settings, source, first)
    if not settings.time_format and len(orders := {table.times.order for table in shared.tables} - {None}) == 1:
        settings = replace(settings, time_format=orders.pop())  # a shorter export may not show it
    times = [source.names[column] for column in first.time]
    return Profile(
        settings,
        columns,
        times,
        shared.line_names,
        spare,
        _telling_title(spans, found),
        tally,
        sum(span.tag_runs for span in spans),
    )


class _Span(NamedTuple):
    """A table's first and last time. It is `single` if it has one column of readings."""

    first: int
    last: int
    single: bool
    table: Table
    tag_runs: int


def _fill(tags: list[Found], table: Table, shared: Shared, single: bool) -> _Span:
    first, last, tag, runs = LATEST_MS, EARLIEST_MS, -1, 0
    for batch in table.read(table.columns.tag is not None, shared.tally):
        times = times_of(batch.rows.keys)
        first, last = min(first, int(times.min())), max(last, int(times.max()))
        if table.columns.tag is not None:
            runs += int(np.count_nonzero(np.diff(batch.rows.values[:, 0], prepend=tag)))
            tag = batch.rows.values[-1, 0]
        for position, keys, values in _by_sensor(batch.rows, table, shared):
            tags[position].add(keys, values, _READINGS_KEPT // len(tags))
    return _Span(first, last, single, table, runs)


def _telling_title(spans: list[_Span], tags: dict[str, Found]) -> int | None:
    """Tables with one header and the same stretch of time may be of different tags. Which title tells them apart?"""
    wide = [span for span in spans if span.table.columns.tag is None and span.table.columns.line is None]
    wide = [span for span in wide if not span.table.source.titles[0].startswith("part-")]  # Spark deals rows out so
    wide.sort(key=lambda span: (span.table.columns.sensors, span.first))
    for one, other in pairwise(wide):
        names, titles = one.table.columns.sensors, (subjects(one.table.source), subjects(other.table.source))
        overlap = min(one.last, other.last) - other.first
        if names != other.table.columns.sensors or 2 * overlap <= min(one.last - one.first, other.last - other.first):
            continue
        conflict = any(tags[name].conflict_share > 0.2 for name in names)
        staggered = one.single and all(np.mean(tags[name].gaps == 0) < 0.1 for name in names if len(tags[name].gaps))
        if (_say_nothing(names) or conflict or staggered) and titles[0] != titles[1]:
            if one.table.times.clues.start == NO_DATE and not one.single:
                raise InputError(
                    f"{one.table.source.name} and {other.table.source.name} have times of day without a date; "
                    "put the date into each file's name, as in log-2026-01-31.csv"
                )
            return int(titles[0][0] == titles[1][0])
    # Tags need not be exported over the same time. Files such as `data (2)` are parts of one.
    nameless = [subjects(span.table.source) for span in wide if _say_nothing(span.table.columns.sensors)]
    distinct_titles = ({_PART_NUMBER.sub("", each) for each in titles} for titles in zip(*nameless, strict=False))
    return next((title for title, found in enumerate(distinct_titles) if len(found - {""}) > 1), None)


def _say_nothing(names: Sequence[str]) -> bool:
    return all(bare(name) in VALUE_NAMES for name in names)


def _named_by_title(parts: list[tuple[FileSource, Columns]], title: int) -> list[tuple[FileSource, Columns]]:
    """Where tables have one header, a lone column of readings takes its table's title, and several start with it."""
    headers = Counter(columns.sensors for _, columns in parts)
    renamed = []
    for source, columns in parts:
        if headers[columns.sensors] > 1 and columns.tag is None:
            name = subjects(source)[title] or source.titles[title]
            if (value := only_value(source, columns.values)) is None:
                columns = columns._replace(sensors=tuple(f"{name} {sensor}" for sensor in columns.sensors))
            else:
                columns = columns.only([columns.values.index(value)])._replace(sensors=(name,))
        renamed.append((source, columns))
    return renamed


def _under_first_names(parts: list[tuple[FileSource, Columns]]) -> Iterator[tuple[FileSource, Columns]]:
    """`Load [kW]` in one table is the `Load [W]` of an earlier one."""
    firsts: dict[str, str] = {}
    for source, columns in parts:
        own = Counter(map(bare, columns.sensors))
        pairs = [(name, firsts.setdefault(bare(name), name)) for name in columns.sensors]
        names = (first if own[bare(name)] == 1 and same_quantity(name, first) else name for name, first in pairs)
        yield source, columns._replace(sensors=tuple(names))


def _with_long_layout(settings: ArchiveSettings, source: FileSource, columns: Columns) -> ArchiveSettings:
    tag, value, quality = (
        None if column is None else source.names[column] or None
        for column in (columns.tag, columns.values[0], columns.qualities[0])
    )
    settings = replace(settings, tag_column=tag, value_column=value, quality_column=quality)
    validity = next((name for name in source.names if fold(name) == "validity"), None)
    if validity and not quality and not settings.good_quality:  # WinCC's panels write 1 for a valid reading
        return replace(settings, quality_column=validity, good_quality=("1",))
    return settings


def _readable(source: FileSource, columns: Columns) -> Columns:
    """Without the columns that hold times or lists, or whose names no plant file could hold."""
    if columns.tag is not None:
        return columns
    kept = [
        position
        for position, (name, column) in enumerate(zip(columns.sensors, columns.values, strict=True))
        if len(name) <= MAX_NAME and (sample := source.sample(column)) and not kind_of(sample[0])
    ]
    return columns.only(kept)


def _listed_in(source: FileSource, columns: Columns) -> Iterator[Found]:
    if columns.tag is not None:
        tags: dict[str, str] = {}
        for batch in source.batches([columns.tag], Tally()):
            for tag in distinct(batch.cells.column(0))[0]:
                tags.setdefault(fold(tag), tag)
            if len(tags) > MAX_COLUMNS:
                raise InputError(f"{source.name}: more than {MAX_COLUMNS:,} tags, the limit; is `tag_column` right?")
        yield from (Found(tag) for tag in tags.values() if 0 < len(tag) <= MAX_NAME and not _MARKER.fullmatch(tag))
        return
    words = [row for row in source.other_headers if not all(readings_of(cell) for cell in row[1:] if cell)]
    descriptions = next(
        (row for row in words if row is not row_of_units(source) and len(set(row)) > len(row) / 2), None
    )
    for name, column in zip(columns.sensors, columns.values, strict=True):
        description = descriptions[column][:1000] if descriptions else ""
        yield Found(name, "", "" if description in name or readings_of(description) else description, leads=column == 0)


def _by_sensor(rows: ArchiveRows, table: Table, shared: Shared) -> Iterator[tuple[int, Ints, Floats]]:
    if table.columns.tag is None:
        for position in map(shared.positions.__getitem__, table.columns.sensors):
            yield position, rows.keys, rows.values[:, position]
        return
    order = np.argsort(rows.values[:, 0], kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(rows.values[order, 0])) + 1):
        yield int(rows.values[group[0], 0]), rows.keys[group], rows.values[group, 1]
