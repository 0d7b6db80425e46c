"""CSV and other delimited text. Arrow parses each piece, and only a piece that it cannot take is mended in Python."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, suppress

import numpy as np
import pyarrow as pa
import pyarrow.csv

from stagewatch.charts.core.arrays import Ints
from stagewatch.transforms.archives.cells import PADDING
from stagewatch.transforms.archives.formats.header import find_header, find_separator
from stagewatch.transforms.archives.formats.source import Batch, FileSource, NoTable
from stagewatch.transforms.archives.formats.text import pieces, split_record
from stagewatch.transforms.archives.numbers import EMPTY_WORDS, NumberReader
from stagewatch.transforms.archives.settings import MAX_ROW_BYTES, ArchiveSettings
from stagewatch.transforms.archives.tally import Tally

_HEAD_BYTES = 1 << 18
_HEAD_LINES = 40
_PIECE_BYTES = 2 << 20
_DOCUMENT = re.compile(rb'\s*(\[\s*)?\{\s*"[^"]*"\s*:|\s*<(\?xml|!doctype|html|table)\b', re.IGNORECASE)


class DelimitedSource(FileSource):
    """`wanted` holds the folded names by which the header is known. `name` differs from `path` for a sheet."""

    def __init__(
        self, path: str, name: str, size: int, settings: ArchiveSettings, wanted: set[str], is_from_1904: bool = False
    ) -> None:
        self.is_from_1904 = is_from_1904
        self.name, self.size, self._path, self._encoding = name, size, path, settings.codec
        pattern = settings.time_pattern
        lines = self._head()
        self.separator = settings.separator_character or find_separator(lines, pattern)
        self.refuse_if_too_wide(
            max(line.count(self.separator.encode()) + 1 for line in lines[:_HEAD_LINES]) if self.separator != " " else 0
        )
        header = find_header(lines, self.separator, wanted, pattern)
        if header is None:
            raise NoTable(name, "found no row of column names above the data")
        self.refuse_if_too_wide(len(header.names))
        self.names, self.other_headers, self.headers_above = header.names, header.others, header.others_above
        self.preamble, self.header_lines, self._sample = header.preamble, header.lines, header.sample
        self.numbers = NumberReader(name, settings, self.separator)
        headers = [self.names, *self.other_headers]
        self._named = max((index + 1 for row in headers for index, cell in enumerate(row) if cell), default=0)
        usual = Counter(map(len, self._sample)).most_common(1)[0][0] if self._sample else 0
        # Rows that end in a separator have more cells than the header, and the other way round.
        trailing = not any(cell for row in self._sample for cell in row[len(self.names) :])
        self._width = usual if usual >= self._named and trailing else len(self.names)
        # Loggers leave out the last cells, such as a comment, of every row that has none.
        self._fewest = usual if len(self._sample) > 2 and 1 < usual < self._named else len(self.names)

    def sample(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self._sample]

    def prepare(self, numeric: Collection[int]) -> None:
        self.numbers.prepare({column: self.sample(column) for column in numeric})
        self._sample = []

    def pieces(self, size: int = _PIECE_BYTES) -> Iterator[tuple[bytes, int]]:
        """The text below the header, with the position reached in the file."""
        skip = self.header_lines
        for piece, position in pieces(self._path, self.name, self._encoding, size):
            if skip:
                lines = piece.splitlines(keepends=True)
                piece, skip = piece[sum(map(len, lines[:skip])) :], max(skip - len(lines), 0)
            if piece:
                yield piece, position

    def batches(self, columns: Sequence[int], tally: Tally, numeric: Collection[int] = ()) -> Iterator[Batch]:
        width = self._fewest if max(columns) < self._fewest < self._named else max(self._width, max(columns) + 1)
        line, needed = self.header_lines + 1, min(max(columns) + 1, self._fewest)
        parser = _Parser(width, columns, numeric, self.separator, self.numbers)
        for piece, position in self.pieces(max(_PIECE_BYTES, min(width << 12, 8 * _PIECE_BYTES))):
            count = _count_lines(piece)
            table = parser.parse(piece) if self.separator != " " else None
            rows: Ints = np.arange(line, line + count)
            if table is None or len(table) != count:
                mended, rows = self._mend(piece.splitlines(), line, width, needed, tally)
                table = parser.parse(mended, mended=True) if mended else None
                assert len(table or ()) == len(rows)
            line += count
            tally.rows_read += len(rows)
            start = 0
            for cells in table.to_batches() if table else ():
                yield Batch(cells.select(parser.picks), rows[start : start + len(cells)], position / max(self.size, 1))
                start += len(cells)

    def _head(self) -> list[bytes]:
        lines: list[bytes] = []
        size = 0
        with closing(pieces(self._path, self.name, self._encoding, _HEAD_BYTES)) as head:  # type: ignore[type-var]
            for piece, _ in head:
                lines += piece.splitlines()
                size += len(piece)
                if len(lines) >= _HEAD_LINES or size > 8 * MAX_ROW_BYTES:
                    break
        while lines and not lines[-1].strip(b' \t,;|"\0\x1a'):
            lines.pop()
        if not lines:
            raise NoTable(self.name, "the file is empty")
        if _DOCUMENT.match(b"".join(lines[:3])):
            raise NoTable(self.name, "JSON, XML or a web page, not a table; export it as CSV, .xlsx or Parquet")
        return lines

    def _mend(self, lines: list[bytes], first: int, width: int, needed: int, tally: Tally) -> tuple[bytes, Ints]:
        """Rows of exactly `width` cells, and their numbers. A row whose cells may have shifted is left out."""
        separator = self.separator.encode()
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self.separator, lineterminator="\n", quoting=csv.QUOTE_ALL)
        rows, resume = [], 0
        for index, line in enumerate(lines):
            if not line or index < resume:
                continue
            if line.count(separator) == width - 1 and b'"' not in line and separator != b" ":
                text.write(f"{line.decode()}\n")
                rows.append(first + index)
                continue
            cells, taken = split_record(lines, index, self.separator)
            if cells is not None and not any(cell.strip(PADDING + "\x1a") for cell in cells):
                continue
            if cells is None:
                reason = "a quote is not closed"
            elif len(cells) < needed:
                reason = "fewer cells than the header"
            elif any(cell.strip() for cell in cells[max(width, len(self.names)) :]):
                reason = "more cells than the header"
            else:
                writer.writerow((cells + [""] * width)[:width])
                rows.append(first + index)
                resume = index + taken
                continue
            tally.rows_read += 1
            tally.rows[reason] += 1
            tally.reject(reason, self.name, first + index, text=line[:1000].decode(errors="ignore"))
        return text.getvalue().encode(), np.array(rows, np.int64)


class _Parser:
    """Parses numeric columns as numbers, and falls back on text for a while after a piece that holds anything else."""

    def __init__(
        self, width: int, columns: Sequence[int], numeric: Collection[int], separator: str, numbers: NumberReader
    ) -> None:
        self._numbers, self._separator, self._pause = numbers, separator, 0
        self._names = [str(index) for index in range(width)]
        self._as_text = {str(index): pa.string() for index in columns}
        self._as_numbers = self._as_text | {str(index): pa.float64() for index in numeric}
        self.picks = [str(index) for index in columns]

    def parse(self, piece: bytes, mended: bool = False) -> pa.Table | None:
        """None where rows are ragged."""
        self._pause = max(self._pause - 1, 0)
        if not self._pause and (mark := self._numbers.mark):
            with suppress(pa.ArrowInvalid):
                return self._read(piece, self._as_numbers, mark, mended)
            self._pause = 8
        with suppress(pa.ArrowInvalid):
            return self._read(piece, self._as_text, ".", mended)
        return None

    def _read(self, piece: bytes, types: dict[str, pa.DataType], mark: str, mended: bool) -> pa.Table:
        block = len(piece) + 1 if mended else max(len(piece) // 2 + 1, MAX_ROW_BYTES)
        return pyarrow.csv.read_csv(
            pa.BufferReader(piece),
            pyarrow.csv.ReadOptions(column_names=self._names, block_size=block),
            pyarrow.csv.ParseOptions(delimiter=self._separator, newlines_in_values=mended),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=types,
                include_columns=list(types),
                null_values=EMPTY_WORDS,
                decimal_point=mark,
            ),
        )


def _count_lines(piece: bytes) -> int:
    """As many as `splitlines` gives."""
    data = np.frombuffer(piece, np.uint8)
    count = np.count_nonzero(data == 10) + (piece[-1] != 10)
    if b"\r" in piece:
        count += np.count_nonzero((data[:-1] == 13) & (data[1:] != 10))
    return int(count)
