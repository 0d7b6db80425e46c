"""OPC UA PubSub's JSON mapping (OPC 10000-14, 7.2.5) of versions 1.04 and 1.05, and Azure OPC Publisher's samples."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from stagewatch.transforms.messages import fields
from stagewatch.transforms.messages.envelopes.message import Message
from stagewatch.transforms.messages.fields import BadMessage, Sample
from stagewatch.transforms.messages.formats.opc_ua_fields import (
    is_structure,
    own_time,
    status_of,
    time_of,
    unwrapped,
    value_of,
)
from stagewatch.transforms.messages.formats.quality import good_ua_status
from stagewatch.transforms.messages.formats.reader import Reader
from stagewatch.transforms.messages.memory import remember, storable

_DATA_TYPES = ("ua-data", "ua-keyframe", "ua-deltaframe", "ua-keepalive", "ua-event")
_STRING_NODE = re.compile(r"(?:^|[;#])s=(.+)", re.DOTALL)
_STAMP = "the `SourceTimestamp` or the message's `Timestamp`"


class _Field(NamedTuple):
    """A sample, with its source if it is a reading. `time` is None where it has no stamp."""

    source: str | None
    line: str
    time: int | None
    tag: str | None
    value: Any


class OpcUa(Reader):
    how_to_tell_apart = "name the tag in `tags` as WRITER/FIELD, or a sample by its NodeId"

    def read(self, message: Message) -> Iterator[Sample]:
        """A field without any stamp, as a failed one often is, takes the newest time of the others."""
        found = list(self._fields(message))
        latest = self.memory[message.partition].latest
        newest = max((field.time for field in found if field.time), default=None)
        for source, line, time, tag, value in found:
            if time is None and newest is None and value is None:
                if line not in latest:  # nor is there a reading for it to end
                    continue
                time = latest[line] + self.tags.period_ms
            elif (time := newest if time is None else time) is None:
                time = self.time(message, _STAMP, None)
            sample = line, time, tag, value
            yield sample if source is None else self.sent_by(source, message, sample)
        if newest:
            for line in {field.line for field in found}:
                remember(latest, line, newest)

    def _fields(self, message: Message) -> Iterator[_Field]:
        # Either header may be left out, and a single DataSetMessage may stand without its array.
        for network in fields.as_objects(message.document(), "the message"):
            kind = network.get("MessageType")
            if isinstance(kind, str) and kind.startswith("ua-") and kind not in _DATA_TYPES:
                self._writer(message, network, network)  # metadata may be all that gives a writer's name
                continue
            for part in fields.as_objects(network.get("Messages", network), "`Messages`"):
                yield from self._sample(message, part) if is_sample(part) else self._data_set(message, network, part)

    def _data_set(self, message: Message, network: dict[str, Any], data_set: dict[str, Any]) -> Iterator[_Field]:
        sent = time_of(data_set, "Timestamp") or time_of(network, "Timestamp")
        has_header = "Payload" in data_set or "DataSetWriterId" in data_set or "MessageType" in data_set
        values = data_set.get("Payload") if has_header else data_set
        if not values:  # a keep-alive
            if sent or self._takes_record_time(message):
                alive = self.time(message, "`Timestamp`", None, sent)
                yield _Field(None, self.line(message, data_set, network), alive, None, math.nan)
            return
        usable = not has_header or _usable_data_set(data_set.get("Status"), values, self.settings.accept_uncertain)
        source, prefixes = self._writer(message, network, data_set)
        line = None
        for name, field in fields.as_object(values, "`Payload`").items():
            if not (found := self._watched(name, field, usable, prefixes)):
                yield _Field(None, *fields.unwatched(name))
                continue
            line = line or self.line(message, data_set, network)
            time = self._time(message, own_time(field), sent)
            yield from (_Field(source, line, time, tag, value) for tag, value in found)

    def _sample(self, message: Message, sample: dict[str, Any]) -> Iterator[_Field]:
        """One node's value, which is found by its NodeId, its display name, or the text in its NodeId."""
        node, field = _node_of(sample), sample.get("Value")
        spellings = (
            [node] if self.tags.place(node) else [sample.get("DisplayName"), node, *_STRING_NODE.findall(node)[:1]]
        )
        names = [name for name in spellings if isinstance(name, str) and name]
        usable = good_ua_status(status_of(sample), self.settings.accept_uncertain)
        writer, prefixes = self._writer(message, sample, sample)
        if not (found := next(filter(None, (self._watched(name, field, usable, prefixes) for name in names)), None)):
            yield _Field(None, *fields.unwatched(str(sample.get("DisplayName") or node)))
            return
        time = self._time(message, own_time(field) or own_time(sample), time_of(sample, "Timestamp"))
        server = sample.get("ApplicationUri") or sample.get("EndpointUrl")
        source = " ".join(str(part) for part in (server, writer, node) if part)
        yield from (_Field(source, self.line(message, sample), time, tag, value) for tag, value in found)

    def _watched(self, name: str, field: Any, usable: bool, prefixes: tuple[str, ...]) -> list[tuple[str, Any]]:
        """The watched tags in a field, with their values."""
        found = self.tags.select(name, field, prefixes, unwrapped)
        if usable and not good_ua_status(status_of(field), self.settings.accept_uncertain):
            usable = is_structure(field) and not any(value is field for _, value in found)
        if not usable:
            return self.tags.select(name, None, prefixes)
        return [(tag, value_of(value)) for tag, value in found]

    def _time(self, message: Message, own: Any, sent: Any) -> int | None:
        return self.time(message, _STAMP, own, sent) if own or sent or self._takes_record_time(message) else None

    def _takes_record_time(self, message: Message) -> bool:
        return self.settings.time_from != "tag" and message.time is not None

    def _writer(
        self, message: Message, network: dict[str, Any], data_set: dict[str, Any]
    ) -> tuple[str, tuple[str, ...]]:
        """Who sent a data set, and the prefixes by which a tag may name them."""
        publisher = _label(data_set.get("PublisherId", network.get("PublisherId")))
        number, name = _label(data_set.get("DataSetWriterId")), _label(data_set.get("DataSetWriterName"))
        source = "/".join(filter(None, (publisher, number or name)))
        names = self.memory[message.partition].writers
        if number and name:
            remember(names, source, name)
        writers = [f"{writer}/" for writer in (number, name or names.get(source)) if writer]
        by_publisher = [f"{publisher}/"] if publisher else []
        return source, (*by_publisher, *writers, *(first + writer for first in by_publisher for writer in writers))


