"""What a page keeps of one line: its readings in buckets, its periods, and where its sensors stand now."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.pipeline.results.sentences import UNWATCHED_REASONS
from stagewatch.pipeline.web.buckets import Buckets
from stagewatch.pipeline.web.health import LineLevels
from stagewatch.pipeline.web.periods import Periods

NO_DATA = "no data"


class LineHistory:
    """A gap of more than `longest_gap` steps counts as not watched."""

    def __init__(self, sensors: int, longest_gap: int) -> None:
        self.readings = Buckets(sensors)
        self.modes, self.unwatched = Periods(longest_gap), Periods(longest_gap, NO_DATA)
        self.levels = LineLevels(np.full(sensors, np.nan), np.full(sensors, np.nan), None)

    def note_periods(
        self, steps: Ints, modes: Ints | None, mode_names: Sequence[str], unwatched: Ints | None, capacity: int
    ) -> None:
        """`modes` and `unwatched` are as in a monitor's `Result`."""
        if modes is not None:
            self.modes.add(steps, modes, mode_names, capacity)
        reasons = np.zeros(len(steps), np.int8) if unwatched is None else unwatched
        self.unwatched.add(steps, reasons, UNWATCHED_REASONS, capacity)

    def note_levels(self, moved: Floats | None, spread: Floats) -> None:
        """`spread` is (steps, sensors). A sensor without one in these steps keeps its last."""
        latest = spread[-1].copy()
        for column in np.flatnonzero(np.isnan(latest)):
            known = spread[~np.isnan(spread[:, column]), column]
            latest[column] = known[-1] if len(known) else self.levels.spread[column]
        mode = self.modes.runs[-1][2] if self.modes.runs else None
        self.levels = LineLevels(self.levels.moved if moved is None else moved, latest, mode)

    def forget(self, before: int) -> None:
        for part in self.readings, self.modes, self.unwatched:
            part.forget(before)

    def periods(self) -> dict[str, Any]:
        """As a page's script takes them."""
        left_out = self.modes.left_out + self.unwatched.left_out
        return {"modes": list(self.modes.runs), "unwatched": list(self.unwatched.runs), "leftOut": left_out}
