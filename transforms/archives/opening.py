"""Opening an archive's files, and finding the plant's columns in each."""

import errno
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import pyarrow as pa

from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.archives.columns import Columns, find_columns, header_names
from stagewatch.transforms.archives.formats.files import find_tables
from stagewatch.transforms.archives.formats.source import FileSource, NoTable
from stagewatch.transforms.archives.settings import ArchiveSettings
from stagewatch.transforms.archives.tally import Tally


@contextmanager
def open_tables(
    paths: Sequence[str | pa.Table], sensors: Sequence[str] | None, settings: ArchiveSettings, tally: Tally
) -> Iterator[Iterator[tuple[FileSource, list[Columns]]]]:
    """The tables that hold any of `sensors` (None for any at all). They can be read until the block ends."""
    with ExitStack() as stack:

        @cache
        def scratch() -> Path:
            return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="stagewatch-")))

        def tables() -> Iterator[tuple[FileSource, list[Columns]]]:
            files, passed_over = set(), []
            for candidate in find_tables(paths, settings, header_names(sensors or (), settings), scratch, tally):
                try:
                    source = candidate.open()
                    source.titles = candidate.titles
                    columns = find_columns(source, sensors, settings)
                except NoTable as error:
                    if candidate.required:
                        raise
                    passed_over.append(error)
                    tally.note(f"Passed over {error.file}: {error.cause}.")
                    continue
                files.add(candidate.file)
                tally.files = len(files)
                yield source, columns
            if not files:
                raise next(iter(passed_over), InputError(f"{', '.join(map(str, paths)) or 'DATA'}: no table to read"))

        try:
            yield tables()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            raise InputError(
                f"{tempfile.gettempdir()}: too little room to sort the archive; set TMPDIR to a larger disk"
            ) from None
