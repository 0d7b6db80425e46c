"""The rows of one table as keyed readings, with all that cannot be used put on the tally."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stagewatch.charts.core.arrays import BAD, Flags, Floats, Ints
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import DEFAULT_LINE, Sensor
from stagewatch.transforms.archives.cells import as_text, distinct
from stagewatch.transforms.archives.columns import Columns
from stagewatch.transforms.archives.formats.source import Batch, FileSource
from stagewatch.transforms.archives.names import fold
from stagewatch.transforms.archives.naming import units_in_header
from stagewatch.transforms.archives.quality import QualityReader
from stagewatch.transforms.archives.rows import ArchiveRows, keys_of
from stagewatch.transforms.archives.settings import MAX_LINES, MAX_NAME, ArchiveSettings
from stagewatch.transforms.archives.tally import Tally
from stagewatch.transforms.archives.times.reader import OUT_OF_RANGE
from stagewatch.transforms.archives.times.stamps import UNREADABLE
from stagewatch.transforms.archives.times.table import ArchiveTimes, TableTimes
from stagewatch.transforms.archives.times.zones import SECOND, UNKNOWN
from stagewatch.transforms.archives.units import Conversion, Units
from stagewatch.transforms.archives.words import WordReader
from stagewatch.transforms.messages.values import Meaning

UNREADABLE_TIME = "the time cannot be read"
_NO_CODE = -1


class Shared:
    """What the tables of one archive have in common."""

    def __init__(
        self,
        sensors: Sequence[Sensor],
        meanings: Sequence[Meaning],
        settings: ArchiveSettings,
        period_ms: int | None,
        tally: Tally,
    ) -> None:
        self.sensors = [sensor.name for sensor in sensors]
        self.settings, self.tally = settings, tally
        self.positions = {name: position for position, name in enumerate(self.sensors)}
        self.times = ArchiveTimes(settings, period_ms, tally)
        self.units = Units(sensors, tally)
        self.words = WordReader(meanings, self.units)
        self.tables: list[Table] = []
        self.line_codes: dict[str, int] = {}
        self.line_names: list[str] = []
        self.tags: dict[str, int] = {}
        self.quality = QualityReader(settings.good_quality, tally)

    def line_code(self, name: str, file: str) -> int:
        if name not in self.line_codes:
            if len(self.line_names) == MAX_LINES:
                raise InputError(
                    f"{file}: more than {MAX_LINES:,} lines, the limit for one job; is `line_column` right?"
                )
            self.line_codes[name] = len(self.line_names)
            self.line_names.append(name)
        return self.line_codes[name]

    def tag_positions(self, tags: list[str]) -> Ints:
        """Each tag's sensor, or _NO_CODE."""
        for tag in tags:
            if tag not in self.tags:
                near = self._folded.get(fold(tag), [])
                self.tags[tag] = self.positions.get(tag, near[0] if len(near) == 1 else _NO_CODE)
        found = np.array([self.tags[tag] for tag in tags], np.int64)
        if len(self.tags) > MAX_LINES:
            self.tags = {tag: position for tag, position in self.tags.items() if position != _NO_CODE}
        return found

    @cached_property
    def _folded(self) -> dict[str, list[int]]:
        folded: dict[str, list[int]] = {}
        for name, position in self.positions.items():
            folded.setdefault(fold(name), []).append(position)
        return folded


class Part(NamedTuple):
    """Usable rows, their numbers in the file, and how much of the file is read."""

    rows: ArchiveRows
    numbers: Ints
    fraction: float


