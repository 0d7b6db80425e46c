"""A text file, packed or not and in any encoding, as pieces of UTF-8 that end with a row, and those as cells."""

import bz2
import codecs
import csv
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.archives.settings import MAX_ROW_BYTES, ArchiveError
from stagewatch.transforms.core.storage import open_binary
from stagewatch.transforms.core.text import encoding_of

_PACKED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MAX_RATIO = 1000
_ENCODING = "`encoding` to the code page of its text, such as cp1250, cp1251, gbk, cp932 or cp949"
_LINES_IN_A_CELL = 50
_HAS_TIME = re.compile(rb"^\d|\d[-/.:]\d")
_SPACED_CELL = re.compile(r'"[^"]*"|\d+[-/.]\w+[-/.]\d+ \d+:\S+(?: [AP]M\b)?|\S+')


def pieces(path: str, name: str, encoding: str | None, size: int) -> Iterator[tuple[bytes, int]]:
    """Pieces of about `size` bytes, each with the position reached in the stored file."""
    rest = b""
    for block, position, is_last in _as_utf8(_blocks(path, name, size), name, encoding):
        text = rest + block
        _refuse_long_rows(text, name)
        cut = len(text) if is_last else _last_row_end(text)
        piece, rest = text[:cut], text[cut:]
        if piece:
            yield piece, position


def _blocks(path: str, name: str, size: int) -> Iterator[tuple[bytes, bytes, int]]:
    """Each block of the unpacked file, the one that follows it, and the position reached."""
    try:
        with open_binary(path) as stored:
            magic = stored.read(8)
            stored.seek(0)
            file = next((unpack(stored) for sign, unpack in _PACKED.items() if magic.startswith(sign)), stored)
            block, unpacked = file.read(size), 0
            while block:
                following = file.read(size)
                if (unpacked := unpacked + len(block)) > max(_MAX_RATIO * stored.tell(), 32 << 20):
                    raise InputError(f"{name}: unpacks to more than {_MAX_RATIO:,} times its size, the limit")
                yield block, following, stored.tell()
                block = following
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{name}: the file is damaged or cut short: {error}") from None


def _as_utf8(
    blocks: Iterator[tuple[bytes, bytes, int]], name: str, encoding: str | None
) -> Iterator[tuple[bytes, int, bool]]:
    """A stray byte spoils its own cell alone. The first block that is not plain ASCII tells the encoding."""
    decoder = None
    for number, (block, following, position) in enumerate(blocks):
        if not decoder and (encoding or not block.isascii() or (number == 0 and b"\0" in block[:4])):
            if not (encoding := encoding or encoding_of(block + following)):
                raise ArchiveError(
                    name, "neither text in Unicode or Windows-1252, nor Parquet or a workbook", _ENCODING
                )
            decoder = codecs.getincrementaldecoder(encoding)("replace")
        try:
            block = decoder.decode(block, final=not following).encode(errors="replace") if decoder else block
        except UnicodeError:
            raise InputError(f"{name}: not text in the encoding {encoding}") from None
        yield block.removeprefix(codecs.BOM_UTF8) if number == 0 else block, position, not following


def _refuse_long_rows(text: bytes, name: str) -> None:
    start = 0
    while start + MAX_ROW_BYTES < len(text) - 1:
        window = (start, start + MAX_ROW_BYTES + 1)
        start = (text.rfind(b"\n", *window) + 1) or (text.rfind(b"\r", *window) + 1)
        if not start:
            raise InputError(f"{name}: a row is longer than {MAX_ROW_BYTES >> 20} MB, the limit")


def _last_row_end(text: bytes) -> int:
    """After the last line end that is not inside quotes, as far as that shows within a few lines."""
    end = b"\n" if b"\n" in text else b"\r"
    cut = last = text.rfind(end, 0, len(text) - (end == b"\r")) + 1
    quotes = text.count(b'"', 0, cut) if b'"' in text else 0
    for _ in range(_LINES_IN_A_CELL):
        if quotes % 2 == 0:
            return cut
        previous = text.rfind(end, 0, cut - 1) + 1
        quotes, cut = quotes - text.count(b'"', previous, cut), previous
    return last


def split_record(lines: list[bytes], index: int, separator: str) -> tuple[list[str] | None, int]:
    """The cells of the record that starts at `lines[index]`, and how many lines it takes.

    A quote that is never closed gives None and costs that line alone, where a CSV parser would swallow the rest.
    """
    line = lines[index].decode()
    if separator == " ":
        return [cell.strip('"') for cell in _SPACED_CELL.findall(line)], 1
    if '"' not in line:
        return line.split(separator), 1
    following = (f"{lines[at].decode()}\n" for at in range(index, min(index + _LINES_IN_A_CELL, len(lines))))
    reader = csv.reader(following, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
        swallowed = lines[index + 1 : index + reader.line_num]
        holds_rows = any(
            row.count(separator.encode()) >= len(cells) - 1 > 1 and _HAS_TIME.search(row) for row in swallowed
        )
        return (None, 1) if holds_rows else (cells, reader.line_num)
    except csv.Error:
        if line.count('"') % 2 or len(line) > csv.field_size_limit():
            return None, 1
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True)), 1  # text after a closing quote