def is_sample(record: dict[str, Any]) -> bool:
    return "Payload" not in record and bool(_node_of(record))


def _node_of(record: dict[str, Any]) -> str:
    """The reversible encoding writes a NodeId as an object."""
    node = record.get("NodeId")
    if isinstance(node, dict) and type(node.get("Id")) in (str, int):
        return f"ns={node.get('Namespace', 0)};{'s' if isinstance(node['Id'], str) else 'i'}={node['Id']}"
    return node if isinstance(node, str) else ""


def _label(value: Any) -> str:
    if value is not None and type(value) not in (str, int):
        raise BadMessage(f"a publisher or a writer is named {fields.shown(value)}, which is neither text nor a number")
    return "" if value is None else storable(str(value))


def _usable_data_set(status: Any, values: Any, accept_uncertain: bool) -> bool:
    """A header's `Status` sums up its fields. It is uncertain if any one is, so fields with their own speak first."""
    if type(status) is int and 0 < status < 1 << 16:  # the top half of a StatusCode, as the binary mapping has it
        status <<= 16
    if good_ua_status(status, accept_uncertain):
        return True
    fields_speak = isinstance(values, dict) and not all(good_ua_status(status_of(v), False) for v in values.values())
    return fields_speak and good_ua_status(status, accept_uncertain=True)
