"""All the rows of one line, or of a pool of lines, before the fit chooses which to learn from."""

import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats, Ints, Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Exclusion, Layout
from stagewatch.charts.fitting.capacity import rows_to_learn
from stagewatch.charts.fitting.history import FEWEST_STEPS
from stagewatch.charts.screening.kinds import Angles
from stagewatch.charts.screening.timeline import Rows, Timeline


class Record:
    """All of a line's rows, left in their blocks, since joining a long history would double its memory.

    kept: the rows that are real, running and not excluded. The blocks of a pool come line by line.
    """

    def __init__(self, layout: Layout, blocks: list[Steps], exclusions: list[Exclusion]) -> None:
        timeline, self._layout = Timeline(layout), layout
        states = {block.line: timeline.start() for block in blocks}
        parts = [timeline.rows(states[block.line], block.steps, block.values) for block in blocks]
        self.lines = {line: number for number, line in enumerate(states)}
        self._line = np.repeat([self.lines[block.line] for block in blocks], [len(part.steps) for part in parts])
        self._values = [part.values for part in parts]
        rows = Rows(
            *map(np.concatenate, zip(*(part._replace(values=part.values[:, :0]) for part in parts), strict=True))
        )
        times = rows.steps * layout.period_ms
        excluded: Flags = np.zeros(len(rows.steps), bool)
        for exclusion in exclusions:
            on_its_line = exclusion.line is None or self._line == self.lines.get(exclusion.line, -1)
            excluded |= (times >= exclusion.start_ms) & (times <= exclusion.end_ms) & on_its_line
        self.stopped_steps = int((rows.given & ~rows.watched).sum())
        self.excluded_steps = int((rows.given & rows.watched & excluded).sum())
        restarts = rows.restarts | _after(excluded) | (np.diff(self._line, prepend=0) > 0)
        self._rows = rows._replace(watched=rows.watched & ~excluded, restarts=restarts)
        self.kept = rows.given & self._rows.watched
        if self.kept.sum() < FEWEST_STEPS:
            unused = f" ({self.stopped_steps:,} more are stopped and {self.excluded_steps:,} excluded)"
            raise InputError(
                f"the history is too short to fit: it has {self.kept.sum():,} steps{unused * (not self.kept.all())} "
                f"and needs {FEWEST_STEPS}"
            )
        turning = [j for j, tag in enumerate(layout.columns) if tag.kind == "angle"]
        found = Angles.of(self.columns(turning), list(range(len(turning))))
        self.angles = found._replace(columns=np.array(turning, np.int64))
        near = self.angles.start()
        self._values = [self.angles.unwrapped(near, values) for values in self._values]

    def column(self, j: int) -> Floats:
        return np.concatenate([values[:, j] for values in self._values])

    def running(self, j: int) -> Floats:
        """A column's kept readings, without those of its stage's own stops."""
        return self.column(j)[self.kept & self._rows.running(j)]

    def running_share(self, j: int) -> float:
        return float(self._rows.running(j)[self.kept].mean())

    def columns(self, which: list[int]) -> Floats:
        """NaN where their stage has stopped by itself."""
        values = np.concatenate([values[:, which] for values in self._values])
        return np.where(self._rows.idle[:, which], np.nan, values) if self._rows.idle.shape[1] else values

    def rows_to_learn(self) -> tuple[Rows, Ints]:
        """The excluded rows are among them, and are not watched. Also gives each row's line."""
        mode, names = self._layout.mode, [tag.name for tag in self._layout.columns]
        taken = rows_to_learn(self.kept, len(names), self.column(names.index(mode.name)) if mode else None)
        rows = Rows._make(part[taken] for part in self._rows._replace(restarts=self._rows.restarts | _after(~taken)))
        by_block = np.split(taken, np.cumsum([len(values) for values in self._values])[:-1])
        parts = [values if own.all() else values[own] for values, own in zip(self._values, by_block, strict=True)]
        return rows._replace(values=np.concatenate(parts)), self._line[taken]


def _after(rows: Flags) -> Flags:
    """The first row after each run of `rows`."""
    return np.r_[False, rows[:-1] & ~rows[1:]]
