"""Avro's binary encoding, into JSON's values."""

import io
import json
from datetime import UTC, date, datetime, timedelta
from typing import Any

import fastavro
from fastavro import _read_py

from stagewatch.transforms.messages.envelopes.connect import scaled
from stagewatch.transforms.messages.fields import MAX_NESTING, BadMessage

_MOST_EMPTY_VALUES = 1000  # in one record; they take no bytes, so the limit of a message's size does not bound them
_OURS = "stagewatch"  # in place of every logical type, since fastavro gives up a record over one that it cannot convert
_PER_SECOND = {"millis": 10**3, "micros": 10**6, "nanos": 10**9}


class AvroSchema:
    def __init__(self, text: str, references: dict[str, str]) -> None:
        self._named: dict[str, Any] = {}
        self._empty_values: dict[str, int] = {}
        self._depths: dict[str, float] = {}
        try:
            for reference in references.values():
                fastavro.parse_schema(_loaded(reference), self._named)
            # fastavro finds references only from within a record, and a topic of several types has a union of them.
            whole = {"type": "record", "name": "StagewatchMessage", "fields": [{"name": "body", "type": _loaded(text)}]}
            self._schema = fastavro.parse_schema(whole, self._named)
            shallow = self._depth(self._schema) <= MAX_NESTING
        except BadMessage:
            raise
        except Exception as error:  # fastavro has no one class for a bad schema
            raise BadMessage(f"it is not an Avro schema: {str(error)[:200]}") from None
        # The compiled reader would overrun the stack on a record that holds itself, and the plain one raises.
        self._read = fastavro.schemaless_reader if shallow else _read_py.schemaless_reader

    def decode(self, data: bytes) -> Any:
        stream = io.BytesIO(data)
        try:
            value: Any = self._read(stream, self._schema, None, handle_unicode_errors="replace")
        except Exception as error:  # nor for bad data
            raise BadMessage(f"the message does not fit its Avro schema: {error!r:.200}") from None
        if left := len(data) - stream.tell():
            raise BadMessage(f"the message does not fit its Avro schema: {left:,} bytes are left over")
        return _plain(value["body"], 0)

    def _depth(self, schema: Any) -> float:
        """Infinite for a record that holds itself. Refuses a schema by which a few bytes stand for countless values."""
        if isinstance(schema, list):
            return max(map(self._depth, schema), default=0)
        if isinstance(schema, str):
            return self._depth(self._named[schema]) if schema in self._named else 0
        if schema["type"] == "array" and self._count_empty(schema["items"]):
            raise BadMessage("it has an array of items that take no bytes")
        if schema["type"] in ("array", "map"):
            return 1 + self._depth(schema.get("items", schema.get("values")))
        if "fields" not in schema:
            return 0
        if (name := schema["name"]) not in self._depths:
            self._depths[name] = float("inf")
            if self._count_empty(schema) > _MOST_EMPTY_VALUES:
                raise BadMessage(f"it has a record of over {_MOST_EMPTY_VALUES:,} values that take no bytes")
            self._depths[name] = 1 + self._depth([field["type"] for field in schema["fields"]])
        return self._depths[name]

    def _count_empty(self, schema: Any) -> int:
        """How many values this stands for if it takes no bytes, and 0 if it takes any."""
        if isinstance(schema, str):
            return self._count_empty(self._named[schema]) if schema in self._named else int(schema == "null")
        if isinstance(schema, list):
            return 0
        if "fields" not in schema:
            return int(schema["type"] == "null" or schema.get("size") == 0)
        if (name := schema["name"]) not in self._empty_values:
            self._empty_values[name] = 0
            counts = [self._count_empty(field["type"]) for field in schema["fields"]]
            self._empty_values[name] = 1 + sum(counts) if all(counts) else 0
        return self._empty_values[name]


def _loaded(text: str) -> Any:
    return json.loads(text, object_hook=_for_reading) if text.lstrip().startswith(("{", "[", '"')) else text.strip()


def _for_reading(part: dict[str, Any]) -> dict[str, Any]:
    """A message holds every field of its own schema, so defaults play no part, and may be wrong."""
    part.pop("default", None)
    return part | {"logicalType": _OURS, _OURS: str(part["logicalType"])} if "logicalType" in part else part


def _logical_value(value: Any, schema: Any, _: Any) -> Any:
    """A decimal as a number, and a date or a time as text. Avro has readers ignore a logical type that is invalid."""
    kind, _, unit = schema[_OURS].rpartition("-")
    try:
        if unit == "decimal" and isinstance(value, bytes) and type(scale := schema.get("scale", 0)) is int:
            return scaled(value, scale)
        if unit == "date" and schema["type"] == "int":
            return (date(1970, 1, 1) + timedelta(days=value)).isoformat()
        if kind in ("timestamp", "local-timestamp") and unit in _PER_SECOND and schema["type"] == "long":
            start = datetime(1970, 1, 1, tzinfo=UTC if kind == "timestamp" else None)
            return (start + timedelta(microseconds=value * 10**6 // _PER_SECOND[unit])).isoformat()
    except OverflowError:
        return None
    return value


fastavro.read.LOGICAL_READERS |= {f"{base}-{_OURS}": _logical_value for base in ("int", "long", "bytes", "fixed")}


def _plain(value: Any, depth: int) -> Any:
    if isinstance(value, dict | list):
        if depth >= MAX_NESTING:
            raise BadMessage(f"the Avro record is nested more than {MAX_NESTING} deep")
        if isinstance(value, list):
            return [_plain(item, depth + 1) for item in value]
        return {name: _plain(item, depth + 1) for name, item in value.items()}
    return value
