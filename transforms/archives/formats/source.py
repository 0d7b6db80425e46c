"""What every file format provides."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa

from stagewatch.charts.core.arrays import Ints
from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.archives.numbers import NumberReader
from stagewatch.transforms.archives.settings import MAX_COLUMNS, ArchiveError
from stagewatch.transforms.archives.tally import Tally

SAMPLE_ROWS = 50


def numbered(column: int) -> str:
    """The name of a column that has none."""
    return f"column {column + 1}"


class NoTable(ArchiveError):
    """The file or sheet holds nothing of the plant's. Among others in a folder or workbook, it is passed over."""


class Batch(NamedTuple):
    """Some rows: the columns asked for, in that order; the rows' numbers; and how much of the file is now read."""

    cells: pa.RecordBatch
    rows: Ints
    fraction: float


class FileSource:
    """A table in a file.

    names: the columns' names. other_headers: the header's further rows, such as units, each as long as `names`.
    headers_above: how many of those, counted from their end, stand above the names.
    preamble: all rows above the names. titles: the names of its sheet or file, and of the folder or workbook.
    is_columnar: whether a few columns are cheap to read.
    is_from_1904: whether a workbook counts its days from 1904.
    on_all_cores: whether decoding may take every core, since no other work is waiting for one.
    """

    name: str
    size: int
    names: list[str]
    other_headers: list[list[str]]
    numbers: NumberReader
    headers_above = 0
    preamble: Sequence[list[str]] = ()
    titles: Sequence[str] = ("",)
    is_from_1904 = False
    is_columnar = False
    on_all_cores = False

    def sample(self, column: int) -> list[str]:
        """The first cells of a column, as trimmed text."""
        raise NotImplementedError

    def holds_numbers(self, column: int) -> bool:
        """Whether the format itself says so, which spares a look at the cells."""
        return False

    def prepare(self, numeric: Collection[int]) -> None:
        """Learn how these columns write their numbers, then let go of the sample."""
        raise NotImplementedError

    def batches(self, columns: Sequence[int], tally: Tally, numeric: Collection[int] = ()) -> Iterator[Batch]:
        """Read from the start. `numeric` columns come as numbers where they can. Broken rows go to `tally`."""
        raise NotImplementedError

    def refuse_if_too_wide(self, columns: int) -> None:
        if columns > MAX_COLUMNS:
            raise InputError(f"{self.name}: {columns:,} columns, and the limit is {MAX_COLUMNS:,}")
