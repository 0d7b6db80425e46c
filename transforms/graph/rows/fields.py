"""Which fields of a schema hold the time, the line and the readings, and how a row becomes numbers."""

import math
from collections.abc import Collection
from datetime import datetime
from difflib import get_close_matches
from typing import Any, NamedTuple

from apache_beam.portability.api import schema_pb2
from apache_beam.typehints.schemas import schema_from_element_type
from apache_beam.utils.timestamp import Timestamp

from stagewatch.charts.core.arrays import BAD
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Layout
from stagewatch.transforms.messages import fields
from stagewatch.transforms.messages.settings import Format
from stagewatch.transforms.messages.values import Meaning, meanings

_WHOLE = {schema_pb2.BYTE, schema_pb2.INT16, schema_pb2.INT32, schema_pb2.INT64}
_NAMES = _WHOLE | {schema_pb2.STRING}
_TIMES = _NAMES | {schema_pb2.DOUBLE}
_VALUES = _TIMES | {schema_pb2.FLOAT, schema_pb2.BOOLEAN}
_ANY_TIME = Format()


class FieldNames(NamedTuple):
    """With `tag`, a row holds one reading; without, a field for each sensor."""

    time: str
    line: str | None
    tag: str | None
    value: str | None


class RowReader:
    """Refuses a schema that lacks a field other than an `optional` sensor's, or has one of the wrong kind."""

    def __init__(self, element_type: Any, layout: Layout, names: FieldNames, optional: Collection[str] = ()) -> None:
        try:
            types = {field.name: field.type for field in schema_from_element_type(element_type).fields}
        except TypeError:
            raise InputError(
                f"MonitorPlant needs rows with a schema, and its input holds {element_type}; give the step before it "
                "a NamedTuple or a beam.Row as its output type"
            ) from None
        if (names.tag is None) != (names.value is None):
            raise InputError("MonitorPlant's `tag_field` and `value_field` go together")
        self._columns = {column.name: index for index, column in enumerate(layout.columns)}
        self._meanings = meanings(layout)
        self._names = names._replace(line=names.line or ("line" if "line" in types else None))
        wanted = [(names.time, _TIMES, "a time"), (self._names.line, _NAMES, "a line's name")]
        if names.tag:
            wanted += [(names.tag, _NAMES, "a tag"), (names.value, _VALUES, "a number")]
        else:
            optional = {*optional, *(tag.name for tag in layout.columns if tag.formula)}
            wanted += [(name, _VALUES, "a number") for name in self._columns if name in types or name not in optional]
        if missing := [name for name, _, _ in wanted if name and name not in types]:
            near = "".join(f"; is it `{name}`?" for name in get_close_matches(missing[0], types, 1))
            more = f" (nor {len(missing) - 1} more that it needs)" if len(missing) > 1 else ""
            raise InputError(f"MonitorPlant's input has no field `{missing[0]}`{more}{near}")
        for name, kinds, what in wanted:
            # A logical type, such as a Timestamp or a Decimal, is judged by its values.
            if name and types[name].atomic_type not in kinds and not types[name].HasField("logical_type"):
                raise InputError(f"the field `{name}` of MonitorPlant's input cannot hold {what}")

    def read(self, row: Any) -> tuple[str, int, list[float]] | None:
        """Line, time and values; None for a tag that is not watched. Raises `BadMessage`."""
        names = self._names
        if names.tag and names.value:
            if (column := self._columns.get(str(getattr(row, names.tag)))) is None:
                return None
            values = [math.nan] * len(self._columns)
            value = getattr(row, names.value)
            values[column] = BAD if value is None else _reading(value, self._meanings[column])
        else:
            values = [
                math.nan if (value := getattr(row, name, None)) is None else _reading(value, meaning)
                for name, meaning in zip(self._columns, self._meanings, strict=True)
            ]
        line = fields.line_name(_plain(getattr(row, names.line)) if names.line else None)
        return line, fields.instant(_plain(getattr(row, names.time)), _ANY_TIME, f"`{names.time}`"), values


def _reading(value: Any, meaning: Meaning) -> float:
    return meaning.reading(value if isinstance(value, float | int | str) else str(_plain(value)))


def _plain(value: Any) -> Any:
    """As JSON would hold it."""
    if isinstance(value, Timestamp):
        try:
            value = value.to_utc_datetime()
        except OverflowError:
            return str(value)
    if isinstance(value, datetime):
        return value.isoformat()
    return value.item() if hasattr(value, "item") else value
