"""Labels: the faults that a backtest is judged against. Unlike an archive's, a row that cannot be read is an error."""

import csv
import dataclasses
import io
import re
import tempfile
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

import msgspec
import pyarrow as pa

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import DEFAULT_LINE, Exclusion
from stagewatch.charts.core.times import format_instant
from stagewatch.charts.core.wording import quoted
from stagewatch.pipeline.common.terminal import warn
from stagewatch.pipeline.plant_file import Plant
from stagewatch.pipeline.plant_file.convert import nearest
from stagewatch.transforms.archives.formats.header import TextRecord, records
from stagewatch.transforms.archives.formats.text import pieces
from stagewatch.transforms.archives.formats.workbook import OLD_WORKBOOK, copy_sheets
from stagewatch.transforms.archives.names import bare, match_names
from stagewatch.transforms.archives.settings import ArchiveSettings
from stagewatch.transforms.archives.times.clues import Clues
from stagewatch.transforms.archives.times.date_order import DateEvidence
from stagewatch.transforms.archives.times.reader import OUT_OF_RANGE, TimeReader
from stagewatch.transforms.archives.times.shapes import kind_of
from stagewatch.transforms.archives.times.stamps import DAY, ORDERS, Stamps
from stagewatch.transforms.core.storage import read_bounded
from stagewatch.transforms.core.text import encoding_of

MAX_BYTES = 16 << 20
_COLUMNS = ("line", "start", "end", "stage", "description", "advice")
_ALIASES = {"stages": "stage", "start time": "start", "end time": "end"}
_QUOTED_FORMULA = re.compile(r"^'(?=[=+\-@'])")  # which a spreadsheet then shows as text


class Label(NamedTuple):
    """A known fault, ends included. `line` is `DEFAULT_LINE` where the file names none, and `stages` may be empty."""

    line: str
    start_ms: int
    end_ms: int
    stages: tuple[str, ...]
    description: str
    advice: str = ""


def read_labels(path: str, plant: Plant) -> list[Label]:
    """Read `line,start,end,stage,description,advice` from delimited text or a workbook. Only the times are required."""
    path = str(path)
    lines, is_from_1904 = _lines(path, plant.archive)
    rows = _rows(path, lines)
    starts, ends = _times(path, rows, plant.archive, Clues(is_from_1904=is_from_1904))
    stages = [stage.name for stage in plant.layout.stages]
    labels = []
    for (number, row), start, end in zip(rows.items(), starts, ends, strict=True):
        if end < start:
            raise InputError(f"{path}, row {number}: the fault ends before it starts")
        named = [name.strip() for name in row["stage"].split("|") if name.strip()]
        found = match_names(named, stages)
        if unknown := [name for name in named if name not in found]:
            raise InputError(f"{path}, row {number}: unknown stage {unknown[0]!r}; {nearest(unknown[0], stages)}")
        known = tuple(dict.fromkeys(stages[found[name][0]] for name in named))
        # So that two which look the same are the same.
        texts = (_QUOTED_FORMULA.sub("", " ".join(row[key].split())) for key in ("description", "advice"))
        labels.append(Label(_QUOTED_FORMULA.sub("", row["line"]) or DEFAULT_LINE, start, end, known, *texts))
    return labels


