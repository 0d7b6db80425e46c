"""The readings of all lines that wait for their step to close."""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.core.compiled import kernel
from stagewatch.transforms.alignment.grid import compiled_nearest_step

# A reading's head: its time, the rank of its source, its first column and width, its line, and its first cell.
TIME, RANK, START, WIDTH, OWNER, _CELL = range(6)
_TAKEN = -1  # the line of a reading that no longer waits


class Taken(NamedTuple):
    """Rows by line, and within a line by step. `lines` has each row's."""

    lines: Ints
    steps: Ints
    values: Floats


class Pending:
    """A log in order of arrival. What is taken stays in it, marked, until that is the greater part."""

    def __init__(self) -> None:
        self._heads, self._cells = np.empty((0, _CELL + 1), np.int64), np.empty(0)
        self._rows = self._used = self._taken = 0

    def __len__(self) -> int:
        return self._rows - self._taken

    def append(self, lines: Ints, times: Ints, values: Floats, rank: int, start: int) -> None:
        """values: (rows, width), for the columns from `start` on."""
        rows, used = self._rows + len(times), self._used + values.size
        if rows > len(self._heads) or used > len(self._cells):
            self._resize(2 * rows, 2 * used)
        heads, width = self._heads[self._rows : rows].T, values.shape[1]
        heads[TIME], heads[RANK], heads[START], heads[WIDTH], heads[OWNER] = times, rank, start, width, lines
        heads[_CELL] = np.arange(self._used, used, width)
        self._cells[self._used : used] = values.ravel()
        self._rows, self._used = rows, used

    def take(self, closed: Ints, until: Ints, period: int, columns: int) -> Taken:
        """Remove each line's readings before the instant `until`. None counts before the line's `closed` instant.

        Of several readings for a cell the latest counts; at equal times, the higher rank, then the last to arrive.
        """
        heads = self._heads[: self._rows]
        rows = _due(heads, closed, until)
        rows = rows[np.lexsort((heads[rows, RANK], heads[rows, TIME], heads[rows, OWNER]))]
        taken = Taken(*_fill(heads, self._cells, rows, closed, period, columns))
        self._discard(rows)
        return taken

    def drop(self, line: int) -> None:
        self._discard(np.flatnonzero(self._heads[: self._rows, OWNER] == line))

    def counts(self, lines: int) -> Ints:
        return np.bincount(self._heads[: self._rows, OWNER] - _TAKEN, minlength=lines + 1)[1:]

    def arrays(self) -> tuple[Ints, Floats]:
        """Copies of the heads, up to `OWNER`, and of their cells, laid end to end."""
        self._compact()
        return self._heads[: self._rows, : OWNER + 1].copy(), self._cells[: self._used].copy()

    def _discard(self, rows: Ints) -> None:
        self._heads[rows, OWNER] = _TAKEN
        self._taken += len(rows)
        if 2 * self._taken > self._rows:
            backlog_passed = len(self._heads) > 8 * max(self._rows, 32)
            self._compact()
            if backlog_passed:
                self._resize(2 * self._rows, 2 * self._used)

    def _compact(self) -> None:
        self._rows, self._used = _compact(self._heads, self._cells, self._rows)
        self._taken = 0

    def _resize(self, rows: int, cells: int) -> None:
        heads, values = self._heads[: self._rows], self._cells[: self._used]
        self._heads, self._cells = np.empty((rows, _CELL + 1), np.int64), np.empty(cells)
        self._heads[: self._rows], self._cells[: self._used] = heads, values


@kernel
def _due(heads: Ints, closed: Ints, until: Ints) -> Ints:
    rows, count = np.empty(len(heads), np.int64), 0
    for row in range(len(heads)):
        line = heads[row, OWNER]
        if line != _TAKEN and max(heads[row, TIME], closed[line]) < until[line]:
            rows[count] = row
            count += 1
    return rows[:count]


@kernel
def _fill(heads: Ints, cells: Floats, rows: Ints, closed: Ints, period: int, columns: int) -> tuple[Ints, Ints, Floats]:
    lines, steps, places = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    count = 0
    for i, row in enumerate(rows):
        line = heads[row, OWNER]
        step = compiled_nearest_step(max(heads[row, TIME], closed[line]), period)
        if not count or line != lines[count - 1] or step != steps[count - 1]:
            lines[count], steps[count] = line, step
            count += 1
        places[i] = count - 1
    values = np.full((count, columns), np.nan)
    for i, row in enumerate(rows):
        start, first = heads[row, START], heads[row, _CELL]
        for j in range(heads[row, WIDTH]):
            if not np.isnan(cells[first + j]):
                values[places[i], start + j] = cells[first + j]
    return lines[:count], steps[:count], values


@kernel
def _compact(heads: Ints, cells: Floats, rows: int) -> tuple[int, int]:
    kept = used = 0
    for row in range(rows):
        if heads[row, OWNER] != _TAKEN:
            first, width = heads[row, _CELL], heads[row, WIDTH]
            for j in range(width):
                cells[used + j] = cells[first + j]
            for j in range(_CELL):
                heads[kept, j] = heads[row, j]
            heads[kept, _CELL] = used
            kept += 1
            used += width
    return kept, used
