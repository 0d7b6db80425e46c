"""Every sensor's readings around each label, so that a fault can be looked into whether it was found or not."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stagewatch.charts.core.arrays import Ints
from stagewatch.charts.core.layout import Layout
from stagewatch.charts.core.times import nearest_step
from stagewatch.charts.monitor.results import Evidence
from stagewatch.pipeline.plant_file.labels import Label
from stagewatch.pipeline.report.shortlist import Shortlist
from stagewatch.pipeline.web.buckets import Buckets
from stagewatch.pipeline.web.episodes import PLOTTED_SENSORS
from stagewatch.pipeline.web.pages import script_json
from stagewatch.pipeline.web.series import bucket_series
from stagewatch.pipeline.web.traces import CONTEXT_STEPS

WHOLE_STEPS = 600  # of a longer label, so many are kept from its start, and the rest in as many buckets
_OPEN_CELLS = 1_000_000


@dataclass(eq=False)
class _Window:
    """`number` is the label's place among all, and `first` and `last` are its steps."""

    number: int
    stages: tuple[str, ...]
    first: int
    last: int
    start: Buckets
    whole: Buckets


class LabelWindows:
    """series: each is [line, sensor, its series]. Where not all fit, every label keeps its furthest sensors.

    furthest: for each label with data, the sensors that were furthest from what was expected, its own stages' first.
    """

    def __init__(self, layout: Layout, labels: Sequence[Label], budget: int) -> None:
        self.series = Shortlist(budget)
        self.furthest: dict[int, list[str]] = {}
        self._sensors = layout.sensors
        self._stages = [stage.name for stage in layout.stages for _ in stage.sensors]
        self._waiting: dict[str, list[_Window]] = defaultdict(list)
        for number, label in enumerate(labels):
            first, last = (nearest_step(end, layout.period_ms) for end in (label.start_ms, label.end_ms))
            empty = (Buckets(len(self._sensors)) for _ in range(2))
            self._waiting[label.line].append(_Window(number, tuple(label.stages), first, last, *empty))

    def add(self, line: str, steps: Ints, evidence: Evidence) -> None:
        arrays = steps, evidence.values, evidence.expected, evidence.spread
        begun = [window for window in self._waiting.get(line, ()) if window.first - CONTEXT_STEPS <= steps[-1]]
        capacity = max(16, min(WHOLE_STEPS + 2 * CONTEXT_STEPS, _OPEN_CELLS // len(self._sensors)))
        for window in begun:
            ends = {window.last + CONTEXT_STEPS: window.whole}
            if window.last - window.first >= WHOLE_STEPS:
                ends[window.first + WHOLE_STEPS - 1] = window.start
            for last, buckets in ends.items():
                rows = slice(*np.searchsorted(steps, [window.first - CONTEXT_STEPS, last + 1]))
                buckets.add(*(array[rows] for array in arrays), capacity)  # type: ignore[call-arg, arg-type]
            if steps[-1] >= window.last + CONTEXT_STEPS:
                self._waiting[line].remove(window)
                self._keep(line, window)

    def finish(self) -> None:
        for line, windows in self._waiting.items():
            for window in windows:
                self._keep(line, window)

    def _keep(self, line: str, window: _Window) -> None:
        if not len(window.whole.keys):
            return
        every, steps = window.whole.series(slice(None)), window.whole.steps
        with np.errstate(divide="ignore", invalid="ignore"):
            squares = ((every["values"] - every["expected"]) / every["spread"]) ** 2
        distances = np.nansum(squares[(steps >= window.first) & (steps <= window.last)], axis=0)
        order = np.lexsort((-distances, [stage not in window.stages for stage in self._stages])).tolist()
        self.furthest[window.number] = [self._sensors[column].name for column in order[:PLOTTED_SENSORS]]
        for rank, column in enumerate(order):
            self.series.offer(
                (-rank, -window.number), f"{window.number} {rank}", partial(self._entry, line, window, column)
            )

    def _entry(self, line: str, window: _Window, column: int) -> bytes:
        sensor, kept = self._sensors[column], (part for part in (window.start, window.whole) if len(part.keys))
        return script_json((line, sensor.name, [bucket_series(sensor, buckets, column) for buckets in kept]))
