"""Writes readings as an archive in the layout that the plant file's `archive` section describes."""

import gzip
import itertools
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from stagewatch.charts.core.arrays import Floats, Ints, Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import DEFAULT_LINE, Layout, Sensor
from stagewatch.charts.core.states import state_name
from stagewatch.pipeline.common.outputs import atomic_file
from stagewatch.transforms.archives.formulas import escaped
from stagewatch.transforms.archives.settings import EPOCH_FORMATS, ArchiveSettings

_DECIMALS = 4
_PATTERNS = {
    "day_first": "%d/%m/%Y %H:%M:%S.%f",
    "month_first": "%m/%d/%Y %H:%M:%S.%f",
    "year_first": "%Y-%m-%d %H:%M:%S.%f",
}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def write_archive(path: str | Path, layout: Layout, settings: ArchiveSettings, blocks: Iterable[Steps]) -> None:
    """Write Parquet or CSV, as the name ends."""
    name = str(path).lower()
    if not name.endswith((".parquet", ".csv", ".csv.gz")):
        raise InputError(f"{path}: the name must end in .parquet, .csv or .csv.gz")
    as_text = not name.endswith(".parquet")
    with atomic_file(path) as scratch:
        tables = (_table(block, layout, settings, as_text) for block in blocks)
        if as_text:
            _write_csv(scratch, tables, settings, compressed=name.endswith(".gz"))
        else:
            first = next(tables)
            with pq.ParquetWriter(scratch, first.schema) as writer:
                for table in itertools.chain([first], tables):
                    writer.write_table(table)


def _table(block: Steps, layout: Layout, settings: ArchiveSettings, as_text: bool) -> pa.Table:
    cell = escaped if as_text else str
    read = {column: tag for column, tag in enumerate(layout.columns) if not tag.formula}
    names = [tag.name for tag in read.values()]
    times, values = block.steps * layout.period_ms, block.values[:, list(read)].round(_DECIMALS)
    if settings.tag_column and settings.value_column:
        rows, tags = np.nonzero(~np.isnan(values))
        times = times[rows]
        readings = {
            settings.tag_column: pa.array(map(cell, names)).take(tags),
            settings.value_column: values[rows, tags],
        }
    else:
        readings = {tag.name: _cells(tag, column, cell) for tag, column in zip(read.values(), values.T, strict=True)}
    columns = _time_columns(times, layout.period_ms, settings, as_text)
    if settings.line_column or block.line != DEFAULT_LINE:
        columns[settings.line_column or "line"] = pa.repeat(cell(block.line), len(times))
    if settings.quality_column:
        readings[settings.quality_column] = pa.repeat(cell((*settings.good_quality, "Good")[0]), len(times))
    return pa.table({cell(name): column for name, column in (columns | readings).items()})


def _cells(tag: Sensor, values: Floats, cell: Callable[[str], str]) -> pa.Array:
    """A state with words is written in them."""
    missing = np.isnan(values)
    if not tag.states:
        return pa.array(values, mask=missing)
    codes, places = np.unique(np.nan_to_num(values), return_inverse=True)
    return pa.array([cell(state_name(code, tag.states)) for code in codes]).take(pa.array(places, mask=missing))


def _time_columns(times: Ints, period: int, settings: ArchiveSettings, as_text: bool) -> dict[str, pa.Array]:
    names, form = settings.time_columns or ("time",), settings.time_format
    if len(names) == 1 and form in EPOCH_FORMATS:
        unit = EPOCH_FORMATS[form]
        return {names[0]: pa.array(times / unit if unit > 1 else times * round(1 / unit))}
    if len(names) == 1 and not form:
        precision = "ms" if period % 1000 or not as_text else "s"
        return {names[0]: pa.array(times, pa.timestamp("ms", "UTC")).cast(pa.timestamp(precision, "UTC"))}
    zone = ZoneInfo(settings.timezone)
    moments = [(_EPOCH + timedelta(milliseconds=time)).astimezone(zone) for time in times.tolist()]
    if len(names) == 1 and form == "spreadsheet":
        days = [(moment.replace(tzinfo=None) - datetime(1899, 12, 30)) / timedelta(days=1) for moment in moments]
        return {names[0]: pa.array(days, pa.float64())}
    pattern = form if form and "%" in form else _PATTERNS.get(form or "", _PATTERNS["year_first"])
    parts = [pattern] if len(names) == 1 else pattern.partition(" ")[::2]
    return {
        name: pa.array([moment.strftime(part) for moment in moments], pa.string())
        for name, part in zip(names, parts, strict=True)
    }


def _write_csv(path: Path, tables: Iterable[pa.Table], settings: ArchiveSettings, compressed: bool) -> None:
    opener = gzip.open if compressed else open
    with opener(path, "wt", encoding=settings.codec or "utf-8", newline="") as file:
        for number, table in enumerate(tables):
            if settings.decimal == "comma":
                table = pa.table([_with_commas(column) for column in table.columns], table.column_names)
            separator = settings.separator_character or (";" if settings.decimal == "comma" else ",")
            text = pa.BufferOutputStream()
            pyarrow.csv.write_csv(table, text, pyarrow.csv.WriteOptions(include_header=not number, delimiter=separator))
            file.write(text.getvalue().to_pybytes().decode())


def _with_commas(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.replace_substring(column.cast(pa.string()), ".", ",") if column.type == pa.float64() else column