class Table:
    def __init__(self, source: FileSource, columns: Columns, shared: Shared) -> None:
        self.source, self.columns, self._shared = source, columns, shared
        series = [column for column in (columns.line, columns.tag) if column is not None]
        self.times = TableTimes(source, columns.time, series, shared.times)
        self._positions = np.array([shared.positions[name] for name in columns.sensors], np.int64)
        self._names_lines = columns.line is not None and any(source.sample(columns.line))
        self._key_columns = [*columns.time, *series]
        self._quality_columns = sorted({column for column in columns.qualities if column is not None})
        self._unit_columns = [column for column in columns.units if column is not None]
        self._other_columns = [*self._key_columns, *self._quality_columns, *self._unit_columns]
        self._units = units_in_header(source, columns.values)

    def keys(self) -> Iterator[Part]:
        """The keys that `read` will give for a wide table, at a fraction of the cost."""
        unheard = Tally()
        for batch in self.source.batches(self._key_columns, unheard):
            keys, usable = self._keys(batch, unheard)
            yield Part(ArchiveRows(keys[usable], np.empty(0)), batch.rows[usable], batch.fraction)

    def read(self, narrow: bool, tally: Tally) -> Iterator[Part]:
        wanted = [*self._other_columns, *self.columns.values]
        numeric = set(self.columns.values) - set(self._other_columns)
        numeric -= {self.columns.values[i] for i in np.flatnonzero(self._shared.words.is_state[self._positions])}
        for batch in self.source.batches(wanted, tally, numeric):
            keys, usable = self._keys(batch, tally)
            if self.columns.tag is None:
                sensors: Ints = np.broadcast_to(self._positions, (len(keys), len(self._positions)))
            else:
                sensors = self._tagged(batch, usable, tally)[:, None]
            if not usable.all():
                kept = np.flatnonzero(usable)
                batch = Batch(batch.cells.take(kept), batch.rows[kept], batch.fraction)
                keys, sensors = keys[kept], sensors[kept]
            if len(keys):
                yield self._part(batch, keys, sensors, self._values(batch, sensors, tally), narrow)

    def _part(self, batch: Batch, keys: Ints, sensors: Ints, values: Floats, narrow: bool) -> Part:
        if narrow:
            rows = ArchiveRows(keys.repeat(values.shape[1]), np.column_stack([sensors.ravel(), values.ravel()]))
            return Part(rows, batch.rows.repeat(values.shape[1]), batch.fraction)
        if values.shape[1] < len(self._shared.sensors):
            values, own = np.full((len(keys), len(self._shared.sensors)), np.nan), values
            values[:, self._positions] = own
        return Part(ArchiveRows(keys, values), batch.rows, batch.fraction)

    def _keys(self, batch: Batch, tally: Tally) -> tuple[Ints, Flags]:
        """Each row's key, and whether it has one."""
        usable = np.ones(len(batch.rows), bool)
        times, after = self.times.read(batch)
        if times.min(initial=0) <= OUT_OF_RANGE:
            self._drop_unreadable(batch, times == UNREADABLE, usable, tally)
        if times is not after or not usable.all() or times.min(initial=0) == OUT_OF_RANGE:
            far = (times == OUT_OF_RANGE) | (after == OUT_OF_RANGE)
            self._drop(batch, far, usable, "the time is outside the years 1900 to 2199", tally)
            self._drop(batch, times > after, usable, "clocks skip this time in spring; is `timezone` right?", tally)
            if len(repeated := np.flatnonzero(usable & (times < after))):
                passes = np.zeros(len(times), np.int64)
                passes[repeated] = self.times.repeated_hours.passes(batch.rows[repeated])
                reason = "clocks repeat this hour, and the rows' order does not tell which is meant"
                self._drop(batch, passes == UNKNOWN, usable, reason, tally)
                times = np.where(passes == SECOND, after, times)
        return keys_of(self._lines(batch, usable, tally), times), usable

    def _lines(self, batch: Batch, usable: Flags, tally: Tally) -> Ints:
        if self.columns.line is None:
            return np.full(1, self._shared.line_code(DEFAULT_LINE, self.source.name))
        at = len(self.columns.time)
        names, positions = distinct(batch.cells.column(at))
        if not self._names_lines:
            names = [name or DEFAULT_LINE for name in names]
        known = self._shared.line_codes
        codes = [
            known[name]
            if name in known
            else self._shared.line_code(name, self.source.name)
            if 0 < len(name) <= MAX_NAME
            else _NO_CODE
            for name in names
        ]
        lines = np.array(codes, np.int64)[positions]
        self._drop(batch, lines == _NO_CODE, usable, f"the line is blank, or over {MAX_NAME} characters", tally, at)
        return lines

    def _tagged(self, batch: Batch, usable: Flags, tally: Tally) -> Ints:
        at = len(self._key_columns) - 1
        tags, positions = distinct(batch.cells.column(at))
        sensors = self._shared.tag_positions(tags)[positions]
        self._drop(batch, sensors == _NO_CODE, usable, "the tag is not in the plant file", tally, at)
        return sensors

    def _values(self, batch: Batch, sensors: Ints, tally: Tally) -> Floats:
        """(rows, value columns), with BAD for all that was sent and is unusable."""
        cells = batch.cells.select(range(len(self._other_columns), batch.cells.num_columns))
        numbers = cells
        if set(cells.schema.types) != {pa.float64()}:
            read = [self.source.numbers.read(*pair) for pair in zip(self.columns.values, cells.columns, strict=True)]
            numbers = pa.RecordBatch.from_arrays(read, cells.schema.names)
        values = np.asarray(numbers.to_tensor(null_to_nan=True, row_major=True))
        if not values.flags.writeable:
            values = values.copy()
        self._convert(batch, sensors, values)
        if self._quality_columns or not np.isfinite(values).all():
            for at, column in enumerate(cells.columns if numbers is not cells else ()):
                as_numbers = partial(self.source.numbers.read, self.columns.values[at])
                self._shared.words.read(column, values[:, at], sensors[:, at], as_numbers)
            poor = self._poor_quality(batch, values.shape)
            for reason, bad in (("bad quality", poor), ("not a number", np.isinf(values) & ~poor)):
                self._spoil(batch, cells, sensors, np.nonzero(bad), reason, tally)
                values[bad] = BAD
            tally.values["empty"] += int(np.isnan(values).sum())
        return values

    def _convert(self, batch: Batch, sensors: Ints, values: Floats) -> None:
        """From the unit in each reading's row, or else from that in the header, to its sensor's."""
        for at, (column, unit) in enumerate(zip(self.columns.units, self._units, strict=True)):
            codes: Ints
            if column is None:
                texts, codes = [unit], np.zeros(1, np.int64)
            else:
                texts, codes = distinct(batch.cells.column(self._other_columns.index(column)))
            if not any(texts):
                continue
            pairs = sensors[: 1 if column is None and self.columns.tag is None else None, at] * len(texts) + codes
            for pair in dict.fromkeys(pairs.tolist()):
                sensor, code = divmod(pair, len(texts))
                if (way := self._shared.units.conversion(sensor, texts[code], self.source.name)) != Conversion():
                    values[:, at] = np.where(pairs == pair, values[:, at] * way.scale + way.offset, values[:, at])

    def _poor_quality(self, batch: Batch, shape: tuple[int, ...]) -> Flags:
        poor = np.zeros(shape, bool)
        cells = batch.cells.columns[len(self._key_columns) :][: len(self._quality_columns)]
        bad = dict(zip(self._quality_columns, self._shared.quality.bad(cells, self.source.name), strict=True))
        for position, column in enumerate(self.columns.qualities):
            if column is not None:
                poor[:, position] = bad[column]
        return poor

    def _spoil(
        self, batch: Batch, cells: pa.RecordBatch, sensors: Ints, places: tuple[Ints, ...], reason: str, tally: Tally
    ) -> None:
        names = self._shared.sensors
        tally.values[reason] += len(places[0])
        for sensor, count in zip(*np.unique(sensors[places], return_counts=True), strict=True):
            tally.bad_by_sensor[names[sensor]] += int(count)
        for row, column in zip(*(index[: tally.room(reason)].tolist() for index in places), strict=True):
            text = as_text(cells.column(column).slice(row, 1))[0].as_py()
            tally.reject(reason, self.source.name, int(batch.rows[row]), names[sensors[row, column]], text)

    def _drop(self, batch: Batch, rows: Flags, usable: Flags, reason: str, tally: Tally, column: int = 0) -> None:
        if len(dropped := np.flatnonzero(rows & usable)):
            usable[dropped] = False
            tally.rows[reason] += len(dropped)
            examples = dropped[: tally.room(reason)]
            for row, text in zip(batch.rows[examples], as_text(batch.cells.column(column).take(examples)), strict=True):
                tally.reject(reason, self.source.name, int(row), text=text.as_py())

    def _drop_unreadable(self, batch: Batch, unreadable: Flags, usable: Flags, tally: Tally) -> None:
        """A row with nothing in it is no row."""
        rows = np.flatnonzero(unreadable)
        texts = [as_text(column) for column in batch.cells.take(rows).columns]
        empty = rows[np.all([np.diff(np.frombuffer(t.buffers()[1], np.int32, len(t) + 1)) == 0 for t in texts], axis=0)]
        usable[empty] = False
        tally.rows_read -= len(empty)
        self._drop(batch, unreadable, usable, UNREADABLE_TIME, tally)
        if len(texts) > len(self._key_columns):
            for index in np.flatnonzero(~np.isin(rows, empty))[:20]:
                self._refuse_other_header([text[index].as_py() for text in texts], batch.rows[rows[index]])

    def _refuse_other_header(self, cells: list[str], row: int) -> None:
        """Exports that were joined end to end may differ in their columns."""
        names = [fold(self.source.names[column]) for column in self.columns.values]
        found = [fold(cell) for cell in cells[-len(names) :]]
        is_header = (
            not set(names).isdisjoint(found) or fold(self.source.names[self.columns.time[0]]) == fold(cells[0]) != ""
        )
        if is_header and found != names:
            raise InputError(
                f"{self.source.name}, row {row}: a second header, with other columns; split the file there"
            )