def labels_csv(labels: Iterable[Label]) -> bytes:
    """What `read_labels` reads, and a spreadsheet too."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_COLUMNS)
    for line, start, end, stages, *words in labels:
        cells = line, format_instant(start), format_instant(end), "|".join(stages), *words
        writer.writerow(re.sub(r"^(?=[=+\-@'])", "'", cell) for cell in cells)
    return text.getvalue().encode("utf-8-sig")


def excluding(plant: Plant, labels: list[Label]) -> Plant:
    """The plant with these faults left out of a fit. A label that names no line holds for every line."""
    faults = (Exclusion(f.start_ms, f.end_ms, None if f.line == DEFAULT_LINE else f.line) for f in labels)
    settings = msgspec.structs.replace(plant.fit_settings, exclude=(*plant.fit_settings.exclude, *faults))
    return dataclasses.replace(plant, fit_settings=settings)


def warn_of_other_lines(labels: list[Label], lines: Collection[str]) -> None:
    """A misspelt line would leave its fault in the history unnoticed."""
    if others := sorted({label.line for label in labels} - {DEFAULT_LINE, *lines}):
        warn(f"the history has no line {quoted(others)}, so those labels left nothing out")


def _lines(path: str, settings: ArchiveSettings) -> tuple[list[bytes], bool]:
    """The text, and whether it is from a workbook that counts its days from 1904."""
    content = read_bounded(path, MAX_BYTES, "labels")
    # The archive's encoding holds for the labels too, unless they are Unicode.
    encoding = None if (encoding_of(content) or "").startswith("utf") else settings.codec
    copy, is_from_1904, text = None, False, b""
    with tempfile.TemporaryDirectory(prefix="stagewatch-") as scratch:
        if content.startswith((b"PK\x03\x04", OLD_WORKBOOK)):
            sheets = copy_sheets(path, len(content), None, Path(scratch))
            (copy, is_from_1904), encoding = next(iter(sheets.values()), (None, False)), "utf-8"
        for piece, _ in pieces(str(copy or path), path, encoding, 1 << 20):
            if len(text := text + piece) > MAX_BYTES:
                raise InputError(f"{path}: unpacks to more than {MAX_BYTES >> 20} MB, the limit for labels")
    return text.splitlines(), is_from_1904


def _rows(path: str, lines: list[bytes]) -> dict[int, dict[str, str]]:
    """The cells below the header, by row number and column."""
    for separator in ",;\t|":
        for header in records(lines[:50], separator):
            names = [_ALIASES.get(bare(cell), bare(cell)) for cell in header.cells]
            if "start" in names and "end" in names:
                below = (record for record in records(lines, separator) if record.start >= header.end)
                return {record.start + 1: _cells(path, record, names, separator) for record in below}
    raise InputError(f"{path}: found no header with `start` and `end`; labels have the columns {','.join(_COLUMNS)}")


def _cells(path: str, record: TextRecord, names: list[str], separator: str) -> dict[str, str]:
    cells = record.cells
    if any(cells[len(names) :]):
        if names[-1] not in ("description", "advice") or separator == "|":
            raise InputError(
                f"{path}, row {record.start + 1}: more cells than the header; quote text with {separator!r}"
            )
        cells = [*cells[: len(names) - 1], f"{separator} ".join(cells[len(names) - 1 :])]
    return dict.fromkeys(_COLUMNS, "") | dict(zip(names, cells, strict=False))


def _times(
    path: str, rows: dict[int, dict[str, str]], archive: ArchiveSettings, clues: Clues
) -> tuple[list[int], list[int]]:
    """An end takes in the whole of a bare date, and the later of a repeated hour."""
    cells = [row[key] for key in ("start", "end") for row in rows.values()]
    texts = pa.array(cells, pa.string())
    setting = archive.time_format or ""
    fits = "%" in setting and Stamps(texts, setting).readable.all()

    def decide_order(example: str) -> str:
        hinted = re.search(r"%-?([dm])", setting)
        order, ground = DateEvidence().decide([Stamps(texts)])
        if (ground or not order) and (setting in ORDERS or (hinted and not setting.startswith("%Y"))):
            return setting if not hinted else "day_first" if hinted[1] == "d" else "month_first"
        if not order:
            raise InputError(
                f"{path}: cannot tell whether {example!r} has the day or the month first; write times as in "
                "2026-01-31T08:00:00Z, or set `time_format: day_first` or `month_first` under `archive`"
            )
        return order

    own = setting if fits or setting.startswith("epoch") else None
    settings = ArchiveSettings(timezone=archive.timezone, time_format=own)
    reader = TimeReader(path, settings, cells, decide_order, clues, in_order=False)
    before, after = (times.tolist() for times in reader.read([texts]))
    for number, cell, time in zip([*rows, *rows], cells, before, strict=True):
        if time <= OUT_OF_RANGE:
            raise InputError(f"{path}, row {number}: {cell[:60]!r} is not a time; write it as in 2026-01-31T08:00:00Z")
    ends = [end + (DAY - 1) * (kind_of(cell) == "date") for end, cell in zip(after, cells, strict=True)]
    return before[: len(rows)], ends[len(rows) :]
