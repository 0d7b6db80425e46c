"""From paths, folders and globs to the tables in them. A file's format is told by its content."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path, PurePath
from typing import NamedTuple

import pyarrow as pa
from msgspec.structs import replace

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.wording import listed
from stagewatch.transforms.archives.formats.delimited import DelimitedSource
from stagewatch.transforms.archives.formats.frame import FRAME_NAME, FrameSource
from stagewatch.transforms.archives.formats.parquet import ParquetSource
from stagewatch.transforms.archives.formats.source import FileSource
from stagewatch.transforms.archives.formats.workbook import OLD_WORKBOOK, copy_sheets
from stagewatch.transforms.archives.formats.zipped import copy_members
from stagewatch.transforms.archives.names import file_stem
from stagewatch.transforms.archives.settings import ArchiveSettings
from stagewatch.transforms.archives.tally import Tally
from stagewatch.transforms.core.storage import find_files, is_remote, open_binary

_SUFFIXES = {".parquet", ".parq", ".pq", ".csv", ".tsv", ".tab", ".txt", ".dat", ".lvm", ".xlsx", ".xlsm", ".xls"}
_PACKED_SUFFIXES = {".gz", ".bz2", ".xz", ".zip"}
_ZIP = b"PK\x03\x04"
_FOREIGN = {
    b"\x28\xb5\x2f\xfd": "packed with Zstandard; unpack it, or use gzip",
    b"ARROW1": "an Arrow or Feather file; save it as Parquet",
    b"%PDF": "a PDF document, not an archive",
}


class Candidate(NamedTuple):
    """A table that is yet to be opened. It is `required` if the user named it, and not just its folder or workbook."""

    file: str
    open: Callable[[], FileSource]
    required: bool
    titles: tuple[str, ...]


def find_tables(
    inputs: Sequence[str | pa.Table],
    settings: ArchiveSettings,
    wanted: set[str],
    scratch: Callable[[], Path],
    tally: Tally,
) -> Iterator[Candidate]:
    """`wanted` holds the folded names by which a header is known. `scratch` gives a folder for unpacked copies."""
    opener = _Opener(settings, wanted, scratch, tally)
    for path, (size, named) in _files([each for each in inputs if isinstance(each, str)], tally).items():
        yield from opener.tables(path, path, size, named)
    for table in inputs:
        if not isinstance(table, str):
            yield Candidate(FRAME_NAME, partial(FrameSource, table, settings), True, ("",))


class _Opener(NamedTuple):
    settings: ArchiveSettings
    wanted: set[str]
    scratch: Callable[[], Path]
    tally: Tally

    def tables(self, path: str, name: str, size: int, named: bool) -> Iterator[Candidate]:
        """`name` differs from `path` for a copy of what a zip file holds."""
        titles = (file_stem(name), PurePath(name).parent.name)
        with open_binary(path) as file:
            magic = file.read(8)
        if foreign := next((kind for sign, kind in _FOREIGN.items() if magic.startswith(sign)), None):
            raise InputError(f"{name}: {foreign}")
        if magic.startswith(b"PAR1") or (size and name.lower().endswith(".parquet") and b"\0" in magic):
            yield Candidate(name, partial(ParquetSource, path, name, size, self.settings), named, titles)
        elif not magic.startswith((_ZIP, OLD_WORKBOOK)):
            yield Candidate(name, partial(DelimitedSource, path, name, size, self.settings, self.wanted), named, titles)
        elif magic.startswith(_ZIP) and path == name and (members := copy_members(path, size, self.scratch())):
            yield from self._members(name, members, named)
        else:
            sheets = copy_sheets(path, size, self.settings.sheet, self.scratch(), name)
            plain = replace(self.settings, separator=",", encoding="utf-8")
            for title, (copy, from_1904) in sheets.items():
                alone = len(sheets) == 1
                place = name if alone else f"{name}, sheet {title!r}"
                opener = partial(DelimitedSource, str(copy), place, copy.stat().st_size, plain, self.wanted, from_1904)
                yield Candidate(name, opener, named and alone, titles if alone else (title, titles[0]))

    def _members(self, name: str, members: dict[str, Path], named: bool) -> Iterator[Candidate]:
        """A zip file is read as a folder is."""
        alone = len(members) == 1
        if others := [member for member in members if not alone and not _has_archive_suffix(member)]:
            self.tally.note(f"Passed over in {name} for their names' endings: {listed(others, 3)}.")
        for member, copy in members.items():
            if member not in others:
                yield from self.tables(str(copy), f"{name}/{member}", copy.stat().st_size, named and alone)


def _files(paths: Sequence[str], tally: Tally) -> dict[str, tuple[int, bool]]:
    """Each file once, with its size and whether it was named itself."""
    files: dict[str, tuple[str, int, bool]] = {}
    for pattern in paths:
        found, named = find_files(pattern)
        visible = [path for path in found if named or not PurePath(path).name.startswith((".", "_", "~$"))]
        archives = {path for path in visible if named or _has_archive_suffix(path) or _asked_for(path, pattern)}
        if not archives:
            raise InputError(f"{pattern}: found no Parquet, CSV, text, Excel or zip file there")
        if others := [path for path in visible if path not in archives]:
            tally.note(f"Passed over for their names' endings: {listed(others, 3)}.")
        for path in visible:
            if path in archives:
                files.setdefault(path if is_remote(path) else os.path.realpath(path), (path, found[path], named))
    return {path: (size, named) for path, size, named in files.values()}


def _has_archive_suffix(path: str) -> bool:
    return PurePath(path).suffix.lower() in _SUFFIXES | _PACKED_SUFFIXES


def _asked_for(path: str, pattern: str) -> bool:
    """Whether a glob such as `*.log` spells out this file's ending."""
    return bool(suffix := PurePath(path).suffix) and pattern.endswith(suffix)
