"""Protocol Buffers behind a schema registry, into JSON's values. protoc reads the registry's `.proto` text."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError
from google.type import date_pb2

from stagewatch.transforms.messages.envelopes.connect import scaled
from stagewatch.transforms.messages.fields import MAX_NESTING, BadMessage, Enumerated, shown

_MAIN = "stagewatch-message.proto"
_FILE_NAME = re.compile(r"(?:\w[\w.-]{0,99}/){0,20}\w[\w.-]{0,99}", re.ASCII)
_OPTION_OWNERS = {"File": "file", "Message": "message", "Field": "field", "Enum": "enum", "EnumValue": "enum_value"}
# Confluent's registry takes these imports as given, and lists no reference for them.
_BUILT_IN = {
    "confluent/meta.proto": 'package confluent; import "google/protobuf/descriptor.proto";'
    "message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }"
    + "".join(f"extend google.protobuf.{a}Options {{ Meta {b}_meta = 1088; }}" for a, b in _OPTION_OWNERS.items()),
    "confluent/type/decimal.proto": "package confluent.type;"
    "message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }",
}
# Confluent's registry writes a map as a list of entry messages. protoc refuses their option, so an idle one marks them.
_MAP_ENTRY = re.compile(r"\boption\s+map_entry\s*=")
_ENTRY_MARK = "no_standard_descriptor_accessor"


class ProtobufSchema:
    def __init__(self, text: str, references: dict[str, str]) -> None:
        built_in = {name: f'syntax = "proto3"; {body}' for name, body in _BUILT_IN.items()}
        files = _compile(built_in | references | {_MAIN: text})
        self._file = files[-1]
        self._pool = descriptor_pool.DescriptorPool()
        try:
            for file in files:
                self._pool.Add(file)
        except TypeError as error:
            raise BadMessage(f"it is not a Protocol Buffers schema: {error}") from None

    def decode(self, data: bytes) -> Any:
        indexes, start = _message_indexes(data)
        names, choices = [self._file.package], self._file.message_type
        for index in indexes:
            # The indexes count the messages in the text, and not those that protoc makes for `map<...>`.
            choices = [choice for choice in choices if not choice.options.map_entry]
            if not 0 <= index < len(choices):
                raise BadMessage(f"the schema has no message type at the indexes {indexes}")
            names.append(choices[index].name)
            choices = choices[index].nested_type
        kind = message_factory.GetMessageClass(self._pool.FindMessageTypeByName(".".join(filter(None, names))))
        try:
            return _plain_message(kind.FromString(data[start:]), 0)
        except (DecodeError, UnicodeError) as error:
            raise BadMessage(f"the message does not fit its Protocol Buffers schema: {error}") from None


def _compile(texts: dict[str, str]) -> list[Any]:
    """The descriptors of the main file and its imports, that file last."""
    with tempfile.TemporaryDirectory(prefix="stagewatch-schema-") as folder:
        sources, result = Path(folder, "sources"), Path(folder, "descriptors")
        for name, text in texts.items():
            if not _FILE_NAME.fullmatch(name) or any(other.startswith(f"{name}/") for other in texts):
                raise BadMessage(f"it imports {shown(name)}, which is no plain file name")
            (sources / name).parent.mkdir(parents=True, exist_ok=True)
            (sources / name).write_bytes(_MAP_ENTRY.sub(f"option {_ENTRY_MARK} =", text).encode(errors="replace"))
        paths = [f"--proto_path={sources}", f"--proto_path=google/type={Path(date_pb2.__file__).parent}"]
        options = [*paths, "--include_imports", f"--descriptor_set_out={result}", _MAIN]
        command = [sys.executable, "-P", "-m", "grpc_tools.protoc", *options]
        done = subprocess.run(command, capture_output=True, check=False)
        if done.returncode:
            raise BadMessage(f"protoc refuses it: {' '.join(done.stderr.decode(errors='replace').split())[-300:]}")
        return list(descriptor_pb2.FileDescriptorSet.FromString(result.read_bytes()).file)


def _message_indexes(data: bytes) -> tuple[list[int], int]:
    """Which of the file's message types this is, and where it starts. A count comes first; 0 means the first type."""
    numbers: list[int] = []
    number = shift = 0
    for place, byte in enumerate(data[: 5 * MAX_NESTING]):
        number |= (byte & 0x7F) << shift
        shift += 7
        if byte < 0x80:
            numbers.append((number >> 1) ^ -(number & 1))
            number = shift = 0
            if len(numbers) == numbers[0] + 1:
                return numbers[1:] or [0], place + 1
    raise BadMessage("the message does not say which of its schema's message types it is")


def _plain_message(message: Any, depth: int) -> Any:
    if depth >= MAX_NESTING:
        raise BadMessage(f"the Protocol Buffers message is nested more than {MAX_NESTING} deep")
    descriptor = message.DESCRIPTOR
    values: dict[str, Any] = {}
    for field in descriptor.fields:
        value = getattr(message, field.name)
        if field.message_type and field.message_type.GetOptions().map_entry:
            item = field.message_type.fields_by_name["value"]
            values[field.name] = {str(key): _plain(item, value[key], depth + 1) for key in sorted(value)}
        elif field.is_repeated and _is_entry(field.message_type):
            entries = (_plain_message(entry, depth + 1) for entry in value)
            values[field.name] = {str(entry.get("key")): entry.get("value") for entry in entries}
        elif field.is_repeated:
            values[field.name] = [_plain(field, item, depth + 1) for item in value]
        elif not field.has_presence or message.HasField(field.name):  # proto3 does not send a zero
            values[field.name] = _plain(field, value, depth)
    for choice in descriptor.oneofs:  # its own name finds whichever of its fields is set
        if len(choice.fields) > 1:
            values[choice.name] = values.get(message.WhichOneof(choice.name))
    if descriptor.full_name == "confluent.type.Decimal" and isinstance(values.get("value"), bytes):
        return scaled(values["value"], values.get("scale", 0))
    if descriptor.file.name in ("google/protobuf/wrappers.proto", "google/protobuf/struct.proto"):
        return values.get("kind", next(iter(values.values()), None)) if "null_value" not in values else None
    return values


def _is_entry(kind: Any) -> bool:
    return bool(kind) and getattr(kind.GetOptions(), _ENTRY_MARK) and set(kind.fields_by_name) == {"key", "value"}


def _plain(field: Any, value: Any, depth: int) -> Any:
    if field.message_type:
        return _plain_message(value, depth + 1)
    if field.enum_type and (known := field.enum_type.values_by_number.get(value)):
        return Enumerated(known.name, value)
    return value
