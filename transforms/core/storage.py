"""Files by name: local paths directly, and `scheme://` paths through Beam's file systems. Light to import."""

import glob
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from stagewatch.charts.core.errors import InputError

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_WILDCARD = re.compile(r"[*?\[]")
_PIECE_BYTES = 8 << 20
_Check = Callable[[Callable[[int], bytes], int], None]


def is_remote(path: str) -> bool:
    return bool(_SCHEME.match(path))


def open_binary(path: str) -> BinaryIO:
    """Open a file for reading, as it is stored: nothing is unpacked."""
    with _explained(path):
        if is_remote(path):
            return _file_systems().open(path, compression_type="uncompressed")
        return Path(path).open("rb")


def read_bounded(path: str, limit: int, what: str, check: _Check | None = None) -> bytes:
    """The whole of a file that may hold up to `limit` bytes. A large one must first pass `check(read, size)`."""
    pieces, size = [], 0
    with open_binary(path) as file, _explained(path):
        while piece := file.read(_PIECE_BYTES):  # a read sets aside all the memory that it asks for
            pieces.append(piece)
            if (size := size + len(piece)) > limit:
                raise InputError(f"{path}: larger than {limit >> 20} MB, the limit for {what}")
            if check and size == _PIECE_BYTES and file.seekable():
                _check_start(path, file, check)
    return b"".join(pieces)


def _check_start(path: str, file: BinaryIO, check: _Check) -> None:
    position = file.tell()
    file.seek(0, os.SEEK_END)
    size = file.tell()
    file.seek(0)
    try:
        check(file.read, size)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    file.seek(position)


def find_files(pattern: str) -> tuple[dict[str, int], bool]:
    """The files that a path, folder or glob stands for, with their sizes, and whether it was one file's own name."""
    with _explained(pattern):
        found = _find_remote(pattern) if is_remote(pattern) else _find_local(pattern)
    return dict(sorted(found.items())), list(found) == [pattern]


def _find_local(pattern: str) -> dict[str, int]:
    path = Path(pattern)
    if path.exists() or not _WILDCARD.search(pattern):
        if not path.is_dir():
            size = path.stat().st_size
            if not path.is_file():
                raise InputError(f"{pattern}: a pipe or a device cannot be read twice; save it as a file first")
            return {pattern: size}
        matches = [path]
    else:
        matches = [Path(name) for name in glob.glob(pattern, recursive=True)]  # noqa: PTH207 (it may be absolute)
    files = (file for match in matches for file in (_below(match) if match.is_dir() else [match]))
    return {str(file): file.stat().st_size for file in files if file.is_file()}


def _below(folder: Path) -> Iterator[Path]:
    """All that a folder holds, but for hidden folders and those in which Spark and Hive keep unfinished work."""
    for path in folder.rglob("*"):
        if not any(part.startswith((".", "_")) for part in path.relative_to(folder).parts[:-1]):
            yield path


def _find_remote(pattern: str) -> dict[str, int]:
    for attempt in (pattern, f"{pattern.rstrip('/')}/**"):
        matches = _file_systems().match([attempt])[0].metadata_list
        if found := {match.path: match.size_in_bytes for match in matches if match.size_in_bytes}:
            return found
    raise FileNotFoundError(pattern)


def _file_systems() -> Any:
    from apache_beam.io.filesystems import FileSystems

    return FileSystems


@contextmanager
def _explained(path: str) -> Iterator[None]:
    if path.lower().startswith(("opc.tcp://", "mqtt://", "mqtts://")):  # not shown, as it may hold a password
        raise InputError(
            "a server's address was given, where a file is needed. `stagewatch bridge` follows a server, "
            "and `stagewatch read PLANT --from TIME` saves an OPC UA server's history as a file"
        )
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except IsADirectoryError:
        raise InputError(f"{path}: a folder, where a file is needed") from None
    except (OSError, ValueError) as error:  # Beam raises ValueError for a scheme that it does not know
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None
