"""One field in OPC UA's JSON (OPC 10000-6, 5.4): a value or a structure, perhaps in a DataValue and a Variant."""

import re
from typing import Any

from stagewatch.transforms.messages.fields import Enumerated
from stagewatch.transforms.messages.members import WholeStructure

_NO_TIME = ("0001-01-01T00:00:00", "1601-01-01T00:00:00")
_STATUS_CODE_TYPE = (19, "StatusCode")
_STRING_TYPE = (12, "String")
_STRUCTURE_TYPE = (22, "ExtensionObject")
_NUMBER_TYPES = range(1, 12)  # Boolean to Double, none of which can be null
_STAMPS = {"SourceTimestamp", "SourcePicoseconds", "ServerTimestamp", "ServerPicoseconds"}
# The keys of a DataValue, a Variant and an ExtensionObject. A structure's members may well have the common ones.
_COMMON_KEYS = {"Value", "Type", "Dimensions", "Status", "StatusCode"}
_WRAPPER_KEYS = {*_COMMON_KEYS, *_STAMPS, "Body", "UaType", "TypeId", "Encoding"}
_ENUMERATION = re.compile(r"(.{1,200})_(-?[0-9]{1,10})")


def time_of(record: Any, name: str) -> Any:
    time = record.get(name) if isinstance(record, dict) else None
    return None if not time or (isinstance(time, str) and time.startswith(_NO_TIME)) else time


def own_time(field: Any) -> Any:
    return time_of(field, "SourceTimestamp") or time_of(field, "ServerTimestamp")


def status_of(field: Any) -> Any:
    return field.get("Status", field.get("StatusCode")) if isinstance(field, dict) and "UaTypeId" not in field else None


def is_structure(field: Any) -> bool:
    """Of a field whose members are asked for. Its `Status` is then a member too, and says nothing of its quality."""
    if not _is_wrapper(field):
        return isinstance(field, dict)
    return field.keys() <= _COMMON_KEYS and not isinstance(field.get("Value"), dict | list | None)


def unwrapped(field: Any) -> Any:
    """What is inside the wrappers. Only the outermost may be a DataValue that has none but the common keys."""
    is_typed, wrapper = False, _is_wrapper(field)
    while wrapper:
        is_typed |= "TypeId" in field or _type_of(field) in _STRUCTURE_TYPE
        field = _inside(field)
        wrapper = _is_wrapper(field) and not field.keys() <= _COMMON_KEYS
    if not isinstance(field, dict):
        return field
    if "UaBody" in field:  # binary or XML
        return None
    # Of optional members and of a union's, only the type could tell which are zero and which are not there.
    if "EncodingMask" in field or "SwitchField" in field:
        return WholeStructure(field, omitted=None)
    # The compact and the reversible encodings name a structure's type, and leave out its zeros.
    return WholeStructure(field, omitted=0) if is_typed or "UaTypeId" in field else field


def value_of(field: Any) -> Any:
    """The plain value inside a DataValue or a Variant. A verbose enumeration is text such as `Running_2`."""
    is_text = False
    while isinstance(field, dict):
        is_text = _type_of(field) in _STRING_TYPE
        field = None if "UaTypeId" in field else _inside(field)
    if isinstance(field, str) and not is_text and (found := _ENUMERATION.fullmatch(field)) and not found[1].isdigit():
        return Enumerated(found[1], int(found[2]), field)
    return field


def _is_wrapper(field: Any) -> bool:
    if not isinstance(field, dict) or "UaTypeId" in field:
        return False
    return (bool(field) and field.keys() <= _WRAPPER_KEYS) or "SourceTimestamp" in field


def _type_of(wrapper: dict[str, Any]) -> Any:
    return wrapper.get("UaType", wrapper.get("Type"))


def _inside(wrapper: dict[str, Any]) -> Any:
    """In place of a bad value, a Variant holds its StatusCode. One that names a type of number may omit its zero."""
    if _type_of(wrapper) in _STATUS_CODE_TYPE:
        return None
    return wrapper.get("Value", wrapper.get("Body", 0 if wrapper.get("UaType") in _NUMBER_TYPES else None))
