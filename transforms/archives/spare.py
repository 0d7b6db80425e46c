"""Columns under unknown headings that may name each row's line or tag, judged by their first cells."""

import re
from itertools import pairwise
from typing import NamedTuple

from stagewatch.transforms.archives.columns import Columns
from stagewatch.transforms.archives.formats.source import FileSource
from stagewatch.transforms.archives.names import TAG_NAMES, VALUE_NAMES, bare
from stagewatch.transforms.archives.naming import only_value
from stagewatch.transforms.archives.numbers import readings_of
from stagewatch.transforms.archives.quality import looks_like_quality
from stagewatch.transforms.archives.times.shapes import kind_of

_MOST_LONG_COLUMNS = 4  # beside the time: a tag, its value, and a quality or flags
_LINE_WORDS = {"line", "linie", "asset", "machine", "unit", "site", "plant", "device", "train", "equipment", "run"}


class Spare(NamedTuple):
    """`value` is the column that would hold a tag's readings. It `is_name` by its words or by its heading."""

    name: str
    value: str
    alternates: bool
    is_name: bool


def spare_columns(source: FileSource, columns: Columns) -> list[Spare]:
    """The likeliest first."""
    used = {*columns.time, columns.line, columns.tag, *columns.qualities, *columns.units}
    spare = []
    for column, name in enumerate(source.names):
        if not name or column in used or not any(cells := source.sample(column)):
            continue
        is_text = 2 * sum(bool(readings_of(cell.partition(" ")[0].rstrip("%"))) for cell in cells) < len(cells)
        is_name = is_text or names_a_line(name) or bare(name).endswith(("id", "index", "channel"))
        count = len(set(cells))
        alternates = 2 * sum(a != b for a, b in pairwise(cells)) > len(cells) > 2 * count
        cycles = alternates and cells[count:] == cells[:-count]
        is_sorted_key = count == 1 and cells[0].isdigit() and len(columns.values) <= _MOST_LONG_COLUMNS
        if (is_name or cycles or is_sorted_key) and not looks_like_quality(cells) and not kind_of(cells[0]):
            found = Spare(name, _value_beside(source, columns, column), alternates, is_name)
            spare.append(((not names_a_line(name), not is_text, column), found))
    return [found for _, found in sorted(spare)]


def names_a_line(name: str) -> bool:
    return set(bare(name).split()) - {"id", "name", "no"} <= _LINE_WORDS


def _value_beside(source: FileSource, columns: Columns, tags: int) -> str:
    """The column of readings, if the column `tags` can name tags at all."""
    name = source.names[tags]
    others = [c for c in columns.values if c != tags and not looks_like_quality(source.sample(c))]
    valued = [c for c in others if bare(source.names[c]).endswith(VALUE_NAMES)]
    # Beside a column of values, a historian keeps only flags and ids.
    rest = "".join(cell for c in others if c not in valued for cell in source.sample(c) if readings_of(cell))
    if valued and (bare(name).endswith(TAG_NAMES) or not (names_a_line(name) or re.search("[.,]", rest))):
        others = valued
    elif names_a_line(name):
        return ""
    return "" if (value := only_value(source, others)) is None else source.names[value]
