"""What commands show: sentences, tables and progress bars. Nothing here reads markup, so users' text stays text."""

import re
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from stagewatch.charts.core.wording import plain

_PIPED_WIDTH = 160


def say(text: str = "", style: str = "") -> None:
    """Print one line to standard output. `style` is one of rich's, such as `bold`."""
    _console().print(_text(text, style), soft_wrap=True)


def warn(text: str) -> None:
    """Print a warning to standard error."""
    _console(stderr=True).print(_text(f"warning: {text}", "yellow"), soft_wrap=True)


def table(
    headers: Sequence[str],
    rows: Iterable[Sequence[object]],
    right: Collection[str] = (),
    most: int | None = None,
    whole: Collection[str] = (),
) -> None:
    """Print a table. Rows beyond `most` are counted, not shown.

    The columns named in `right` hold numbers, and those in `whole` are never broken, so that they can be copied.
    """
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for header in headers:
        grid.add_column(
            _text(header), justify="right" if header in right else "left", overflow="fold", no_wrap=header in whole
        )
    rows = iter(rows)
    for row in islice(rows, most):
        grid.add_row(*map(_text, row))
    console = _console()
    with console.capture() as captured:
        console.print(grid)
    console.file.write(re.sub(r" +$", "", captured.get(), flags=re.MULTILINE))
    if hidden := sum(1 for _ in rows):
        say(f"... and {hidden:,} more")


def fault_name(fault: str) -> str:
    return fault.replace("_", " ")


@contextmanager
def progress(description: str) -> Iterator[Callable[[float], None]]:
    """Show a bar on standard error, if that is a terminal. Yields a function that takes the fraction done."""
    console = _console(stderr=True)
    if not console.is_terminal:
        yield lambda fraction: None
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(*columns, console=console, transient=True, refresh_per_second=4, redirect_stdout=False) as bar:
        task = bar.add_task(plain(description), total=None)
        yield lambda fraction: bar.update(task, total=1, completed=fraction)


def _text(text: object, style: str = "") -> Text:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return Text(plain(text).encode(encoding, "backslashreplace").decode(encoding), style)


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _PIPED_WIDTH
    return console
