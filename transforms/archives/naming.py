"""A name of its own for each column, where the header's row of names does not give one, and its unit."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

from stagewatch.transforms.archives.formats.source import FileSource, numbered
from stagewatch.transforms.archives.names import (
    MEAN_NAMES,
    ROW_NUMBERS,
    TAG_NAMES,
    TIME_NAMES,
    UNIT_NAMES,
    VALUE_NAMES,
    bare,
    fold,
    split_unit,
    undated,
)
from stagewatch.transforms.archives.numbers import readings_of
from stagewatch.transforms.archives.units import is_unit


def column_names(source: FileSource, readings: Sequence[int], is_time: Callable[[int], bool]) -> list[str]:
    """The names of the columns that may hold `readings`, and an empty one for each other column."""
    names = {column: _over_its_time(source, column, is_time) or source.names[column].strip() for column in readings}
    names = {column: name for column, name in names.items() if name or (column and any(source.sample(column)))}
    if _distinct(names) < len(names):
        names = max([names, *(_joined(source, names, row) for row in _rows_of_words(source))], key=_distinct)
    alike = defaultdict(list)
    for column, name in names.items():
        alike[name].append(column)
    for name, columns in alike.items():
        if not name:
            names |= {column: numbered(column) for column in columns}
        elif any(source.sample(column) != source.sample(columns[0]) for column in columns[1:]):
            names |= {column: f"{name} ({numbered(column)})" for column in columns}
    return [names.get(column, "") for column in range(len(source.names))]


def _over_its_time(source: FileSource, column: int, is_time: Callable[[int], bool]) -> str:
    """PI writes a tag's name over its times, and nothing over its readings."""
    if source.names[column] or not column or not is_time(column - 1):
        return ""
    name = source.names[column - 1].strip()
    return "" if bare(name) in TIME_NAMES else name


def _distinct(names: dict[int, str]) -> int:
    return len(set(names.values()) - {""})


def _rows_of_words(source: FileSource) -> list[int]:
    """The header's other rows, with those of units last."""
    rows = source.other_headers
    return sorted(range(len(rows)), key=lambda row: sum(map(is_unit, rows[row])) > len(rows[row]) / 2)


def _joined(source: FileSource, names: dict[int, str], row: int) -> dict[int, str]:
    """Names over two rows. A cell of the upper one spans the blank cells after it, as a merged cell does."""
    other = source.other_headers[row]
    is_above = row >= len(source.other_headers) - source.headers_above
    upper, lower = (other, source.names) if is_above else (source.names, other)
    spanning, joined = "", {}
    for column in range(len(upper)):
        spanning = upper[column].strip() or ("" if bare(spanning) in TIME_NAMES else spanning)
        if column in names:
            words = (spanning, lower[column].strip())
            joined[column] = " ".join(word for word in words if bare(word) not in ("", *VALUE_NAMES)) or names[column]
    return joined


def unit_columns(source: FileSource, labels: Sequence[str]) -> list[int]:
    """The columns that give the unit of a reading in their row. One `Unit` of A, B and C names the line."""

    def holds_units(column: int) -> bool:
        cells = set(source.sample(column)) - {""}
        return 2 * sum(map(is_unit, cells)) >= len(cells) > 0 and (len(cells) == 1 or max(map(len, cells)) > 1)

    named = [column for column, label in enumerate(labels) if column and label in UNIT_NAMES]
    return named if len(named) > 1 else list(filter(holds_units, named))


def row_of_units(source: FileSource) -> list[str] | None:
    for row in source.other_headers:
        cells = [cell for cell in row[1:] if cell]
        if cells and (fold(row[0]) in UNIT_NAMES or 2 * sum(map(is_unit, cells)) >= len(cells)):
            return row
    return None


def units_in_header(source: FileSource, columns: Sequence[int]) -> list[str]:
    row = row_of_units(source)
    names = [split_unit(source.names[column]) for column in columns]
    # After the unit, a logger may put its serial number in brackets.
    named = [name.partition(", ")[2] if ":" in unit else unit for name, unit in names]
    return [row[column].strip("()[]") for column in columns] if row else named


def only_value(source: FileSource, columns: Sequence[int]) -> int | None:
    """Of these columns, the one that is called `value` or the like, the only one of numbers, or the mean."""
    labels = {column: bare(source.names[column]) for column in columns}
    columns = [column for column in columns if labels[column] not in ROW_NUMBERS]
    numeric = [column for column in columns if any(map(readings_of, source.sample(column)))]
    exact = [column for column in columns if labels[column] in VALUE_NAMES]
    means = [column for column in numeric if labels[column] in MEAN_NAMES]
    return next((choice[0] for choice in (exact, numeric, means, columns) if len(choice) == 1), None)


def subjects(source: FileSource) -> list[str]:
    """The tag or machine that each of a table's titles may stand for. A row such as `Tag: FLOW` beats a file's name."""
    rows = (re.split(r"\s*[:=\t][\s:=]*", "\t".join(row).strip(), maxsplit=1) for row in source.preamble[:50])
    declared = [row[1] for row in rows if len(row) == 2 and bare(row[0]) in TAG_NAMES and "\t" not in row[1]]
    first, *others = map(undated, source.titles)
    return [declared[0] if len(declared) == 1 else first, *others]
