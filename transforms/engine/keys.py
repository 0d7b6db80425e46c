"""Under which key each line's engine is kept: the embedded job's one, that of a group, or the line's own name."""

import zlib
from collections.abc import Iterable

import numpy as np

from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.core.records import ReadingTable

JOB_KEY, GROUP_PREFIX = "\0job", "\0group "


def key_of(line: str, groups: int | None) -> str:
    """`groups` is None in the embedded job. With 0, each line has a key to itself."""
    if groups is None:
        return JOB_KEY
    return f"{GROUP_PREFIX}{_group(line, groups)}" if groups else line


def fixed_keys(groups: int | None) -> list[str]:
    return [JOB_KEY] if groups is None else [f"{GROUP_PREFIX}{number}" for number in range(groups)]


def by_group(tables: Iterable[ReadingTable], groups: int) -> dict[str, list[ReadingTable]]:
    found: dict[str, list[ReadingTable]] = {}
    for table in tables:
        numbers = {line: _group(line, groups) for line in set(table.lines)}
        own = np.fromiter(map(numbers.__getitem__, table.lines), np.int64, len(table.lines))
        for number in set(numbers.values()):
            found.setdefault(f"{GROUP_PREFIX}{number}", []).append(table.only(own == number))
    return found


def model_file_for(model: PlantModel, key: str, groups: int | None) -> bytes:
    """A model file with no more than the lines of this key need, which is kept beside their state."""
    if len(model.lines) == 1:
        return model.to_bytes()
    own = {line: fitted for line, fitted in model.lines.items() if key_of(line, groups) == key}
    return PlantModel(model.layout, model.settings, own, model.known).to_bytes()


def _group(line: str, groups: int) -> int:
    return zlib.crc32(line.encode()) % groups
