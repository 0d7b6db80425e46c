"""Writes that appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.core.atomic import move_into_place


@contextmanager
def atomic_file(path: str | Path) -> Iterator[Path]:
    """Yield a scratch file that becomes `path` if the block succeeds. A path that cannot be written fails at once."""
    target = _local(path)
    with _explained(path):
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: cannot write it, as it is {'a folder' if target.is_dir() else 'not a file'}")
        made = _make_folders(target.parent)
        scratch = _scratch_in(target.parent)
        scratch.touch(exist_ok=False)
    try:
        yield scratch
        with _explained(path):
            move_into_place(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)
        _remove_if_empty(made)


def write_file(path: str | Path, data: bytes) -> None:
    """Replace `path` with `data` in one move."""
    with atomic_file(path) as scratch:
        scratch.write_bytes(data)


@contextmanager
def atomic_folder(path: str | Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield a scratch folder whose files `names` move into the folder `path` if the block succeeds.

    An earlier run's files of those names go, written anew or not, and all others stay. The last of `names` is the
    first to go and the last to arrive, so where it is present, the set is whole and comes from one run.
    """
    target = _local(path)
    with _explained(path):
        if target.exists() and not target.is_dir():
            raise InputError(f"{path}: this is a file, and the results need a folder")
        if blocked := [name for name in names if (target / name).is_dir()]:
            raise InputError(f"{Path(path, blocked[0])}: cannot write it, as it is a folder")
        made = _make_folders(target)
        scratch = _scratch_in(target)
        scratch.mkdir()
    try:
        yield scratch
        with _explained(path):
            (target / names[-1]).unlink(missing_ok=True)
            for name in names:
                if (scratch / name).exists():
                    move_into_place(scratch / name, target / name)
                else:
                    (target / name).unlink(missing_ok=True)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        _remove_if_empty(made)


def refuse_overwriting(outputs: Iterable[str | Path], inputs: Iterable[str | Path]) -> None:
    """Refuse to write over a file that the same command reads."""
    sources = [Path(source) for source in inputs if os.path.exists(source)]  # noqa: PTH110 - never raises
    for output in outputs:
        if os.path.exists(output) and any(source.samefile(output) for source in sources):  # noqa: PTH110
            raise InputError(f"{output}: this is also an input, and would be overwritten; choose another place")


def _local(path: str | Path) -> Path:
    if "://" in str(path):
        raise InputError(f"{path}: outputs go to a local path; write there, then copy")
    return Path(os.path.realpath(path))


@contextmanager
def _explained(path: str | Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror or error}") from None


def _scratch_in(folder: Path) -> Path:
    return folder / f".stagewatch-{secrets.token_hex(4)}.partial"


def _make_folders(folder: Path) -> list[Path]:
    """Make `folder`, and return the folders that this took, innermost first."""
    missing = [level for level in (folder, *folder.parents) if not level.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    return missing


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()
