"""The container for all that is stored: a version, a JSON header and named arrays, under one checksum.

Bytes: `STGW`, the CRC-32 of the rest, the length of the JSON, the JSON, then the arrays, little-endian.
Nothing in it is code, so that opening a file never runs any.
"""

import math
import re
import struct
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import msgspec
import numpy as np

from stagewatch.charts.core.arrays import Arrays
from stagewatch.charts.core.errors import InputError, NewerFormat

_MAGIC = b"STGW"
_PREFIX = struct.Struct("<4sII")
_LONGEST_HEADER = 256 << 20
_DTYPES = {"<f8", "<f4", "<i8", "<i4", "|u1", "|b1"}
_Header = TypeVar("_Header")


class _Contents(msgspec.Struct):
    kind: str
    version: int
    header: msgspec.Raw
    arrays: list[tuple[str, str, tuple[int, ...]]]


def pack(kind: str, version: int, header: Any, arrays: Arrays) -> bytes:
    """Serialise `header` (anything that msgspec encodes) and `arrays` as a `kind` of that `version`."""
    return b"".join(packed_parts(kind, version, header, arrays))


def packed_parts(kind: str, version: int, header: Any, arrays: Arrays) -> list[Any]:
    """The same as buffers to be written in turn. Joining large ones would hold up every other thread."""
    index = [(name, array.dtype.str, array.shape) for name, array in arrays.items()]
    if unknown := {dtype for _, dtype, _ in index} - _DTYPES:
        raise TypeError(f"cannot store arrays of type {sorted(unknown)}")
    encoded = msgspec.json.encode(header, enc_hook=np.generic.item)  # a user's settings may be numpy's numbers
    text = msgspec.json.encode(_Contents(kind, version, msgspec.Raw(encoded), index))
    parts: list[Any] = [array if array.flags.c_contiguous else array.tobytes() for array in arrays.values()]
    checksum = zlib.crc32(text)
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return [_PREFIX.pack(_MAGIC, checksum, len(text)), text, *parts]


def check_size(kind: str, read: Callable[[int], bytes], size: int) -> None:
    """Refuse `size` bytes by their start alone, unless that is a container's and promises just so many."""
    prefix = read(_PREFIX.size)
    if len(prefix) < _PREFIX.size or not prefix.startswith(_MAGIC):
        raise InputError(f"not a Stagewatch {kind}")
    length = _PREFIX.unpack(prefix)[2]
    try:
        arrays = msgspec.json.decode(read(min(length, size, _LONGEST_HEADER)), type=_Contents).arrays
        stated = sum(math.prod(shape) * int(dtype[2:]) for _, dtype, shape in arrays)
    except ValueError:
        stated = None
    if stated != size - _PREFIX.size - length:
        raise InputError(f"the {kind} is damaged or cut short: its header does not match its size")


def unpack(data: bytes, kind: str, version: int, header_type: type[_Header]) -> tuple[_Header, Arrays]:
    """Read what `pack` wrote with this `version` or an earlier one. The arrays are writable copies."""
    if len(data) < _PREFIX.size or not data.startswith(_MAGIC):
        raise InputError(f"not a Stagewatch {kind}")
    _, checksum, length = _PREFIX.unpack_from(data)
    body = memoryview(data)[_PREFIX.size :]
    if zlib.crc32(body) != checksum:
        raise InputError(f"the {kind} is damaged or cut short: its checksum does not match")
    try:
        contents = msgspec.json.decode(body[:length], type=_Contents)
        if contents.kind != kind:
            raise InputError(f"a Stagewatch {contents.kind}, not a {kind}")
        if contents.version > version:
            raise NewerFormat(
                f"the {kind} has format version {contents.version}, and this release reads up to {version}; "
                "upgrade Stagewatch"
            )
        return msgspec.json.decode(contents.header, type=header_type), _arrays(body[length:], contents)
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise InputError(f"the {kind} is damaged: {error}") from None


def kind_of(data: bytes) -> str | None:
    """What `pack` wrote this as, if that can be told. Nothing is checked."""
    found = re.match(rb'{"kind":"([^"]*)"', data[_PREFIX.size : _PREFIX.size + 100])
    return found[1].decode(errors="replace") if found else None


def _arrays(data: memoryview, contents: _Contents) -> Arrays:
    arrays, offset = {}, 0
    for name, dtype, shape in contents.arrays:
        if dtype not in _DTYPES:
            raise ValueError(f"array {name} has the unknown type {dtype}")
        arrays[name] = np.frombuffer(data, dtype, math.prod(shape), offset).reshape(shape).copy()
        offset += arrays[name].nbytes
    return arrays


def nest(prefix: str, arrays: Arrays) -> Arrays:
    """File `arrays` under `prefix`, so that several parts can share one container."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def unnest(prefix: str, arrays: Arrays) -> Arrays:
    """Take back what `nest` filed under `prefix`."""
    return {name[len(prefix) + 1 :]: array for name, array in arrays.items() if name.startswith(f"{prefix}/")}
