"""A section of the plant file from the command line's `--set KEY=VALUE`."""

import json
from collections.abc import Collection, Sequence
from typing import Any, TypeVar

import msgspec

from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.plant_file.convert import convert
from stagewatch.pipeline.plant_file.document import Document

_Section = TypeVar("_Section", bound=msgspec.Struct)


def assigned(
    assignments: Sequence[str], kind: type[_Section], name: str, lists: Collection[str] = ()
) -> tuple[dict[str, Any], _Section]:
    """The section as it was written, and as it is read. A key may be `OUTER.KEY`; those in `lists` take commas."""
    section: dict[str, Any] = {}
    for assignment in assignments:
        path, equals, value = assignment.partition("=")
        outer, _, key = path.strip().rpartition(".")
        place = section.setdefault(outer, {}) if outer else section
        if not equals or not isinstance(place, dict):  # it is not repeated, as it may be a password
            raise InputError(f"--set takes KEY=VALUE, with a key of `{name}` such as {kind.__struct_fields__[0]}")
        place[key] = value.split(",") if key in lists and "," in value else value
    try:
        return section, convert(Document("", json.dumps(section, ensure_ascii=False)), kind, name)
    except InputError as error:
        raise InputError(f"--set: {str(error).partition(': ')[2]}") from None
