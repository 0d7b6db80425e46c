"""Finding the table in the first lines of a text file: its separator, its header, and where its rows begin."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice, takewhile
from typing import NamedTuple

from stagewatch.transforms.archives.cells import PADDING
from stagewatch.transforms.archives.formats.source import SAMPLE_ROWS, numbered
from stagewatch.transforms.archives.formats.text import split_record
from stagewatch.transforms.archives.formulas import unescaped
from stagewatch.transforms.archives.names import TAG_NAMES, TIME_NAMES, bare, fold
from stagewatch.transforms.archives.numbers import readings_of
from stagewatch.transforms.archives.times.shapes import kind_of
from stagewatch.transforms.archives.units import is_unit

_SEPARATORS = ("\t", ";", ",", "|")
_CELLS_LOOKED_AT = 40
_MOST_HEADER_ROWS = 12
_MOST_NOTES = 500
_MOST_TITLE_ROWS = 6000  # some exports first list every tag


class TextRecord(NamedTuple):
    """Trimmed cells, and the numbers of lines before the record's start and before the next one's."""

    cells: list[str]
    start: int
    end: int


class FileHeader(NamedTuple):
    """`lines` is the number of lines before the first row of data. `Source` explains the others."""

    names: list[str]
    others: list[list[str]]
    others_above: int
    preamble: list[list[str]]
    lines: int
    sample: list[list[str]]


def records(lines: list[bytes], separator: str) -> Iterator[TextRecord]:
    """The records that hold anything."""
    index = 0
    while index < len(lines):
        cells, taken = split_record(lines, index, separator)
        trimmed = [unescaped(cell.strip(PADDING)) for cell in cells or lines[index].decode().split(separator)]
        if any(trimmed):
            yield TextRecord(trimmed, index, index + taken)
        index += taken


def find_separator(lines: list[bytes], pattern: str | None) -> str:
    """The one that Excel's `sep=` line declares, or else the one that leaves the most times and numbers whole."""
    if declared := re.fullmatch(rb'"?sep=([^\w"\x80-\xff])"?[,;\t]*', lines[0].strip(b" ")):
        return declared[1].decode()
    last = list(islice((line for line in reversed(lines) if line.strip(b' \t,;|"')), 12))[::-1]

    def score(separator: str) -> tuple[int, int, int]:
        rows = [record.cells for record in records(last, separator) if len(record.cells) > 1]
        kinds = [[_kind(cell, pattern) for cell in row[:_CELLS_LOOKED_AT]] for row in rows]
        return sum("time" in row for row in kinds), sum(map(bool, sum(kinds, []))), sum(map(len, rows))  # noqa: RUF017

    scores = {separator: score(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best][0] or (scores[best][1] and 2 * scores[best][1] >= score(" ")[1]):
        return best
    return " " if score(" ")[:2] > scores[best][:2] else best


def find_header(lines: list[bytes], separator: str, wanted: set[str], pattern: str | None) -> FileHeader | None:
    """The header is the row that holds the most `wanted` (folded) names, or else the likeliest above the data."""
    rows = _Lookahead(records(lines, separator))
    tail = [record.cells for record in records(lines[-12:], separator)]
    start = _first_data_row(rows, tail, pattern)
    if start == 0 and not wanted.isdisjoint(map(fold, rows.slice(0, 1)[0].cells)):  # names that are numbers
        start = 1
    titles = list(takewhile(lambda row: _filled(row.cells) == 1, rows.slice(0, _MOST_HEADER_ROWS)))
    first = rows.slice(len(titles), len(titles) + 1)
    if start == 0 or (start is None and first and len(first[0].cells) > 2 and _has_time_and_number(first[0], pattern)):
        return _without_names(rows, 0 if start == 0 else len(titles))
    if not (above := rows.slice(0, _MOST_TITLE_ROWS if start is None else start)):
        return None
    hits = [sum(fold(cell) in wanted or bare(cell) in wanted for cell in set(row.cells)) for row in above]
    block = _header_block(above, len(above) - 1 if start else 0)
    widest = max(map(len, tail if start is None else (row.cells for row in rows.slice(start, start + 5))), default=0)
    ranks = {i: (_filled(above[i].cells) <= widest, *_as_names(above[i].cells)) for i in block}
    chosen = max(range(len(above)), key=lambda i: (hits[i], ranks.get(i, ()), -i))
    if start is None:
        start = chosen + 1
    # Anything below the names that might be a reading is left to be read, so that it is at least accounted for.
    below = enumerate(rows.slice(chosen + 1, min(start, chosen + _MOST_HEADER_ROWS) + 1), start=chosen + 1)
    start = next((i for i, row in below if i == start or _may_be_data(row.cells, pattern)), chosen + 1)
    sample = [row.cells for row in rows.slice(start, start + SAMPLE_ROWS)]
    others = above[chosen + 1 : start] + [above[i] for i in reversed(block) if i < chosen]
    heads = [above[chosen], *others]
    cells = [_regrouped(row, lines, sample) if separator == " " else row.cells for row in heads]
    names, *further = _aligned(cells, sample, pattern)
    preamble = [row.cells for row in above[:chosen]]
    lines_above = rows.slice(start - 1, start)[0].end
    return FileHeader(names, further, sum(i < chosen for i in block), preamble, lines_above, sample)


def _regrouped(row: TextRecord, lines: list[bytes], sample: list[list[str]]) -> list[str]:
    """Where spaces separate the cells, a name may hold spaces too, and `Date Time` may stand over one stamp."""
    width = max(map(len, sample), default=0)
    with_units = re.findall(r"\S+(?: +[(\[][^)\]]*[)\]])?", " ".join(row.cells))
    for cells in (row.cells, re.split(r"\s{2,}", lines[row.start].decode().strip()), with_units):
        clock = next((i for i, cell in enumerate(cells[1:4], start=1) if bare(cell) in TIME_NAMES), 0)
        if len(cells) == width + 1 and clock and any(" " in cell for cell in sample[0]):
            return [*cells[: clock - 1], " ".join(cells[clock - 1 : clock + 1]), *cells[clock + 1 :]]
        if len(cells) == width:
            return cells
    return row.cells


def _without_names(rows: "_Lookahead", start: int) -> FileHeader:
    """The first row is data, so the columns go by their numbers."""
    sample = [row.cells for row in rows.slice(start, start + SAMPLE_ROWS)]
    titles = rows.slice(0, start)
    names = list(map(numbered, range(Counter(map(len, sample)).most_common(1)[0][0])))
    return FileHeader(names, [], 0, [row.cells for row in titles], titles[-1].end if titles else 0, sample)


class _Lookahead:
    """Splits no more records than are looked at."""

    def __init__(self, source: Iterator[TextRecord]) -> None:
        self._source = source
        self._seen: list[TextRecord] = []

    def slice(self, start: int, end: int) -> list[TextRecord]:
        self._seen.extend(islice(self._source, max(end - len(self._seen), 0)))
        return self._seen[start:end]


def _kind(cell: str, pattern: str | None) -> str:
    return "time" if kind_of(cell, pattern) else "number" if readings_of(cell) else ""


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _may_be_data(cells: list[str], pattern: str | None) -> bool:
    kinds = [_kind(cell, pattern) for cell in cells[:_CELLS_LOOKED_AT] if cell]
    if cells[0].endswith(":"):  # such as PI's `Number of Values:`
        return False
    return "time" in kinds or 2 * kinds.count("number") >= len(kinds)


def _first_data_row(rows: _Lookahead, tail: list[list[str]], pattern: str | None) -> int | None:
    """The first record below a row of names that has a time (or else a number) where the last records have one."""
    seen = Counter((_kind(cell, pattern), column) for cells in tail for column, cell in enumerate(cells[:200]))
    marks = [(kind == "time", count, -column) for (kind, column), count in seen.items() if kind]
    if not marks:
        return None
    most = max(count for _, count, _ in marks)
    is_time, _, column = max(mark for mark in marks if 2 * mark[1] >= most)
    column, kind = -column, "time" if is_time else "number"
    needed, named = max(1, min(map(_filled, tail[-3:])) // 2), False
    resume = 0
    for index in range(_MOST_TITLE_ROWS):
        if index < resume:
            continue
        if not (found := rows.slice(index, index + 4)):
            break
        fits = [len(row.cells) > column and _kind(row.cells[column], pattern) == kind for row in found]
        fuller = any(
            not fit and _filled(row.cells) > _filled(found[0].cells) + 1 for fit, row in zip(fits, found, strict=True)
        )
        starts = fits[0] and (named or (index == 0 and all(fits))) and (not fuller or _is_reading(found[0], pattern))
        starts &= is_time or bool(tail[-1][0]) or not found[0].cells[0][:1].isalpha()  # not a row of settings
        if starts and not (resume := _end_of_notes(rows, index, tail[-1], pattern)):
            return index
        named |= not fits[0] and _filled(found[0].cells) >= needed and len(found[0].cells) > 1
    return None


def _end_of_notes(rows: _Lookahead, start: int, last: list[str], pattern: str | None) -> int:
    """Where the real header is, if the rows from `start` are a table of dated notes above it, and else 0."""

    def numbers(cells: list[str]) -> int:
        return sum(_kind(cell, pattern) == "number" for cell in cells[:_CELLS_LOOKED_AT])

    most = numbers(last)
    for index in range(start, start + _MOST_NOTES):
        found = rows.slice(index, index + 1)
        if not found or (_may_be_data(cells := found[0].cells, pattern) and numbers(cells) >= most):
            break
        if _filled(cells) >= _filled(last) and not _may_be_data(cells, pattern):
            return index
    return 0


def _has_time_and_number(record: TextRecord, pattern: str | None) -> bool:
    return {"time", "number"} <= {_kind(cell, pattern) for cell in record.cells[:_CELLS_LOOKED_AT]}


def _is_reading(record: TextRecord, pattern: str | None) -> bool:
    """Unlike `Exported,2026-01-13`, a row of data starts with its time or holds a number."""
    return bool(_kind(record.cells[0], pattern)) or _has_time_and_number(record, pattern)


def _header_block(rows: list[TextRecord], last: int) -> range:
    """The rows up to `last` that follow each other and are about as wide."""
    first = last
    while first and last - first < _MOST_HEADER_ROWS and rows[first - 1].end == rows[first].start:
        # A row of units may be nearly blank, and still have the names above it.
        thin = 3 * _filled(rows[first - 1].cells) < _filled(rows[last].cells)
        below_names = first > 1 and _filled(rows[first - 2].cells) >= _filled(rows[last].cells) > 2
        if (thin and not below_names) or len(rows[first - 1].cells) < 2:
            break
        first -= 1
    return range(first, last + 1)


def _as_names(cells: list[str]) -> tuple[float, ...]:
    """How much a row looks like the names, and not like groups, units or descriptions."""
    label, rest = fold(cells[0]), [cell for cell in cells[1:] if cell] or [""]
    units = sum(map(is_unit, rest)) > 0.6 * len(rest) or label in ("unit", "units")
    numbers = all(map(readings_of, rest)) and label not in TIME_NAMES
    sentences = sum(" " in bare(cell.replace("_", "")) for cell in rest) > len(rest) / 2
    says_so = label in TAG_NAMES or {"year", "month", "day"} <= set(map(fold, cells[:_CELLS_LOOKED_AT]))
    return says_so, not units, not numbers, len(set(rest) - {""}), not sentences, label in TIME_NAMES


def _aligned(rows: list[list[str]], sample: list[list[str]], pattern: str | None) -> list[list[str]]:
    """Header rows of one length. R leaves out the name of a first column, and with it the separator."""
    names = rows[0]
    names[0] = names[0].removeprefix("#").strip() if names[0].startswith("# ") else names[0]
    unnamed = bool(sample) and all(len(row) == len(names) + 1 for row in sample) and any(row[-1] for row in sample)
    if unnamed and bare(names[0]) in TIME_NAMES:  # unless the times are one column further on
        unnamed = sample[0][0].isdigit() and bool(kind_of(sample[0][1], pattern))
    if unnamed and names[0] and (len(names) > 1 or kind_of(sample[0][0], pattern)):
        rows = [["", *row] for row in rows]
    usual = Counter(map(len, sample)).most_common(1)[0][0] if sample else 0
    width = max(len(rows[0]), *(len(row) for row in rows if len(row) <= usual), 0)
    return [(row + [""] * width)[:width] for row in rows]
