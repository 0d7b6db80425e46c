"""Sparkplug B's payloads from bytes, and the values and qualities of their metrics."""

from functools import cache
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError

from stagewatch.transforms.messages.fields import BadMessage, inflate

_VALUE_FIELDS = [f"{kind}_value" for kind in ("double", "float", "int", "long", "boolean", "string", "bytes")]
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}  # by data type; these travel in unsigned fields
_PLAIN = range(9, 13)  # float, double, boolean and string
TEMPLATE = 19
_ARRAYS = dict(enumerate(["<i1", "<i2", "<i4", "<i8", "<u1", "<u2", "<u4", "<u8", "<f4", "<f8"], start=22))
_BOOLEAN_ARRAY = 32
_STRING_ARRAY = 33
_GOOD_QUALITIES = range(192, 256)  # Sparkplug's 192, and the good codes above it of Ignition and OPC DA
_COMPRESSED = b"SPBV1.0_COMPRESSED"


@cache
def payload_type() -> Any:
    """The class of Protocol Buffers itself, which is far quicker than its wrapper. Other formats need not load it."""
    from stagewatch.transforms.messages.formats.sparkplug_payload import Payload

    return Payload.pb()


def parse_payload(data: bytes) -> Any:
    try:
        payload = payload_type().FromString(data)
        return payload_type().FromString(inflate(payload.body)) if payload.uuid == _COMPRESSED else payload
    except DecodeError as error:
        raise BadMessage(f"not a Sparkplug B payload: {error}") from None


def text(data: bytes) -> str:
    return data.decode(errors="replace")


def is_usable(metric: Any) -> bool:
    """Neither null nor of a quality other than good."""
    if metric.is_null or not metric.HasField("properties"):
        return not metric.is_null
    pairs = zip(metric.properties.keys, metric.properties.values, strict=False)
    return all((value.int_value or value.long_value) in _GOOD_QUALITIES for key, value in pairs if key == b"Quality")


def is_container(datatype: int) -> bool:
    return datatype == TEMPLATE or datatype in _ARRAYS or datatype in (_BOOLEAN_ARRAY, _STRING_ARRAY)


def depends_on_type(datatype: int) -> bool:
    """Whether a value of this type cannot be read without knowing it. Data messages leave the type out."""
    return datatype not in (0, *_PLAIN)


def metric_value(metric: Any, datatype: int) -> Any:
    """A number, a boolean, text or a list of these. None if it has none that can be read."""
    field = next(filter(metric.HasField, _VALUE_FIELDS), None)
    if field is None:
        return None
    value = getattr(metric, field)
    if field == "bytes_value":
        return _array(value, datatype)
    if field in ("int_value", "long_value"):
        if bits := _SIGNED_BITS.get(datatype):
            half = 1 << bits - 1
            value = (value + half) % (2 * half) - half
        elif not datatype and value >> (31 if field == "int_value" else 63):
            return None  # no birth has said whether this is large or negative
    return text(value) if field == "string_value" else value


def _array(data: bytes, datatype: int) -> list[Any] | None:
    if datatype == _STRING_ARRAY:
        return text(data).split("\0")[:-1]
    if datatype == _BOOLEAN_ARRAY:  # their count, then the bits from the highest down
        return np.unpackbits(np.frombuffer(data[4:], np.uint8))[: int.from_bytes(data[:4], "little")].tolist()
    if datatype not in _ARRAYS or len(data) % np.dtype(_ARRAYS[datatype]).itemsize:
        return None
    return np.frombuffer(data, _ARRAYS[datatype]).tolist()
