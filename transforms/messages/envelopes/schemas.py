"""Messages behind a schema registry: a zero, the schema's id in four bytes, then Avro, JSON or Protocol Buffers.

Each message is read with the schema that it was written with, and its fields are then found by name. So a schema may
gain, lose or reorder fields at any time.
"""

import time
from collections.abc import Callable
from typing import Any
from urllib.parse import quote, urlencode

import msgspec

from stagewatch.transforms.messages.fields import BadMessage, shown

# A registry's answer to a path, or None if it has no such schema. While the registry is away, it waits or raises.
Fetch = Callable[[str], bytes | None]
_Decode = Callable[[bytes], Any]

_MOST_SCHEMAS = 10_000
_MOST_REFERENCES = 200
_ASK_AGAIN_AFTER = 30  # seconds, for a schema that was missing or could not be used


class _Reference(msgspec.Struct):
    name: str
    subject: str
    version: int


class _Schema(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None


class Schemas:
    """Fetches each schema once, since an id never changes its meaning under a subject.

    Without `fetch` there is no registry.
    """

    def __init__(self, fetch: Fetch | None = None) -> None:
        self._fetch = fetch
        self._known: dict[tuple[str, int], _Decode] = {}
        self._failed: dict[tuple[str, int], tuple[float, str]] = {}  # when, and why

    def decode(self, subject: str, framed: bytes) -> Any:
        """JSON's values, or bytes that are still to be parsed. The subject tells a registry its context."""
        key = subject, int.from_bytes(framed[1:5], signed=True)
        return (self._known.get(key) or self._learn(*key))(framed[5:])

    def _learn(self, subject: str, schema_id: int) -> _Decode:
        if schema_id < 0:
            raise BadMessage(f"the message starts with a zero, and then {schema_id}, which is no schema's id")
        if self._fetch is None:
            raise BadMessage(
                f"the message starts as those of a schema registry do, with the schema id {schema_id}; "
                "name the registry in `kafka.schema_registry`"
            )
        key = subject, schema_id
        when, reason = self._failed.get(key, (0.0, ""))
        if reason and time.monotonic() - when < _ASK_AGAIN_AFTER:
            raise BadMessage(reason)
        if len(self._known) + len(self._failed) >= _MOST_SCHEMAS:
            self._known.clear()
            self._failed.clear()
        try:
            self._known[key] = self._compile(self._get(f"schemas/ids/{schema_id}", subject=subject))
        except BadMessage as error:
            reason = f"the schema with the id {schema_id} cannot be used: {error}"
            self._failed[key] = time.monotonic(), reason
            raise BadMessage(reason) from None
        return self._known[key]

    def _compile(self, schema: _Schema) -> _Decode:
        kind = schema.schema_type or "AVRO"
        if kind == "JSON":
            return bytes
        if kind == "AVRO":
            from stagewatch.transforms.messages.envelopes.avro import AvroSchema

            return AvroSchema(schema.schema, self._references(schema)).decode
        if kind == "PROTOBUF":
            from stagewatch.transforms.messages.envelopes.protobuf import ProtobufSchema

            return ProtobufSchema(schema.schema, self._references(schema)).decode
        raise BadMessage(f"its type is {shown(kind)}, and not AVRO, JSON or PROTOBUF")

    def _references(self, schema: _Schema) -> dict[str, str]:
        """The text of all that `schema` refers to, by name, each after those that it needs."""
        texts: dict[str, str] = {}
        seen: set[str] = set()

        def visit(referrer: _Schema) -> None:
            for reference in referrer.references or ():
                if reference.name not in seen:
                    seen.add(reference.name)
                    if len(seen) > _MOST_REFERENCES:
                        raise BadMessage(f"it refers to more than {_MOST_REFERENCES} others")
                    path = f"subjects/{quote(reference.subject, safe='')}/versions/{reference.version}"
                    other = self._get(path, deleted="true")  # a version that is retired still serves its referrers
                    visit(other)
                    texts[reference.name] = other.schema

        visit(schema)
        return texts

    def _get(self, path: str, **query: str) -> _Schema:
        assert self._fetch
        if (answer := self._fetch(f"{path}?{urlencode(query)}")) is None:
            raise BadMessage(f"the registry has no {path}")
        try:
            return msgspec.json.decode(answer, type=_Schema)
        except ValueError as error:
            raise BadMessage(f"the registry's answer to {path} is no schema: {error}") from None
