"""pandas and polars frames as Arrow tables, and back. Neither library is imported unless the caller has used it."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
import pyarrow as pa
from msgspec import inspect as types

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import parse_instant
from stagewatch.transforms.archives.names import TIME_NAMES, bare

_TIME = pa.timestamp("ms", "UTC")
_FIRST_STAMP = 10**8  # as seconds since 1970; no frame has so many rows
_TIME_FIELDS = ("time", "onset", "earliest", "latest", "seen")
_SIMPLE = {types.IntType: pa.int64(), types.FloatType: pa.float64(), types.BoolType: pa.bool_()}


class Inputs(NamedTuple):
    """Paths and tables, and the function that turns a table of results into the kind that came in."""

    parts: list[str | pa.Table]
    as_given: Callable[[pa.Table], Any]


def as_inputs(data: Any) -> Inputs:
    """`data` is a frame or a path, a list of them, or a dict with a frame for each line."""
    by_line = isinstance(data, Mapping) and all(hasattr(each, "columns") for each in data.values())
    given = list(data.values() if by_line else data) if by_line or isinstance(data, list | tuple | Iterator) else [data]
    if not given:
        raise InputError(f"the {type(data).__name__} of data is empty")
    if by_line:
        parts = [_with_line(as_table(frame), str(line)) for line, frame in data.items()]
    else:
        parts = [os.fspath(each) if isinstance(each, str | os.PathLike) else as_table(each) for each in given]
    if _is_from("pandas", given[0]):
        return Inputs(parts, pa.Table.to_pandas)
    return Inputs(parts, sys.modules["polars"].from_arrow if _is_from("polars", given[0]) else lambda table: table)


def _with_line(table: pa.Table, line: str) -> pa.Table:
    if "line" in table.column_names:
        raise InputError(f"the frame of {line!r} has a column `line` of its own; give the frames as a list")
    return table.append_column("line", pa.repeat(line, len(table)))


def _is_from(library: str, value: Any) -> bool:
    return any(kind.__module__.partition(".")[0] == library for kind in type(value).__mro__)


def as_table(frame: Any) -> pa.Table:
    table = _converted(frame)
    columns = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        if column.type == pa.string_view():
            column = column.cast(pa.large_string())
        elif pa.types.is_duration(column.type) and bare(name) in TIME_NAMES:  # the time since a start, from 1970 on
            column = column.cast(pa.int64()).cast(pa.timestamp(column.type.unit, "UTC"))
        columns.append(column)
    return pa.Table.from_arrays(columns, table.column_names)


def _converted(frame: Any) -> pa.Table:
    if _is_from("pandas", frame) and hasattr(frame, "iloc"):
        return _from_pandas(frame if frame.ndim == 2 else frame.to_frame())
    if _is_from("polars", frame) and hasattr(frame, "lazy"):
        return frame.lazy().collect().to_arrow()
    if not isinstance(frame, Mapping | pa.RecordBatch) and not hasattr(frame, "__arrow_c_stream__"):
        raise InputError(
            f"data must be a pandas, polars or Arrow table, or a path, not {type(frame).__name__}; "
            "for plain arrays, use stagewatch.charts"
        )
    try:
        return pa.table(dict(frame) if isinstance(frame, Mapping) else frame)
    except (pa.ArrowException, TypeError, ValueError, LookupError) as error:
        raise InputError(f"this {type(frame).__name__} is no table of columns: {error}") from None


def _from_pandas(frame: Any) -> pa.Table:
    """The index counts as columns, unless it merely numbers the rows."""
    names = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in frame.columns]
    columns = [frame.iloc[:, position] for position in range(len(names))]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        numbers_rows = name is None and index.dtype.kind in "iu" and not index.min() > _FIRST_STAMP
        if not numbers_rows and str(name) not in names:
            names.insert(0, str(name or ("index" if "time" in names else "time")))
            columns.insert(0, index.to_series())
    return pa.Table.from_arrays(list(map(_pandas_column, columns)), names)


def _pandas_column(column: Any) -> pa.Array:
    if str(column.dtype).startswith("period"):
        column = column.dt.start_time
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # numbers among status text
        return pa.array([None if absent else str(cell) for cell, absent in zip(column, column.isna(), strict=True)])


def alarms_table(alarms: Sequence[Alarm]) -> pa.Table:
    """A row for each record, with `stage` and `variable` added: the first of its `stages` and `variables`."""
    fields = list(_arrow_type(types.type_info(Alarm)))
    table = pa.Table.from_pylist([_with_instants(msgspec.to_builtins(alarm)) for alarm in alarms], pa.schema(fields))
    for position, (name, whole) in enumerate([("stage", "stages"), ("variable", "variables")]):
        firsts = [entries[0].name if (entries := getattr(alarm, whole)) else None for alarm in alarms]
        table = table.add_column(table.column_names.index("fault") + 1 + position, name, pa.array(firsts, pa.string()))
    return table


def _arrow_type(kind: types.Type) -> pa.DataType:
    if isinstance(kind, types.UnionType):  # with None
        return _arrow_type(kind.types[0])
    if isinstance(kind, types.VarTupleType):
        return pa.list_(_arrow_type(kind.item_type))
    if isinstance(kind, types.StructType):
        return pa.struct([(f.name, _TIME if f.name in _TIME_FIELDS else _arrow_type(f.type)) for f in kind.fields])
    return _SIMPLE.get(type(kind), pa.string())


def _with_instants(value: Any) -> Any:
    if isinstance(value, dict):
        return {
            key: parse_instant(item) if item and key in _TIME_FIELDS else _with_instants(item)
            for key, item in value.items()
        }
    return list(map(_with_instants, value)) if isinstance(value, list | tuple) else value
