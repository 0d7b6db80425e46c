"""A Kafka record with its envelopes taken off."""

import re
from typing import Any

from stagewatch.transforms.core.records import MessageBatch
from stagewatch.transforms.messages import fields
from stagewatch.transforms.messages.envelopes import connect
from stagewatch.transforms.messages.envelopes.schemas import Schemas
from stagewatch.transforms.messages.fields import MAX_MESSAGE_BYTES, BadMessage

_MOST_ENVELOPES = 6
_GZIP = b"\x1f\x8b"
_WIDE_JSON = (b"\0{\0", b"\0[\0", b"\0\0\0{\0\0\0", b"\0\0\0[\0\0\0")  # UTF-16 and UTF-32, which also start with 0
_MAY_BE_ENVELOPE = re.compile(rb'(?:\xef\xbb\xbf)?\s*\{\s*"(?:schema|payload)"')
_STRUCT = re.compile(r"Struct\{(.*)\}", re.DOTALL)  # how Connect's string converter writes a structure
_STRUCT_FIELD = re.compile(r"(?:^|,)(\w+)=")
_MESSAGE_STARTS = (b'{"', b"{\n", b"{\r", b"{ ", b"[{", b"[\n", _GZIP, b"\x08")
_TEXT = re.compile(rb"[ -~\s]+")
_KEY_FIELDS = ("topic", "mqttTopic", "mqtt_topic", "key")


class Message:
    """`body` is bytes, None for a tombstone, or what an envelope has already decoded.

    time: the record's own, in milliseconds, if it has one.
    in_connect: whether it came in Kafka Connect's envelope.
    """

    __slots__ = ("_schemas", "_topic", "body", "in_connect", "partition", "raw_key", "time")

    def __init__(self, batch: MessageBatch, position: int, schemas: Schemas) -> None:
        self.raw_key = batch.keys[position]
        self.partition = batch.partition
        self.time = batch.times[position] if batch.times and batch.times[position] > 0 else None
        self._schemas, self._topic = schemas, batch.topic
        self.body, self.in_connect = _unwrap(batch.values[position], schemas, f"{batch.topic}-value")

    def document(self) -> Any:
        """The body as JSON's values."""
        return fields.parse_json(self.body) if isinstance(self.body, bytes) else self.body

    def data(self) -> bytes:
        """The body, for a format that is not JSON."""
        if not isinstance(self.body, bytes):
            raise BadMessage(f"the message's envelope holds {fields.shown(self.body)}, where text or bytes are needed")
        return self.body

    def key(self) -> bytes | None:
        """The key out of its own quotes and envelopes. Of a structure, that is its MQTT topic or its only field."""
        key = self.raw_key
        if not key or key[0] not in b'\0"{S':
            return key
        try:
            inner = _unwrap(key, self._schemas, f"{self._topic}-key")[0]
            if isinstance(inner, bytes) and inner.startswith(b"{"):
                inner = fields.parse_json(inner)
        except BadMessage:  # a key may be any bytes
            return key
        if isinstance(inner, bytes) and (found := _STRUCT.fullmatch(inner.decode(errors="replace"))):
            parts = _STRUCT_FIELD.split(found[1])
            inner = dict(zip(parts[1::2], parts[2::2], strict=True))
        if isinstance(inner, dict):
            named = [value for value in inner.values() if isinstance(value, str) and "spBv1" in value]
            named += [inner[name] for name in _KEY_FIELDS if name in inner]
            inner = next(iter(named or inner.values())) if named or len(inner) == 1 else key
        if type(inner) in (str, int):
            return _encoded(str(inner))
        return inner if inner is None or isinstance(inner, bytes) else key


def _unwrap(payload: bytes | None, schemas: Schemas, subject: str) -> tuple[Any, bool]:
    body: Any = payload
    in_connect = False
    for _ in range(_MOST_ENVELOPES + 1):
        if isinstance(body, str):
            body = _encoded(body)
        if not isinstance(body, bytes):
            return body, in_connect
        if len(body) > MAX_MESSAGE_BYTES:
            raise BadMessage(f"the message has {len(body):,} bytes; the limit is {MAX_MESSAGE_BYTES:,}")
        if body.startswith(_GZIP):
            body = fields.inflate(body)
        elif body.startswith(b"\0") and len(body) >= 5 and not body.startswith(_WIDE_JSON):
            body = schemas.decode(subject, body)
        elif body.startswith(b'"') and body.rstrip().endswith(b'"') and (inner := _unquoted(body)) is not None:
            body = inner
        elif _MAY_BE_ENVELOPE.match(body) and connect.is_envelope(document := fields.parse_json(body)):
            body = connect.contents(document["schema"], document["payload"])
            in_connect = True
        else:
            return body, in_connect
    raise BadMessage(f"the message is in more than {_MOST_ENVELOPES} envelopes")


def _unquoted(body: bytes) -> bytes | None:
    """With its schemas turned off, Connect writes text as a JSON string, and bytes as one in base64."""
    try:
        text = fields.parse_json(body)
    except BadMessage:
        return None
    data = connect.from_base64(text)
    # A word can be base64 by chance, so what it stands for must look like a message.
    if data and len(data) > 12 and (data.startswith(_MESSAGE_STARTS) or _TEXT.fullmatch(data)):
        return data
    return data if data and fields.is_number(data.decode(errors="replace")) else _encoded(text)


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogatepass")
