"""Excel workbooks. Each sheet is copied out as CSV, so that titles, headers and cells are read in one way."""

import csv
import errno
import io
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.wording import quoted
from stagewatch.transforms.archives.formats.source import NoTable
from stagewatch.transforms.archives.formats.zipped import refuse_if_swollen
from stagewatch.transforms.archives.names import match_names
from stagewatch.transforms.core.storage import open_binary

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_MAX_OLD_BYTES = 512 << 20
_MAX_ROWS = 1 << 20  # Excel's own


class _Sheet(NamedTuple):
    title: str
    visible: bool
    rows: Callable[[], Iterable[Iterable[Any]]]
    is_from_1904: bool


class SheetCopy(NamedTuple):
    """`is_from_1904` matters to dates that are not formatted as such, and so are copied as numbers."""

    path: Path
    is_from_1904: bool


def copy_sheets(path: str, size: int, sheet: str | None, scratch: Path, name: str = "") -> dict[str, SheetCopy]:
    """The visible sheets, or the one named, as comma-separated UTF-8 files in `scratch`. `name` is for messages."""
    name = name or path
    with open_binary(path) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which play no part here
        is_old = file.read(len(OLD_WORKBOOK)) == OLD_WORKBOOK
        file.seek(0)
        try:
            sheets = (_old_sheets if is_old else _sheets)(name, size, file)
            chosen = [page for page in sheets if page.visible]
            if sheet is not None:
                titles = [page.title for page in sheets]
                if not (found := match_names([sheet], titles)):
                    raise InputError(f"{name}: no sheet is called {sheet!r}; it has {quoted(titles)}")
                chosen = [sheets[found[sheet][0]]]
            return {page.title: SheetCopy(_copy(name, page, scratch), page.is_from_1904) for page in chosen}
        except InputError:
            raise
        except Exception as error:  # both libraries let through whatever their parsers raise
            if isinstance(error, OSError) and error.errno == errno.ENOSPC:
                raise
            fault = ".xls workbook has a password, or is" if is_old else "workbook is"
            raise InputError(f"{name}: this {fault} damaged or cut short: {str(error)[:200]!r}") from None


def _sheets(name: str, size: int, file: BinaryIO) -> list[_Sheet]:
    import openpyxl

    package = zipfile.ZipFile(file)
    if not any(part.startswith("xl/") and part.endswith(".xml") for part in package.namelist()):
        raise NoTable(name, "a zip file that is no .xlsx workbook; unpack it, or save it as .xlsx or CSV")
    refuse_if_swollen(name, size, package, "a workbook", "save it as CSV")

    def rows(page: Any) -> Iterable[Iterable[Any]]:
        page.reset_dimensions()  # some writers state a wrong size, and the rows beyond it would be lost
        return page.iter_rows(values_only=True)

    book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    late = book.epoch.year == 1904
    return [_Sheet(page.title, page.sheet_state == "visible", partial(rows, page), late) for page in book.worksheets]


def _old_sheets(name: str, size: int, file: BinaryIO) -> list[_Sheet]:
    import xlrd

    if size > _MAX_OLD_BYTES:
        raise InputError(f"{name}: larger than {_MAX_OLD_BYTES >> 20} MB, the limit for an .xls workbook")
    book = xlrd.open_workbook(file_contents=file.read(), logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 2_900_000:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#N/A")
        return int(cell.value) if isinstance(cell.value, float) and cell.value.is_integer() else cell.value

    def rows(page: Any) -> Iterable[Iterable[Any]]:
        return (map(value, row) for row in page.get_rows())

    return [_Sheet(page.name, page.visibility == 0, partial(rows, page), book.datemode == 1) for page in book.sheets()]


def _copy(name: str, page: _Sheet, scratch: Path) -> Path:
    with tempfile.NamedTemporaryFile(
        "w", encoding="utf-8", errors="replace", newline="", dir=scratch, delete=False
    ) as out:
        writer, width = csv.writer(out, lineterminator="\n"), 0
        for number, row in enumerate(page.rows()):
            if number >= _MAX_ROWS:
                raise InputError(f"{name}: the sheet {page.title!r} has more rows than Excel allows")
            cells = _cells(row)
            width = max(width, len(cells))
            writer.writerow(cells and cells + [""] * (width - len(cells)))
    return Path(out.name)


def _cells(row: Iterable[Any]) -> list[str]:
    cells = ["" if value is None else _text(value) for value in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _text(value: Any) -> str:
    if isinstance(value, float):
        text = repr(value)
        return f"{text}0" if text[-4:-3] == "." else text  # 1.234 might be taken for thousands, and 1.2340 cannot
    if isinstance(value, timedelta):
        return str((datetime.min + value % timedelta(days=1)).time())
    return " ".join(str(value).splitlines())
