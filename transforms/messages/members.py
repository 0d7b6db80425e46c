"""Members of structures and arrays, named as in `Pump.Rate`, `Pump/Rate` and `Zones[1]`."""

import re
from collections.abc import Callable, Iterator
from typing import Any

from stagewatch.transforms.messages.fields import UNSENT

_BOUNDARY = re.compile(r"[./\[]")
_INDEX = re.compile(r"\[([0-9]{1,9})\]|[./]([0-9]{1,9})(?=[./\[]|$)")


def boundaries(name: str) -> list[int]:
    """Each place where a member's name may begin."""
    return [found.start() for found in _BOUNDARY.finditer(name, 1)]


def as_sent(value: Any) -> Any:
    return value


class WholeStructure(dict[str, Any]):
    """A structure that is always sent whole, so that a member which is left out has the value `omitted`."""

    def __init__(self, members: dict[str, Any], omitted: Any) -> None:
        super().__init__(members)
        self.omitted = omitted


def member(value: Any, path: str, unwrap: Callable[[Any], Any] = as_sent, omitted: Any = UNSENT) -> Any:
    """The member at a path such as `.Rate` or `[1]`. Those of a null, and beyond an array's end, are null.

    A structure that is sent in part says nothing of its other members, which are UNSENT.
    `unwrap` takes off what a format puts around a structure or an array.
    """
    if not path:
        return value
    inner = unwrap(value)
    if inner is None or isinstance(inner, dict | list):  # else it only looked like a wrapper, or has no members
        value = inner
        omitted = inner.omitted if isinstance(inner, WholeStructure) else omitted
    elif not (isinstance(value, dict) and path[1:] in value):
        return UNSENT
    if isinstance(value, list) and (found := _INDEX.match(path)):
        index = int(found[1] or found[2])
        return member(value[index], path[found.end() :], unwrap, omitted) if index < len(value) else None
    if isinstance(value, dict) and not path.startswith("["):
        for end in (len(path), *reversed(boundaries(path))):
            if path[1:end] in value:
                return member(value[path[1:end]], path[end:], unwrap, omitted)
        return None if omitted is not UNSENT and _INDEX.search(path) else omitted
    return None if value is None else UNSENT


def all_members(name: str, value: Any, unwrap: Callable[[Any], Any] = as_sent) -> Iterator[tuple[str, Any]]:
    """Each plain value within `value`, under its whole name."""
    inner = unwrap(value)
    if isinstance(inner, dict):
        for key, item in inner.items():
            if key not in ("UaTypeId", "EncodingMask", "SwitchField"):  # OPC UA's own
                yield from all_members(f"{name}.{key}", item, unwrap)
    elif isinstance(inner, list):
        for index, item in enumerate(inner):
            yield from all_members(f"{name}[{index}]", item, unwrap)
    else:
        yield name, value
