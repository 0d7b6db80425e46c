"""Test faults: brief biases on one sensor at a time, which show how keen a model is where no fault is labelled."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.times import parse_instant
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.monitor.results import Result

_EVERY = 200  # rows of a line; an episode has cleared well within that
_LASTS = 20
_SIZE = 5.0  # standard deviations of the noise: plain to a sound model, and lost on one that is half as keen


class Probes:
    """Adds the biases to one pass over the data, and counts those found. Every pass gets the same ones.

    The data has the columns of the model that is `tried`, and the biases go to sensors that all the `models` watch.
    """

    def __init__(self, models: Sequence[PlantModel], tried: PlantModel) -> None:
        self.placed = 0
        self.found = 0
        self._models, self._layout = models, tried.layout
        self._rows: Counter[str] = Counter()
        self._sizes: dict[str, list[tuple[int, float]]] = {}
        self._waiting: dict[str, list[tuple[int, str]]] = {}  # by line: each one's first step, and its sensor

    def add_to(self, block: Steps) -> Steps:
        line, first = block.line, self._rows[block.line]
        self._rows[line] += len(block.steps)
        if line not in self._sizes:
            self._sizes[line] = self._sizes_for(line)
        sizes, values = self._sizes[line], np.array(block.values)
        for number in range(first // _EVERY, (self._rows[line] - 1) // _EVERY + 1) if sizes else ():
            column, size = sizes[number % len(sizes)]
            start = number * _EVERY + _EVERY // 2 - first
            values[max(start, 0) : max(start + _LASTS, 0), column] += size
            if 0 <= start < len(values):
                self.placed += 1
                self._waiting.setdefault(line, []).append((int(block.steps[start]), self._layout.sensors[column].name))
        return block._replace(values=values)

    def check(self, line: str, result: Result) -> None:
        """A bias is found when a record names its sensor, with an onset of its own, while it lasts."""
        period, waiting = self._layout.period_ms, self._waiting.get(line, [])
        for alarm in result.alarms:
            if alarm.category == "process" and alarm.event != "cleared":
                step = parse_instant(alarm.time) // period
                onsets = {variable.name: parse_instant(variable.onset) // period for variable in alarm.variables}
                for start, sensor in [probe for probe in waiting if probe[0] <= step < probe[0] + _LASTS]:
                    if sensor in onsets and onsets[sensor] > start - _LASTS:
                        waiting.remove((start, sensor))
                        self.found += 1
        if len(result.steps):
            waiting[:] = [probe for probe in waiting if probe[0] + _LASTS > result.steps[-1]]

    def _sizes_for(self, line: str) -> list[tuple[int, float]]:
        """By the keener model's noise, and never under the smallest move that the plant file cares about."""
        noises = [{s.name: s.noise for s in model.for_line(line).summary.sensors} for model in self._models]
        tags = [{sensor.name: sensor for sensor in model.layout.sensors} for model in self._models]
        columns, sizes = {sensor.name: j for j, sensor in enumerate(self._layout.sensors)}, []
        for name in tags[0]:
            known = [noise[name] for noise in noises if noise.get(name)]
            if known and all(name in own and own[name].kind == "reading" and not own[name].formula for own in tags):
                least = max(own[name].min_shift or 0 for own in tags)
                sizes.append((columns[name], max(_SIZE * min(known), 2 * least)))
        return sizes
