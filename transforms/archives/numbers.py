"""Readings from cells of any type: decimal commas, grouped thousands, and status text."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stagewatch.charts.core.arrays import BAD, Floats
from stagewatch.transforms.archives.cells import as_text, distinct, is_number_type
from stagewatch.transforms.archives.settings import ArchiveError, ArchiveSettings

EMPTY_WORDS = ("", "nan", "NaN", "NAN", "-nan", "null", "NULL", "Null", "NA", "None", "\\N")
_WORDS = {word.casefold(): np.nan for word in EMPTY_WORDS} | {"true": 1.0, "false": 0.0}
_OTHER = {".": ",", ",": "."}
_PLAIN = r"[-+]?(?:\d+(?:[{0}]\d*)?|[{0}]\d+)(?:[eE][-+]?\d+)?"
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[ '’{1}]\d{{3}}){{1,3}}(?:[{0}]\d*)?"
_NUMBER = {mark: re.compile(f"{_PLAIN}|{_GROUPED}".format(mark, other), re.ASCII) for mark, other in _OTHER.items()}
_LIST = re.compile(r"\d+(?:[, ]\d+){2,}", re.ASCII)
_LONGEST = 400


def readings_of(text: str) -> dict[str, float]:
    """What a cell is worth under each decimal mark by which it is a number."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
    if text[:2] in ("+ ", "- "):  # loggers keep the sign in a fixed place
        text = text[0] + text[1:].lstrip()
    if text.endswith("-") or (text.startswith("(") and text.endswith(")")):  # as SAP and accountants write it
        text = f"-{text[:-1].removeprefix('(')}"
    return {
        mark: float(re.sub(f"[ '’{_OTHER[mark]}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if len(text) < _LONGEST and pattern.fullmatch(text)
    }


class NumberReader:
    """Reads one file's numbers, and learns its decimal mark from the cells that can be read one way only.

    `1,234` can be read both ways. The setting decides it, else its column's other cells, else the file's. If none
    does, a point is a decimal mark, except between semicolons, which are a sign of decimal commas.
    """

    def __init__(self, file: str, settings: ArchiveSettings, separator: str = "") -> None:
        self._file, self._usual = file, "" if separator == ";" else "."
        self._setting = {"point": ".", "comma": ",", None: ""}[settings.decimal]
        self._in_column: dict[int, set[str]] = defaultdict(set)
        self._in_file: set[str] = set()
        self._assumed: dict[int, str] = {}  # a cell of each column whose point was taken as decimal on no evidence
        self._lists: set[int] = set()

    def prepare(self, samples: dict[int, list[str]]) -> None:
        """Learn from the first cells of each column."""
        self._lists = {column for column, cells in samples.items() if not self._setting and _are_lists(cells)}
        commas = any("," in cell for cells in samples.values() for cell in cells)
        for column, cells in samples.items():
            if column not in self._lists and (commas or not self._in_file):
                self._learn(column, cells)
        for column, cells in () if self._in_file or self._setting or not self._usual else samples.items():
            if pointed := [cell for cell in cells if "." in cell and readings_of(cell)]:
                self._assumed[column] = pointed[0]

    def _learn(self, column: int, cells: Iterable[str]) -> None:
        for cell in cells:
            if len(marks := readings_of(cell)) == 1:
                if "," in marks and column in self._assumed:
                    raise self._ambiguous(column, self._assumed[column])
                self._in_column[column].update(marks)
                self._in_file.update(marks)

    @property
    def mark(self) -> str:
        """The mark by which a plain parser may read the whole file, if there is one."""
        return self._setting or ("" if len(self._in_file) > 1 else next(iter(self._in_file), self._usual))

    def read(self, index: int, column: pa.Array) -> Floats:
        """NaN for an empty cell, and BAD for one that is no number."""
        if pa.types.is_decimal(column.type):  # Arrow's direct cast is off in the last digit
            column = column.cast(pa.string())
            return column.cast(pa.float64()).to_numpy(zero_copy_only=False)
        if is_number_type(column.type) or pa.types.is_boolean(column.type) or pa.types.is_null(column.type):
            return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        if index in self._lists:
            return np.full(len(column), BAD)
        mark = self._mark_of(index) or self._usual
        if mark == "." and column.type == pa.string():
            with suppress(pa.ArrowInvalid):
                return column.cast(pa.float64()).to_numpy(zero_copy_only=False)
        text = as_text(column)
        plain = pc.match_substring_regex(text, f"^{_PLAIN.format(mark)}$" if mark else r"^[-+]?\d+$")
        pointed = text if mark == "." else pc.replace_substring(text, ",", ".")
        values = pc.if_else(plain, pointed, "nan").cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
        others = np.flatnonzero(~plain.to_numpy(zero_copy_only=False))
        cells, positions = distinct(text.take(others))
        self._learn(index, cells)
        values[others] = np.array([self._one(index, cell) for cell in cells])[positions]
        return values

    def _mark_of(self, index: int) -> str:
        marks = self._in_column[index] or self._in_file
        return self._setting or (next(iter(marks)) if len(marks) == 1 else "")

    def _one(self, index: int, cell: str) -> float:
        readings = readings_of(cell)
        if len(set(readings.values())) < 2:
            return next(iter(readings.values()), _WORDS.get(cell.casefold(), BAD))
        if mark := self._mark_of(index) or self._usual * ("." in cell):
            return readings[mark]
        raise self._ambiguous(index, cell)

    def _ambiguous(self, index: int, cell: str) -> ArchiveError:
        readings = readings_of(cell)
        cause = f"{cell!r} in column {index + 1} may be {readings[',']:g} or {readings['.']:g}"
        return ArchiveError(self._file, cause, "`decimal: comma` or `decimal: point`")


def _are_lists(cells: list[str]) -> bool:
    """As `117,118,119` is. In a true number of that size, the millions seldom change, or some group starts with 0."""
    groups = [re.split("[, ]", cell) for cell in cells if _LIST.fullmatch(cell)]
    changes = sum(earlier[0] != later[0] for earlier, later in pairwise(groups))
    uneven = any(len(group) != 3 for cell in groups for group in cell[1:])
    padded = any(len(group) > 1 and group[0] == "0" for cell in groups for group in cell)
    return 2 * len(groups) > len(cells) and (uneven or 2 * changes >= len(groups)) and not padded
