"""One sensor's course through an episode, in bounded memory."""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.core.compiled import kernel

CONTEXT_STEPS = 60  # shown before an onset and after an episode
WHOLE_ROWS = 240
_THINNED_ROWS = 320


class TraceWindow(NamedTuple):
    """Some steps of one line. All but `steps` are (steps, sensors)."""

    steps: Ints
    values: Floats
    expected: Floats
    residuals: Floats
    spread: Floats

    def then(self, later: "TraceWindow", keep: int) -> "TraceWindow":
        """A copy of the last `keep` rows of both."""
        own = max(0, len(self.steps) - max(0, keep - len(later.steps)))
        return TraceWindow._make(np.concatenate([a[own:], b[-keep:]]) for a, b in zip(self, later, strict=True))


class Trace:
    """The first `WHOLE_ROWS` steps, and of the rest those that hold a highest or lowest reading or residual.

    rows: (steps, COLUMNS). grain: of how many steps the highs and lows are kept, or 1 while all steps are.
    """

    COLUMNS = TraceWindow._fields[1:]

    def __init__(self, column: int, first_step: int) -> None:
        self.steps: Ints = np.empty(0, np.int64)
        self.rows: Floats = np.empty((0, len(self.COLUMNS)))
        self.grain = 1
        self._column, self._next, self._shift = column, first_step, 0

    def add(self, window: TraceWindow, last_step: int) -> None:
        """Take the steps of `window` that are new, up to `last_step`."""
        start, end = np.searchsorted(window.steps, [self._next, last_step + 1])
        if end <= start:
            return
        rows = np.column_stack([part[start:end, self._column] for part in window[1:]])
        self.steps = np.concatenate([self.steps, window.steps[start:end]])
        self.rows = np.concatenate([self.rows, np.where(np.isfinite(rows), rows, np.nan)])
        self._next = int(self.steps[-1]) + 1
        while len(self.steps) > WHOLE_ROWS + _THINNED_ROWS:
            keep = _extremes(self.steps >> self._shift, self.rows, WHOLE_ROWS)
            self.steps, self.rows, self.grain = self.steps[keep], self.rows[keep], 1 << self._shift
            self._shift += len(self.steps) > WHOLE_ROWS + _THINNED_ROWS


@kernel
def _extremes(buckets: Ints, rows: Floats, start: int) -> Flags:
    """Mark the rows before `start`, the last, and each bucket's highest and lowest reading and residual."""
    keep = np.zeros(len(rows), np.bool_)
    keep[:start] = True
    keep[-1] = True
    while start < len(rows):
        end = start + 1
        while end < len(rows) and buckets[end] == buckets[start]:
            end += 1
        for column in (0, 2):
            low = high = start
            for t in range(start, end):
                if rows[t, column] < rows[low, column] or np.isnan(rows[low, column]):
                    low = t
                if rows[t, column] > rows[high, column] or np.isnan(rows[high, column]):
                    high = t
            keep[low] = keep[high] = True
        start = end
    return keep
