"""Which column of a table is which: the time, the line, the sensors and their qualities."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.wording import quoted
from stagewatch.transforms.archives.formats.source import FileSource, NoTable, numbered
from stagewatch.transforms.archives.names import (
    QUALITY_NAMES,
    TAG_NAMES,
    TIME_NAMES,
    VALUE_NAMES,
    bare,
    fold,
    match_names,
)
from stagewatch.transforms.archives.naming import column_names, only_value, subjects, unit_columns
from stagewatch.transforms.archives.quality import looks_like_quality
from stagewatch.transforms.archives.settings import ArchiveError, ArchiveSettings
from stagewatch.transforms.archives.times.clues import label_of
from stagewatch.transforms.archives.times.columns import TimeColumns
from stagewatch.transforms.archives.times.side_by_side import SideBySide
from stagewatch.transforms.archives.units import same_quantity

_QUALITY_OF = re.compile(rf"(.+?)[ .:/(\[-]+(?:{'|'.join(QUALITY_NAMES)})[)\]]?")
_DEFAULTS = {"time_column": "time", "line_column": "line"}  # spelling out a default changes nothing


class Columns(NamedTuple):
    """Positions in a table.

    time: one column, or those of its parts.
    values: the columns of readings. With a `tag` column there is one; else `sensors` names each.
    qualities, units: for each of `values`, the column of its qualities and that of its units, or None.
    """

    time: tuple[int, ...]
    line: int | None
    tag: int | None
    values: tuple[int, ...]
    sensors: tuple[str, ...]
    qualities: tuple[int | None, ...]
    units: tuple[int | None, ...]

    def only(self, kept: Sequence[int]) -> "Columns":
        """With these of its `values` alone."""
        return Columns(*self[:3], *(tuple(items[i] for i in kept) for items in self[3:]))  # type: ignore[arg-type]


def header_names(sensors: Sequence[str], settings: ArchiveSettings) -> set[str]:
    """The folded names by which a header is known."""
    if settings.tag_column and settings.value_column:
        return {fold(settings.tag_column), fold(settings.value_column)}
    return set(map(fold, sensors))


def find_columns(source: FileSource, sensors: Sequence[str] | None, settings: ArchiveSettings) -> list[Columns]:
    """One entry, or one for each time column of tables side by side. With `sensors` None, all columns count."""
    return _Finder(source, sensors, settings).find()


def _in_any_unit(sensors: Sequence[str], names: Sequence[str]) -> dict[str, list[int]]:
    """As `match_names`, and then the sensor `Load [W]` is also found in a column `Load [kW]`."""
    found = match_names(sensors, names)
    claimed = {column for columns in found.values() for column in columns}
    free = {bare(name): column for column, name in enumerate(names) if column not in claimed}
    for sensor in (sensor for sensor in sensors if sensor not in found and bare(sensor) in free):
        if same_quantity(sensor, names[free[bare(sensor)]]):
            found[sensor] = [free.pop(bare(sensor))]
    return found


class _Finder:
    def __init__(self, source: FileSource, sensors: Sequence[str] | None, settings: ArchiveSettings) -> None:
        self.source, self.sensors, self.settings = source, sensors, settings
        self.labels = [label_of(source, column) for column in range(len(source.names))]
        self.times = TimeColumns(source, self.labels, settings)
        self.tables = SideBySide(source, self.labels, self.times.kind)
        self.taken: set[int] = set()

    def find(self) -> list[Columns]:
        settings = self.settings
        found = {} if settings.tag_column or self.sensors is None else self._sensor_columns(self.sensors)
        self.taken.update(found.values())
        tag, value = (None, None) if found else self._tag_and_value()
        if tag is None and self.sensors is not None and not found:
            found = self._named_by_title(self.sensors)
            self.taken.update(found.values())
        if tag is None and self.sensors is not None and not found:
            if self.source.names[:1] == [numbered(0)]:
                raise NoTable(self.source.name, "found no row of column names above the data")
            raise NoTable(
                self.source.name,
                f"has none of the plant's sensors ({quoted(self.sensors, 3)}), but {quoted(self.source.names)}",
                "`tag_column` and `value_column` if it has one reading a row",
            )
        line = self._claim("line_column", settings.line_column, ("line",))
        units = set(unit_columns(self.source, self.labels)) - self.taken
        quality = self._claim("quality_column", settings.quality_column, ())
        blocks = self.tables.times if tag is None and not settings.time_column else []
        self.taken.update(*blocks)
        time = () if blocks else self._time()
        if tag is not None and value is not None:
            quality = self._row_quality() if quality is None else quality
            return [Columns(time, line, tag, (value,), (), (quality,), (min(units, default=None),))]
        if self.sensors is None:
            found = self._all_sensors()
        qualities = self._qualities(found)
        parts: dict[tuple[int, ...], dict[str, int]] = {} if found else {time or blocks[0]: {}}
        for name, column in found.items():
            parts.setdefault(time or self.tables.time_of(column), {})[name] = column
        return [
            Columns(
                own_time,
                line,
                None,
                tuple(part.values()),
                tuple(part),
                tuple(qualities.get(column, quality) for column in part.values()),
                tuple(column + 1 if column + 1 in units else None for column in part.values()),
            )
            for own_time, part in parts.items()
        ]

    @cached_property
    def _names(self) -> list[str]:
        """Each column's own name, where it may hold readings."""
        others = unit_columns(self.source, self.labels)
        readings = [
            column
            for column in range(len(self.labels))
            if column not in others and not self._is_quality(column) and not self.tables.is_time(column)
        ]
        return column_names(self.source, readings, self.tables.is_time)

    def _sensor_columns(self, sensors: Sequence[str]) -> dict[str, int]:
        """By the header's row of names, which is the quick and usual way, or else by the names that `init` gives."""
        found = _in_any_unit(sensors, self.source.names)
        has_blanks = not all(self.source.names)
        if len(found) < len(sensors) or (has_blanks and any(self.tables.is_time(c[0]) for c in found.values())):
            own = _in_any_unit(sensors, self._names)
            claimed = {column for columns in own.values() for column in columns}
            found = {name: columns for name, columns in found.items() if claimed.isdisjoint(columns)} | own
        for name, columns in found.items():
            if len(columns) > 1:  # a name may span its value and its quality, or a tag be exported twice
                others = [c for c in columns if self._is_quality(c) or self.tables.is_time(c)]
                columns[:] = [column for column in columns if column not in others] or columns
                if any(self.source.sample(column) != self.source.sample(columns[0]) for column in columns):
                    raise InputError(
                        f"{self.source.name}: columns {' and '.join(str(column + 1) for column in columns[:2])} "
                        f"both stand for {name!r}, and differ; rename one"
                    )
        return {name: found[name][0] for name in sensors if name in found}

    def _named_by_title(self, sensors: Sequence[str]) -> dict[str, int]:
        """Some historians export a file or a sheet for each tag or machine, all with the same header."""
        for title in dict.fromkeys(filter(None, [*self.source.titles, *subjects(self.source)])):
            if found := match_names(sensors, [name and f"{title} {name}" for name in self._names]):
                return {name: columns[0] for name, columns in found.items()}
            if names := match_names(sensors, [title]):
                time = self.times.find(self._free())
                columns = [column for column, name in enumerate(self._names) if name and column not in time]
                if (value := only_value(self.source, columns)) is not None:
                    return dict.fromkeys(names, value)
        return {}

    def _all_sensors(self) -> dict[str, int]:
        return {self._names[column]: column for column in self._free() if self._names[column]}

    def _claim(self, key: str, name: str | None, usual: Sequence[str]) -> int | None:
        """The column that a setting names, or without the setting the first that has a usual name."""
        if name is not None:
            for row in (self.source.names, *self.source.other_headers):
                if found := match_names([name], row):
                    self.taken.add(found[name][0])
                    return found[name][0]
            if name != _DEFAULTS.get(key):
                error = NoTable if key == "tag_column" else ArchiveError
                raise error(self.source.name, f"no column {name!r}, the {key}; it has {quoted(self.source.names)}")
        column = next((i for word in usual for i in self._free() if self.labels[i] == word), None)
        self.taken.update([] if column is None else [column])
        return column

    def _free(self) -> list[int]:
        return [column for column in range(len(self.labels)) if column not in self.taken]

    def _tag_and_value(self) -> tuple[int | None, int | None]:
        taken = set(self.taken)
        tag = self._claim("tag_column", self.settings.tag_column, TAG_NAMES)
        of_entity = ("state",) * (tag is not None and self.labels[tag] == "entity id")  # elsewhere, that is a sensor
        value = self._claim("value_column", self.settings.value_column, VALUE_NAMES + of_entity)
        if tag is None or value is None:
            self.taken = taken
            return None, None
        return tag, value

    def _time(self) -> tuple[int, ...]:
        if (named := self.settings.time_columns) and named != (_DEFAULTS["time_column"],):
            return tuple(self._claim("time_column", name, ()) or 0 for name in named)
        free = self._free()
        if not (time := self.times.find(free)):
            likeliest = sorted(free, key=lambda column: self.labels[column] not in TIME_NAMES)[:1]
            cells = (cell for column in likeliest for cell in self.source.sample(column) if cell)
            example = next((f", such as {cell[:60]!r}" for cell in cells), "")
            raise (ArchiveError if self.sensors else NoTable)(
                self.source.name,
                f"found no column of dates and times among {quoted(self.source.names)}",
                f"`time_column`, and `time_format` for unusual times{example}",
            )
        self.taken.update(time)
        return time

    def _is_quality(self, column: int) -> bool:
        stack = [fold(row[column]) for row in (self.source.names, *self.source.other_headers)]
        named = any(name in QUALITY_NAMES or _QUALITY_OF.fullmatch(name[:300]) for name in stack)
        return named and looks_like_quality(self.source.sample(column), beside_value=bool(self._called_value))

    @cached_property
    def _called_value(self) -> list[int]:
        return [column for column, label in enumerate(self.labels) if label in VALUE_NAMES]

    def _row_quality(self) -> int | None:
        free = self._free()
        plain = (column for column in free if self.labels[column] == "quality" or self._is_quality(column))
        return next(plain, None)

    def _qualities(self, sensors: dict[str, int]) -> dict[int, int]:
        """A sensor's quality is named after it, as in `FLOW.Quality`, follows it, or stands beside a lone `value`."""
        by_name = {fold(name): column for name, column in sensors.items()}
        by_name |= {name.removesuffix("value").rstrip(" .:/-"): column for name, column in by_name.items()}
        values = set(sensors.values())
        candidates = [column for column in self._free() if column not in values and self._is_quality(column)]
        qualities = {}
        for column in candidates:
            owner = _QUALITY_OF.fullmatch(fold(self.source.names[column])[:300])
            if owner and owner[1] in by_name:
                qualities[by_name[owner[1]]] = column
            elif not owner and len(self._called_value) == len(candidates) == 1:
                qualities[self._called_value[0]] = column
            elif not owner and column - 1 in values and (len(candidates) > 1 or len(values) == 1):
                qualities[column - 1] = column
        return qualities
